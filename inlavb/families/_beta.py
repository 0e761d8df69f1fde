"""Proportions strictly between 0 and 1."""

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._linalg.elementary import exp, expm1, log1p
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, added, composed, subtracted
from inlavb.families._links import FOR_PROPORTIONS
from inlavb.families._log_tails import Tails, beta_tails
from inlavb.families._logistic import logistic_counts
from inlavb.families._priors import weak_spread
from inlavb.families._response import Response
from inlavb.families._special import stirling
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Beta(Family):
    r"""Proportions strictly between 0 and 1, with mean μ. Its name is "beta".

    .. math:: y \sim \text{Beta}(\mu \phi, (1 - \mu) \phi), \qquad \operatorname{var} y = \mu (1 - \mu) / (1 + \phi)

    φ is `beta.precision`. By default 1 / √φ is PCSd(3, 0.01).

    Parameters
    ----------
    link : str
        Of μ: "logit", "probit", "cloglog", "log" or "identity".
    precision : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    Ferrari and Cribari-Neto (2004).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("I(NWBIR74 / BIR74) ~ 1", counties, "beta")
    >>> fit.fitted["mean"].head(1).round(1).item()  # The typical county's share of non-white births.
    0.3
    """

    name, link = "beta", "logit"
    _fitted_is_mean = True
    _ratio = "odds ratio"
    _row_work = 150
    _links = FOR_PROPORTIONS
    _support = (0.0, 1.0)

    def __init__(self, *, link: str = "logit") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(1, 0.1) if defaults.r_inla else weak_spread("1/sqrt(precision)", 0.5)
        mean, variance = response.y.mean(), response.y.var()
        return [Parameter("precision", prior, float(mean * (1 - mean) / variance) if variance > 1e-24 else 10.0)]

    def validate(self, response: Response) -> None:
        remedy = "Give proportions, not percentages. For counts out of a total, use 'betabinomial' with trials=."
        response.refuse((response.y < 0) | (response.y > 1), "is not strictly between 0 and 1", remedy)
        remedy = (
            "A beta distribution has no exact zeros or ones. For counts out of a total, use 'betabinomial' or "
            "'binomial' with trials=. For values that were rounded or below detection, give their range as "
            "Censored(low, high), such as 0 to 0.005. For true zeros or ones, model them as 'binomial' in a second "
            "formula, and make them missing in this one."
        )
        edge = (response.y == 0) | (response.y == 1)
        response.refuse(edge, "is not strictly between 0 and 1", remedy)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.betainc(*shapes(eta, values["precision"]), response.y)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean = special.expit(eta)
        return mean, mean * special.expit(-eta) / (1 + values["precision"])

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return generator.beta(*shapes(eta, values["precision"]))

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        precision, y = values["precision"], response.y
        log_mean, log_rest = log_shares(eta, order)
        mean, rest, gap = exp(log_mean[0]), exp(log_rest[0]), eta - special.logit(y)
        # By Stirling's formula, the leading part is −precision times the divergence between two coins.
        far = mean * (log_mean[0] - np.log(y)) + rest * (log_rest[0] - np.log1p(-y))
        near = mean * gap - log1p(y * expm1(np.minimum(gap, 1)))
        slope = mean * rest
        divergence = [np.where(np.abs(gap) < 0.1, near, far), slope * gap]
        if order > 1:
            divergence.append(slope * (1 + (rest - mean) * gap))
            divergence.append(slope * (2 * (rest - mean) + (1 - 6 * slope) * gap))
        leading = [(a + b) / 2 - precision * c for a, b, c in zip(log_mean, log_rest, divergence)]
        first = composed(stirling(precision * mean, order), log_mean)
        return subtracted(leading, added(first, composed(stirling(precision * rest, order), log_rest)))

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        return beta_tails(*shapes(eta, values["precision"]), special.logit(response.y))

    def _constant(self, response: Response, values: Values) -> Array:
        precision = values["precision"]
        return 0.5 * np.log(precision / (2 * np.pi)) + stirling(precision)[0] - np.log(response.y * (1 - response.y))

    def _start(self, response: Response) -> Array:
        return special.logit((response.y + response.y.mean()) / 2)  # Values next to 0 or 1 say little about the mean.


def log_shares(eta: Array, order: int) -> tuple[Terms, Terms]:
    """log μ and log(1 − μ)."""
    return logistic_counts(1.0, 0.0, eta, order), logistic_counts(0.0, 1.0, eta, order)


def shapes(eta: Array, precision: Array) -> tuple[Array, Array]:
    """The two shapes of a beta distribution, kept from underflowing to 0."""
    return np.maximum(precision * special.expit(eta), 1e-300), np.maximum(precision * special.expit(-eta), 1e-300)
