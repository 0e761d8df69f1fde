"""Hyperparameters that follow some coefficients closely, so that those are integrated over as θ is.

A noise sd cannot be part of a Gaussian approximation of a field that could absorb the noise: the joint mode lies at too
small an sd, or at 0. So the coefficients x of its formula get shadows,

    θ | x ~ Normal(Rx, ε²I).

That leaves the posterior of x as it was, whatever ε is. But given θ, these coefficients are all but known.

A loose shadow serves a combination of coefficients whose likelihood levels off, as it does once the chance of an extra
zero is negligible. Its ε is near the combination's own sd. Given θ the combination is then nearly normal, and the
conditionals at neighbouring θ overlap, so their mixture follows a tail of any length.
"""

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults

# ε times the number of rows. Laplace's log density is then within 0.005 of that with the coefficients held.
_GAP = 0.1
_LEAST_GAP = 1e-5  # Rounding error in x, over the square of ε, enters the gradient in θ.
LOOSE_GAP = 0.6  # In the combination's sds. It leaves a seventh of the skewness.


class ShadowBlock(RowBlock):
    """`design` is R, with a row for each of the view's hyperparameters, and `gap` is ε."""

    of_data = False

    def __init__(self, view: View, design: Design, gap: float, loose: bool = False) -> None:
        response = Response(np.array([hyper.initial[0] for hyper in view.hypers.values()]), np.ones(len(design)))
        super().__init__(_Near(gap), response, design, None, view, Defaults(False))
        self.loose = loose


def tight_gap(rows: int) -> float:
    return max(_GAP / rows, _LEAST_GAP)


class _Near(Family):
    _quadratic = True
    _row_work = 30

    def __init__(self, gap: float) -> None:
        self._precision = gap**-2

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        gap = np.concatenate(list(values.values()), axis=-1) - eta
        slope = self._precision * gap
        return [-slope * gap / 2, slope, np.full(gap.shape, -self._precision), np.zeros(gap.shape)][: order + 1]

    def _constant(self, response: Response, values: Values) -> float:
        return 0.5 * np.log(self._precision / (2 * np.pi))

    def _unit(self, response: Response) -> float:
        return 1.0
