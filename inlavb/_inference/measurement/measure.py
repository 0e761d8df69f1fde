"""The error of a mixture posterior: the largest gap, in posterior sds, between its summaries and the exact ones.

Short chains on the exact p(x | θ, y) run at a few of the fit's own points. They give the exact gradient of
log p(θ | y), by which the weights are corrected, and the exact conditionals, which replace the components.

In a quadratic model both are exact already, and the rule that integrates over θ is measured instead. In any other,
the rule's error is not in this.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.measurement import gaps, shifts
from inlavb._inference.measurement.gaps import Gap
from inlavb._inference.measurement.rule import fresh_points
from inlavb._inference.measurement.survey import Survey
from inlavb._inference.measurement.tails import tail_error
from inlavb._inference.measurement.tilt import Tilt, flat_tilt
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Verdict
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.model import Model
from inlavb._types import Array

NOTABLE = 0.25  # Posterior sds. From here a 95% interval misses nearly twice as often on one side.
_LEAST_WORK = 2e8  # Nanoseconds, which nobody waits for.
_THOROUGH_WORK = 5e8
_FIRST_WORK = 8e6  # Nanoseconds of draws before a first reading, which itself takes about as long.
_FIRST_SHARE = 0.3  # Of the work, the most before that reading.
LONGEST = 3.0  # Times the work, for evidence that leaves the verdict open.
_UNDECIDED = 1.6  # How many times too noisy such evidence is taken to be.
_MARGIN = 1.15  # On the draws that the noise so far calls for, which often spares another reading.
_GROWTH = 0.5, 3.0  # The least and the most draws between readings, as multiples of those so far.
_PRECISE = 0.03  # Posterior sds. Less noise than this is not worth more work.
_NOISELESS = 0.01  # The same for an error near `NOTABLE`.
_ROUGH = 0.05  # The same for an error that is two standard errors below `_SMALL`.
_SMALL = DEFAULT.worth_sampling
_SURE = 1.5  # Standard errors.
_THETA_DRAWS = 4000
_MOST_FOR_THE_RULE = 5  # Hyperparameters. With more, a few fresh points say less than the rule's own error does.
_NO_GAP = Gap(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Measurement:
    """The gaps by name. A term's is a root mean square over its nodes.

    tilt: the exact log p(θ | y) less the fit's. `tilt.tilted` corrects an integration by it.
    in_conditionals: the gaps that would be left in the coefficients and the terms after that correction.
    stuck: the share of θ's posterior where the chains could hardly move. The error is taken to be at least this.
    sparse: whether a thorough measurement would have notably more points.
    """

    tilt: Tilt
    hyperparameters: dict[str, Gap] = field(default_factory=dict)
    coefficients: dict[str, Gap] = field(default_factory=dict)
    terms: dict[str, Gap] = field(default_factory=dict)
    in_conditionals: tuple[dict[str, Gap], dict[str, Gap]] = ({}, {})
    stuck: float = 0.0
    sparse: bool = False

    @property
    def gaps(self) -> list[tuple[str, Gap]]:
        return [*self.hyperparameters.items(), *self.coefficients.items(), *self.terms.items()]

    @property
    def in_hyperparameters(self) -> Gap:
        """The largest of each of their figures."""
        found = [_NO_GAP, *self.hyperparameters.values()]
        return Gap(*(max(figures) for figures in zip(*map(astuple, found))))

    @property
    def worst(self) -> str | None:
        return max(self.gaps, key=lambda pair: pair[1].size)[0] if self.gaps else None

    @property
    def error(self) -> float:
        return max([self.stuck, *(gap.size for _, gap in self.gaps)])

    @property
    def beyond_noise(self) -> float:
        """The error that the evidence shows, where `error` is the least that it cannot rule out."""
        return max([self.stuck, *(gap.error for _, gap in self.gaps)])

    @property
    def noise(self) -> float:
        return max((gap.noise for _, gap in self.gaps), default=0.0)

    @property
    def undecided(self) -> bool:
        """Whether more evidence could put the error on the other side of `NOTABLE`."""
        may_be_over = any(gap.seen + _SURE * gap.noise > NOTABLE and gap.noise > _PRECISE for _, gap in self.gaps)
        surely_over = any(gap.error - _SURE * gap.noise > NOTABLE for _, gap in self.gaps)
        return may_be_over and not surely_over

    def verdict(self) -> Verdict:
        return Verdict(self.error, self.worst, max(self.noise, self.stuck) >= self.error)

    def after_tilt(self) -> "Measurement":
        """What is left once p(θ | y) is corrected: the tilt's own noise, and the gaps in the conditionals."""
        left = {name: Gap(0.0, gap.noise, 0.0) for name, gap in self.hyperparameters.items()}
        return Measurement(
            flat_tilt(self.tilt.marginals), left, *self.in_conditionals, self.in_conditionals, self.stuck
        )


class Need(NamedTuple):
    """How many times too large the noise is, and the multiple of the usual work that its cure is worth."""

    excess: float
    patience: float = 1.0


class _Quantities(NamedTuple):
    """The hyperparameters on their printed scales, with a row of `values` for each θ."""

    names: list[str]
    values: Array


def usual_work(posterior: MixedPosterior) -> float:
    """About the nanoseconds that the fit took: Laplace's approximation at each point, and a search."""
    return max(_LEAST_WORK, 0.75 * (len(posterior.integration.points) + 10) * Laplace(posterior.model).work)


def for_a_verdict(measurement: Measurement) -> list[Need]:
    """An error that is plainly small may be known more roughly."""
    precise = _PRECISE + measurement.error / 10
    excess = max(gap.noise / max(precise, min(_ROUGH, (_SMALL - gap.seen) / 2)) for _, gap in measurement.gaps)
    # Near `NOTABLE`, rare draws hold much of an error, and a run that has missed them also shows too little noise.
    near = any(NOTABLE / 2 < gap.seen < 2 * NOTABLE and gap.noise > _NOISELESS for _, gap in measurement.gaps)
    return [Need(max(excess, _UNDECIDED * near)), Need(_UNDECIDED * measurement.undecided, LONGEST)]


@np.errstate(all="ignore")
def measure(
    posterior: MixedPosterior,
    runner: Runner,
    work: float | None = None,
    needs: Callable[[Measurement], list[Need]] = for_a_verdict,
    thorough: bool = False,
) -> Measurement:
    """Until the evidence meets the needs, or they have had their multiples of `work`, which is in nanoseconds."""
    model = posterior.model
    work = usual_work(posterior) if work is None else work
    if model.quadratic and not 0 < model.hypers.size <= _MOST_FOR_THE_RULE:
        return Measurement(flat_tilt(posterior.integration.marginals))
    theta = np.zeros((1, 0))
    if model.hypers.size:
        theta = _even_draws(posterior, runner.seed)
    if model.quadratic:
        return _of_rule(posterior, runner, work, theta)

    survey = Survey(posterior, runner.seed, work, thorough)
    reader = _Reader(survey, theta)
    tail = tail_error(posterior) if has_plateau(posterior) else None
    more = min(max(survey.recorded, _FIRST_WORK), _FIRST_SHARE * work - survey.spent)
    while True:
        if more > 0:
            survey.extend(more)
        measurement = reader() if tail is None else _with_tail(reader(), *tail)
        wanted = (
            min(survey.recorded * np.clip(_MARGIN * excess**2 - 1, *_GROWTH), patience * work - survey.spent)
            for excess, patience in needs(measurement)
            if excess > 1
        )
        more = max(wanted, default=0)
        if not more >= survey.recorded * _GROWTH[0] / 2:
            return measurement


def _even_draws(posterior: MixedPosterior, seed: int) -> Array:
    """Of θ, with each coordinate at evenly spaced quantiles. Chance in a tail would change a shift by a tenth."""
    theta = posterior.draw_theta(_THETA_DRAWS, np.random.default_rng(seed))
    levels = (np.arange(_THETA_DRAWS) + 0.5) / _THETA_DRAWS
    for column, marginal in zip(theta.T, posterior.integration.marginals):
        column[np.argsort(column)] = marginal.quantile(levels)
    return theta


def verdict_on(posterior: MixedPosterior, runner: Runner) -> Verdict:
    """A few points can mistake one odd corner of θ for a trend, so a shift near `NOTABLE` is confirmed at more."""
    measurement = measure(posterior, runner)
    if measurement.sparse and NOTABLE / 2 < measurement.in_hyperparameters.error < 2 * NOTABLE:
        measurement = measure(posterior, runner, max(usual_work(posterior), _THOROUGH_WORK), thorough=True)
    return measurement.verdict()


def has_plateau(posterior: MixedPosterior) -> bool:
    """Whether a coefficient may have the long tail of a likelihood that levels off."""
    return posterior.model.coupled and posterior.largest_skewness() > DEFAULT.plateau_skewness


def _with_tail(measurement: Measurement, position: int, error: float) -> Measurement:
    """A coefficient's error is at least that of its tail, which has no noise."""
    name, gap = list(measurement.coefficients.items())[position]
    if error <= gap.size:
        return measurement
    gap = Gap(error, 0.0, error)
    coefficients, terms = measurement.in_conditionals
    in_conditionals = coefficients | {name: max(coefficients[name], gap, key=lambda one: one.size)}, terms
    return replace(measurement, coefficients=measurement.coefficients | {name: gap}, in_conditionals=in_conditionals)


class _Reader:
    """What the chains show so far. `theta` holds draws from the fit."""

    def __init__(self, survey: Survey, theta: Array) -> None:
        self._survey = survey
        self._names, values = _quantities(survey.model, theta)
        if self._names:
            self._reweighting = shifts.Reweighting(values)
            self._basis = survey.tilt().basis(theta)

    def __call__(self) -> Measurement:
        survey = self._survey
        tilt = survey.tilt()
        by_conditionals = survey.shifts_by_conditionals()
        left = _node_gaps(survey, by_conditionals)
        if not self._names:
            return Measurement(tilt, {}, *left, left, survey.stuck)
        in_hypers = gaps.each(self._reweighting(special.softmax(tilt.on(self._basis), axis=1)))
        in_nodes = _node_gaps(survey, by_conditionals + survey.shifts_by_weights(tilt))
        return Measurement(tilt, dict(zip(self._names, in_hypers)), *in_nodes, left, survey.stuck, survey.sparse)


def _of_rule(posterior: MixedPosterior, runner: Runner, work: float, theta: Array) -> Measurement:
    model = posterior.model
    drawn = _quantities(model, theta)
    tilt = flat_tilt(posterior.integration.marginals)
    for share in (1, LONGEST):
        fresh, changes = fresh_points(model, posterior.integration, runner, share * work)
        found = gaps.each(shifts.of_few_points(drawn.values, _quantities(model, fresh, theta).values, changes))
        # A few heavy weights can look like an error, and more points then show that there is none.
        unsure = [gap for gap in found if gap.error - gap.noise < NOTABLE]
        if not any(gap.seen > NOTABLE or min(gap.error, gap.noise) > _PRECISE for gap in unsure):
            break
    # Noise here means that the copula is a poor likeness of the posterior, which is no fault of the fit.
    found = [replace(gap, noise=min(gap.noise, gap.error)) for gap in found]
    return Measurement(tilt, dict(zip(drawn.names, found)))


def _quantities(model: Model, theta: Array, around: Array | None = None) -> _Quantities:
    columns = model.hypers.unbroken(theta, theta if around is None else around)
    return _Quantities(list(columns), np.reshape(list(columns.values()), (len(columns), len(theta))).T)


def _node_gaps(survey: Survey, in_nodes: Array) -> tuple[dict[str, Gap], dict[str, Gap]]:
    """Those of the coefficients, and those of the terms."""
    labels = [label for part in survey.model.components for label in part.labels]
    ends = np.cumsum([len(labels), *map(len, survey.terms.values())])
    in_coefficients, *in_terms = np.split(in_nodes, ends[:-1], axis=2)
    return dict(zip(labels, gaps.each(in_coefficients))), dict(zip(survey.terms, map(gaps.root_mean_square, in_terms)))
