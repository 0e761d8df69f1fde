"""Any link for any family with a mean, by the chain rule through the predictor that the family is written in.

That natural predictor is ζ = natural link(μ) + log exposure, where μ = inverse link(η). Some links can put μ out of
range, as the identity does with a negative η for counts. Such a predictor is ruled out, by a steep wall and not by a
cliff, so that every step of a search has a finite likelihood and a slope back. Beyond the edge the mean stays at the
end of its range, with the corner rounded over a width far below anything that the data resolve, and the log density
falls as a parabola.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._adapted import Adapted
from inlavb.families._base import Family, hooks
from inlavb.families._calculus import Terms, added, composed, continued, log_complement, rescaled, subtracted
from inlavb.families._links import Link, bounded, domain_of, find_link
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response
from inlavb.families._tails import BY_LINK
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_POWERS = {"identity": 1.0, "sqrt": 2.0, "inverse": -1.0}  # μ = η^power.
_CORNERS = 100  # The rounded corner's width goes so many times into the least distance of an observation from it.
_WALL = 0.25  # The wall's sd, in standard errors of the response's average. It is well within a posterior's own.
_DEEPEST = 25  # Widths beyond the edge, from where the log density goes on as a parabola.
# Within these, μ and 1 − μ are over e⁻³⁰⁰ or so, and their squares are numbers.
_REACH = {"log": (-300, 300), "logit": (-300, 300), "probit": (-24, 24), "cloglog": (-300, 5.7)}
_MARGIN = 0.05  # A first guess keeps this share of the average's distance from the edge, if the response does not.


def with_default_link(family: Family) -> Family:
    natural = copy(family)
    natural.link = hooks(family).links[0]
    vars(natural).pop("_relink", None)
    return natural


class Relinked(Adapted):
    """`inner` has the natural link. The observed `response` sets the width of the corner, and the typical slope."""

    def __init__(self, inner: Family, declared: Family, response: Response) -> None:
        super().__init__(inner, declared)
        self.link = declared.link
        self._natural = hooks(inner).link
        self._ratio = {"log": "ratio of means", "logit": "odds ratio"}.get(self.link)
        self._row_work = hooks(inner).row_work + 100
        self._proportion = self._natural.name == "logit" or self.link in BY_LINK
        self._plain = find_link(self.link)
        self._domain = domain_of(self.link, self._natural.name)

        self._average, spread = self._average_and_spread(response)
        if not 0 < self._average < (1 if self._proportion else np.inf):
            wanted = "between 0 and 1" if self._proportion else "above 0"
            raise InlavbError(
                f"The {self.link} link needs a mean {wanted}, and the response {response.name!r} averages "
                f"{self._average:.4g}. Use the {self._natural.name} link, or shift or rescale the response."
            )
        power = _POWERS.get(self.link)
        self._own_unit = (
            1.0 if power is None else (spread or self._average) * self._average ** (1 / power - 1) / abs(power)
        )
        self._width = self._corner_width(response)
        self._wall_sd = _WALL * self._own_unit / np.sqrt(len(response.y))
        self._slope = float(np.abs(self._terms(self._plain.forward(np.full(1, self._average)), 1)[1][0]))

    def _average_and_spread(self, response: Response) -> tuple[float, float]:
        """Of the response, for one unit of exposure or one trial."""
        sizes = response.trials * np.exp(_log_exposure(response))
        average = float(response.y.sum() / sizes.sum())
        spread = float(np.sqrt(np.average((response.y / sizes - average) ** 2, weights=sizes)))
        if self._takes_exposure or self._takes_trials:  # Counts that are all 0 still have a mean above it.
            average = float((response.y.sum() + 0.5) / (sizes.sum() + self._takes_trials))
        return average, spread

    def _corner_width(self, response: Response) -> float:
        """n rows at the edge resolve a mean that is about 1 / n of one count from it."""
        low, high = self._domain
        guesses = self._plain.forward(np.r_[self._guesses(response), self._average])
        nearest = min((guesses - low).min(), (high - guesses).min())
        at_edge = np.count_nonzero((response.y == 0) | ((response.y == response.trials) & self._takes_trials))
        return float(nearest / (_CORNERS + at_edge)) if np.isfinite(nearest) else 0.0

    def _guesses(self, response: Response) -> Array:
        """Of each row's μ, strictly within the range of both links."""
        means = self._natural.inverse(hooks(self.inner).start(response) - _log_exposure(response))
        if self._natural.name != "identity":
            return means
        return np.clip(means, _MARGIN * self._average, 1 - _MARGIN * (1 - self._average) if self._proportion else None)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        """A residual sd has the response's units under any link."""
        return self.inner.parameters(response, replace(defaults, scale=hooks(self.inner).unit(response)))

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        log_exposure = _log_exposure(response)
        eta = eta - log_exposure
        within = self._within(eta)
        beyond = bool((within != eta).any())
        needed = max(order, 2) if beyond else order
        natural = self._terms(within, needed)
        terms = composed(hooks(self.inner).derivatives(response, natural[0] + log_exposure, values, needed), natural)
        terms = continued(terms, eta - within)[: order + 1] if beyond else terms
        for edge, outwards in zip(self._domain, (-1.0, 1.0)):
            depth = outwards * (eta - edge)
            if np.isfinite(edge) and (depth > -_DEEPEST * self._width).any():
                terms = added(terms, rescaled(self._wall(depth, order), outwards))
        return terms

    def _wall(self, depth: Array, order: int) -> Terms:
        """Without it, a count of 0 would be content with any negative predictor."""
        beyond = self._positive_part(depth, order)
        pull = -beyond[0] / self._wall_sd**2
        return composed([pull * beyond[0] / 2, pull, np.full(1, -(self._wall_sd**-2)), np.zeros(1)], beyond)

    def _constant(self, response: Response, values: Values) -> Array | float:
        return hooks(self.inner).constant(response, values)

    def _inner_predictor(self, response: Response, eta: Array) -> Array:
        log_exposure = _log_exposure(response)
        return self._terms(self._within(eta - log_exposure), 0)[0] + log_exposure

    def _within(self, eta: Array) -> Array:
        low, high = self._domain
        least, greatest = _REACH.get(self.link, (-np.inf, np.inf))
        return np.clip(eta, max(least, low - _DEEPEST * self._width), min(greatest, high + _DEEPEST * self._width))

    def _terms(self, eta: Array, order: int) -> Terms:
        """The natural link of μ, and its derivatives in η."""
        log_mean = self._log_mean(eta, order)
        if self._natural.name == "log":
            return log_mean
        if self._natural.name == "identity":
            return composed([np.exp(log_mean[0])] * (order + 1), log_mean)
        if self.link in BY_LINK:
            return subtracted(log_mean, BY_LINK[self.link].log_sf(eta, order))
        if self.link == "identity":
            return subtracted(log_mean, rescaled(self._log_positive_part(1 - eta, order), -1.0))
        return subtracted(log_mean, log_complement(log_mean))

    def _log_mean(self, eta: Array, order: int) -> Terms:
        if self.link in BY_LINK:
            return BY_LINK[self.link].log_cdf(eta, order)
        if self.link in _POWERS:
            return [_POWERS[self.link] * term for term in self._log_positive_part(eta, order)]
        if self._proportion:
            return [-term for term in rescaled(self._positive_part(-eta, order), -1.0)]
        return [eta, np.ones(eta.shape), np.zeros(eta.shape), np.zeros(eta.shape)][: order + 1]

    def _positive_part(self, eta: Array, order: int) -> Terms:
        """max(η, 0) with its corner rounded: width · log(1 + exp(η / width))."""
        terms = logistic_counts(0.0, -self._width, eta / self._width, order)
        return rescaled(terms, 1 / self._width)

    def _log_positive_part(self, eta: Array, order: int) -> Terms:
        value, *rest = self._positive_part(eta, order)
        return composed([np.log(value), *np.array([1.0, -1.0, 2.0])[:order]], [value, *(one / value for one in rest)])

    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        return hooks(self.inner).log_survival(time, self._terms(self._within(eta), 0)[0], values)

    def _start(self, response: Response) -> Array:
        return self._plain.forward(self._guesses(response)) + _log_exposure(response)

    def _unit(self, response: Response) -> float:
        return self._own_unit

    def _bend_scale(self, values: Values) -> Array | float | None:
        scale = hooks(self.inner).bend_scale(values)
        return None if scale is None else np.minimum(scale / self._slope, self._own_unit)

    @property
    def _link(self) -> Link:
        low, high = self._domain
        # The reciprocal of 0 is no number to summarise.
        return bounded(self._plain, low + self._width * self._plain.decreasing, high)


def _log_exposure(response: Response) -> Array | float:
    """It arrives as a part of η, but multiplies the mean under any link."""
    return 0.0 if response.log_exposure is None else response.log_exposure
