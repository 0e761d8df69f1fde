"""The exact gradient of log p(θ | y), from draws of the field.

By Fisher's identity it is E[g(x)], where g = ∂/∂θ log p(x, y, θ). That mean alone is far too noisy. But for any
vector field v, E[vᵀ∇log p(x | θ, y) + div v] = 0 (Stein's identity; Mira, Solgi and Imparato 2013), and with
v = Σ(∇g(x) + ∇g(m)) / 2 it leaves

    ∇log p(θ | y) = E[g(x) + ½ wᵀ(∇g(x) + ∇g(m)) + ½ tr(Σ∇²g(x))],  where w = Σ∇log p(x | θ, y).

If the conditional is the Gaussian N(m, Σ), every draw gives the same number. So the noise is of the size of the
departure from that Gaussian, and does not grow with the size of the field.
"""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.log_posterior import dot, sensitivity
from inlavb._model.hyperparameters import STEP
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Model
from inlavb._types import Array


def coordinates_of(block: Block) -> list[int]:
    """Those of θ that a block's likelihood depends on."""
    scaling = block.scaling if isinstance(block, RowBlock) else None
    return sorted({*block.view.coordinates, *(scaling.view.coordinates if scaling else ())})


class Slopes:
    """The estimator at one point, whose Gaussian has this covariance on the model's pattern."""

    def __init__(self, model: Model, point: Conditional, covariance: Array, at_once: int) -> None:
        self._model = model
        self._mean = point.mean
        self._at_once = at_once
        self._if_gaussian = sensitivity(model, model.at(point.theta[None]), point.mean[None], covariance[None])[0]
        self._weight_slopes = _weight_slopes(model, point.theta)
        self._blocks = [
            _BlockSlopes(block, point, covariance, at_once) for block in model.blocks if coordinates_of(block)
        ]

    def __call__(self, offset: Array, residual: Array) -> Array:
        """An unbiased estimate from each draw, given its x − m and its e = x − m + w."""
        model = self._model
        estimates = np.tile(self._if_gaussian, (len(offset), 1))

        # The prior is quadratic, so its share is ∇g(m + (x − m) / 2)ᵀe.
        midway = model.centred(self._mean + offset / 2)
        traces = model.bases.traces(midway, model.centred(model.mean + residual), None)
        for span, coordinates, slopes in self._weight_slopes:
            estimates[:, coordinates] -= traces[:, span] @ slopes.T

        for block in self._blocks:
            for first in range(0, len(offset), self._at_once):
                part = slice(first, first + self._at_once)
                estimates[part, block.coordinates] += block(self._mean + offset[part], residual[part] - offset[part])
        return estimates


def _weight_slopes(model: Model, theta: Array) -> list[tuple[slice, list[int], Array]]:
    """For each term, its prior's matrices, its coordinates, and the derivatives of the matrices' weights in those."""
    found = []
    for part, span in zip(model.components, model.bases.spans):
        if coordinates := part.view.coordinates:
            shifts = STEP * np.eye(len(theta))[coordinates]
            weights = part.structure.weights(part.view.values(theta + np.r_[shifts, -shifts]))
            above, below = np.split(weights, 2)
            found.append((span, coordinates, (above - below) / (2 * STEP)))
    return found


class _BlockSlopes:
    """A likelihood's share, less what it would be for a Gaussian. That is small, so forward differences will do."""

    def __init__(self, block: Block, point: Conditional, covariance: Array, at_once: int) -> None:
        self.coordinates = coordinates_of(block)
        shifts = STEP * np.eye(len(point.theta))[self.coordinates]
        self._terms = []
        variances = None
        for theta in [point.theta, *(point.theta + shifts)]:
            if isinstance(block, RowBlock) and not block.quadratic and (variances is None or block.scaling):
                variances = block.at(theta[None]).products.variances(covariance[None])[0]
            self._terms.append(_Term(block, theta, point.mean, variances, at_once))

    def __call__(self, fields: Array, solved: Array) -> Array:
        here, *moved = (term(fields, solved) for term in self._terms)
        return np.transpose((np.array(moved) - here) / STEP)


class _Term:
    """ℓ(x) − ℓ(m) + ½ wᵀ(∇ℓ(x) + ∇ℓ(m)) + ½ tr(Σ∇²ℓ(x) − Σ∇²ℓ(m)) at one θ. A quadratic ℓ has no `variances`."""

    def __init__(self, block: Block, theta: Array, mean: Array, variances: Array | None, at_once: int) -> None:
        self._variances = variances
        self._block = block.at(theta[None])
        # Rows broadcast one θ over many fields. Other blocks want a θ for each.
        self._values = block.view.values(theta[None].repeat(1 if isinstance(block, RowBlock) else at_once, axis=0))
        at_mean = self._block.expand(block.view.values(theta[None]), mean[None])
        self._gradient = at_mean.gradient
        self._level = at_mean.value + (0 if variances is None else at_mean.derivatives[1] @ variances / 2)

    def __call__(self, fields: Array, solved: Array) -> Array:
        expansion = self._block.expand(self._values, fields)
        total = expansion.value - self._level + dot(solved, expansion.gradient + self._gradient) / 2
        return total if self._variances is None else total + expansion.derivatives[1] @ self._variances / 2
