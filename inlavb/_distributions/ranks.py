"""Order statistics of many draws without sorting them: a histogram tells which bin holds each rank."""

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._types import Array

_DRAWS_A_BIN = 4  # On average, where the bins are to be looked into.
_COARSE_BINS = 512


def moments(values: Array) -> Array:
    """Each row's mean and sd."""
    found = np.empty((len(values), 2))
    _moments(packed(values), found)
    return found


def order_statistics(values: Array, ranks: Array) -> Array:
    """Each row's values of these increasing ranks."""
    count = values.shape[1]
    low, high = values.min(axis=1), values.max(axis=1)
    if count < 4 * len(ranks) * _DRAWS_A_BIN or not np.isfinite(high - low).all():
        return np.sort(values, axis=1)[:, ranks]
    found = np.empty((len(values), len(ranks)))
    bins = np.empty(count, np.int32)
    counts = np.empty(count // _DRAWS_A_BIN, np.int32)
    kept = np.empty(count + 1)
    places = np.empty(len(ranks), np.int64)
    for own, row, least, most in zip(found, packed(values), low, high):
        _count(row, least, most, bins, counts)
        own[:] = np.sort(kept[: _keep(row, bins, counts, ranks, kept, places)])[places]
    return found


def histograms(values: Array, ranks: Array) -> tuple[Array, Array]:
    """For each row, nearly its values of these increasing ranks, and its counts in equal bins between its ends.

    The ranks include both ends, which are exact.
    """
    found = np.empty((len(values), len(ranks)))
    counts = np.empty((len(values), _COARSE_BINS), np.int32)
    _interpolate(packed(values), values.min(axis=1), values.max(axis=1), ranks, counts, found)
    return found, counts


@kernel
def _moments(values: Array, found: Array) -> None:
    count = values.shape[1]
    for row in range(len(values)):
        own, total, squares = pointer(values, row * count), 0.0, 0.0
        for draw in range(count):
            total += own[draw]
        mean = total / count
        for draw in range(count):
            squares += (own[draw] - mean) * (own[draw] - mean)
        found[row, 0], found[row, 1] = mean, np.sqrt(squares / count)


@kernel
def _count(values: Array, low: float, high: float, bins: Array, counts: Array) -> None:
    """Each value's bin, of equal ones from `low` to `high`, and their counts. NaN goes to the first."""
    given, own, totals = pointer(values, 0), pointer(bins, 0), pointer(counts, 0)
    last, scale = len(counts) - 1.0, len(counts) / (high - low)
    for draw in range(len(values)):
        place = (given[draw] - low) * scale
        place = place if place > 0 else 0.0
        own[draw] = np.int32(place if place < last else last)
    for cell in range(len(counts)):
        totals[cell] = 0
    for draw in range(len(values)):
        totals[own[draw]] += 1


@kernel
def _keep(values: Array, bins: Array, counts: Array, ranks: Array, kept: Array, places: Array) -> int:
    """Keep the values in the bins that hold the ranks. Return how many, with each rank's place among them."""
    given, own, totals, out = pointer(values, 0), pointer(bins, 0), pointer(counts, 0), pointer(kept, 0)
    below = taken = wanted = 0
    for cell in range(len(counts)):
        count = totals[cell]
        totals[cell] = 0
        while wanted < len(ranks) and ranks[wanted] < below + count:
            places[wanted] = taken + ranks[wanted] - below
            totals[cell] = 1
            wanted += 1
        below += count
        taken += count * totals[cell]
    taken = 0
    for draw in range(len(values)):
        out[taken] = given[draw]
        taken += totals[own[draw]]
    return taken


@kernel
def _interpolate(values: Array, low: Array, high: Array, ranks: Array, counts: Array, found: Array) -> None:
    """As if each bin's values were evenly spaced in it."""
    bins = np.empty(values.shape[1], np.int32)
    for row in range(len(values)):
        _count(values[row], low[row], high[row], bins, counts[row])
        width = (high[row] - low[row]) / counts.shape[1]
        below = cell = 0
        for wanted in range(len(ranks)):
            while below + counts[row, cell] <= ranks[wanted]:
                below += counts[row, cell]
                cell += 1
            found[row, wanted] = low[row] + width * (cell + (ranks[wanted] - below + 0.5) / counts[row, cell])
        found[row, 0], found[row, len(ranks) - 1] = low[row], high[row]
