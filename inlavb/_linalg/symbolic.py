"""The structure of a Cholesky factor: elimination tree, supernodes, and where each update lands."""

from typing import NamedTuple

import numpy as np

from inlavb._linalg.compiled import kernel
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array


class Supernodes(NamedTuple):
    """Runs of columns with one row structure. Each is stored as a dense column-major panel."""

    first: Array  # First column of each supernode, and the size at the end.
    owner: Array  # Supernode of each column.
    row_start: Array
    rows: Array  # A panel's rows: its own columns, then those below.
    panel_start: Array
    relative_start: Array
    relative: Array  # For each supernode and each ancestor that it updates: its rows' places in that ancestor.


class Tree:
    """The postordered elimination tree, which gives the factor's size before any of it is allocated."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.order = order[_postorder(_parents(*_by_row(pattern, order)))]
        self._start, self._columns = _by_row(pattern, self.order)
        self._parent = _parents(self._start, self._columns)
        self.counts = _column_counts(self._start, self._columns, self._parent)

    def supernodes(self) -> Supernodes:
        first = _amalgamate(self._parent, self.counts)
        width = np.diff(first)
        owner = np.repeat(np.arange(len(width)), width)
        height = width + self.counts[first[1:] - 1] - 1
        row_start = np.concatenate([[0], np.cumsum(height)])
        rows = _panel_rows(self._start, self._columns, self._parent, first, owner, row_start)
        panel_start = np.concatenate([[0], np.cumsum(height * width)])
        return Supernodes(first, owner, row_start, rows, panel_start, *_relative_rows(first, owner, row_start, rows))


def panel_positions(nodes: Supernodes, rows: Array, columns: Array) -> Array:
    """Where entries of the permuted matrix stand in the panels."""
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    size, height, owner = len(nodes.owner), np.diff(nodes.row_start), nodes.owner[columns]
    keys = np.repeat(np.arange(len(height)), height) * size + nodes.rows
    place = np.searchsorted(keys, owner * size + rows) - nodes.row_start[owner]
    return nodes.panel_start[owner] + (columns - nodes.first[owner]) * height[owner] + place


def _by_row(pattern: Pattern, order: Array) -> tuple[Array, Array]:
    """The permuted lower triangle, compressed by row."""
    place = np.argsort(order)
    one, other = place[pattern.rows], place[pattern.columns]
    return _compress(np.maximum(one, other), np.minimum(one, other), pattern.size)


@kernel
def _compress(rows: Array, columns: Array, size: int) -> tuple[Array, Array]:
    start = np.zeros(size + 2, np.int64)
    for row in rows:
        start[row + 2] += 1
    for row in range(size):
        start[row + 2] += start[row + 1]
    compressed = np.zeros(len(rows), np.int64)
    for entry in range(len(rows)):
        compressed[start[rows[entry] + 1]] = columns[entry]
        start[rows[entry] + 1] += 1
    return start[:-1], compressed


@kernel
def _parents(start: Array, columns: Array) -> Array:
    """A root's parent is the matrix's size."""
    size = len(start) - 1
    parent, ancestor = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for row in range(size):
        parent[row] = ancestor[row] = size
        for entry in range(start[row], start[row + 1]):
            node = columns[entry]
            while node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == size:
                    parent[node] = row
                node = above
    return parent


@kernel
def _postorder(parent: Array) -> Array:
    size = len(parent)
    descendants, end = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    order = np.zeros(size, np.int64)
    for node in range(size):
        descendants[parent[node]] += descendants[node] + 1
    end[size] = size
    for node in range(size - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= descendants[node] + 1
    return order


@kernel
def _column_counts(start: Array, columns: Array, parent: Array) -> Array:
    size = len(parent)
    counts, seen = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for row in range(size):
        seen[row] = row
        counts[row] += 1
        for entry in range(start[row], start[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                seen[node] = row
                counts[node] += 1
                node = parent[node]
    return counts


@kernel
def _amalgamate(parent: Array, counts: Array) -> Array:
    """Grow each supernode down its chain of last children while it stores few zeros."""
    size = len(parent)
    first = np.zeros(size + 1, np.int64)
    first[size] = top = size
    slot = size
    while top > 0:
        bottom, filled = top - 1, counts[top - 1]
        while bottom > 0 and parent[bottom - 1] < top:
            width = top - bottom + 1
            stored = width * (counts[top - 1] - 1) + width * (width + 1) // 2
            zeros = stored - filled - counts[bottom - 1]
            added = counts[top - 1] + width - 1 - counts[bottom - 1]
            if zeros > 24 and (zeros > stored * (0.3 if width <= 16 else 0.1) or added > 16 + counts[bottom - 1]):
                break
            bottom -= 1
            filled += counts[bottom]
        slot -= 1
        first[slot] = top = bottom
    return first[slot:]


@kernel
def _panel_rows(start: Array, columns: Array, parent: Array, first: Array, owner: Array, row_start: Array) -> Array:
    count = len(first) - 1
    rows, filled, seen = np.zeros(row_start[count], np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for row in range(len(parent)):
        node = owner[row]
        seen[node] = row
        rows[row_start[node] + filled[node]] = row
        filled[node] += 1
        for entry in range(start[row], start[row + 1]):
            node = owner[columns[entry]]
            while seen[node] != row:
                seen[node] = row
                rows[row_start[node] + filled[node]] = row
                filled[node] += 1
                node = owner[parent[first[node + 1] - 1]]
    return rows


@kernel
def _relative_rows(first: Array, owner: Array, row_start: Array, rows: Array) -> tuple[Array, Array]:
    count = len(first) - 1
    start = np.zeros(count + 1, np.int64)
    for node in range(count):
        start[node + 1] = start[node]
        for entry in range(row_start[node] + first[node + 1] - first[node], row_start[node + 1]):
            if owner[rows[entry]] != owner[rows[entry - 1]]:
                start[node + 1] += row_start[node + 1] - entry
    relative, filled = np.zeros(start[count], np.int64), 0
    for node in range(count):
        for entry in range(row_start[node] + first[node + 1] - first[node], row_start[node + 1]):
            target = owner[rows[entry]]
            if target != owner[rows[entry - 1]]:
                place = rows[entry] - first[target]
                for below in range(entry, row_start[node + 1]):
                    if rows[below] < first[target + 1]:
                        place = rows[below] - first[target]
                    while rows[row_start[target] + place] != rows[below]:
                        place += 1
                    relative[filled] = place
                    filled += 1
    return start, relative
