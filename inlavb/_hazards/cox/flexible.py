"""Baselines of a few parameters for interval-censored times, whose likelihood is not a sum over pieces of time.

By default the log cumulative hazard is a monotone spline in log time, much as in Royston and Parmar (2002). Its slope,
which is a Weibull's shape, runs straight from knot to knot and stays level beyond them. The slopes' logs take a random
walk, so the hazard is continuous and positive, and with no bend it is a Weibull's.

Here a family's `values` are the hyperparameters of every stratum, and its `profile` is one stratum's, or each row's.
"""

from collections.abc import Sequence

import numpy as np

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._calculus import Terms
from inlavb.families._censoring import last_times, rough_times, times
from inlavb.families._priors import WEAK_SHAPE
from inlavb.families._proportional import ProportionalHazards
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

STRATUM = "stratum"  # The key in `Response.columns` of each row's position among the strata.
_BEND = priors.Normal(0, 1)  # Of the change in the log slope, from one knot to the next.
_WALK_SD = 5  # Of the change in a piecewise log hazard over all its intervals, however many they are.
_OUTER_KNOTS = 0.05, 0.9  # As quantiles of the times that bound events. The last knot is at the end of follow-up.
_CLOSEST = 0.02  # Knots, as a share of their whole span.


class FlexibleHazard(ProportionalHazards):
    """The baseline has a number for each of `size` knots or intervals. `suffixes` name the strata."""

    name = "coxph"
    size: int
    breaks: Array
    description: str

    def __init__(self, suffixes: Sequence[str]) -> None:
        self._suffixes = suffixes
        self._row_work = 80 + 10 * self.size
        self._constant_work = 2 * self.size

    def _own_parameters(self) -> list[Parameter]:
        """Those of one stratum."""
        raise NotImplementedError

    def _numbers(self, own: list[Array]) -> Array:
        """By knot or interval on the first axis, from the values of `_own_parameters`."""
        raise NotImplementedError

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        own = self._own_parameters()
        return [Parameter(one.name + end, one.prior, one.initial, one.low) for end in self._suffixes for one in own]

    def profile(self, values: Values, stratum: int) -> Values:
        suffix = self._suffixes[stratum]
        return {"numbers": self._numbers([values[one.name + suffix] for one in self._own_parameters()])}

    def curve(self, profile: Values, entry: float, time: Array) -> tuple[Array, Array]:
        """The baseline's cumulative hazard from `entry`, and its hazard, which is 0 before that."""
        later = np.maximum(time, entry)
        cumulative = np.exp(self._log_integral(np.array(entry), later, profile))
        return cumulative, np.where(time < entry, 0.0, np.exp(self._log_baseline(later, profile)))

    def _by_row(self, response: Response, values: Values) -> Values:
        profiles = [self.profile(values, stratum) for stratum in range(len(self._suffixes))]
        if len(profiles) == 1:
            return profiles[0]
        table = np.concatenate([one["numbers"] for one in profiles], axis=-1)
        return {"numbers": table.take(response.columns[STRATUM], axis=-1)}

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return super().cdf(response, eta, self._by_row(response, values))

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return super()._own_derivatives(response, eta, self._by_row(response, values), order)

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> None:
        return None

    def _constant(self, response: Response, values: Values) -> Array:
        """Exact times are usually few."""
        lower, upper, _ = times(response)
        rows = np.flatnonzero(lower == upper)
        if not len(rows):
            return np.zeros(1)
        at_events = self._log_baseline(lower[rows], self._by_row(response.take(rows), values))
        constant = np.zeros((*at_events.shape[:-1], len(lower)))
        constant[..., rows] = at_events
        return constant

    def _start(self, response: Response) -> Array:
        """The crude rate, which the baseline is scaled to be near."""
        _, upper, entry = times(response)
        rate = np.isfinite(upper).sum() / np.sum(rough_times(response) - entry)
        return np.full(len(upper), np.log(rate))


class SplineHazard(FlexibleHazard):
    """Time counts from the first entry. By the middle knot, the baseline's mean is 1."""

    def __init__(self, response: Response, suffixes: Sequence[str], most: int) -> None:
        lower, upper, entry = times(response)
        self._origin = float(entry.min())
        ends = np.r_[lower, upper][np.tile(np.isfinite(upper), 2)] - self._origin
        last = last_times(response).max() - self._origin
        knots = _knots(np.log(ends[ends > 0]), np.log(last), most)
        self.size = len(knots)
        self._middle = (self.size - 1) // 2
        self.place(knots)
        shown = ", ".join(f"{knot:.4g}" for knot in self.breaks)
        spline = f"a monotone spline for the log cumulative hazard, with knots at {shown}"
        self.description = spline if self.size > 1 else "a Weibull's, since the data are too few to bend it"
        super().__init__(suffixes)

    def place(self, knots: Array) -> None:
        """Set the knots, as logs of the time since the first entry."""
        if knots.shape != (self.size,) or not (np.diff(knots) > 0).all():
            raise ValueError("the baseline's knots do not fit its parameters")
        self.knots = knots
        self.breaks = self._origin + np.exp(knots)
        self._at_middle = self._basis(knots[self._middle])

    def _own_parameters(self) -> list[Parameter]:
        bends = [Parameter(f"bend{place}", _BEND, 0.0, low=-np.inf) for place in range(1, self.size)]
        return [Parameter("shape", WEAK_SHAPE), *bends]

    def _numbers(self, own: list[Array]) -> Array:
        """The slopes. That at the middle knot is the shape."""
        shape, *bends = own
        logs = np.cumsum([np.zeros(shape.shape), *bends], axis=0)
        return shape * np.exp(logs - logs[self._middle])

    def _log_time(self, time: Array) -> Array:
        return np.log(np.maximum(time - self._origin, 1e-300))

    def _basis(self, log_time: Array) -> list[Array]:
        """The integrals from the first knot of the hat functions, of which the outer two stay at 1 beyond the knots."""
        basis = [log_time - self.knots[0]]
        for start, end in zip(self.knots, self.knots[1:]):
            ramp = (np.clip(log_time, start, end) - start) ** 2 / (2 * (end - start)) + np.maximum(log_time - end, 0)
            basis[-1:] = [basis[-1] - ramp, ramp]
        return basis

    def _rise(self, low: list[Array], high: list[Array], profile: Values) -> Array:
        """Of the log cumulative hazard, between two values of the basis."""
        return np.asarray(sum(slope * (end - start) for slope, start, end in zip(profile["numbers"], low, high)))

    def _log_cumulative(self, basis: list[Array], profile: Values) -> Array:
        return self.knots[self._middle] + self._rise(self._at_middle, basis, profile)

    def _log_baseline(self, time: Array, values: Values) -> Array:
        log_time = self._log_time(time)
        hats = (np.interp(log_time, self.knots, unit) for unit in np.eye(self.size))
        slope = sum(own * hat for own, hat in zip(values["numbers"], hats))
        return self._log_cumulative(self._basis(log_time), values) + np.log(slope) - log_time

    @np.errstate(divide="ignore")
    def _log_integral(self, start: Array | None, end: Array, values: Values) -> Array:
        basis = self._basis(self._log_time(end))
        whole = self._log_cumulative(basis, values) + np.log(end > self._origin)
        if start is None:
            return whole
        rise = np.maximum(self._rise(self._basis(self._log_time(start)), basis, values), 0)
        return whole + np.where(start > self._origin, np.log(-np.expm1(-rise)), 0)


class StepHazard(FlexibleHazard):
    """Constant between `edges`, on intervals that are closed on the right. The logs of its values sum to zero."""

    def __init__(self, edges: Array, suffixes: Sequence[str]) -> None:
        self._edges = edges
        self.size = len(edges) - 1
        self.breaks = edges[1:-1]
        self.description = f"constant on each of {self.size} intervals"
        super().__init__(suffixes)

    def _own_parameters(self) -> list[Parameter]:
        prior = priors.Normal(0, _WALK_SD / self.size**0.5)
        return [Parameter(f"step{place}", prior, 0.0, low=-np.inf) for place in range(1, self.size)]

    def _numbers(self, own: list[Array]) -> Array:
        """The hazards."""
        if not own:
            return np.ones((1, 1, 1))
        logs = np.cumsum([np.zeros(own[0].shape), *own], axis=0)
        return np.exp(logs - logs.mean(axis=0))

    def _log_baseline(self, time: Array, values: Values) -> Array:
        intervals = np.searchsorted(self.breaks, time)
        return np.log(sum(rate * (intervals == place) for place, rate in enumerate(values["numbers"])))

    @np.errstate(divide="ignore")
    def _log_integral(self, start: Array | None, end: Array, values: Values) -> Array:
        first = 0.0 if start is None else start
        spans = (np.clip(end, low, high) - np.clip(first, low, high) for low, high in zip(self._edges, self._edges[1:]))
        return np.log(sum(rate * span for rate, span in zip(values["numbers"], spans)))


def _knots(log_ends: Array, last: float, most: int) -> Array:
    """They lie on times in the data. The level takes one of those, so there is a slope for each of the others."""
    count = min(most, len(np.unique(np.r_[log_ends, last])) - 1)
    if count < 2:
        return np.quantile(log_ends, [0.5], method="lower")
    knots = np.r_[np.quantile(log_ends, np.linspace(*_OUTER_KNOTS, count - 1), method="lower"), last]
    return knots[np.diff(knots, prepend=-np.inf) > _CLOSEST * np.ptp(knots)]
