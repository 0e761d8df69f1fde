"""Inverses of dense matrices that depend on one number, such as a correlation matrix on its range."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inlavb._linalg.cholesky.analysis import Analysis
from inlavb._linalg.cholesky.backends import Interleaved
from inlavb._linalg.cholesky.lanes import LANES
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_MOST_INTERLEAVED = 200  # Rows. Up to here, lanes are two to four times as quick as LAPACK on one matrix after another.
_NUMBERS_AT_ONCE = 30_000  # They stay in the cache.
_KEPT_NUMBERS = 4_000_000


class Inverse(NamedTuple):
    """Both are NaN if the matrix is not positive definite."""

    entries: Array  # The upper triangle, by rows.
    log_determinant: float


class DenseInverses:
    """It keeps the latest, since each is asked for several times in a row, on several threads."""

    def __init__(self, size: int) -> None:
        rows, columns = np.triu_indices(size)
        self._size = size
        self._places = rows * size + columns
        self._analysis = None
        self._batch = 1
        if size <= _MOST_INTERLEAVED:
            self._analysis = Analysis(Pattern(size, rows, columns), np.arange(size), Interleaved)
            self._batch = LANES * max(1, _NUMBERS_AT_ONCE // (LANES * len(rows)))
        self._capacity = int(np.clip(_KEPT_NUMBERS // len(rows), 12, 4096))
        self._kept: OrderedDict[float, Inverse] = OrderedDict()

    def of(self, matrices: Callable[[Array], Array], numbers: Array) -> list[Inverse]:
        """`matrices` gives the upper triangles for some numbers, and must be the same function at every call."""
        keys = numbers.tolist()
        found = {key: inverse for key in keys if (inverse := self._kept.get(key)) is not None}
        missing = [key for key in dict.fromkeys(keys) if key not in found]
        for start in range(0, len(missing), self._batch):
            batch = missing[start : start + self._batch]
            for key, inverse in zip(batch, self._invert(matrices(np.array(batch)))):
                found[key] = self._kept[key] = inverse
        with suppress(KeyError):  # Another thread has made room too.
            while len(self._kept) > self._capacity:
                self._kept.popitem(last=False)
        return [found[key] for key in keys]

    def _invert(self, values: Array) -> list[Inverse]:
        if self._analysis is None:
            return [self._by_lapack(member) for member in values]
        factor = self._analysis.factorise(values)
        entries = factor.selected_inverse()
        entries[factor.failed >= 0] = np.nan
        return list(map(Inverse, entries, (-factor.log_determinant).tolist()))

    def _by_lapack(self, values: Array) -> Inverse:
        matrix = np.zeros(self._size**2)
        matrix[self._places] = values
        root, failed = lapack.dpotrf(matrix.reshape(self._size, -1).T, lower=1, clean=0, overwrite_a=1)
        if failed:
            return Inverse(np.full(len(values), np.nan), np.nan)
        log_determinant = -2 * np.log(root.diagonal()).sum()
        return Inverse(lapack.dpotri(root, lower=1, overwrite_c=1)[0].T.take(self._places), log_determinant)
