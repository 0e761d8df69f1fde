"""Counts."""

import numpy as np
from scipy import special

from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._response import Response


class Poisson(Family):
    """y ~ Poisson(exposure · exp(η)).

    >>> Poisson().link
    'log'
    """

    name, link = "poisson", "log"
    _takes_exposure = True
    _ratio = "rate ratio"

    def validate(self, response: Response) -> None:
        response.require_counts()

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.pdtr(response.y, np.exp(eta))

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return generator.poisson(np.exp(np.minimum(eta, 40))).astype(float)  # NumPy refuses larger means.

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        return _from_mean(response.y, eta, np.exp(eta), order)

    def _constant(self, response: Response, values: Values) -> Array:
        return -special.gammaln(response.y + 1)

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> list[Array]:
        return _from_mean(response.y, mean, np.exp(mean + variance / 2), order)

    def _start(self, response: Response) -> Array:
        return np.log(response.y + 0.5)


def _from_mean(y: Array, eta: Array, mean: Array, order: int) -> list[Array]:
    higher = np.negative(mean, out=mean)
    return [y * eta + higher, y + higher, higher, higher][: order + 1] if order else [y * eta + higher]
