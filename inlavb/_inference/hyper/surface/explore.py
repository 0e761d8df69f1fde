"""Integration over θ on a kriged surface, which takes about a tenth of the points that sampling or a lattice would.

Short walks along the ridges give normal scores. The log likelihood is kriged from its values and exact gradients, and
is integrated, with the exact prior, in the posterior's place. Each round adds points where the surface leaves the ends
of intervals least sure, and typical ones for the field's mixtures, until those ends are known well enough.
"""

from itertools import compress

import numpy as np

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.adapt import evaluate_near, most_points, tolerance
from inlavb._inference.hyper.importance.aim import Aim
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.importance.ridges import BRIEF, STRIDING, Outline, outline_by_ridges
from inlavb._inference.hyper.importance.scores import REACH, Scores
from inlavb._inference.hyper.importance.summarise import joint_draws, marginals_of
from inlavb._inference.hyper.search import Peak, is_dear
from inlavb._inference.hyper.surface.design import Design
from inlavb._inference.hyper.surface.inputs import Inputs
from inlavb._inference.hyper.surface.surrogate import Observed, Surrogate, normal_part
from inlavb._inference.hyper.surface.tiles import matched, stratified
from inlavb._inference.hyper.surface.tuning import Tuner
from inlavb._inference.hyper.surface.weights import mixing_error, thinned, weigh
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._types import Array

_GROWTH = 0.25  # A round's points, over all before.
_CHOSEN_SHARE = 0.75  # Of those, which go where the surface is unsure.
_MIXING_SLACK = 1.7  # The error allowed in the field's mixtures, over that in θ. It falls more slowly with the points.
_MOST_NUMBERS = 1300, 2400  # Values and slopes, if points are cheap or dear. Kriging costs their cube.
_CHEAP = 2e6  # Nanoseconds a point.
_PILOT_DRAWS = 2500
_DRAWS_EACH = 5000  # For each hyperparameter.
_WELL_AIMED = 0.55  # An effective share of the draws, beyond which a proposal gains little from being fitted again.
_MOST_PARTS = 4  # Of the proposal.
_CAUTIOUS = 1.3  # The surface's error over a standard error of sampling that leaves the same true one.
_HASTE = 3.0  # How much sooner than sampling's its tolerance eases. Sampling's error at that work is still larger.
_NEGLIGIBLE = 6.0  # A fall in the log density, beyond the usual one, at which a point that fails does no harm.
_SETBACK = 1.5  # The error over the least so far.
_FASTEST_FALL = 4.0  # Of the error in one round. More is as likely to come from an overconfident shape.
_MOST_FAILED = 0.002  # The share of the weight that may lie on tiles that fail.
_MIXED_EACH = 22  # Points for each hyperparameter, beyond which the mixtures gain little.
_SPARE_WORK = 1e8  # Nanoseconds, unnoticed beside the kriging.
_SPACING = 4.0  # In θ's sds, over the root of the number of points: about their gaps at an interval's end.
_SAMPLING_WINS = 8  # Times the surface's points. If sampling can afford so many, it takes over a surface left unsure.


def integrate_on_surface(approximation: Approximation, runner: Runner, peak: Peak) -> Integration | None:
    """None if the posterior has an edge, or is too irregular for a surface."""
    outline = outline_by_ridges(approximation, runner, [peak], BRIEF if is_dear(approximation) else STRIDING)
    if outline.findings:
        return None
    surface = _Surface(approximation, runner, outline)
    size = approximation.model.hypers.size
    wanted = surface.aim.core.draw((size + 1) * (1 if is_dear(approximation) else 2), surface.generator)
    spent = len(surface.points)
    most_numbers = np.clip(_MOST_NUMBERS[0] * np.cbrt(approximation.work / _CHEAP), *_MOST_NUMBERS)
    last_error = 0.0
    while True:
        spent += len(wanted)
        if not surface.add(wanted):
            return None
        found, design = surface.assess()
        if _WELL_AIMED * _PILOT_DRAWS * np.sum(found.masses**2) > 1:
            surface.aim.follow(found, _MOST_PARTS)

        allowed = min(_CAUTIOUS * tolerance(_HASTE * spent * approximation.work), DEFAULT.roughest_surface)
        count = _round_size(approximation, spent)
        error = max(design.error, last_error / _FASTEST_FALL)
        last_error = design.error
        settled = error < allowed and surface.mixing_error < _MIXING_SLACK * allowed
        if settled or (spent + count) * (size + 1) > most_numbers:
            break
        chosen = design.choose(int(_CHOSEN_SHARE * count) if design.error > allowed else count // 4)
        typical = found.scores[systematic(found.masses, count - len(chosen), surface.generator.random())]
        wanted = np.r_[typical, chosen]

    beaten = design.error > 3 * allowed and most_points(approximation) > _SAMPLING_WINS * spent
    return None if beaten or not design.error < DEFAULT.too_irregular else surface.result(error)


def _round_size(approximation: Approximation, spent: int) -> int:
    count = max(approximation.model.hypers.size + 1, int(_GROWTH * spent))
    lanes = approximation.model.analysis.lanes  # The kernel takes as long for part of a set as for all of it.
    return count if is_dear(approximation) else lanes * -(-count // lanes)


class _Surface:
    surrogate: Surrogate

    def __init__(self, approximation: Approximation, runner: Runner, outline: Outline) -> None:
        self._approximation = approximation
        self._runner = runner
        self._hypers = hypers = approximation.model.hypers
        self._scores = Scores.of(outline.marginals)
        self._curvature = normal_part(hypers, self._scores, outline.correlation)
        self._tuner = Tuner(hypers.size)
        self._best = np.inf, self._tuner.shape
        self.generator = np.random.default_rng(runner.seed)
        self.aim = Aim(outline, self._scores)
        self._inputs = Inputs(hypers, self._scores, self.aim.core.draw(_PILOT_DRAWS, self.generator))
        self.points = self._usable([*outline.visited, *outline.starts])

    def add(self, places: Array) -> bool:
        """Evaluate some scores and krige again. False if that fails where it matters."""
        found = evaluate_near(self._approximation, self._runner, self._scores, places, self.points)
        self.points += self._usable(found)
        observed = Observed(self._hypers, self._scores, self._inputs, self._curvature, self.points)
        self.surrogate = Surrogate(observed, self._tuner.improve(observed.known))
        if self.surrogate.covariance.failed:
            return False
        failed = places[[bool(point.problem) for point in found]]
        least = observed.log_densities.max() - self._hypers.size / 2 - _NEGLIGIBLE
        return not len(failed) or bool(self.surrogate.log_density(failed).max() < least)

    def assess(self) -> tuple[Estimate, Design]:
        """A shape that is learnt from the latest points may suit the rest far worse. The best so far then returns."""
        found = self._estimate(_PILOT_DRAWS)
        design = Design(self.surrogate, found, self.generator)
        least, shape = self._best
        if (
            design.error > _SETBACK * least
            and not (other := Surrogate(self.surrogate.observed, shape)).covariance.failed
        ):
            again = other.estimate(self.aim.proposal, _PILOT_DRAWS, self.generator)
            if (second := Design(other, again, self.generator)).error < design.error:
                self.surrogate = other
                found, design = again, second
        if design.error < least:
            self._best = design.error, self.surrogate.covariance.shape
        return found, design

    @property
    def mixing_error(self) -> float:
        return mixing_error(self._approximation.model, self.points, self.surrogate.observed.places)

    def _estimate(self, count: int) -> Estimate:
        return self.surrogate.estimate(self.aim.proposal, count, self.generator)

    def result(self, error: float) -> Integration | None:
        model = self._approximation.model
        found = self._estimate(_DRAWS_EACH * self._hypers.size)
        marginals = marginals_of(found, self._scores)
        if self._hypers.shadows:
            places, weights = stratified(found, self._hypers.shadows)
            points = evaluate_near(self._approximation, self._runner, self._scores, places, self.points)
            good = np.array([not point.problem for point in points])
            if weights @ ~good > _MOST_FAILED:
                return None
            points = list(compress(points, good))
            weights = matched(model, points, weights[good], found, self._scores)
            spacing = Integration.spacing
        else:
            points = self.points + self._further_points(found)
            spacing = _SPACING / len(points) ** 0.5
            weights = weigh(model, points, self._places_of(points), found, spacing)
        return Integration(
            points=points,
            weights=weights,
            marginals=marginals,
            log_evidence=found.log_evidence,
            description=f"a surface kriged from the gradients at {len(self.points):,} points",
            spacing=spacing,
            error=max(_CAUTIOUS * error, mixing_error(model, points, self._places_of(points))),
            joint=joint_draws(found, marginals, self.generator) if self._hypers.tied.any() else None,
        )

    def _further_points(self, found: Estimate) -> list[Conditional]:
        """For the field's mixtures alone: enough to match θ's covariances, and more while they are cheap."""
        approximation = self._approximation
        size = self._hypers.size
        needed = 0 if is_dear(approximation) else size * (size + 3)
        wanted = min(_MIXED_EACH * size, len(self.points) + int(_SPARE_WORK / approximation.work))
        count = max(needed, wanted) - len(self.points)
        if count < size:
            return []
        places = thinned(found, count)[0]
        return self._usable(evaluate_near(approximation, self._runner, self._scores, places, self.points))

    def _places_of(self, points: list[Conditional]) -> Array:
        return self._scores.of_theta(np.array([point.theta for point in points]))

    def _usable(self, points: list[Conditional]) -> list[Conditional]:
        reaches = np.abs(self._places_of(points)).max(axis=1)
        return [point for point, reach in zip(points, reaches) if reach < REACH and not point.problem]
