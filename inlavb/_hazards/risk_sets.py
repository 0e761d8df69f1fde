"""Who is at risk in which interval of time, and for how long.

Intervals are closed on the right, so a spell (entry, end] is at risk in the interval that holds its end.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._hazards.runs import expand_runs
from inlavb._types import Array


@dataclass(frozen=True)
class RiskSets:
    """Spells cut into pieces, one for each interval that they are at risk in. An interval's pieces are its risk set.

    first, counts: by spell, its first interval and its number of pieces.
    owners, intervals: by piece, its spell and its interval. A spell's pieces are adjacent, in order of time.
    starts, stops: by piece, its ends in time.
    """

    first: Array
    counts: Array
    owners: Array
    intervals: Array
    starts: Array
    stops: Array

    @property
    def is_last(self) -> Array:
        """Which pieces end their spell, and so hold any event."""
        return np.diff(self.owners, append=-1) != 0


def risk_sets(edges: Array, entry: Array, end: Array) -> RiskSets:
    """Cut the spells (entry, end] at the `edges`, which span them all."""
    first = np.searchsorted(edges, entry, side="right") - 1
    counts = np.searchsorted(edges, end, side="left") - first
    owners, intervals = expand_runs(first, counts)
    starts = np.maximum(edges[intervals], entry[owners])
    stops = np.minimum(edges[intervals + 1], end[owners])
    return RiskSets(first, counts, owners, intervals, starts, stops)
