"""The exact evidence that is gathered at some of a fit's points."""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.measurement.chains import Chains
from inlavb._inference.measurement.jackknife import GROUPS
from inlavb._inference.measurement.slopes import Slopes, coordinates_of
from inlavb._inference.measurement.stein import NodeSums
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Model
from inlavb._types import Array

_STUCK = 0.2  # A mean chance of acceptance.
_ROUND_WORK = 3e6  # Nanoseconds for a move of all the chains, beside which Python's own share is slight.
_FEWEST_MOVES = 2  # After doubling, so that twins have time to part.


def step_work(model: Model) -> float:
    """Roughly the nanoseconds of one step of one chain: two sweeps, a sparse product, and the rows."""
    low_rank = model.constraints.columns.size
    rows = sum(map(_row_work, model.blocks))
    return 2.0 * model.analysis.entries + 3 * len(model.pattern) + 50 * model.size + 2 * low_rank + rows


def record_work(model: Model) -> float:
    """The same for the estimates from a draw."""
    differences = sum((len(own) + 1) * _row_work(block) for block in model.blocks if (own := coordinates_of(block)))
    return step_work(model) / 2 + differences + 1500


def _row_work(block: Block) -> float:
    """A block's work less its curvature's, which is nearly all of its design's."""
    return block.work - (0.95 * block.design.work if isinstance(block, RowBlock) else 0)


class Probes:
    """Draws at the exact conditionals, kept as sums by point and by group of chains. The groups are independent.

    thresholds: by level and watched node, the values whose probabilities are wanted.
    count: the chains at each point, a multiple of `GROUPS`.
    draws: how many there are at each point.
    """

    def __init__(
        self, model: Model, points: list[Conditional], watched: Array, thresholds: Array, count: int, seed: list[int]
    ) -> None:
        self.chains = chains = Chains(model, points, count // 2, np.random.default_rng(seed))
        chains.burn_in()
        chains.double()  # Twins part within a move, so half the chains can do the burn-in.
        self.draws = np.zeros(len(points))
        self._accepted = np.zeros(len(points))
        self._step_work = step_work(model)
        self._record_work = record_work(model)

        covariance = np.concatenate([gaussian.selected_covariance() for gaussian in chains.gaussians])
        sd = np.sqrt(np.maximum(covariance[:, model.pattern.diagonal[watched]], 1e-300))
        self._nodes = NodeSums(watched, chains.mean[:, watched], sd, thresholds, GROUPS)
        self._slopes = Slopes(model, chains.setting, chains.mean, covariance) if model.hypers.size else None
        self._own_slopes = np.array([point.gradient for point in points])
        self._slope_sums = np.zeros((len(points), GROUPS, model.hypers.size))
        self._slope_squares = np.zeros((len(points), model.hypers.size))
        self._move(np.arange(len(points)))

    @property
    def draw_work(self) -> Array:
        """By point, roughly the nanoseconds of one more draw."""
        return self.chains.steps * self._step_work + self._record_work

    @property
    def spent(self) -> float:
        """The same for all so far."""
        return float(self.chains.steps_taken.sum() * self._step_work + self.draws.sum() * self._record_work)

    @property
    def stuck(self) -> Array:
        return self._accepted < _STUCK * self.draws

    def extend(self, draws: Array) -> None:
        """By about so many at each point. More chains take fewer moves, and so less of Python's time."""
        chains = self.chains
        fewest_rounds = max(draws @ self.draw_work / _ROUND_WORK, 2 * _FEWEST_MOVES)
        while draws.max() / chains.count > fewest_rounds:
            chains.double()
        moves = np.rint(draws / chains.count)
        for turn in range(int(moves.max())):
            self._move(np.flatnonzero(moves > turn))

    def conditionals(self) -> tuple[Array, Array]:
        """By point and group: the watched nodes' means, and their probabilities of being below the thresholds."""
        return self._nodes.estimates(self.draws)

    def slope_errors(self) -> Array:
        """By point and group: the exact gradient of log p(θ | y), less the point's own."""
        return self._slope_sums * (self._slope_sums.shape[1] / self.draws)[:, None, None]

    def noisiness(self, theta_sd: Array) -> Array:
        """By point, roughly the sd of one draw's estimates, in posterior sds."""
        variances = self._slope_squares / self.draws[:, None] - self.slope_errors().mean(axis=1) ** 2
        in_theta = np.sqrt(np.maximum(variances, 0)) * theta_sd
        in_nodes = np.minimum(self._nodes.residual_sd(self.draws), 1)
        return np.hypot(in_theta.max(axis=1, initial=0), in_nodes.max(axis=1) / 2)

    def _move(self, points: Array) -> None:
        self.chains.move(points)
        position = self.chains.position
        count = self.chains.count
        self.draws[points] += count
        self._accepted[points] += count * self.chains.acceptance[points]
        self._nodes.add(points, position)
        if self._slopes is not None:
            errors = self._slopes(points, position.offset[points], position.residual[points])
            errors -= self._own_slopes[points, None]
            self._slope_sums[points] += errors.reshape(len(points), -1, GROUPS, errors.shape[2]).sum(axis=1)
            self._slope_squares[points] += np.sum(errors**2, axis=1)
