"""The lattice's uneven spacing, and a smooth log density between its points."""

from itertools import product

import numpy as np

from inlavb._types import Array

WARP = 0.22


def warp(place: Array) -> Array:
    return np.sinh(WARP * place) / WARP


def unwarp(z: Array) -> Array:
    return np.arcsinh(WARP * z) / WARP


class Interpolant:
    """Adini's element, which is exact for cubics. A cell that lacks corners extrapolates from those it has."""

    def __init__(self, indices: Array, values: Array, slopes: Array, steps: Array) -> None:
        self._steps, self._values, self._slopes = steps[:, None], values, np.ascontiguousarray(slopes.T)
        self._low = indices.min(axis=0) - 1
        self._shape = indices.max(axis=0) + 2 - self._low
        self._strides = np.r_[np.cumprod(self._shape[:0:-1])[::-1], 1]
        self._corners = np.array(list(product((0, 1), repeat=len(steps))))
        keys = (indices - self._low) @ self._strides
        self._cells, places = np.unique(keys - (self._corners @ self._strides)[:, None], return_inverse=True)
        self._rows = np.full((len(self._corners), len(self._cells)), -1)
        self._rows[np.arange(len(self._corners))[:, None], places.reshape(-1, len(keys))] = np.arange(len(keys))

    def __call__(self, z: Array) -> Array:
        """At points of shape (dimensions, count)."""
        result, steps = np.full(z.shape[1], -np.inf), self._steps
        cells = np.floor(unwarp(z) / steps).astype(int)
        shifted = cells - self._low[:, None]
        keys = np.where(
            ((shifted >= 0) & (shifted < self._shape[:, None] - 1)).all(axis=0), self._strides @ shifted, -1
        )
        places = np.minimum(np.searchsorted(self._cells, keys), len(self._cells) - 1)
        inside = np.flatnonzero(self._cells[places] == keys)
        z, cells, places = z.take(inside, axis=1), cells.take(inside, axis=1), places[inside]
        start = warp(cells * steps)
        width = warp((cells + 1) * steps) - start
        share = np.clip((z - start) / width, 1e-9, 1 - 1e-9)

        # Arrays of shape (corners, points), built up one dimension at a time.
        rows = self._rows.take(places, axis=1)
        known, value = rows >= 0, self._values[rows]
        weight, cubic, tangent, fall = known.astype(float), value.copy(), value.copy(), np.zeros(rows.shape)
        for axis, side in enumerate(self._corners.T):
            signed = np.array([share[axis], share[axis] - 1])
            far = np.abs(signed)
            rise, near = self._slopes[axis][rows] * (signed * width[axis])[side], (1 - far)[side]
            weight *= near
            cubic += value * (far * (1 - 2 * far))[side] + rise * near
            tangent += rise
            fall += (0.35 * (far * steps[axis]) ** 2)[side]
        rough = np.sum(weight * (np.minimum(tangent, value + 3) - fall), axis=0) / weight.sum(axis=0)
        # Next to a cliff a cubic overshoots. Tangent planes bound a concave density from above.
        highest, lowest = np.where(known, value, -np.inf).max(axis=0), np.where(known, tangent, np.inf).min(axis=0)
        bound = np.minimum(highest + 1.5, np.maximum(lowest, highest - 3) + 0.3)
        result[inside] = np.minimum(np.where(known.all(axis=0), np.sum(weight * cubic, axis=0), rough), bound)
        return result
