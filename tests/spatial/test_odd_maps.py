"""Maps cut at the 180th meridian, borders with hairline gaps, odd coordinate systems and panels."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import inlavb
from inlavb import Graph, InlavbError, InlavbWarning
from inlavb._spatial.coordinates import Plane

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=37.5 +lon_0=357.5"


def same(one, other):
    return (one.weights != other.weights).nnz == 0


def grid(west=0.0, gap=0.0, crs=None):
    x, y = np.divmod(np.arange(12), 3)
    return gpd.GeoSeries(shapely.box(west + x, y, west + x + 1 - gap, y + 1 - gap), crs=crs)


def cut(west, low=-180):
    """The grid from `west`, with each square moved by a whole turn to start from `low` up."""
    squares = grid(west)
    return gpd.GeoSeries([shapely.affinity.translate(one, -360 * (one.bounds[0] >= low + 360)) for one in squares])


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_neighbours_across_the_edge_of_the_map(contiguity):
    right = Graph.from_polygons(grid(), contiguity=contiguity)
    jumping = grid(177.5).transform(lambda points: np.c_[(points[:, 0] + 180) % 360 - 180, points[:, 1]])
    maps = [cut(178), *(one.set_crs(4326) for one in (cut(178), cut(177.5), cut(358, low=0), jumping))]
    maps += [cut(178).set_crs(4326).to_crs(crs) for crs in (3857, "ESRI:54030", 3832)]
    for place, areas in enumerate(maps):
        assert same(Graph.from_polygons(areas, contiguity=contiguity), right), place


def test_an_area_in_two_parts_and_a_polar_cap():
    halves = shapely.MultiPolygon([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)])
    cap, shore = shapely.box(-180, -90, 180, -80), shapely.box(0, -80, 1, -79)
    graph = Graph(gpd.GeoSeries([halves, shapely.box(-179, 0, -178, 1), cap, shore, shapely.box(0, 0, 1, 1)], crs=4326))
    assert graph.components.tolist() == [0, 0, 1, 1, 2]


def test_a_plane_does_not_wrap():
    assert Graph(cut(178).set_crs(32631)).components.max() == 1


@pytest.mark.parametrize("gap", [1e-5, 2e-3])
def test_hairline_gaps_are_reported_with_a_snap_that_closes_them(gap):
    with pytest.warns(InlavbWarning, match=r"such pairs: 17\)") as caught:
        assert not Graph(grid(gap=gap)).weights.nnz
    snap = float(re.search(r"snap=([^)]+)\)", str(caught[0].message))[1])
    assert same(Graph.from_polygons(grid(gap=gap), snap=snap), Graph(grid()))
    assert not Graph.from_polygons(grid(gap=gap), snap=gap / 2).weights.nnz


def test_near_corners_thin_areas_and_rivers_are_no_gaps():
    left, right = shapely.box(0, 0, 1, 1), shapely.box(1.001, 0, 2, 1)
    assert Graph([left, shapely.box(1.001, 1.001, 2, 2)]).weights.nnz == 0
    assert Graph([left, shapely.box(1, 0, 1.001, 1), right]).weights.nnz == 4
    assert Graph(grid(gap=0.02)).weights.nnz == 0


def test_real_maps_draw_no_warning(shared):
    paths = list((shared / "data").glob("*/*/*.gpkg"))
    assert paths
    for path in paths:
        areas = gpd.read_file(path)
        assert len(Graph(areas).labels) == len(areas)


@pytest.mark.parametrize(
    "crs",
    [
        f"{ROTATED} +datum=WGS84",
        f"{ROTATED} +R=6371229",
        f"{ROTATED} +ellps=intl +towgs84=-87,-98,-121",
        pyproj.CRS.from_cf(
            {
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_latitude": 37.5,
                "grid_north_pole_longitude": 177.5,
            }
        ),
        "EPSG:4326+5773",
        4807,
    ],
    ids=["rotated", "sphere", "shifted", "netCDF", "compound", "grads"],
)
def test_distances_in_odd_systems_are_geodesic(crs):
    places = gpd.GeoSeries.from_xy([-3, -1], [53, 54], crs=4326)
    plane = Plane.of(places.to_crs(crs))
    points = plane.coordinates(places.to_crs(crs))
    distance = pyproj.Geod(ellps="WGS84").inv(-3, 53, -1, 54)[2] / 1000
    assert np.hypot(*(points[0] - points[1])) == pytest.approx(distance, rel=5e-3)
    assert plane.coordinates(places) == pytest.approx(points, abs=0.2)


def test_systems_that_are_no_maps_are_named():
    places = gpd.GeoSeries.from_xy([-3, -1], [53, 54], crs=4326)
    with pytest.warns(InlavbWarning, match="neither a map projection.*to_crs"):
        Plane.of(places.to_crs(4978))
    with pytest.raises(InlavbError, match="no way to project"):
        Plane.of(places).coordinates(places.set_crs("IAU_2015:49900", allow_override=True))


def test_a_fit_under_a_rotated_pole_can_be_saved(tmp_path):
    x, y, noise = np.random.default_rng(0).random((3, 40))
    data = gpd.GeoDataFrame({"z": np.sin(4 * x) + 0.3 * noise}, geometry=gpd.points_from_xy(x, y), crs=ROTATED)
    fit = inlavb.fit('z ~ f(space, model="gp")', data, method="laplace")
    fit.save(tmp_path / "fit.inlavb")
    found = inlavb.load(tmp_path / "fit.inlavb").predict(data.to_crs(4326).iloc[:3])
    assert found["mean"].to_numpy() == pytest.approx(fit.fitted["mean"].to_numpy()[:3], abs=0.01)


@pytest.mark.parametrize("shapes", [grid(), grid().centroid], ids=["areas", "points"])
def test_a_map_of_a_panel(shapes):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    year = gpd.GeoDataFrame({"rate": np.arange(12.0), "size": 1.0}, geometry=shapes)
    panel = pd.concat([year, year.assign(rate=year.rate + 1, geometry=shapes.reverse())], ignore_index=True)
    inlavb.plots.choropleth(panel, "size")
    with pytest.warns(InlavbWarning, match="differ in 'rate'.*hides rows 0, 1"):
        inlavb.plots.choropleth(panel, "rate")
    pyplot.close("all")
