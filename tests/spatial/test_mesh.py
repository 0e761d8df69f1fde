import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.distance import pdist

from inlavb import InlavbError, InlavbWarning
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.meshes.elements import locate, longest_edges, lumped_mass
from inlavb._spatial.meshes.elements import stiffness as stiffness_of
from inlavb._spatial.meshes.mesh import Mesh, default_mesh

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
LAKE = shapely.box(0.4, 0.4, 0.6, 0.7)
LAND = shapely.box(0, 0, 1, 1).difference(LAKE)

seeds = st.integers(0, 2**32 - 1)
patterns = st.sampled_from(["uniform", "clustered", "grid", "line", "level line", "circle", "pair"])


def scatter(seed, pattern="uniform", count=150):
    random = np.random.default_rng(seed)
    along = random.random(count)
    return {
        "uniform": random.random((count, 2)),
        "clustered": random.random((4, 2))[np.arange(count) % 4] + random.normal(size=(count, 2)) * 0.01,
        "grid": np.mgrid[: random.integers(2, 30), : random.integers(2, 30)].reshape(2, -1).T / 10,
        "line": np.outer(along, random.normal(size=2)),
        "level line": np.column_stack([np.linspace(0, 1, 17), np.zeros(17)]),
        "circle": np.column_stack([np.cos(7 * along), np.sin(7 * along)]),
        "pair": random.random((2, 2)),
    }[pattern]


def on_land(seed=0):
    points = scatter(seed)
    return points[shapely.contains_xy(LAND, *points.T)]


def shapes(mesh):
    return shapely.polygons(mesh.vertices[mesh.triangles])


def smallest_angle(mesh):
    corners = mesh.vertices[mesh.triangles] @ [1, 1j]
    return np.abs(np.angle((np.roll(corners, 1, 1) - corners) / (np.roll(corners, 2, 1) - corners), deg=True)).min()


def assert_identical(one, other):
    np.testing.assert_array_equal(one.triangles, other.triangles)
    np.testing.assert_array_equal(one.vertices, other.vertices)


def test_a_crs_with_no_name_goes_by_its_proj_string():
    crs = "+proj=utm +zone=17 +datum=NAD27 +units=km"
    assert repr(Mesh([[0, 0], [1, 0], [1, 1]], [[0, 1, 2]], crs=crs)).endswith(f", {crs})")


def test_importing_loads_no_geometry_library():
    libraries = {"geopandas", "shapely", "pyproj", "pythoncdt"}
    code = f"import sys, inlavb._spatial.meshes.from_points; print({libraries} & {{*sys.modules}})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_a_given_mesh_is_kept_and_cannot_be_changed():
    vertices = SQUARE.copy()
    mesh = Mesh(vertices, pd.DataFrame(HALVES.astype(float)), crs=27700)
    vertices[0] = 9
    np.testing.assert_array_equal(mesh.vertices, SQUARE)
    np.testing.assert_array_equal(mesh.triangles, HALVES)
    assert mesh.crs.to_epsg() == 27700 and "British National Grid" in repr(mesh)
    assert not mesh.vertices.flags.writeable and not mesh.triangles.flags.writeable
    assert_identical(pickle.loads(pickle.dumps(mesh)), mesh)
    assert_identical(Mesh(np.column_stack([SQUARE, np.zeros(4)]), HALVES), mesh)


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE.T, HALVES, r"shape \(2, 4\)"),
        ("abc", HALVES, "table of numbers"),
        (SQUARE, HALVES.T, r"shape \(3, 2\)"),
        (SQUARE * [[1], [np.nan], [1], [1]], HALVES, "infinite coordinates at vertices 1"),
        (SQUARE, HALVES + 1, "triangles - 1"),
        (SQUARE, [[0, 1, 2], [0, 2, 7]], "triangles 1 name .* such as 7"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "such as -1"),
        (SQUARE, [[0, 1, 2], [0, 2, 2.5]], "such as 2.5"),
        (SQUARE, HALVES[:1], "vertices 3 belong to no triangle"),
        (SQUARE, [*HALVES, [1, 1, 2]], "triangles 2 have no area"),
        ([[0, 0], [0.1, 0.1], [0.3, 0.3]], [[0, 1, 2]], "no area"),
        (SQUARE, [*HALVES, [2, 1, 0]], "triangles 0, 2 repeat or overlap"),
    ],
)
def test_a_bad_mesh_is_refused(vertices, triangles, message):
    with pytest.raises(InlavbError, match=message):
        Mesh(vertices, triangles)


def test_a_bad_crs_is_refused():
    with pytest.raises(InlavbError, match="not a coordinate system"):
        Mesh(SQUARE, HALVES, crs="flat earth")


@given(seeds, patterns)
def test_the_default_mesh_is_sound(seed, pattern):
    points = scatter(seed, pattern)
    mesh, size = Mesh.build(points), pdist(points).max()
    triangles = shapes(mesh)
    whole = shapely.MultiPoint(mesh.vertices).convex_hull
    assert 350 < len(mesh.vertices) < 2300
    assert shapely.area(triangles).sum() == pytest.approx(whole.area)
    assert shapely.distance(whole.exterior, shapely.points(points)).min() > 0.34 * size
    assert longest_edges(mesh).max() <= 3 * size / 25
    assert longest_edges(mesh)[shapely.intersects(shapely.MultiPoint(points).convex_hull, triangles)].max() <= size / 25
    assert smallest_angle(mesh) > 20.99


@given(seeds, patterns, st.floats(0.05, 2), st.sampled_from([None, 0, 1e-4, 0.3, (0, 0.2), (0.1, 0), (0.1, 1e-4)]))
def test_one_max_edge_bounds_every_edge_and_all_points_are_held(seed, pattern, edge, offset):
    points = scatter(seed, pattern)
    mesh = Mesh.build(points, max_edge=edge, offset=offset)
    assert longest_edges(mesh).max() <= edge
    assert locate(mesh, points)[2].all()


@given(seeds, patterns, st.sampled_from([50, 120]))
def test_a_near_edge_holds_beside_the_points_whatever_their_order_and_units(seed, pattern, across):
    points = scatter(seed, pattern, 30)
    edge = pdist(points).max() / across
    mesh = default_mesh(points, near_edge=edge)
    holders = shapely.STRtree(shapes(mesh)).query(shapely.points(points), "intersects")[1]
    assert longest_edges(mesh)[holders].max() <= 1.5 * edge and smallest_angle(mesh) > 20.99
    moved = default_mesh(points[::-1] * 0.3048 + 77, near_edge=edge * 0.3048)
    np.testing.assert_array_equal(moved.triangles, mesh.triangles)


@given(seeds, patterns)
def test_order_and_repetition_of_rows_change_nothing(seed, pattern):
    points = scatter(seed, pattern)
    again = np.random.default_rng(seed).permutation(np.vstack([points, points[::3]]))
    assert_identical(Mesh.build(again), Mesh.build(points))


@given(seeds, patterns, st.sampled_from([1e-6, 0.3048, 1000]), st.floats(-3000, 3000), st.booleans())
def test_units_and_origin_change_only_units_and_origin(seed, pattern, scale, shift, with_options):
    points = scatter(seed, pattern)
    options = {"max_edge": np.array([0.1, 0.3]), "offset": np.array([0.1, 0.5]), "cutoff": 0.05} if with_options else {}
    mesh = Mesh.build(points, **options)
    moved = Mesh.build((points + shift) * scale, **{name: value * scale for name, value in options.items()})
    np.testing.assert_array_equal(moved.triangles, mesh.triangles)
    np.testing.assert_allclose(moved.vertices / scale - shift, mesh.vertices, atol=1e-9)


@given(seeds, st.sampled_from([1e-3, 0.3048, 1000]))
def test_units_and_origin_do_not_matter_with_a_boundary(seed, scale):
    points = scatter(seed, count=20)
    region = shapely.MultiPoint(points).buffer(0.15, quad_segs=3)
    moved = Mesh.build((points + 500) * scale, boundary=shapely.transform(region, lambda xy: (xy + 500) * scale))
    np.testing.assert_array_equal(moved.triangles, Mesh.build(points, boundary=region).triangles)


def test_many_points_do_not_swell_the_mesh():
    assert len(Mesh.build(scatter(0, count=100_000)).vertices) < 2000


def test_a_fine_mesh_is_about_as_large_as_its_area_needs():
    mesh = Mesh.build(scatter(0), max_edge=0.01, offset=0)
    assert longest_edges(mesh).max() <= 0.01
    assert len(mesh.vertices) < 1.5 * 2 / np.sqrt(3) / 0.01**2


def test_points_become_vertices_and_close_ones_merge():
    points = np.mgrid[:5, :5].reshape(2, -1).T.astype(float)
    twins = np.vstack([points, points + 0.01])
    apart, together = (KDTree(Mesh.build(twins, max_edge=1, cutoff=cutoff).vertices) for cutoff in (0, 0.1))
    assert (apart.query(twins)[0] < 1e-5).all()
    assert ((together.query(twins)[0] < 1e-5).reshape(2, -1).sum(axis=0) == 1).all()


@pytest.mark.parametrize(("offset", "reach"), [(0.5, 0.5), ((0.2, 0.4), 0.6), (-0.5, 0.5**0.5), (0, 0)])
def test_offset_sets_the_reach(offset, reach):
    vertices = Mesh.build(SQUARE, offset=offset).vertices
    np.testing.assert_allclose([vertices.min(), vertices.max()], [-reach, 1 + reach], atol=1e-5)


def test_min_angle_is_met():
    assert smallest_angle(Mesh.build(scatter(1), min_angle=30)) > 29.99


def test_points_may_be_an_array_a_frame_or_geometry():
    points = scatter(2)
    geometry = gpd.GeoSeries.from_xy(*points.T, crs=27700)
    for form in (points.tolist(), pd.DataFrame(points).convert_dtypes(), geometry, geometry.to_frame("place")):
        assert_identical(Mesh.build(form), Mesh.build(points))
    assert Mesh.build(geometry).crs == geometry.crs and Mesh.build(points).crs is None
    areas = geometry.buffer(0.01)
    assert_identical(Mesh.build(areas), Mesh.build(areas.representative_point()))


def test_longitude_and_latitude_give_a_mesh_in_km():
    geometry = gpd.GeoSeries.from_xy(*(SQUARE + [10, 0]).T, crs=4326)
    mesh = Mesh.build(geometry, max_edge=20, offset=0)
    np.testing.assert_allclose(np.ptp(mesh.vertices, axis=0), [111.3, 110.6], atol=0.1)
    assert locate(mesh, Plane.for_mesh(mesh, geometry).coordinates(geometry))[2].all()


def test_a_boundary_without_offset_is_the_mesh():
    mesh = Mesh.build(np.vstack([on_land(), shapely.get_coordinates(LAND)]), boundary=LAND, offset=0)
    meshed = shapely.union_all(shapes(mesh))
    assert meshed.covers(LAND) and meshed.symmetric_difference(LAND).area < 1e-4


def test_holes_stay_open_inside_an_outer_zone():
    mesh = Mesh.build(on_land(), boundary=LAND, max_edge=(0.1, 0.4))
    assert shapely.area(shapely.intersection(shapes(mesh), LAKE)).sum() < 1e-5
    assert longest_edges(mesh)[shapely.intersects(LAND, shapes(mesh))].max() <= 0.1
    assert mesh.vertices.min() < -0.4


def test_a_narrow_bay_does_not_become_a_hole():
    bay = shapely.union(shapely.Point(0.5, 0.5).buffer(0.2), shapely.box(0.499, 0.5, 0.501, 2))
    coast = shapely.Point(0.5, 0.5).buffer(0.8).difference(bay)
    assert locate(Mesh.build(SQUARE, boundary=coast), np.array([[0.5, 0.5]]))[2].all()


@given(seeds, st.sampled_from([None, 0, (0.05, 0.3)]), st.sampled_from([None, 0, 0.05]))
def test_ragged_boundaries_are_covered(seed, offset, cutoff):
    random = np.random.default_rng(seed)
    region = shapely.make_valid(shapely.Polygon(random.random((12, 2))), method="structure")
    region = region.union(shapely.Point(random.random(2) * 2).buffer(0.1))
    corners = shapely.get_coordinates(region)
    mesh = Mesh.build(corners, boundary=region, offset=offset, cutoff=cutoff, max_edge=0.2)
    assert longest_edges(mesh).max() <= 0.2
    assert locate(mesh, shapely.get_coordinates(region.segmentize(0.01)))[2].all()


def test_a_boundary_may_be_a_ring_a_shape_or_geometry():
    points = scatter(3)
    mesh = Mesh.build(points, boundary=shapely.Polygon(SQUARE))
    halves = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 0.5, 1), None, shapely.box(0.5, 0, 1, 1)])
    for form in (SQUARE[::-1], np.vstack([SQUARE, SQUARE[:1]]), shapely.LinearRing(SQUARE), halves):
        assert_identical(Mesh.build(points, boundary=form), mesh)


def test_an_invalid_boundary_is_repaired():
    mesh = Mesh.build([[0.1, 0.5], [0.9, 0.5]], boundary=SQUARE[[0, 2, 1, 3]], offset=0)
    assert lumped_mass(mesh).sum() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("points", "boundary", "refused"),
    [
        (SQUARE * 5e4 + [5e5, 5.9e6], (-3, 53, -2, 54), True),  # Degrees for metres.
        (SQUARE * 5e4 + [4e5, 3e5], (-3, 53, -2, 54), False),
        (SQUARE * 5e4 + [4e5, 3e5], (400, 300, 450, 350), False),  # Km for metres.
        (SQUARE + [-3, 53], (5e5, 5.9e6, 5.5e5, 6e6), False),  # Metres for degrees, far away and all around.
        (SQUARE + [-3, 53], (-5e4, -5e4, 5e4, 5e4), False),
        (SQUARE + [-3, 53], (53, -3, 54, -2), False),  # Latitude first.
    ],
)
def test_a_boundary_in_another_system_is_named(points, boundary, refused):
    expected = pytest.raises if refused else pytest.warns
    with expected(InlavbError if refused else InlavbWarning, match="boundary does not match the points"):
        Mesh.build(points, boundary=shapely.box(*boundary))


def test_a_boundary_is_reprojected():
    boundary = gpd.GeoSeries([shapely.box(400_000, 300_000, 450_000, 350_000)], crs=27700)
    points = gpd.GeoSeries.from_xy([410_000, 440_000], [310_000, 330_000], crs=27700)
    mesh = Mesh.build(points.to_crs(4326), boundary=boundary, offset=0, cutoff=0.05)
    assert lumped_mass(mesh).sum() == pytest.approx(2500, rel=0.01)
    with pytest.raises(InlavbError, match="boundary has no CRS"):
        Mesh.build(points, boundary=boundary.set_crs(None, allow_override=True))
    with pytest.raises(InlavbError, match="boundary has a CRS"):
        Mesh.build(points.get_coordinates(), boundary=boundary)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.ones((5, 2)), {}, "all the points are equal"),
        (np.ones((0, 2)), {}, "no points"),
        (np.ones((5, 3)), {}, r"shape \(5, 3\)"),
        (pd.DataFrame({"x": ["a", "b"], "y": [1, 2]}), {}, "must be numbers"),
        (pd.DataFrame({"x": [0, None, 1], "y": [1, 2, 3]}, index=list("abc")), {}, "infinite in row 'b'"),
        (SQUARE, {"max_edge": 0}, "positive lengths"),
        (SQUARE, {"max_edge": (1, 2, 3)}, r"pair \(inner, outer\)"),
        (SQUARE, {"offset": "wide"}, "offset='wide'"),
        (SQUARE, {"cutoff": -1}, "cutoff=-1"),
        (SQUARE, {"min_angle": 45}, "from 0 to 30"),
        (SQUARE, {"max_edge": (0.1, 1e-4)}, "too small"),
        (SQUARE, {"offset": (0.1, 1000)}, "max_edge and offset in the same units"),
        (SQUARE, {"boundary": SQUARE[:2]}, "no area"),
        (SQUARE, {"boundary": shapely.LineString(SQUARE)}, "no area"),
        ([[0.1, 0.1], [0.5, 0.5]], {"boundary": LAND}, "row 1: in a hole"),
        ([[2, 2], [0.1, 0.1]], {"boundary": LAND, "offset": 0}, "row 0: .* beyond it"),
    ],
)
def test_bad_input_to_build_is_refused(points, options, message):
    with pytest.raises(InlavbError, match=message):
        Mesh.build(points, **options)


@given(seeds, patterns, st.floats(0.01, 0.5), st.sampled_from([None, 0]))
def test_an_edge_in_the_wrong_units_is_always_refused(seed, pattern, fraction, offset):
    points = scatter(seed, pattern)
    with pytest.raises(InlavbError, match=r"max_edge=.* span .* by .* limit is 2,000,000.* try max_edge="):
        Mesh.build(points * 1000, max_edge=fraction * pdist(points).max(), offset=offset)


def test_cover_inside_the_mesh_changes_nothing():
    points = scatter(4)
    for cover in (None, np.empty((0, 2)), scatter(5) * 1.1):
        assert_identical(default_mesh(points, cover), Mesh.build(points))


@given(seeds, patterns)
def test_cover_outside_the_mesh_keeps_the_inner_zone(seed, pattern):
    points = scatter(seed, pattern)
    cover = points.mean(axis=0) + pdist(points).max() * (scatter(seed, count=5) * 4 - 1)
    alone, enlarged = Mesh.build(points), default_mesh(points, cover)
    assert locate(enlarged, cover)[2].all()
    hull = shapely.MultiPoint(points).convex_hull
    one, other = (shapely.normalize(shapes(mesh)) for mesh in (alone, enlarged))
    assert set(one[shapely.intersects(hull, one)]) == set(other[shapely.intersects(hull, other)])


def test_cover_extends_a_boundary_but_leaves_its_holes():
    cover = np.array([[1.5, 0.5], [0.5, 0.5]])
    assert locate(default_mesh(on_land(), cover, boundary=LAND, offset=0), cover)[2].tolist() == [True, False]


def test_cover_absurdly_far_away_is_refused():
    with pytest.raises(InlavbError, match="very far"):
        default_mesh(SQUARE, np.array([[5e5, 4e6]]))


def uneven_mesh(seed):
    """Triangles whose sizes span orders of magnitude, turning both ways, with some missing."""
    random = np.random.default_rng(seed)
    vertices = random.normal(size=(60, 2)) * 10 ** random.uniform(-3, 0, (60, 1))
    triangles = random.permuted(random.permutation(Delaunay(vertices).simplices)[:80], axis=1)
    used, triangles = np.unique(triangles, return_inverse=True)
    return Mesh(vertices[used], triangles.reshape(-1, 3))


@given(seeds)
def test_finite_elements_equal_a_triangle_by_triangle_assembly(seed):
    mesh = uneven_mesh(seed)
    mass, stiffness = np.zeros(len(mesh.vertices)), np.zeros((len(mesh.vertices),) * 2)
    for triangle, area in zip(mesh.triangles, shapely.area(shapes(mesh))):
        gradients = np.linalg.inv(np.column_stack([np.ones(3), mesh.vertices[triangle]]))[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
    found_mass, found_stiffness = lumped_mass(mesh), stiffness_of(mesh)
    np.testing.assert_allclose(found_mass, mass)
    np.testing.assert_allclose(found_stiffness.toarray(), stiffness, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(longest_edges(mesh), [pdist(corners).max() for corners in mesh.vertices[mesh.triangles]])


def test_the_default_mesh_gives_the_matern_variance():
    mesh = Mesh.build(scatter(6))
    mass, stiffness = lumped_mass(mesh), stiffness_of(mesh)
    kappa = np.sqrt(8) / 0.4
    operator = kappa**2 * np.diag(mass) + stiffness.toarray()
    nodes = np.flatnonzero(((mesh.vertices > 0) & (mesh.vertices < 1)).all(axis=1))
    variance = mass @ np.linalg.solve(operator, np.eye(len(mass))[:, nodes]) ** 2
    error = np.abs(4 * np.pi * kappa**2 * variance - 1)
    assert error.mean() < 0.05 and error.max() < 0.2


@given(seeds)
def test_locate_agrees_with_shapely(seed):
    mesh, random = uneven_mesh(seed), np.random.default_rng(seed + 1)
    points = random.normal(size=(500, 2)) * 10 ** random.uniform(-3, 0.5, (500, 1))
    indices, weights, inside = locate(mesh, points)
    np.testing.assert_array_equal(inside, shapely.intersects_xy(shapes(mesh)[:, None], *points.T).any(axis=0))
    np.testing.assert_allclose(np.einsum("ik,ikd->id", weights, mesh.vertices[indices])[inside], points[inside])
    np.testing.assert_allclose(weights.sum(axis=1), inside)
    assert (weights >= 0).all()


@given(seeds, st.sampled_from([0, 5e6]))
def test_locate_finds_points_on_vertices_and_edges(seed, shift):
    mesh = uneven_mesh(seed)
    mesh = Mesh(mesh.vertices * 1000 + shift, mesh.triangles)
    corners = mesh.vertices[mesh.triangles]
    points = np.vstack([mesh.vertices, (0.3 * corners + 0.7 * np.roll(corners, 1, axis=1)).reshape(-1, 2)])
    indices, weights, inside = locate(mesh, points)
    assert inside.all()
    np.testing.assert_allclose(np.einsum("ik,ikd->id", weights, mesh.vertices[indices]), points, rtol=0, atol=1e-6)


def test_locate_handles_slivers_many_points_and_none():
    angles = np.linspace(0, 1.5, 3000)
    rim = np.arange(1, 3000)
    fan = Mesh(np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]]), np.c_[0 * rim, rim, rim + 1])
    points = scatter(7, count=1000)
    expected = (np.hypot(*points.T) < 1) & (np.arctan2(points[:, 1], points[:, 0]) < 1.5)
    np.testing.assert_array_equal(locate(fan, points)[2], expected)
    assert [part.shape for part in locate(fan, np.empty((0, 2)))] == [(0, 3), (0, 3), (0,)]
    assert not locate(fan, np.array([[np.nan, 0], [np.inf, 0]]))[2].any()


def test_a_real_coastline(shared):
    folder = shared / "data/upstream/leuk"
    points = pd.read_csv(folder / "leuk.csv")[["xcoord", "ycoord"]]
    mesh = Mesh.build(points, boundary=gpd.read_file(folder / "leuk_boundary.gpkg"))
    assert locate(mesh, points.to_numpy())[2].all()
    assert len(mesh.vertices) < 2000 and smallest_angle(mesh) > 20
