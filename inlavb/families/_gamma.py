"""Positive amounts with a constant coefficient of variation."""

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms
from inlavb.families._priors import weak_spread
from inlavb.families._response import Response
from inlavb.families._special import stirling
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Gamma(Family):
    """Positive numbers with mean μ = exp(η) and variance μ² / shape.

    >>> Gamma().name
    'gamma'
    """

    name, link = "gamma", "log"
    _fitted_is_mean = True
    _ratio = "ratio of means"
    _row_work = 40

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(1, 0.01) if defaults.r_inla else weak_spread("1/sqrt(shape)", 0.5)
        gap = np.log(response.y.mean()) - np.log(response.y).mean()  # About 1 / (2 shape) without a predictor.
        return [Parameter("shape", prior, float(1 / gap) if gap > 1e-12 else 1.0)]

    def validate(self, response: Response) -> None:
        remedy = "The family 'gamma' takes only values above 0; 'tweedie' takes zeros too."
        response.refuse(response.y <= 0, "is not positive", remedy)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.gammainc(values["shape"], values["shape"] * response.y * np.exp(-eta))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(2 * eta) / values["shape"]

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return generator.standard_gamma(values["shape"], eta.shape) * np.exp(eta) / values["shape"]

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._expected(response, eta, 0.0, values, order)

    def _constant(self, response: Response, values: Values) -> Array:
        shape = values["shape"]
        return 0.5 * np.log(shape / (2 * np.pi)) - stirling(shape)[0] - np.log(response.y)

    def _expected(self, response: Response, mean: Array, variance: Array | float, values: Values, order: int) -> Terms:
        shape, residual = values["shape"], np.log(response.y) - mean
        log_ratio = residual + variance / 2
        score = shape * np.expm1(log_ratio)
        terms = [shape * residual - score, score]
        if order > 1:
            third = shape * np.exp(log_ratio)
            terms += [-third, third]
        return terms[: order + 1]

    def _start(self, response: Response) -> Array:
        return np.log(response.y)
