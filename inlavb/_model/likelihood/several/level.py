"""The prior of a predictor's level, where that is not normal."""

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults
from inlavb.priors._hyper import Hyper

_STEP = 5e-3  # In the predictor's units.
# Central differences on five points, for the value and the derivatives of orders 1 to 3.
_STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12


class LevelPrior(RowBlock):
    """One row, whose log density is a hyperparameter's log prior, where η takes the place of its coordinate of θ."""

    of_data = False
    call_work = 1e5

    def __init__(self, hyper: Hyper, unit: float, design: Design) -> None:
        response = Response(hyper.initial, np.ones(1))
        super().__init__(_Prior(hyper, unit), response, design, None, View({}, {}), Defaults(False))


class _Prior(Family):
    def __init__(self, hyper: Hyper, unit: float) -> None:
        self._hyper = hyper
        self._scale = unit

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        """One call serves all five points of the differences, since its time is nearly all Python's."""
        step = _STEP * self._scale
        points = eta.reshape(-1) + step * np.arange(-2, 3)[:, None]
        table = self._hyper.log_prior(points.reshape(-1, 1)).reshape(points.shape)
        return [(_STENCILS[degree] @ table).reshape(eta.shape) / step**degree for degree in range(order + 1)]

    def _unit(self, response: Response) -> float:
        return self._scale
