"""Rank-normalised split R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import numpy as np
from scipy import special

from inlavb._types import Array

_NUMBERS_AT_ONCE = 500_000


@np.errstate(all="ignore")
def convergence(draws: Array) -> Array:
    """R-hat, the bulk size and the tail size, a row each, for draws of shape (chains, iterations, quantities).

    A quantity that never moves has NaN.
    """
    chains, length, count = draws.shape
    half, table = length // 2, np.empty((3, count))
    total = 2 * chains * half
    scores = special.ndtri((np.arange(2 * total - 1) / 2 + 0.625) / (total + 0.25)).astype(np.float32)
    size, shape = max(1, _NUMBERS_AT_ONCE // total), (-1, 2 * chains, half)
    for start in range(0, count, size):
        part = draws[:, :, start : start + size]
        part = np.concatenate([part[:, :half], part[:, length - half :]]).reshape(total, -1).T.copy()
        ranks, ordered = _doubled_ranks(part)
        median = (ordered[:, total // 2 - 1, None] + ordered[:, total // 2, None]) / 2
        bulk, folded = scores[ranks].reshape(shape), scores[_doubled_ranks(np.abs(part - median))[0]].reshape(shape)
        edge = int(0.05 * (total - 1))
        low, high = ordered[:, edge, None], ordered[:, -1 - edge, None]
        # After a rejected move a value repeats only to rounding error, which must not decide its side.
        tails = part <= low + 1e-7 * (high - low), part >= high - 1e-7 * (high - low)
        low, high = (_effective(tail.astype(np.float32).reshape(shape)) for tail in tails)
        found = np.fmax(_rhat(bulk), _rhat(folded)), _effective(bulk), np.fmin(low, high)
        table[:, start : start + size] = np.where(ordered[:, 0] < ordered[:, -1], found, np.nan)
    return table


def _doubled_ranks(rows: Array) -> tuple[Array, Array]:
    """Twice each number's rank from 0 in its row, with ties averaged, and the sorted rows."""
    count = rows.shape[1]
    order = (np.argsort(rows, axis=1) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, ranks = rows.ravel()[order], np.empty(rows.size, np.int64)
    new = np.r_[True, ordered[1:] != ordered[:-1]]
    new[::count] = True
    starts = np.flatnonzero(new)
    lengths = np.diff(starts, append=rows.size)
    ranks[order] = np.repeat(2 * (starts % count) + lengths - 1, lengths)
    return ranks.reshape(rows.shape), ordered.reshape(rows.shape)


def _rhat(chains: Array) -> Array:
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _effective(chains: Array) -> Array:
    """By Geyer's initial monotone sequence, for an array of shape (quantities, chains, iterations)."""
    from scipy import fft  # Slow to import, and few fits are sampled.

    _, count, length = chains.shape
    means, padded = chains.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means[:, :, None], padded)
    covariances = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1), padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1)[:, None])
    correlations[:, 0] = 1
    pairs = np.minimum.accumulate(correlations[:, : length - 1 : 2] + correlations[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return count * length / np.maximum(time, 1 / np.log10(count * length))
