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
        self.counts = _zeros(pattern.size)
        _count_columns(self._start, self._columns, self._parent, self.counts)

    def supernodes(self, padding: Padding) -> tuple[Supernodes, Array]:
        """Also return where the pattern's entries stand in the panels."""
        first = _zeros(len(self.counts) + 1)
        first = first[_amalgamate(self._parent, self.counts, *padding, first) :]
        width = np.diff(first)
        owner = np.repeat(np.arange(len(width)), width)
        height = width + self.counts[first[1:] - 1] - 1
        row_start = np.concatenate([[0], np.cumsum(height)])
        rows = _zeros(row_start[-1])
        places = _zeros(len(self._columns))
        _fill_panel_rows(self._start, self._columns, self._parent, first, owner, row_start, rows, places)
        panel_start = np.concatenate([[0], np.cumsum(height * width)])
        column_start = panel_start[owner] + (np.arange(len(owner)) - first[owner]) * height[owner]
        tallest = height.max(initial=0)
        relative = _zeros(len(rows)), np.arange(tallest + _count_relative_rows(first, owner, row_start, rows))
        _fill_relative_rows(first, owner, row_start, rows, tallest, *relative)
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


def _zeros(count: int) -> Array:
    return np.zeros(count, np.int64)


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _by_row(pattern: Pattern, place: Array) -> tuple[Array, Array, Array]:
    """The permuted lower triangle, compressed by row: the rows' starts, and each entry's column and number."""
    start = _zeros(pattern.size + 2)
    columns = _zeros(len(pattern))
    entries = _zeros(len(pattern))
    _compress(pattern.rows, pattern.columns, place, start, columns, entries)
    return start[:-1], columns, entries


@kernel
def _compress(rows: Array, columns: Array, place: Array, start: Array, compressed: Array, entries: Array) -> None:
    for entry in range(len(rows)):
        start[max(place[rows[entry]], place[columns[entry]]) + 2] += 1
    for row in range(len(place)):
        start[row + 2] += start[row + 1]
    for entry in range(len(rows)):
        ends = place[rows[entry]], place[columns[entry]]
        slot = start[max(ends) + 1]
        start[max(ends) + 1] += 1
        compressed[slot] = min(ends)
        entries[slot] = entry


def _parents(start: Array, columns: Array) -> Array:
    """A root's parent is the matrix's size."""
    parent = _zeros(len(start) - 1)
    _fill_parents(start, columns, parent)
    return parent


@kernel
def _fill_parents(start: Array, columns: Array, parent: Array) -> None:
    size = len(parent)
    ancestor = np.zeros(size, np.int64)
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


def _postorder(parent: Array) -> Array:
    order = _zeros(len(parent))
    _fill_postorder(parent, order)
    return order


@kernel
def _fill_postorder(parent: Array, order: Array) -> None:
    size = len(parent)
    descendants, end = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    for node in range(size):
        descendants[parent[node]] += descendants[node] + 1
    end[size] = size
    for node in range(size - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= descendants[node] + 1


@kernel
def _count_columns(start: Array, columns: Array, parent: Array, counts: Array) -> None:
    size = len(parent)
    seen = np.zeros(size, np.int64)
    for row in range(size):
        seen[row] = row
        counts[row] += 1
        for entry in range(start[row], start[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                seen[node] = row
                counts[node] += 1
                node = parent[node]


@kernel
def _amalgamate(
    parent: Array, counts: Array, free: int, narrow_width: int, narrow_share: float, wide_share: float, first: Array
) -> int:
    """Grow each supernode down its chain of last children while it stores few zeros.

    Their first columns fill the end of `first`, from the place that is returned.
    """
    size = len(parent)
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
    return slot


@kernel
def _fill_panel_rows(
    start: Array,
    columns: Array,
    parent: Array,
    first: Array,
    owner: Array,
    row_start: Array,
    rows: Array,
    places: Array,
) -> None:
    """The panels' rows, and which of its panel's rows each entry is in."""
    filled = np.zeros(len(first) - 1, np.int64)
    seen = np.zeros(len(first) - 1, np.int64)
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


@kernel
def _count_relative_rows(first: Array, owner: Array, row_start: Array, rows: Array) -> int:
    total = 0
    for node in range(len(first) - 1):
        for entry in range(row_start[node] + first[node + 1] - first[node], row_start[node + 1]):
            if owner[rows[entry]] != owner[rows[entry - 1]]:
                total += row_start[node + 1] - entry
    return total


@kernel
def _fill_relative_rows(
    first: Array, owner: Array, row_start: Array, rows: Array, filled: int, start: Array, relative: Array
) -> None:
    """A supernode's own columns share the first run of places, 0, 1, 2 and so on, which is `filled` long.

    Each ancestor has a run after that.
    """
    for node in range(len(first) - 1):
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
