"""The error of a mixture posterior: the largest gap, in posterior sds, between its summaries and the exact ones.

Short chains on the exact p(x | θ, y) run at a few of the fit's own points. They give the exact gradient of
log p(θ | y), by which the weights are corrected, and the exact conditionals, which replace the components.

In a quadratic model both are exact already, and the rule that integrates over θ is measured instead. In any other,
the rule's error is not in this.
"""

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
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.model import Model
from inlavb._types import Array

NOTABLE = 0.25  # Posterior sds. From here a 95% interval misses nearly twice as often on one side.
_LEAST_WORK = 2e8  # Nanoseconds, which nobody waits for.
_STAGES = (0.3, 1.0, 3.0)  # Shares of the work. The last is only for evidence that leaves the verdict open.
_PRECISE = 0.03  # Posterior sds. Less noise than this is not worth more work.
_VERY_PRECISE = 0.02  # The same for a measurement that is to correct the fit.
_SURE = 1.5  # Standard errors.
_THETA_DRAWS = 4000
_MOST_FOR_THE_RULE = 5  # Hyperparameters. With more, a few fresh points say less than the rule's own error does.
_NO_GAP = Gap(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Measurement:
    """The gaps by name. A term's is a root mean square over its nodes.

    tilt: the exact log p(θ | y) less the fit's. `tilt.tilted` corrects an integration by it.
    in_conditionals: the largest gap that would be left in the field after that correction.
    stuck: the share of θ's posterior where the chains could hardly move. The error is taken to be at least this.
    """

    tilt: Tilt
    hyperparameters: dict[str, Gap] = field(default_factory=dict)
    coefficients: dict[str, Gap] = field(default_factory=dict)
    terms: dict[str, Gap] = field(default_factory=dict)
    in_conditionals: Gap = _NO_GAP
    stuck: float = 0.0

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


class _Quantities(NamedTuple):
    """The hyperparameters on their printed scales, with a row of `values` for each θ."""

    names: list[str]
    values: Array


def usual_work(posterior: MixedPosterior) -> float:
    """About the nanoseconds that the fit took: Laplace's approximation at each point, and a search."""
    return max(_LEAST_WORK, 0.75 * (len(posterior.integration.points) + 10) * Laplace(posterior.model).work)


@np.errstate(all="ignore")
def measure(posterior: MixedPosterior, runner: Runner, work: float | None = None, precise: bool = False) -> Measurement:
    """In about `work` nanoseconds or less, and thrice that if the evidence is suspicious but inconclusive."""
    model = posterior.model
    work = usual_work(posterior) if work is None else work
    if model.quadratic and not 0 < model.hypers.size <= _MOST_FOR_THE_RULE:
        return Measurement(flat_tilt(posterior.integration.marginals))
    theta = np.zeros((1, 0))
    if model.hypers.size:
        theta = posterior.draw_theta(_THETA_DRAWS, np.random.default_rng(runner.seed))
    if model.quadratic:
        return _of_rule(posterior, runner, work, theta)

    survey = Survey(posterior, runner.seed, work)
    drawn = _quantities(model, theta)
    tail = tail_error(posterior) if has_plateau(posterior) else None
    for share in _STAGES:
        survey.extend(share * work)
        measurement = _read(survey, theta, drawn)
        if tail is not None:
            measurement = _with_tail(measurement, *tail)
        if measurement.noise < _VERY_PRECISE if precise else _suffices(measurement, share):
            break
    return measurement


def has_plateau(posterior: MixedPosterior) -> bool:
    """Whether a coefficient may have the long tail of a likelihood that levels off."""
    return posterior.model.coupled and posterior.largest_skewness() > DEFAULT.plateau_skewness


def _with_tail(measurement: Measurement, position: int, error: float) -> Measurement:
    """A coefficient's error is at least that of its tail, which has no noise."""
    name, gap = list(measurement.coefficients.items())[position]
    if error <= gap.size:
        return measurement
    gap = Gap(error, 0.0, error)
    left = max(measurement.in_conditionals, gap, key=lambda one: one.size)
    return replace(measurement, coefficients=measurement.coefficients | {name: gap}, in_conditionals=left)


def _suffices(measurement: Measurement, share: float) -> bool:
    """For a verdict, once this share of the work is spent."""
    quiet = measurement.noise < _PRECISE + measurement.error / 10
    return (quiet or share >= 1) and not measurement.undecided


def _read(survey: Survey, theta: Array, drawn: _Quantities) -> Measurement:
    """What the chains show so far. `theta` holds draws from the fit, and `drawn` their quantities."""
    tilt = survey.tilt()
    in_hypers = shifts.of_draws(drawn.values, special.softmax(tilt.replicates(theta), axis=1))
    hyperparameters = dict(zip(drawn.names, gaps.each(in_hypers)))

    by_conditionals = survey.shifts_by_conditionals()
    coefficients, terms = _node_gaps(survey, by_conditionals + survey.shifts_by_weights(tilt))
    left = [gap for part in _node_gaps(survey, by_conditionals) for gap in part.values()]
    return Measurement(tilt, hyperparameters, coefficients, terms, max(left, key=lambda gap: gap.size), survey.stuck)


def _of_rule(posterior: MixedPosterior, runner: Runner, work: float, theta: Array) -> Measurement:
    model = posterior.model
    drawn = _quantities(model, theta)
    tilt = flat_tilt(posterior.integration.marginals)
    for share in _STAGES[1:]:
        fresh, changes = fresh_points(model, posterior.integration, runner, share * work)
        found = gaps.each(shifts.of_few_points(drawn.values, _quantities(model, fresh, theta).values, changes))
        if not any(gap.seen > NOTABLE > gap.error - gap.noise for gap in found):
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
