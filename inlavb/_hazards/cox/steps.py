"""The steps of the partial likelihood, one for each event, and who is at risk in them (Efron 1977).

With relative risks r, a step has the factor 1 / S, where S sums r over those at risk. Of d tied events, each counts in
the j-th of their steps with the share 1 − j/d. The cumulative baseline hazard jumps by 1 / S at each step.
"""

import numpy as np

from inlavb._hazards.cox.range_sums import covering_totals, range_totals
from inlavb._types import Array
from inlavb.families._response import Response


def has_event(spells: Response, weights: Array) -> Array:
    return (spells.upper == spells.y) & (weights > 0)


class Steps:
    """In order of stratum, and then of time. Stratum s has those from `bounds[s]` up to `bounds[s + 1]`.

    weights: the mean case weight of the events that tie with each step.
    ties: each step's group of tied events, which begins at `tie_bounds[tie]`.
    remaining: the share of those that is still at risk.
    """

    def __init__(self, spells: Response, strata: Array, weights: Array, stratum_count: int) -> None:
        events = np.flatnonzero(has_event(spells, weights))
        self._distinct, ranks = np.unique(spells.y[events], return_inverse=True)
        keys = self._key(strata[events], ranks)
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        events = events[order]
        self.times = spells.y[events]
        self.strata = strata[events]
        self.bounds = np.searchsorted(self.strata, np.arange(stratum_count + 1))

        begins = np.diff(self._keys, prepend=-1) != 0
        self.ties = np.cumsum(begins) - 1
        self.tie_bounds = np.append(np.flatnonzero(begins), len(events))
        sizes = np.diff(self.tie_bounds)[self.ties]
        self.weights = np.bincount(self.ties, weights[events])[self.ties] / sizes
        self.remaining = 1 - (np.arange(len(events)) - self.tie_bounds[self.ties]) / sizes

    def __len__(self) -> int:
        return len(self.times)

    def _key(self, strata: Array | int, ranks: Array) -> Array:
        return strata * (len(self._distinct) + 1) + ranks

    def passed(self, strata: Array | int, times: Array) -> Array:
        """The place of the first step that comes after each time in its stratum."""
        order = np.argsort(times)  # A search for rising values stays within the cache.
        ranks = np.searchsorted(self._distinct, np.take(times, order), side="right")
        places = np.empty(len(times), np.intp)
        places[order] = np.searchsorted(self._keys, self._key(np.broadcast_to(strata, len(times))[order], ranks))
        return places


class AtRisk:
    """A spell is wholly at risk from the step `first` up to `whole`, and then in part, in its own tie, up to `stop`."""

    def __init__(self, steps: Steps, spells: Response, strata: Array, weights: Array) -> None:
        assert spells.entry is not None
        self.steps = steps
        self.first = steps.passed(strata, spells.entry)
        self.stop = steps.passed(strata, spells.y)
        self._weights = weights
        self._dying = np.flatnonzero(has_event(spells, weights))
        self._ties = steps.ties[self.stop[self._dying] - 1]
        self.whole = self.stop.copy()
        self.whole[self._dying] = steps.tie_bounds[self._ties]

    def counts(self) -> Array:
        """Of the spells at risk at each step."""
        size = len(self.steps) + 1
        return np.cumsum(np.bincount(self.first, minlength=size) - np.bincount(self.stop, minlength=size))[:-1]

    def totals(self, values: Array, chosen: Array | None = None) -> Array:
        """The weighted sums of the spells' rows of `values` over those at risk, at every step or at the `chosen`."""
        steps = self.steps
        places = np.arange(len(steps)) if chosen is None else chosen
        before = np.r_[0, np.cumsum(np.bincount(places, minlength=len(steps)))]
        weighted = values * self._weights[:, None]
        totals = covering_totals(weighted, before[self.first], before[self.whole], len(places))
        tied = np.column_stack([np.bincount(self._ties, column[self._dying]) for column in weighted.T])
        return totals + steps.remaining[places, None] * tied[steps.ties[places]]

    def jumps(self, risks: Array) -> Array:
        """Of the cumulative baseline hazard, at each step."""
        return self.steps.weights / self.totals(risks[:, None])[:, 0]

    def accrued(self, jumps: Array) -> Array:
        """The sum of the jumps that each spell meets, in its own share of them."""
        in_own_tie = range_totals(jumps * self.steps.remaining, self.whole, self.stop)
        return range_totals(jumps, self.first, self.whole) + in_own_tie

    def within(self, spells: Array, pieces: Array, bounds: Array, jumps: Array) -> tuple[Array, Array]:
        """For spells and pieces that they meet: the baseline hazard accrued there, and the events had.

        Piece p has the steps from `bounds[p]` up to `bounds[p + 1]`.
        """
        accrued = np.add.reduceat(jumps, bounds[:-1])[pieces]
        events = np.zeros(len(pieces))
        cut_short = np.flatnonzero((self.first[spells] > bounds[pieces]) | (self.whole[spells] < bounds[pieces + 1]))
        spells = spells[cut_short]
        first = np.maximum(self.first[spells], bounds[pieces[cut_short]])
        stop = np.minimum(self.stop[spells], bounds[pieces[cut_short] + 1])
        whole = np.clip(self.whole[spells], first, stop)
        in_own_tie = range_totals(jumps * self.steps.remaining, whole, stop)
        accrued[cut_short] = range_totals(jumps, first, whole) + in_own_tie
        events[cut_short] = (stop - whole) / np.maximum(self.stop - self.whole, 1)[spells]
        return accrued, events
