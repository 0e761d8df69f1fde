"""The log posterior of the field given θ, with its gradient and its curvature.

log p(x | θ, y) = −½ (x − m)ᵀQ(x − m) + Σᵢ ℓᵢ(ηᵢ) + a constant, where η = Ax + offset.
"""

import sys
from dataclasses import dataclass

import numpy as np

from inlavb._model.likelihood.blocks import Expansion, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_ROUNDING_ALLOWED = 0.01  # In the log density.


@dataclass
class Point:
    """The log posterior at a field, less `model.log_normaliser`, and each block's share of it."""

    field: Array
    value: Array
    gradient: Array
    expansions: list[Expansion]


def dot(left: Array, right: Array) -> Array:
    """One inner product for each member of a batch."""
    return np.vecdot(left, right)


def expand(model: Model, setting: Setting, field: Array, order: int = 2) -> Point:
    """The log posterior at a field, with the rows' derivatives up to `order`."""
    expansions = [
        block.expand(values, field, min(order, 2) if block.quadratic else order)
        for block, values in zip(setting.blocks, setting.values)
    ]
    return combine(model, setting, field, expansions)


def combine(model: Model, setting: Setting, field: Array, expansions: list[Expansion]) -> Point:
    """The prior plus the blocks."""
    value, gradient = model.prior_terms(setting, field)
    for expansion in expansions:
        value += expansion.value
        gradient += expansion.gradient
    return Point(field, value, gradient, expansions)


def curvature(setting: Setting, expansions: list[Expansion]) -> Array:
    """H = Q + AᵀWA on the model's pattern, where W = −ℓ″."""
    precision = setting.precision.copy()
    for block, values, expansion in zip(setting.blocks, setting.values, expansions):
        block.add_curvature(values, expansion, precision)
    return precision


def row_expansions(setting: Setting, expansions: list[Expansion]) -> list[Expansion]:
    """Those of `setting.row_blocks`, whose likelihoods are not quadratic."""
    return [expansion for block, expansion in zip(setting.blocks, expansions) if not block.quadratic]


def sensitivity(
    model: Model,
    setting: Setting,
    field: Array,
    covariance: Array | None,
    adjoint: Array | None = None,
    *,
    variances: list[Array] | None = None,
) -> Array:
    """The derivative in θ of f + adjointᵀ∇f + ½ tr(covariance · ∇²f), where f is the log joint density at a field.

    variances: those of the rows of `setting.row_blocks`, if they are at hand.
    """
    gradient = model.prior_sensitivity(setting.theta, field, covariance, adjoint)
    known = iter(variances or ())
    for block in setting.blocks:
        if variances and isinstance(block, RowBlock) and not block.quadratic:
            block.add_sensitivity(setting.theta, field, covariance, adjoint, gradient, next(known))
        else:
            block.add_sensitivity(setting.theta, field, covariance, adjoint, gradient)
    return gradient


def unless_imprecise(model: Model, setting: Setting, field: Array, covariance: Array, problems: list[str]) -> list[str]:
    """Fail the members whose prior is so stiff that rounding error could pass for posterior density."""
    diagonal = model.pattern.diagonal
    terms = np.abs(covariance.take(diagonal, axis=1))
    terms *= model.pin_factors
    terms += model.centred(field) ** 2
    terms *= setting.precision.take(diagonal, axis=1)
    rounding = np.sqrt(dot(terms, terms)) * sys.float_info.epsilon
    problems = list(problems)
    for member in (rounding > _ROUNDING_ALLOWED).nonzero()[0]:
        problems[member] = problems[member] or (
            f"{model.describe(int(terms[member].argmax()))} is too stiff or too vague for floating point. It may "
            "repeat another term, as an rw2's trend repeats a covariate with a flat prior. If not, give it fewer "
            "nodes or a tighter prior."
        )
    return problems
