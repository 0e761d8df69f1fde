"""A design whose rows are subjects crossed with runs of consecutive nodes, as in a piecewise-exponential model.

Each subject's covariates are stored once: its rows exist only as elements of vectors.
"""

from functools import cached_property

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._types import Array


class Runs:
    """Subject i has a row for each of `counts[i]` nodes from `first[i]`, which come after all its own nodes."""

    def __init__(self, subjects: Design, first: Array, counts: Array, offset: Array) -> None:
        self.subjects, self.first, self.counts, self.size = subjects, first, counts, subjects.size
        self.starts = np.cumsum(counts) - counts
        self.owners, self.nodes = expand_runs(first, counts)
        self._row_offset = offset
        self.offset = offset + subjects.offset[self.owners]

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def work(self) -> int:
        return self.subjects.work + len(self) * (self.slots[0].shape[1] + 2)

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        design = self.subjects
        nodes = np.broadcast_to(design.dense_nodes, design.dense.shape)
        return np.ascontiguousarray(np.c_[design.indices, nodes]), np.ascontiguousarray(
            np.c_[design.weights, design.dense]
        )

    @cached_property
    def _runs(self) -> tuple[Array, ...]:
        return tuple(packed(part, np.int64) for part in (self.starts, self.counts, self.first))

    def take(self, subjects: slice) -> "Runs":
        starts, counts = self.starts[subjects], self.counts[subjects]
        rows = slice(starts[0], starts[-1] + counts[-1])
        return Runs(self.subjects.take(subjects), self.first[subjects], counts, self._row_offset[rows])

    def with_subjects(self, subjects: Design) -> "Runs":
        return Runs(subjects, self.first, self.counts, self._row_offset)

    def sums(self, by_row: Array) -> tuple[Array, Array]:
        """Over each subject's rows, and over each node's."""
        assert by_row.shape[1] == len(self)  # The kernel checks no bounds.
        by_subject, by_node = np.empty((len(by_row), len(self.counts))), np.zeros((len(by_row), self.size))
        _along_runs(*self._runs, by_subject, by_node, packed(by_row), False)
        return by_subject, by_node

    def spread(self, by_subject: Array, by_node: Array) -> Array:
        """For each row, its subject's value plus its node's."""
        by_row = np.empty((len(by_node), len(self)))
        _along_runs(*self._runs, packed(by_subject), packed(by_node), by_row, True)
        return by_row

    def apply(self, field: Array) -> Array:
        return self.spread(self.subjects.apply(field), field)

    def predictor(self, field: Array) -> Array:
        product = self.apply(field)
        product += self.offset
        return product

    def transpose(self, by_row: Array) -> Array:
        by_subject, product = self.sums(by_row)
        product += self.subjects.transpose(by_subject)
        return product

    def entries(self) -> tuple[Array, Array]:
        nodes = self.slots[0]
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
        nodes, weights = runs.slots
        # A run's entries are adjacent in the pattern, which is sorted by row and then by column.
        self._arguments = runs.starts, runs.counts, pattern.positions(nodes, runs.first[:, None]), weights

    def add_gram(self, by_row: Array, values: Array) -> None:
        by_row = packed(by_row)
        by_subject, by_node = self._runs.sums(by_row)
        self._subjects.add_gram(by_subject, values)
        values[:, self._diagonal] += by_node
        _cross(*self._arguments, by_row, values, True)

    def variances(self, covariance: Array) -> Array:
        variances = self._runs.spread(self._subjects.variances(covariance), covariance.take(self._diagonal, axis=1))
        _cross(*self._arguments, variances, packed(covariance), False)
        return variances


@kernel
def _along_runs(
    starts: Array, counts: Array, first: Array, by_subject: Array, by_node: Array, by_row: Array, to_rows: bool
) -> None:
    for member in range(len(by_row)):
        for subject in range(len(starts)):
            rows = pointer(by_row, member * by_row.shape[1] + starts[subject])
            nodes = pointer(by_node, member * by_node.shape[1] + first[subject])
            if to_rows:
                own = by_subject[member, subject]
                for step in range(counts[subject]):
                    rows[step] = own + nodes[step]
            else:
                total = 0.0
                for step in range(counts[subject]):
                    total += rows[step]
                    nodes[step] += rows[step]
                by_subject[member, subject] = total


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
