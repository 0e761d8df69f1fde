"""Telling a graph file's format from its content, and reading INLA graph, GAL and GWT files.

INLA and GAL files are the same stream of words: a header, then for each node its id, its number of neighbours
and their ids. One reader serves both, and line breaks only say which of the two a file is.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, warn
from inlavb._spatial.graphs.delimited import is_delimited, read_delimited
from inlavb._spatial.graphs.geobugs import is_geobugs, read_geobugs
from inlavb._spatial.graphs.labels import as_index
from inlavb._spatial.graphs.links import Links, link_matrix, relabel
from inlavb._spatial.graphs.words import FORMATS, NUMBER, Words, decoded, quote, read_content
from inlavb._types import Array

_REMEDY = "Correct the file, or export it again."


class _Header(NamedTuple):
    nodes: int
    # The position of the first word after the header; 1 unless it is GeoDa's "0 n layer id".
    body: int


def read_graph_file(path: Path, labels: Any = None) -> Links:
    """The graph in an INLA, GAL, GWT, GeoBUGS or CSV file, under `labels` if given."""
    content = read_content(path)
    # A byte of some legacy code page is harmless in a comment or a header, so only labels are checked for one.
    text = re.sub("#.*", "", decoded(path, content))
    if is_geobugs(text):
        return relabel(read_geobugs(path, text), labels)
    try:
        links = _read_words(path, text)
    except InlavbError:
        # Excel writes Windows' code page. A wrong guess shows itself, as labels that the data lack.
        table = decoded(path, content, "cp1252")
        if not is_delimited(path, table):
            raise
    else:
        return relabel(links, labels)
    return read_delimited(path, table, labels)


def _read_words(path: Path, text: str) -> Links:
    words = Words(path, text)
    header = _read_header(words)
    suffix = path.suffix.lower()
    widths = np.diff(np.flatnonzero(words.starts_line[header.body :]))
    in_threes = np.count_nonzero(widths == 3) > 0.9 * len(widths)
    # The reader of the likelier format comes first, and its error is the one to report.
    readers = [_read_records]
    if suffix == ".gwt" or (in_threes and suffix not in (".gal", ".graph")):
        readers.insert(0, _read_gwt)
    elif in_threes or "." in text:
        readers.append(_read_gwt)
    try:
        return readers[0](words, header)
    except InlavbError:
        for reader in readers[1:]:
            with suppress(InlavbError):
                return reader(words, header)
        raise


def _read_header(words: Words) -> _Header:
    if not len(words):
        raise words.error(0, f"the file is empty. {FORMATS}")
    numbers = words.numbers
    geoda = len(words) > 2 and (numbers[0] == 0 or (numbers[0] == 1 and numbers[1] > 0 and numbers[2] < 0))
    position = int(geoda)
    if numbers[position] < 1:
        raise words.error(position, f"expected the number of nodes, found {quote(words.words[position])}. {FORMATS}")
    if not geoda:
        return _Header(int(numbers[0]), 1)
    # The two names may be absent or hold spaces, so the line ends the header unless it has been rewrapped.
    end = 2 + int(words.starts_line[2:].argmax())
    names_spill_over = end < 4 < len(words) and words.starts_line[4] and (numbers[end:4] < 0).all()
    rewrapped = words.starts_line[1] or names_spill_over or (end > 4 and NUMBER.fullmatch(words.words[end - 1]))
    return _Header(int(numbers[1]), min(4, len(words)) if rewrapped else end)


def _read_records(words: Words, header: _Header) -> Links:
    starts: list[int] = []
    try:
        end = _find_records(words, header, starts)
        return _link_records(words, header, np.array(starts), end)
    except InlavbError as error:
        raise InlavbError(f"{error}{_slip_hint(words, np.array(starts, dtype=int))} {_REMEDY}") from None


def _find_records(words: Words, header: _Header, starts: list[int]) -> int:
    """Fill `starts` with the position of each record, and return where the last one ends."""
    numbers, position, total = words.numbers.tolist(), header.body, len(words)
    for done in range(header.nodes):
        starts.append(position)
        size = numbers[position + 1] if position + 1 < total else 0
        if size < 0:
            found = quote(words.words[position + 1])
            raise words.error(position + 1, f"expected a number of neighbours, found {found}.")
        if position + 2 + size > total:
            raise words.error(
                position,
                f"the file ends after {done:,} whole records, but its header says {header.nodes:,} nodes. "
                "It is cut short, or a count is wrong.",
            )
        position += 2 + size
    if position < total and not _is_reordering(words.numbers[position:], header.nodes):
        raise words.error(position, f"the file goes on after the {header.nodes:,} nodes that its header says it has.")
    return position


def _is_reordering(numbers: Array, count: int) -> bool:
    """Whether these are n pairs that permute the nodes, as follow the graph in some of GMRFLib's files."""
    return len(numbers) == 2 * count and _is_numbering(numbers[::2]) and _is_numbering(numbers[1::2])


def _is_numbering(numbers: Array) -> bool:
    """Whether these are 0..n-1 or 1..n in some order."""
    return numbers.min() in (0, 1) and bool((np.diff(np.sort(numbers)) == 1).all())


def _slip_hint(words: Words, starts: Array) -> str:
    """One lost or extra word shifts all that follows, so an error can show far below its cause."""
    aligned = words.starts_line[starts[1:]]
    if aligned.all():
        return ""
    line = words.lines[starts[aligned.argmin()]]
    return f" The record on line {line} is the first that does not end with a line, so check it first."


def _link_records(words: Words, header: _Header, starts: Array, end: int) -> Links:
    sizes = words.numbers[starts + 1]
    is_neighbour = np.ones(end, dtype=bool)
    is_neighbour[: header.body] = is_neighbour[starts] = is_neighbour[starts + 1] = False
    neighbours = np.flatnonzero(is_neighbour)
    ids = _ids(words, np.concatenate([starts, neighbours]))
    nodes = ids[: header.nodes]
    _refuse(words, starts, nodes.duplicated(), "the node {} has a second record.")
    inla = _is_inla(words, header, starts, sizes)
    origins = np.arange(header.nodes)
    if inla:
        numbers = words.numbers[starts]
        first = int(not (numbers == 0).any())
        origins = numbers - first
        outside = (origins < 0) | (origins >= header.nodes)
        _refuse(words, starts, outside, f"{{}} is not a node from {first} to {header.nodes - 1 + first}.")
    records = nodes.get_indexer(ids[header.nodes :])
    _refuse(words, neighbours, records < 0, "the neighbour {} has no record of its own.")
    origins, targets = np.repeat(origins, sizes), origins[records]
    _refuse(words, neighbours, origins == targets, "the node {} is a neighbour of itself.")
    weights = link_matrix(header.nodes, origins, targets)
    if weights.nnz < len(origins) and not words.starts_line[starts[1:]].all():
        # A repeat is harmless by itself, but among records that stray from their lines it betrays a lost word.
        repeated = pd.Index(origins * header.nodes + targets).duplicated()
        _refuse(words, neighbours, repeated, "the neighbour {} is listed twice for one node.")
    if inla:
        return Links(weights, pd.RangeIndex(first, first + header.nodes), bare=first == 0)
    return Links(weights, nodes)


def _is_inla(words: Words, header: _Header, starts: Array, sizes: Array) -> bool:
    """Whether the records are an INLA graph's, whose ids are positions, or a GAL file's, whose ids are labels."""
    numbers = words.numbers[starts]
    if header.body > 1 or np.count_nonzero((numbers >= 0) & (numbers <= header.nodes)) <= header.nodes / 2:
        return False
    linked = starts[sizes > 0]
    if len(linked) and words.starts_line[linked[1:]].all() and not words.starts_line[linked + 1].any():
        # GAL puts the neighbours on a line of their own.
        return not words.starts_line[linked + 2].all()
    return words.path.suffix.lower() != ".gal"


def _ids(words: Words, positions: Array) -> pd.Index:
    """The words at these positions as integers, unless that would lose something, such as leading zeros."""
    numbers = words.numbers[positions]
    if (numbers >= 0).all() and not words.has_leading_zeros:
        return pd.Index(numbers)
    texts = [words.words[position] for position in positions.tolist()]
    undecoded = np.array(["\ufffd" in text for text in texts])
    _refuse(words, positions, undecoded, "the label {} is not in UTF-8 or UTF-16, the encodings that can be read.")
    if (numbers >= 0).all() and not any(re.match("0[0-9]", text) for text in texts):
        return pd.Index(numbers)
    return as_index(texts)


def _refuse(words: Words, positions: Array, wrong: Array, problem: str) -> None:
    if wrong.any():
        position = int(positions[wrong].min())
        raise words.error(position, problem.format(quote(words.words[position])))


def _read_gwt(words: Words, header: _Header) -> Links:
    starts = np.arange(header.body, len(words), 3)
    try:
        return _link_triples(words, header, starts)
    except InlavbError as error:
        raise InlavbError(f"{error}{_slip_hint(words, starts)} {_REMEDY}") from None


def _link_triples(words: Words, header: _Header, starts: Array) -> Links:
    if not len(starts) or starts[-1] + 3 != len(words):
        raise words.error(len(words), "the file ends without a whole link: an origin, a neighbour and a value.")
    texts = words.words[header.body + 2 :: 3]
    _refuse(words, starts + 2, np.array([not NUMBER.fullmatch(text) for text in texts]), "{} is not a number.")
    values = np.array([float(text.replace(",", ".")) for text in texts])
    ids = _ids(words, np.concatenate([starts, starts + 1]))
    nodes = ids[: len(starts)].unique()
    # A GWT file has no count of links. Neighbours that never get their own lines are the one sign of a lost end.
    _refuse(
        words,
        starts + 1,
        ~ids[len(starts) :].isin(nodes),
        f"the neighbour {{}} has no links of its own, so the file may be cut short after line {words.lines[-1]}.",
    )
    # A node's link to itself with the value 0 is the way to list an island.
    between = ids[: len(starts)] != ids[len(starts) :]
    _refuse(words, starts, ~between & (values != 0), "the node {} is a neighbour of itself.")
    if len(nodes) != header.nodes:
        nodes = _with_unlisted_islands(words, header.nodes, nodes)
    origins, targets = nodes.get_indexer(ids).reshape(2, -1)[:, between]
    weights = link_matrix(header.nodes, origins, targets)
    return Links(weights, nodes, dropped_values=len(np.unique(values[between])) > 1)


def _with_unlisted_islands(words: Words, count: int, nodes: pd.Index) -> pd.Index:
    """All the nodes, if the ids are a numbering and so reveal the ones without links."""
    if nodes.dtype.kind == "i" and len(nodes) < count <= 10 * len(nodes):
        first = min(nodes.min(), 1)
        if nodes.max() < first + count:
            everything = pd.RangeIndex(first, first + count)
            warn(
                f"The graph file {words.path} has no links for the nodes {listing(everything.difference(nodes))}, "
                "so they are islands. Check that the file is whole; a line 'id id 0' for each confirms an island."
            )
            return everything
    raise words.error(
        0,
        f"the header says {count:,} nodes, but the links up to line {words.lines[-1]} name {len(nodes):,}. "
        "An island needs a line 'id id 0'.",
    )
