import codecs
import re
import textwrap
import time

import numpy as np
import pytest

from inlavb import InlavbError, InlavbWarning
from inlavb._spatial.graphs.graph import Graph

# A triangle 1-2-3, a tail 3-4 and the island 5.
SAMPLES = {
    "map.graph": "5\n1 2 2 3\n2 2 1 3\n3 3 1 2 4\n4 1 3\n5 0\n",
    "old.gal": "5\n1 2\n2 3\n2 2\n1 3\n3 3\n1 2 4\n4 1\n3\n5 0\n\n",
    "new.gal": "0 5 layer id\n1 2\n2 3\n2 2\n1 3\n3 3\n1 2 4\n4 1\n3\n5 0\n\n",
    "map.gwt": "0 5 layer id\n1 2 1.5\n1 3 2\n2 1 1.5\n2 3 1e-1\n3 1 2\n3 2 .1\n3 4 7\n4 3 7\n5 5 0\n",
    "bugs.txt": "list(num = c(2, 2, 3, 1, 0),\nadj = c(\n2, 3,\n1, 3,\n1, 2, 4,\n3\n),\nsumNumNeigh = 8)\n",
}
LINKS = {(1, 2), (2, 1), (1, 3), (3, 1), (2, 3), (3, 2), (3, 4), (4, 3)}
RESAVED = {
    "unchanged": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "comments": lambda text: ("# Région (1 of 2\n" + text.replace("\n", " # 3 4\n# adj = 5\n")).encode("cp1252"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "long lines wrapped": lambda text: "\n".join(wrap(line, 10) for line in text.split("\n")).encode(),
    "all wrapped": lambda text: wrap(text, 40).encode(),
    "one line": lambda text: " ".join(text.split()).encode(),
    "one word a line": lambda text: "\n".join(text.split()).encode(),
}


def wrap(text, width):
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)


def links(graph):
    origins, targets = graph.weights.nonzero()
    return set(zip(graph.labels[origins], graph.labels[targets]))


@pytest.fixture
def read(tmp_path):
    def read(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Graph(tmp_path / name)

    return read


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_reads_however_it_was_saved(read, name):
    for way, resave in RESAVED.items():
        graph = read(name, resave(SAMPLES[name]))
        assert graph.labels.tolist() == [1, 2, 3, 4, 5], way
        assert links(graph) == LINKS and (graph.weights.data == 1).all(), way


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("other", ["neighbours", "neighbours.txt", "neighbours.gal", "neighbours.graph"])
def test_the_content_tells_the_format(read, name, other):
    assert links(read(other, SAMPLES[name])) == LINKS


def test_real_files_have_their_stated_counts_however_they_were_saved(shared, read):
    folder = shared / "data/graph_formats"
    row = r"^\| `(\S+)` \| (\d+) nodes, (\d+) directed links, (\d+) components?(?:, (\d+) isolated)?"
    stated = re.findall(row, (shared / "data/SOURCES.md").read_text(), re.MULTILINE)
    assert {folder / name for name, *_ in stated} == set(folder.glob("*/*"))
    for name, *counts in stated:
        path = folder / name
        graph = Graph(path)
        found = [len(graph.labels), graph.weights.nnz, graph.components.max() + 1, len(graph.islands)]
        assert found == [int(count or 0) for count in counts], name
        for way, resave in RESAVED.items():
            again = read(path.name, resave(path.read_text()))
            assert again.labels.equals(graph.labels) and (again.weights != graph.weights).nnz == 0, (name, way)


def test_inla_records_may_come_in_any_order(read):
    graph = read("map.graph", "3\n2 1 0\n1 0\n0 1 2\n")
    assert graph.labels.tolist() == [0, 1, 2] and links(graph) == {(0, 2), (2, 0)}


def test_a_repeated_neighbour_counts_once(read):
    assert read("map.graph", "2\n1 2 2 2\n2 1 1\n").weights.toarray().tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("labels", [[30, 10, 20], ["01003", "01001", "10001"], ["Orléans", "Zürich", "Łódź"]])
def test_gal_ids_are_labels(read, labels):
    graph = read("map.gal", "0 3 my own layer name\n{0} 1\n{2}\n{1} 0\n\n{2} 1\n{0}\n".format(*labels))
    assert graph.labels.tolist() == labels and graph.islands.tolist() == [labels[1]]


def test_geobugs_weights_are_kept(read):
    graph = read("bugs.txt", "list(adj = c(2L, 1L, 3L, 2L), weights = c(1, 0.25, 0.75, 1), num = c(1L, 2L, 1L))")
    assert graph.weights.toarray().tolist() == [[0, 1, 0], [0.25, 0, 0.75], [0, 1, 0]]


def test_nodes_that_a_gwt_file_omits_are_islands_with_a_warning(read):
    with pytest.warns(InlavbWarning, match="no links for the nodes 2, 4"):
        assert read("map.gwt", "0 4 layer id\n1 3 1\n3 1 1\n").islands.tolist() == [2, 4]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_cut_after_any_word_names_a_line(read, name):
    text = SAMPLES[name].rstrip()
    for gap in re.finditer(r"\s+", text):
        # A GWT file has no count of links, so a cut that leaves a valid graph can only draw a warning.
        with pytest.raises((InlavbError, InlavbWarning), match=r", line \d+: |Check that the file is whole"):
            read(name, text[: gap.start()])


def test_real_files_cut_short_name_their_last_line(shared, read):
    for path in (shared / "data/graph_formats").glob("*/*"):
        text = path.read_text()
        text = text[: text.index("\n", len(text) // 3)].rstrip()
        with pytest.raises(InlavbError, match=rf"line {len(text.splitlines())}\b"):
            read(path.name, text)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.graph", "", "line 1: the file is empty"),
        ("a.graph", "3\n1 1 2\n2 2 1", "line 3: the file ends after 1 whole record"),
        ("a.graph", "2\n1 1 2\n2 1 1\n3 0\n", "line 4: the file goes on after the 2 nodes"),
        ("a.graph", "2\n1 1 2\n2 one 1\n", "line 3: expected a number of neighbours, found 'one'"),
        ("a.graph", "2\n1 1 2\n2 1 7\n", "line 3: the neighbour '7' has no record"),
        ("a.graph", "2\n1 1 2\n1 1 2\n", "line 3: the node '1' has a second record"),
        ("a.graph", "2\n1 1 1\n2 0\n", "line 2: the node '1' is a neighbour of itself"),
        ("a.graph", "3\n1 1 2\n2 1 1\n9 0\n", "line 4: '9' is not a node from 1 to 3"),
        ("a.graph", "4\n1 2 2\n2 2 1 3\n3 2 2 4\n4 1 3\n", "record on line 2 is the first that does not end"),
        ("a.graph", "99999999999999\n1 0\n", "header says 99,999,999,999,999 nodes"),
        ("a.graph", b"\xff\xff\xff\xff\x02\0\0\0", "binary INLA graph.*inla.write.graph"),
        ("a.gpkg", b"SQLite format 3\0\x10", "not text.*geopandas.read_file"),
        ("a.gal", "from,to\n1,2\n", "line 1: expected the number of nodes, found 'from,to'"),
        ("a.gal", "2\nZürich 1\nBern\nBern 1\nZürich\n".encode("cp1252"), "line 2: the label .* is not in UTF-8"),
        ("a.gwt", "0 2 layer id\n1 2 1\n2 1 far\n", "line 3: 'far' is not a number"),
        ("a.gwt", "0 3 layer id\n10 20 1\n20 10 1\n", "header says 3 nodes.*'id id 0'"),
        ("a.txt", "list(num = c(1, 1),\nadj = c(2, 3))", "line 2: adj holds '3', which is not a node from 1 to 2"),
        ("a.txt", "list(num = c(1, 1),\nadj = c(2))", "line 2: adj has 1 entries, but num adds up to 2"),
        ("a.txt", "list(num = c(1, 1))", "needs both num"),
        ("a.txt", "list(num = c(1, 1), adj = c(2, 1), weights = c(1, NA))", "weights holds 'NA'"),
    ],
)
def test_a_bad_file_names_the_line_and_the_cause(read, name, content, message):
    with pytest.raises(InlavbError, match=message):
        read(name, content)


def test_a_wrong_path_is_named(tmp_path):
    for path in (tmp_path / "absent.gal", tmp_path):
        with pytest.raises(InlavbError, match="Cannot read the graph file.*Check the path"):
            Graph(str(path))


def test_a_large_gal_file_is_quick(read):
    count = 25_000
    neighbours = (np.arange(count)[:, None] + [-150, -1, 1, 150]) % count + 1
    records = (f"{node} 4\n{' '.join(map(str, row))}\n" for node, row in enumerate(neighbours.tolist(), 1))
    text = f"0 {count} sales id\n{''.join(records)}"
    start = time.process_time()
    graph = read("large.gal", text)
    assert time.process_time() - start < 2
    assert graph.weights.nnz == 4 * count
