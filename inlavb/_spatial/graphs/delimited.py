"""Edge lists and matrices in CSV files and their kin, as spreadsheets, pandas, NumPy and R write them."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._labels import whole_number
from inlavb._spatial.graphs.edges import edge_columns, edge_links, named_ends
from inlavb._spatial.graphs.labels import as_index
from inlavb._spatial.graphs.links import Links, relabel
from inlavb._spatial.graphs.tables import adjacency_links, same_labels
from inlavb._spatial.graphs.words import NUMBER, line_error, quote
from inlavb._types import Array

# In order of preference: a comma beside a semicolon or a tab is likelier a decimal mark than a delimiter.
_DELIMITERS = "\t;|, "
_SNIFFED_LINES = 50
# As numpy.savetxt writes an integer. From 1e15 up it may have lost digits.
_SCIENTIFIC = re.compile(r"-?[0-9]\.([0-9]{1,20})[eE]\+(0[0-9]|1[0-4])")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-", ".")
_TRUTHS = {"true": 1.0, "false": 0.0}


def is_delimited(path: Path, text: str) -> bool:
    """Whether a file that is in none of the graph formats is meant as a table, and is no damaged one of them."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".gal", ".gwt", ".graph"):
        return suffix in (".csv", ".tsv")
    lines = _lines(text)
    widths = _widths(lines, _delimiter(lines), len(lines))
    # R leaves out the header of the row names.
    return len(widths) > 1 and len(set(widths[1:])) == 1 and max(2, widths[1] - 1) <= widths[0] <= widths[1] > 1


def read_delimited(path: Path, text: str, labels: Any = None) -> Links:
    """The graph in a table of links or a square table of weights, with or without a header."""
    cells, lines = _cells(path, _lines(text))
    matrix = _matrix(path, cells, lines)
    edges = _edges(path, cells, lines) if matrix is None else None
    try:
        return relabel(adjacency_links(matrix), labels) if edges is None else edge_links(edges, labels, "line")
    except InlavbError as error:
        raise InlavbError(f"Graph file {path}: {error}") from None


def _lines(text: str) -> list[str]:
    """The lines, with comments and Excel's "sep=;" blanked. A label such as "#3" is no comment."""
    return ["" if re.match(r'#(\s|$)|"?sep=.?"?$', line) else line.strip(" ") for line in text.split("\n")]


def _reader(lines: list[str], delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _widths(lines: list[str], delimiter: str, most: int) -> list[int]:
    try:
        return [len(row) for row in _reader(list(islice(filter(None, lines), most)), delimiter, False)]
    except csv.Error:
        return []


def _delimiter(lines: list[str]) -> str:
    """The first that splits most lines alike."""
    for delimiter in _DELIMITERS:
        widths = _widths(lines, delimiter, _SNIFFED_LINES)
        if 2 * max(Counter(width for width in widths if width > 1).values(), default=0) > len(widths):
            return delimiter
    return ","


def _cells(path: Path, lines: list[str]) -> tuple[Array, Array]:
    """The table as text, without titles and empty margins, and the line of each of its rows."""
    reader = _reader(lines, _delimiter(lines), True)
    rows: list[list[str]] = []
    numbers: list[int] = []
    try:
        for row in reader:
            if any(row := [cell.strip() for cell in row]):
                rows.append(row)
                numbers.append(reader.line_num)
    except csv.Error as error:
        raise line_error(path, max(numbers, default=0) + 1, f"{error}. Check the quotes from here on.") from None
    # A title has one cell. So has an island, but no header follows that.
    first = next((place for place, row in enumerate(rows) if sum(map(bool, row)) > 1), None)
    if first is None:
        raise line_error(path, 1, "this is no table of links or weights. Give it two columns or more.")
    if not first or len(rows[0]) < len(rows[first]) or _is_header(rows[first], rows[first + 1 :]):
        rows, numbers = rows[first:], numbers[first:]
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1 and any(row[-1] for row in rows[1:]):
        rows[0] = ["", *rows[0]]
    width = max(len(row) - next(place for place, cell in enumerate(reversed(row)) if cell) for row in rows)
    for row, number in zip(rows, numbers):
        if len(row) < width:
            problem = f"there are {len(row):,} cells here, and {width:,} on another line."
            raise line_error(path, number, f"{problem} Complete the line, or remove what is not part of the table.")
    cells = np.array([row[:width] for row in rows], dtype=object)
    return cells[:, (cells != "").any(axis=0).argmax() :], np.array(numbers)


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def _is_header(first: Any, rest: Any) -> bool:
    """Whether a row names the columns of the rows below it, and is no link itself."""
    if named_ends(first) or not first[0]:
        return True
    ends = {cell for row in rest for cell in row[:2]}
    if list(first) == [str(place) for place in range(len(first))]:
        # pandas numbers unnamed columns. As a link, this would be the only one that has no reverse.
        pairs = {tuple(row[:2]) for row in rest}
        return bool(pairs) and (all(pair[::-1] in pairs for pair in pairs) or not any(map(_is_number, ends)))
    if len(first) > 2:
        return bool(first[1]) and not _is_number(first[2]) and first[2].casefold() not in (*_MISSING, *_TRUTHS)
    return bool(ends) and ends.isdisjoint(first) and not any(map(_is_number, first))


def _matrix(path: Path, cells: Array, lines: Array) -> Any:
    """The table as a square frame, or None if it is no matrix."""
    height, width = cells.shape
    # An edge list has up to three columns, or by their names a few more.
    wide = width > (5 if named_ends(cells[0]) else 3)
    if height == width > 2 and (width > 3 or not _is_number(cells[0, 0])):
        top, side = _labels(cells[0, 1:]), _labels(cells[1:, 0])
        if same_labels(top, side) or (wide and not cells[0, 0] and top.is_unique and all(cells[0, 1:])):
            return pd.DataFrame(_weights(path, cells[1:, 1:], lines[1:]), side, top)
    if height - width not in (0, 1):
        return None
    body = cells[-width:]
    if not wide:
        zero_diagonal = all(not cell or (_is_number(cell) and not _value(cell)) for cell in body.diagonal())
        if not zero_diagonal or width < 3 or named_ends(cells[0]):
            return None
    elif not cells[0, 0] and (_value(cells[-1, 0]) is None or (edge_columns(cells[0]) and _is_number(cells[1, 0]))):
        return None  # The first column holds labels, so the rest is not square.
    columns = _labels(cells[0]) if height > width else None
    return pd.DataFrame(_weights(path, body, lines[-width:]), columns=columns)


def _edges(path: Path, cells: Array, lines: Array) -> pd.DataFrame:
    names = [f"{place + 1} of {cells.shape[1]}" for place in range(cells.shape[1])]
    if _is_header(cells[0], cells[1:]):
        names, cells, lines = cells[0].tolist(), cells[1:], lines[1:]
    columns = edge_columns(names)
    if columns is None:
        raise line_error(
            path,
            lines[0] if len(lines) else 1,
            f"the table has {len(cells):,} rows and {len(names):,} columns. A matrix must be square apart from its "
            "labels, and an edge list has two columns of areas and perhaps a third of weights.",
        )
    parts = _ends(path, cells[:, columns[:2]], lines)
    if len(columns) > 2:
        parts = np.column_stack([parts, _weights(path, cells[:, columns[2:]], lines)])
    return pd.DataFrame(parts, lines, [names[place] for place in columns], dtype=object)


def _ends(path: Path, cells: Array, lines: Array) -> Array:
    """The labels in two columns, with None for a blank. Among names, "NA" is Namibia unless it marks islands."""
    codes, words = pd.factorize(cells.ravel())
    codes = codes.reshape(cells.shape)
    numeric = np.array([_is_number(word) for word in words], dtype=bool)
    blank = np.array([word.casefold() in _MISSING for word in words], dtype=bool)
    if not (numeric | blank).all():
        blank = (words == "") | (blank & _only_beside_islands(codes, len(words)))
    # A footer, a repeated header or a stray quote would otherwise pass for an area.
    stray = np.array(["\n" in word for word in words], dtype=bool)[codes].any(axis=1)
    stray |= np.array([row[0] not in ("i", "I") and bool(named_ends(row)) for row in cells], dtype=bool)
    wordy = (~numeric & ~blank)[codes].any(axis=1)
    if wordy.sum() == 1 and len(cells) > 3:
        stray |= wordy
    if stray.any():
        row = stray.argmax()
        raise line_error(
            path, lines[row], f"{quote(', '.join(cells[row]))} is unlike the other links. Correct or remove it."
        )
    values = np.full(len(words), None)
    values[~blank] = _labels(words[~blank]).tolist()
    return values[codes]


def _only_beside_islands(codes: Array, count: int) -> Array:
    """Which words are only ever the neighbour of areas that the list names nowhere else."""
    named_once = np.bincount(codes.ravel(), minlength=count) == 1
    only = np.ones(count, dtype=bool)
    only[codes[:, 0]] = False
    only[codes[~named_once[codes[:, 0]], 1]] = False
    return only


def _labels(words: Array) -> pd.Index:
    """Integers, unless that would lose something, such as leading zeros."""
    numbers = [number for word in words if (number := _integer(word)) is not None]
    return pd.Index(numbers, dtype=np.int64) if len(numbers) == len(words) else as_index(words)


def _integer(word: str) -> int | None:
    if (found := _SCIENTIFIC.fullmatch(word)) and len(found[1]) >= int(found[2]) and float(word).is_integer():
        return int(float(word))
    number = None if re.match("0[0-9]", word) else whole_number(word)
    return number if number is not None and abs(number) < 2**63 else None


def _value(cell: str) -> float | None:
    if _is_number(cell):
        return float(cell.replace(",", "."))
    return np.nan if cell.casefold() in _MISSING else _TRUTHS.get(cell.casefold())


def _weights(path: Path, cells: Array, lines: Array) -> Array:
    codes, words = pd.factorize(cells.ravel())
    values = [_value(word) for word in words]

    def error(place: int, problem: str) -> InlavbError:
        return line_error(path, lines[(codes == place).argmax() // cells.shape[1]], f"{quote(words[place])} {problem}")

    if None in values:
        raise error(values.index(None), "is not a plain number. Give a weight, such as 1 for a link or 0.25.")
    commas = [place for place, word in enumerate(words) if "," in word]
    points = any("." in word and _is_number(word) for word in words)
    if commas and (points or all(_THOUSANDS.fullmatch(words[place]) for place in commas)):
        raise error(commas[0], "may have a decimal comma or a mark of thousands. Write numbers as 1250.5.")
    return np.array(values, dtype=float)[codes].reshape(cells.shape)
