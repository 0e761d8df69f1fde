"""Constraints that are met by a sparse basis, against dense algebra on the plane of all the constraints."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sparse

import inlavb
from inlavb._build import build_model
from inlavb._inference.conditional.log_posterior import curvature, expand
from inlavb._linalg.subspace import null_basis


def archipelago(side):
    """A square mainland, groups of three and of two islands, and one that is alone."""
    line = sparse.eye_array(side, k=1)
    links = sparse.block_diag([sparse.kronsum(line, line), np.eye(3, k=1), np.eye(2, k=1), np.zeros((1, 1))])
    return inlavb.Graph(sparse.csr_array(links + links.T), labels=range(side * side + 6))


def counts(areas, years, seed=0):
    """A tenth of the cells are missing, and so is all of one area."""
    generator = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(areas), years], names=["area", "year"]).to_frame(index=False)
    data["y"] = generator.poisson(5 * np.exp(0.3 * np.sin(data.area + data.year / 3) + 0.3 * np.cos(data.area)))
    return data[(generator.random(len(data)) > 0.1) & (data.area != 3)].assign(sex=lambda rows: rows.index % 2)


def model_of(term, data, graph):
    formula = f'y ~ f(area, model="bym2", graph=graph, name="map") + f(year, model="rw1", name="time") + {term}'
    by_row = dict.fromkeys(["trials", "exposure", "offset", "weights"])
    return build_model(formula, data, "poisson", by_row, None, "weak", {"graph": graph}).model


@pytest.mark.parametrize(
    ("term", "side", "years"),
    [
        ('f(area, group=year, group_model="rw1")', 4, range(6)),
        ('f(area, group=year, group_model="rw2")', 4, [0, 1, 2, 4, 7, 8]),
        ('f(area, model="besag", graph=graph, group=year, group_model="iid")', 5, range(11)),
        ('f(area, model="besag", graph=graph, group=year, group_model="rw1")', 5, range(11)),
        ('f(area, model="besag", graph=graph, group=year, group_model="rw2")', 3, range(35)),
        ('f(area, model="bym2", graph=graph, group=year, group_model="rw1", replicate=sex)', 4, range(4)),
        ('f(year, model="rw2", replicate=area)', 4, range(7)),
    ],
)
def test_the_gaussian_is_that_on_the_plane_of_all_constraints(term, side, years):
    model = model_of(term, counts(side * side + 6, years), archipelago(side))
    assert model.constraints.basis is not None
    generator = np.random.default_rng(1)
    setting = model.at(model.hypers.initial + generator.normal(0, 0.5, (2, model.hypers.size)))
    values = curvature(setting, expand(model, setting, np.tile(model.start, (2, 1))).expansions)
    gaussian = model.gaussian(setting, values)

    constraints = sparse.block_diag([part.structure.constraints for part in model.components]).toarray()
    assert model.constraints.count == len(constraints)
    plane = scipy.linalg.null_space(constraints)
    precision = plane.T @ model.pattern.matrix(values[1]) @ plane
    covariance = plane @ np.linalg.solve(precision, plane.T)
    assert gaussian.log_determinant[1] == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-5)
    selected = covariance[model.pattern.rows, model.pattern.columns]
    np.testing.assert_allclose(gaussian.selected_covariance()[1], selected, atol=1e-7)
    right = generator.standard_normal((2, model.size, 9))
    np.testing.assert_allclose(gaussian.solve(right)[1], covariance @ right[1], atol=1e-6)
    vectors = np.ascontiguousarray(right[:, :, 0])
    np.testing.assert_allclose(gaussian.colour(gaussian.whiten(vectors))[1], covariance @ vectors[1], atol=1e-6)
    draws = gaussian.colour(generator.standard_normal((2, gaussian.noise_size)))
    np.testing.assert_allclose(draws @ constraints.T, 0, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("size", [3, 32, 33, 700])
def test_a_null_basis_is_sparse_and_well_conditioned(order, size):
    rows = np.vander(np.linspace(-1, 1, size), order, increasing=True).T
    basis = null_basis(rows).toarray()
    assert basis.shape == (size, size - order)
    np.testing.assert_allclose(rows @ basis, 0, atol=1e-12)
    assert np.linalg.cond(basis) < 300
    assert np.count_nonzero(basis, axis=1).max() <= 12
