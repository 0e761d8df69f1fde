"""A design whose rows are subjects crossed with runs of consecutive nodes, as in a piecewise-exponential model.

Each subject's covariates are stored once: its rows exist only as elements of vectors.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import unrolled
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
        subjects = self.subjects
        return subjects.work + len(self) * (subjects.indices.shape[1] + len(subjects.dense_nodes) + 2)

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
        _sum_runs(*self._runs, packed(by_row), by_subject, by_node)
        return by_subject, by_node

    def spread(self, by_subject: Array, by_node: Array) -> Array:
        """For each row, its subject's value plus its node's."""
        by_row = np.empty((len(by_node), len(self)))
        _spread(self.owners, self.nodes, packed(by_subject), packed(by_node), by_row)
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

    @cached_property
    def used_nodes(self) -> Array:
        """Those of the runs."""
        return np.flatnonzero(np.bincount(self.nodes))

    def entries(self) -> tuple[Array, Array]:
        nodes = self.subjects.indices
        # Of the runs that meet a node and start together, the longest holds the others.
        codes, keys = pd.factorize((nodes * self.size + self.first[:, None]).ravel())
        longest = np.zeros(len(keys), np.int64)
        np.maximum.at(longest, codes, np.repeat(self.counts, nodes.shape[1]))
        owners, in_runs = expand_runs(keys % self.size, longest)
        dense = self.subjects.dense_nodes
        own = self.subjects.entries()
        rows = own[0], (keys // self.size)[owners], np.repeat(dense, len(self.used_nodes))
        return np.concatenate(rows), np.concatenate([own[1], in_runs, np.tile(self.used_nodes, len(dense))])

    def on(self, pattern: Pattern) -> "RunProducts":
        return RunProducts(self, pattern)


def expand_runs(first: Array, counts: Array) -> tuple[Array, Array]:
    """Each element's run, and its value."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners]


class RunProducts:
    def __init__(self, runs: Runs, pattern: Pattern) -> None:
        self._runs, self._subjects, self._diagonal = runs, runs.subjects.on(pattern), pattern.diagonal
        nodes, weights = runs.subjects.slots
        # A run's entries are adjacent in the pattern, which is sorted by row and then by column.
        self._slots = runs.starts, runs.counts, pattern.positions(nodes, runs.first[:, None]), weights
        dense = packed(runs.subjects.dense)
        places = np.cumsum(np.bincount(runs.used_nodes)) - 1
        self._columns = runs.owners, places[runs.nodes], dense, unrolled(dense, len(runs))
        self._with_columns = pattern.positions(runs.used_nodes[:, None], runs.subjects.dense_nodes)

    def add_gram(self, by_row: Array, values: Array) -> None:
        by_row = packed(by_row)
        by_subject, by_node = self._runs.sums(by_row)
        self._subjects.add_gram(by_subject, values)
        values[:, self._diagonal] += by_node
        _cross(*self._slots, by_row, values, True)
        with_columns = np.zeros((len(values), *self._with_columns.shape))
        _cross_columns(*self._columns, by_row, with_columns, True)
        values[:, self._with_columns] += with_columns

    def variances(self, covariance: Array) -> Array:
        variances = self._runs.spread(self._subjects.variances(covariance), covariance.take(self._diagonal, axis=1))
        _cross(*self._slots, variances, packed(covariance), False)
        _cross_columns(*self._columns, variances, packed(covariance.take(self._with_columns, axis=1)), False)
        return variances


@kernel
def _sum_runs(starts: Array, counts: Array, first: Array, by_row: Array, by_subject: Array, by_node: Array) -> None:
    for member in range(len(by_row)):
        for subject in range(len(starts)):
            rows = pointer(by_row, member * by_row.shape[1] + starts[subject])
            nodes = pointer(by_node, member * by_node.shape[1] + first[subject])
            total = 0.0
            for step in range(counts[subject]):
                total += rows[step]
                nodes[step] += rows[step]
            by_subject[member, subject] = total


@kernel
def _spread(owners: Array, nodes: Array, by_subject: Array, by_node: Array, by_row: Array) -> None:
    for member in range(len(by_row)):
        own, shared = pointer(by_subject, member * by_subject.shape[1]), pointer(by_node, member * by_node.shape[1])
        out = pointer(by_row, member * len(owners))
        for row in range(len(owners)):
            out[row] = own[owners[row]] + shared[nodes[row]]


@kernel
def _cross_columns(
    owners: Array, places: Array, dense: Array, known: tuple, by_row: Array, table: Array, to_table: bool
) -> None:
    """The table has the entries that join each node of the runs, at `places`, to each dense column."""
    columns = len(known) if len(known) else dense.shape[1]
    for member in range(len(table)):
        rows, own = pointer(by_row, member * len(owners)), pointer(table, member * table.shape[1] * columns)
        for row in range(len(owners)):
            entries, covariates = pointer(own, places[row] * columns), pointer(dense, owners[row] * columns)
            weight, total = rows[row], 0.0
            if to_table:
                for column in range(columns):
                    entries[column] += weight * covariates[column]
            else:
                for column in range(columns):
                    total += entries[column] * covariates[column]
                rows[row] = weight + 2 * total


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
