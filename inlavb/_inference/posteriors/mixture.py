"""A posterior that mixes the field's conditionals over weighted hyperparameter points."""

from functools import cached_property
from typing import Any

import numpy as np

from inlavb._distributions.marginal import Marginal
from inlavb._distributions.mixture import Mixture
from inlavb._inference.conditional.skewness import Skewness, exact_work
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.skeleton import by_skeleton
from inlavb._linalg.cholesky.analysis import Analysis
from inlavb._linalg.gaussian import Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import Products
from inlavb._model.design.scaling import ScaledProducts
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

_NUMBERS_AT_ONCE = 2_000_000
_WIDE_BOUNDARY = 20  # Nodes. Each row's work grows with their square.
_MOST_EXACT_WORK = 2e10  # Nanoseconds, for the exact skewness of one table.


class MixedPosterior(Posterior):
    """`patience` is the nanoseconds that exact skewness may take for all of the fit's own nodes and rows.

    It may always take a tenth as long as the fit did.
    """

    def __init__(self, model: Model, integration: Integration, description: str, patience: float = 0) -> None:
        over = f", integrated over {integration.description}" if integration.description else ""
        super().__init__(model, description + over, integration.log_evidence)
        self.integration, self.findings = integration, list(integration.findings)
        self._points, self.skewed = integration.points, bool(len(integration.points[0].thirds))
        # How many targets that pays for, and at how many points it pays for all of them.
        self.exact_targets = max(patience, len(self._points) * model.work / 2) / exact_work(model)
        rows = sum(len(getattr(block.plain, "subjects", block.plain)) for block in model.row_blocks)
        self.affordable = int(self.exact_targets // (model.size + rows))

    def coordinate(self, index: int) -> Marginal:
        return self.integration.marginals[index]

    @cached_property
    def _anchors(self) -> tuple[list[int], Array]:
        """The few points at which skewness is computed, and which of them stands for each point."""
        weights, diagonal = self.integration.weights, self.model.pattern.diagonal
        spread = [np.log(np.abs(point.covariance[diagonal]) + 1e-300).mean() for point in self._points]
        order, count = np.argsort(spread), int(np.clip(self.affordable, 1, 3))
        middles = np.cumsum(weights[order]) - weights[order] / 2
        # The wider conditionals make the tails, so the anchors lean towards them.
        chosen = np.unique(np.abs(middles - (np.arange(count)[:, None] + 0.6) / count).argmin(axis=1))
        nearest = np.abs(middles[:, None] - middles[chosen]).argmin(axis=1)
        return order[chosen].tolist(), nearest[np.argsort(order)]

    @cached_property
    def _skewness(self) -> list[Skewness]:
        return [Skewness(self.model, self._points[index]) for index in self._anchors[0]]

    def _mixture(self, mean: Array, sd: Array, skewness: list[Array] | None) -> Mixture:
        smooth(self.integration, mean, sd)
        if skewness is None:
            return Mixture(self.integration.weights, mean, sd, np.zeros((1, mean.shape[1])), np.zeros(len(mean), int))
        return Mixture(self.integration.weights, mean, sd, np.nan_to_num(skewness), self._anchors[1])

    def _exact(self, count: int, few: bool) -> bool:
        return few or (self.affordable > 0 and count * exact_work(self.model) < _MOST_EXACT_WORK)

    @cached_property
    def _own_rows(self) -> Design | None:
        """The model's one design, if the solves for its rows' skewness are the quickest way to the nodes' too."""
        blocks = self.model.row_blocks
        rows = blocks[0].plain if len(blocks) == 1 and blocks[0].scaling is None else None
        return rows if isinstance(rows, Design) and self.affordable and len(rows) < 2 * self.model.size else None

    def nodes(self, indices: Array) -> Mixture:
        places = self.model.pattern.diagonal[indices]
        mean = np.array([point.mean[indices] for point in self._points])
        sd = np.sqrt(np.maximum([point.covariance[places] for point in self._points], 0))
        if not self.skewed:
            return self._mixture(mean, sd, None)
        small = [
            (indices >= part.first) & (indices < part.nodes.stop)
            for part in self.model.components
            if part.labels or part.structure.size < self.exact_targets / 2
        ]
        if not self._exact(len(indices), np.any(small, axis=0).all()):
            return self._mixture(mean, sd, [anchor.local[indices] for anchor in self._skewness])
        if self._own_rows is not None and len(indices) > len(self._own_rows) / 4:
            return self._mixture(mean, sd, [anchor.everything[0][indices] for anchor in self._skewness])
        design = Design.of(self.model.size, indices[:, None], np.ones((len(indices), 1)))
        return self._mixture(mean, sd, [anchor.exact(design) for anchor in self._skewness])

    def largest_skewness(self) -> float:
        """Among the coefficients, given θ."""
        marginals = self.coefficient_marginals if len(self.model.coefficients) else None
        return float(np.abs(marginals.skewness.mean(axis=0)).max()) if isinstance(marginals, Mixture) else 0.0

    def targets(self, targets: Targets) -> Mixture:
        design, model = targets.design, self.model
        analysis = self._analysis_for(design)
        products = design.on(analysis.pattern)

        def moments(some: Targets, places: Array) -> Array:
            own = products if some is targets else some.design.on(analysis.pattern)
            found = np.empty((2, len(places), len(some.design)))
            # Only targets with new nodes skip points, and they take one at a time.
            size = 1 if some.extensions else max(1, _NUMBERS_AT_ONCE // (len(design) + 4 * analysis.entries))

            def fill(start: int) -> None:
                members = slice(places[start], places[start] + size)
                found[:, start : start + size] = self._moments(some, analysis, own, members)

            with Runner() as runner:
                runner.map(fill, [(start,) for start in range(0, len(places), size)], analysis.memory)
            return found

        if any(len(extension.boundary) >= _WIDE_BOUNDARY for extension in targets.extensions):
            mean, variance = by_skeleton(moments, targets, self.integration.weights)
        else:
            mean, variance = moments(targets, np.arange(len(self._points)))
        sd = np.sqrt(np.maximum(variance, 0, out=variance), out=variance)
        if not self.skewed:
            return self._mixture(mean, sd, None)
        skewness = []
        for index, anchor in zip(self._anchors[0], self._skewness):
            covariance = self._covariance(analysis, slice(index, index + 1))
            factors, scaled = self._scaled(targets, analysis, products, slice(index, index + 1))
            own = np.sqrt(np.maximum(scaled.variances(covariance)[0], 0))
            if design.shares_matrix(self._own_rows):
                found = anchor.everything[1]
            elif self._exact(len(design), not design.indices.size and len(design) * exact_work(model) < 1e9):
                found = anchor.exact(design, factors)
            else:
                found = anchor.borrowed(design, analysis.pattern, scaled, covariance[0], own)
            skewness.append(found * np.minimum(own / np.maximum(sd[index], 1e-300), 1) ** 3)  # New nodes add none.
        return self._mixture(mean, sd, skewness)

    def _analysis_for(self, design: Design) -> Analysis:
        """The fit's own analysis, or one on a wider pattern if rows join nodes that no fitted row did."""
        own, (rows, columns) = self.model.pattern, design.entries()
        if own.holds(rows, columns):
            return self.model.analysis
        return self.model.analyse(Pattern(own.size, np.r_[own.rows, rows], np.r_[own.columns, columns]))

    def gaussian(self, members: slice, analysis: Analysis | None = None) -> Gaussian:
        """The factorised precisions at some of the points."""
        own = self.model.pattern
        precision = np.array([point.precision_in(self.model) for point in self._points[members]])
        if analysis is not None and analysis is not self.model.analysis:
            wider = np.zeros((len(precision), len(analysis.pattern)))
            wider[:, analysis.pattern.positions(own.rows, own.columns)] = precision
            precision = wider
        return self.model.gaussian(self.model.at(self.integration.theta[members]), precision, analysis)

    def _covariance(self, analysis: Analysis, members: slice) -> Array:
        if analysis is self.model.analysis:
            return np.array([point.covariance for point in self._points[members]])
        return self.gaussian(members, analysis).selected_covariance()

    def _scaled(self, targets: Targets, analysis: Analysis, products: Products, members: slice) -> tuple[Array, Any]:
        if targets.scaling is None:
            return np.ones((1, self.model.size)), products
        factors = targets.scaling.factors(self.integration.theta[members])
        return factors, ScaledProducts(products, factors, analysis.pattern)

    def _moments(self, targets: Targets, analysis: Analysis, products: Products, members: slice) -> tuple[Array, Array]:
        design, points = targets.design, self._points[members]
        factors, scaled = self._scaled(targets, analysis, products, members)
        mean = design.predictor(np.array([point.mean for point in points]) * factors)
        variance = scaled.variances(self._covariance(analysis, members))
        if not targets.extensions:
            return mean, variance
        # New nodes are their own noise plus a regression on the boundary, whose covariances take a solve each.
        own, slopes = zip(*(extension.moments(points[0].theta) for extension in targets.extensions))
        boundary = np.concatenate([extension.boundary for extension in targets.extensions])
        sizes = factors[0, [extension.component.first for extension in targets.extensions]]
        variance += sizes**2 @ np.array(own)
        if len(boundary):
            units = Design.of(self.model.size, boundary[:, None], np.ones((len(boundary), 1))).matrix().T
            columns = self.gaussian(members).solve(units[None])[0]
            size = max(1, _NUMBERS_AT_ONCE // 10 // len(boundary))
            for rows in (slice(start, start + size) for start in range(0, len(design), size)):
                parts = [
                    scale * extension.design.take(rows).apply(slope.T)
                    for extension, slope, scale in zip(targets.extensions, slopes, sizes)
                ]
                shares = np.concatenate(parts)
                mean[0, rows] += points[0].mean[boundary] @ shares
                covariances = 2 * design.take(rows).apply(columns.T * factors) + columns[boundary] @ shares
                variance[0, rows] += np.einsum("ij,ij->j", covariances, shares)
        return mean, variance

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        return self.integration.draw(count, generator)[1]

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        owners, theta = self.integration.draw(count, generator)
        fields = np.empty((count, self.model.size))
        for index in np.unique(owners):
            point, rows = self._points[index], np.flatnonzero(owners == index)
            skewness = Skewness(self.model, point)
            for part in np.array_split(rows, min(len(rows), 1 + len(rows) * len(point.thirds) // _NUMBERS_AT_ONCE)):
                fields[part] = point.mean + skewness.draw(len(part), generator)
        points, weights = self.integration.theta, self.integration.weights
        if len(points) >= 2 * points.shape[1] > 0:
            # θ lies off its point, and the field's mean moves with it. The move is linear, so constraints still hold.
            means = np.array([point.mean for point in self._points])
            centred = [np.sqrt(weights)[:, None] * (part - weights @ part) for part in (points, means)]
            fields += (theta - points[owners]) @ np.linalg.lstsq(centred[0], centred[1])[0]
        return Draws(theta, fields, points, owners)


def smooth(integration: Integration, mean: Array, sd: Array) -> None:
    """Where θ all but decides a target, widen its components until they overlap, keeping the mixture's mean and sd."""
    weights = integration.weights
    centre = weights @ mean
    between = np.einsum("k,kj,kj->j", weights, mean, mean) - centre**2
    extra = (0.6 * integration.spacing) ** 2 * between - np.einsum("k,kj,kj->j", weights, sd, sd)
    lumpy = np.flatnonzero((extra > 0) & (between > 1e-12 * centre**2))
    mean[:, lumpy] = centre[lumpy] + np.sqrt(1 - extra[lumpy] / between[lumpy]) * (mean[:, lumpy] - centre[lumpy])
    sd[:, lumpy] = np.sqrt(sd[:, lumpy] ** 2 + extra[lumpy])
