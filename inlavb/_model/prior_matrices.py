"""The fixed sparse matrices whose weighted sum is the field's prior precision."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array


class Bases:
    """From each component's count of matrices, and its entries' matrices, places on the pattern and values.

    spans: each component's matrices among them all.
    entries: the places that any of them has an entry in.
    """

    def __init__(self, pattern: Pattern, components: Sequence[tuple[int, Array, Array, Array]]) -> None:
        counts, which, places, data = zip(*components)
        ends = np.cumsum([0, *counts]).tolist()
        self.spans, self._pattern = [slice(*pair) for pair in zip(ends, ends[1:])], pattern
        owners = np.concatenate([own + first for own, first in zip(which, ends)])
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(ends[-1] + 1))
        positions = np.concatenate(places)[order]
        self._arguments = packed(starts, np.int64), packed(positions, np.int64), packed(np.concatenate(data)[order])
        self.entries = np.flatnonzero(np.bincount(positions))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A row for each matrix, on the pattern."""
        starts, places, data = self._arguments
        matrix = sparse.csr_array((data, places, starts), (len(starts) - 1, len(self._pattern)), copy=True)
        matrix.sum_duplicates()
        return matrix

    def combine(self, weights: Sequence[Array], batch: int) -> Array:
        """The precision on the pattern, from each component's weights."""
        stacked, precision = np.empty((batch, self.spans[-1].stop)), np.zeros((batch, len(self._pattern)))
        for span, own in zip(self.spans, weights):
            stacked[:, span] = own
        _combine(*self._arguments, stacked, precision)
        return precision

    def traces(self, left: Array, right: Array, covariance: Array | None) -> Array:
        """leftᵀ M right + tr(M · covariance), for each matrix M."""
        pattern, traces = self._pattern, np.empty((len(left), self.spans[-1].stop))
        covariance = np.zeros((len(left), 0)) if covariance is None else packed(covariance)
        assert left.shape == right.shape and len(covariance) == len(left)  # The kernel checks no bounds.
        _traces(*self._arguments, pattern.rows, pattern.columns, packed(left), packed(right), covariance, traces)
        return traces


@kernel
def _combine(starts: Array, places: Array, data: Array, weights: Array, precision: Array) -> None:
    entries, values = pointer(places, 0), pointer(data, 0)
    for member in range(len(weights)):
        out = pointer(precision, member * precision.shape[1])
        for matrix in range(weights.shape[1]):
            weight = weights[member, matrix]
            for term in range(starts[matrix], starts[matrix + 1]):
                out[entries[term]] += weight * values[term]


@kernel
def _traces(
    starts: Array,
    places: Array,
    data: Array,
    rows: Array,
    columns: Array,
    left: Array,
    right: Array,
    covariance: Array,
    traces: Array,
) -> None:
    entries, values, all_rows, all_columns = pointer(places, 0), pointer(data, 0), pointer(rows, 0), pointer(columns, 0)
    for member in range(len(left)):
        first, second = pointer(left, member * left.shape[1]), pointer(right, member * left.shape[1])
        spread = pointer(covariance, member * covariance.shape[1])
        for matrix in range(traces.shape[1]):
            total = 0.0
            for term in range(starts[matrix], starts[matrix + 1]):
                row, column = all_rows[entries[term]], all_columns[entries[term]]
                both = first[row] * second[column] + first[column] * second[row]
                if covariance.shape[1]:
                    both += 2 * spread[entries[term]]
                total += values[term] * both * (0.5 if row == column else 1.0)
            traces[member, matrix] = total
