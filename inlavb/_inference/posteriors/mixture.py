"""A posterior that mixes the field's conditionals over weighted hyperparameter points.

    p(aᵀx | y) ≈ Σₖ weightₖ · p(aᵀx | θₖ, y)    (Rue, Martino and Chopin 2009, equation 5)

Each component has its conditional's mean and sd, and a skewness from the rows' third derivatives.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from inlavb._distributions.marginal import Marginal
from inlavb._distributions.mixture import Mixture
from inlavb._inference.conditional.skewness import exact_work
from inlavb._inference.hyper.weighted_points import Integration, overlap
from inlavb._inference.posteriors.anchors import Anchors
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.covariances import factorise_points
from inlavb._inference.posteriors.field_draws import FieldDraws
from inlavb._inference.posteriors.target_moments import TargetMoments
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.drift import Shift, add_shifts, find_shifts
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

_PART = 300_000  # Points times rows.
_FACTORISING_WORK = 1e10  # Nanoseconds that a run of batches may spend on factorising at the points.
_FEWEST_FACTORISED = 8  # Points, which then stand for the spread of the conditional covariances alone.


class MixedPosterior(Posterior):
    """`patience` is the nanoseconds that exact skewness may take for all of the fit's own nodes and rows.

    It may always take a tenth as long as the fit did.
    """

    def __init__(self, model: Model, integration: Integration, description: str, patience: float = 0) -> None:
        over = f", integrated over {integration.description}" if integration.description else ""
        super().__init__(model, description + over, integration.log_evidence)
        self.integration = integration
        self.findings = list(integration.findings)
        self.skewed = bool(len(integration.points[0].thirds))
        # How many targets that pays for, and at how many points it pays for all of them.
        self.exact_targets = max(patience, len(integration.points) * model.work / 2) / exact_work(model)
        rows = sum(len(getattr(block.plain, "subjects", block.plain)) for block in model.row_blocks)
        self.affordable = int(self.exact_targets // (model.size + rows))
        self.typical_anchors = True  # Fits that the first release saved chose theirs by width alone.

    def coordinate(self, index: int) -> Marginal:
        return self.integration.marginals[index]

    def nodes(self, indices: Array) -> Mixture:
        points = self.integration.points
        places = self.model.pattern.diagonal[indices]
        mean = np.array([point.mean[indices] for point in points])
        variance = np.array([point.covariance[places] for point in points])
        skewness = self._anchors.of_nodes(indices) if self.skewed else None
        return self._mixture(mean, np.sqrt(np.maximum(variance, 0)), skewness)

    def targets(self, targets: Targets) -> Mixture:
        return self._mixture(*self._moments(targets))

    def parts(self, count: int) -> list[slice]:
        """Each part costs a pass over the nodes, and exact skewness is quickest for all rows together."""
        size = (
            count
            if self.skewed and self.affordable
            else max(_PART // len(self.integration.points), 4 * self.model.size)
        )
        return (
            [slice(start, start + size) for start in range(0, count, size)] if count > 2 * size else [slice(0, count)]
        )

    def targets_by_point(self, targets: Targets) -> Mixture:
        """With components that stay paired with their θ. Smoothing would part η from its cut points or drift."""
        if not self.shifts:
            return self._lumpy_mixture(*self._moments(targets))
        theta = self.integration.theta
        steps = np.zeros((len(theta), self.model.size))
        add_shifts(self.shifts, theta, steps)
        scaling = targets.scaling
        design = targets.design if scaling is None else ScaledDesign(targets.design, scaling.factors(theta))
        moves = design.apply(steps)
        mean, sd, skewness = self._moments(targets)
        centred = self._mixture(mean - moves, sd, skewness)
        return Mixture(centred.weights, centred.mean + moves, centred.sd, centred.skewness, centred.anchors)

    def _moments(self, targets: Targets) -> tuple[Array, Array, list[Array] | None]:
        moments = TargetMoments(self.model, self.integration, targets)
        mean, sd = moments.everywhere()
        return mean, sd, self._anchors.of_targets(moments, sd) if self.skewed else None

    @cached_property
    def shifts(self) -> list[Shift]:
        return find_shifts(self.model)

    def largest_skewness(self) -> float:
        """Among the coefficients, given θ."""
        marginals = self.coefficient_marginals if len(self.model.coefficients) else None
        return float(np.abs(marginals.skewness.mean(axis=0)).max()) if isinstance(marginals, Mixture) else 0.0

    def gaussian(self, members: slice) -> Gaussian:
        """The factorised precisions at some of the points."""
        return factorise_points(self.model, self.integration, members)

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        return self.integration.draw_theta(count, generator)

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        owners, theta = self.integration.draw(count, generator, self.model.hypers.tied)
        return self._draw_at(theta, owners, FieldDraws(self.model, self.integration), generator)

    def draw_at_points(self, count: int, generator: np.random.Generator) -> Draws:
        """Draws whose θ are the points themselves, and so suit their fields exactly."""
        owners = generator.choice(len(self.integration.weights), count, p=self.integration.weights)
        fields = FieldDraws(self.model, self.integration)(owners, generator)
        return Draws(self.integration.theta[owners], fields, self.integration.theta, owners)

    def draw_in_batches(self, count: int, size: int, generator: np.random.Generator) -> Iterator[Draws]:
        """Point after point, so that each is factorised once however many batches there are."""
        owners, theta = self.integration.draw(count, generator, self.model.hypers.tied)
        owners = self._affordable_owners(owners, theta)
        order = np.argsort(owners, kind="stable")
        draw_fields = FieldDraws(self.model, self.integration)
        for start in range(0, count, size):
            some = order[start : start + size]
            yield self._draw_at(theta[some], owners[some], draw_fields, generator)

    def _affordable_owners(self, owners: Array, theta: Array) -> Array:
        """Where factorising is dear, each θ goes to the nearest of a few points. The field's mean still follows θ."""
        places, weights = self.integration.theta, self.integration.weights
        most = max(int(_FACTORISING_WORK / self.model.work), _FEWEST_FACTORISED)
        if len(places) <= max(most, 2 * places.shape[1]):
            return owners
        chosen = np.unique(np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most))
        sds = np.sqrt(weights @ (places - weights @ places) ** 2)
        distances = [np.sum(((theta - places[point]) / sds) ** 2, axis=1) for point in chosen]
        return chosen[np.argmin(distances, axis=0)]

    def _draw_at(self, theta: Array, owners: Array, draw_fields: FieldDraws, generator: np.random.Generator) -> Draws:
        fields = draw_fields(owners, generator)
        places = self.integration.theta
        if len(places) >= 2 * places.shape[1] > 0:
            # θ lies off its point, and the field's mean moves with it. The move is linear, so constraints still hold.
            fields += (theta - places[owners]) @ self._slopes_of_mean
        add_shifts(self.shifts, places[owners], fields, -1)
        add_shifts(self.shifts, theta, fields)
        return Draws(theta, fields, places, owners)

    @cached_property
    def _slopes_of_mean(self) -> Array:
        """The weighted regression of the centred field's mean on θ."""
        weights = self.integration.weights
        means = np.array([point.mean for point in self.integration.points])
        add_shifts(self.shifts, self.integration.theta, means, -1)
        theta, means = (np.sqrt(weights)[:, None] * (part - weights @ part) for part in (self.integration.theta, means))
        return np.linalg.lstsq(theta, means)[0]

    @cached_property
    def _anchors(self) -> Anchors:
        return Anchors(self.model, self.integration, self.exact_targets, self.affordable, self.typical_anchors)

    def _mixture(self, mean: Array, sd: Array, skewness: list[Array] | None) -> Mixture:
        smooth(self.integration, mean, sd, self.model.hypers.loose)
        return self._lumpy_mixture(mean, sd, skewness)

    def _lumpy_mixture(self, mean: Array, sd: Array, skewness: list[Array] | None) -> Mixture:
        weights = self.integration.weights
        if skewness is None:
            return Mixture(weights, mean, sd, np.zeros((1, mean.shape[1])), np.zeros(len(mean), int))
        return Mixture(weights, mean, sd, np.where(np.isnan(skewness), 0, skewness), self._anchors.nearest)


def smooth(integration: Integration, mean: Array, sd: Array, loose: Sequence[int] = ()) -> None:
    """Make lumpy components overlap. Along the `loose` coordinates they do already, and more would blur a long tail."""
    if not loose:
        overlap(integration.weights, integration.spacing, mean, sd)
        return
    own = integration.theta[:, loose] - integration.weights @ integration.theta[:, loose]
    weighted = own.T * integration.weights
    trend = own @ np.linalg.lstsq(weighted @ own, weighted @ mean)[0]
    mean -= trend
    overlap(integration.weights, integration.spacing, mean, sd)
    mean += trend
