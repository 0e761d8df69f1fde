"""The structure of a Cholesky factor: elimination tree, supernodes, and where each update lands."""

from typing import NamedTuple

import numpy as np

from inlavb._linalg.compiled import kernel
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

# Zeros in a panel save the overhead of another. Past so many they cost more, unless they are under this share of it.
_SLIGHT_ZEROS, _VAST_SHARE = 5000, 0.02


class Supernodes(NamedTuple):
    """Runs of columns with one row structure. Each is stored as a dense column-major panel."""

    first: Array  # First column of each supernode, and the size at the end.
    owner: Array  # Supernode of each column.
    row_start: Array
    rows: Array  # A panel's rows: its own columns, then those below.
    panel_start: Array
    target_start: Array  # For each of `rows`: where the column of that number starts in the panels.
    relative_start: Array  # For each of `rows`: add a panel's row to this, to find in `relative` its place there.
    relative: Array


class Padding(NamedTuple):
    """The zeros that a supernode may store: `free` of them, or a share that depends on whether it is narrow."""

    free: int
    narrow_width: int
    narrow_share: float
    wide_share: float


class Tree:
    """The postordered elimination tree, which gives the factor's size before any of it is allocated."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.order = order[_postorder(_parents(*_by_row(pattern, _inverse(order))[:2]))]
        self.place = _inverse(self.order)
        self._start, self._columns, self._entries = _by_row(pattern, self.place)
        self._parent = _parents(self._start, self._columns)
        self.counts = _column_counts(self._start, self._columns, self._parent)

    def supernodes(self, padding: Padding) -> tuple[Supernodes, Array]:
        """Also return where the pattern's entries stand in the panels."""
        first = _amalgamate(self._parent, self.counts, *padding)
        width = np.diff(first)
        owner = np.repeat(np.arange(len(width)), width)
        height = width + self.counts[first[1:] - 1] - 1
        row_start = np.concatenate([[0], np.cumsum(height)])
        rows, places = _panel_rows(self._start, self._columns, self._parent, first, owner, row_start)
        panel_start = np.concatenate([[0], np.cumsum(height * width)])
        column_start = panel_start[owner] + (np.arange(len(owner)) - first[owner]) * height[owner]
        relative = _relative_rows(first, owner, row_start, rows)
        positions = np.empty(len(places), np.int64)
        positions[self._entries] = column_start[self._columns] + places
        return Supernodes(first, owner, row_start, rows, panel_start, column_start[rows], *relative), positions


def panel_positions(nodes: Supernodes, rows: Array, columns: Array) -> Array:
    """Where entries of the permuted matrix stand in the panels."""
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    size, height, owner = len(nodes.owner), np.diff(nodes.row_start), nodes.owner[columns]
    keys = np.repeat(np.arange(len(height)), height) * size + nodes.rows
    place = np.searchsorted(keys, owner * size + rows) - nodes.row_start[owner]
    return nodes.panel_start[owner] + (columns - nodes.first[owner]) * height[owner] + place


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _by_row(pattern: Pattern, place: Array) -> tuple[Array, Array, Array]:
    """The permuted lower triangle, compressed by row: the rows' starts, and each entry's column and number."""
    one, other = place[pattern.rows], place[pattern.columns]
    return _compress(np.maximum(one, other), np.minimum(one, other), pattern.size)


@kernel
def _compress(rows: Array, columns: Array, size: int) -> tuple[Array, Array, Array]:
    start = np.zeros(size + 2, np.int64)
    for row in rows:
        start[row + 2] += 1
    for row in range(size):
        start[row + 2] += start[row + 1]
    compressed, entries = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    for entry in range(len(rows)):
        compressed[start[rows[entry] + 1]], entries[start[rows[entry] + 1]] = columns[entry], entry
        start[rows[entry] + 1] += 1
    return start[:-1], compressed, entries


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
def _amalgamate(
    parent: Array, counts: Array, free: int, narrow_width: int, narrow_share: float, wide_share: float
) -> Array:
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
            share = narrow_share if width <= narrow_width else wide_share
            share = min(share, max(_VAST_SHARE, _SLIGHT_ZEROS / stored))
            if zeros > free and (zeros > stored * share or added > 16 + counts[bottom - 1]):
                break
            bottom -= 1
            filled += counts[bottom]
        slot -= 1
        first[slot] = top = bottom
    return first[slot:]


@kernel
def _panel_rows(
    start: Array, columns: Array, parent: Array, first: Array, owner: Array, row_start: Array
) -> tuple[Array, Array]:
    """The panels' rows, and which of its panel's rows each entry is in."""
    count, places = len(first) - 1, np.zeros(len(columns), np.int64)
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
            places[entry] = filled[owner[columns[entry]]] - 1
    return rows, places


@kernel
def _relative_rows(first: Array, owner: Array, row_start: Array, rows: Array) -> tuple[Array, Array]:
    """A supernode's own columns share the first run of places, 0, 1, 2 and so on. Each ancestor has a run."""
    count, filled, total = len(first) - 1, 0, 0
    for node in range(count):
        filled = max(filled, row_start[node + 1] - row_start[node])
        for entry in range(row_start[node] + first[node + 1] - first[node], row_start[node + 1]):
            if owner[rows[entry]] != owner[rows[entry - 1]]:
                total += row_start[node + 1] - entry
    start, relative = np.zeros(len(rows), np.int64), np.zeros(filled + total, np.int64)
    for place in range(filled):
        relative[place] = place
    for node in range(count):
        for entry in range(row_start[node] + first[node + 1] - first[node], row_start[node + 1]):
            target = owner[rows[entry]]
            start[entry] = start[entry - 1]
            if target != owner[rows[entry - 1]]:
                start[entry], place = filled - (entry - row_start[node]), rows[entry] - first[target]
                for below in range(entry, row_start[node + 1]):
                    if rows[below] < first[target + 1]:
                        place = rows[below] - first[target]
                    while rows[row_start[target] + place] != rows[below]:
                        place += 1
                    relative[filled] = place
                    filled += 1
    return start, relative
