"""Damaged graph files and tables give a sound graph or an InlavbError, and nothing else."""

import random
import re
import tracemalloc
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from inlavb import Graph, InlavbError

pytestmark = pytest.mark.filterwarnings("error", "ignore::inlavb.InlavbWarning")

ROUNDS = 200
FILES = {
    "map.graph": "5\n1 2 2 3\n2 2 1 3\n3 3 1 2 4\n4 1 3\n5 0\n",
    "old.gal": "3\na 1\nb\nb 1\na\nc 0\n\n",
    "new.gal": "0 5 layer id\n1 2\n2 3\n2 2\n1 3\n3 3\n1 2 4\n4 1\n3\n5 0\n\n",
    "map.gwt": "0 4 layer id\n1 2 1.5\n1 3 2\n2 1 1.5\n3 1 2\n4 4 0\n",
    "bugs.txt": "list(num = c(1, 2, 1, 0),\nadj = c(2,\n1, 3,\n2),\nweights = c(1, 1, 2, 2), sumNumNeigh = 4)\n",
    "pairs.csv": "from,to\n1,2\n2,1\n2,3\n3,2\n4,\n",
    "names.csv": '"";"area";"next";"weight"\n"1";"Ayr";"Bute";0,5\n"2";"Bute";"Cowal";2\n',
    "pairs.txt": "1 2 0.5\n2 3 1\n3 4 1\n4 1 2\n",
    "blanks.csv": ",a,b,c,d\na,,1,,\nb,1,,1,\nc,,1,,\nd,,,,\n",
    "bare.tsv": "0\t1\t0\n1\t0\t1\n0\t1\t0\n",
}
WORDS = ["", "0", "1", "-1", "007", "9" * 17, "9" * 19, "9" * 5000, "1e+05", "1e+17", "1e999", "1.0", "nan", "²", "٣"]
WORDS += ["{}", "#", "\n", "\0", "\x0c", "\u2028", '"', ";", "\t", " ", ",", "NA", "to", "weight", "TRUE", "1,5"]
WORDS += ["(", ")", "c()", "L", "=", "num =", "adj = c(", "weights = c(1)", "sumNumNeigh ="]
CELLS = [None, np.nan, np.inf, pd.NA, pd.NaT, -1, 0, 0.5, 2**70, 10**400, 1e300, 1j, True, "", "1", "a", b"a"]
CELLS += [(1, 2), [1], {}, pd.Timestamp("2020-01-01")]


def damaged(text, generator):
    parts = re.split(r"(\s+|[,;])", text)
    for _ in range(generator.randint(1, 3)):
        start = generator.randrange(len(parts) + 1)
        stop = start + generator.choice([0, 1, 1, 1, 2, 6, 99])
        parts[start:stop] = [generator.choice(generator.choice([WORDS, parts or WORDS]))]
    content = bytearray("".join(parts).encode(generator.choice(["utf-8", "utf-8", "utf-16"])))
    if content and generator.random() < 0.15:
        content[generator.randrange(len(content))] = generator.randrange(256)
    return bytes(content)


def odd_table(generator):
    height, width = generator.randint(0, 4), generator.randint(1, 4)
    rows = [[generator.randrange(4) for _ in range(width)] for _ in range(height)]
    for _ in range(generator.randint(0, 3) if rows else 0):
        generator.choice(rows)[generator.randrange(width)] = generator.choice(CELLS)
    names = generator.choices(["from", "to", "weight", "", "1", 0, 1, 2, None], k=width)
    frame = pd.DataFrame(rows, columns=names, dtype=object)
    return generator.choice([rows, frame, frame.to_numpy()])


def outcome(source):
    try:
        graph = Graph(source)
    except InlavbError as error:
        return error
    assert graph.labels.is_unique and graph.weights.shape == (len(graph.labels),) * 2
    assert np.isfinite(graph.weights.data).all() and not graph.weights.diagonal().any()
    return graph


@pytest.mark.parametrize("name", FILES)
def test_damaged_files(tmp_path, name):
    generator, kinds = random.Random(name), set()
    for _ in range(ROUNDS):
        path = tmp_path / generator.choice([name, generator.choice(list(FILES))])
        path.write_bytes(damaged(FILES[name], generator))
        kinds.add(type(result := outcome(path)))
        if isinstance(result, InlavbError) and path.suffix in (".gal", ".gwt", ".graph"):
            assert re.search(r", line \d+: ", str(result)), path.read_bytes()
    assert kinds == {Graph, InlavbError}


def test_odd_tables():
    generator = random.Random(0)
    assert {type(outcome(odd_table(generator))) for _ in range(3 * ROUNDS)} == {Graph, InlavbError}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("count.graph", "999999999999\n1 99999999999 2\n"),
        ("count.gwt", "0 999999999999 a b\n1 999999999998 1\n999999999998 1 1\n"),
        ("count.txt", "list(num = c(999999999999, 1), adj = c(2, 1))"),
        ("ids.csv", "1,999999999999\n2,3\n3,1\n"),
        ("ragged.csv", "1," * 3000 + "1\n" + "1,2\n" * 3000),
        ("word.csv", "a" * 50_000 + ",1\n" + "".join(f"{node},{node + 1}\n" for node in range(2000))),
    ],
    ids=lambda value: value[:12],
)
def test_memory_follows_the_size_of_the_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    tracemalloc.start()
    try:
        with suppress(InlavbError):
            Graph(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
