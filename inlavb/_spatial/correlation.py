"""The Matérn correlation function, with κ = √(8ν) / range."""

from numbers import Real
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import scalar_exp, scalar_log
from inlavb._types import Array

_LEAST_NU = 0.01
_POLYNOMIALS = {0.5: (0.0, 0.0, 1.0), 1.5: (0.0, 1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}
_LOW, _HIGH, _STEP = -30.0, 6.0, 1 / 128  # The table's grid in log distance, which gives about 14 digits.
_NEGLIGIBLE = -100.0  # Exponents stop here: products of still smaller numbers would be denormal, and slow.
_NUMBERS_AT_ONCE = 30_000
_IN_CACHE = 1000  # Numbers.


class Correlation:
    """Called on distances in units of the range. Only the simplest `nu` have closed forms; others use a table."""

    def __init__(self, nu: Any) -> None:
        if isinstance(nu, bool) or not isinstance(nu, Real) or not float(nu) >= _LEAST_NU:
            raise InlavbError(f"nu={nu!r} is no smoothness. Give a number from {_LEAST_NU} up, such as 0.5 or 1.5.")
        self.nu = float(nu)
        self._table = None if self.nu in _POLYNOMIALS or self.nu > 1e12 else packed(_quintics(self.nu).T)

    def __call__(self, distances: Array) -> Array:
        return self._of_squares(packed(np.square(distances)))

    def between(self, one: Array, other: Array, reach: float) -> Array:
        """The matrix for two sets of points, at the range `reach`."""
        squares = np.empty((len(one), len(other)))
        _fill_squares(packed(one), packed(other.T), 1 / reach**2, squares)
        return self._of_squares(squares)

    def _of_squares(self, squares: Array) -> Array:
        """In place, from squared distances."""
        if self._table is not None:
            _look_up(self._table, squares.reshape(-1))
        elif self.nu in _POLYNOMIALS:
            _closed_form(_POLYNOMIALS[self.nu], 8 * self.nu, squares.reshape(-1))
        else:
            np.exp(np.maximum(-2 * squares, _NEGLIGIBLE), out=squares)
        return squares


@kernel
def _fill_squares(one: Array, other: Array, scale: float, squares: Array) -> None:
    """`one` has a row for each point, and `other` a column."""
    count = other.shape[1]
    xs, ys = pointer(other, 0), pointer(other, count)
    for row in range(len(one)):
        out, x, y = pointer(squares, row * count), one[row, 0], one[row, 1]
        for column in range(count):
            out[column] = scale * ((xs[column] - x) * (xs[column] - x) + (ys[column] - y) * (ys[column] - y))


@kernel
def _closed_form(polynomial: tuple[float, float, float], scale: float, squares: Array) -> None:
    own = pointer(squares, 0)
    for place in range(len(squares)):
        scaled = np.minimum(np.sqrt(scale * own[place]), -_NEGLIGIBLE)
        own[place] = ((polynomial[0] * scaled + polynomial[1]) * scaled + polynomial[2]) * scalar_exp(-scaled)


@kernel
def _look_up(table: Array, squares: Array) -> None:
    cells = np.empty(_IN_CACHE, np.int32)
    starts = pointer(cells, 0)
    for first in range(0, len(squares), _IN_CACHE):
        own, count = pointer(squares, first), min(_IN_CACHE, len(squares) - first)
        for place in range(count):
            position = (np.minimum(np.maximum(scalar_log(own[place]) / 2, _LOW), _HIGH - _STEP) - _LOW) / _STEP
            cell = np.floor(position) if position > 0 else 0.0  # NaN stays in the share.
            own[place] = -1.0 if own[place] == 0 else position - cell
            starts[place] = np.int32(6 * cell)
        for place in range(count):
            share, quintic = own[place], pointer(table, starts[place])
            upper = (quintic[0] * share + quintic[1]) * share + quintic[2]
            found = upper * (share * share * share) + (quintic[3] * share + quintic[4]) * share + quintic[5]
            own[place] = 1.0 if share < 0 else found


def distances(one: Array, other: Array) -> Array:
    return np.sqrt((one[:, :1] - other[:, 0]) ** 2 + (one[:, 1:] - other[:, 1]) ** 2)


def _quintics(nu: float) -> Array:
    """Hermite quintics on the grid, highest power first. Cubics are too rough for differences of R⁻¹ in the range.

    The correlation is the mean of exp(−2d² / g) for g ~ Gamma(ν, ν). Unlike the Bessel function, the trapezoid rule
    for that in log g overflows for no ν.
    """
    reach = 40 / nu + 9 / np.sqrt(nu)
    logs = np.arange(-reach, np.log1p(reach), min(0.25, 0.4 / np.sqrt(nu)))
    masses = np.exp(nu * (logs - np.expm1(logs)))
    felt = logs > 2 * _LOW - 5
    masses = masses[felt] / masses.sum()
    squares = np.exp(2 * np.arange(_LOW, _HIGH + _STEP, _STEP))
    pieces = np.array_split(squares, 1 + len(squares) * len(masses) // _NUMBERS_AT_ONCE)
    at_knots = np.hstack([_taylor_terms(piece, np.exp(-logs[felt]), masses) for piece in pieces])
    value, slope, bend = (part[:-1] for part in at_knots)
    # What the Taylor quadratic from the left misses at the right.
    gaps = np.diff(at_knots) - [slope + bend, 2 * bend, 0 * bend]
    return np.array([*np.array([[6, -3, 1], [-15, 7, -2], [10, -4, 1]]) @ gaps, bend, slope, value])


def _taylor_terms(squares: Array, rates: Array, masses: Array) -> Array:
    """The first three of Σ mass · exp(−2d² · rate) in steps of the grid, at some d²."""
    exponents = np.maximum(np.outer(squares, -2 * rates), _NEGLIGIBLE)
    terms = np.exp(exponents)
    value = terms @ masses
    terms *= exponents
    first = terms @ masses
    terms *= exponents
    return np.array([value, 2 * _STEP * first, 2 * _STEP**2 * (terms @ masses + first)])
