"""The average information: a curvature for θ that takes one solve for each coordinate, and no further factorisation.

The observed and the expected information each hold a trace of products of dense matrices. In their average it cancels
(Gilmour, Thompson and Cullis 1995). With B the derivative in θ of the gradient of the field's log posterior,

    information = ½ Bᵀ(Q⁻¹ − H⁻¹)B    for the terms' hyperparameters.

For a likelihood's own, its curvature at a fixed field takes the place of ½ BᵀQ⁻¹B, which is exact for a Gaussian sd.
It guides a search, and no result rests on it.
"""

from collections.abc import Callable

import numpy as np

from inlavb._linalg.cholesky.analysis import Analysis, analyse
from inlavb._linalg.gaussian import Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.model import Component, Model
from inlavb._types import Array

_STEP = 1e-3  # In θ. The gradients that it differences may be differences themselves.


class Information:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._analyses: dict[str, tuple[Analysis, Array]] = {}

    def __call__(self, theta: Array, field: Array, gaussian: Gaussian) -> Array:
        """For a batch of one. It need not be positive definite, and is NaN if a prior cannot be factorised."""
        model = self._model
        everything = list(range(theta.shape[1]))
        pulls = np.zeros((len(everything), model.size))
        information = -_derivatives(model.hypers.prior_gradient, theta, everything)

        for part in model.components:
            if own := part.view.coordinates:
                pull, products = self._of_prior(part, theta, field)
                pulls[own, part.nodes] += pull
                information[np.ix_(own, own)] += products / 2

        in_blocks = set()
        for block in model.blocks:
            scaling = getattr(block, "scaling", None)
            in_blocks |= {*block.view.coordinates, *(scaling.view.coordinates if scaling else ())}
        if own := sorted(in_blocks):
            both = _derivatives(lambda moved: self._likelihood_gradients(moved, field), theta, own)
            pulls[own] += both[:, : model.size]
            information[own] -= both[:, model.size :]

        information -= gaussian.solve(pulls) @ pulls.T / 2
        return (information + information.T) / 2

    def _of_prior(self, part: Component, theta: Array, field: Array) -> tuple[Array, Array]:
        """A term's share of Bᵀ, and of BᵀQ⁻¹B."""
        structure = part.structure
        centred = self._model.centred(field)[0, part.nodes]
        weights = structure.weights(part.view.values(theta))[0]
        slopes = _derivatives(lambda moved: structure.weights(part.view.values(moved)), theta, part.view.coordinates)
        pulls = np.array([-structure.times(slope, centred) for slope in slopes])
        if len(weights) == 1:  # Then Q⁻¹B is a multiple of the field.
            return pulls, -np.outer(pulls @ centred, slopes[:, 0] / weights[0])

        if part.name not in self._analyses:
            pattern = Pattern(structure.size, structure.rows, structure.columns)
            self._analyses[part.name] = analyse(pattern), pattern.positions(structure.rows, structure.columns)
        analysis, places = self._analyses[part.name]
        values = np.bincount(places, structure.data * weights[structure.which], len(analysis.pattern))
        # B has no part along Q's flat directions, so pinning those changes nothing.
        pinned = analysis.pattern.diagonal[structure.pins]
        values[pinned] = values[pinned] * (1 + structure.pin_scales)
        factor = analysis.factorise(values[None])
        return pulls, factor.solve(pulls) @ pulls.T + 0 * factor.log_determinant

    def _likelihood_gradients(self, theta: Array, field: Array) -> Array:
        """In the field, and then in θ."""
        in_field = np.zeros(field.shape)
        in_theta = np.zeros(theta.shape)
        for block in (one.at(theta) for one in self._model.blocks):
            in_field += block.expand(block.view.values(theta), field).gradient
            block.add_sensitivity(theta, field, None, None, in_theta)
        return np.hstack([in_field, in_theta])


def _derivatives(function: Callable[[Array], Array], theta: Array, coordinates: list[int]) -> Array:
    """Central differences of a function of a batch of one, with a row for each coordinate."""
    steps = _STEP * np.eye(theta.shape[1])[coordinates]
    return np.array([function(theta + step)[0] - function(theta - step)[0] for step in steps]) / (2 * _STEP)
