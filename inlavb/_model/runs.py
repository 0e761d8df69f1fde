"""A design whose rows are subjects crossed with runs of consecutive nodes, as in a piecewise-exponential model.

Each subject's covariates are stored once: its rows exist only as elements of vectors.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._model.design import Design
from inlavb._types import Array


class Runs:
    """Subject i has a row for each of `counts[i]` nodes from `first[i]`, which come after all its own nodes."""

    def __init__(self, subjects: Design, first: Array, counts: Array, offset: Array) -> None:
        self.subjects, self.first, self.counts, self.size = subjects, first, counts, subjects.size
        self.starts = np.cumsum(counts) - counts
        self.owners, self.nodes = expand_runs(first, counts)
        self.offset = offset + subjects.offset[self.owners]

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def work(self) -> int:
        return self.subjects.work + len(self) * (self._slots[0].shape[1] + 2)

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self)), (self.nodes, np.arange(len(self)))), (self.size, len(self)))

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        design = self.subjects
        nodes = np.broadcast_to(design.dense_nodes, design.dense.shape)
        return np.ascontiguousarray(np.c_[design.indices, nodes]), np.ascontiguousarray(
            np.c_[design.weights, design.dense]
        )

    def by_subject(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.starts, axis=-1)

    def by_node(self, by_row: Array) -> Array:
        return (self._to_nodes @ by_row.T).T

    def apply(self, field: Array) -> Array:
        return self.subjects.apply(field).take(self.owners, axis=1) + field.take(self.nodes, axis=1)

    def predictor(self, field: Array) -> Array:
        return self.apply(field) + self.offset

    def transpose(self, by_row: Array) -> Array:
        product = self.subjects.transpose(self.by_subject(by_row))
        product += self.by_node(by_row)
        return product

    def entries(self) -> tuple[Array, Array]:
        nodes = self._slots[0]
        # Of the runs that meet a node and start together, the longest holds the others.
        keys, codes = np.unique(nodes * self.size + self.first[:, None], return_inverse=True)
        longest = np.zeros(len(keys), np.int64)
        np.maximum.at(longest, codes.ravel(), np.repeat(self.counts, nodes.shape[1]))
        owners, columns = expand_runs(keys % self.size, longest)
        own = self.subjects.entries()
        return np.concatenate([own[0], (keys // self.size)[owners]]), np.concatenate([own[1], columns])

    def on(self, pattern: Pattern) -> "RunProducts":
        return RunProducts(self, pattern)


def expand_runs(first: Array, counts: Array) -> tuple[Array, Array]:
    """Each element's run, and its value."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners]


class RunProducts:
    def __init__(self, runs: Runs, pattern: Pattern) -> None:
        self._runs, self._subjects, self._diagonal = runs, runs.subjects.on(pattern), pattern.diagonal
        nodes, weights = runs._slots
        # A run's entries are adjacent in the pattern, which is sorted by row and then by column.
        self._arguments = runs.starts, runs.counts, pattern.positions(nodes, runs.first[:, None]), weights

    def add_gram(self, by_row: Array, values: Array) -> None:
        by_row = np.require(by_row, float, ["C", "W"])
        self._subjects.add_gram(self._runs.by_subject(by_row), values)
        values[:, self._diagonal] += self._runs.by_node(by_row)
        _cross(*self._arguments, by_row, values, True)

    def variances(self, covariance: Array) -> Array:
        runs = self._runs
        variances = self._subjects.variances(covariance).take(runs.owners, axis=1)
        variances += covariance[:, self._diagonal].take(runs.nodes, axis=1)
        _cross(*self._arguments, variances, np.ascontiguousarray(covariance), False)
        return variances


@kernel
def _cross(
    starts: Array, counts: Array, places: Array, weights: Array, by_row: Array, values: Array, to_values: bool
) -> None:
    for member in range(len(values)):
        for subject in range(len(starts)):
            rows = pointer(by_row, member * by_row.shape[1] + starts[subject])
            for slot in range(places.shape[1]):
                entries = pointer(values, member * values.shape[1] + places[subject, slot])
                source, target = (rows, entries) if to_values else (entries, rows)
                weight = weights[subject, slot] if to_values else 2 * weights[subject, slot]
                for step in range(counts[subject]):
                    target[step] += weight * source[step]
