"""Numeric supernodal Cholesky, triangular solves and the selected inverse."""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.panels import Panel, panel_of
from inlavb._linalg.cholesky.small_panels import PADDING, factorise_panel, invert_panel
from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import dgemm, dpotrf, dpotri, dsymm, dsyrk, dtrsm, kernel, pointer
from inlavb._types import Array

_SMALL_HEIGHT, _SMALL_WIDTH = 400, 32  # BLAS is quicker only for a panel that passes both.
_SMALL_SOLVE = 6000  # Multiplications, below which plain loops beat the cost of calling BLAS.
_WIDE_PANEL = 4  # Columns, from which BLAS solves for many right-hand sides faster than plain loops.
_LETTERS = np.frombuffer(b"LRNT", np.uint8).copy()
_SCALARS = np.array([1.0, 0.0, -1.0])


@kernel
def _letters() -> Any:
    return pointer(_LETTERS, 0), pointer(_LETTERS, 1), pointer(_LETTERS, 2), pointer(_LETTERS, 3)


@kernel
def _arguments(sizes: Array, height: int, width: int) -> Any:
    """Fortran takes every argument by address."""
    sizes[0], sizes[1], sizes[2], sizes[3] = height, width, height - width, 0
    return pointer(sizes, 0), pointer(sizes, 1), pointer(sizes, 2)


@kernel
def _suits_blas(height: int, width: int) -> bool:
    return height > _SMALL_HEIGHT and width > _SMALL_WIDTH


@kernel
def _factorise_by_blas(panel: Panel, width: int, update: Any, sizes: Array) -> Any:
    """Factorise in place. Return the product of the lower part with itself, which is `update`, and its stride."""
    left, right, plain, turned = _letters()
    one, zero = pointer(_SCALARS, 0), pointer(_SCALARS, 1)
    tall, wide, rest = _arguments(sizes, panel.height, width)
    top, bottom = panel.start, pointer(panel.start, width)
    dpotrf(left, wide, top, tall, pointer(sizes, 3))
    if sizes[3] != 0:
        top[(sizes[3] - 1) * (panel.height + 1)] = np.nan
    if panel.height > width:
        dtrsm(right, left, turned, plain, rest, wide, one, top, tall, bottom, tall)
        dsyrk(left, plain, rest, wide, one, bottom, tall, zero, update, rest)
    return update, panel.height - width


@kernel
def _exchange(
    nodes: Supernodes, node: int, panels: Array, buffer: Array, block: Any, stride: int, subtract: bool
) -> None:
    """Subtract a dense block from the ancestors' entries that a supernode's lower rows span, or copy them into it.

    Entries past the end of `panels` are in `buffer`.
    """
    width = nodes.first[node + 1] - nodes.first[node]
    lower = nodes.row_start[node] + width
    below, solid = nodes.row_start[node + 1] - lower, 0
    for column in range(below):
        places = pointer(nodes.relative, nodes.relative_start[lower + column] + width)
        if not column or nodes.relative_start[lower + column] != nodes.relative_start[lower + column - 1]:
            solid = below - 1
            while solid > column and places[solid - 1] + 1 == places[solid]:
                solid -= 1
        start, middle = nodes.target_start[lower + column], max(solid, column)
        there = pointer(panels, start) if start < len(panels) else pointer(buffer, start - len(panels))
        here = pointer(block, column * stride)
        # The last rows, such as the coefficients', are adjacent in the ancestor too, so their loop vectorises.
        far, near = pointer(there, places[middle]), pointer(here, middle)
        if subtract:
            for row in range(column, middle):
                there[places[row]] -= here[row]
            for row in range(below - middle):
                far[row] -= near[row]
        else:
            for row in range(column, middle):
                here[row] = there[places[row]]
            for row in range(below - middle):
                near[row] = far[row]


@kernel
def _tallest(nodes: Supernodes) -> int:
    tallest = 0
    for node in range(len(nodes.first) - 1):
        tallest = max(tallest, nodes.row_start[node + 1] - nodes.row_start[node])
    return tallest


@kernel
def scatter(positions: Array, values: Array, panels: Array) -> None:
    for member in range(len(values)):
        for entry in range(len(positions)):
            panels[member, positions[entry]] = values[member, entry]


@kernel
def factorise(nodes: Supernodes, chosen: Array, panels: Array, buffers: Array) -> None:
    """Factorise the `chosen` supernodes in place, after their descendants, and update their ancestors."""
    sizes, work = np.zeros(4, np.int32), np.empty((_tallest(nodes) + PADDING) ** 2)
    for member in range(len(panels)):
        factor, buffer = panels[member], buffers[member]
        for node in chosen:
            panel, width = panel_of(nodes, node, factor), nodes.first[node + 1] - nodes.first[node]
            if _suits_blas(panel.height, width):
                update, stride = _factorise_by_blas(panel, width, pointer(work, 0), sizes)
            else:
                update, stride = factorise_panel(panel, width, pointer(work, 0))
            _exchange(nodes, node, factor, buffer, update, stride, True)


@kernel
def _invert_by_blas(source: Any, top: Any, height: int, width: int, work: Array, sizes: Array) -> None:
    """Takahashi's recursion for one panel. `work` is height × height, and its lower right block is known."""
    left, right, plain, turned = _letters()
    one, zero, minus = pointer(_SCALARS, 0), pointer(_SCALARS, 1), pointer(_SCALARS, 2)
    tall, wide, rest = _arguments(sizes, height, width)
    copy = pointer(work, 0)
    for entry in range(height * width):
        top[entry] = copy[entry] = source[entry]
    dpotri(left, wide, top, tall, pointer(sizes, 3))
    if height > width:
        solved, known, bottom = pointer(work, width), pointer(work, width * (height + 1)), pointer(top, width)
        dtrsm(right, left, plain, plain, rest, wide, one, source, tall, solved, tall)
        dsymm(left, left, rest, wide, minus, known, tall, solved, tall, zero, bottom, tall)
        dgemm(turned, plain, wide, wide, rest, minus, solved, tall, bottom, tall, one, top, tall)


@kernel
def invert(nodes: Supernodes, factor: Array, inverse: Array, chosen: Array) -> None:
    """The inverse on the panels of the `chosen` supernodes, after their ancestors'."""
    sizes, work = np.zeros(4, np.int32), np.empty((_tallest(nodes) + PADDING) ** 2)
    for place in range(len(chosen) - 1, -1, -1):
        node = chosen[place]
        panel, found = panel_of(nodes, node, factor), panel_of(nodes, node, inverse)
        height, width = panel.height, nodes.first[node + 1] - nodes.first[node]
        if _suits_blas(height, width):
            _exchange(nodes, node, inverse, inverse, pointer(work, width * (height + 1)), height, False)
            _invert_by_blas(panel.start, found.start, height, width, work, sizes)
        else:
            invert_panel(panel, found, pointer(inverse, 0), width, pointer(work, 0))


@kernel
def solve_vectors(nodes: Supernodes, panels: Array, vectors: Array, forward: bool, backward: bool) -> None:
    """Apply L⁻¹, then L⁻ᵀ, in place, to one vector for each factor."""
    count, work = len(nodes.first) - 1, np.zeros(len(nodes.owner))
    local = pointer(work, 0)
    for member in range(len(vectors)):
        factor, vector = panels[member % len(panels)], pointer(vectors[member], 0)
        for step in range(0 if forward else count, 2 * count if backward else count):
            node = step if step < count else 2 * count - 1 - step
            height, width = nodes.row_start[node + 1] - nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
            rows = pointer(nodes.rows, nodes.row_start[node])
            for row in range(height):
                local[row] = vector[rows[row]]
            if step < count:
                for column in range(width):
                    source = pointer(factor, nodes.panel_start[node] + column * height)
                    local[column] = value = local[column] / source[column]
                    for row in range(column + 1, height):
                        local[row] -= value * source[row]
            else:
                for column in range(width - 1, -1, -1):
                    source, value = pointer(factor, nodes.panel_start[node] + column * height), local[column]
                    for row in range(column + 1, height):
                        value -= local[row] * source[row]
                    local[column] = value / source[column]
            for row in range(height if step < count else width):
                vector[rows[row]] = local[row]


@kernel
def solve_blocks(nodes: Supernodes, panels: Array, blocks: Array, forward: bool, backward: bool) -> None:
    """As `solve_vectors`, for blocks of shape (batch, size, right-hand sides)."""
    count, sides = len(nodes.first) - 1, blocks.shape[2]
    sizes, work = np.zeros(4, np.int32), np.empty(_tallest(nodes) * sides)
    for member in range(len(blocks)):
        for step in range(0 if forward else count, 2 * count if backward else count):
            node = step if step < count else 2 * count - 1 - step
            height, width = nodes.row_start[node + 1] - nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
            if width >= _WIDE_PANEL and height * width * sides > _SMALL_SOLVE:
                _solve_wide_panel(nodes, node, panels[member], blocks[member], step < count, work, sizes)
            else:
                _solve_narrow_panel(nodes, node, panels[member], blocks[member], step < count)


@kernel
def _solve_narrow_panel(nodes: Supernodes, node: int, factor: Array, block: Array, forward: bool) -> None:
    height, width = nodes.row_start[node + 1] - nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
    rows, sides = pointer(nodes.rows, nodes.row_start[node]), block.shape[1]
    for step in range(width):
        place = step if forward else width - 1 - step
        own = pointer(block, rows[place] * sides)
        source = pointer(factor, nodes.panel_start[node] + place * height)
        if not forward:
            for row in range(place + 1, height):
                other, value = pointer(block, rows[row] * sides), source[row]
                for side in range(sides):
                    own[side] -= value * other[side]
        value = 1 / source[place]
        for side in range(sides):
            own[side] *= value
        if forward:
            for row in range(place + 1, height):
                other, value = pointer(block, rows[row] * sides), source[row]
                for side in range(sides):
                    other[side] -= value * own[side]


@kernel
def _solve_wide_panel(
    nodes: Supernodes, node: int, factor: Array, block: Array, forward: bool, work: Array, sizes: Array
) -> None:
    """By BLAS, to which the block is transposed. `work` holds the block's rows for the panel's lower part."""
    height, width = nodes.row_start[node + 1] - nodes.row_start[node], nodes.first[node + 1] - nodes.first[node]
    rows, sides = pointer(nodes.rows, nodes.row_start[node] + width), block.shape[1]
    lower, right, plain, turned = _letters()
    one, zero, minus = pointer(_SCALARS, 0), pointer(_SCALARS, 1), pointer(_SCALARS, 2)
    tall, wide, rest = _arguments(sizes, height, width)
    sizes[3] = sides
    many, own, gathered = pointer(sizes, 3), pointer(block, nodes.first[node] * sides), pointer(work, 0)
    top, bottom = pointer(factor, nodes.panel_start[node]), pointer(factor, nodes.panel_start[node] + width)
    if forward:
        dtrsm(right, lower, turned, plain, many, wide, one, top, tall, own, many)
        dgemm(plain, turned, many, rest, wide, one, own, many, bottom, tall, zero, gathered, many)
    for row in range(height - width):
        there, here = pointer(block, rows[row] * sides), pointer(work, row * sides)
        if forward:
            for side in range(sides):
                there[side] -= here[side]
        else:
            for side in range(sides):
                here[side] = there[side]
    if not forward:
        dgemm(plain, plain, many, wide, rest, minus, gathered, many, bottom, tall, one, own, many)
        dtrsm(right, lower, plain, plain, many, wide, one, top, tall, own, many)
