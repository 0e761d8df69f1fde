"""The public posterior distribution of one number."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from inlavb._errors import InlavbError, printable
from inlavb._machine import memory_errors
from inlavb._types import Array

COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975", "mode"]
LEVELS = np.array([0.025, 0.5, 0.975])

_IGNORED_TAIL = 5e-4  # The mass at each end where no mode is sought: a transform can make a spike there.
_ABOUT_A_MODE = 0.05  # A mass on each side. A chain that sticks in a tail leaves a spike with less.
_WIDEST_AT_A_MODE = 3.0  # The width that holds it, over the least anywhere.
_INTERVALS_TRIED = 2001  # For the shortest one.
_MOST_LOST = 1e-5  # The mass on which a transform may be infinite or undefined.
_ROUNDING = 1e-12  # Relative. A monotone function may step back by this much.

_DEEPEST_FALL = 30  # In log density. A deeper one has no mass, and would make the cubics swing.
_MOST_BEND = 2  # In log density. A cubic stays within a quarter of this from its chord.

_SCORE_COUNT = 1201  # The normal scores at which draws' quantiles are smoothed.
_KERNEL_REACH = 200  # In steps between those scores, on each side.
_BANDWIDTH = 0.8  # In normal scores, for one draw. It shrinks with the fifth root of their number.
_LEAST_RISE = 1e-9  # Of the largest step between quantiles, so that ties leave the density finite.


class Marginal:
    """The posterior of one number, as `fit.marginal(name)` returns it.

    Parameters
    ----------
    points : ndarray
        Increasing values that span the distribution.
    density : ndarray
        The density there, up to a constant.
    cumulative : ndarray, optional
        Its integral up to each point. By default, by the trapezoid rule.
    name : str
        For printing and plots.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> import numpy as np
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74")
    >>> low, high = fit.marginal("Intercept").transform(np.exp).hpd(0.95)
    >>> print(f"{1000 * low:.1f} to {1000 * high:.1f} deaths in 1,000 births")
    1.9 to 2.2 deaths in 1,000 births
    """

    def __init__(self, points: Array, density: Array, cumulative: Array | None = None, name: str = "") -> None:
        if cumulative is None:
            cumulative = np.r_[0, np.cumsum(np.diff(points) * (density[1:] + density[:-1]) / 2)]
        mass = cumulative[-1] - cumulative[0]
        self._points = points
        self._density = density / mass
        self._cumulative = (cumulative - cumulative[0]) / mass
        self._prior: Callable[[Array], Array] | None = None
        self.name = name

    @property
    def mean(self) -> float:
        """The posterior mean."""
        return self.expect(lambda value: value)

    @property
    def sd(self) -> float:
        """The posterior standard deviation."""
        mean = self.mean
        return self.expect(lambda value: (value - mean) ** 2) ** 0.5

    @property
    def mode(self) -> float:
        """Where the density is highest, within the central 99.9% of the mass. A spike with little mass is ignored."""
        cumulative = self._cumulative
        inside = (cumulative > _IGNORED_TAIL) & (cumulative < 1 - _IGNORED_TAIL)
        below, above = (np.interp(cumulative + side * _ABOUT_A_MODE, cumulative, self._points) for side in (-1, 1))
        widths = above - below
        inside &= widths <= _WIDEST_AT_A_MODE * widths.min(initial=np.inf, where=inside)
        return float(self._points[np.argmax(np.where(inside, self._density, -1))])

    def pdf(self, x: Any) -> Any:
        """The density.

        Parameters
        ----------
        x : float or array_like
            Where to read it.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> slope.pdf([-2, -1]).round(1).tolist()
        [1.3, 0.0]
        """
        return np.interp(x, self._points, self._density, left=0, right=0)

    def cdf(self, x: Any) -> Any:
        """The probability of a value of at most `x`. So `1 - marginal.cdf(0)` is that of a positive effect.

        Parameters
        ----------
        x : float or array_like
            Where to read it.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> slope.cdf([-2.5, 0]).round(1).tolist()
        [0.1, 1.0]
        """
        return np.interp(x, self._points, self._cumulative)

    def quantile(self, probability: Any) -> Any:
        """The inverse of `cdf`.

        Parameters
        ----------
        probability : float or array_like
            From 0 to 1.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> slope.quantile([0.1, 0.9]).round(1).tolist()
        [-2.4, -1.6]
        """
        levels = np.asarray(probability, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InlavbError(f"A quantile's probability must lie from 0 to 1, but is {probability!r}.")
        return np.interp(levels, self._cumulative, self._points)

    def hpd(self, probability: float = 0.95) -> tuple[float, float]:
        """The ends of the shortest interval that holds some probability.

        Parameters
        ----------
        probability : float
            Between 0 and 1.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> print("{:.1f} to {:.1f}".format(*slope.hpd(0.8)))
        -2.4 to -1.6
        """
        if not (isinstance(probability, Real) and 0 < probability < 1):
            raise InlavbError(f"An interval's probability must lie between 0 and 1, but is {probability!r}.")
        below = np.linspace(0, 1 - probability, _INTERVALS_TRIED)
        low = self.quantile(below)
        high = self.quantile(np.minimum(below + probability, 1))
        best = np.argmin(high - low)
        return float(low[best]), float(high[best])

    def expect(self, function: Callable[[Array], Array]) -> float:
        """The posterior mean of a function.

        Parameters
        ----------
        function : callable
            It takes an array, and gives a value for each element.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> round(slope.expect(lambda value: value**2), 1)
        4.3
        """
        middles = (self._points[1:] + self._points[:-1]) / 2
        masses = np.diff(self._cumulative)
        return float(_apply(function, middles[masses > 0]) @ masses[masses > 0])

    def transform(self, function: Callable[[Array], Array]) -> "Marginal":
        """The distribution of a function, such as `np.exp` for a ratio, as another `Marginal`.

        Parameters
        ----------
        function : callable
            It takes an array, and must be increasing or decreasing.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> round(slope.transform(lambda value: -5 * value).mean)  # For $5,000 less income.
        10
        """
        with np.errstate(all="ignore"):
            values = _apply(function, self._points)
        if self._points[0] == self._points[-1]:
            return point_mass(values[0])
        finite = _finite_span(values, self._cumulative)
        values = values[finite]
        _require_monotone(values)

        cumulative = self._cumulative[finite]
        with np.errstate(all="ignore"):
            jacobian = np.abs(np.gradient(values, self._points[finite]))
            density = np.nan_to_num(self._density[finite] / jacobian, posinf=0)
        if values[-1] < values[0]:
            values = values[::-1]
            density = density[::-1]
            cumulative = 1 - cumulative[::-1]
        return Marginal(np.maximum.accumulate(values), density, cumulative, self.name and f"function of {self.name}")

    def sample(self, n: int = 1000, seed: int | None = 0) -> Array:
        """Independent draws, as an array. For joint draws of several quantities, use `Fit.sample`.

        Parameters
        ----------
        n : int
            How many.
        seed : int or None
            With None, each call gives other draws.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> slope.sample(500, seed=1).mean().round().item()
        -2.0
        """
        if not isinstance(n, Integral) or n < 0:
            raise InlavbError(f"n={n!r} must be a whole number of draws.")
        with memory_errors():
            return self.quantile(np.random.default_rng(seed).random(n))

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the density, with the prior where that is known, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        **style
            Keywords for matplotlib, such as `color`.

        Examples
        --------
        >>> import inlavb
        >>> slope = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).marginal("INC")
        >>> slope.plot().get_xlabel()
        'INC'
        """
        from inlavb._plots.densities import plot_marginal

        return plot_marginal(self, prior_of(self), ax, style)

    def __repr__(self) -> str:
        mean, sd, low, _, high, _ = summary_row(self)
        return printable(f"Marginal({self.name!r}: mean {mean:.4g}, sd {sd:.4g}, 95% from {low:.4g} to {high:.4g})")


def point_mass(value: float) -> Marginal:
    return Marginal(np.full(2, value), np.full(2, np.inf), np.array([0.0, 1.0]))


def marginal_from_logs(points: Array, logs: Array, parts: int = 32) -> Marginal:
    """From a log density at a few increasing points, by Hermite's cubic on `parts` pieces between each two."""
    if len(points) < 3:
        return point_mass(float(points[np.argmax(logs)]))
    logs = np.maximum(logs - logs.max(), -_DEEPEST_FALL)
    widths = np.diff(points)[:, None]
    rises = np.diff(logs)[:, None]
    slopes = np.gradient(logs, points, edge_order=2)[:, None]
    share = np.arange(parts) / parts  # Of the way from one point to the next.

    chord = logs[:-1, None] + share * rises
    bend = (1 - share) * (slopes[:-1] * widths - rises) - share * (slopes[1:] * widths - rises)
    fine_logs = chord + share * (1 - share) * np.clip(bend, -_MOST_BEND, _MOST_BEND)
    fine_points = points[:-1, None] + widths * share
    return Marginal(np.append(fine_points, points[-1]), np.exp(np.append(fine_logs, logs[-1])))


def marginal_from_draws(draws: Array) -> Marginal:
    """Quantiles are a smooth function of normal scores, which copes with spikes, bounds and long tails alike."""
    from scipy.special import ndtr, ndtri

    values = np.sort(draws)
    if values[0] == values[-1]:
        return point_mass(values[0])
    reach = -ndtri(0.5 / len(values))
    scores = np.linspace(-reach, reach, _SCORE_COUNT)
    quantiles = np.interp(ndtr(scores), (np.arange(len(values)) + 0.5) / len(values), values)
    points = _smoothed(quantiles, scores, bandwidth=_BANDWIDTH * len(values) ** -0.2)
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / np.gradient(points, scores)
    return Marginal(points, density, ndtr(scores))


def _smoothed(quantiles: Array, scores: Array, bandwidth: float) -> Array:
    """Smooth the steps between quantiles, so that they still rise. Their level is matched near the median."""
    distances = np.arange(-_KERNEL_REACH, _KERNEL_REACH + 1) * (scores[1] - scores[0])
    kernel = np.exp(-0.5 * (distances / bandwidth) ** 2)
    rises = np.convolve(np.pad(np.diff(quantiles), _KERNEL_REACH, "reflect"), kernel / kernel.sum(), "valid")
    rises = np.maximum(rises, _LEAST_RISE * rises.max())
    points = np.r_[0, np.cumsum(rises)]
    return points + np.average(quantiles - points, weights=np.exp(-2 * scores**2))


def summary_row(marginal: Marginal) -> Array:
    """The numbers under `COLUMNS`."""
    return np.array([marginal.mean, marginal.sd, *marginal.quantile(LEVELS), marginal.mode])


class Grid(NamedTuple):
    points: Array
    density: Array
    cumulative: Array


def grid_of(marginal: Marginal) -> Grid:
    """All that defines a marginal: `Marginal(*grid)` is the same one."""
    return Grid(marginal._points, marginal._density, marginal._cumulative)


def attach_prior(marginal: Marginal, density: Callable[[Array], Array] | None) -> None:
    """Give a marginal the prior density that its plot shows."""
    marginal._prior = density


def prior_of(marginal: Marginal) -> Callable[[Array], Array] | None:
    return marginal._prior


def _finite_span(values: Array, cumulative: Array) -> Array:
    """Where a transform is finite, which must be one unbroken stretch with nearly all of the mass."""
    finite = np.flatnonzero(np.isfinite(values))
    lost = 1 - np.ptp(cumulative[finite]) if len(finite) > 2 else 1.0
    if lost > _MOST_LOST or np.ptp(finite) >= len(finite):
        raise InlavbError("The function is not finite on all of this posterior. Choose one that is.")
    return finite


def _require_monotone(values: Array) -> None:
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if values[-1] == values[0] or steps.min() < -_ROUNDING * np.abs(values).max():
        raise InlavbError(
            "transform() needs a function that only rises or only falls. For another, use expect(), or apply it "
            "to sample()."
        )


def _apply(function: Callable[[Array], Array], points: Array) -> Array:
    try:
        return np.broadcast_to(np.asarray(function(points), dtype=float), points.shape)
    except (TypeError, ValueError):  # A function of one number, such as math.exp.
        return np.vectorize(function, otypes=[float])(points)
