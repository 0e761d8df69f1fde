"""The kinds of Matérn field, against dense covariances that owe nothing to a mesh, and through a whole fit."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse, special
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb.latent._base import Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._matern import Matern
from inlavb.priors import Fixed, Normal
from inlavb.priors._anisotropy import ANISOTROPY, Anisotropy
from inlavb.priors._defaults import Defaults
from tests.latent_checks import batch, check_structure

SQUARE = np.random.default_rng(0).uniform(0, 10, (120, 2))
WALL = shapely.box(4.9, -30, 5.1, 6)
COARSE = {"max_edge": (2, 4)}
VARYING = "~ z"


def double(z):
    return 2 * z


def matern(distance):
    scaled = np.sqrt(8) * np.maximum(distance, 1e-12)
    return scaled * special.k1(scaled)


def rows_at(points, crs=None):
    if crs is None:
        return Rows([pd.Series(along, name=name) for name, along in zip("xy", np.transpose(points))])
    return Rows([gpd.GeoSeries.from_xy(*np.transpose(points), crs=crs).rename("geometry")])


def field(points, crs=None, **options):
    rows = rows_at(points, crs)
    return build_effect(Matern, "space", rows, rows, Defaults(False), options, None)


def covariance(effect, points, values, crs=None):
    projection = effect.project(rows_at(points, crs))
    design = np.zeros((effect.structure.size, len(points)))
    np.add.at(design, (projection.indices, np.arange(len(points))[:, None]), projection.weights)
    return design.T @ splu(effect.structure.matrix(values).tocsc()).solve(design)


def correlation(effect, pair, reach, crs=None):
    matrix = covariance(effect, pair, batch(range=reach, sd=1), crs)
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])


def clear_of(shape, points):
    return points[~shapely.intersects_xy(shape, *points.T)]


def on_globe(count, seed=1):
    generator = np.random.default_rng(seed)
    return np.c_[generator.uniform(-180, 180, count), np.degrees(np.arcsin(generator.uniform(-1, 1, count)))]


def test_a_barrier_field_solves_its_equation_on_a_grid():
    """Finite differences on cells, with no flow into the wall."""
    step, reach = 0.1, 3.0
    centres = np.arange(-3, 13, step) + step / 2
    x, y = (along.ravel() for along in np.meshgrid(centres, centres, indexing="ij"))
    water = ~shapely.contains_xy(WALL, x, y)
    path = sparse.diags_array([np.ones(len(centres) - 1)] * 2, offsets=[-1, 1])
    links = sparse.csr_array(sparse.kronsum(path, path))[water][:, water]
    operator = sparse.diags_array(8 / reach**2 * step**2 + links.sum(axis=1)) - links
    places = np.array(
        [[4.45, 2.05], [5.55, 2.05], [4.45, 5.55], [5.55, 5.55], [4.45, 8.55], [5.55, 8.55], [2.05, 2.05]]
    )
    picks = np.eye(len(places))[:, :, None] * (cdist(places, np.c_[x, y][water]) < step / 4)
    responses = splu(operator.tocsc()).solve(picks.sum(axis=1).T)
    expected = 4 * np.pi * 8 / reach**2 * step**2 * responses.T @ responses

    effect = field(np.vstack([clear_of(WALL, SQUARE), places]), barrier=WALL, max_edge=(0.22, 1))
    np.testing.assert_allclose(covariance(effect, places, batch(range=reach, sd=1)), expected, rtol=0.08, atol=0.015)


def test_an_anisotropic_field_has_the_stretched_covariance():
    ratio, angle = 3.0, np.radians(30)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / np.sqrt([ratio, 1 / ratio])
    places = SQUARE[:30] / 2 + 2.5
    effect = field(np.vstack([SQUARE, places]), anisotropy=True, max_edge=(0.25, 1), cutoff=0.05)
    expected = 4 * matern(cdist(places @ axes, places @ axes) / 3)
    point = np.log(ratio) * np.array([np.cos(2 * angle), np.sin(2 * angle)])
    for values in (batch(range=3, sd=2, anisotropy=point), batch(range=3, sd=2, ratio=3, angle=30)):
        np.testing.assert_allclose(covariance(effect, places, values), expected, atol=0.3)


def test_a_varying_field_is_close_to_paciorek_and_schervishs():
    grid = np.indices((41, 41)).reshape(2, -1).T / 4
    covariates = pd.DataFrame({"z": grid[:, 0] / 5 + 7})
    effect = field(grid, sd=covariates, range=covariates, max_edge=(0.4, 1), cutoff=0.1)
    places = grid[(grid % 1 == 0).all(axis=1) & (np.abs(grid - 5) < 4).all(axis=1)]
    sd, reach = np.exp(0.8 * (places[:, 0] / 5 - 1)), 3 * np.exp(-0.4 * (places[:, 0] / 5 - 1))
    between = np.add.outer(reach**2, reach**2) / 2
    expected = np.outer(reach, reach) / between * matern(cdist(places, places) / np.sqrt(between))
    found = covariance(effect, places, batch(range=3, sd=1, **{"sd:z": 0.8, "range:z": -0.4}))
    np.testing.assert_allclose(found / np.outer(sd, sd), expected, atol=0.08)


@pytest.mark.parametrize("reach", [6000, 30_000])
def test_a_global_field_has_the_legendre_series(reach):
    places = np.vstack([on_globe(40), [[0, 90], [10, -90], [180, 5], [-179, 5]]])
    effect = field(places, sphere=True, max_edge=600, cutoff=50)
    longitude, latitude = np.radians(places).T
    cosines = np.outer(np.sin(latitude), np.sin(latitude))
    cosines += np.outer(np.cos(latitude), np.cos(latitude)) * np.cos(np.subtract.outer(longitude, longitude))
    degrees = np.arange(600)
    spectrum = (2 * degrees + 1) / (8 * (6371 / reach) ** 2 + degrees * (degrees + 1)) ** 2
    expected = np.polynomial.legendre.legval(cosines, spectrum / spectrum.sum())
    np.testing.assert_allclose(covariance(effect, places, batch(range=reach, sd=1)), expected, atol=0.05)


@pytest.mark.parametrize("centre", [(180, -17), (0, 89), (12, 48)])
def test_a_small_part_of_the_globe_is_a_plane(centre):
    offsets = (SQUARE[:30] - 5) * 40
    places = gpd.GeoSeries.from_xy(*offsets.T * 1000, crs="+proj=aeqd +R=6371000 +lon_0={} +lat_0={}".format(*centre))
    degrees = places.to_crs("+proj=longlat +R=6371000").get_coordinates().to_numpy()
    effect = field(degrees, sphere=True, max_edge=(15, 60), cutoff=2)
    found = covariance(effect, degrees, batch(range=150, sd=1))
    np.testing.assert_allclose(found, matern(cdist(offsets, offsets) / 150), atol=0.06)
    with pytest.raises(InlavbError, match="row 0 lies outside the mesh"):
        effect.project(rows_at([[-90.0, 0.0]]))


@pytest.mark.parametrize(
    "options", ["barrier", "anisotropy", "sd", "barrier anisotropy sd range", "sphere barrier range"]
)
def test_each_determinant_is_that_of_its_matrix(options):
    points = on_globe(60) if "sphere" in options else SQUARE
    points = clear_of(WALL, points)
    covariates = pd.DataFrame({"z": np.sin(points[:, 0])})
    every = {"barrier": WALL, "anisotropy": True, "sd": covariates, "range": covariates, "sphere": True}
    given = {name: every[name] for name in options.split()}
    effect = field(points, **given, **{"max_edge": 2500} if "sphere" in options else COARSE)
    values = batch(
        range=7000 if "sphere" in options else 3, sd=2, anisotropy=[0.3, -0.6], **{"sd:z": 0.4, "range:z": 0.7}
    )
    check_structure(effect.structure, values)


@pytest.mark.parametrize("own_mesh", [False, True])
def test_a_wall_thinner_than_the_triangles_lets_nothing_through(own_mesh):
    wall = shapely.LineString([(-20, -10), (5, 5.3), (30, 12)]).buffer(0.004)
    points = clear_of(wall, SQUARE)
    effect = field(points, barrier=wall, **{"mesh": inlavb.Mesh.build(points)} if own_mesh else {})
    assert len(effect.mesh.vertices) < 2000
    assert correlation(effect, [[5, 5.28], [5, 5.32]], 4) < 0.1


def test_a_narrow_channel_stays_open_and_a_lake_stands_alone():
    dam = shapely.box(4.5, -30, 5.5, 40)
    opened = dam.difference(shapely.box(0, 4.95, 10, 5.05))
    pair = [[4.3, 5], [5.7, 5]]
    assert correlation(field(clear_of(dam, SQUARE), barrier=opened), pair, 8) > 0.1
    assert correlation(field(clear_of(dam, SQUARE), barrier=dam), pair, 8) < 0.01
    ring = shapely.Point(5, 5).buffer(3).difference(shapely.Point(5, 5).buffer(2.7))
    effect = field(clear_of(ring, SQUARE), barrier=ring)
    assert correlation(effect, [[7.5, 5], [8.2, 5]], 4) < 0.02 < 0.7 < correlation(effect, [[7.5, 5], [6.8, 5]], 4)


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("crs", [4326, 3832])
def test_a_barrier_across_the_180th_meridian_in_any_system(sphere, crs):
    points = np.c_[(SQUARE[:, 0] + 355) % 360 - 180, SQUARE[:, 1] - 20]
    halves = [shapely.box(160, -15.1, 180, -14.9), shapely.box(-180, -15.1, -160, -14.9)]
    far = [shapely.box(-20, 0, 20, 30)]  # It holds the antipode, which turns inside out on a map of the data.
    barrier = gpd.GeoSeries(halves + far * (crs == 4326), crs=4326).to_crs(crs)
    effect = field(points[np.abs(points[:, 1] + 15) > 0.11], 4326, barrier=barrier, sphere=sphere)
    assert correlation(effect, [[180, -15.3], [180, -14.7]], 400, 4326) < 0.02
    assert correlation(effect, [[179.7, -14], [-179.7, -14]], 400, 4326) > 0.7


def test_land_round_a_pole_is_a_barrier_on_the_globe():
    land = gpd.GeoSeries([shapely.Point(0, 0).buffer(1e6)], crs=3031)
    points = np.c_[36 * SQUARE[:, 0] - 180, SQUARE[:, 1] - 80]
    effect = field(points, 4326, barrier=land, sphere=True)
    with pytest.warns(InlavbWarning, match="2 of 3 locations lie inside the barrier, in rows 0"):
        effect.project(rows_at([[0.0, -89.0], [179.0, -85.0], [179.0, -75.0]], 4326))


@pytest.mark.parametrize("roughness", [0.0, 0.3])
def test_a_detailed_coast_is_simplified(roughness):
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    radii = 2 + 0.3 * np.sin(7 * angles) + 0.01 * np.sin(900 * angles)
    radii += roughness * np.random.default_rng(2).uniform(-1, 1, len(angles))
    island = shapely.Polygon(5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    effect = field(SQUARE[np.hypot(*(SQUARE - 5).T) > 2.7], barrier=island)
    assert len(effect.mesh.vertices) < 2000
    blocked = shapely.polygons(effect.mesh.vertices[effect.mesh.triangles[effect.barrier.blocked]])
    assert shapely.area(blocked).sum() == pytest.approx(island.area, rel=0.06)


def test_a_bad_barrier_is_named():
    bow_tie = shapely.Polygon([(3, 3), (7, 7), (7, 3), (3, 7)])
    with pytest.warns(InlavbWarning, match=r"an invalid polygon \(Self-intersection at \[5 5\]\). It was repaired"):
        assert field(clear_of(bow_tie, SQUARE), barrier=bow_tie, **COARSE).barrier.blocked.any()
    spiked = shapely.Polygon([(3, 3), (7, 3), (7, 7), (8, 8), (7, 7), (3, 7)])
    assert "repaired before use" in field(clear_of(spiked, SQUARE), barrier=spiked, **COARSE).notes[0]
    with pytest.warns(InlavbWarning, match="1 of 121 locations lies inside the barrier, in row 120"):
        field(np.vstack([SQUARE, [[-1, -1]]]), barrier=shapely.box(-3, -3, -0.5, -0.5), **COARSE)
    for barrier, crs, words in [
        (shapely.box(-1, -1, 11, 9), None, "Give the land"),
        (shapely.box(4e5, 5e6, 5e5, 6e6), None, "no CRS and does not overlap.*points_from_xy"),
        (gpd.GeoSeries([shapely.box(4e5, 5e6, 5e5, 6e6)]), 4326, "no CRS and does not overlap"),
        (gpd.GeoSeries([WALL], crs=4326), None, "The barrier has a CRS.*points_from_xy.*to_crs"),
        (gpd.GeoSeries([WALL, WALL.exterior], ["a", "b"]), None, "a line in its row 'b'"),
        (shapely.Polygon(), None, "no polygon"),
        ("coast", None, "Give polygons"),
    ]:
        with pytest.raises(InlavbError, match=words):
            field(SQUARE, crs, barrier=barrier)


def test_the_sphere_is_the_default_only_where_nothing_needs_a_plane():
    assert "sphere" in field(on_globe(50), 4326).description
    assert "sphere" not in field(SQUARE, 4326, max_edge=300).description
    for options in ({"sphere": False}, {"anisotropy": True}):
        with pytest.warns(InlavbWarning, match="a flat map stretches"):
            assert "sphere" not in field(on_globe(50), 4326, **options).description
    for options in ({"anisotropy": True}, {"boundary": WALL}, {"mesh": inlavb.Mesh.build(SQUARE, 5)}):
        with pytest.raises(InlavbError, match=f"on the globe, but {next(iter(options))}="):
            field(SQUARE, sphere=True, **options)
    with pytest.raises(InlavbError, match="latitude 'y' lies beyond 90 degrees in row 1"):
        field([[0.0, 0.0], [10.0, 91.0]], sphere=True)


def test_the_angle_is_summarised_as_an_axis():
    hyper = Anisotropy("s.anisotropy", ANISOTROPY)
    theta = np.random.default_rng(0).normal([1, -0.01], 0.1, (20_000, 2))
    angle = hyper.marginals([], lambda: theta)["s.angle"]
    assert angle.mean == pytest.approx(180 - np.degrees(0.005), abs=0.1)
    assert angle.sd == pytest.approx(np.degrees(0.05), rel=0.03)
    assert hyper.unbroken(theta, theta)["s.angle"].std() == pytest.approx(angle.sd, rel=0.02)


@pytest.fixture(scope="module")
def frame():
    points = clear_of(WALL, SQUARE)
    generator = np.random.default_rng(3)
    y = np.sin(points[:, 0] / 2) + np.cos(points[:, 1] / 3) + generator.normal(0, 0.3, len(points))
    columns = {"y": y, "z": points[:, 0] / 10, "half": np.arange(len(y)) % 2}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T), crs=4326)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    "options",
    ["barrier=WALL, anisotropy=True, replicate=half", "barrier=WALL, sphere=True, sd=VARYING", 'range="~ double(z)"'],
)
def test_a_fit_is_drawn_and_saved_with_all_that_rules_built(frame, options, tmp_path, monkeypatch):
    held = {"gaussian.sd": Fixed(0.3), "space.sd": Fixed(1), "space.range": Fixed(800)}
    fit = inlavb.fit(f'y ~ f(space, model="matern", max_edge=(250, 500), {options})', frame, priors=held)
    axes = np.ravel(fit.plot("space"))[0]
    assert any(one.get_gid() == "barrier" for one in axes.get_children()) == ("barrier" in options)
    fit.save(tmp_path / "fit")
    rules = [
        "ground.default_mesh",
        "ground.globe_mesh",
        "barrier.simplified",
        "barrier.blocked_triangles",
        "slopes.Slopes.of",
    ]
    for name in rules:
        monkeypatch.setattr(f"inlavb.latent._matern_{name}", None)
    loaded = inlavb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.hyper, fit.hyper)
    new = frame.drop(columns="z").head()
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_priors_for_the_anisotropy(frame):
    def fit(priors):
        held = {"gaussian.sd": Fixed(0.3), "space.sd": Fixed(1), "space.range": Fixed(800)}
        formula = 'y ~ f(space, model="matern", max_edge=(250, 500), anisotropy=True)'
        return inlavb.fit(formula, frame, priors=held | priors)

    assert list(fit({"space.angle": Fixed(0)}).hyper.index) == ["space.ratio"]
    assert fit({"space.anisotropy": Normal(0, 0.01)}).hyper.loc["space.ratio", "q0.975"] < 1.04
    with pytest.raises(InlavbError, match=r"needs one for 'space\.angle' too"):
        fit({"space.ratio": Fixed(2)})


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("sd=2", "takes a formula in quotes"),
        ('sd="~ depth"', "no column 'depth'"),
        ('range="~ I(0 * z)"', "same at every place"),
        ('range="~ (1 | half)"', "covariates only"),
        ('anisotropy="yes"', "True or False"),
    ],
)
def test_bad_options_are_named(frame, option, words):
    with pytest.raises(InlavbError, match=words):
        inlavb.fit(f'y ~ f(space, model="matern", max_edge=400, {option})', frame)
