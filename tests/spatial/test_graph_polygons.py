import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import box

from inlavb import InlavbError, datasets
from inlavb._spatial.graphs.for_term import resolve_graph
from inlavb._spatial.graphs.graph import Graph


def links(graph):
    origins, targets = graph.weights.nonzero()
    return set(zip(graph.labels[origins], graph.labels[targets]))


def lattice(side=3, gap=0.0):
    return gpd.GeoSeries([box(x, y, x + 1 - gap, y + 1 - gap) for x in range(side) for y in range(side)])


def squares():
    return gpd.GeoDataFrame({"area": list("cab")}, geometry=[box(x, 0, x + 1, 1) for x in range(3)])


@pytest.mark.parametrize("name", ["nc_sids", "boston", "columbus"])
@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_contiguity_equals_libpysal(name, contiguity):
    libpysal = pytest.importorskip("libpysal")
    polygons = datasets.load(name)
    expected = libpysal.graph.Graph.build_contiguity(polygons, rook=contiguity == "rook")
    assert links(Graph.from_polygons(polygons, contiguity=contiguity)) == set(expected.adjacency.index)


def test_nearest_neighbours_equal_libpysal():
    libpysal = pytest.importorskip("libpysal")
    points = np.random.default_rng(1).random((200, 2))
    expected = libpysal.weights.KNN.from_array(points, k=4).sparse.toarray()
    np.testing.assert_array_equal(Graph.nearest(points, 4).weights.toarray(), expected)
    mutual = Graph.nearest(points, 4, symmetric=True)
    np.testing.assert_array_equal(mutual.weights.toarray(), np.maximum(expected, expected.T))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_snapping_closes_gaps(contiguity):
    expected = links(Graph.from_polygons(lattice(), contiguity=contiguity))
    assert len(expected) == {"queen": 40, "rook": 24}[contiguity]
    assert links(Graph.from_polygons(lattice(gap=1e-9), contiguity=contiguity)) == expected
    assert not links(Graph.from_polygons(lattice(gap=0.01), contiguity=contiguity, snap=0.005))
    assert links(Graph.from_polygons(lattice(gap=0.01), contiguity=contiguity, snap=0.02)) == expected


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_rotation_and_units_change_nothing(scale, contiguity):
    bricks = gpd.GeoSeries([box(x + y / 2, y, x + y / 2 + 1, y + 1) for x in range(4) for y in range(4)])
    for polygons in (bricks, lattice()):
        moved = polygons.rotate(31, origin=(50, 50)).scale(scale, scale, origin=(0, 0))
        expected = links(Graph.from_polygons(polygons, contiguity=contiguity))
        assert links(Graph.from_polygons(moved, contiguity=contiguity)) == expected


@pytest.mark.parametrize(
    "other",
    [
        box(3, 1, 4, 2),
        box(2.9, 1, 4, 2),
        box(1, 1, 2, 2),
        shapely.Polygon([(3, 0), (5, 3), (5, 0), (3, 3)]),
        shapely.MultiPolygon([box(9, 9, 10, 10), box(3, 0, 4, 3)]),
    ],
    ids=["no common vertex", "overlap", "enclave", "invalid", "two parts"],
)
def test_untidy_polygons_are_neighbours(other):
    assert links(Graph.from_polygons([box(0, 0, 3, 3), other], contiguity="rook")) == {(0, 1), (1, 0)}


def test_a_panel_gives_one_node_an_area_in_any_row_order():
    panel = pd.concat([squares()] * 3, ignore_index=True)
    for rows in (panel, panel.sample(frac=1, random_state=1)):
        graph = resolve_graph(None, rows["area"], geometry=rows.geometry, term="area", symmetric=True)
        assert graph.labels.tolist() == ["a", "b", "c"]
        assert links(graph) == {("a", "b"), ("b", "a"), ("a", "c"), ("c", "a")}


def test_a_map_is_labelled_by_the_column_that_the_term_names():
    graph = resolve_graph(squares(), pd.Series(["b"], name="area"), term="area", symmetric=True)
    assert links(graph) == links(Graph(squares(), labels="area")) == links(Graph(squares().set_index("area")))


def test_given_labels_override_the_column_of_a_map():
    graph = resolve_graph(squares(), pd.Series(["z"], name="area"), labels=list("xyz"), term="area", symmetric=True)
    assert graph.labels.tolist() == ["x", "y", "z"]


def test_ties_between_nearest_neighbours_ignore_the_row_order():
    points = pd.concat([lattice(4).centroid] * 3, ignore_index=True)
    graph = Graph.nearest(points, 3)
    assert (graph.weights.sum(axis=1) == 3).all()
    assert links(Graph.nearest(points.sample(frac=1, random_state=1), 3)) == links(graph)


def test_nearest_neighbours_cross_the_date_line():
    points = gpd.GeoSeries.from_xy([179.5, -179.5, 175], [0, 0, 0], crs=4326)
    assert links(Graph.nearest(points, 1)) == {(0, 1), (1, 0), (2, 0)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_polygons(squares(), contiguity="rok"), "Did you mean 'rook'"),
        (lambda: Graph.from_polygons(squares(), snap=-1), "snap=-1 is not a distance"),
        (lambda: Graph.from_polygons(squares(), labels="aera"), "Did you mean 'area'"),
        (lambda: Graph.from_polygons(squares(), labels=list("aab")), "share a label: 'a'.*dissolve"),
        (lambda: Graph.from_polygons(squares().iloc[:0]), "no shapes"),
        (lambda: Graph(squares().centroid), "needs polygons.*Graph.nearest"),
        (lambda: Graph(gpd.GeoSeries([box(0, 0, 1, 1), None], index=["a", "b"])), "no geometry for 'b'"),
        (lambda: Graph.nearest(squares(), 3), "from 1 to 2"),
        (lambda: Graph.nearest([[0, 0], [1, np.nan], [2, 2]], 1), "coordinates of 1 are missing"),
        (lambda: Graph.nearest([1, 2, 3], 1), "two columns of coordinates"),
        (lambda: Graph.nearest(gpd.GeoSeries.from_xy([0, 1], [0, 95], crs=4326), 1), "beyond the poles"),
    ],
)
def test_bad_shapes_and_options_are_named(build, message):
    with pytest.raises(InlavbError, match=message):
        build()
