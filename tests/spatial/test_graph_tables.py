"""Edge lists and matrices with blanks, as objects and as files."""

import io

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import Graph, InlavbError, InlavbWarning
from inlavb._spatial.graphs.for_term import resolve_graph

PAIRS = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
NAMES = {
    "numbers": [11, 12, 13, 14, 15],
    "codes": ["01001", "01003", "01005", "02001", "10001"],
    "text": ["Belém", "Ward #3", "Cork, City", "NA", "St Ives"],
}


def weights(graph):
    entries = graph.weights.tocoo()
    return dict(zip(zip(graph.labels[entries.row], graph.labels[entries.col]), entries.data))


def edges(names, once=False, weighted=False):
    rows = [(names[one], names[other], 0.5 + one + other) for one, other in PAIRS]
    rows += [] if once else [(other, one, weight) for one, other, weight in rows]
    return pd.DataFrame(rows, columns=["area", "next to", "share"]).iloc[:, : 2 + weighted]


def expected(names, weighted=False):
    return {
        (one, other): share if weighted else 1 for one, other, share in edges(names, weighted=True).to_numpy(object)
    }


def matrix(names):
    return edges(names).assign(link=1.0).pivot(index="area", columns="next to", values="link").rename_axis(None)


@pytest.fixture
def read(tmp_path):
    def read(text, name="links.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return Graph(tmp_path / name)

    return read


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_every_form_of_an_edge_list(read, names, once, weighted):
    table, right = edges(names, once, weighted), expected(names, weighted)
    rows = list(table.itertuples(index=False))
    named = table.rename(columns={"area": "from", "next to": "to", "share": "weight"})
    for source in (table, table.to_numpy(), rows, set(rows), table.astype("category"), named.iloc[:, ::-1]):
        assert weights(Graph(source)) == right
    for options in ({}, {"header": False}, {"index": True}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " "}):
        text = table.to_csv(**{"index": False} | options)
        assert weights(read(text)) == weights(read(text, "links.txt", "cp1252")) == right, options
    assert weights(read(f"Borders,,\n\n{table.to_csv(index=False)},\n", encoding="utf-16")) == right


def test_files_of_numpy_pandas_and_r(read):
    table, right = edges(NAMES["numbers"]), expected(NAMES["numbers"])
    np.savetxt(saved := io.StringIO(), table.to_numpy(), header="from to")
    assert weights(read(saved.getvalue(), "links.txt")) == right
    assert weights(read(pd.DataFrame(table.to_numpy()).to_csv(index=False))) == right
    assert weights(read(table.to_csv(sep=" ", index_label=False), "links.txt")) == right
    assert weights(read(table.astype({"area": float}).to_csv(index=False, float_format="%.1E"))) == right
    assert weights(Graph(pd.read_csv(io.StringIO(table.to_csv())))) == right


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_every_form_of_a_matrix_with_blanks(read, names):
    table, right = matrix(names), expected(names)
    triangle = table.where(np.triu(np.ones(table.shape, dtype=bool)))
    texts = table.astype(object).where(table.notna(), " ")
    for source in (table, table.astype("Int64"), texts, table.reset_index(), triangle):
        assert weights(Graph(source)) == right
    assert weights(Graph(table.to_numpy(), table.index)) == right
    for options in ({}, {"na_rep": "NA"}, {"sep": "\t"}, {"index_label": "area"}, {"index": False}):
        assert weights(read(table.to_csv(**options))) == right, options
    assert weights(Graph(read(table.to_csv(index=False, header=False)), table.index)) == right


def test_a_small_square_stays_a_matrix(read):
    square = [[0, 1, 2], [1, 0, 3], [2, 3, 0]]
    for source in (square, np.array(square), pd.DataFrame(square, columns=list("hij")), read("0,1,2\n1,0,3\n2,3,0")):
        assert Graph(source).weights.toarray().tolist() == square
    assert weights(Graph([[0, 2], [3, 0]])) == {(0, 1): 2, (1, 0): 3}


def test_a_small_square_of_names_is_an_edge_list():
    assert Graph([("a", "b"), ("b", "c")]).labels.tolist() == list("abc")
    assert Graph(pd.DataFrame({"from": [1, 2], "to": [2, 3]})).labels.tolist() == [1, 2, 3]


def test_islands_and_labels(read):
    assert read("from,to\n1,2\n3,NA\n4,\n").islands.tolist() == [3, 4]
    assert Graph(edges(list("abcde")), labels=list("edzcba")).islands.tolist() == ["z"]
    assert weights(Graph(edges(list("abcde")), labels=list("edcba"))) == expected(list("abcde"))
    for first in (0, 1):
        assert weights(Graph(edges(range(first, first + 5)), labels=list("edcba"))) == expected(list("edcba"))
    with pytest.raises(InlavbError, match="lacks: 'z'.*an island needs a row"):
        resolve_graph(edges(list("abcde")), pd.Series(["z"]), term="area", symmetric=True)


def test_doubtful_lists_draw_warnings():
    names = NAMES["numbers"]
    with pytest.warns(InlavbWarning, match="taken to run both ways"):
        resolve_graph(edges(names, once=True), pd.Series(names), term="area", symmetric=False)
    with pytest.warns(InlavbWarning, match="first link may have been taken for a header"):
        Graph(pd.read_csv(io.StringIO(edges(names).to_csv(index=False, header=False))))
    with pytest.warns(InlavbWarning, match="'b ' and 'b'"):
        Graph([("a", "b"), ("b ", "c"), ("c", "a")])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\n", "no links"),
        ("from,to\n1,2\n2\n3,1\n", "line 3: there are 1 cells"),
        ("from,to\n1,2\n,3\n", "no area in its first column in line 3"),
        ("from,to,weight\n1,2,1\n2,1,\n", "no finite weight.*line 3"),
        ("from,to,weight\n1,2,1\n2,1,far\n", "line 3: 'far' is not a plain number"),
        ("from,to,weight\n1,2,1\n1,2,3\n", "another weight in line 3"),
        ("from,to\n1,2\n2,3\n3,1\nTotal,\n", "line 5: 'Total, ' is unlike the other links"),
        ("from,to,weight\na,b,1\nTotal,,1\n", "a weight but no neighbour in line 3"),
        ('from,to,weight\na,b,900\nb,c,"1,250"\n', "line 3: '1,250' may have a decimal comma"),
        ("from,to\n1,2\n#N/A,3\n", "no area in its first column in line 3"),
        ('from,to\na,b\n"b,c\nc,a\n', "line 3: .*quotes"),
        (",a,b,c,d\na,,1,,\nb,1,,,\n", "2 rows and 5 columns"),
        ("x,y\n0.5,1.25\n0.75,2.5\n0.1,3.5\n", "fractions.*Graph.nearest"),
    ],
)
def test_a_bad_table_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(InlavbError, match=message):
        read(text)


def test_a_fit_from_an_edge_list_is_that_from_the_matrix_and_can_be_saved(tmp_path):
    names = NAMES["text"]
    data = pd.DataFrame({"area": names * 3, "cases": [3, 9, 4, 1, 0, 5, 7, 4, 2, 1, 2, 11, 6, 0, 1]})

    def fitted(graph):
        return inlavb.fit('cases ~ f(area, model="besag", graph=graph)', data, "poisson", method="laplace")

    edges(names, once=True).to_csv(path := tmp_path / "links.csv", index=False)
    fitted(path).save(tmp_path / "fit.inlavb")
    path.unlink()
    found, right = inlavb.load(tmp_path / "fit.inlavb").random["area"], fitted(matrix(names).fillna(0)).random["area"]
    pd.testing.assert_frame_equal(found, right, atol=1e-6)


def test_na_beside_named_islands_is_no_area(read):
    from_r = read('"","from","to"\n"1","a","b"\n"2","b","c"\n"3","Skye",NA\n"4","Mull",NA\n')
    assert from_r.labels.tolist() == ["Mull", "Skye", "a", "b", "c"]
    assert from_r.islands.tolist() == ["Mull", "Skye"]
    assert read("from,to\nBW,ZA\nZA,NA\nAO,NA\n").labels.tolist() == ["AO", "BW", "NA", "ZA"]


def from_text(text, folder, **options):
    (folder / "graph.csv").write_text(text)
    return Graph(folder / "graph.csv", **options)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ('a,b\nb,"a,c"\nc,b', "'a,c', which looks like a list"),
        ('1,2\n2,"1,3"\n3,2', "'1,3', which looks like a list"),
        ("a,b\nb,a; c\nc,b", "looks like a list"),
        ("1,2\n2,1\n2,3\n3,2\n4,0", "0 only as the sole neighbour of 4"),
        ("1,2\n2,3\n4,0\n5,0", "0 only as the sole neighbour of 4, 5"),
    ],
)
def test_a_neighbour_that_is_no_area_draws_a_warning(rows, words, tmp_path):
    with pytest.warns(InlavbWarning, match=words):
        from_text(f"from,to\n{rows}\n", tmp_path)


@pytest.mark.parametrize(
    "rows", ["1,0\n2,1\n3,2", "1,0\n2,0\n3,0", "0,3\n3,0\n1,2\n2,1", 'Cork,"Cork, City"\nNorth,North East\nNorth,Cork']
)
def test_a_true_area_0_or_a_name_with_a_comma_draws_none(rows, tmp_path):
    assert len(from_text(f"from,to\n{rows}\n", tmp_path).labels) == 4


@pytest.mark.parametrize(
    ("rows", "headers"),
    [([101, 102, 103], ["X103", "X101", "X102"]), (["St Ives", "1st", "Ayr"], ["Ayr", "St.Ives", "X1st"])],
)
@pytest.mark.parametrize("corner", [None, "id"])
def test_headers_that_r_respelt_are_read(rows, headers, corner, tmp_path):
    frame = pd.DataFrame([[0, 0, 1], [2, 1, 0], [0, 0, 2]], pd.Index(rows, name=corner), headers)
    first, second, third = rows
    wanted = {(first, second): 1, (second, first): 1, (second, third): 2, (third, second): 2}
    for graph in (Graph(frame), Graph(frame.reset_index()), from_text(frame.to_csv(), tmp_path)):
        assert weights(graph) == wanted
