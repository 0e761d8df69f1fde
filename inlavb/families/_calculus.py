"""Arithmetic on `Terms`: a function's value, then its derivatives up to some order of at most 3."""

from collections.abc import Callable, Iterable

import numpy as np

from inlavb._linalg.elementary import expm1, log1p
from inlavb._types import Array, Values

Terms = list[Array]

# Central differences on five points, for the derivatives of orders 1 to 3.
_STENCILS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12


def added(*parts: Terms) -> Terms:
    return [sum(rest, first) for first, *rest in zip(*parts, strict=True)]


def subtracted(left: Terms, right: Terms) -> Terms:
    return [a - b for a, b in zip(left, right, strict=True)]


def rescaled(terms: Terms, slope: Array | float) -> Terms:
    """Turn derivatives in z into derivatives in η, where z = slope · η + constant."""
    if isinstance(slope, float) and abs(slope) == 1:
        return [-term if slope**k < 0 else term for k, term in enumerate(terms)]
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


def differenced(function: Callable[[Array], Array], eta: Array, step: Array | float, order: int) -> Terms:
    """A function's derivatives by central differences."""
    table = np.stack([function(eta + step * shift) for shift in range(-2, 3)])
    return [table[2], *(np.tensordot(_STENCILS[k], table, 1) / step ** (k + 1) for k in range(order))]


def continued(terms: Terms, gap: Array) -> Terms:
    """A function at `gap` beyond where its terms, to at least the second, were taken, as a parabola that bends down."""
    value, slope, bend, *third = terms
    beyond = gap != 0
    bend = np.where(beyond, -np.abs(bend), bend)
    rise = np.where(beyond, bend * gap, 0)
    value = value + np.where(beyond, gap * (slope + rise / 2), 0)
    return [value, slope + rise, bend, *(np.where(beyond, 0, term) for term in third)]


def log_complement(log_probability: Terms) -> Terms:
    """log(1 − P) from log P."""
    value = log_probability[0]
    odds = 1 / expm1(-value)
    outer = [-log1p(odds)]
    if len(log_probability) == 1:
        return outer
    # The chain rule through log P / |log P|, as the powers of the odds themselves overflow when P nears 1.
    size = np.minimum(-value, 1)
    outer.append(-odds * size)
    if len(log_probability) > 2:
        outer.append(outer[1] * (size - outer[1]))
        outer.append(outer[2] * (size - 2 * outer[1]))
    terms = composed(outer, [value, *(term / size for term in log_probability[1:])])
    if odds.all():
        return terms
    return [np.where(odds == 0, 0.0, term) for term in terms]  # The derivatives of log P may be infinite there.


def varies(value: Array | float) -> bool:
    """Whether a parameter has a value for each row, as it does when it has a formula."""
    return np.ndim(value) > 0 and np.shape(value)[-1] > 1


def at_rows(values: Values, rows: Array) -> Values:
    """The parameters of some of the rows."""
    return {name: value[..., rows] if varies(value) else value for name, value in values.items()}


def by_rows(eta: Array, order: int, pieces: Iterable[tuple[Array, Callable[[Array, Array], Terms]]]) -> Terms:
    """Functions that each serve the rows where their mask holds, given those rows and their predictors.

    No two masks overlap, and a row in none is 0. Gathering from the joined parts is far quicker than scattering each.
    A function must read the family's parameters through `at_rows`.
    """
    parts = [[np.zeros((*eta.shape[:-1], 1))] * (order + 1)]
    places = np.zeros(eta.shape[-1], np.intp)
    for mask, function in pieces:
        rows = np.flatnonzero(mask)
        if len(rows) == len(places):
            return function(rows, eta)
        if len(rows):
            places[rows] = places.max() + 1 + np.arange(len(rows))
            parts.append(function(rows, eta.take(rows, axis=-1)))
    return [np.concatenate(terms, axis=-1).take(places, axis=-1) for terms in zip(*parts, strict=True)]
