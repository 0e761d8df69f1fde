"""The variational correction of Laplace's mean (van Niekerk and Rue).

The covariance stays Laplace's. The mean moves within the span of its columns for the chosen nodes, to maximise
Σ E[ℓᵢ] − ½ μᵀQμ. Laplace's factor preconditions conjugate gradients, so nothing is factorised again.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.mode import Mode, combine, dot, largest_move
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_MOST_STEPS = 100


@dataclass
class MeanCorrection:
    nodes: Array | None = None  # None is all of them.

    def __call__(self, model: Model, setting: Setting, mode: Mode, variances: list[Array], estimate: Array) -> Array:
        subspace = None if self.nodes is None else _Subspace(mode.gaussian, self.nodes)
        precondition = mode.gaussian.solve if subspace is None else subspace.solve
        mean, alive = mode.point.field + mode.step, np.array([not problem for problem in mode.problems])
        # The correction to first order is known already. It overshoots where it is large.
        shift = np.nan_to_num(estimate - mean if subspace is None else subspace.project(estimate - mean))
        mean = mean + shift / np.maximum(1, largest_move(setting, shift) / 2)[:, None]
        direction, previous, old_step = np.zeros(mean.shape), np.full(len(mean), np.inf), np.zeros(mean.shape)
        laplace = [
            part.derivatives[1] for block, part in zip(setting.blocks, mode.point.expansions) if not block.quadratic
        ]
        for _ in range(_MOST_STEPS):
            gradient, bends = _expected(model, setting, mean, variances)
            step = precondition(gradient)
            size = dot(step, gradient)
            active = alive & ~(size <= mode.allowed)
            if not active.any():
                return mean + np.where(alive[:, None], step, 0)
            memory = np.maximum((size - dot(old_step, gradient)) / previous, 0)
            direction = np.where(active[:, None], step + memory[:, None] * direction, 0)
            previous, old_step = np.where(active, size, np.inf), step
            # One Newton step along the direction, no longer than two of Laplace's, for a likelihood that flattens.
            usual = dot(direction, model.pattern.multiply(mode.precision, direction))
            actual = usual.copy()
            for block, old, new in zip(setting.row_blocks, laplace, bends):
                actual += dot(block.design.apply(direction) ** 2, old - new)
            length = dot(direction, gradient) / np.maximum(actual, usual / 2)
            mean = mean + np.where(active, length, 0)[:, None] * direction
        for member in np.flatnonzero(active):
            mode.problems[member] = "the variational correction did not converge. Use method='auto' or 'mcmc'."
        return mean


def _expected(model: Model, setting: Setting, mean: Array, variances: list[Array]) -> tuple[Array, list[Array]]:
    """The objective's gradient, and the expected second derivatives of the rows."""
    bends: list[Array] = []
    expansions, remaining = [], iter(variances)
    for block, values in zip(setting.blocks, setting.values):
        if block.quadratic:
            expansions.append(block.expand(values, mean))
        else:
            rows = setting.row_blocks[len(bends)]
            eta = rows.design.predictor(mean)
            expansions.append(rows.gather(eta, rows.expected(values, eta, next(remaining), 2)))
            bends.append(expansions[-1].derivatives[1])
    return combine(model, setting, mean, expansions).gradient, bends


class _Subspace:
    """The span of the covariance's columns M for some nodes. MᵀHM is their own block, singular under a constraint."""

    def __init__(self, gaussian: Gaussian, nodes: Array) -> None:
        units = np.zeros((*gaussian.low_rank.shape[:2], len(nodes)))
        units[:, nodes, np.arange(len(nodes))] = 1
        self._nodes, self._columns = nodes, gaussian.solve(units)
        block = np.nan_to_num(self._columns[:, nodes])
        sds = np.sqrt(np.maximum(np.diagonal(block, axis1=1, axis2=2), 1e-150))
        scales = sds[:, :, None] * sds[:, None]
        values, vectors = np.linalg.eigh(block / scales)
        self._inverse = (
            (vectors / np.where(values > 1e-10, values, np.inf)[:, None]) @ vectors.transpose(0, 2, 1) / scales
        )

    def solve(self, gradient: Array) -> Array:
        return self._spread((gradient[:, None] @ self._columns)[:, 0])

    def project(self, step: Array) -> Array:
        return self._spread(step[:, self._nodes])

    def _spread(self, at_nodes: Array) -> Array:
        return (self._columns @ (self._inverse @ at_nodes[:, :, None]))[:, :, 0]
