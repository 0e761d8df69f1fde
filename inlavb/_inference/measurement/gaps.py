"""From noisy estimates of shifts to a statement of error. Shifts have the shape (replicates, summaries, quantities)."""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.measurement.jackknife import standard_error
from inlavb._types import Array


@dataclass(frozen=True)
class Gap:
    """In posterior sds: the largest shift that was `seen`, its standard error, and the `error` that is beyond noise."""

    seen: float
    noise: float
    error: float

    @property
    def size(self) -> float:
        """A noisy measurement cannot vouch for less than its noise."""
        return max(self.error, self.noise)


def each(shifts: Array) -> list[Gap]:
    """Each quantity's worst summary. The largest of n noises is about √(2 log n) of them, so that much is set aside."""
    noise = standard_error(shifts)
    allowance = 2 * np.log(max(noise.size, 2)) * noise**2
    error = np.sqrt(np.maximum(shifts[0] ** 2 - allowance, 0))
    return list(map(_gap, np.abs(shifts[0]).max(axis=0), noise.max(axis=0), error.max(axis=0)))


def root_mean_square(shifts: Array) -> Gap:
    """Over the quantities, for the worst summary. Noise adds its variance to each square, which is taken off again."""
    variance = np.mean(standard_error(shifts) ** 2, axis=1)
    squares = np.mean(shifts[0] ** 2, axis=1) - variance
    noise = standard_error(np.sqrt(np.mean(shifts**2, axis=2))).max()
    seen = np.sqrt(np.maximum(squares.max(), 0))
    return _gap(seen, noise, np.sqrt(np.maximum(seen**2 - noise**2, 0)))


def _gap(seen: float, noise: float, error: float) -> Gap:
    """What could not be computed counts against the fit."""
    return Gap(float(seen), float(noise), float(error)) if np.isfinite(seen + noise) else Gap(np.inf, 0.0, np.inf)
