"""The exact gradient of log p(θ | y), from draws of the field.

By Fisher's identity it is E[g(x)], where g = ∂/∂θ log p(x, y, θ). That mean alone is far too noisy. But for any
vector field v, E[vᵀ∇log p(x | θ, y) + div v] = 0 (Stein's identity; Mira, Solgi and Imparato 2013), and with
v = Σ(∇g(x) + ∇g(m)) / 2 it leaves

    ∇log p(θ | y) = E[g(x) + ½ wᵀ(∇g(x) + ∇g(m)) + ½ tr(Σ∇²g(x))],  where w = Σ∇log p(x | θ, y).

If the conditional is the Gaussian N(m, Σ), every draw gives the same number. So the noise is of the size of the
departure from that Gaussian, and does not grow with the size of the field.

Where a likelihood has an edge, draws beside it give those derivatives so long a tail that a run would be biased, and
look precise. There g's parabola about m takes g's place in v.
"""

import numpy as np

from inlavb._inference.conditional.log_posterior import dot, sensitivity
from inlavb._inference.measurement.chains import passes
from inlavb._model.hyperparameters import STEP
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array
from inlavb.families._base import hooks


def coordinates_of(block: Block) -> list[int]:
    """Those of θ that a block's likelihood depends on."""
    scaling = block.scaling if isinstance(block, RowBlock) else None
    return sorted({*block.view.coordinates, *(scaling.view.coordinates if scaling else ())})


class Slopes:
    """The estimator at a batch of points, whose Gaussians have these means, and covariances on the model's pattern."""

    def __init__(self, model: Model, setting: Setting, mean: Array, covariance: Array) -> None:
        self._model = model
        self._mean = mean
        self._if_gaussian = sensitivity(model, setting, mean, covariance)
        self._weight_slopes = _weight_slopes(model, setting.theta)
        self._blocks = [
            _RowSlopes(block, setting.theta, mean, covariance)
            if isinstance(block, RowBlock) and not block.quadratic
            else _QuadraticSlopes(block, setting.theta, mean)
            for block in model.blocks
            if coordinates_of(block)
        ]

    def __call__(self, points: Array, offset: Array, residual: Array) -> Array:
        """An unbiased estimate from each draw at some of the points, given its x − m and its e = x − m + w."""
        model = self._model
        by_chain = offset.shape[:2]
        estimates = self._if_gaussian[points, None].repeat(by_chain[1], axis=1)
        mean = self._mean[points, None]

        if self._weight_slopes:  # The prior is quadratic, so its share is ∇g(m + (x − m) / 2)ᵀe.
            midway = model.centred((mean + offset / 2).reshape(-1, model.size))
            moved = model.centred((model.mean + residual).reshape(-1, model.size))
            traces = model.bases.traces(midway, moved, None).reshape(*by_chain, -1)
            for span, coordinates, slopes in self._weight_slopes:
                estimates[:, :, coordinates] -= traces[:, :, span] @ slopes[points]

        if self._blocks:
            owners = points.repeat(by_chain[1])
            fields = (mean + offset).reshape(-1, model.size)
            solved = (residual - offset).reshape(-1, model.size)
            flat = estimates.reshape(len(owners), -1)
            for block in self._blocks:
                for part in passes(model, len(owners)):
                    here, *shifted = block.terms(owners[part], fields[part], solved[part])
                    flat[part, block.coordinates] += np.transpose((shifted - here) / STEP)
        return estimates


def _weight_slopes(model: Model, theta: Array) -> list[tuple[slice, list[int], Array]]:
    """For each term, its prior's matrices, its coordinates, and by point the derivatives of their weights in those."""
    found = []
    for part, span in zip(model.components, model.bases.spans):
        if coordinates := part.view.coordinates:
            shifts = STEP * np.eye(theta.shape[1])[coordinates]
            shifted = (theta + np.r_[shifts, -shifts][:, None]).reshape(-1, theta.shape[1])
            above, below = part.structure.weights(part.view.values(shifted)).reshape(2, len(shifts), len(theta), -1)
            found.append((span, coordinates, ((above - below) / (2 * STEP)).transpose(1, 2, 0)))
    return found


def _stencil(theta: Array, coordinates: list[int]) -> list[Array]:
    """θ, and a step along each coordinate. A likelihood's share less a Gaussian's is small, so one side will do."""
    return [theta, *(theta + shift for shift in STEP * np.eye(theta.shape[1])[coordinates])]


class _QuadraticSlopes:
    """The terms are ℓ(x) − ℓ(m) + ½ wᵀ(∇ℓ(x) + ∇ℓ(m)), at each θ of the stencil."""

    def __init__(self, block: Block, theta: Array, mean: Array) -> None:
        self.coordinates = coordinates_of(block)
        self._block = block
        self._thetas = _stencil(theta, self.coordinates)
        self._at_mean = [block.at(one).expand(block.view.values(one), mean) for one in self._thetas]

    def terms(self, owners: Array, fields: Array, solved: Array) -> list[Array]:
        found = []
        for theta, at_mean in zip(self._thetas, self._at_mean):
            here = self._block.at(theta[owners]).expand(self._block.view.values(theta[owners]), fields)
            found.append(here.value - at_mean.value[owners] + dot(solved, here.gradient + at_mean.gradient[owners]) / 2)
        return found


class _RowSlopes:
    """The same with ½ tr(Σ∇²ℓ(x) − Σ∇²ℓ(m)) added. They are sums over rows, so the design is applied only once."""

    def __init__(self, block: RowBlock, theta: Array, mean: Array, covariance: Array) -> None:
        self.coordinates = coordinates_of(block)
        self._block = block
        self._thetas = _stencil(theta, self.coordinates)
        self._at_mean = []
        for one in self._thetas:
            scaled = block.at(one)
            if one is theta or block.scaling:
                eta = scaled.design.predictor(mean)
                variances = scaled.products.variances(covariance)
            value, slope, bend = scaled.rows(block.view.values(one), eta, 2)
            self._at_mean.append((value.sum(axis=1) + dot(bend, variances) / 2, eta, slope, bend, variances))

    def terms(self, owners: Array, fields: Array, solved: Array) -> list[Array]:
        block = self._block
        found: list[Array] = []
        for theta, (level, centre, slope_at_mean, bend_at_mean, variances) in zip(self._thetas, self._at_mean):
            scaled = block.at(theta[owners])
            if not found or block.scaling:
                eta = scaled.design.predictor(fields)
                moved = scaled.design.apply(solved)
                own_variances = variances[owners]
            values = block.view.values(theta[owners])
            if hooks(block.family).has_edge:
                (value,) = scaled.rows(values, eta, 0)
                bend = bend_at_mean[owners]
                slope = slope_at_mean[owners] + bend * (eta - centre[owners])
            else:
                value, slope, bend = scaled.rows(values, eta, 2)
            halves = dot(moved, slope) + dot(moved, slope_at_mean[owners]) + dot(bend, own_variances)
            found.append(value.sum(axis=1) - level[owners] + halves / 2)
        return found
