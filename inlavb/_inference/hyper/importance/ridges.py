"""Rough marginals of many hyperparameters: each one's profile, as the others follow their conditional mode."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from inlavb._distributions.marginal import Marginal, marginal_from_logs
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.curvature import update_curvature
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import edge_finding
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array
from inlavb.priors._hyper import Hyper

_CLIFF = 28.0  # A fall in one step that says the step was too long.
_MOST_STOPS = 14
_MOST_CORRECTIONS = 4
_SHORTEST_STEP = 0.2  # In sds.
_LONGEST_PULL = 1.5  # In spans.
_GREATEST_GUESS = 2.0  # Of the rise that one more pull would give.
_FLATTEST_TAIL = 0.1  # A curvature, over that at the mode.
_VERY_LONG = 1.6  # The log of a range over its median.
_LEVEL_SHARE = 0.3  # Of the mass at such ranges, that may be as high in the sd as its prior is.
_LEVEL_REACH = 8.0  # In the log of that sd, above its median.
_NOTABLE_LOSS = 0.01  # Of the posterior's mass.

# Yields a θ with a point to start from, and is sent the result.
_Result = TypeVar("_Result")
Walker = Generator[tuple[Array, Conditional], Conditional, _Result]


class Pace(NamedTuple):
    """How a ridge is walked."""

    first_step: float  # In sds.
    longest_first_step: float  # In spans.
    drop: float  # In the log density, where a walk ends.
    on_the_ridge: float  # A squared distance from it, in sds.


THOROUGH = Pace(1.4, 1.0, 7.0, 0.7)
STRIDING = Pace(2.1, 1.7, 6.3, 2.0)  # Nearly as far, in longer steps, to find the shoulder of an sd that may be 0.
BRIEF = Pace(2.3, 2.0, 4.0, 2.0)  # A normal posterior takes one stop each way, just beyond its 95% interval.


class Stretch(NamedTuple):
    """A normal piece of the posterior, and the log density at its centre."""

    centre: Array
    covariance: Array
    log_density: float


@dataclass
class Outline:
    """A rough picture of θ's posterior, from which sampling starts. The first of `starts` is the mode."""

    marginals: list[Marginal]
    correlation: Array
    starts: list[Conditional]
    stretches: list[Stretch] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    visited: list[Conditional] = field(default_factory=list)  # Unless the walk was thorough. All are put to use.


class _Stop(NamedTuple):
    place: float
    log_density: float
    slope: float


class _Ridge:
    """The stops along one coordinate, and normal pieces of the ridge about them.

    cut: the mass that may lie beyond a point whose failure ended a walk, and why it failed.
    """

    def __init__(self, peak: Peak, coordinate: int, span: float, pace: Pace) -> None:
        self._pace = pace
        self._peak = peak
        self._own = coordinate
        self._span = span
        self._others = np.arange(len(peak.curvature)) != coordinate
        column = np.linalg.inv(peak.curvature)[coordinate]
        self.sd = float(np.sqrt(column[coordinate]))
        self._direction = column / column[coordinate]
        mode = peak.point
        self.stops = [_Stop(mode.theta[coordinate], mode.log_density, mode.gradient @ self._direction)]
        self.stretches: list[Stretch] = []
        self.cut: tuple[float, str] | None = None

    def walk(self, sign: int) -> Walker[None]:
        """A ridge bends where one term takes over another's job, so each stop steps back onto it and learns its way."""
        last = self._peak.point
        top = height = last.log_density
        place = last.theta
        direction = self._direction
        curvature = self._peak.curvature
        pace = self._pace
        step = sign * min(pace.first_step * self.sd, pace.longest_first_step * self._span)
        for _ in range(_MOST_STOPS):
            point = yield place + step * direction, last
            if point.problem or point.log_density < height - _CLIFF:
                if abs(step) < _SHORTEST_STEP * min(self.sd, self._span):
                    self.cut = (np.exp(height - top) / 4, point.problem) if point.problem else None
                    return
                step /= 2.5
                continue

            point, curvature = yield from self._back_to_ridge(point, curvature)
            pull = self._pull(point, curvature)
            value = point.log_density + min(point.gradient @ pull / 2, _GREATEST_GUESS)
            direction = (point.theta + pull - place) / step
            # The gradient moves with the pull, and off the ridge it says less than the last chord does.
            chord = (value - height) / step
            slope = float(np.median([(point.gradient - curvature @ pull)[self._own], 0.3 * chord, 2.5 * chord]))
            self.stops.append(_Stop(point.theta[self._own], value, slope))
            last = point
            place = point.theta + pull
            height = value
            if value > top - pace.drop + 1:
                along = np.outer(direction, direction) * step**2 / 3
                self.stretches.append(Stretch(place, self._across(curvature) + along, value))
            if value + slope * step / 2 < top - pace.drop:
                return
            if abs(slope * step) < 2:
                step *= 1.5

    def _back_to_ridge(self, point: Conditional, curvature: Array) -> Walker[tuple[Conditional, Array]]:
        for _ in range(_MOST_CORRECTIONS):
            pull = self._pull(point, curvature)
            if point.gradient @ pull < self._pace.on_the_ridge:
                break
            trial = yield point.theta + pull, point
            if trial.problem:
                break
            curvature = update_curvature(curvature, pull, point.gradient - trial.gradient)
            if trial.log_density > point.log_density:
                point = trial
        return point, curvature

    def _across(self, curvature: Array) -> Array:
        """The covariance of the other coordinates, given this one."""
        others = np.ix_(self._others, self._others)
        covariance = np.zeros(curvature.shape)
        covariance[others] = np.linalg.inv(curvature[others])
        return covariance

    def _pull(self, point: Conditional, curvature: Array) -> Array:
        """A Newton step in the other coordinates."""
        pull = self._across(curvature) @ point.gradient
        return pull / max(1, np.abs(pull).max() / (_LONGEST_PULL * self._span))


def outline_by_ridges(
    approximation: Approximation, runner: Runner, peaks: Sequence[Peak], pace: Pace = THOROUGH
) -> Outline:
    """From the first peak. All walks advance together, so that their points share batches."""
    peak = peaks[0]
    hypers = approximation.model.hypers
    ridges = [_Ridge(peak, coordinate, span, pace) for coordinate, span in enumerate(hypers.spans)]
    waiting = {walker: next(walker) for ridge in ridges for walker in (ridge.walk(-1), ridge.walk(1))}
    visited = []
    while waiting:
        theta, starts = zip(*waiting.values())
        for walker, point in zip(list(waiting), runner.evaluate(approximation, np.array(theta), starts)):
            if pace is not THOROUGH and not point.problem:
                visited.append(point)
            try:
                waiting[walker] = walker.send(point)
            except StopIteration:
                del waiting[walker]
    findings = [
        edge_finding(name, *ridge.cut)
        for name, ridge in zip(hypers.names, ridges)
        if ridge.cut and ridge.cut[0] > _NOTABLE_LOSS
    ]
    marginals = [_density(np.array(sorted(ridge.stops)), ridge.sd, pace is not THOROUGH) for ridge in ridges]
    marginals = [_widened(marginal, coordinate, peaks) for coordinate, marginal in enumerate(marginals)]
    for sd, reach in zip(*hypers.fields[:2]):
        marginals[sd] = _with_level(marginals[sd], marginals[reach], hypers.all[hypers.names[sd]])
    stretches = [one for ridge in ridges for one in ridge.stretches]
    stretches += [Stretch(one.point.theta, np.linalg.inv(one.curvature), one.point.log_density) for one in peaks[1:]]
    covariance = np.linalg.inv(peak.curvature)
    sds = np.sqrt(np.diag(covariance))
    modes = [one.point for one in peaks]
    return Outline(marginals, covariance / np.outer(sds, sds), modes, stretches, findings, visited)


def _widened(marginal: Marginal, coordinate: int, peaks: Sequence[Peak]) -> Marginal:
    """With a normal bump at each further mode, and a floor between, so that normal scores reach all of them."""
    if len(peaks) == 1:
        return marginal
    centres = np.array([peak.point.theta[coordinate] for peak in peaks[1:]])
    sds = np.array([np.linalg.inv(peak.curvature)[coordinate, coordinate] ** 0.5 for peak in peaks[1:]])
    shares = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks[1:]])
    low, high = marginal.quantile([1e-5, 1 - 1e-5])
    grid = np.linspace(min(low, np.min(centres - 4 * sds)), max(high, np.max(centres + 4 * sds)), 2000)
    bumps = np.exp(-(((grid[:, None] - centres) / sds) ** 2) / 2) / (sds * np.sqrt(2 * np.pi))
    between = (grid - marginal.quantile(0.5)) * (grid - centres[:, None]) < 0
    return Marginal(grid, marginal.pdf(grid) + bumps @ shares + 0.1 * between.any(axis=0) / np.ptp(grid) + 1e-12)


def _with_level(sd: Marginal, reach: Marginal, hyper: Hyper) -> Marginal:
    """At a very long range a field is only a level, and its sd has its prior's tail. A walk misses that branch."""
    share = _LEVEL_SHARE * float(1 - reach.cdf(reach.quantile(0.5) + _VERY_LONG))
    low, median, high = sd.quantile([1e-5, 0.5, 1 - 1e-5])
    grid = np.linspace(low, max(high, median + _LEVEL_REACH), 1000)
    with np.errstate(all="ignore"):
        prior = np.nan_to_num(np.exp(hyper.log_prior(grid[:, None])))
    return Marginal(grid, sd.pdf(grid) + share * prior * sd.cdf(grid) + 1e-12)


def _density(stops: Array, sd: float, brief: bool) -> Marginal:
    """A density through (position, log density, slope) stops, which falls away like a normal beyond them.

    A brief walk leaves more of a long tail unseen, so that goes on with the curvature at its last stop.
    """
    places, values, slopes = stops.T
    tail_sds = np.full(2, sd)
    if brief and len(places) > 1:
        widths = places[[1, -2]] - places[[0, -1]]
        chords = (values[[1, -2]] - values[[0, -1]]) / widths
        curvatures = (4 * slopes[[0, -1]] + 2 * slopes[[1, -2]] - 6 * chords) / widths
        tail_sds = sd / np.sqrt(np.clip(curvatures * sd**2, _FLATTEST_TAIL, 1))
    grid = np.interp(
        np.linspace(0, len(places) + 1, 12 * len(places) + 13),
        np.arange(len(places) + 2),
        np.r_[places[0] - 4 * tail_sds[0], places, places[-1] + 4 * tail_sds[1]],
    )
    edge = np.where(grid < places[0], 0, -1)
    beyond = grid - places[edge]
    logs = values[edge] + np.minimum(slopes[edge] * beyond, 0) - (beyond / tail_sds[edge]) ** 2 / 2
    if len(places) > 1:
        cell = np.clip(np.searchsorted(places, grid) - 1, 0, len(places) - 2)
        width = np.diff(places)[cell]
        rise = np.diff(values)[cell]
        share = (grid - places[cell]) / width
        bend = (1 - share) * (slopes[cell] * width - rise) - share * (slopes[cell + 1] * width - rise)
        cubic = values[cell] + share * rise + share * (1 - share) * np.clip(bend, -8, 8 + np.abs(rise))
        logs = np.where((share >= 0) & (share <= 1), cubic, logs)
    return marginal_from_logs(grid, logs, 8)
