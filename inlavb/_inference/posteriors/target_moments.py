"""The means and variances of linear functions of the field, at each integration point.

For a target aᵀx they are aᵀμ and aᵀΣa. The second needs Σ only where a's nodes meet, which the selected inverse holds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.covariances import NUMBERS_AT_ONCE, covariance_columns, factorise_points
from inlavb._inference.posteriors.longer_field import field_for, is_sparse
from inlavb._inference.posteriors.skeleton import by_skeleton
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledDesign, ScaledProducts
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

# With fewer rows or points, or less work in nanoseconds, every point is computed and none is interpolated.
_FEWEST_ROWS = 1000
_FEWEST_POINTS = 12
_LEAST_WORK = 2e7
_FEATURE_NODES = 200
_THETA_FEATURE = 0.05  # The weight of an sd of θ among the features, beside an sd of a node.
_IN_CACHE = 100_000  # Numbers.
_BATCH_NUMBERS = 400_000
_NARROWEST_STRIP = 48
_MEAN_UNIT = 3  # In sds. The errors of means cancel in the mixture more fully than those of sds do.
_TINY = 1e-300


class TargetMoments:
    def __init__(self, model: Model, integration: Integration, targets: Targets) -> None:
        self.model = model
        self.integration = integration
        self.targets = targets
        self._dense = [one for one in targets.extensions if not is_sparse(model, one)]
        sparse = [one for one in targets.extensions if one not in self._dense]
        self._field = field_for(model, integration, targets.design, sparse)

    def everywhere(self) -> tuple[Array, Array]:
        """The means and the sds, by point and target."""
        every = np.arange(len(self.integration.points))
        if self._is_dear():
            return self._interpolated()
        mean, variance = self._over(self._at_batch, every, 2)
        np.maximum(variance, 0, out=variance)
        return mean, np.sqrt(variance, out=variance)

    def fitted_part(self, place: int) -> tuple[Pattern, Any, Array]:
        """At one point, without the new nodes: a pattern, and the products and covariance on it."""
        places = np.array([place])
        field = self._field
        design = self.targets.design
        products = self._field.products
        if field.size > design.size:
            is_new = field.design.indices >= design.size
            products = replace(field.design, weights=np.where(is_new, 0, field.design.weights)).on(field.pattern)
        return field.pattern, self._scaled(products, places), field.covariance(field.slopes(places), places)[0]

    def _is_dear(self) -> bool:
        count = len(self.integration.points)
        rows = len(self.targets.design)
        if rows < _FEWEST_ROWS or count < _FEWEST_POINTS or (self._field.kept and not self._dense):
            return False
        width = sum(len(one.boundary) for one in self._dense)
        return count * (self.model.work + rows * width * (10 + width / 30)) > _LEAST_WORK

    def _interpolated(self) -> tuple[Array, Array]:
        """The log sds are interpolated, and so are the means if they too are dear."""
        weights = self.integration.weights
        rows = len(self.targets.design)
        unit = np.zeros(0)

        def compute(places: Array) -> Array:
            nonlocal unit
            mean, variance = self._over(self._at_batch, places, 2)
            sd = np.sqrt(np.maximum(variance, _TINY))
            unit = unit if len(unit) else _MEAN_UNIT * np.where(variance[0] > 0, sd[0], 1)
            return np.c_[np.log(sd), mean / unit] if self._dense else np.log(sd)

        found = by_skeleton(compute, self._features(), weights)
        mean = found[:, rows:] * unit if self._dense else self._over(self._means, np.arange(len(weights)), 1)[0]
        sd = np.exp(found[:, :rows])
        return mean, np.where(sd > 2 * _TINY**0.5, sd, 0)

    def _features(self) -> Array:
        """By point: θ, and the log sds and the means of some of the nodes that the targets depend on."""
        design = self.targets.design
        used = [design.used_nodes, design.dense_nodes, *(one.boundary for one in self.targets.extensions)]
        nodes = np.concatenate([some[:: 1 + len(some) // _FEATURE_NODES] for some in used])
        points, weights, theta = self.integration.points, self.integration.weights, self.integration.theta
        places = self.model.pattern.diagonal[nodes]
        variances = np.array([point.covariance[places] for point in points])
        free = (variances > 0).all(axis=0)
        features = [np.log(variances[:, free]) / 2]
        if self._dense:
            features.append(
                np.array([point.mean[nodes[free]] for point in points]) / np.sqrt(weights @ variances[:, free])
            )
        spread = np.sqrt(weights @ (theta - weights @ theta) ** 2) + _TINY
        return np.hstack([*(part / np.sqrt(max(free.sum(), 1)) for part in features), _THETA_FEATURE * theta / spread])

    def _over(self, compute: Callable[[Array], tuple[Array, ...]], places: Array, outputs: int) -> list[Array]:
        """`compute` at some of the points, a batch at a time."""
        size = max(1, _BATCH_NUMBERS // (len(self.targets.design) + self._field.size))
        if outputs > 1:  # Variances take far more.
            most = _BATCH_NUMBERS if self._field.kept else NUMBERS_AT_ONCE
            size = 1 if self._dense else max(1, most // (len(self.targets.design) + self._field.numbers))
        lanes = self.model.analysis.lanes
        size -= size % lanes if size > lanes else 0
        if size >= len(places):
            return list(compute(places))
        found = [np.empty((len(places), len(self.targets.design))) for _ in range(outputs)]

        def fill(start: int) -> None:
            for table, values in zip(found, compute(places[start : start + size])):
                table[start : start + size] = values

        with Runner() as runner:
            runner.map(fill, [(start,) for start in range(0, len(places), size)], self.model.analysis.memory)
        return found

    def _design(self, places: Array) -> Design | ScaledDesign:
        if self.targets.scaling is None:
            return self._field.design
        return ScaledDesign(self._field.design, self._factors(places))

    def _factors(self, places: Array) -> Array:
        """By which θ multiplies each node of the longer field."""
        assert self.targets.scaling is not None
        return self._field.factors(self.targets.scaling.factors(self.integration.theta[places]))

    def _scaled(self, products: Any, places: Array) -> Any:
        if self.targets.scaling is None:
            return products
        return ScaledProducts(products, self._factors(places), self._field.pattern)

    def _means(self, places: Array, slopes: Array | None = None) -> tuple[Array]:
        fields = np.array([self.integration.points[place].mean for place in places])
        slopes = self._field.slopes(places) if slopes is None else slopes
        return (self._design(places).predictor(self._field.lengthened(slopes, fields)),)

    def _at_batch(self, places: Array) -> tuple[Array, Array]:
        slopes = self._field.slopes(places)
        variance = self._scaled(self._field.products, places).variances(self._field.covariance(slopes, places))
        (mean,) = self._means(places, slopes)
        if self._dense:
            self._add_dense(places, slopes, mean[0], variance[0])
        return mean, variance

    def _add_dense(self, places: Array, slopes: Array, mean: Array, variance: Array) -> None:
        """At one point, add the new nodes that depend on all of their boundary. See `DenseLaw`.

        Their variance is one quadratic form in a row's features, which takes half a matrix product.
        """
        point = self.integration.points[places[0]]
        laws = [one.dense_law(point.theta) for one in self._dense]
        boundary = np.concatenate([one.boundary for one in self._dense])
        widths = [len(one.boundary) for one in self._dense]
        design = self._design(places)
        firsts = [one.component.first for one in self._dense]
        sizes = design.factors[0, firsts] if isinstance(design, ScaledDesign) else np.ones(len(laws))
        variance += sizes**2 @ np.array([law.variances for law in laws])

        # The whitener may be badly conditioned, so it multiplies once at a time.
        whitener = block_diag(*(law.whitener for law in laws))
        scaled = whitener * np.repeat(sizes, widths)
        gaussian = factorise_points(self.model, self.integration, places)
        columns = whitener @ covariance_columns(gaussian, self.model.size, boundary)[0].T
        white = columns[:, boundary] @ whitener.T - np.diag(np.repeat([law.explained for law in laws], widths))
        form = scaled.T @ white @ scaled
        half = np.tril(form) + np.tril(form.T, -1)
        with_nodes = self._field.lengthened(slopes, scaled.T @ columns)
        if isinstance(design, ScaledDesign):
            design, with_nodes = design.apart, design.scale(with_nodes)
        with_nodes = np.ascontiguousarray(with_nodes.T)
        coefficients = scaled.T @ (whitener @ point.mean[boundary])

        step = max(200, _IN_CACHE // len(boundary))
        for rows in (slice(start, start + step) for start in range(0, len(mean), step)):
            parts = [law.features(rows) for law in laws]
            features = np.hstack(parts) if len(parts) > 1 else parts[0]
            mean[rows] += features @ coefficients
            variance[rows] += _quadratic(features, half) + 2 * _with_rows(
                design.take(rows).multiplied_out(), features, with_nodes
            )


def _quadratic(features: Array, lower: Array) -> Array:
    """Each row's form in a triangular matrix, by strips. SciPy's triangular product would hold Python's lock."""
    total = np.zeros(len(features))
    width = max(_NARROWEST_STRIP, len(lower) // 8)
    for start in range(0, len(lower), width):
        strip = slice(start, start + width)
        total += np.vecdot(features[:, start:] @ lower[start:, strip], features[:, strip])
    return total


def _with_rows(design: Design, features: Array, with_nodes: Array) -> Array:
    """For each row a of the design, aᵀ · with_nodes · features."""
    total = np.vecdot(features @ with_nodes[design.dense_nodes].T, design.dense)
    for nodes, weights in zip(design.indices.T, design.weights.T):
        total += weights * np.vecdot(features, with_nodes[nodes])
    return total


def unit_design(model: Model, nodes: Array) -> Design:
    """A row for each of these nodes."""
    return Design.of(model.size, nodes[:, None], np.ones((len(nodes), 1)))
