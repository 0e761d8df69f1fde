"""Abundance at sites, where a visit counts only some of what is there."""

import math

import numpy as np
from scipy import special

from inlavb._errors import InlavbError
from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array, Values
from inlavb.families._calculus import Terms
from inlavb.families._poisson import Poisson, draw_counts
from inlavb.families._response import Response
from inlavb.families._visits import RepeatedVisits

_NEGLIGIBLE = 1e-14  # A term's share of the greatest.
_MOST_MISSED = 1e8  # Expected at one site. The sum would take too long, and no posterior lies there.


class NMixture(RepeatedVisits):
    r"""Counts at repeated visits to sites. A row is a visit, and a missing response is a missed one.

    .. math:: N_i \sim \text{Poisson}(e^{\eta_i}), \quad y_{ij} \sim \text{Binomial}(N_i, p_{ij})

    The main formula is for the log abundance, so its covariates and any `exposure=` belong to the site. N is summed
    out exactly, with no upper bound to choose. At the covariates' means, p has a uniform default prior.

    Parameters
    ----------
    site : str
        The column that says which site a row is a visit to.
    detection : str
        A formula for the logit of p, the chance that a visit counts one individual.

    References
    ----------
    Royle (2004).

    Examples
    --------
    >>> import inlavb
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> visits = pd.DataFrame({"plot": np.arange(600) // 4})
    >>> visits["birds"] = rng.binomial(rng.poisson(3, 150)[visits["plot"]], 0.7)
    >>> fit = inlavb.fit("birds ~ 1", visits, inlavb.families.NMixture(site="plot"), method="laplace")
    >>> print(fit.predict(visits[:1])["mean"].round().item())
    3.0
    """

    name, link = "nmixture", "log"
    _takes_exposure = True
    _ratio = "ratio of abundances"
    _state = "abundance"
    _row_work = 200

    def validate(self, response: Response) -> None:
        super().validate(response)
        response.require_counts()
        if not response.y.any():
            raise InlavbError(f"The response {response.name!r} is 0 in every row. 'nmixture' needs other counts too.")

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        return Poisson().log_density(response, _thinned(eta, values), {})

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return Poisson().cdf(response, _thinned(eta, values), {})

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return Poisson().moments(response, _thinned(eta, values), {})

    def _start(self, response: Response) -> Array:
        return np.log(2 * response.y + 0.5)

    def _draw_state(self, eta: Array, generator: np.random.Generator) -> Array:
        return draw_counts(np.exp(eta), generator)

    def _given_visits(self, y: Array, trials: Array, tilt: Array, order: int) -> Terms:
        terms = np.empty((4, tilt.size // y.shape[1], y.shape[1]))
        _cumulants(packed(y.T), packed(tilt.reshape(-1, y.shape[1])), terms)
        terms[0] -= special.gammaln(y + 1).sum(axis=0)
        return list(terms[: order + 1].reshape(-1, *tilt.shape))

    def _alone(self, eta: Array, order: int) -> Terms:
        return [-np.exp(eta)] * (order + 1)


def _thinned(eta: Array, values: Values) -> Array:
    return eta + np.log(values["detection"])


@kernel
def _growth(counts: Array, number: float) -> float:
    """The term at `number` over the one before, at a tilt of 0. It falls as the number grows."""
    kept, inverse = number, 1 / number
    for count in counts:
        kept *= 1 - count * inverse
    return 1 / kept


@kernel
def _cumulants(counts: Array, tilts: Array, terms: Array) -> None:
    """log Σ e^(N · tilt) Πⱼ [N! / (N − yⱼ)!] / N!, and three derivatives, summed outwards from the greatest term."""
    for site in range(len(counts)):
        own = counts[site]
        least = 0.0
        for count in own:
            least = max(least, count)
        known = log_peak = -1.0
        for member in range(len(tilts)):
            rate = np.exp(tilts[member, site])
            if not rate < _MOST_MISSED:
                terms[:, member, site] = np.nan
                continue
            peak, stride = least, 1.0
            while rate * _growth(own, peak + stride) > 1:
                peak += stride
                stride *= 2
            while stride > 1:
                stride /= 2
                if rate * _growth(own, peak + stride) > 1:
                    peak += stride

            total, first, second, third = 1.0, 0.0, 0.0, 0.0
            for way in (1.0, -1.0):
                term, gap = 1.0, way
                while term > _NEGLIGIBLE and peak + gap >= least:
                    ratio = rate * _growth(own, peak + gap + (way < 0))
                    term *= ratio if way > 0 else 1 / ratio
                    total += term
                    first += term * gap
                    second += term * gap * gap
                    third += term * gap * gap * gap
                    gap += way
            if peak != known:  # Draws of one site often share their peak.
                known, log_peak = peak, -math.lgamma(peak + 1)
                for count in own:
                    log_peak += math.lgamma(peak + 1) - math.lgamma(peak - count + 1) if count else 0.0
            mean = first / total
            terms[0, member, site] = peak * tilts[member, site] + log_peak + np.log(total)
            terms[1, member, site] = peak + mean
            terms[2, member, site] = second / total - mean * mean
            terms[3, member, site] = third / total - mean * (3 * second / total - 2 * mean * mean)
