"""The pieces of the log joint density, as mean field sees them: one for each component's prior and each block.

A piece does two things. Averaged over points of θ, it adds to the precision and the gradient of the field's factor.
Averaged over that factor, it is a function of θ, its energy, from which the hyperparameters' factors are made.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse

from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Component, Model
from inlavb._types import Array

Energy = Callable[[Array], Array]
Rule = tuple[Array, Array]  # Points of θ, and their masses.

_NUMBERS_AT_ONCE = 500_000


@dataclass
class Moments:
    """The field's factor, as a batch of one. The covariance is on the model's pattern."""

    mean: Array
    covariance: Array


@dataclass
class Refit:
    """A block's expected log-likelihood, its new sites, and their change in about the field's sds."""

    value: float
    sites: Array
    change: Array


def _free(*views: View) -> list[str]:
    return list(dict.fromkeys(hyper.name for view in views for hyper in view.hypers.values() if hyper.size))


def _batches(count: int, numbers: int) -> list[slice]:
    size = max(1, _NUMBERS_AT_ONCE // max(numbers, 1))
    return [slice(start, start + size) for start in range(0, count, size)]


def _in_batches(energy: Energy, numbers: int, theta: Array) -> Array:
    return np.concatenate([energy(theta[some]) for some in _batches(len(theta), numbers)])


def _repeated(array: Array, count: int) -> Array:
    return np.broadcast_to(array, (count, *array.shape[1:]))


class PriorPiece:
    """Q is linear in its structure's weights, so only their expectations and one trace for each are needed."""

    def __init__(self, model: Model, component: Component, basis: sparse.csr_array) -> None:
        self.component, self.names, self._model, self._basis = component, _free(component.view), model, basis

    def add_precision(self, rule: Rule, precision: Array) -> None:
        theta, masses = rule
        for some in _batches(len(theta), self._basis.shape[0]):
            weights = self.component.structure.weights(self.component.view.values(theta[some]))
            precision[0] += self._basis.T @ (masses[some] @ _repeated(weights, len(masses[some])))

    def traces(self, second_moments: Array) -> Array:
        """E (x − mean)ᵀ Mₖ (x − mean) for each of the structure's matrices."""
        return self._basis @ second_moments

    def energy(self, traces: Array) -> Energy:
        def energy(theta: Array) -> Array:
            structure, values = self.component.structure, self.component.view.values(theta)
            return (structure.log_determinant(values) - structure.weights(values) @ traces) / 2 + np.zeros(len(theta))

        return partial(_in_batches, energy, len(traces))


class QuadraticPiece:
    """A block that is quadratic in the field, and may depend on θ in any way."""

    def __init__(self, model: Model, block: Block) -> None:
        self._block, self.names, self._multiplicity = block, _free(block.view), model.pattern.multiplicity
        self.numbers = len(model.pattern) + block.work // 30

    def _expand(self, theta: Array, field: Array) -> tuple[Array, Array, Array]:
        block, values = self._block.at(theta), self._block.view.values(theta)
        expansion = block.expand(values, np.repeat(field, len(theta), axis=0))
        curvature = np.zeros((len(theta), len(self._multiplicity)))
        block.add_curvature(values, expansion, curvature)
        return expansion.value + block.constant(values), expansion.gradient, curvature

    def add_expansion(self, rule: Rule, field: Array, sites: Array | None, precision: Array, gradient: Array) -> None:
        theta, masses = rule
        for some in _batches(len(theta), self.numbers):
            _, slope, curvature = self._expand(theta[some], field)
            gradient += masses[some] @ slope
            precision += masses[some] @ curvature

    def energy(self, moments: Moments) -> Energy:
        spread = moments.covariance[0] * self._multiplicity / 2

        def energy(theta: Array) -> Array:
            value, _, curvature = self._expand(theta, moments.mean)
            return value - curvature @ spread

        return partial(_in_batches, energy, self.numbers)


class RowPiece:
    """Rows. Unless they are quadratic, each stands in the field's factor as a site: its slope at η = 0 and its weight.

    Where θ scales the design, each point of the rule has its own design. One site a row, the average of
    theirs, serves them all, with an error of the second order in the scale's sd.
    """

    def __init__(self, block: RowBlock, at_mode: bool) -> None:
        self.block, self.at_mode = block, at_mode and not block.quadratic
        self.names = _free(block.view, *([block.scaling.view] if block.scaling else []))
        self.numbers = len(block.design) + (len(block.pattern) if block.scaling else 0)

    def add_expansion(self, rule: Rule, field: Array, sites: Array | None, precision: Array, gradient: Array) -> None:
        theta, masses = rule
        if self.block.scaling is None:  # Averaging the rows first leaves one product with the design.
            eta = self.block.design.predictor(field)
            slope, weight = (masses @ rows for rows in self._sites_at(theta, eta, sites))
            gradient += self.block.design.transpose(slope[None])
            self.block.products.add_gram(weight[None], precision)
            return
        for point, mass in zip(theta[:, None], masses):
            block = self.block.at(point)
            slope, weight = self._sites_at(point, block.design.predictor(field), sites)
            gradient += block.design.transpose(mass * slope)
            block.products.add_gram(mass * weight, precision)

    def _sites_at(self, theta: Array, eta: Array, sites: Array | None) -> tuple[Array, Array]:
        if sites is not None:
            return _repeated(sites[0] - sites[1] * eta, len(theta)), _repeated(sites[1:], len(theta))
        _, slope, bend = self.block.rows(self.block.view.values(theta), _repeated(eta, len(theta)), 2)
        return slope, -bend


class RowEnergy:
    """The energy of rows under one factor of the field."""

    def __init__(self, piece: RowPiece, moments: Moments) -> None:
        self._piece, self._block, self._moments = piece, piece.block, moments
        self._held = None if piece.block.scaling else self._predictors(piece.block, 1)

    def _predictors(self, block: RowBlock, count: int) -> tuple[Array, Array]:
        mean, covariance = (np.repeat(part, count, axis=0) for part in (self._moments.mean, self._moments.covariance))
        return block.design.predictor(mean), block.products.variances(covariance)

    def _expected(self, theta: Array, order: int) -> list[Array]:
        """The energy, the predictors' means and variances, and the rows' expected derivatives."""
        block, values = self._block, self._block.view.values(theta)
        moments = self._held or self._predictors(block.at(theta), len(theta))
        eta, variance = (_repeated(part, len(theta)) for part in moments)
        value, *derivatives = block.expected(values, eta, variance, 0 if self._piece.at_mode else order)
        if self._piece.at_mode and order:
            derivatives = block.rows(values, eta, order)[1:]
        return [value.sum(axis=1) + block.constant(values), eta, variance, *derivatives]

    def __call__(self, theta: Array) -> Array:
        return _in_batches(lambda some: self._expected(some, 0)[0], self._piece.numbers, theta)

    def refit(self, rule: Rule, sites: Array) -> Refit:
        theta, masses = rule
        total, sums = 0.0, np.zeros((4, sites.shape[1]))
        for some in _batches(len(theta), self._piece.numbers):
            value, eta, variance, slope, bend = self._expected(theta[some], 2)
            total += masses[some] @ value
            for row, table in zip(sums, (eta, variance, slope - bend * eta, -bend)):
                row += masses[some] @ table
        (eta, variance), new = sums[:2], sums[2:]
        level, weight = new - sites
        change = np.array([(level - weight * eta) * np.sqrt(np.abs(variance)), weight * variance / np.sqrt(2)])
        return Refit(total, new, change)
