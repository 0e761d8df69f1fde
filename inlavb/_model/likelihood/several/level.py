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


class LevelPrior(RowBlock):
    """One row, whose log density is a hyperparameter's log prior, where η takes the place of its coordinate of θ."""

    def __init__(self, hyper: Hyper, unit: float, design: Design) -> None:
        response = Response(hyper.initial, np.ones(1))
        super().__init__(_Prior(hyper, unit), response, design, None, View({}, {}), Defaults(False))


class _Prior(Family):
    def __init__(self, hyper: Hyper, unit: float) -> None:
        self._hyper = hyper
        self._scale = unit

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        return self._hyper.log_prior(eta.reshape(-1, 1)).reshape(eta.shape)

    def _unit(self, response: Response) -> float:
        return self._scale
