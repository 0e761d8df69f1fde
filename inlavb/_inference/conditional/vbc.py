"""VBC, the low-rank variational correction of Laplace's mean (van Niekerk and Rue 2024).

The covariance stays Laplace's. The mean μ moves within the span of its columns for the chosen nodes, to maximise

    Σᵢ E ℓᵢ(ηᵢ) − ½ (μ − m)ᵀQ(μ − m),  where ηᵢ is normal about (Aμ)ᵢ with Laplace's variance.

Laplace's factor preconditions conjugate gradients, so nothing is factorised again.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.log_posterior import Point, combine, dot, row_expansions
from inlavb._inference.conditional.mode import Mode, largest_move
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_MOST_STEPS = 100
_LONGEST_FIRST_STEP = 2.0  # In a family's units. The correction to first order overshoots where it is large.
_NULL = 1e-10  # An eigenvalue of the chosen nodes' correlations that only a constraint explains.


@dataclass
class MeanCorrection:
    nodes: Array | None = None  # None is all of them.

    def __call__(self, model: Model, setting: Setting, mode: Mode, variances: list[Array], estimate: Array) -> Array:
        space = _WholeSpace(mode.gaussian) if self.nodes is None else _Subspace(mode.gaussian, self.nodes)
        alive = mode.alive
        shift = np.nan_to_num(space.project(estimate - mode.field))
        excess = np.maximum(1, largest_move(setting, shift) / _LONGEST_FIRST_STEP)
        mean = mode.field + shift / excess[:, None]

        direction = np.zeros(mean.shape)
        last_step = np.zeros(mean.shape)
        last_decrement = np.full(len(mean), np.inf)
        for _ in range(_MOST_STEPS):
            objective = _expected(model, setting, mean, variances)
            step = space.solve(objective.gradient)
            decrement = dot(step, objective.gradient)
            active = alive & ~(decrement <= mode.allowed)
            if not active.any():
                return mean + np.where(alive[:, None], step, 0)
            polak_ribiere = np.maximum((decrement - dot(last_step, objective.gradient)) / last_decrement, 0)
            direction = np.where(active[:, None], step + polak_ribiere[:, None] * direction, 0)
            length = _newton_length(model, setting, mode, objective, direction)
            mean = mean + np.where(active, length, 0)[:, None] * direction
            last_step = step
            last_decrement = np.where(active, decrement, np.inf)
        for member in np.flatnonzero(active):
            mode.problems[member] = "the variational correction did not converge. Use method='auto' or 'mcmc'."
        return mean


def _expected(model: Model, setting: Setting, mean: Array, variances: list[Array]) -> Point:
    """The objective, with the rows' expected derivatives."""
    expansions = []
    remaining = zip(setting.row_blocks, variances)
    for block, values in zip(setting.blocks, setting.values):
        if block.quadratic:
            expansions.append(block.expand(values, mean))
            continue
        rows, variance = next(remaining)
        eta = rows.design.predictor(mean)
        expansions.append(rows.gather(eta, rows.expected(values, eta, variance, 2)))
    return combine(model, setting, mean, expansions)


def _newton_length(model: Model, setting: Setting, mode: Mode, objective: Point, direction: Array) -> Array:
    """One Newton step along a direction. It is at most two of Laplace's, for a likelihood that flattens."""
    usual = dot(direction, model.pattern.multiply(mode.precision, direction))
    actual = usual.copy()
    at_mode = row_expansions(setting, mode.point.expansions)
    expected = row_expansions(setting, objective.expansions)
    for block, old, new in zip(setting.row_blocks, at_mode, expected):
        actual += dot(block.design.apply(direction) ** 2, old.derivatives[1] - new.derivatives[1])
    return dot(direction, objective.gradient) / np.maximum(actual, usual / 2)


class _WholeSpace:
    def __init__(self, gaussian: Gaussian) -> None:
        self.solve = gaussian.solve

    def project(self, step: Array) -> Array:
        return step


class _Subspace:
    """The span of the covariance's columns M for some nodes. MᵀHM is their own block, singular under a constraint."""

    def __init__(self, gaussian: Gaussian, nodes: Array) -> None:
        units = np.zeros((*gaussian.low_rank.shape[:2], len(nodes)))
        units[:, nodes, np.arange(len(nodes))] = 1
        self._nodes = nodes
        self._columns = gaussian.solve(units)
        self._inverse = _pseudo_inverse(np.nan_to_num(self._columns[:, nodes]))

    def solve(self, gradient: Array) -> Array:
        return self._spread((gradient[:, None] @ self._columns)[:, 0])

    def project(self, step: Array) -> Array:
        return self._spread(step[:, self._nodes])

    def _spread(self, at_nodes: Array) -> Array:
        """The field's expected move, given a move of the chosen nodes."""
        return (self._columns @ (self._inverse @ at_nodes[:, :, None]))[:, :, 0]


def _pseudo_inverse(covariances: Array) -> Array:
    """By way of the correlations, so that the nodes' units do not decide what counts as null."""
    sds = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-150))
    scales = sds[:, :, None] * sds[:, None]
    values, vectors = np.linalg.eigh(covariances / scales)
    values = np.where(values > _NULL, values, np.inf)
    return (vectors / values[:, None]) @ vectors.mT / scales
