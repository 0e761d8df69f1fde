"""Heavy-tailed errors."""

import numpy as np
from scipy import special

from inlavb._linalg.elementary import log1p
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms
from inlavb.families._links import FOR_REALS
from inlavb.families._log_tails import Tails, beta_tails
from inlavb.families._priors import PC_DF
from inlavb.families._response import Response
from inlavb.families._special import log_beta
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Student(Family):
    r"""Errors with heavy tails, which limit the pull of outliers. Its name is "student".

    .. math:: y = \mu + \text{sd} \cdot \sqrt{(\text{df} - 2) / \text{df}} \; T, \qquad T \sim t_\text{df}

    So `student.sd` is the standard deviation, and `student.df` is above 2. By default they are PCSd(3 s, 0.01), for the
    response's sd s, and pc.dof(15, 0.5). The posterior of df has no finite mean, so report its median.

    Parameters
    ----------
    link : str
        Of the mean: "identity", or any other of `Gaussian`'s.
    sd, df : str, optional
        A formula, such as "~ x", for the log of sd or of df − 2.

    References
    ----------
    Gelman et al. (2013), chapter 17; Simpson et al. (2017).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, "student", method="laplace")
    >>> fit.fixed.loc["INC", "mean"].round(1).item()  # Normal errors give -2.0.
    -2.3
    """

    name = "student"
    _fitted_is_mean = True
    _row_work = 35
    _links = FOR_REALS

    def __init__(self, *, link: str = "identity") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [defaults.sd(), Parameter("df", PC_DF, 8.0, low=2)]

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.stdtr(values["df"], (response.y - eta) * np.sqrt(values["df"] / _width(values)))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return eta, np.ones(eta.shape) * values["sd"] ** 2

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return eta + generator.standard_t(values["df"], eta.shape) * np.sqrt(_width(values) / values["df"])

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        width, power, residual = _width(values), values["df"] + 1, response.y - eta
        square = residual * residual
        terms = [-power / 2 * log1p(square / width)]
        if order:
            inverse = 1 / (width + square)
            weight = power * inverse
            terms.append(weight * residual)
        if order > 1:
            terms.append(weight * (square - width) * inverse)
        if order > 2:
            terms.append(2 * terms[1] * inverse * (square - 3 * width) * inverse)
        return terms

    def _bend_scale(self, values: Values) -> Array:
        return np.sqrt(_width(values)) / 2  # The curvature changes sign at twice this residual.

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        residual = response.y - eta
        with np.errstate(divide="ignore"):
            outer = beta_tails(values["df"] / 2, 0.5, np.log(_width(values) / residual**2))[0] - np.log(2)
        inner = np.log1p(-np.exp(outer))
        return np.where(residual < 0, outer, inner), np.where(residual < 0, inner, outer)

    def _constant(self, response: Response, values: Values) -> Array:
        return -0.5 * np.log(_width(values)) - log_beta(values["df"] / 2, 0.5)


def _width(values: Values) -> Array:
    """The density is a power of 1 + residual² / width."""
    return (values["df"] - 2) * values["sd"] ** 2
