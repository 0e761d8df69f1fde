"""Designs that depend on θ, because some nodes enter times an estimated coefficient: η = A(s(θ) ∘ x) + offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.twice import TwiceDesign, TwiceProducts
from inlavb._model.hyperparameters import View
from inlavb._types import Array


@dataclass(frozen=True)
class Scaling:
    """Each of the view's hyperparameters multiplies its own `nodes`. No node is under two.

    For a `TwiceDesign`, the `size` and the nodes are those of the doubled field.
    """

    view: View
    nodes: dict[str, Array]
    size: int

    def factors(self, theta: Array) -> Array:
        factors = np.ones((len(theta), self.size))
        for name, value in self.view.values(theta).items():
            # At exactly 0 a row would lose the direction of its node.
            factors[:, self.nodes[name]] = np.where(value == 0, 1e-12, value)[:, None]
        return factors


@dataclass(frozen=True)
class ScaledDesign:
    """A design at a batch of θ. A batch of one serves any number of fields."""

    base: Any
    factors: Array

    def __len__(self) -> int:
        return len(self.base)

    def apply(self, field: Array) -> Array:
        return self.apart.apply(self.scale(field))

    def predictor(self, field: Array) -> Array:
        return self.apart.predictor(self.scale(field))

    def transpose(self, by_row: Array) -> Array:
        return self._folded(self.apart.transpose(by_row) * self.factors)

    def matrix(self) -> Array:
        """As a dense array, for a few rows at one θ."""
        return self._folded(self.apart.matrix() * self.factors)

    @property
    def apart(self) -> Any:
        """The design that has a column for each factor."""
        return self.base.apart if isinstance(self.base, TwiceDesign) else self.base

    def scale(self, field: Array) -> Array:
        """The field that `apart` takes."""
        return (field if self.apart is self.base else np.tile(field, 2)) * self.factors

    def _folded(self, by_factor: Array) -> Array:
        return by_factor if self.apart is self.base else np.add(*np.split(by_factor, 2, axis=1))


class ScaledProducts:
    def __init__(self, base: Any, factors: Array, pattern: Pattern) -> None:
        self._base, self.factors = base, factors
        pattern = base.own if isinstance(base, TwiceProducts) else pattern
        self._by_entry = factors[:, pattern.rows] * factors[:, pattern.columns]

    def add_gram(self, by_row: Array, values: Array) -> None:
        if isinstance(self._base, TwiceProducts):
            self._base.add_gram(by_row, values, self._by_entry)
            return
        plain = np.zeros(values.shape)
        self._base.add_gram(by_row, plain)
        values += plain * self._by_entry

    def variances(self, covariance: Array) -> Array:
        if isinstance(self._base, TwiceProducts):
            return self._base.variances(covariance, self._by_entry)
        return self._base.variances(covariance * self._by_entry)
