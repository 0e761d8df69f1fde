"""The exact evidence that is gathered at one of a fit's points."""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.measurement.chains import Chains, chains_at_once
from inlavb._inference.measurement.slopes import Slopes, coordinates_of
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Model
from inlavb._types import Array

_CALL = 1.2e5  # Nanoseconds of Python around one evaluation of a batch.
_NODE = 150  # Nanoseconds for one draw of a watched node.
_STUCK = 0.2  # A mean chance of acceptance.


def step_work(model: Model) -> float:
    """Roughly the nanoseconds of one step of one chain: two sweeps, two sparse products, and the rows."""
    low_rank = model.constraints.columns.size
    rows = sum(map(_row_work, model.blocks))
    return 2.0 * model.analysis.entries + 3 * len(model.pattern) + 50 * model.size + 2 * low_rank + rows


def draw_work(model: Model, steps: int) -> float:
    """The same for a move of so many steps, and the estimates from its draw."""
    differences = sum((len(own) + 1) * _row_work(block) for block in model.blocks if (own := coordinates_of(block)))
    return (steps + 0.5) * step_work(model) + differences


def _row_work(block: Block) -> float:
    """A block's work less its curvature's, which is nearly all of its design's."""
    return block.work - (0.95 * block.design.work if isinstance(block, RowBlock) else 0)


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
        steps = self.chains.steps
        calls = steps + 2 + sum(len(coordinates_of(block)) for block in model.blocks) / 2
        return len(self.chains.position.white) * (draw_work(model, steps) + _NODE * len(self._watched)) + calls * _CALL

    @property
    def stuck(self) -> bool:
        return bool(np.mean(self.chains.accepted[-len(self.residuals) :]) < _STUCK)

    def noisiness(self, theta_sd: Array) -> float:
        """Roughly the sd of one draw's estimates, in posterior sds."""
        in_theta = np.std(self.slope_errors, axis=(0, 1)) * theta_sd
        in_nodes = np.minimum(np.std(self.residuals, axis=(0, 1)), 1)
        return float(np.hypot(in_theta.max(initial=0), in_nodes.max() / 2))

    def _record(self) -> None:
        offset = self.chains.position.offset
        residual = self.chains.residual()
        self.standardised.append(offset[:, self._watched] / self.sd)
        self.residuals.append(residual[:, self._watched] / self.sd)
        self.slope_errors.append(self._slopes(offset, residual) - self.point.gradient)
