"""Kaplan and Meier's (1958) estimate of a survival curve."""

import numpy as np
import pandas as pd

from inlavb._types import Array
from inlavb.families._response import Response


def kaplan_meier(response: Response, weights: Array | None, start: float = 0.0) -> pd.Series:
    """Given no event by `start`: the curve at that time, after each event time, and at the last time.

    A row is at risk in (entry, time], and from time 0 itself if it has no delayed entry.
    """
    ends = response.y
    weights = np.ones(len(ends)) if weights is None else weights
    entries = np.zeros(len(ends)) if response.entry is None else response.entry
    events = np.ones(len(ends), bool) if response.upper is None else response.upper == ends
    events &= (ends > start) | (start == 0)
    times, places = np.unique(ends[events], return_inverse=True)
    at_risk = _weight_from(ends, weights, times) - _weight_from(np.where(entries > 0, entries, -1), weights, times)
    chances = np.cumprod(np.r_[1, np.maximum(1 - np.bincount(places, weights[events]) / at_risk, 0)])
    return pd.Series(np.r_[chances, chances[-1]], pd.Index(np.r_[start, times, max(ends.max(), start)], name="time"))


def _weight_from(values: Array, weights: Array, times: Array) -> Array:
    """For each time, the weight of the rows whose value is no earlier."""
    order = np.argsort(values)
    later = np.r_[np.cumsum(weights[order][::-1])[::-1], 0]
    return later[np.searchsorted(values[order], times)]
