"""Hyperparameters that must increase, such as cut points, as their middle one and the logs of their gaps.

In θ they move together within a thin wedge, which no rule of integration follows well. In these coordinates they are
nearly independent and normal, and have no edge.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from inlavb._distributions.marginal import marginal_from_draws
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_DRAWS = 10_000


class Gaps(Hyperparameters):
    """The same hyperparameters in the new coordinates: θ = `sums` · (φ, with exp taken of its `logs`)."""

    def __init__(self, plain: Hyperparameters) -> None:
        vars(self).update(vars(plain))
        self._plain = plain
        self.logs = np.zeros(plain.size, bool)
        self._differences = np.eye(plain.size)
        for run in plain.ordered_runs:
            middle = run[len(run) // 2]
            for coordinate in set(run) - {middle}:
                upper = coordinate + (coordinate < middle)
                self._differences[coordinate] = np.eye(plain.size)[upper] - np.eye(plain.size)[upper - 1]
                self.logs[coordinate] = True
        self._sums = np.linalg.inv(self._differences)

    def theta(self, phi: Array) -> Array:
        return np.where(self.logs, self._slopes(phi), phi) @ self._sums.T

    def of_theta(self, theta: Array) -> Array:
        phi = theta @ self._differences.T
        phi[..., self.logs] = np.log(phi[..., self.logs])
        return phi

    def jacobian(self, phi: Array) -> Array:
        """dθ/dφ at one point."""
        return self._sums * self._slopes(phi)

    def _slopes(self, phi: Array) -> Array:
        return np.exp(phi * self.logs)

    @property
    def initial(self) -> Array:
        return self.of_theta(self._plain.initial)

    @property
    def spans(self) -> Array:
        return np.where(self.logs, 1.0, self._plain.spans)

    def log_prior(self, theta: Array) -> Array:
        return self._plain.log_prior(self.theta(theta)) + theta @ self.logs

    def prior_gradient(self, theta: Array) -> Array:
        return self._plain.prior_gradient(self.theta(theta)) @ self._sums * self._slopes(theta) + self.logs

    def unbroken(self, theta: Array, around: Array) -> dict[str, Array]:
        return self._plain.unbroken(self.theta(theta), self.theta(around))

    def describe(self, theta: Array) -> str:
        return self._plain.describe(self.theta(theta))


class InGaps:
    """An approximation whose points are in those coordinates."""

    def __init__(self, plain: Approximation) -> None:
        self._plain = plain
        self._gaps = Gaps(plain.model.hypers)
        self.model = copy(plain.model)
        self.model.hypers = self._gaps
        self.work = plain.work
        self.memory = plain.memory

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        return [self._forward(point, phi) for point, phi in zip(self._plain(self._gaps.theta(theta), start), theta)]

    def relaxed(self, near: Conditional) -> "InGaps":
        return InGaps(self._plain.relaxed(self._back(near)))

    def peak(self, plain: Peak) -> Peak:
        """The same point, from which the mode in these coordinates is a short climb."""
        phi = self._gaps.of_theta(plain.point.theta)
        jacobian = self._gaps.jacobian(phi)
        return Peak(self._forward(plain.point, phi), jacobian.T @ plain.curvature @ jacobian)

    def restored(self, integration: Integration, generator: np.random.Generator) -> Integration:
        """In θ."""
        joint = self._gaps.theta(integration.draw_theta(_DRAWS, generator))
        marginals = [
            marginal_from_draws(draws) if moved else marginal
            for marginal, draws, moved in zip(integration.marginals, joint.T, self._gaps.logs)
        ]
        points = [self._back(point) for point in integration.points]
        return replace(integration, points=points, marginals=marginals, joint=joint)

    def _forward(self, point: Conditional, phi: Array) -> Conditional:
        logs = self._gaps.logs
        gradient = point.gradient @ self._gaps.jacobian(phi) + logs
        return replace(point, theta=phi, log_density=point.log_density + phi @ logs, gradient=gradient)

    def _back(self, point: Conditional) -> Conditional:
        phi, logs = point.theta, self._gaps.logs
        gradient = np.linalg.solve(self._gaps.jacobian(phi).T, point.gradient - logs)
        return replace(
            point, theta=self._gaps.theta(phi), log_density=point.log_density - phi @ logs, gradient=gradient
        )
