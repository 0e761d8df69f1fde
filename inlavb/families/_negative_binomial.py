"""Overdispersed counts."""

import numpy as np

from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._log_tails import Tails, beta_tails
from inlavb.families._logistic import logistic_counts
from inlavb.families._poisson import draw_counts
from inlavb.families._priors import PC_SIZE, WEAK_SIZE
from inlavb.families._response import Response
from inlavb.families._special import beta_cdf, log_beta, on_counts
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class NegativeBinomial(Family):
    r"""Counts that are more variable than the Poisson. Its name is "nbinomial".

    .. math:: E y = m = \text{exposure} \cdot \mu, \qquad \operatorname{var} y = m + m^2 / \text{size}

    By default `nbinomial.size` is pc.mgamma(1), which shrinks towards the Poisson. Its posterior then has no finite
    mean, so report the median and the interval.

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    size : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    McCullagh and Nelder (1989), section 6.2.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "nbinomial", exposure="BIR74")
    >>> fit.hyper["q0.5"].round().to_dict()
    {'nbinomial.size': 6.0}
    """

    name, link = "nbinomial", "log"
    _takes_exposure = True
    _fitted_is_mean = True
    _ratio = "rate ratio"
    _row_work = 30
    _constant_work = 25
    _links = FOR_POSITIVES
    _support = (0.0, np.inf)

    def __init__(self, *, link: str = "log") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        mean, variance = response.y.mean(), response.y.var()
        # Doubled, since the predictor will explain some of the variance.
        size = np.clip(2 * mean**2 / (variance - mean), 0.5, 10) if variance > mean else 10
        return [Parameter("size", PC_SIZE if defaults.r_inla else WEAK_SIZE, float(size), _former=PC_SIZE)]

    def validate(self, response: Response) -> None:
        response.require_counts()

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return beta_cdf(values["size"], response.y + 1, np.log(values["size"]) - eta)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean + mean**2 / values["size"]

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        size = values["size"]
        return draw_counts(generator.standard_gamma(size, eta.shape) * np.exp(eta) / size, generator)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return logistic_counts(response.y, values["size"], eta - np.log(values["size"]), order)

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        return beta_tails(values["size"], response.y + 1, np.log(values["size"]) - eta)

    def _constant(self, response: Response, values: Values) -> Array:
        size = values["size"]
        return on_counts(lambda y: -log_beta(y + 1, size) - np.log(y + size), response.y, size)

    def _start(self, response: Response) -> Array:
        return np.log(response.y + 0.5)


def negative_binomial_above(y: Array, eta: Array, values: Values) -> Array:
    """P(Y > y), with its digits when it is small."""
    return beta_cdf(y + 1, values["size"], eta - np.log(values["size"]))


def positive_negative_binomial(eta: Array, values: Values, generator: np.random.Generator) -> Array:
    """Draws given y > 0: the first event of a mixed Poisson process, its rate given that, then the other events."""
    size = values["size"]
    scale = np.exp(eta) / size
    log_none = np.log1p(generator.random(eta.shape) * np.expm1(-size * np.log1p(scale)))
    spent = np.expm1(-log_none / size)
    left = np.maximum(scale - spent, 0) / (1 + spent)
    return 1 + draw_counts(generator.standard_gamma(size + 1, eta.shape) * left, generator)
