"""Normal scores for θ: an increasing map of each coordinate, under which its rough marginal is standard normal.

A log sd has a long tail on one side and a cliff on the other. Its score has neither, so that simple shapes fit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._types import Array

REACH = 7.0  # Of a score.
GRID = np.linspace(-REACH, REACH, 561)
SPACING = GRID[1] - GRID[0]
_KNOWN = 3.3  # Beyond this score little is known of a marginal, and the map goes on straight.
_DEGREE = 5  # Of the polynomial that smooths a map's log slope.


@dataclass(frozen=True)
class Scores:
    """Tables of θ and of log dθ/dscore along the grid, a row for each coordinate."""

    values: Array
    log_slopes: Array

    @classmethod
    def of(cls, marginals: list[Marginal]) -> "Scores":
        log_slopes = np.array([_smooth_log_slope(marginal) for marginal in marginals])
        slopes = np.exp(log_slopes)
        rises = (slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(GRID)
        values = np.cumsum(np.c_[np.zeros(len(rises)), rises], axis=1)
        medians = np.array([marginal.quantile(0.5) for marginal in marginals])
        return cls(values + (medians - values[:, len(GRID) // 2])[:, None], log_slopes)

    def theta(self, scores: Array) -> Array:
        return look_up(self.values, scores).T

    def of_theta(self, theta: Array) -> Array:
        return np.column_stack([np.interp(column, row, GRID) for column, row in zip(theta.T, self.values)])

    def slopes(self, scores: Array) -> Array:
        return np.exp(look_up(self.log_slopes, scores).T)

    def log_volumes(self, scores: Array) -> Array:
        return look_up(self.log_slopes, scores).T.sum(axis=1)

    def log_density(self, scores: Array, log_density: Array, gradient: Array) -> tuple[Array, Array]:
        """A log density of θ and its gradient, as those of the scores."""
        log_slopes = look_up(self.log_slopes, scores).T
        bends = look_up(np.gradient(self.log_slopes, GRID, axis=1), scores).T
        return log_density + log_slopes.sum(axis=1), gradient * np.exp(log_slopes) + bends


def look_up(tables: Array, scores: Array) -> Array:
    """From tables by coordinate and place on the grid, to values by coordinate and point."""
    places = np.clip((scores.T - GRID[0]) / SPACING, 0, len(GRID) - 1.000001, order="C")
    cells = places.astype(np.intp)
    places -= cells
    cells += len(GRID) * np.arange(len(cells))[:, None]
    flat = tables.reshape(*tables.shape[:-2], -1)
    below = flat.take(cells, axis=-1)
    return below + places * (flat[..., 1:].take(cells, axis=-1) - below)


def _smooth_log_slope(marginal: Marginal) -> Array:
    known = GRID[np.abs(GRID) <= _KNOWN]
    slopes = np.gradient(marginal.quantile(special.ndtr(known)), known)
    coefficients = hermite_e.hermefit(known, np.log(slopes), _DEGREE, w=np.exp(-(known**2) / 8))
    # A soft bound keeps the log slope smooth, as the model of the log density needs.
    bounded = GRID / (1 + (GRID / _KNOWN) ** 8) ** (1 / 8)
    return hermite_e.hermeval(bounded, coefficients)
