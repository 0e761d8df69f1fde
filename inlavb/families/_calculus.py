"""Arithmetic on `Terms`: a function's value, then its derivatives up to some order of at most 3."""

from collections.abc import Callable, Iterable

import numpy as np

from inlavb._types import Array

Terms = list[Array]
Rows = Array | slice


def added(*parts: Terms) -> Terms:
    return [sum(rest, first) for first, *rest in zip(*parts, strict=True)]


def subtracted(left: Terms, right: Terms) -> Terms:
    return [a - b for a, b in zip(left, right, strict=True)]


def rescaled(terms: Terms, slope: Array | float) -> Terms:
    """Turn derivatives in z into derivatives in η, where z = slope · η + constant."""
    return [term * slope**k if k else term for k, term in enumerate(terms)]


def composed(outer: Terms, inner: Terms) -> Terms:
    """The chain rule, where `outer` was evaluated at the value of `inner`."""
    terms = [outer[0]]
    if len(inner) > 1:
        terms.append(outer[1] * inner[1])
    if len(inner) > 2:
        terms.append(outer[2] * inner[1] * inner[1] + outer[1] * inner[2])
    if len(inner) > 3:
        terms.append((outer[3] * inner[1] * inner[1] + 3 * outer[2] * inner[2]) * inner[1] + outer[1] * inner[3])
    return terms


def log_complement(log_probability: Terms) -> Terms:
    """log(1 − P) from log P."""
    value = log_probability[0]
    odds = 1 / np.expm1(-value)
    # The chain rule through log P / |log P|, as the powers of the odds themselves overflow when P nears 1.
    size = np.minimum(-value, 1)
    first = -odds * size
    second = first * (size - first)
    outer = [-np.log1p(odds), first, second, second * (size - 2 * first)]
    terms = composed(outer, [value, *(term / size for term in log_probability[1:])])
    return [np.where(odds == 0, 0.0, term) for term in terms]  # The derivatives of log P may be infinite there.


def by_rows(eta: Array, order: int, pieces: Iterable[tuple[Array, Callable[[Rows], Terms]]]) -> Terms:
    """The sum of functions that are each evaluated only on the rows where their mask holds."""
    total = [np.zeros(eta.shape) for _ in range(order + 1)]
    for mask, function in pieces:
        if mask.any():
            rows = slice(None) if mask.all() else np.flatnonzero(mask)
            for whole, part in zip(total, function(rows), strict=True):
                whole[..., rows] += part
    return total
