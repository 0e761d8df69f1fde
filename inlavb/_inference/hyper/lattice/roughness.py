"""Whether a lattice is fine enough along each axis.

By Poisson's summation formula, normal densities spaced h sds apart sum to a constant with a relative ripple of
2 exp(−2π² / h²). That bounds the error of the sum over θ, and the lumps in the field's mixtures.
"""

import numpy as np

from inlavb._inference.hyper.lattice.geometry import Table
from inlavb._model.likelihood.several.shadows import ShadowBlock
from inlavb._model.model import Model
from inlavb._types import Array

_WATCHED_NODES = 60
_WATCHED_COEFFICIENTS = 200
_FINE = 0.45  # A spacing at which the mixtures smooth what ripple is left.
# A coefficient that θ shadows is a spike at each point, which the mixtures smooth. A wide spacing costs only skewness.
_MOST_IN_SHADOWED = 0.11
_COEFFICIENT_WEIGHT = 5.0  # A coefficient's density is what people plot and compare, so its ripples count for more.


def roughness(model: Model, table: Table) -> Array:
    """For each axis, the ripple in the sum over θ or in the field's mixtures, whichever is worse."""
    geometry = table.geometry
    weights = table.weights
    coefficients = model.coefficients[:_WATCHED_COEFFICIENTS]
    shares = (1 + _WATCHED_NODES * part.structure.size // model.size for part in model.components)
    nodes = np.unique(np.concatenate([coefficients, *map(model.spread_nodes, model.components, shares)]))
    named = np.searchsorted(nodes, coefficients)
    tight = [block for block in model.blocks if isinstance(block, ShadowBlock) and not block.loose]
    shadows = [block.plain.subjects.dense_nodes for block in tight]
    shadowed = np.isin(nodes, np.concatenate([nodes[:0], *shadows]))
    places = model.pattern.diagonal[nodes]
    means = np.array([point.mean[nodes] for point in table.points])
    variances = np.array([point.covariance[places] for point in table.points])
    rows = {index: row for row, index in enumerate(map(tuple, table.indices.tolist()))}

    errors = np.ones(geometry.size)
    for axis in range(geometry.size):
        before, after = _pairs(table.indices, rows, axis)
        if not len(before):
            continue
        errors[axis] = (weights[before] + weights[after]) @ _ripple(_squared_spacing(table, before, after, axis)) / 2
        if geometry.steps[axis] > _FINE:
            shifts = (means[before] - means[after]) ** 2 / np.abs((variances[before] + variances[after]) / 2 + 1e-300)
            both = np.sqrt(weights[before] * weights[after])
            in_shadowed = min(both @ _ripple(shifts[:, shadowed].max(axis=1, initial=0)), _MOST_IN_SHADOWED)
            shifts[:, shadowed] = 0
            in_nodes = both @ _ripple(shifts.max(axis=1))
            in_coefficients = _COEFFICIENT_WEIGHT * both @ _ripple(shifts[:, named].max(axis=1, initial=0))
            errors[axis] = max(errors[axis], in_nodes, in_coefficients, in_shadowed)
    return errors


def _pairs(indices: Array, rows: dict[tuple, int], axis: int) -> tuple[Array, Array]:
    """The rows of the points that have a next one along an axis, and of those next ones."""
    following = indices + (np.arange(indices.shape[1]) == axis)
    after = np.array([rows.get(index, -1) for index in map(tuple, following.tolist())])
    return np.flatnonzero(after >= 0), after[after >= 0]


def _squared_spacing(table: Table, before: Array, after: Array, axis: int) -> Array:
    """In the sds of θ's posterior between two points, by its curvature there."""
    z = table.geometry.z(table.indices)[:, axis]
    slopes = table.slopes[:, axis]
    width = z[after] - z[before]
    bend = (slopes[before] - slopes[after]) * width
    # A cliff is steep only where no mass is, so it counts by how far the log density can have fallen.
    gentler = np.minimum(np.abs(slopes[before]), np.abs(slopes[after]))
    return np.minimum(bend, 2 * (gentler * width + 2) ** 2)


def _ripple(squared_spacing: Array) -> Array:
    return 2 * np.exp(-2 * np.pi**2 / np.maximum(squared_spacing, 0.1))
