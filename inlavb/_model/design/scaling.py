"""Designs that depend on θ, because some nodes enter times an estimated coefficient: η = A(s(θ) ∘ x) + offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from inlavb._linalg.pattern import Pattern
from inlavb._model.hyperparameters import View
from inlavb._types import Array


@dataclass(frozen=True)
class Scaling:
    """Each of the view's hyperparameters multiplies its own `nodes`. No node is under two."""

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
        return self.base.apply(field * self.factors)

    def predictor(self, field: Array) -> Array:
        return self.base.predictor(field * self.factors)

    def transpose(self, by_row: Array) -> Array:
        return self.base.transpose(by_row) * self.factors


class ScaledProducts:
    def __init__(self, base: Any, factors: Array, pattern: Pattern) -> None:
        self._base, self.factors = base, factors
        self._by_entry = factors[:, pattern.rows] * factors[:, pattern.columns]

    def add_gram(self, by_row: Array, values: Array) -> None:
        plain = np.zeros(values.shape)
        self._base.add_gram(by_row, plain)
        values += plain * self._by_entry

    def variances(self, covariance: Array) -> Array:
        return self._base.variances(covariance * self._by_entry)
