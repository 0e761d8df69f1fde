"""How a family's own parameters sharpen the likelihood of rows that always peak at their own observation.

Where a term has a node for each row, the noise's scale can shrink without limit. Sites must then follow it exactly,
far beyond any θ at which they were fitted.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array

_OFFSETS = np.arange(-12.25, 12.5, 0.5)  # From θ's mode. No corner of the table falls on it.
_OFF_PEAK = 1e-3  # In the row's own sds.


@dataclass(frozen=True)
class Sharpness:
    """rows: whether each has a peak that stays put, and `peaks` where that is.

    curves: by coordinate of θ, a grid and the rise of those rows' mean log curvature along it.
    """

    rows: Array
    peaks: Array
    curves: dict[int, tuple[Array, Array]]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, block: RowBlock, theta: Array) -> "Sharpness":
        peaks = block.guess
        if block.coupled:  # Its weights are tabled along the θ that shadow its parameters, so it needs no curves.
            _, slope, bend = (row[0] for row in block.rows(block.view.values(theta[None]), peaks[None], 2))
            return cls(block.own_rows & (slope**2 < -(_OFF_PEAK**2) * bend), peaks, {})
        coordinates = block.view.coordinates

        def derivatives(coordinate: int, offset: float) -> tuple[Array, Array]:
            moved = theta + offset * (np.arange(len(theta)) == coordinate)
            _, slope, bend = block.rows(block.view.values(moved[None]), peaks[None], 2)
            return slope[0], -bend[0]

        rows = np.full(len(peaks), bool(coordinates))
        for slope, weight in (derivatives(coordinate, offset) for coordinate in coordinates for offset in (-1, 1)):
            rows &= (weight > 0) & (slope**2 < _OFF_PEAK**2 * weight)
        curves = {}
        for coordinate in coordinates if rows.any() else ():
            logs = np.array([np.log(derivatives(coordinate, offset)[1][rows]).mean() for offset in _OFFSETS])
            if (known := np.isfinite(logs)).any():
                rises = logs[known] - np.interp(0, _OFFSETS[known], logs[known])
                curves[coordinate] = theta[coordinate] + _OFFSETS[known], rises
        return cls(rows, peaks, curves)

    def scales(self, theta: Array) -> Array:
        """What multiplies each row's slope, and when squared its weight, at a batch of θ."""
        if not self.curves:
            return np.ones((len(theta), 1))
        rises = sum(np.interp(theta[:, coordinate], *curve) for coordinate, curve in self.curves.items())
        scales = np.exp(rises / 2)[:, None]
        return scales if self.rows.all() else np.where(self.rows, scales, 1.0)
