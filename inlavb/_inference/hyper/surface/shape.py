"""What a Gaussian process assumes about the log likelihood of θ's normal scores.

Each score z has its own clock u(z), which slows to a stop where the likelihood levels off, as it does once a term's sd
is negligible. Two points whose clocks differ by δ have the correlation

    exp Σⱼ aⱼ (exp(−δⱼ² / 2) − 1).

A small aⱼ makes coordinate j nearly additive, and a large one lets it interact with the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inlavb._inference.hyper.importance.scores import GRID, SPACING, look_up
from inlavb._types import Array

_BOUNDED = GRID / (1 + (GRID / 4) ** 4) ** 0.25  # Beyond the points, a clock should not run away.
# The log of a clock's rate is a sum of these: a level, a trend, and a bend on each side.
_BASIS = np.array([np.ones(len(GRID)), _BOUNDED, *(np.logaddexp(0, 2 * side * _BOUNDED) ** 2 / 4 for side in (-1, 1))])
_LOG_RATES = -12.0, 3.0

# The mean and the sd that are expected of each number, as found on random analyses.
_EACH = np.array([(-1.5, 0.6), (0.0, 0.3), (-0.1, 0.2), (0.0, 0.1), (-1.7, 1.2)])  # The rate's four, and log a.
_COMMON = np.array([(2.9, 1.0), (-5.7, 1.3), (-3.3, 1.0)])  # The logs of the amplitude and of the two noises.


@dataclass(frozen=True)
class Shape:
    """`standard` holds all the numbers, each in the sds that are expected of it."""

    standard: Array

    @classmethod
    def usual(cls, size: int) -> "Shape":
        return cls(np.zeros(size * len(_EACH) + len(_COMMON)))

    @cached_property
    def _each(self) -> Array:
        return _EACH[:, 0] + _EACH[:, 1] * self.standard[: -len(_COMMON)].reshape(-1, len(_EACH))

    @cached_property
    def _common(self) -> Array:
        return np.exp(_COMMON[:, 0] + _COMMON[:, 1] * self.standard[-len(_COMMON) :])

    @cached_property
    def couplings(self) -> Array:
        """The aⱼ."""
        return np.exp(self._each[:, -1])

    @property
    def variance(self) -> float:
        return float(self._common[0] ** 2)

    @property
    def noises(self) -> Array:
        """The variance of every point's error, and that of the further error on a cliff."""
        return self._common[1:] ** 2

    @cached_property
    def rates(self) -> Array:
        """du/dz along the grid of scores, a row for each coordinate."""
        return np.exp(np.clip(self._each[:, :-1] @ _BASIS, *_LOG_RATES))

    @cached_property
    def clocks(self) -> Array:
        return _integral(self.rates)

    def gradient(self, scores: Array, by_clock: Array, by_log_rate: Array, by_logs: Array) -> Array:
        """In `standard`, from that in the clocks and rates at some scores, and in the logs of all the rest."""
        changes = self.rates * _BASIS[:, None]
        by_basis = np.vecdot(look_up(_integral(changes), scores), by_clock)
        by_basis += np.vecdot(look_up(changes, scores) / look_up(self.rates, scores), by_log_rate)
        each = np.column_stack([by_basis.T, by_logs[: -len(_COMMON)]])
        return np.concatenate([(each * _EACH[:, 1]).ravel(), by_logs[-len(_COMMON) :] * _COMMON[:, 1]])


def _integral(rates: Array) -> Array:
    return (np.cumsum(rates, axis=-1) - rates / 2) * SPACING
