"""What a pilot fit says of the field, in the few directions by which a partial likelihood's pieces are judged."""

from dataclasses import dataclass

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._inference.conditional.approximation import Conditional
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.model import Model
from inlavb._types import Array

_DRAWS = 16  # They give a sum of variances to a third or better.
_SINGULAR = 1e-12  # An eigenvalue of the coefficients' correlations that is rounding error.


@dataclass(frozen=True)
class Sketch:
    """The field's mode, and rows whose outer products sum to a posterior covariance. Shared nodes are scaled.

    coefficients: exactly, for all that the coefficients explain.
    terms: roughly, for the whole field. There are no rows if the formula has only coefficients.
    """

    mode: Array
    coefficients: Array
    terms: Array


def sketch_field(model: Model, mode: Conditional, predictor: Predictor, layout: Layout) -> Sketch:
    theta = mode.theta[None]
    gaussian = model.gaussian(model.at(theta), mode.precision_in(model)[None])
    own = layout.components.get(predictor.key)
    coefficients = np.zeros((0, model.size)) if own is None else _regressions(gaussian, np.r_[own.nodes])
    terms = np.zeros((0, model.size))
    if predictor.terms or predictor.shares:
        # The seed is not the user's, so that it never changes the model.
        terms = gaussian.colour(np.random.default_rng(0).standard_normal((_DRAWS, gaussian.noise_size))) / _DRAWS**0.5
    scaling = predictor.fitted.scaling
    factors = 1 if scaling is None else scaling.factors(theta)[0]
    return Sketch(mode.state[: model.size] * factors, coefficients * factors, terms * factors)


def _regressions(gaussian: Gaussian, nodes: Array) -> Array:
    """The field's expected move for one sd of each principal component of some nodes' correlations."""
    units = np.zeros((1, gaussian.low_rank.shape[1], len(nodes)))
    units[0, nodes, np.arange(len(nodes))] = 1
    columns = gaussian.solve(units)[0]
    sds = np.sqrt(np.diagonal(columns[nodes]))
    values, vectors = np.linalg.eigh(columns[nodes] / np.outer(sds, sds))
    return (columns / sds @ vectors / np.sqrt(np.maximum(values, _SINGULAR))).T
