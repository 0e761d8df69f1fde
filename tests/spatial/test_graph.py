import pickle
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from inlavb import InlavbError, InlavbWarning, datasets
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb._spatial.graphs.graph import Graph

libpysal = pytest.importorskip("libpysal")
networkx = pytest.importorskip("networkx")

NAMES = ["c", "a", "island", "b"]
WEIGHTS = {"c": {"a": 2.0}, "a": {"c": 2.0, "b": 0.5}, "island": {}, "b": {"a": 0.5}}
TABLE = pd.DataFrame([[WEIGHTS[row].get(column, 0.0) for column in NAMES] for row in NAMES], NAMES, NAMES)
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def resolve(source, values, symmetric=True, **options):
    return resolve_graph(source, pd.Series(values, name="area"), term="region", symmetric=symmetric, **options)


def pysal_weights():
    neighbours = {node: list(row) for node, row in WEIGHTS.items()}
    weights = {node: list(row.values()) for node, row in WEIGHTS.items()}
    return libpysal.weights.W(neighbours, weights, silence_warnings=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Graph(WEIGHTS),
        lambda: Graph(TABLE),
        lambda: Graph(TABLE[sorted(NAMES)]),
        lambda: Graph(TABLE.to_numpy(), NAMES),
        lambda: Graph(TABLE.to_numpy().tolist(), NAMES),
        lambda: Graph(sparse.coo_matrix(TABLE), NAMES),
        lambda: Graph(networkx.from_pandas_adjacency(TABLE)),
        lambda: Graph(networkx.from_pandas_adjacency(TABLE, networkx.DiGraph)),
        lambda: Graph(pysal_weights()),
        lambda: Graph(libpysal.graph.Graph.from_W(pysal_weights())),
        lambda: Graph(pickle.loads(pickle.dumps(Graph(WEIGHTS)))),
    ],
)
def test_every_kind_of_object_gives_the_same_graph(build):
    graph = build()
    order = locate(graph, pd.Series(NAMES), "region")
    np.testing.assert_array_equal(graph.weights.toarray()[np.ix_(order, order)], TABLE)
    assert graph.islands.tolist() == ["island"]


def test_links_keep_their_direction():
    one_way = {"a": ["b"], "b": []}
    pysal = libpysal.weights.W(one_way, silence_warnings=True)
    for source in (one_way, networkx.DiGraph(one_way), pysal, libpysal.graph.Graph.from_W(pysal)):
        assert resolve(source, ["a"], symmetric=False).weights.toarray().tolist() == [[0, 1], [0, 0]]


def test_tuples_are_labels():
    graph = resolve(networkx.grid_2d_graph(2, 3), [(1, 2), (0, 1)])
    assert graph.weights.sum(axis=1)[locate(graph, pd.Series([(1, 2), (0, 1)]), "region")].tolist() == [2, 3]


def test_the_users_matrix_is_left_alone():
    matrix = sparse.csr_array(PATH + np.eye(3))
    graph = resolve(matrix, [0])
    np.testing.assert_array_equal(matrix.toarray(), PATH + np.eye(3))
    matrix.data[:] = 9
    np.testing.assert_array_equal(graph.weights.toarray(), PATH)


@pytest.mark.parametrize("matrix", [PATH / PATH.sum(axis=1, keepdims=True), np.diag([1, 2, 1]) - PATH, PATH > 0])
def test_a_car_term_uses_only_the_pattern(matrix):
    np.testing.assert_array_equal(resolve(matrix, [0]).weights.toarray(), PATH)


def test_a_lag_term_keeps_the_weights_and_the_nodes_without_data():
    np.testing.assert_array_equal(resolve(WEIGHTS, ["b"], symmetric=False).weights.toarray(), TABLE)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([10001, 1001], [1001, 1003, 10001]),
        ([10001.0, 1001.0], [1001, 1003, 10001]),
        (["10001", "01001"], ["01001", "01003", "10001"]),
        (pd.array([10001, 1001], dtype="Int64"), [1001, 1003, 10001]),
        (pd.array(["10001", "01001"], dtype="string"), ["01001", "01003", "10001"]),
        (pd.Categorical([10001, 1001], categories=[7, 10001, 1001]), [1001, 1003, 10001]),
    ],
)
@pytest.mark.parametrize("nodes", [[1001, 1003, 10001], ["01001", "01003", "10001"]])
def test_labels_match_across_types_and_take_the_columns_spelling(values, labels, nodes):
    graph = resolve(PATH, values, labels=nodes)
    assert graph.labels.tolist() == labels and graph.labels.name == "area"
    assert locate(graph, pd.Series(values), "region").tolist() == [2, 0]


def test_the_column_proves_the_numbering_of_a_bare_graph(tmp_path):
    (tmp_path / "map.graph").write_text("3\n0 1 1\n1 2 0 2\n2 1 1\n")
    for source in (PATH, Graph(PATH), pd.DataFrame(PATH), tmp_path / "map.graph"):
        assert resolve(source, [2, 0]).labels.tolist() == [0, 1, 2]
        assert resolve(source, [2, 3]).labels.tolist() == [1, 2, 3]
        assert resolve(source, [2, 1], labels=[3, 2, 1]).labels.tolist() == [3, 2, 1]
        for values, problem in (([1, 2], "neither 0 nor 3"), ([0, 3], "both 0 and 3"), (["a"], "neither")):
            with pytest.raises(InlavbError, match=f"{problem}.*labels="):
                resolve(source, values)


def test_a_graph_with_its_own_labels_is_never_shifted():
    with pytest.raises(InlavbError, match="lacks: 3 .*shifted by one: if so, subtract 1"):
        resolve({0: [1], 1: [0, 2], 2: [1]}, [1, 2, 3])


def test_a_shuffled_real_table_meets_its_neighbour_file():
    counties = datasets.load("nc_sids").sample(frac=1, random_state=1)
    graph = resolve(datasets.graph_path("nc_sids"), counties["id"])
    rows = locate(graph, counties["id"], "region")
    touching = Graph(counties).weights.toarray()
    assert (graph.weights.toarray()[np.ix_(rows, rows)] * touching).sum() > 0.98 * touching.sum()


def test_labels_that_the_graph_lacks_are_listed_with_their_rows():
    column = pd.Series(["a", "x", "y", "x"], index=[10, 11, 12, 13], name="area")
    message = r"Term 'region': The column 'area' has labels that the graph lacks: 'x', 'y' \(rows 11, 12, 13\)"
    with pytest.raises(InlavbError, match=message):
        resolve(WEIGHTS, column)
    with pytest.raises(InlavbError, match=message):
        locate(Graph(WEIGHTS), column, "region")


@pytest.mark.parametrize(
    ("source", "values", "options", "message"),
    [
        ({"a": ["b"], "b": []}, ["a"], {}, "not symmetric: 'a' has the neighbour 'b', but 'b' does not have 'a'"),
        (np.ones((2, 4)), [0], {}, "must be square.*2 rows and 4 columns"),
        (sparse.csr_array((3, 2)), [0], {}, "must be square"),
        (TABLE.reset_index().assign(size=1), ["a"], {}, "must be square.*set_index"),
        (TABLE.rename(columns={"b": "z"}), ["a"], {}, "rows without a column of their own: 'b'"),
        ([[0, 1], [1]], [0], {}, "square table of real numbers"),
        (PATH + np.diag([0, 1, 0]), [3], {"symmetric": False}, "non-zero diagonal: it makes 2 a neighbour of itself"),
        (-PATH, [0], {}, "from 0 to 1 is -1"),
        ([[0, np.nan, 0], [1, 0, 0], [0, 0, 0]], [0], {}, "from 0 to 1 is nan"),
        ({"a": ["z"]}, ["a"], {}, "not among its nodes: 'z'"),
        ({"a": "b", "b": "a"}, ["a"], {}, "Give a list of labels"),
        ({"a": {"b": "near"}, "b": {}}, ["a"], {}, "not all numbers"),
        ({}, ["a"], {}, "no nodes"),
        (3.5, ["a"], {}, "Cannot make a graph from a float"),
        (None, ["a"], {}, "no graph.*Pass graph="),
        (PATH, ["a"], {"labels": ["a", "b"]}, "2 values for 3 nodes"),
        (PATH, ["a"], {"labels": ["a", "b", "a"]}, "several nodes labelled 'a'"),
        (PATH, ["a"], {"labels": ["a", "b", None]}, "missing at the positions 2"),
        (PATH, ["a"], {"labels": {"a", "b", "c"}}, "in order, but is a set"),
        (PATH, ["1", "01"], {"labels": [1, 2, 3]}, "several ways: '1', '01'"),
        (PATH, [1], {"labels": ["1", "01", "2"]}, "lacks: 1 "),
        (WEIGHTS, ["a", None], {}, "'area' is missing in row 1"),
        (WEIGHTS, ["Island "], {}, "differs from the node 'island' only by case or spaces"),
    ],
)
def test_bad_input_names_the_term_and_the_cause(source, values, options, message):
    with pytest.raises(InlavbError, match=f"^Term 'region': .*{message}"):
        resolve(source, values, **options)


def test_a_table_of_distances_draws_a_warning():
    with pytest.warns(InlavbWarning, match="all areas are neighbours"):
        resolve(np.abs(np.arange(6) - np.arange(6)[:, None]), [0])


def test_a_lag_term_warns_that_gwt_values_are_not_weights(tmp_path):
    path = tmp_path / "map.gwt"
    path.write_text("0 2 layer id\n1 2 3.5\n2 1 4.5\n")
    with pytest.warns(InlavbWarning, match="third column"):
        resolve(path, [1], symmetric=False)
    assert resolve(Graph(path), [1], symmetric=False).weights.data.tolist() == [1, 1]


def test_half_a_million_nodes_are_quick():
    count = 500_000
    matrix = sparse.diags_array([1.0] * 4, offsets=[-700, -1, 1, 700], shape=(count, count))
    order = np.random.default_rng(1).permutation(count)
    start = time.process_time()
    graph = resolve(matrix, order + 1)
    rows = locate(graph, pd.Series(order + 1), "region")
    assert graph.islands.empty and time.process_time() - start < 3
    np.testing.assert_array_equal(rows, order)
