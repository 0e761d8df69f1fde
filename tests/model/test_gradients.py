"""The exact gradient in θ against finite differences, and the designs against dense algebra."""

import numpy as np
import pytest
from engine_checks import model_of, simulate
from hypothesis import given, settings
from hypothesis import strategies as st

from inlavb import Mesh, families
from inlavb._hazards.runs import Runs
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.refinement import refinement
from inlavb._inference.conditional.sites import Sites
from inlavb._linalg.pattern import Pattern
from inlavb._model.design import products
from inlavb._model.design.matrix import Design

MESH = Mesh.build([[0, 0], [1, 0], [1, 1], [0, 1]], max_edge=0.35, offset=0.2)
CASES = [
    ('y ~ x + f(z, model="rw2", bins=12) + (1 | g)', "gaussian", {}),
    ('count ~ x + f(east, north, model="matern", mesh=mesh)', "poisson", {"weights": "n"}),
    ('count ~ f(day, model="rw2", cyclic=True) + (1 | g)', "nbinomial", {}),
    ('hits ~ f(day, model="rw1") + f(g, by=x)', families.Binomial(link="probit"), {"trials": "n"}),
    ("Surv(time, event) ~ x + (1 | g)", families.CoxPH(intervals=8, baseline="rw2"), {}),
    ("Surv(time, event) ~ x + (1 | g)", "weibull", {}),
]
SHARING_STEPS = [("np.minimum(count, 4) ~ x + (1 | g)", "ordinal", {}), ("count ~ x + (1 | g)", "hurdle_nbinomial", {})]


def relative_error(approximation, theta, step):
    size = len(theta)
    points = approximation(theta + step * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)], None)
    values = np.array([point.log_density for point in points])
    differences = (values[1 : size + 1] - values[size + 1 :]) / (2 * step)
    return np.abs(differences - points[0].gradient).max() / (1 + np.abs(differences).max())


@pytest.mark.parametrize(("formula", "family", "options"), CASES)
@settings(max_examples=5)
@given(seed=st.integers(0, 10_000))
def test_laplace_gradient(formula, family, options, seed):
    model = model_of(formula, simulate(seed), family, scope={"mesh": MESH}, **options)
    theta = model.hypers.initial + np.random.default_rng(seed).uniform(-1, 1, model.hypers.size)
    assert relative_error(Laplace(model), theta, 2e-3) < 2e-3


@pytest.mark.parametrize(("formula", "family", "options"), CASES[1:] + SHARING_STEPS)
def test_gradients_of_the_iterated_approximations(formula, family, options):
    model = model_of(formula, simulate(3), family, scope={"mesh": MESH}, **options)
    theta = model.hypers.initial - 0.3
    grouped = refinement(model, Laplace(model)(theta[None], None)[0])
    for approximation in (Sites(model), Sites(model, [None]), grouped):
        assert relative_error(approximation, theta, 0.02) < 0.02


@given(seed=st.integers(0, 10_000), slots=st.integers(0, 3), columns=st.integers(1, 3), runs=st.booleans())
def test_design_against_dense_algebra(seed, slots, columns, runs):
    generator, size, rows = np.random.default_rng(seed), 14, 9
    indices = generator.integers(0, 6, (rows, slots))  # With repeats in a row.
    weights, dense = generator.normal(size=(rows, slots)), generator.normal(size=(rows, columns))
    design = Design(size, indices, weights, 6 + np.arange(columns), dense, np.zeros(rows))
    matrix = np.zeros((rows, size))
    np.add.at(matrix, (np.arange(rows)[:, None], indices), weights)
    matrix[:, 6 : 6 + columns] = dense
    if runs:
        first, counts = generator.integers(9, 12, rows), generator.integers(1, 4, rows)
        design = Runs(design, first, counts, np.zeros(counts.sum()))
        nodes = np.concatenate([np.arange(start, start + count) for start, count in zip(first, counts)])
        matrix = matrix.repeat(counts, axis=0) + np.eye(size)[nodes]
    pattern = Pattern(size, *design.entries())
    field, by_row = generator.normal(size=(2, size)), generator.normal(size=(2, len(matrix)))
    np.testing.assert_allclose(design.apply(field), field @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(design.transpose(by_row), by_row @ matrix, atol=1e-12)
    products, values = design.on(pattern), np.zeros((2, len(pattern)))
    products.add_gram(by_row, values)
    np.testing.assert_allclose(pattern.matrix(values[1]).toarray(), (matrix.T * by_row[1]) @ matrix, atol=1e-12)
    covariance = np.cov(generator.normal(size=(size, 40)))
    variances = products.variances(covariance[pattern.rows, pattern.columns][None])[0]
    np.testing.assert_allclose(variances, np.diag(matrix @ covariance @ matrix.T), atol=1e-12)


@pytest.mark.parametrize("columns", [3, 16])
def test_the_sums_for_many_rows_against_dense_algebra(monkeypatch, columns):
    monkeypatch.setattr(products, "_MOST_PRODUCTS", 0)
    monkeypatch.setattr(products, "_WORTH_UNROLLING", 0)
    generator, size, rows = np.random.default_rng(0), 26, 700
    indices, weights = generator.integers(0, 6, (rows, 2)), generator.normal(size=(rows, 2))
    dense = generator.normal(size=(rows, columns))
    subjects = Design(size, indices, weights, 6 + np.arange(columns), dense, np.zeros(rows))
    first, counts = generator.integers(22, 25, rows), generator.integers(1, 3, rows)
    design = Runs(subjects, first, counts, np.zeros(counts.sum()))
    matrix = subjects.matrix()[design.owners] + np.eye(size)[design.nodes]
    pattern = Pattern(size, *design.entries())
    by_row, entries = generator.normal(size=(2, len(matrix))), generator.normal(size=(2, len(pattern)))
    gram = np.zeros(entries.shape)
    design.on(pattern).add_gram(by_row, gram)
    for own, found, covariance, variances in zip(by_row, gram, entries, design.on(pattern).variances(entries)):
        np.testing.assert_allclose(pattern.matrix(found).toarray(), (matrix.T * own) @ matrix, atol=1e-10)
        np.testing.assert_allclose(variances, np.vecdot(matrix @ pattern.matrix(covariance), matrix), atol=1e-10)
