"""How well predicted risks order and match censored times. Each takes n log n operations."""

import numpy as np

from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array
from inlavb.families._response import Response

_TIED = 1e-12  # Of the largest risk. Rows with equal covariates may differ by this much through rounding.
_LEAVE, _FAIL, _ENTER = range(3)  # In the order in which they count at one moment.


def concordance(spells: Response, strata: Array, weights: Array, risks: Array) -> float:
    """Harrell's C: among pairs of an event and a row that outlasts it in its stratum, the share in the right order.

    Equal risks count as half. Tied events are no pair, and a row censored at an event's time outlasts it.
    """
    assert spells.entry is not None and spells.upper is not None
    rows = np.arange(len(risks))
    failing = np.flatnonzero(spells.upper == spells.y)
    # At one time the events leave, are compared with those who stay, and only then do others leave or enter.
    actions = np.r_[np.full(len(rows), _LEAVE), np.full(len(failing), _FAIL), np.full(len(rows), _ENTER)]
    stages = np.where((actions == _LEAVE) & (np.resize(spells.upper, len(actions)) == np.inf), _ENTER, actions)
    actors = np.r_[rows, failing, rows]
    times = np.r_[spells.y, spells.y[failing], spells.entry]
    order = np.lexsort([stages, times, strata[actors]])
    actors = actors[order]
    ranks = packed(_ranks(risks)[actors], np.int64)
    right, pairs = _sweep(packed(actions[order], np.int64), ranks, packed(weights[actors]), np.zeros(ranks.max() + 2))
    return right / pairs if pairs > _TIED * weights.min() ** 2 else np.nan


@kernel
def _sweep(actions: Array, ranks: Array, weights: Array, tree: Array) -> tuple[float, float]:
    """A Fenwick tree holds the weight at risk by rank."""
    right = pairs = at_risk = 0.0
    present = 0
    for step in range(len(actions)):
        if actions[step] != _FAIL:
            sign = 1 if actions[step] == _ENTER else -1
            present += sign
            at_risk += sign * weights[step]
            node = ranks[step] + 1
            while node < len(tree):
                tree[node] += sign * weights[step]
                node += node & -node
        elif present:
            pairs += weights[step] * at_risk
            for node in (ranks[step], ranks[step] + 1):  # Those below, and those below or equal.
                while node > 0:
                    right += weights[step] * tree[node] / 2
                    node -= node & -node
    return right, pairs


def _ranks(risks: Array) -> Array:
    order = np.argsort(risks)
    rises = np.diff(risks[order]) > _TIED * np.abs(risks).max()
    ranks = np.empty(len(risks), np.int64)
    ranks[order] = np.r_[0, np.cumsum(rises)]
    return ranks


def brier_and_auc(spells: Response, weights: Array, times: Array, survival: Array) -> Array:
    """By time, from each row's predicted `survival` at it (Graf and others 1999; Uno and others 2007).

    Cases have had the event by that time, and controls are followed beyond it. Each stands for those like it who were
    censored, by one over its chance of having been followed so long. A score without the rows that it needs is NaN.
    """
    events = np.asarray(spells.upper == spells.y)
    at_ends, at_times = _follow_up_chances(spells.y, events, weights, times)
    found = np.full((len(times), 2), np.nan)
    for place, time in enumerate(times):
        chances = survival[:, place]
        if not (spells.y > time).any() or np.isnan(chances).any():
            continue
        cases = weights * (events & (spells.y <= time)) / at_ends
        controls = weights * (spells.y > time) / at_times[place]
        found[place, 0] = (cases @ chances**2 + controls @ (1 - chances) ** 2) / weights.sum()
        if cases.any():
            ranks = _ranks(-chances)
            by_rank = np.bincount(ranks, controls)
            below = np.cumsum(by_rank) - by_rank / 2
            found[place, 1] = cases @ below[ranks] / (cases.sum() * controls.sum())
    return found


def _follow_up_chances(ends: Array, events: Array, weights: Array, times: Array) -> tuple[Array, Array]:
    """Kaplan and Meier's chances of being uncensored just before each row's end, and at each of the times.

    Where an event ties with a censoring it comes first.
    """
    distinct, places = np.unique(ends, return_inverse=True)
    censored = np.bincount(places, weights * ~events)
    leaving = np.bincount(places, weights)
    later = np.r_[np.cumsum(leaving[::-1])[::-1][1:], 0]
    staying = np.divide(later, later + censored, out=np.ones(len(distinct)), where=censored > 0)
    chances = np.r_[1, np.cumprod(staying)]
    return chances[places], chances[np.searchsorted(distinct, times, side="right")]
