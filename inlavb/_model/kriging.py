"""An extension for a term that knows the conditional law of its new nodes."""

from dataclasses import replace

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._model.extension import Extension
from inlavb._model.model import Component
from inlavb._types import Array
from inlavb.latent._base import NewNodes


class Kriging(Extension):
    """Every fitted node is on the boundary, and each row of `design` takes one new node."""

    def __init__(self, component: Component, nodes: NewNodes, design: Design) -> None:
        self.design, self.component, self._nodes = design, component, nodes
        self.boundary = np.arange(component.first, component.nodes.stop)

    def take(self, rows: Array | slice) -> "Kriging":
        """Some rows need only their own nodes."""
        design = self.design.take(rows)
        used, codes = np.unique(design.indices[:, 0], return_inverse=True)
        design = replace(design, size=len(used), indices=codes[:, None])
        return Kriging(self.component, self._nodes.take(used), design)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        variances, slopes = self._nodes.regression(self.component.view.values(theta[None]))
        return self.design.weights[:, 0] ** 2 * variances[self.design.indices[:, 0]], slopes

    def draw(self, theta: Array, fields: Array, generator: np.random.Generator) -> Array:
        values = self.component.view.values(theta[None])
        drawn = self._nodes.draw(values, fields[:, self.component.nodes], generator)
        return drawn[:, self.design.indices[:, 0]] * self.design.weights[:, 0]
