"""An extension for a term that knows the conditional law of its new nodes."""

from dataclasses import replace

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._model.extension import DenseLaw, Extension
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

    def dense_law(self, theta: Array) -> DenseLaw:
        values = self.component.view.values(theta[None])
        whitener, variance, explained = self._nodes.prior(values)
        nodes = self.design.indices[:, 0]
        weights = self.design.weights

        def features(rows: slice) -> Array:
            correlations = self._nodes.correlations(values, nodes[rows])
            return correlations if (weights[rows] == 1).all() else correlations * weights[rows]

        return DenseLaw(features, whitener, variance * weights[:, 0] ** 2, explained)

    def expected(self, theta: Array, fields: Array) -> Array:
        law = self.dense_law(theta)
        return fields[:, self.boundary] @ law.whitener.T @ law.whitener @ law.features(slice(None)).T

    def draw(
        self, points: Array, owners: Array, fields: Array, generator: np.random.Generator, jointly: bool = True
    ) -> Array:
        values = self.component.view.values(points[owners])
        return self._nodes.draw(values, fields[:, self.component.nodes], generator, jointly)
