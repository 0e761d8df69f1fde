"""The joint posterior in coordinates (a, z) that the Laplace fit makes about standard normal.

    θ = θ̂ + La,    x = m(θ) + R(θ)z

m and RRᵀ are the field's mean and covariance under the exact prior at θ and the likelihood's expansion at the mode.
Since they follow θ, there is no funnel between a term and its sd. The map is a change of variables, so its own
errors bias nothing. Under constraints z has more numbers than the field has freedom, and the spare directions are
given a standard normal density.
"""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.log_posterior import dot, expand
from inlavb._inference.hyper.search import Peak
from inlavb._inference.sivi.minibatches import Minibatches
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_STEP = 1e-3  # In a, for the map's derivative, which a sparse factor has in no closed form.
_WIDEST = 1.5  # In θ. A flat top is no guide to the width of a posterior.


@dataclass
class Image:
    """Where points land.

    log_volume: the log Jacobian in z, plus the log density of z's spare directions.
    pull: the gradient of that density in the field.
    """

    setting: Setting
    field: Array
    gaussian: Gaussian
    log_volume: Array
    pull: Array | float


class Whitened:
    def __init__(self, model: Model, peak: Peak) -> None:
        self.model, self.theta, self.field = model, peak.point.theta, peak.point.state[: model.size]
        self.axes = np.linalg.cholesky(np.linalg.inv(peak.curvature))
        self.axes *= np.minimum(1, _WIDEST / np.abs(self.axes).max(axis=0, initial=0))
        self.minibatches: dict[int, Minibatches] = {}
        self._spare = bool(model.constraints.count or len(model.constraints.pins))
        self.size = len(self.theta) + model.size + len(model.constraints.pins)
        noise = self.size - len(self.theta)
        self._constant = np.linalg.slogdet(self.axes)[1] - noise * np.log(2 * np.pi) / 2
        parts = [self._expansion(index, peak.point.covariance) for index in range(len(model.blocks))]
        self._curvatures, self._rates, self._slopes, self._turns = (np.array(part) for part in zip(*parts))

    def _expansion(self, index: int, covariance: Array) -> tuple[Array, Array, Array, Array]:
        """A block's curvature C, and r, g and G: at θ̂ + s it is about exp(rᵀs) C, with gradient exp(rᵀs) (g + Gᵀs).

        That is exact for a Gaussian response.
        """
        model, count = self.model, len(self.theta)
        scaling = getattr(model.blocks[index], "scaling", None)
        own = sorted({*model.blocks[index].view.coordinates, *(scaling.view.coordinates if scaling else ())})
        steps = np.linalg.norm(self.axes, axis=1)[own] / 2
        theta = self.theta + np.vstack([np.zeros(count), np.eye(count)[own] * steps[:, None]])
        block = model.blocks[index].at(theta)
        values = block.view.values(theta)
        part = block.expand(values, np.tile(self.field, (len(theta), 1)))
        if isinstance(block, RowBlock):  # So that the precision is positive definite at every θ.
            part = replace(part, derivatives=(part.derivatives[0], -block.semidefinite(-part.derivatives[1])))
        curvature = np.zeros((len(theta), len(model.pattern)))
        block.add_curvature(values, part, curvature)
        traces = curvature @ (covariance * model.pattern.multiplicity)
        ratios = traces[1:] / traces[0] if (traces > 0).all() else np.ones(len(own))
        rates, turns = np.zeros(count), np.zeros((count, model.size))
        rates[own] = np.log(ratios) / steps
        turns[own] = np.nan_to_num(part.gradient[1:] / ratios[:, None] - part.gradient[0]) / steps[:, None]
        return curvature[0], rates, part.gradient[0], turns

    def image(self, points: Array) -> Image:
        model, count = self.model, len(self.theta)
        shift, white = points[:, :count] @ self.axes.T, np.ascontiguousarray(points[:, count:])
        setting, scales = model.at(self.theta + shift), np.exp(shift @ self._rates.T)
        precision = setting.precision + scales @ self._curvatures
        gaussian = model.gaussian(setting, precision)
        gradient = model.prior_terms(setting, np.tile(self.field, (len(points), 1)))[1]
        gradient += scales @ self._slopes + np.einsum("jb,bjn->jn", scales, shift @ self._turns)
        spread = gaussian.colour(white)
        field, log_volume = self.field + gaussian.solve(gradient) + spread, -gaussian.log_determinant / 2
        if not self._spare:
            return Image(setting, field, gaussian, log_volume, 0.0)
        # RᵀHR projects z onto the directions that move the field.
        pull = model.pattern.multiply(precision, spread)
        return Image(setting, field, gaussian, log_volume + (dot(spread, pull) - dot(white, white)) / 2, pull)

    def log_density(self, image: Image, turn: int | None = None) -> Array:
        """It integrates to the marginal likelihood. With a `turn` it is estimated, in any block with minibatches."""
        return self._terms(image, turn)[0]

    def _terms(self, image: Image, turn: int | None) -> tuple[Array, Array, Array, list[Block]]:
        """The log density, its gradient in the field, the control variates' gradient in θ, and the blocks used."""
        theta, field, blocks = image.setting.theta, image.field, list(image.setting.blocks)
        places = {} if turn is None else {index: turn % len(some.parts) for index, some in self.minibatches.items()}
        for index, place in places.items():
            blocks[index] = self.minibatches[index].parts[place]
        setting = replace(image.setting, blocks=blocks)
        point = expand(self.model, setting, field, 1)
        value = point.value + self.model.log_normaliser(setting) + image.log_volume + self._constant
        by_node, by_theta = point.gradient, np.zeros(theta.shape)
        for index, place in places.items():
            change = self.minibatches[index].correction(place, theta, field, point.expansions[index])
            value, by_node, by_theta = value + change[0], by_node + change[1], by_theta + change[2]
        return value, by_node, by_theta, blocks

    def estimate(self, points: Array, turn: int | None = None) -> tuple[Array, Array]:
        """The log density and its gradient."""
        count, image = len(self.theta), self.image(points)
        theta, field = image.setting.theta, image.field
        value, by_node, by_theta, blocks = self._terms(image, turn)
        by_theta += self.model.prior_sensitivity(theta, field, None, None)
        for block in blocks:
            block.add_sensitivity(theta, field, None, None, by_theta)
        by_white = image.gaussian.whiten(by_node + image.pull) - self._spare * points[:, count:]
        gradient = np.hstack([by_theta @ self.axes, by_white])
        for axis in range(count):
            moved = self.image(points + _STEP * (np.arange(self.size) == axis))
            gradient[:, axis] += (dot(by_node, moved.field - field) + moved.log_volume - image.log_volume) / _STEP
        return value, gradient
