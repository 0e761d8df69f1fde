"""The means and variances of linear functions of the field, at each integration point.

For a target aᵀx they are aᵀμ and aᵀΣa. The second needs Σ only where a's nodes meet, which the selected inverse holds.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.skeleton import by_skeleton
from inlavb._linalg.gaussian import AnyAnalysis, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import Products
from inlavb._model.design.scaling import ScaledDesign, ScaledProducts
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

NUMBERS_AT_ONCE = 2_000_000
_WIDE_BOUNDARY = 20  # Nodes. Each row's work grows with their square.


def factorise_points(model: Model, integration: Integration, members: slice, analysis: AnyAnalysis) -> Gaussian:
    """The Gaussians at some of the points, on the model's pattern or a wider one."""
    precision = np.array([point.precision_in(model) for point in integration.points[members]])
    if analysis is not model.analysis:
        wider = np.zeros((len(precision), len(analysis.pattern)))
        wider[:, analysis.pattern.positions(model.pattern.rows, model.pattern.columns)] = precision
        precision = wider
    return model.gaussian(model.at(integration.theta[members]), precision, analysis)


class TargetMoments:
    def __init__(self, model: Model, integration: Integration, targets: Targets) -> None:
        self.model = model
        self.integration = integration
        self.targets = targets
        self.analysis = _analysis_for(model, targets.design)
        self._products = targets.design.on(self.analysis.pattern)

    def everywhere(self) -> tuple[Array, Array]:
        """The means and the sds, by point and target."""
        if any(len(extension.boundary) >= _WIDE_BOUNDARY for extension in self.targets.extensions):
            mean, variance = by_skeleton(self._at_points, self.targets, self.integration.weights)
        else:
            mean, variance = self._at_points(self.targets, np.arange(len(self.integration.points)))
        np.maximum(variance, 0, out=variance)
        return mean, np.sqrt(variance, out=variance)

    def covariance(self, members: slice) -> Array:
        """On the pattern of `analysis`."""
        if self.analysis is self.model.analysis:
            return np.array([point.covariance for point in self.integration.points[members]])
        return factorise_points(self.model, self.integration, members, self.analysis).selected_covariance()

    def scaled(self, members: slice, products: Products | None = None) -> tuple[Array, Any]:
        """The factors by which θ multiplies each node, and the targets' products with those in them."""
        products = self._products if products is None else products
        if self.targets.scaling is None:
            return np.ones((1, self.model.size)), products
        factors = self.targets.scaling.factors(self.integration.theta[members])
        return factors, ScaledProducts(products, factors, self.analysis.pattern)

    def _at_points(self, some: Targets, places: Array) -> Array:
        """The means and the variances of some of the targets, at some of the points."""
        products = self._products if some is self.targets else some.design.on(self.analysis.pattern)
        found = np.empty((2, len(places), len(some.design)))
        # Only targets with new nodes skip points, and they take one at a time.
        numbers = len(self.targets.design) + 4 * self.analysis.entries
        size = 1 if some.extensions else max(1, NUMBERS_AT_ONCE // numbers)

        def fill(start: int) -> None:
            members = slice(places[start], places[start] + size)
            found[:, start : start + size] = self._at_batch(some, products, members)

        with Runner() as runner:
            runner.map(fill, [(start,) for start in range(0, len(places), size)], self.analysis.memory)
        return found

    def _at_batch(self, some: Targets, products: Products, members: slice) -> tuple[Array, Array]:
        factors, scaled = self.scaled(members, products)
        field = np.array([point.mean for point in self.integration.points[members]])
        mean = ScaledDesign(some.design, factors).predictor(field)
        variance = scaled.variances(self.covariance(members))
        if some.extensions:
            self._add_new_nodes(some, members, factors, mean[0], variance[0])
        return mean, variance

    def _add_new_nodes(self, some: Targets, members: slice, factors: Array, mean: Array, variance: Array) -> None:
        """New nodes are their own noise plus a regression on the boundary, whose covariances take a solve each."""
        (point,) = self.integration.points[members]
        noise, slopes = zip(*(extension.moments(point.theta) for extension in some.extensions))
        sizes = factors[0, [extension.component.first for extension in some.extensions]]
        variance += sizes**2 @ np.array(noise)
        boundary = np.concatenate([extension.boundary for extension in some.extensions])
        if not len(boundary):
            return
        units = unit_design(self.model, boundary).matrix().T
        columns = factorise_points(self.model, self.integration, members, self.model.analysis).solve(units[None])[0]
        at_once = max(1, NUMBERS_AT_ONCE // 10 // len(boundary))
        for start in range(0, len(some.design), at_once):
            rows = slice(start, start + at_once)
            parts = [
                size * extension.design.take(rows).apply(slope.T)
                for extension, slope, size in zip(some.extensions, slopes, sizes)
            ]
            shares = np.concatenate(parts)
            mean[rows] += point.mean[boundary] @ shares
            with_fitted = ScaledDesign(some.design.take(rows), factors).apply(columns.T)
            variance[rows] += np.einsum("ij,ij->j", 2 * with_fitted + columns[boundary] @ shares, shares)


def unit_design(model: Model, nodes: Array) -> Design:
    """A row for each of these nodes."""
    return Design.of(model.size, nodes[:, None], np.ones((len(nodes), 1)))


def _without_idle_slots(design: Design) -> Design:
    """A slot without weight, as a new node leaves, joins nothing: whatever entry it reads is multiplied by zero."""
    if not design.indices.size:
        return design
    heaviest = np.take_along_axis(design.indices, np.abs(design.weights).argmax(axis=1)[:, None], axis=1)
    return replace(design, indices=np.where(design.weights == 0, heaviest, design.indices))


def _analysis_for(model: Model, design: Design) -> AnyAnalysis:
    """The fit's own analysis, or one on a wider pattern if rows join nodes that no fitted row did."""
    rows, columns = design.entries()
    own = model.pattern
    if own.holds(rows, columns) or own.holds(*_without_idle_slots(design).entries()):
        return model.analysis
    return model.analyse(Pattern(own.size, np.r_[own.rows, rows], np.r_[own.columns, columns]))
