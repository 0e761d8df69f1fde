"""The Matérn correlation function, with κ = √(8ν) / range."""

from numbers import Real
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array

_LEAST_NU = 0.01
_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}
_LOW, _HIGH, _STEP = -30.0, 6.0, 1 / 128  # The table's grid in log distance, which gives about 14 digits.
_NEGLIGIBLE = -100.0  # Exponents stop here: products of still smaller numbers would be denormal, and slow.
_NUMBERS_AT_ONCE = 30_000


class Correlation:
    """Called on distances in units of the range. Only the simplest `nu` have closed forms; others use a table."""

    def __init__(self, nu: Any) -> None:
        if isinstance(nu, bool) or not isinstance(nu, Real) or not float(nu) >= _LEAST_NU:
            raise InlavbError(f"nu={nu!r} is no smoothness. Give a number from {_LEAST_NU} up, such as 0.5 or 1.5.")
        self.nu = float(nu)
        self._table = None if self.nu in _POLYNOMIALS or self.nu > 1e12 else packed(_quintics(self.nu).T)

    def __call__(self, distances: Array) -> Array:
        flat, found = distances.ravel(), np.empty(distances.size)
        for start in range(0, len(flat), _NUMBERS_AT_ONCE):
            found[start : start + _NUMBERS_AT_ONCE] = self._part(flat[start : start + _NUMBERS_AT_ONCE])
        return found.reshape(distances.shape)

    def between(self, one: Array, other: Array, reach: float) -> Array:
        """The matrix for two sets of points, at the range `reach`."""
        found, size = np.empty((len(one), len(other))), _NUMBERS_AT_ONCE // len(other) + 1
        for start in range(0, len(one), size):
            found[start : start + size] = self._part(distances(one[start : start + size], other) / reach)
        return found

    def _part(self, distances: Array) -> Array:
        if self._table is not None:
            with np.errstate(divide="ignore"):
                found = packed(np.log(distances))
            _look_up(self._table, found.reshape(-1))
            return found
        if self.nu not in _POLYNOMIALS:
            return np.exp(np.maximum(-2 * distances**2, _NEGLIGIBLE))
        scaled = np.minimum(np.sqrt(8 * self.nu) * distances, -_NEGLIGIBLE)
        return np.polyval(_POLYNOMIALS[self.nu], scaled) * np.exp(-scaled)


@kernel
def _look_up(table: Array, logs: Array) -> None:
    """Replace each log distance by its correlation."""
    for place in range(len(logs)):
        log = logs[place]
        if not log > -np.inf:
            logs[place] = 1.0 if log < 0 else np.nan
            continue
        position = (min(max(log, _LOW), _HIGH - _STEP) - _LOW) / _STEP
        cell = np.uint64(position)
        found = 0.0
        for power in range(6):
            found = found * (position - cell) + table[cell, power]
        logs[place] = found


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
