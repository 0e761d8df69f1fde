"""Skewness for a mixture. It changes slowly with θ, so a few points, the anchors, stand for all."""

import numpy as np

from inlavb._inference.conditional.skewness import Skewness, exact_work
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.posteriors.target_moments import TargetMoments, unit_design
from inlavb._model.design.matrix import Design
from inlavb._model.model import Model
from inlavb._types import Array

_MOST_ANCHORS = 3
_LEAN = 0.6  # Where an anchor lies in its share of the mass. The wider conditionals make the tails.
_LEEWAY = 0.1  # Of the mass. Missing that place by so much is as bad as lying one sd out in some hyperparameter.
_MOST_TABLE_WORK = 2e10  # Nanoseconds, for the exact skewness of one table.
_SLIGHT_TABLE_WORK = 1e9  # For a table of coefficients alone, which has no nodes to borrow from.


class Anchors:
    """exact_targets: how many targets' exact skewness the fit can afford.

    affordable: at how many points that pays for all of the model's nodes and rows.
    typical: whether an anchor should be a typical θ, and not only have the right width.
    """

    def __init__(
        self, model: Model, integration: Integration, exact_targets: float, affordable: int, typical: bool
    ) -> None:
        self._model = model
        self._exact_targets = exact_targets
        self._affordable = affordable
        self.places, self.nearest = _choose(model, integration, int(np.clip(affordable, 1, _MOST_ANCHORS)), typical)
        self._anchors = [Skewness(model, integration.points[place]) for place in self.places]
        self._own_rows = self._rows_that_serve_nodes()

    def of_nodes(self, indices: Array) -> list[Array]:
        """By anchor and node."""
        model = self._model
        in_small_terms = [
            (indices >= part.first) & (indices < part.nodes.stop)
            for part in model.components
            if part.labels or part.structure.size < self._exact_targets / 2
        ]
        if not (np.any(in_small_terms, axis=0).all() or self._affords(len(indices))):
            return [anchor.local[indices] for anchor in self._anchors]
        if self._own_rows is not None and len(indices) > len(self._own_rows) / 4:
            return [anchor.everything[0][indices] for anchor in self._anchors]
        design = unit_design(model, indices)
        return [anchor.exact(design)[0] for anchor in self._anchors]

    def of_targets(self, moments: TargetMoments, sd: Array) -> list[Array]:
        """By anchor and target, given the targets' sds at every point."""
        design = moments.targets.design
        slight = not design.indices.size and len(design) * exact_work(self._model) < _SLIGHT_TABLE_WORK
        found = []
        for place, anchor in zip(self.places, self._anchors):
            if design.shares_matrix(self._own_rows):
                skewness, fitted_sd = anchor.everything[1], sd[place]
            elif slight or self._affords(len(design)):
                theta = moments.integration.theta[[place]]
                scaling = moments.targets.scaling
                skewness, fitted_sd = anchor.exact(design, None if scaling is None else scaling.factors(theta))
            else:
                pattern, products, covariance = moments.fitted_part(place)
                fitted_sd = np.sqrt(np.maximum(products.variances(covariance[None])[0], 0))
                skewness = anchor.borrowed(design, pattern, products, covariance, fitted_sd)
            if moments.targets.extensions:  # New nodes add no skewness.
                skewness = skewness * np.minimum(fitted_sd / np.maximum(sd[place], 1e-300), 1) ** 3
            found.append(skewness)
        return found

    def _affords(self, count: int) -> bool:
        return self._affordable > 0 and count * exact_work(self._model) < _MOST_TABLE_WORK

    def _rows_that_serve_nodes(self) -> Design | None:
        """The model's one design, if the solves for its rows' skewness are the quickest way to the nodes' too."""
        blocks = self._model.row_blocks
        if len(blocks) != 1 or blocks[0].scaling is not None or not self._affordable:
            return None
        rows = blocks[0].plain
        return rows if isinstance(rows, Design) and len(rows) < 2 * self._model.size else None


def _choose(model: Model, integration: Integration, count: int, typical: bool) -> tuple[list[int], Array]:
    """Points that divide the mass evenly, from narrow conditionals to wide ones, and the nearest to each point."""
    diagonal = model.pattern.diagonal
    widths = [np.log(np.abs(point.covariance[diagonal]) + 1e-300).mean() for point in integration.points]
    order = np.argsort(widths)
    weights = integration.weights[order]
    levels = np.cumsum(weights) - weights / 2
    wanted = (np.arange(count) + _LEAN) / count
    costs = ((levels - wanted[:, None]) / _LEEWAY) ** 2
    if typical:
        squares = (integration.theta[order] - weights @ integration.theta[order]) ** 2
        costs += squares @ (1 / (weights @ squares + 1e-300))
    chosen = np.unique(costs.argmin(axis=1))
    nearest = np.abs(levels[:, None] - levels[chosen]).argmin(axis=1)
    return order[chosen].tolist(), nearest[np.argsort(order)]
