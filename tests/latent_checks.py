"""Dense algebra that the tests of latent models compare with."""

import pickle

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from inlavb.latent._base import Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._registry import find_model
from inlavb.priors._defaults import Defaults


def rows_of(column, group=None, replicate=None):
    def series(values, name):
        return None if values is None else pd.Series(values, name=name)

    return Rows([series(column, "x")], series(group, "g"), series(replicate, "r"))


def build(model, column, group=None, replicate=None, r_inla=False, **options):
    """An effect, after a round trip through pickle."""
    rows = rows_of(column, group, replicate)
    return pickle.loads(pickle.dumps(build_effect(find_model(model, "x"), "x", rows, rows, Defaults(r_inla), options)))


def batch(**values):
    return {name: np.array([value], dtype=float) for name, value in values.items()}


def plane(constraints):
    """An orthonormal basis, in columns."""
    return null_space(constraints) if len(constraints) else np.eye(constraints.shape[1])


def covariance(structure, values):
    basis = plane(structure.constraints.toarray())
    return basis @ np.linalg.pinv(basis.T @ structure.matrix(values) @ basis, 1e-12, hermitian=True) @ basis.T


def check_structure(structure, values, expected=None):
    """Everything that a structure declares follows from its matrix and constraints."""
    matrix, constraints, null = (m.toarray() for m in (structure.matrix(values), structure.constraints, structure.null))
    assert (structure.rows <= structure.columns).all()
    if expected is not None:
        np.testing.assert_allclose(matrix, expected, atol=1e-7 * np.abs(expected).max())
    zero = 1e-12 * np.abs(matrix).max()
    assert np.sum(np.linalg.eigvalsh(matrix) < zero) == len(null)
    assert np.abs(null @ matrix).max(initial=0) < 1e3 * zero
    for rows in (constraints, null):
        assert not len(rows) or np.linalg.matrix_rank(rows) == len(rows)
    assert len(set(structure.pins)) == len(structure.pins) == len(structure.pin_scales)
    assert (structure.pin_scales > 0).all()
    pinned = matrix.copy()
    pinned[structure.pins, structure.pins] *= 1 + structure.pin_scales
    assert np.linalg.eigvalsh(pinned)[0] > zero
    basis = plane(constraints)
    eigenvalues = np.linalg.eigvalsh(basis.T @ matrix @ basis)
    assert structure.rank == np.sum(eigenvalues > zero)
    nearest = structure.start - covariance(structure, values) @ matrix @ structure.start
    wanted = np.log(eigenvalues[eigenvalues > zero]).sum() + nearest @ matrix @ nearest
    np.testing.assert_allclose(structure.log_determinant(values), wanted, atol=1e-6)
    if values:
        mixed = {name: np.r_[0.9 * value, value] for name, value in values.items()}
        np.testing.assert_allclose(structure.log_determinant(mixed)[-1], wanted, atol=1e-6)
        np.testing.assert_allclose(structure.weights(mixed)[-1], structure.weights(values)[0])


def predicted_covariance(effect, rows, values):
    """The prior covariance of some rows' effects, with new nodes drawn as `Projection` lays down."""
    projection, joint = effect.project(rows), covariance(effect.structure, values)
    if (extended := projection.extended) is not None:
        count, matrix, constraints = len(joint), extended.matrix(values).toarray(), extended.constraints.toarray()
        own, pinned = matrix[count:, count:], matrix.copy()
        pinned[extended.pins, extended.pins] *= 1 + extended.pin_scales
        assert np.linalg.eigvalsh(pinned[count:, count:])[0] > 1e-9
        constraints = constraints[~constraints[:, :count].any(axis=1), count:]
        assert not len(constraints) or np.linalg.matrix_rank(constraints) == len(constraints)
        basis = plane(constraints)
        noise = basis @ np.linalg.inv(basis.T @ own @ basis) @ basis.T
        lift = np.vstack([np.eye(count), -noise @ matrix[count:, :count]])
        joint = lift @ joint @ lift.T
        joint[count:, count:] += noise
    design = np.zeros((len(projection.indices), len(joint)))
    np.add.at(design, (np.arange(len(design))[:, None], projection.indices), projection.weights)
    return design @ joint @ design.T


def lattice(side):
    """The adjacency of a square grid."""
    import scipy.sparse as sparse

    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(path, path))


def structure_matrix(adjacency, scaled):
    """Degrees less adjacency, with a 1 for each island."""
    from scipy.sparse.csgraph import connected_components

    matrix = np.diag(np.maximum(adjacency.sum(axis=1), 1)) - adjacency
    if scaled:
        logs, parts = np.log(np.diag(np.linalg.pinv(matrix, 1e-12))), connected_components(adjacency)[1]
        matrix = matrix * np.exp(pd.Series(logs).groupby(parts).transform("mean").to_numpy())
    return matrix
