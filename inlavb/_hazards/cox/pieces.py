"""Where to cut the steps into pieces, so that the pieces hold no more information than the partial likelihood.

Along a direction of the field, let m be the risk-weighted mean change in the predictor among those at risk at a step.
Partial likelihood compares each event with its own step's m, and a piece with the average of its steps' m. So the
pieces overstate the information by the scatter of m within them, which is their `excess`. Cuts take it away.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._hazards.cox.steps import Steps
from inlavb._types import Array

_MOST_MARKS = 2000  # In one stratum. More would not change where the cuts fall.
_SMALL_STRATUM = 12  # Events. Up to so many, any one may be a piece by itself.
_STEADY_PIECE = 4  # Events. With fewer, a piece's level is far from normal, and costs the corrections time.
_WORTHY_SHARE = 0.25  # Of the best cut's gain. Lesser cuts wait, in case they are not needed.


@dataclass(frozen=True)
class Marks:
    """The steps at which a piece may start: all of them, or evenly spaced ones in a large stratum.

    counts: the steps that each stands for.
    steady: the fewest events of a piece there, unless the coefficients need it smaller.
    """

    steps: Array
    counts: Array
    weights: Array
    steady: Array

    @classmethod
    def among(cls, steps: Steps) -> "Marks":
        sizes = np.diff(steps.bounds)[steps.strata]
        places = np.arange(len(steps)) - steps.bounds[steps.strata]
        chosen = np.flatnonzero(places % -(-sizes // _MOST_MARKS) == 0)
        steady = np.clip(-(-sizes[chosen] // _SMALL_STRATUM), 1, _STEADY_PIECE)
        return cls(chosen, np.diff(chosen, append=len(steps)), np.add.reduceat(steps.weights, chosen), steady)


def even_starts(steps: Steps, marks: Marks, most: int) -> Array:
    """The first steps of up to `most` pieces in each stratum, which hold equal numbers of events."""
    strata = steps.strata[marks.steps]
    sizes = np.diff(steps.bounds)[strata]
    counts = np.clip(sizes // _STEADY_PIECE, 1, most)
    pieces = strata * most + (marks.steps - steps.bounds[strata]) * counts // sizes
    return marks.steps[np.diff(pieces, prepend=-1) != 0]


def excess(marks: Marks, starts: Array, means: Array) -> float:
    """`means` has a row for each mark, and a column for each direction."""
    return float(marks.weights @ np.sum(_Scatter(marks, starts, means).residuals ** 2, axis=1))


def cut_further(
    marks: Marks, starts: Array, means: Array, tolerance: float, costs: Array, budget: float, least: Array | int
) -> Array:
    """Add the best cuts until the excess is within the tolerance, or the `costs` of all the starts reach the budget.

    least: the fewest events that a cut may leave on either side.
    """
    while (surplus := excess(marks, starts, means) - tolerance) > 0:
        places, gains = _Scatter(marks, starts, means).best_cuts(least)
        left = budget - costs[np.searchsorted(marks.steps, starts)].sum()
        wanted = (gains > _WORTHY_SHARE * gains[0]) & (np.cumsum(gains) - gains < surplus)
        wanted &= np.cumsum(costs[places]) <= left
        if not wanted.any():
            break
        starts = np.union1d(starts, marks.steps[places[wanted]])
    return starts


class _Scatter:
    """The means less those of their pieces."""

    def __init__(self, marks: Marks, starts: Array, means: Array) -> None:
        self._marks = marks
        self._firsts = np.searchsorted(marks.steps, starts)
        self._pieces = np.searchsorted(starts, marks.steps, side="right") - 1
        self.residuals = means - self._total(marks.weights[:, None] * means) / self._total(marks.weights)[:, None]

    def _total(self, values: Array) -> Array:
        """For each mark, the sum over its piece."""
        return np.add.reduceat(values, self._firsts)[self._pieces]

    def _before(self, values: Array) -> Array:
        """For each mark, the sum over the earlier ones of its piece."""
        earlier = np.cumsum(values, axis=0) - values
        return earlier - earlier[self._firsts][self._pieces]

    def best_cuts(self, least: Array | int) -> tuple[Array, Array]:
        """The best mark in each piece and the excess that a cut there removes, with the greatest first."""
        marks = self._marks
        events = self._before(marks.counts)
        allowed = (events >= least) & (self._total(marks.counts) - events >= least)
        whole = self._total(marks.weights)
        early = self._before(marks.weights)
        squares = np.sum(self._before(marks.weights[:, None] * self.residuals) ** 2, axis=1)
        gains = np.divide(squares * whole, early * (whole - early), out=np.zeros(len(whole)), where=allowed)
        best = np.lexsort((-gains, self._pieces))[self._firsts]
        best = best[np.argsort(-gains[best], kind="stable")]
        return best, gains[best]
