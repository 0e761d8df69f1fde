"""The means and pointwise intervals of hazards and survival, from draws along the last axis."""

import numpy as np
from scipy import special

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import scalar_exp
from inlavb._types import Array

# The draws that are set aside at each end, as a multiple of those beyond the interval: as aimed at, and at most.
_AIM = 1.7
_ROOM = 3


def bands(total: Array, rate: Array, level: float) -> Array:
    """In place of the draws, the mean and ends of the survival, of the cumulative hazard `total` and of the hazard."""
    shape = total.shape[:-1]
    total, rate = (packed(draws).reshape(-1, draws.shape[-1]) for draws in (total, rate))
    mean, low, high = mean_and_ends(total, level)
    chance = np.empty(len(total))
    _mean_chances(total, chance)
    columns = [chance, np.exp(-high), np.exp(-low), mean, low, high, *mean_and_ends(rate, level)]
    return np.column_stack(columns).reshape(*shape, len(columns))


def mean_and_ends(draws: Array, level: float) -> tuple[Array, Array, Array]:
    """Of each row. A lognormal with its moments shows which few draws to sort, and if it misleads all are sorted."""
    count = draws.shape[1]
    # The k-th smallest of n draws has k / (n + 1) of the posterior below it, on average.
    outside = int(np.clip(round((1 - level) / 2 * (count + 1)) - 1, 0, count // 2 - 1))
    score = -special.ndtri(min(_AIM * (outside + 4) / count, 0.999))
    mean = np.empty(len(draws))
    tails = np.empty((2, len(draws), _ROOM * (outside + 4)))
    _set_aside(draws, score, mean, tails)
    tails.partition(outside)
    low, high = tails[0, :, outside], -tails[1, :, outside]
    missed = np.flatnonzero(np.isinf(low) | np.isinf(high))
    low[missed], high[missed] = np.sort(draws[missed], axis=1)[:, [outside, -outside - 1]].T
    return mean, low, high


@kernel
def _set_aside(draws: Array, score: float, means: Array, tails: Array) -> None:
    """Each row's mean, its draws below the normal score −`score`, and minus those above `score`.

    Infinity fills the rest of a tail, or all of one that has no room.
    """
    count, room = draws.shape[1], tails.shape[2]
    kept = np.empty((2, count + 1))
    lows, highs = pointer(kept, 0), pointer(kept, count + 1)
    for row in range(len(draws)):
        own, total, squares = pointer(draws, row * count), 0.0, 0.0
        for draw in range(count):
            total += own[draw]
            squares += own[draw] * own[draw]
        means[row] = total / count
        spread = np.log(squares * count / (total * total))
        low = total / count * np.exp(-score * np.sqrt(spread) - spread / 2)
        high = total / count * np.exp(score * np.sqrt(spread) - spread / 2)
        below = above = 0
        for draw in range(count):
            lows[below] = highs[above] = own[draw]
            below += 1 if own[draw] < low else 0
            above += 1 if own[draw] > high else 0
        for place in range(room):
            tails[0, row, place] = lows[place] if place < below <= room else np.inf
            tails[1, row, place] = -highs[place] if place < above <= room else np.inf


@kernel
def _mean_chances(totals: Array, found: Array) -> None:
    """The mean of exp(−total) along each row."""
    count = totals.shape[1]
    for row in range(len(totals)):
        own, chances = pointer(totals, row * count), 0.0
        for draw in range(count):
            chances += scalar_exp(-own[draw])
        found[row] = chances / count
