"""The points of a surface so far, and what is kriged from them."""

import numpy as np

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.adapt import evaluate_near
from inlavb._inference.hyper.importance.aim import Aim
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.ridges import Outline
from inlavb._inference.hyper.importance.scores import REACH, Scores
from inlavb._inference.hyper.surface.design import Design
from inlavb._inference.hyper.surface.inputs import Inputs
from inlavb._inference.hyper.surface.surrogate import Observed, Surrogate, normal_part
from inlavb._inference.hyper.surface.tuning import Tuner
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_PILOT_DRAWS = 2500
_WELL_AIMED = 0.5  # An effective share of the draws, beyond which a proposal gains little from being fitted again.
_MOST_PARTS = 4  # Of the proposal.
_FAR_OUT = 1.9  # How much wider than the fitted mixture a share of the draws are.
_FAR_SHARE = 0.1
_NEGLIGIBLE = 6.0  # A fall in the log density, beyond the usual one, at which a point that fails does no harm.
_SETBACK = 1.5  # The error over the least so far.


class Atlas:
    surrogate: Surrogate

    def __init__(self, approximation: Approximation, runner: Runner, outline: Outline) -> None:
        self._approximation = approximation
        self._runner = runner
        self._hypers = hypers = approximation.model.hypers
        self.generator = np.random.default_rng(runner.seed)
        self.scores = scores = Scores.of(outline.marginals)
        self.points = self.usable([*outline.visited, *outline.starts])
        self.aim = Aim(outline, scores)
        self._inputs = Inputs(hypers, scores, self.aim.core.draw(_PILOT_DRAWS, self.generator))
        self._curvature = normal_part(hypers, scores, outline.correlation)
        self._tuner = Tuner(hypers.size)
        self._best = np.inf, self._tuner.shape

    def evaluate(self, places: Array) -> list[Conditional]:
        return evaluate_near(self._approximation, self._runner, self.scores, places, self.points)

    def places_of(self, points: list[Conditional]) -> Array:
        return self.scores.of_theta(np.array([point.theta for point in points]))

    def usable(self, points: list[Conditional]) -> list[Conditional]:
        reaches = np.abs(self.places_of(points)).max(axis=1)
        return [point for point, reach in zip(points, reaches) if reach < REACH and not point.problem]

    def add(self, places: Array) -> bool:
        """Evaluate some scores and krige again. False if that fails where it matters."""
        found = self.evaluate(places)
        self.points += self.usable(found)
        observed = Observed(self._hypers, self.scores, self._inputs, self._curvature, self.points)
        self.surrogate = Surrogate(observed, self._tuner.improve(observed.known))
        if self.surrogate.covariance.failed:
            return False
        failed = places[[bool(point.problem) for point in found]]
        least = observed.log_densities.max() - self._hypers.size / 2 - _NEGLIGIBLE
        return not len(failed) or bool(self.surrogate.log_density(failed).max() < least)

    def assess(self) -> tuple[Estimate, Design]:
        """A shape that is learnt from the latest points may suit the rest far worse. The best so far then returns."""
        found = self.estimate(_PILOT_DRAWS)
        design = Design(self.surrogate, found, self.generator)
        least, shape = self._best
        other = Surrogate(self.surrogate.observed, shape) if design.error > _SETBACK * least else None
        if other is not None and not other.covariance.failed:
            again = other.estimate(self._proposal, _PILOT_DRAWS, self.generator)
            if (second := Design(other, again, self.generator)).error < design.error:
                self.surrogate = other
                found, design = again, second
        if design.error < least:
            self._best = design.error, self.surrogate.covariance.shape
        if _WELL_AIMED * _PILOT_DRAWS * np.sum(found.masses**2) > 1:
            self.aim.follow(found, _MOST_PARTS)
        return found, design

    def estimate(self, count: int) -> Estimate:
        return self.surrogate.estimate(self._proposal, count, self.generator)

    @property
    def _proposal(self) -> Proposal:
        """Draws cost little here, so some go far out, where a thin tail may lie that no fitted mixture has."""
        return self.aim.proposal.joined(self.aim.core.widened(_FAR_OUT), _FAR_SHARE)
