"""Unbiased estimates of a block's log-likelihood from a few of its rows.

A control variate, the second-order expansion in the field and θ about the Laplace fit, is summed over all rows once.
Only the remainder is estimated, and it shrinks as the data grow.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.log_posterior import dot
from inlavb._model.design.matrix import Design
from inlavb._model.likelihood.blocks import Block, Expansion, RowBlock
from inlavb._types import Array
from inlavb.families._base import hooks

_STEP = 1e-3


def divisible(block: Block) -> bool:
    if type(block) is not RowBlock or not hooks(block.family).divisible():
        return False
    return isinstance(block.plain, Design) and block.scaling is None


@dataclass
class Taylor:
    """Some rows' expansion: in their predictors `eta`, and in the coordinates of θ that their family has."""

    eta: Array
    slope: Array
    bend: Array
    cross: Array
    value: float
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, block: RowBlock, theta: Array, field: Array) -> "Taylor":
        own = block.view.coordinates
        thetas = theta + _STEP * np.eye(len(theta) + 1, len(theta), -1)[[0, *(1 + index for index in own)]]
        fields, values = np.tile(field, (len(thetas), 1)), block.view.values(thetas)
        eta, gradients = block.design.predictor(fields), np.zeros(thetas.shape)
        rows, slopes, bends = block.rows(values, eta, 2)
        block.add_sensitivity(thetas, fields, None, None, gradients)
        value = (rows.sum(axis=1) + block.constant(values))[0]
        cross, hessian = (slopes[1:] - slopes[0]) / _STEP, (gradients[1:, own] - gradients[0, own]) / _STEP
        return cls(eta[0], slopes[0], bends[0], cross, value, gradients[0, own], (hessian + hessian.T) / 2)


class Minibatches:
    """A random partition of the rows into `parts`, each weighted to stand for the whole block."""

    def __init__(self, block: RowBlock, count: int, theta: Array, field: Array, generator: np.random.Generator) -> None:
        self._block, self._theta, self._field = block, theta, field
        groups = [np.sort(rows) for rows in np.array_split(generator.permutation(len(block.design)), count)]
        weights = count * (np.ones(len(block.design)) if block.weights is None else block.weights)
        shared = block.view, block.defaults, block.log_jacobian
        self.parts = [
            RowBlock(block.family, block.response.take(rows), block.design.take(rows), weights[rows], *shared)
            for rows in groups
        ]
        for part in self.parts:
            part.shift = block.shift
        self._taylors = [Taylor.of(part, theta, field) for part in self.parts]

        # The whole expansion is the mean of the parts', which makes the estimate unbiased whatever its own errors.
        order = np.argsort(np.concatenate(groups))
        slope, bend, cross = (
            np.atleast_2d(np.concatenate([getattr(taylor, name) for taylor in self._taylors], axis=-1))[:, order]
            / count
            for name in ("slope", "bend", "cross")
        )
        self._value, self._gradient, self._hessian = (
            np.mean([getattr(taylor, name) for taylor in self._taylors], axis=0)
            for name in ("value", "gradient", "hessian")
        )
        pulls = block.design.transpose(np.concatenate([slope, cross]))
        self._slope, self._cross, curvature = pulls[0], pulls[1:], np.zeros((1, len(block.pattern)))
        block.products.add_gram(bend, curvature)
        self._bend = block.pattern.matrix(curvature[0])

    def correction(self, index: int, theta: Array, field: Array, expansion: Expansion) -> tuple[Array, Array, Array]:
        """The whole expansion less that of one part: its value, and its gradients in the field and in θ."""
        taylor, own = self._taylors[index], self._block.view.coordinates
        shift, move, rise = (theta - self._theta)[:, own], field - self._field, expansion.eta - taylor.eta
        bent, turned = (self._bend @ move.T).T, shift @ (self._hessian - taylor.hessian)
        by_node, by_row = self._slope + shift @ self._cross + bent, taylor.slope + shift @ taylor.cross
        value = self._value - taylor.value + dot(shift, self._gradient - taylor.gradient + turned / 2)
        value += dot(move, by_node - bent / 2) - dot(rise, by_row + taylor.bend * rise / 2)
        gradient = np.zeros(theta.shape)
        gradient[:, own] = self._gradient - taylor.gradient + turned + move @ self._cross.T - rise @ taylor.cross.T
        return value, by_node - self.parts[index].design.transpose(by_row + taylor.bend * rise), gradient
