"""The exact evidence that is gathered at one of a fit's points."""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.measurement.chains import Chains, chains_at_once
from inlavb._inference.measurement.slopes import Slopes, coordinates_of
from inlavb._model.model import Model
from inlavb._types import Array

_CALL = 1.2e5  # Nanoseconds of Python around one evaluation of a batch.


def step_work(model: Model) -> float:
    """Roughly the nanoseconds of one step of one chain: two sweeps, two sparse products, and the rows."""
    low_rank = model.constraints.columns.size
    return 2.0 * model.analysis.entries + 3 * len(model.pattern) + 30 * model.size + 2 * low_rank + _row_work(model)


def _row_work(model: Model) -> float:
    return sum(30.0 * len(getattr(block, "design", ())) + block.work / 20 for block in model.blocks)


class Probe:
    """Draws at the exact conditional. Each list gains a table for each move, with a row for each chain.

    standardised, residuals: the watched nodes' x − m and e, in the sds of the point's Gaussian, which are `sd`.
    slope_errors: estimates of the exact gradient of log p(θ | y), less the point's own.
    """

    def __init__(self, model: Model, point: Conditional, watched: Array, count: int, seed: list[int]) -> None:
        self.point = point
        self.chains = Chains(model, point, count, np.random.default_rng(seed))
        self.chains.burn_in()
        covariance = self.chains.gaussian.selected_covariance()[0]
        self.mean = point.mean[watched]
        self.sd = np.sqrt(np.maximum(covariance[model.pattern.diagonal[watched]], 1e-300))
        self.claimed_sd = np.sqrt(np.maximum(point.covariance[model.pattern.diagonal[watched]], 0))
        self.standardised: list[Array] = []
        self.residuals: list[Array] = []
        self.slope_errors: list[Array] = []
        self._watched = watched
        self._slopes = Slopes(model, point, covariance, chains_at_once(model, count))
        self._record()

    def extend(self, moves: int) -> None:
        for _ in range(moves):
            self.chains.move()
            self._record()

    @property
    def move_work(self) -> float:
        """Roughly the nanoseconds of one more move."""
        model = self.chains.model
        count = len(self.chains.position.white)
        differences = sum(len(own) + 1 for block in model.blocks if (own := coordinates_of(block)))
        stepping = (self.chains.steps + 1) * (count * step_work(model) + _CALL)
        return stepping + differences * (count * _row_work(model) + _CALL / 2) + 150 * count * len(self._watched)

    def _record(self) -> None:
        offset = self.chains.position.offset
        residual = self.chains.residual()
        self.standardised.append(offset[:, self._watched] / self.sd)
        self.residuals.append(residual[:, self._watched] / self.sd)
        self.slope_errors.append(self._slopes(offset, residual) - self.point.gradient)
