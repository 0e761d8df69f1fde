"""Adaptive importance sampling of θ, until the ends of its intervals are known well enough.

Each round draws normal scores from a mixture fitted to the posterior so far, and every point is weighed against all
the rounds' mixtures together (Cornuet, Marin, Mira and Robert 2012). The rule measures its own error, and so takes a
few dozen points where the posterior is simple, and thousands where it bends, as when two terms can do one job.
"""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.aim import Aim
from inlavb._inference.hyper.importance.estimate import Sample, Weights, estimate
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.ridges import Outline
from inlavb._inference.hyper.importance.scores import REACH, Scores
from inlavb._inference.hyper.importance.summarise import choose_points, joint_draws, marginals_of
from inlavb._inference.hyper.weighted_points import Integration, edge_finding
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._types import Array

_FIRST_WORK = 1e8  # Nanoseconds. A smaller round would cost less than the fit that follows it.
_LEAST_GROWTH = 0.4  # A round's points, over all before.
_AT_ONCE = 256
_MOST_KEPT = 300  # Points for the field's mixtures.
_MOST_STARTS = 400
_KEPT_BYTES = 2e8  # For whole points, unless the fewest take more.
_PILOT_DRAWS = 4096
_CHEAP_DRAWS = 32_768
_MOST_PARTS = 8  # Of the proposal.
_NOTABLE_LOSS = 0.02  # Of the posterior's mass.
_WORST_OF_MANY = 2.0  # Standard errors. The largest of a dozen errors is about this.


def integrate_by_sampling(approximation: Approximation, runner: Runner, outline: Outline) -> Integration:
    generator = np.random.default_rng(runner.seed)
    hypers = approximation.model.hypers
    size = hypers.size
    scores = Scores.of(outline.marginals)
    points = _Points(approximation, runner, scores, outline.starts)
    aim = Aim(outline, scores)
    most = most_points(approximation)
    count = int(np.clip(_FIRST_WORK / approximation.work, _fewest_points(size), 40 * size))
    while True:
        points.add(aim.proposal, count, generator)
        weights = Weights(points.sample(), _most_terms(points.work))
        error = weights.standard_error()
        # The error falls about as fast as the points grow, since the polynomial improves with them.
        growth = np.clip(error / tolerance(points.work) - 0.8, _LEAST_GROWTH, 1)
        count = min(int(growth * len(points)), most - len(points))
        if error < tolerance(points.work) or count < _LEAST_GROWTH / 2 * len(points):
            break
        aim.follow(estimate(weights, max(_PILOT_DRAWS, 60 * aim.numbers_a_part), generator), _MOST_PARTS)

    found = estimate(weights, _CHEAP_DRAWS, generator)
    marginals = marginals_of(found, scores)
    chosen, masses = choose_points(approximation.model, points.all, weights, found, points.most_kept)
    kept = points.whole(chosen)
    usable = np.array([not point.problem for point in kept])
    lost = float(weights.exact @ weights.failed / weights.exact.sum())
    return Integration(
        points=[point for point in kept if not point.problem],
        weights=masses[usable],
        marginals=marginals,
        log_evidence=found.log_evidence,
        description=f"{len(points):,} weighted points",
        findings=outline.findings or _lost_findings(approximation, points, weights, lost),
        error=_WORST_OF_MANY * error + lost,
        joint=joint_draws(found, marginals, generator) if hypers.tied.any() else None,
    )


def most_points(approximation: Approximation) -> int:
    size = approximation.model.hypers.size
    affordable = DEFAULT.integration_work / approximation.work
    return int(np.clip(affordable, DEFAULT.fewest_points_each * size, DEFAULT.most_points))


def tolerance(work: float) -> float:
    """The standard error at which to stop. It grows with the work spent, as the cost of halving it does."""
    return DEFAULT.integration_error * max(1.0, work / DEFAULT.patient_work) ** 0.5


def evaluate_near(
    approximation: Approximation, runner: Runner, scores: Scores, places: Array, starts: list[Conditional]
) -> list[Conditional]:
    """The approximation at some scores, each from the nearest of the starts."""
    known = scores.of_theta(np.array([point.theta for point in starts]))
    nearest = np.argmin(np.sum(known**2, axis=1) - 2 * places @ known.T, axis=1)
    return runner.evaluate(approximation, scores.theta(places), [starts[index] for index in nearest])


def _fewest_points(size: int) -> int:
    """Enough to fit a cubic's main terms, and for the field's mixtures to match θ's first two moments."""
    return 8 * size + 16


def _most_terms(work: float) -> int:
    """Of the polynomial, whose fit should cost less than its points did."""
    return int(max(work, 3e8) ** (1 / 3) * 0.6)


@dataclass
class _Points:
    """The points so far. Beyond `most_kept` they hold only what chooses among them, and are evaluated again if kept."""

    approximation: Approximation
    runner: Runner
    scores: Scores
    starts: list[Conditional]

    def __post_init__(self) -> None:
        model = self.approximation.model
        in_memory = _KEPT_BYTES / (16 * len(model.pattern) + 16 * len(self.starts[0].state))
        self.most_kept = int(max(min(in_memory, _MOST_KEPT), _fewest_points(model.hypers.size)))
        self.all: list[Conditional] = []
        self._drawn = np.zeros((0, len(self.scores.values)))
        self._pooled: Proposal | None = None

    def __len__(self) -> int:
        return len(self.all)

    @property
    def work(self) -> float:
        return len(self) * self.approximation.work

    def add(self, proposal: Proposal, count: int, generator: np.random.Generator) -> None:
        share = count / (count + len(self))
        self._pooled = proposal if self._pooled is None else self._pooled.joined(proposal, share)
        drawn = generator.permutation(np.clip(proposal.draw(count, generator), -REACH, REACH))
        self._drawn = np.r_[self._drawn, drawn]
        at_once = min(_AT_ONCE, self.most_kept)
        for first in range(0, count, at_once):
            found = self._evaluate(drawn[first : first + at_once])
            room = max(_MOST_STARTS * self.most_kept // _MOST_KEPT - len(self.starts), 0)
            self.starts = self.starts + [_slim(point, point.state) for point in found if not point.problem][:room]
            self.all += found if len(self._drawn) <= self.most_kept else map(self._summary, found)
        if all(point.problem for point in self.all):
            raise InlavbError(f"The fit failed away from the hyperparameters' mode: {self.all[0].problem}")

    def sample(self) -> Sample:
        assert self._pooled is not None
        values = np.array([point.log_density for point in self.all])
        gradients = np.array([point.gradient for point in self.all])
        return Sample(self._pooled, self._drawn, *self.scores.log_density(self._drawn, values, gradients))

    def whole(self, places: Array) -> list[Conditional]:
        points = [self.all[place] for place in places]
        missing = [index for index, point in enumerate(points) if not len(point.state)]
        for index, point in zip(missing, self._evaluate(self._drawn[places[missing]]) if missing else []):
            points[index] = point
        return points

    def _evaluate(self, scores: Array) -> list[Conditional]:
        return evaluate_near(self.approximation, self.runner, self.scores, scores, self.starts)

    def _summary(self, point: Conditional) -> Conditional:
        model = self.approximation.model
        variances = point.covariance[model.pattern.diagonal[model.coefficients]]
        return replace(_slim(point, np.zeros(0)), mean=point.mean[model.coefficients], covariance=variances)


def _slim(point: Conditional, state: Array) -> Conditional:
    """Copies, since a view would keep its whole batch in memory."""
    nothing = np.zeros(0)
    return replace(
        point, state=state.copy(), mean=nothing, precision=nothing, covariance=nothing, thirds=nothing, expanded_at=None
    )


def _lost_findings(approximation: Approximation, points: _Points, weights: Weights, lost: float) -> list[str]:
    if lost < _NOTABLE_LOSS:
        return []
    masses = weights.exact * weights.failed
    name = approximation.model.hypers.names[int(np.argmax(np.abs(masses @ weights.sample.scores)))]
    return [edge_finding(name, lost, points.all[int(np.argmax(masses))].problem)]
