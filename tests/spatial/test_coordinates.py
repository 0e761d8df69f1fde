import pickle

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from inlavb import InlavbError, InlavbWarning
from inlavb._spatial.coordinates import Plane, diameter
from inlavb._spatial.meshes.mesh import Mesh

seeds = st.integers(0, 2**32 - 1)


def places(longitude=-2.0, latitude=53.0, seed=0, crs=4326):
    x, y = np.random.default_rng(seed).uniform(-1.5, 1.5, (2, 20))
    return gpd.GeoSeries.from_xy((longitude + x + 180) % 360 - 180, latitude + y, crs=crs)


def triangle(crs=None):
    return Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], crs=crs)


@settings(max_examples=300)
@given(seeds, st.integers(2, 200), st.sampled_from(["cloud", "circle", "line", "grid", "turned grid"]))
def test_diameter_is_the_largest_distance(seed, count, pattern):
    random = np.random.default_rng(seed)
    cloud = random.normal(size=(count, 2))
    points = {
        "cloud": cloud @ random.normal(size=(2, 2)),
        "circle": cloud / np.hypot(*cloud.T)[:, None],
        "line": np.outer(cloud[:, 0], cloud[0]),
        "grid": np.rint(cloud),
        "turned grid": np.mgrid[:9, :7].reshape(2, -1).T @ random.normal(size=(2, 2)),
    }[pattern]
    assert diameter(points) == pytest.approx(pdist(points).max(), rel=1e-12)


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_equal_points_have_no_diameter(count):
    assert diameter(np.ones((count, 2))) == 0


@given(seeds, st.sampled_from([0, -77, 179.5, 180]), st.floats(-88, 88))
def test_projected_distances_are_geodesic_km(seed, longitude, latitude):
    geometry = places(longitude, latitude, seed)
    plane = Plane.of(geometry)
    x, y, (one, other) = geometry.x.to_numpy(), geometry.y.to_numpy(), np.triu_indices(len(geometry), 1)
    metres = pyproj.Geod(ellps="WGS84").inv(x[one], y[one], x[other], y[other])[2]
    np.testing.assert_allclose(pdist(plane.coordinates(geometry)), metres / 1000, rtol=1e-3)
    assert plane.unit == "km" and "km" in plane.note


def test_the_plane_ignores_order_and_repetition_and_can_be_saved():
    geometry = places()
    plane = Plane.of(geometry)
    assert Plane.of(geometry.iloc[[*range(19, -1, -1), 3, 3, 3]]) == plane == pickle.loads(pickle.dumps(plane))


@pytest.mark.parametrize("crs", [4277, 4807, 4979, "OGC:CRS84", 27700, 3857])
def test_other_systems_datums_and_angle_units_agree(crs):
    geometry = places()
    plane, other = Plane.of(geometry), geometry.to_crs(crs)
    np.testing.assert_allclose(plane.coordinates(other), plane.coordinates(geometry), atol=1e-3)
    if other.crs.is_geographic:
        own = Plane.of(other).coordinates(other)
        np.testing.assert_allclose(pdist(own), pdist(plane.coordinates(geometry)), rtol=1e-3)
        assert np.abs(own).max() < 200


def test_one_row_can_be_projected():
    geometry = places()
    plane = Plane.of(geometry)
    np.testing.assert_array_equal(plane.coordinates(geometry[:1]), plane.coordinates(geometry)[:1])


def test_a_vast_extent_warns():
    with pytest.warns(InlavbWarning, match="stretches some distances by"):
        Plane.of(gpd.GeoSeries.from_xy([-100, 0, 100], [40, 50, 30], crs=4326))
    Plane.of(gpd.GeoSeries.from_xy([-124, -67, -80], [48, 45, 25], crs=4326))


@pytest.mark.parametrize(("crs", "unit"), [(27700, "m"), (2264, "US survey foot"), (None, None)])
def test_planar_coordinates_are_kept(crs, unit):
    geometry = places(crs=crs)
    plane = Plane.of(geometry)
    assert (plane.working, plane.unit, plane.note) == (geometry.crs, unit, None)
    np.testing.assert_array_equal(plane.coordinates(geometry), geometry.get_coordinates())


def test_the_stand_in_crs_of_a_geopackage_counts_as_none():
    geometry = places(crs='LOCAL_CS["Undefined Cartesian SRS",UNIT["Meter",1],AXIS["X",EAST],AXIS["Y",NORTH]]')
    assert Plane.of(geometry) == Plane()
    np.testing.assert_array_equal(Plane().coordinates(geometry), geometry.get_coordinates())


def test_a_polygon_gives_a_point_inside_it():
    ring = shapely.box(0, 0, 3, 3).difference(shapely.box(1, 1, 2, 2))
    points = Plane().coordinates(gpd.GeoSeries([ring, shapely.Point(7, 8, 9)]))
    assert shapely.contains_xy(ring, *points[0]) and points[1].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (None, "missing or empty in row 'b'"),
        (shapely.Polygon(), "missing or empty in row 'b'"),
        (shapely.Point(np.inf, 0), "infinite coordinate in row 'b'"),
        (shapely.Point(1, np.nan), "infinite coordinate in row 'b'"),
        (shapely.Point(40, 120), "not a valid longitude and latitude in row 'b'"),
    ],
)
def test_bad_geometry_is_named_by_label(shape, message):
    geometry = gpd.GeoSeries([shapely.Point(0, 0), shape], index=["a", "b"], crs=4326)
    with pytest.raises(InlavbError, match=message):
        Plane.of(geometry)
    with pytest.raises(InlavbError, match=message):
        Plane.of(places()).coordinates(geometry)


def test_a_crs_on_one_side_only_is_an_error():
    with pytest.raises(InlavbError, match="has no CRS.*set_crs"):
        Plane.of(places()).coordinates(places(crs=None))
    with pytest.raises(InlavbError, match="has a CRS.*set_crs"):
        Plane.of(places(crs=None)).coordinates(places())
    with pytest.raises(InlavbError, match="has no CRS"):
        Plane.for_mesh(triangle(27700), places(crs=None))


def test_geometry_is_brought_onto_a_mesh():
    geometry = places()
    plane = Plane.for_mesh(triangle(27700), geometry)
    np.testing.assert_allclose(plane.coordinates(geometry), geometry.to_crs(27700).get_coordinates())
    assert plane.unit == "m" and "British National Grid" in plane.note


def test_a_mesh_without_a_crs_means_raw_coordinates():
    geometry = places()
    plane = Plane.for_mesh(triangle(), geometry)
    np.testing.assert_array_equal(plane.coordinates(geometry), geometry.get_coordinates())
    assert plane.unit == "degrees" and "degrees" in plane.note
    assert Plane.for_mesh(triangle(), places(crs=None)) == Plane()
