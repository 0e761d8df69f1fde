"""Normal errors."""

from typing import Any

import numpy as np
from scipy import special

from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Gaussian(Family):
    """y ~ Normal(η, sd² / weights). `weights` are precision weights: a column name, or one value a row.

    >>> Gaussian(weights="sample_size")
    Gaussian(weights='sample_size')
    """

    name = "gaussian"
    _quadratic = True
    _fitted_is_mean = True
    _row_work = 30

    def __init__(self, *, weights: Any = None) -> None:
        self.weights = weights

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [defaults.sd()]

    def validate(self, response: Response) -> None:
        if "weights" in response.columns:
            remedy = "Precision weights are inverse relative variances: give positive ones."
            response.refuse(response.columns["weights"] <= 0, "has a precision weight that is not positive", remedy)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.ndtr((response.y - eta) * np.sqrt(_precision(response, values)))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return eta, np.ones(eta.shape) / _precision(response, values)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return eta + generator.standard_normal(eta.shape) / np.sqrt(_precision(response, values))

    def _columns(self) -> dict[str, Any]:
        return {} if self.weights is None else {"weights": self.weights}

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        precision, residual = _precision(response, values), response.y - eta
        score = precision * residual
        constants = [np.full(score.shape, value) for value in (-precision, 0.0)[: max(order - 1, 0)]]
        return [-0.5 * score * residual, score, *constants][: order + 1]

    def _constant(self, response: Response, values: Values) -> Array:
        return 0.5 * np.log(_precision(response, values) / (2 * np.pi))

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> list[Array]:
        first, *rest = self._derivatives(response, mean, values, order)
        return [first - 0.5 * _precision(response, values) * variance, *rest]


def _precision(response: Response, values: Values) -> Array:
    return response.columns.get("weights", 1.0) / values["sd"] ** 2
