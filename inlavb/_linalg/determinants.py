"""Log determinants of a family of matrices. With one parameter, a few factorisations give them all."""

import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import chebyshev

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

# Σ log(eᵗ + λ) is analytic within π of the real axis, so these give about nine digits of each term.
_PIECE_WIDTH, _PIECE_NODES = 3.0, 13
_NODES = chebyshev.chebpts1(_PIECE_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _PIECE_NODES - 1))


class Interpolant:
    """A costly smooth function of one number, as Chebyshev pieces that are each computed when first needed."""

    def __init__(self, function: Callable[[Array], Array], centre: float = 0.0) -> None:
        self._function, self._centre = function, centre
        self._pieces: dict[int, Array] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        position = np.fmin(np.fmax(points - self._centre, -300), 300) / _PIECE_WIDTH
        pieces = np.rint(position)
        needed = np.unique(pieces)
        coefficients = np.array([self._piece(int(piece)) for piece in needed])[np.searchsorted(needed, pieces)]
        if derivative:
            coefficients = chebyshev.chebder(coefficients, derivative, scl=2 / _PIECE_WIDTH, axis=1)
        angles = np.arccos(2 * (position - pieces))[:, None] * np.arange(coefficients.shape[1])
        return np.sum(coefficients * np.cos(angles), axis=1)

    def _piece(self, piece: int) -> Array:
        with self._lock:
            if piece not in self._pieces:
                values = self._function(self._centre + _PIECE_WIDTH * (piece + _NODES / 2))
                self._pieces[piece] = _TO_COEFFICIENTS @ values
            return self._pieces[piece]


class ShiftedDeterminant:
    """log|eᵗ D + G| in t, for a positive diagonal D and a positive semi-definite G."""

    def __init__(self, diagonal: Array, matrix: sparse.sparray) -> None:
        upper = sparse.triu(matrix, format="coo")
        pattern = Pattern(len(diagonal), upper.row, upper.col)
        self._analysis, self._diagonal = analyse(pattern), diagonal
        self._values = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern)).astype(float)

    def __call__(self, shifts: Array) -> Array:
        batches = np.array_split(shifts, min(len(shifts), 1 + len(shifts) * self._analysis.entries // 1_000_000))
        return np.concatenate([self._batch(batch) for batch in batches])

    def _batch(self, shifts: Array) -> Array:
        values = np.tile(self._values, (len(shifts), 1))
        values[:, self._analysis.pattern.diagonal] += np.exp(shifts)[:, None] * self._diagonal
        return self._analysis.factorise(values).log_determinant


class SumDeterminant:
    """log|D + Σ wₖ Gₖ| for any diagonal D and weights w, by a factorisation for each."""

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        uppers = [sparse.triu(matrix, format="coo") for matrix in matrices]
        rows, columns = np.concatenate([upper.coords for upper in uppers], axis=1)
        pattern = Pattern(matrices[0].shape[0], rows, columns)
        self._analysis = analyse(pattern)
        self._values = np.array([np.bincount(pattern.positions(*one.coords), one.data, len(pattern)) for one in uppers])
        self.work = self._analysis.operations / 15 + 12 * self._analysis.entries  # Nanoseconds for one factor.

    def __call__(self, diagonals: Array, weights: Array) -> Array:
        """Each has a row for each member of a batch."""
        size = self._analysis.lanes * max(1, 250_000 // self._analysis.entries)
        starts = range(0, len(weights), size)
        return np.concatenate([self._batch(diagonals[at : at + size], weights[at : at + size]) for at in starts])

    def _batch(self, diagonals: Array, weights: Array) -> Array:
        values = np.einsum("bk,ke->be", weights, self._values)
        values[:, self._analysis.pattern.diagonal] += diagonals
        return self._analysis.factorise(values).log_determinant
