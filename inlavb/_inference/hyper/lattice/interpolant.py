"""A smooth log density between a lattice's points, from their values and gradients."""

from itertools import product

import numpy as np

from inlavb._inference.hyper.lattice.geometry import warp
from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array


class Interpolant:
    """Adini's element, which is exact for cubics. A cell that lacks corners extrapolates from those it has."""

    def __init__(self, indices: Array, values: Array, slopes: Array, steps: Array) -> None:
        low = indices.min(axis=0) - 1
        shape = indices.max(axis=0) + 2 - low
        strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
        corners = np.array(list(product((0, 1), repeat=len(steps))))
        keys = (indices - low) @ strides
        cells, places = np.unique(keys - (corners @ strides)[:, None], return_inverse=True)
        rows = np.full((len(cells), len(corners)), -1)
        rows[places.reshape(-1, len(keys)), np.arange(len(corners))[:, None]] = np.arange(len(keys))
        edges = warp((low[:, None] + np.arange(shape.max())) * steps[:, None])
        self._arguments = (
            edges,
            shape,
            cells.astype(float),
            corners,
            rows,
            packed(steps),
            packed(values),
            packed(slopes),
        )

    def __call__(self, z: Array) -> Array:
        """At points of shape (dimensions, count)."""
        result = np.full(z.shape[1], -np.inf)
        _interpolate(*self._arguments, packed(z), result)
        return result


@kernel
def _last_not_above(table: Array, count: int, value: float) -> int:
    """Among the first `count` of an increasing table, or -1."""
    low, high = -1, count
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if table[middle] <= value else (low, middle)
    return low


@kernel
def _interpolate(
    edges: Array,
    shape: Array,
    cells: Array,
    corners: Array,
    rows: Array,
    steps: Array,
    values: Array,
    slopes: Array,
    z: Array,
    result: Array,
) -> None:
    shares, widths = np.empty(len(z)), np.empty(len(z))
    for point in range(len(result)):
        key = 0
        for axis in range(len(z)):
            place = _last_not_above(edges[axis], shape[axis], z[axis, point])
            if not 0 <= place < shape[axis] - 1:
                key = -1
                break
            key, widths[axis] = key * shape[axis] + place, edges[axis, place + 1] - edges[axis, place]
            shares[axis] = min(max((z[axis, point] - edges[axis, place]) / widths[axis], 1e-9), 1 - 1e-9)
        cell = _last_not_above(cells, len(cells), float(key))
        if cell < 0 or cells[cell] != key:
            continue
        smooth, rough, mass, highest, lowest, whole = 0.0, 0.0, 0.0, -np.inf, np.inf, True
        for corner in range(len(corners)):
            row = rows[cell, corner]
            if row < 0:
                whole = False
                continue
            value = cubic = tangent = values[row]
            weight, fall = 1.0, 0.0
            for axis in range(len(z)):
                signed = shares[axis] - corners[corner, axis]
                far, rise = abs(signed), slopes[row, axis] * signed * widths[axis]
                weight *= 1 - far
                cubic += value * far * (1 - 2 * far) + rise * (1 - far)
                tangent += rise
                fall += 0.35 * (far * steps[axis]) ** 2
            smooth, rough, mass = (
                smooth + weight * cubic,
                rough + weight * (min(tangent, value + 3) - fall),
                mass + weight,
            )
            highest, lowest = max(highest, value), min(lowest, tangent)
        # Next to a cliff a cubic overshoots. Tangent planes bound a concave density from above.
        result[point] = min(smooth if whole else rough / mass, highest + 1.5, max(lowest, highest - 3) + 0.3)
