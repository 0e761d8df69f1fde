"""The error of a mixture posterior: the largest gap, in posterior sds, between its summaries and the exact ones.

Short chains on the exact p(x | θ, y) run at a few of the fit's own points. They give the exact gradient of
log p(θ | y), from which the weights are corrected, and the exact conditionals, which replace the components.
The error of the rule that integrates over θ is not in this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from inlavb._inference.measurement import shifts
from inlavb._inference.measurement.jackknife import replicated, standard_error
from inlavb._inference.measurement.placement import choose_nodes, choose_points
from inlavb._inference.measurement.probe import Probe, step_work
from inlavb._inference.measurement.tilt import Tilt, fit_tilt
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._types import Array

NOTABLE = 0.25  # Posterior sds. From here a 95% interval misses nearly twice as often on one side.
_LEAST_WORK = 2e8  # Nanoseconds, which nobody waits for.
_STAGES = (0.3, 1.0, 3.0)  # Shares of the work. The last is only for evidence that leaves the verdict open.
_PRECISE = 0.02  # Posterior sds. Less noise than this is not worth more work.
_SURE = 2.0  # Standard errors.
_FEWEST_POINTS, _MOST_POINTS = 5, 20
_FEWEST_CHAINS, _MOST_CHAINS = 8, 64
_STEPS_OF_A_CHAIN = 40  # What the work should allow, so that most of it is not burn-in.
_WORTH_THREADS = 3e6  # Nanoseconds a step. Below, threads wait for Python's lock.
_STUCK = 0.15  # A mean chance of acceptance.
_THETA_DRAWS = 4000


@dataclass(frozen=True)
class Gap:
    """In posterior sds. `error` is what the evidence shows beyond its `noise`, which is a standard error."""

    error: float
    noise: float

    @property
    def size(self) -> float:
        """A noisy measurement cannot vouch for less than its noise."""
        return max(self.error, self.noise)


@dataclass(frozen=True)
class Measurement:
    """The gaps by name. A term's is a root mean square over its nodes.

    tilt: the exact log p(θ | y) less the fit's. `tilt.tilted` corrects an integration by it.
    in_conditionals: the largest gap that would be left in the field after that correction.
    """

    hyperparameters: dict[str, Gap]
    coefficients: dict[str, Gap]
    terms: dict[str, Gap]
    tilt: Tilt
    in_conditionals: Gap

    @property
    def gaps(self) -> dict[str, Gap]:
        return self.terms | self.coefficients | self.hyperparameters

    @property
    def worst(self) -> str | None:
        gaps = self.gaps
        return max(gaps, key=lambda name: gaps[name].size, default=None)

    @property
    def error(self) -> float:
        return max((gap.size for gap in self.gaps.values()), default=0.0)

    @property
    def noise(self) -> float:
        return max((gap.noise for gap in self.gaps.values()), default=0.0)

    @property
    def undecided(self) -> bool:
        """Whether more evidence could put the error on the other side of `NOTABLE`."""
        gaps = self.gaps.values()
        may_be_over = any(gap.error + _SURE * gap.noise > NOTABLE for gap in gaps)
        return may_be_over and not any(gap.error - _SURE * gap.noise > NOTABLE for gap in gaps)


def usual_work(posterior: MixedPosterior) -> float:
    """About the nanoseconds that the fit took: five Newton steps at each point, and a search."""
    return max(_LEAST_WORK, 5 * (len(posterior.integration.points) + 10) * posterior.model.work)


@np.errstate(all="ignore")
def measure(posterior: MixedPosterior, runner: Runner, work: float | None = None) -> Measurement:
    """In about `work` nanoseconds or less, and thrice that if the evidence is suspicious but inconclusive."""
    if posterior.model.quadratic:  # Its conditionals are exact.
        size = posterior.model.hypers.size
        flat = Tilt(posterior.integration.marginals, np.zeros((3, size, 3)), (np.zeros(size), np.zeros(size)))
        return Measurement({}, {}, {}, flat, Gap(0.0, 0.0))
    work = usual_work(posterior) if work is None else work
    survey = _Survey(posterior, runner.seed, work)
    for share in _STAGES:
        survey.extend(share * work)
        measurement = survey.result()
        if not measurement.undecided and (share >= 1 or measurement.noise < _PRECISE + measurement.error / 10):
            break
    return measurement


class _Survey:
    def __init__(self, posterior: MixedPosterior, seed: int, work: float) -> None:
        self.model = model = posterior.model
        self.integration = integration = posterior.integration
        generator = np.random.default_rng(seed)

        affordable = work / (_STEPS_OF_A_CHAIN * step_work(model))  # Chains, at all the points together.
        wanted = min(6 + 2 * model.hypers.size, _MOST_POINTS)
        self.placement = choose_points(integration, int(np.clip(affordable / _FEWEST_CHAINS, _FEWEST_POINTS, wanted)))
        places = self.placement.places
        count = 2 ** int(np.log2(np.clip(affordable / len(places), _FEWEST_CHAINS, _MOST_CHAINS)))
        self.threaded = count * step_work(model) > _WORTH_THREADS

        self.terms = choose_nodes(model, generator)
        watched = np.concatenate([model.coefficients, *self.terms.values()])
        self.quantiles = shifts.Quantiles(posterior.nodes(watched))
        self.theta = integration.draw(_THETA_DRAWS, generator)[1] if model.hypers.size else np.zeros((1, 0))
        hypers = model.hypers
        self.quantities = {
            name: values
            for hyper in hypers.free
            for name, values in hyper.quantities(self.theta[:, hypers.places[hyper.name]]).items()
        }
        tasks = [(model, integration.points[place], watched, count, [seed, place]) for place in places]
        self.probes: list[Probe] = self._map(Probe, tasks)

    def _map(self, function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
        if not self.threaded:
            return [function(*task) for task in tasks]
        with Runner() as runner:  # The probes keep their factors, so they stay in this process.
            return runner.map(function, tasks, self.model.analysis.memory)

    def extend(self, work: float) -> None:
        """Until the probes have taken about so much work in all, each by its share."""
        moves = [int(work * share / probe.move_work) for probe, share in zip(self.probes, self.placement.shares)]
        done = [len(probe.residuals) + probe.chains.burnt for probe in self.probes]
        self._map(Probe.extend, [(probe, more - old) for probe, more, old in zip(self.probes, moves, done)])

    def result(self) -> Measurement:
        integration, placement = self.integration, self.placement
        slope_errors = np.stack([np.mean(probe.slope_errors, axis=0) for probe in self.probes], axis=1)
        theta = integration.theta[placement.places]
        tilt = fit_tilt(integration.marginals, theta, placement.shares, replicated(slope_errors))

        values = np.reshape(list(self.quantities.values()), (-1, len(self.theta))).T
        in_hypers = shifts.of_draws(values, special.softmax(tilt.replicates(self.theta), axis=1))

        own = self.quantiles
        weights = special.softmax(np.log(integration.weights) + tilt.replicates(integration.theta), axis=1)
        in_conditionals = shifts.of_conditionals(own.mixture, placement.places, placement.weights, self.probes, own.sd)
        coefficients, terms = self._by_name(in_conditionals + own.reweighted(weights))
        left = [gap for part in self._by_name(in_conditionals) for gap in part.values()]
        hypers = dict(zip(self.quantities, _each(in_hypers)))
        return Measurement(hypers, coefficients, terms, tilt, max(left, key=lambda gap: gap.size))

    def _by_name(self, in_nodes: Array) -> tuple[dict[str, Gap], dict[str, Gap]]:
        """The gaps of the coefficients and of the terms."""
        labels = [label for part in self.model.components for label in part.labels]
        ends = np.cumsum([len(labels), *map(len, self.terms.values())])
        in_coefficients, *in_terms = np.split(in_nodes, ends[:-1], axis=2)
        return dict(zip(labels, _each(in_coefficients))), dict(zip(self.terms, map(_root_mean_square, in_terms)))


def _each(replicates: Array) -> list[Gap]:
    """Each quantity's worst summary. The largest of n noises is about √(2 log n) of them, so that much is set aside."""
    noise = standard_error(replicates)
    allowance = 2 * np.log(max(noise.size, 2)) * noise**2
    errors = np.sqrt(np.maximum(replicates[0] ** 2 - allowance, 0))
    return [_gap(error, own) for error, own in zip(errors.max(axis=0), noise.max(axis=0))]


def _root_mean_square(replicates: Array) -> Gap:
    """Over nodes, for the worst summary. The noise adds its variance to each square, which is taken off again."""
    variance = np.mean(standard_error(replicates) ** 2, axis=1)
    squares = np.mean(replicates[0] ** 2, axis=1) - variance
    noise = standard_error(np.sqrt(np.mean(replicates**2, axis=2)))
    return _gap(np.sqrt(np.maximum(squares.max(), 0)), noise.max())


def _gap(error: float, noise: float) -> Gap:
    """What could not be computed counts against the fit."""
    return Gap(float(error), float(noise)) if np.isfinite(error + noise) else Gap(np.inf, 0.0)
