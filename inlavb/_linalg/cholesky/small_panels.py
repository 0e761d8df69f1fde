"""One matrix's supernodes that are too small to repay BLAS's calls, copies and slow triangles."""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.lanes import LANES, lanes_at, spread, zero
from inlavb._linalg.cholesky.panels import (
    Panel,
    column_of,
    columns_of,
    entry_of,
    four_from,
    less,
    read,
    target_of,
    write,
)
from inlavb._linalg.compiled import kernel, pointer

PADDING = 16  # Rows and columns that a factorisation's work space needs beyond a panel's height.
_UNITS = np.eye(LANES)


@kernel
def invert_panel(panel: Panel, found: Panel, whole: Any, width: int, work: Any) -> None:
    """Takahashi's recursion for four columns at a time, one in each lane. `work` has two sets of lanes for each row.

    With [W; Y] = [I; L₂₁] L₁₁⁻¹, the inverse has Z₂₁ = −Z₂₂Y and Z₁₁ = WᵀW − YᵀZ₂₁.
    """
    solved, sums = lanes_at(work, 0), lanes_at(work, panel.height)
    for end in range(width, 0, -LANES):
        first = max(end - LANES, 0)
        _solve_columns(panel, first, end, solved, sums)
        _multiply_known(panel, whole, end, solved, sums)
        corner = zero(), zero(), zero(), zero()
        for row in range(first, panel.height):
            own = pointer(work, row * LANES)
            corner = less(corner, sums[row], (spread(own[0]), spread(own[1]), spread(own[2]), spread(own[3])))
        for column in range(first, end):
            sums[column] = corner[column - first]
        for column in range(first, end):
            out, lane = column_of(found, column), pointer(work, panel.height * LANES + column - first)
            for row in range(column, panel.height):
                out[row] = lane[row * LANES]


@kernel
def _solve_columns(panel: Panel, first: int, end: int, solved: Any, sums: Any) -> None:
    """Set `solved` to [W; Y], and `sums` to [−W; 0]."""
    for row in range(first, end):
        total = lanes_at(_UNITS, 0)[row - first]
        for column in range(first, row):
            total -= spread(column_of(panel, column)[row]) * solved[column]
        solved[row] = total * spread(1 / column_of(panel, row)[row])
        sums[row] = -solved[row]
    a, b, c, d = columns_of(panel, four_from(first, end))
    # A repeated column must count once.
    one, two = solved[first], solved[first + 1] if end - first > 1 else zero()
    three, four = solved[first + 2] if end - first > 2 else zero(), solved[first + 3] if end - first > 3 else zero()
    for row in range(end, panel.height):
        solved[row] = spread(a[row]) * one + spread(b[row]) * two + spread(c[row]) * three + spread(d[row]) * four
        sums[row] = zero()


@kernel
def _multiply_known(panel: Panel, whole: Any, start: int, solved: Any, sums: Any) -> None:
    """Subtract Z₂₂Y from `sums`. Only its lower triangle is kept, so each entry serves its row and its column."""
    for first in range(start, panel.height, 4):
        end = min(first + 4, panel.height)
        for column in range(first, end):
            target = target_of(panel, whole, column)
            total = sums[column] - spread(entry_of(target, column)[0]) * solved[column]
            for row in range(column + 1, end):
                known = spread(entry_of(target, row)[0])
                total -= known * solved[row]
                sums[row] -= known * solved[column]
            sums[column] = total
        if end == panel.height:
            break
        one, two = target_of(panel, whole, first), target_of(panel, whole, first + 1)
        three, four = target_of(panel, whole, first + 2), target_of(panel, whole, first + 3)
        own, given = pointer(sums, first), pointer(solved, first)
        totals = own[0], own[1], own[2], own[3]
        scales = given[0], given[1], given[2], given[3]
        for row in range(end, panel.height):
            a, b = spread(entry_of(one, row)[0]), spread(entry_of(two, row)[0])
            c, d = spread(entry_of(three, row)[0]), spread(entry_of(four, row)[0])
            totals = less(totals, solved[row], (a, b, c, d))
            sums[row] = sums[row] - a * scales[0] - b * scales[1] - c * scales[2] - d * scales[3]
        own[0], own[1], own[2], own[3] = totals


@kernel
def factorise_panel(panel: Panel, width: int, work: Any) -> Any:
    """Factorise in place. Return the product of the lower part with itself, which is in `work`, and its stride.

    The panel is copied into padded columns, so that no tile need stop at an edge. What lies past the edges or above
    the diagonal is rubbish, and reaches nothing else.
    """
    stride = (panel.height + PADDING) // LANES * LANES
    for column in range(width):
        own, copy = column_of(panel, column), pointer(work, column * stride)
        for row in range(column // 4 * 4, panel.height):
            copy[row] = own[row]
        below = lanes_at(pointer(copy, panel.height), 0)
        below[0] = below[1] = zero()  # Old bytes may read as denormal numbers, which are slow.
    first = 0
    while first < panel.height:
        block = pointer(work, first * (stride + 1))
        _add_products(pointer(work, first), min(first, width), block, panel.height - first, stride, first < width)
        if first < width:
            _finish_columns(block, panel.height - first, stride)
        first = width if first < width < first + 4 else first + 4
    for column in range(width):
        own, copy = column_of(panel, column), pointer(work, column * stride)
        for row in range(column, panel.height):
            own[row] = copy[row]
    return pointer(work, width * (stride + 1)), stride


@kernel
def _four_columns(block: Any, stride: int) -> Any:
    one, two = lanes_at(block, 0), lanes_at(pointer(block, stride), 0)
    return one, two, lanes_at(pointer(block, 2 * stride), 0), lanes_at(pointer(block, 3 * stride), 0)


@kernel
def _add_products(sources: Any, count: int, block: Any, height: int, stride: int, subtract: bool) -> None:
    """Multiply `count` columns by their first four rows. Subtract that from four columns, or else set them to it."""
    columns = _four_columns(block, stride)
    for place in range(0, (height + LANES - 1) // LANES, 2):
        upper = lower = zero(), zero(), zero(), zero()
        for inner in range(count):
            source = pointer(sources, inner * stride)
            four = spread(source[0]), spread(source[1]), spread(source[2]), spread(source[3])
            upper, lower = less(upper, lanes_at(source, place)[0], four), less(lower, lanes_at(source, place)[1], four)
        sign = spread(-1.0 if subtract else 1.0)
        nothing = zero(), zero(), zero(), zero()
        write(columns, place, less(read(columns, place) if subtract else nothing, sign, upper))
        write(columns, place + 1, less(read(columns, place + 1) if subtract else nothing, sign, lower))


@kernel
def _finish_columns(block: Any, height: int, stride: int) -> None:
    """Factorise four columns that have had all their updates. A pivot that is not positive becomes NaN."""
    one, two, three, four = block, pointer(block, stride), pointer(block, 2 * stride), pointer(block, 3 * stride)
    aa = 1 / np.sqrt(one[0])
    ba, ca, da = one[1] * aa, one[2] * aa, one[3] * aa
    bb = 1 / np.sqrt(two[1] - ba * ba)
    cb, db = (two[2] - ca * ba) * bb, (two[3] - da * ba) * bb
    cc = 1 / np.sqrt(three[2] - ca * ca - cb * cb)
    dc = (three[3] - da * ca - db * cb) * cc
    dd = 1 / np.sqrt(four[3] - da * da - db * db - dc * dc)
    columns = _four_columns(block, stride)
    for place in range((height + LANES - 1) // LANES):
        a, b, c, d = read(columns, place)
        a = a * spread(aa)
        b = (b - a * spread(ba)) * spread(bb)
        c = (c - a * spread(ca) - b * spread(cb)) * spread(cc)
        d = (d - a * spread(da) - b * spread(db) - c * spread(dc)) * spread(dd)
        write(columns, place, (a, b, c, d))
