"""Counts."""

import numpy as np
from scipy import special

from inlavb._linalg.elementary import exp
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._log_tails import Tails, gamma_tails
from inlavb.families._response import Response
from inlavb.families._special import log_factorial


class Poisson(Family):
    r"""Counts of independent events. Its name is "poisson".

    .. math:: P(y) = e^{-m} m^y / y!, \qquad m = \text{exposure} \cdot \mu, \qquad \text{link}(\mu) = \eta

    `fitted` is the rate μ. There is no hyperparameter.

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".

    References
    ----------
    McCullagh and Nelder (1989), chapter 6.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ I(NWBIR74 / BIR74)", counties, "poisson", exposure="BIR74")
    >>> fit.fixed["mean"].round().tolist()
    [-7.0, 2.0]
    """

    name, link = "poisson", "log"
    _takes_exposure = True
    _fitted_is_mean = True
    _ratio = "rate ratio"
    _row_work = 30
    _links = FOR_POSITIVES
    _support = (0.0, np.inf)

    def __init__(self, *, link: str = "log") -> None:
        self._choose_link(link)

    def validate(self, response: Response) -> None:
        response.require_counts()

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.pdtr(response.y, np.exp(eta))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return draw_counts(np.exp(eta), generator)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        return poisson_terms(response.y, eta, exp(eta), order)

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        above, below = gamma_tails(response.y + 1, eta)
        return below, above

    def _constant(self, response: Response, values: Values) -> Array:
        return -log_factorial(response.y)

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> list[Array]:
        return poisson_terms(response.y, mean, exp(mean + variance / 2), order)

    def _start(self, response: Response) -> Array:
        return np.log(response.y + 0.5)


def poisson_above(y: Array, eta: Array, values: Values) -> Array:
    """P(Y > y), with its digits when it is small."""
    return special.pdtrc(y, np.exp(eta))


def positive_poisson(eta: Array, values: Values, generator: np.random.Generator) -> Array:
    """Draws given y > 0: the first event of a Poisson process, then those in the time that is left."""
    mean = np.exp(eta)
    spent = -np.log1p(generator.random(eta.shape) * np.expm1(-mean))
    return 1 + draw_counts(np.maximum(mean - spent, 0), generator)


def draw_counts(mean: Array, generator: np.random.Generator) -> Array:
    """Poisson draws. NumPy refuses the largest means, whose draws would differ from them by parts in a billion."""
    return np.where(mean < 1e18, generator.poisson(np.fmin(mean, 1e18)), mean)


def poisson_terms(y: Array, eta: Array, mean: Array, order: int) -> list[Array]:
    """y · η − mean and its derivatives, for a mean proportional to e^η. It overwrites `mean`."""
    higher = np.negative(mean, out=mean)
    value = y * eta + higher
    return [value, y + higher, higher, higher][: order + 1] if order else [value]
