"""The factorisation, a supernode at a time. Each updates its ancestors as soon as it is finished."""

from typing import Any

from inlavb._linalg.cholesky.lanes import LANES, inverse_root, lanes_at, zero
from inlavb._linalg.cholesky.panels import (
    Panel,
    column_of,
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

_STRIP = 32  # Columns that update later ones together. More would not stay in the cache.


@kernel
def factorise(nodes: Supernodes, positions: Array, values: Array, panels: Array) -> None:
    for group in range(len(panels)):
        whole, flat = lanes_at(panels[group], 0), pointer(panels[group], 0)
        for entry in range(panels.shape[1]):
            whole[entry] = zero()
        for entry in range(len(positions)):
            for lane in range(LANES):
                member = min(group * LANES + lane, len(values) - 1)
                flat[positions[entry] * LANES + lane] = pointer(values, member * len(positions))[entry]
        for node in range(len(nodes.first) - 1):
            panel = panel_of(nodes, node, whole)
            width = nodes.first[node + 1] - nodes.first[node]
            for strip in range(0, width, _STRIP):
                _factorise_strip(panel, whole, strip, min(strip + _STRIP, width))


@kernel
def _factorise_strip(panel: Panel, whole: Any, strip: int, stop: int) -> None:
    """Finish the columns from `strip` to `stop`, four at a time, and then update all later ones."""
    first = strip
    while first < panel.height:
        end = min(first + 4, stop if first < stop else panel.height)
        sources = min(first, stop) - strip
        if sources == 1:
            source = column_of(panel, strip)
            for column in range(first, end):
                target, scale = target_of(panel, whole, column), source[column]
                for row in range(column, panel.height):
                    entry_of(target, row)[0] -= scale * source[row]
        elif sources:
            _update(panel, whole, column_of(panel, strip), sources, first, end)
        for column in range(first, min(end, stop)):
            own = column_of(panel, column)
            for earlier in range(first, column):
                source = column_of(panel, earlier)
                scale = source[column]
                for row in range(column, panel.height):
                    own[row] -= scale * source[row]
            own[column] = scale = inverse_root(own[column])
            for row in range(column + 1, panel.height):
                own[row] *= scale
        first = end


@kernel
def _update(panel: Panel, whole: Any, sources: Any, count: int, first: int, end: int) -> None:
    """Subtract the products of `count` columns from four later ones. Three rows of those fill the registers."""
    a, b, c, d = four_from(first, end)
    targets = (
        target_of(panel, whole, a),
        target_of(panel, whole, b),
        target_of(panel, whole, c),
        target_of(panel, whole, d),
    )
    # The triangle on the diagonal, as its last row and the six entries above that.
    last = _entries(targets, d)
    left = entry_of(targets[0], a), entry_of(targets[0], b), entry_of(targets[0], c)
    right = entry_of(targets[1], b), entry_of(targets[1], c), entry_of(targets[2], c)
    sums = read(last, 0)
    aa, ba, ca, bb, cb, cc = left[0][0], left[1][0], left[2][0], right[0][0], right[1][0], right[2][0]
    for inner in range(count):
        source = pointer(sources, inner * panel.height)
        four = source[a], source[b], source[c], source[d]
        sums = less(sums, four[3], four)
        aa, ba, ca = aa - four[0] * four[0], ba - four[1] * four[0], ca - four[2] * four[0]
        bb, cb, cc = bb - four[1] * four[1], cb - four[2] * four[1], cc - four[2] * four[2]
    left[0][0], left[1][0], left[2][0], right[0][0], right[1][0], right[2][0] = aa, ba, ca, bb, cb, cc
    write(last, 0, sums)

    row = end
    while row < panel.height:
        rows = row, min(row + 1, panel.height - 1), min(row + 2, panel.height - 1)
        entries = _entries(targets, rows[0]), _entries(targets, rows[1]), _entries(targets, rows[2])
        upper, middle, lower = read(entries[0], 0), read(entries[1], 0), read(entries[2], 0)
        for inner in range(count):
            source = pointer(sources, inner * panel.height)
            three = source[rows[0]], source[rows[1]], source[rows[2]]
            four = source[a], source[b], source[c], source[d]
            upper, middle, lower = _less_outer(upper, middle, lower, three, four)
        write(entries[0], 0, upper)
        write(entries[1], 0, middle)
        write(entries[2], 0, lower)
        row += 3


@kernel
def _less_outer(u: Any, m: Any, w: Any, three: Any, four: Any) -> Any:
    """Three rows of four, less an outer product. In this order it needs only 16 registers."""
    a = u[0] - three[0] * four[0], m[0] - three[1] * four[0], w[0] - three[2] * four[0]
    b = u[1] - three[0] * four[1], m[1] - three[1] * four[1], w[1] - three[2] * four[1]
    c = u[2] - three[0] * four[2], m[2] - three[1] * four[2], w[2] - three[2] * four[2]
    d = u[3] - three[0] * four[3], m[3] - three[1] * four[3], w[3] - three[2] * four[3]
    return (a[0], b[0], c[0], d[0]), (a[1], b[1], c[1], d[1]), (a[2], b[2], c[2], d[2])


@kernel
def _entries(targets: Any, row: int) -> Any:
    return entry_of(targets[0], row), entry_of(targets[1], row), entry_of(targets[2], row), entry_of(targets[3], row)
