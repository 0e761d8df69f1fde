"""The variational correction of Laplace's mean (van Niekerk and Rue).

The covariance stays Laplace's. The mean moves within the span of its columns for the chosen nodes, to maximise
Σ E[ℓᵢ] − ½ μᵀQμ. Laplace's factor preconditions conjugate gradients, so nothing is factorised again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inlavb._inference.mode import Mode, combine, dot
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_MOST_STEPS = 100
_TOLERANCE = 1e-5  # The squared length of the remaining step, in posterior sds.


@dataclass
class MeanCorrection:
    nodes: Array | None = None  # None is all of them.

    def __call__(self, model: Model, setting: Setting, mode: Mode, variances: list[Array], estimate: Array) -> Array:
        precondition = mode.gaussian.solve if self.nodes is None else _within(mode.gaussian, self.nodes)
        mean, alive = mode.point.field + mode.step, np.array([not problem for problem in mode.problems])
        direction, previous, old_step = np.zeros(mean.shape), np.full(len(mean), np.inf), np.zeros(mean.shape)
        laplace = [
            part.derivatives[1] for block, part in zip(setting.blocks, mode.point.expansions) if not block.quadratic
        ]
        for _ in range(_MOST_STEPS):
            gradient, bends = _expected(model, setting, mean, variances)
            step = precondition(gradient)
            size = dot(step, gradient)
            active = alive & ~(size <= _TOLERANCE * (1 + model.size / 2000))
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


def _within(gaussian: Gaussian, nodes: Array) -> Callable[[Array], Array]:
    """M (MᵀHM)⁺ Mᵀ for the covariance's columns M. MᵀHM is their own block, singular if it holds a constraint."""
    count, size = gaussian.low_rank.shape[:2]
    units = np.zeros((count, size, len(nodes)))
    units[:, nodes, np.arange(len(nodes))] = 1
    columns = np.nan_to_num(gaussian.solve(units))
    columns /= np.sqrt(np.maximum(columns[:, nodes, np.arange(len(nodes))], 1e-300))[:, None]
    block = columns[:, nodes]
    block = block / np.diagonal(block, axis1=1, axis2=2)[:, :, None]
    inverse = np.linalg.pinv(np.nan_to_num(block), 1e-10, hermitian=True)
    return lambda gradient: (columns @ (inverse @ (gradient[:, None] @ columns).transpose(0, 2, 1)))[:, :, 0]
