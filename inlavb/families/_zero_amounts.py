"""Positive amounts beside exact zeros, which have a probability of their own."""

from dataclasses import replace

import numpy as np

from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._calculus import Terms, at_rows, by_rows
from inlavb.families._response import Response
from inlavb.families._zeros import ExtraZeros
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class HurdleAmounts(ExtraZeros):
    """`_counts` is a continuous family here. It is never 0, so it needs no conditioning."""

    _takes_exposure = False
    _initial_share = 1.0
    _hurdle = True

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [
            *self._counts.parameters(response.take(response.y > 0), defaults),
            self._probability(response, defaults),
        ]

    def validate(self, response: Response) -> None:
        response.refuse(response.y < 0, "is negative", f"The family {self.name!r} takes zeros and positive values.")
        self._require_others(response)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        below = (response.y > 0) * self._counts.cdf(_positive(response), eta, values)
        return values["probability"] + (1 - values["probability"]) * below

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        def positive(rows: Array, part: Array) -> Terms:
            return self._plain(response, rows, part, at_rows(values, rows), order)

        return by_rows(eta, order, [(response.y > 0, positive)])

    def _counted_constant(self, response: Response, values: Values) -> Array:
        return np.where(response.y == 0, 0, hooks(self._counts).constant(_positive(response), values))

    def _start(self, response: Response) -> Array:
        logs, positive = np.log(_positive(response).y), response.y > 0
        return np.where(positive, logs, logs[positive].mean())  # A zero says nothing about η.

    def _bend_scale(self, values: Values) -> Array | float | None:
        return hooks(self._counts).bend_scale(values)

    def _has_mass(self, response: Response) -> Array:
        return response.y == 0


def _positive(response: Response) -> Response:
    """With 1 in place of each 0."""
    return replace(response, y=np.where(response.y > 0, response.y, 1.0))
