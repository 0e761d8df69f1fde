"""The entries of the inverse on the factor's pattern, from the last column to the first."""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.lanes import LANES, lanes_at, zero
from inlavb._linalg.cholesky.panels import (
    Panel,
    column_of,
    columns_of,
    entry_of,
    four_from,
    less,
    panel_of,
    read,
    target_of,
    write,
)
from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array


@kernel
def selected_inverse(nodes: Supernodes, positions: Array, panels: Array, values: Array) -> None:
    """Takahashi's recursion. The inverse's entries at `positions` go into `values`."""
    inverse = np.empty(panels.shape[1] * LANES)
    whole, flat = lanes_at(inverse, 0), pointer(inverse, 0)
    for group in range(len(panels)):
        for node in range(len(nodes.first) - 2, -1, -1):
            panel, found = panel_of(nodes, node, lanes_at(panels[group], 0)), panel_of(nodes, node, whole)
            width = nodes.first[node + 1] - nodes.first[node]
            for entry in range(width * panel.height):
                found.start[entry] = zero()
            for end in range(width, 0, -4):
                first = max(end - 4, 0)
                done = end if end - first > 1 else panel.height  # One column is quicker alone.
                _multiply_known(panel, found, whole, four_from(first, end), done)
                for column in range(end - 1, first - 1, -1):
                    _finish_column(panel, found, whole, column, done)
        for entry in range(len(positions)):
            for lane in range(LANES):
                member = min(group * LANES + lane, len(values) - 1)
                pointer(values, member * len(positions))[entry] = flat[positions[entry] * LANES + lane]


@kernel
def _multiply_known(panel: Panel, found: Panel, whole: Any, four: Any, start: int) -> None:
    """Subtract from four columns the inverse's known block, from `start` on, times those columns of the factor.

    Only the block's lower triangle is kept, so each of its entries serves both its row and its column.
    """
    sources, sums = columns_of(panel, four), columns_of(found, four)
    for column in range(start, panel.height, 2):
        one, left = target_of(panel, whole, column), read(sources, column)
        first_sums = less(read(sums, column), entry_of(one, column)[0], left)
        beside = column + 1
        if beside < panel.height:
            two, right = target_of(panel, whole, beside), read(sources, beside)
            between = entry_of(one, beside)[0]
            first_sums = less(first_sums, between, right)
            second_sums = less(less(read(sums, beside), between, left), entry_of(two, beside)[0], right)
            for row in range(beside + 1, panel.height):
                known, other, own = entry_of(one, row)[0], entry_of(two, row)[0], read(sources, row)
                first_sums, second_sums = less(first_sums, known, own), less(second_sums, other, own)
                write(sums, row, less(less(read(sums, row), known, left), other, right))
            write(sums, beside, second_sums)
        write(sums, column, first_sums)


@kernel
def _finish_column(panel: Panel, found: Panel, whole: Any, own: int, done: int) -> None:
    """Its sums already hold the products with the known block from `done` on."""
    source, out = column_of(panel, own), column_of(found, own)
    for column in range(own + 1, done):
        target, scale = target_of(panel, whole, column), source[column]
        total = out[column] - entry_of(target, column)[0] * scale
        for row in range(column + 1, panel.height):
            known = entry_of(target, row)[0]
            total -= known * source[row]
            out[row] -= known * scale
        out[column] = total
    total = scale = source[own]
    for row in range(own + 1, panel.height):
        out[row] = known = out[row] * scale
        total -= known * source[row]
    out[own] = total * scale
