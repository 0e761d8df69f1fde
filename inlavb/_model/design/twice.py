"""A design in which a node may enter a row twice, under two coefficients: a marker's level and its slope.

With the factors s and r, η = A(s ∘ x) + B(r ∘ x). That is an ordinary scaled design [A B] of the doubled field (x, x).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import Products
from inlavb._types import Array


@dataclass(frozen=True)
class TwiceDesign(Design):
    """A + B, where B is the last `again` slots. Its factors are s and then r, so twice as long as the field."""

    again: int = 0

    @classmethod
    def joining(cls, first: Design, second: Design) -> "TwiceDesign":
        """B's dense columns become slots, which may repeat a node. Those that are 0 throughout are left out."""
        second = second.multiplied_out()
        indices = np.c_[second.indices, np.broadcast_to(second.dense_nodes, second.dense.shape)]
        weights = np.c_[second.weights, second.dense]
        used = weights.any(axis=0)
        slots = np.c_[first.indices, indices[:, used]], np.c_[first.weights, weights[:, used]]
        return cls(first.size, *slots, first.dense_nodes, first.dense, first.offset, first.factored, int(used.sum()))

    @cached_property
    def apart(self) -> Design:
        """[A B]."""
        slots = self.indices.shape[1]
        indices = self.indices + self.size * (np.arange(slots) >= slots - self.again)
        return Design(2 * self.size, indices, self.weights, self.dense_nodes, self.dense, self.offset, self.factored)

    def on(self, pattern: Pattern) -> "TwiceProducts":
        return TwiceProducts(self.apart, pattern)


class TwiceProducts(Products):
    """The sums of [A B] on its `own` pattern, folded onto the field's. `by_entry` multiplies each of its entries."""

    def __init__(self, apart: Design, pattern: Pattern) -> None:
        self.own = own = Pattern(apart.size, *apart.entries())
        self._apart = apart.on(own)
        self._places = pattern.positions(own.rows % pattern.size, own.columns % pattern.size)
        # A node meets its own double on the diagonal, from both sides.
        counts = own.multiplicity / pattern.multiplicity[self._places]
        self._fold = sparse.csr_array((counts, (self._places, np.arange(len(own)))), (len(pattern), len(own)))

    def add_gram(self, by_row: Array, values: Array, by_entry: Array | float = 1.0) -> None:
        gram = np.zeros((len(values), len(self.own)))
        self._apart.add_gram(by_row, gram)
        values += (self._fold @ (gram * by_entry).T).T

    def variances(self, covariance: Array, by_entry: Array | float = 1.0) -> Array:
        return self._apart.variances(covariance.take(self._places, axis=1) * by_entry)
