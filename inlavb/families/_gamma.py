"""Positive amounts with a constant coefficient of variation."""

from copy import copy
from typing import Any

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._linalg.elementary import exp, expm1
from inlavb._types import Array, Values
from inlavb.families._calculus import Terms
from inlavb.families._censoring import rough_event_times
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._location_scale import LocationScale
from inlavb.families._log_gamma import LogGamma
from inlavb.families._priors import weak_spread
from inlavb.families._response import Response
from inlavb.families._special import stirling
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_CENSORED_WORK = 400  # Nanoseconds a row, most of them for the incomplete gamma function.


class Gamma(LocationScale):
    r"""Positive numbers with mean μ and variance μ² / shape.

    .. math:: p(y) \propto y^{\text{shape} - 1} \exp(-\text{shape} \cdot y / \mu)

    The response may also be `Surv(...)`, with any kind of censoring and delayed entry. The exponential of a
    coefficient is then a ratio of mean times. The default prior is PCSd(3, 0.01) on 1 / √shape.

    Parameters
    ----------
    expected : str or array, optional
        The population's death rate at each row's exit, which makes this the distribution of net survival.
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    shape : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    McCullagh and Nelder (1989), chapter 8.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", veteran, "gamma")
    >>> print(fit.ratios().loc["karno", "q0.5"].round(2))
    1.04
    """

    name, link = "gamma", "log"
    _fitted_is_mean = True
    _ratio = "ratio of means"
    _row_work = 40
    _survival = False  # A plain response is an amount, which has no part in survival results.
    _support = (0.0, np.inf)
    _links = FOR_POSITIVES

    def __init__(self, *, expected: Any = None, link: str = "log") -> None:
        super().__init__(expected=expected)
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(1, 0.01) if defaults.r_inla else weak_spread("1/sqrt(shape)", 0.5)
        y = rough_event_times(response)
        gap = np.log(y.mean()) - np.log(y).mean()  # About 1 / (2 shape) without a predictor.
        return [Parameter("shape", prior, float(1 / gap) if gap > 1e-12 else 1.0)]

    def validate(self, response: Response) -> None:
        if response.upper is None:
            remedy = "The family 'gamma' takes only values above 0; 'hurdle_gamma' and 'tweedie' take zeros too."
            response.refuse(response.y <= 0, "is not positive", remedy)
        super().validate(response)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        if not _is_plain(response):
            return super().cdf(response, eta, values)
        return special.gammainc(values["shape"], values["shape"] * response.y * np.exp(-eta))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(2 * eta) / values["shape"]

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        if response.entry is not None and response.entry.any():
            return super().sample(response, eta, values, generator)
        return generator.standard_gamma(values["shape"], eta.shape) * np.exp(eta) / values["shape"]

    def _for_times(self) -> "Gamma":
        family = copy(self)
        vars(family).update(_survival=True, _row_work=_CENSORED_WORK)
        return family

    def _standard(self, values: Values) -> LogGamma:
        return LogGamma(values["shape"])

    def _slopes(self, values: Values) -> tuple[float, float]:
        return 1.0, -1.0

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._expected(response, eta, 0.0, values, order) or super()._own_derivatives(
            response, eta, values, order
        )

    def _constant(self, response: Response, values: Values) -> Array:
        if not _is_plain(response):
            return super()._constant(response, values)
        shape = values["shape"]
        return 0.5 * np.log(shape / (2 * np.pi)) - stirling(shape)[0] - np.log(response.y)

    def _expected(
        self, response: Response, mean: Array, variance: Array | float, values: Values, order: int
    ) -> Terms | None:
        if not _is_plain(response):
            return None
        shape, residual = values["shape"], np.log(response.y) - mean
        log_ratio = residual + variance / 2
        score = shape * expm1(log_ratio)
        terms = [shape * residual - score, score]
        if order > 1:
            third = shape * exp(log_ratio)
            terms += [-third, third]
        return terms[: order + 1]

    def _bend_scale(self, values: Values) -> None:
        return None


def _is_plain(response: Response) -> bool:
    return response.upper is None and not response.columns
