"""The posterior of mean field, under which the field and each hyperparameter are independent."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from inlavb._distributions.base import Increasing
from inlavb._distributions.marginal import Marginal
from inlavb._distributions.mixture import Mixture
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.mfvb.elbo import State
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.drift import add_shifts, find_shifts
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

_POINTS = 64


class _Repeated(Mixture):
    """One component that stands for each point's, so that it pairs with their θ but is summarised only once."""

    def __init__(self, single: Mixture, weights: Array) -> None:
        mean, sd = (np.broadcast_to(part, (len(weights), part.shape[1])) for part in (single.mean, single.sd))
        super().__init__(weights, mean, sd, single.skewness, np.zeros(len(weights), int))
        self.single = single

    def summary(self, transform: Increasing | None = None) -> Array:
        return self.single.summary(transform)


class FactorisedPosterior(MixedPosterior):
    """Its points are draws of θ that share one conditional. Only what depends on θ is mixed over them.

    centred: whether it is the centred field that is independent of θ. In the first release it was the model's own.
    """

    def __init__(self, model: Model, state: State, description: str, seed: int) -> None:
        self.factors, self.seed = list(state.parameters.factors.values()), seed
        centre, nothing = np.concatenate([np.zeros(0), *(factor.location for factor in self.factors)]), np.zeros(0)
        mean, covariance = state.moments.mean[0], state.moments.covariance[0]
        point = Conditional(
            theta=centre,
            log_density=state.elbo,
            gradient=np.zeros(len(centre)),
            state=mean,
            mean=mean,
            precision=state.precision[0],
            covariance=covariance,
            thirds=nothing,
        )
        self.single = MixedPosterior(model, Integration([point], np.ones(1), [], state.elbo, ""), description)
        theta = self.draw_theta(_POINTS if self.factors else 1, np.random.default_rng(seed))
        points = [replace(point, theta=row) for row in theta]
        super().__init__(model, Integration(points, np.ones(len(points)), [], state.elbo, ""), description)
        self.centred = False
        self.shifts = []

    def restore(self, model: Model) -> None:
        """Take the factor of the field for that of this model's centred field."""
        self.model = self.single.model = model
        self.centred = True
        self.shifts = find_shifts(model)
        points = self.integration.points
        means = np.array([point.mean for point in points])
        add_shifts(self.shifts, self.integration.theta, means)
        self.integration.points = [replace(point, state=mean, mean=mean) for point, mean in zip(points, means)]

    @cached_property
    def _marginals(self) -> list[Marginal]:
        generator = np.random.default_rng(self.seed)
        return [marginal for factor in self.factors for marginal in factor.marginals(generator)]

    def coordinate(self, index: int) -> Marginal:
        return self._marginals[index]

    def nodes(self, indices: Array) -> Mixture:
        if any(np.isin(shift.nodes, indices).any() for shift in self.shifts):
            return super().nodes(indices)
        return _Repeated(self.single.nodes(indices), self.integration.weights)

    def targets(self, targets: Targets) -> Mixture:
        if targets.scaling is None and not targets.extensions and not self.shifts:
            return _Repeated(self.single.targets(targets), self.integration.weights)
        return super().targets(targets)

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        return np.concatenate([np.zeros((count, 0)), *(one.draw(count, generator) for one in self.factors)], axis=1)

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        theta, points = self.draw_theta(count, generator), self.integration.theta
        # The field is the same at every point, so each draw goes to the nearest, in sds.
        scaled = (points - points.mean(axis=0)) / points.var(axis=0)
        owners = np.argmax(theta @ scaled.T - np.sum(scaled * (points + points.mean(axis=0)), axis=1) / 2, axis=1)
        gaussian = self.gaussian(slice(1))
        noise = generator.standard_normal((count, gaussian.noise_size))
        fields = self.single.integration.points[0].mean + gaussian.colour(noise)
        add_shifts(self.shifts, theta, fields)
        return Draws(theta, fields, points, owners)

    def draw_in_batches(self, count: int, size: int, generator: np.random.Generator) -> Iterator[Draws]:
        return Posterior.draw_in_batches(self, count, size, generator)
