"""Triangular solves."""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.lanes import LANES, lanes_at, zero
from inlavb._linalg.cholesky.panels import Panel, column_of, columns_of, less, panel_of, read
from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array

_SIDES_AT_ONCE = 4


@kernel
def solve(
    nodes: Supernodes, order: Array, panels: Array, shared: bool, blocks: Array, forward: bool, backward: bool
) -> None:
    """Apply L⁻¹P, then PᵀL⁻ᵀ, in place, to blocks of shape (batch, size, sides).

    If one matrix is `shared` by all the vectors, they fill the lanes.
    """
    batch, size, sides = blocks.shape
    turns = (batch * sides + LANES - 1) // LANES if shared else sides
    work = np.empty(min(turns, _SIDES_AT_ONCE) * size * LANES)
    for group in range(len(panels)):
        for turn in range(0, turns, _SIDES_AT_ONCE):
            count = min(_SIDES_AT_ONCE, turns - turn)
            _exchange(blocks, order, shared, group, turn, count, work, forward, True)
            if forward:
                _sweep_forward(nodes, lanes_at(panels[group], 0), work, count)
            if backward:
                _sweep_backward(nodes, lanes_at(panels[group], 0), work, count)
            _exchange(blocks, order, shared, group, turn, count, work, backward, False)


@kernel
def _exchange(
    blocks: Array, order: Array, shared: bool, group: int, turn: int, count: int, work: Array, permute: bool, load: bool
) -> None:
    """Copy `count` sets of vectors into the lanes of `work`, or back."""
    batch, size, sides = blocks.shape
    for vector in range(count * LANES):
        side, lane = divmod(vector, LANES)
        if shared:
            member, own = divmod(min(turn * LANES + vector, batch * sides - 1), sides)
        else:
            member, own = min(group * LANES + lane, batch - 1), turn + side
        outer, inner = pointer(blocks, member * size * sides + own), pointer(work, side * size * LANES + lane)
        if load:
            for row in range(size):
                inner[row * LANES] = outer[(order[row] if permute else row) * sides]
        else:
            for row in range(size):
                outer[(order[row] if permute else row) * sides] = inner[row * LANES]


@kernel
def _sweep_forward(nodes: Supernodes, factor: Any, work: Array, sides: int) -> None:
    """Fours of columns pass over the rows below them together, and any others alone."""
    size = len(nodes.owner)
    for node in range(len(nodes.first) - 1):
        panel, rows = panel_of(nodes, node, factor), pointer(nodes.rows, nodes.row_start[node])
        width = nodes.first[node + 1] - nodes.first[node]
        for first in range(0, width - 3, 4):
            for side in range(sides):
                _forward_four(panel, rows, lanes_at(work, side * size), first)
        for column in range(width - width % 4, width):
            for side in range(sides):
                _forward(column_of(panel, column), rows, lanes_at(work, side * size), column, panel.height)


@kernel
def _sweep_backward(nodes: Supernodes, factor: Any, work: Array, sides: int) -> None:
    size = len(nodes.owner)
    for node in range(len(nodes.first) - 2, -1, -1):
        panel, rows = panel_of(nodes, node, factor), pointer(nodes.rows, nodes.row_start[node])
        width = nodes.first[node + 1] - nodes.first[node]
        for column in range(width - 1, width - width % 4 - 1, -1):
            for side in range(sides):
                _backward(column_of(panel, column), rows, lanes_at(work, side * size), column, panel.height)
        for four in range(width // 4 - 1, -1, -1):
            for side in range(sides):
                _backward_four(panel, rows, lanes_at(work, side * size), 4 * four)


@kernel
def _forward(source: Any, rows: Any, vector: Any, column: int, height: int) -> None:
    vector[rows[column]] = value = vector[rows[column]] * source[column]
    for row in range(column + 1, height):
        vector[rows[row]] -= value * source[row]


@kernel
def _backward(source: Any, rows: Any, vector: Any, column: int, height: int) -> None:
    # Two sums in turn hide each other's latency, and the newest value is needed last.
    value, other = vector[rows[column]], zero()
    for row in range(height - 1, column, -1):
        value, other = other, value - source[row] * vector[rows[row]]
    vector[rows[column]] = (value + other) * source[column]


@kernel
def _forward_four(panel: Panel, rows: Any, vector: Any, first: int) -> None:
    sources, own = columns_of(panel, (first, first + 1, first + 2, first + 3)), pointer(vector, rows[first])
    one, two, three, four = sources
    own[0] = a = own[0] * one[first]
    own[1] = b = (own[1] - a * one[first + 1]) * two[first + 1]
    own[2] = c = (own[2] - a * one[first + 2] - b * two[first + 2]) * three[first + 2]
    own[3] = d = (own[3] - a * one[first + 3] - b * two[first + 3] - c * three[first + 3]) * four[first + 3]
    for row in range(first + 4, panel.height):
        vector[rows[row]] = vector[rows[row]] - a * one[row] - b * two[row] - c * three[row] - d * four[row]


@kernel
def _backward_four(panel: Panel, rows: Any, vector: Any, first: int) -> None:
    sources, own = columns_of(panel, (first, first + 1, first + 2, first + 3)), pointer(vector, rows[first])
    one, two, three, four = sources
    sums = own[0], own[1], own[2], own[3]
    for row in range(panel.height - 1, first + 3, -1):
        sums = less(sums, vector[rows[row]], read(sources, row))
    own[3] = d = sums[3] * four[first + 3]
    own[2] = c = (sums[2] - d * three[first + 3]) * three[first + 2]
    own[1] = b = (sums[1] - d * two[first + 3] - c * two[first + 2]) * two[first + 1]
    own[0] = (sums[0] - d * one[first + 3] - c * one[first + 2] - b * one[first + 1]) * one[first]
