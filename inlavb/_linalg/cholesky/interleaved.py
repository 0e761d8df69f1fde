"""Cholesky, solves and the selected inverse for several small matrices at once, one in each lane of a register.

A small factor's panels are too short to fill a register or to repay a call to BLAS, but every θ has the same ones.
Panels have the shape (sets, entries, LANES), and their diagonals hold reciprocals. The last set is filled up with
copies of the last matrix. No lane affects another, so a result does not depend on the rest of its batch.
"""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.lanes import LANES, inverse_root, lanes_at, zero
from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array

_SIDES_AT_ONCE = 4


@kernel
def _columns(panels: Array, start: int, height: int, count: int) -> Any:
    """Four columns of a panel. Where there are fewer, the last is repeated."""
    return (
        lanes_at(panels, start),
        lanes_at(panels, start + min(1, count - 1) * height),
        lanes_at(panels, start + min(2, count - 1) * height),
        lanes_at(panels, start + (count - 1) * height),
    )


@kernel
def _read(columns: Any, row: int) -> Any:
    return columns[0][row], columns[1][row], columns[2][row], columns[3][row]


@kernel
def _write(columns: Any, row: int, four: Any) -> None:
    columns[0][row], columns[1][row], columns[2][row], columns[3][row] = four


@kernel
def _plus(sums: Any, scale: Any, four: Any) -> Any:
    return sums[0] + scale * four[0], sums[1] + scale * four[1], sums[2] + scale * four[2], sums[3] + scale * four[3]


@kernel
def _less(total: Any, left: Any, right: Any) -> Any:
    return total - left[0] * right[0] - left[1] * right[1] - left[2] * right[2] - left[3] * right[3]


@kernel
def factorise(nodes: Supernodes, positions: Array, values: Array, panels: Array) -> None:
    """Four columns update two later ones at a time, so that each number read serves several products."""
    places = pointer(nodes.relative, 0)
    for group in range(len(panels)):
        origin = group * panels.shape[1]
        whole, flat = lanes_at(panels, origin), pointer(panels, origin * LANES)
        for entry in range(panels.shape[1]):
            whole[entry] = zero()
        for entry in range(len(positions)):
            for lane in range(LANES):
                member = min(group * LANES + lane, len(values) - 1)
                flat[positions[entry] * LANES + lane] = pointer(values, member * len(positions))[entry]
        for node in range(len(nodes.first) - 1):
            top, width = nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
            height, start = nodes.row_start[node + 1] - top, origin + nodes.panel_start[node]
            targets, relative = pointer(nodes.target_start, top), pointer(nodes.relative_start, top)
            for first in range(0, width, 4):
                end = min(first + 4, width)
                for column in range(first, end):
                    own = lanes_at(panels, start + column * height)
                    for earlier in range(first, column):
                        source = lanes_at(panels, start + earlier * height)
                        scale = source[column]
                        for row in range(column, height):
                            own[row] -= scale * source[row]
                    own[column] = scale = inverse_root(own[column])
                    for row in range(column + 1, height):
                        own[row] *= scale
                if end - first == 1:
                    source = lanes_at(panels, start + first * height)
                    for column in range(end, height):
                        one, at_one = lanes_at(panels, origin + targets[column]), pointer(places, relative[column])
                        scale = source[column]
                        for row in range(column, height):
                            one[at_one[row]] -= scale * source[row]
                    continue
                sources = _columns(panels, start + first * height, height, end - first)
                for column in range(end, height, 2):
                    beside = min(column + 1, height - 1)
                    one, at_one = lanes_at(panels, origin + targets[column]), pointer(places, relative[column])
                    two, at_two = lanes_at(panels, origin + targets[beside]), pointer(places, relative[beside])
                    left, right = _read(sources, column), _read(sources, beside)
                    if end - first < 4:  # A repeated column must count once.
                        left = left[0], left[1], left[2] if end - first == 3 else zero(), zero()
                        right = right[0], right[1], right[2] if end - first == 3 else zero(), zero()
                    one[at_one[column]] = _less(one[at_one[column]], left, left)
                    for row in range(column + 1, height):
                        four, place, other = _read(sources, row), at_one[row], at_two[row]
                        one[place], two[other] = _less(one[place], left, four), _less(two[other], right, four)


@kernel
def selected_inverse(nodes: Supernodes, positions: Array, panels: Array, values: Array, inverse: Array) -> None:
    """Takahashi's recursion. The inverse's entries at `positions` go into `values`."""
    places = pointer(nodes.relative, 0)
    for group in range(len(panels)):
        origin = group * panels.shape[1]
        for node in range(len(nodes.first) - 2, -1, -1):
            top, width = nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
            height, start = nodes.row_start[node + 1] - top, nodes.panel_start[node]
            targets, relative = pointer(nodes.target_start, top), pointer(nodes.relative_start, top)
            for first in range((width - 1) // 4 * 4, -1, -4):
                end = min(first + 4, width)
                sources = _columns(panels, origin + start + first * height, height, end - first)
                sums = _columns(inverse, start + first * height, height, end - first)
                for entry in range((end - first) * height):
                    sums[0][entry] = zero()
                # The known block times these columns, unless there is only one. A repeat writes the same sums again.
                done = end if end - first > 1 else height
                for column in range(done, height, 2):
                    one, at_one = lanes_at(inverse, targets[column]), pointer(places, relative[column])
                    left, beside = _read(sources, column), column + 1
                    first_sums = _plus(_read(sums, column), one[at_one[column]], left)
                    if beside < height:
                        two, at_two = lanes_at(inverse, targets[beside]), pointer(places, relative[beside])
                        right, between = _read(sources, beside), one[at_one[beside]]
                        first_sums = _plus(first_sums, between, right)
                        second_sums = _plus(_plus(_read(sums, beside), between, left), two[at_two[beside]], right)
                        for row in range(beside + 1, height):
                            known, other, four = one[at_one[row]], two[at_two[row]], _read(sources, row)
                            first_sums, second_sums = _plus(first_sums, known, four), _plus(second_sums, other, four)
                            _write(sums, row, _plus(_plus(_read(sums, row), known, left), other, right))
                        _write(sums, beside, second_sums)
                    _write(sums, column, first_sums)
                for own in range(end - 1, first - 1, -1):
                    source, out = (
                        lanes_at(panels, origin + start + own * height),
                        lanes_at(inverse, start + own * height),
                    )
                    for column in range(own + 1, done):
                        one, at_one = lanes_at(inverse, targets[column]), pointer(places, relative[column])
                        scale = source[column]
                        total = out[column] + one[at_one[column]] * scale
                        for row in range(column + 1, height):
                            known = one[at_one[row]]
                            total += known * source[row]
                            out[row] += known * scale
                        out[column] = total
                    total, scale = source[own], zero() - source[own]
                    for row in range(own + 1, height):
                        out[row] = known = out[row] * scale
                        total -= known * source[row]
                    out[own] = total * source[own]
        flat = pointer(inverse, 0)
        for entry in range(len(positions)):
            for lane in range(LANES):
                member = min(group * LANES + lane, len(values) - 1)
                pointer(values, member * len(positions))[entry] = flat[positions[entry] * LANES + lane]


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
    flat = pointer(work, 0)
    for group in range(len(panels)):
        for turn in range(0, turns, _SIDES_AT_ONCE):
            count = min(_SIDES_AT_ONCE, turns - turn)
            for sweep in range(2):
                if sweep:
                    _sweep(nodes, panels, group * panels.shape[1], work, count, forward, backward)
                for vector in range(count * LANES):
                    side, lane = vector // LANES, vector % LANES
                    if shared:
                        member, own = divmod(min(turn * LANES + vector, batch * sides - 1), sides)
                    else:
                        member, own = min(group * LANES + lane, batch - 1), turn + side
                    outer, inner = pointer(blocks, member * size * sides + own), side * size * LANES + lane
                    if sweep:
                        for row in range(size):
                            outer[(order[row] if backward else row) * sides] = flat[inner + row * LANES]
                    else:
                        for row in range(size):
                            flat[inner + row * LANES] = outer[(order[row] if forward else row) * sides]


@kernel
def _sweep(
    nodes: Supernodes, panels: Array, origin: int, work: Array, sides: int, forward: bool, backward: bool
) -> None:
    size, count = len(nodes.owner), len(nodes.first) - 1
    for step in range(0 if forward else count, 2 * count if backward else count):
        node = step if step < count else 2 * count - 1 - step
        height, width = nodes.row_start[node + 1] - nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
        rows, start = pointer(nodes.rows, nodes.row_start[node]), origin + nodes.panel_start[node]
        if step < count:
            for column in range(width):
                source = lanes_at(panels, start + column * height)
                for side in range(sides):
                    vector = lanes_at(work, side * size)
                    vector[rows[column]] = value = vector[rows[column]] * source[column]
                    for row in range(column + 1, height):
                        vector[rows[row]] -= value * source[row]
        else:
            for column in range(width - 1, -1, -1):
                source = lanes_at(panels, start + column * height)
                for side in range(sides):
                    vector = lanes_at(work, side * size)
                    # Two sums in turn hide each other's latency, and the newest value is needed last.
                    value, other = vector[rows[column]], zero()
                    for row in range(height - 1, column, -1):
                        value, other = other, value - source[row] * vector[rows[row]]
                    vector[rows[column]] = (value + other) * source[column]
