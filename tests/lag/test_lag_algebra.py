"""Bounds, determinants, traces and exponentials of spatial weights, against dense algebra."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from lag_checks import lattice, standardised, weights
from scipy.linalg import expm

from inlavb._lag.exponential_rows import exponential_variances
from inlavb._spatial.weights import filters, spectrum
from inlavb._spatial.weights.filters import Autoregressive, Exponential, Weights, exponential_action

KINDS = ["symmetric", "nearest", "islands", "sinks"]


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(filters, "_FEW", {True: 0, False: 0})


def exact(matrix, rho):
    identity = np.eye(len(matrix))
    value = np.array([np.linalg.slogdet(identity - one * matrix)[1] for one in rho])
    return value, np.array([-np.trace(np.linalg.solve(identity - one * matrix, matrix)) for one in rho])


@pytest.mark.parametrize("scale", [standardised, np.asarray])
@pytest.mark.parametrize("kind", KINDS)
def test_estimated_bounds_are_valid_and_tight(kind, scale, as_if_large):
    matrix = scale(weights(kind, 200))
    parts = np.linalg.eigvals(matrix).real
    ratios = np.array(Weights(sparse.csr_array(matrix)).bounds) * [parts.min(), parts.max()]
    assert (ratios < 1 + 1e-10).all() and (ratios > 0.999).all()


def test_bounds_of_a_lattice_whose_eigenvalues_crowd_at_the_ends():
    radius = 4 * np.cos(np.pi / 151)
    ratios = np.array(Weights(lattice(150)).bounds) * [-radius, radius]
    assert (ratios < 1).all() and (ratios > 0.999).all()


def test_weights_without_cycles_have_a_determinant_of_one():
    river = Weights(sparse.csr_array(sparse.eye_array(1500, k=1)))
    assert river.bounds == (-1, 1)
    assert river.determinant(np.array([0.7])) == 0
    assert Exponential("alpha", river).direct(np.array([0.7])).ravel().tolist() == [1, 0]


@pytest.mark.parametrize("method", ["eigen", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_exact_determinants(kind, method):
    matrix = standardised(weights(kind, 80))
    found = Weights(sparse.csr_array(matrix), method)
    rho = np.array([0.99 * found.bounds[0], -0.5, 0, 0.3, 0.9, 0.9999 * found.bounds[1]])
    value, slope = exact(matrix, rho)
    determinant = pickle.loads(pickle.dumps(found.determinant))
    np.testing.assert_allclose(determinant(rho), value, atol=1e-6)
    np.testing.assert_allclose(determinant.slope(rho), slope, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize(("kind", "method"), [("symmetric", "chebyshev"), ("islands", "taylor"), ("nearest", "taylor")])
def test_series_err_by_little_of_a_posterior_sd_and_join_the_exact_route(kind, method):
    matrix = standardised(weights(kind, 400))
    determinant = Weights(sparse.csr_array(matrix), method).determinant
    rho = np.array([-0.8, 0.2, 0.6, 0.85, 0.95, 0.995])
    slope = exact(matrix, rho)[1]
    # The information on ρ is at least the determinant's own curvature.
    information = (slope - exact(matrix, rho + 1e-5)[1]) / 1e-5
    assert (np.abs(determinant.slope(rho) - slope) < 0.15 * np.sqrt(information)).all()
    differences = (determinant(rho + 1e-6) - determinant(rho - 1e-6)) / 2e-6
    np.testing.assert_allclose(differences, determinant.slope(rho), rtol=1e-5)
    for edge in (0.9, 0.99):
        assert abs(np.diff(determinant(edge + np.array([-1e-9, 1e-9])))[0]) < 1e-4


@given(st.integers(0, 10_000), st.booleans())
def test_a_symmetric_twin_is_found_exactly_when_there_is_one(seed, spoil):
    generator = np.random.default_rng(seed)
    matrix = generator.uniform(0.5, 2, (25, 25))
    matrix = (matrix + matrix.T) * lattice(5).toarray() * generator.uniform(0.1, 10, (25, 1))
    matrix[12, 13] *= 1 + 0.01 * spoil
    twin = spectrum.symmetric_twin(*spectrum.cyclic_part(sparse.csr_array(matrix)))
    assert (twin is None) == spoil
    if not spoil:
        np.testing.assert_allclose(
            np.linalg.eigvalsh(twin.toarray()), np.sort(np.linalg.eigvals(matrix).real), atol=1e-8
        )


@given(st.floats(-12, 12), st.sampled_from(KINDS))
def test_exponential_action(alpha, kind):
    matrix, columns = standardised(weights(kind, 20)), np.random.default_rng(0).standard_normal((20, 2))
    wanted = expm(alpha * matrix) @ columns
    found = exponential_action(sparse.csr_array(matrix), alpha, columns)
    np.testing.assert_allclose(found, wanted, atol=1e-10 * np.abs(wanted).max())


@pytest.mark.parametrize("kind", KINDS)
def test_exponential_variances(kind):
    first, second = standardised(weights(kind, 60)), standardised(weights("nearest", 60))
    used = [SimpleNamespace(weights=SimpleNamespace(matrix=sparse.csr_array(one))) for one in (first, second)]
    points = [(0.0, 0.7), (-2.5, 0.4), (1.5, -1.2)]
    precisions = np.random.default_rng(0).uniform(0.5, 2, (60, 2))
    wanted = [(expm(-alpha * first) @ expm(-tau * second)) ** 2 @ (1 / precisions) for alpha, tau in points]
    np.testing.assert_allclose(exponential_variances(used, points, precisions), wanted, rtol=1e-3)


@pytest.mark.parametrize("scale", [standardised, np.asarray])
@pytest.mark.parametrize("kind", KINDS)
def test_multipliers_without_eigenvalues(kind, scale, as_if_large):
    matrix = scale(weights(kind, 90))
    found = Weights(sparse.csr_array(matrix))
    values = np.array([-0.6, 0.1, 0.5, 0.9]) * found.bounds[1]
    inverses = {
        Autoregressive: lambda v: np.linalg.inv(np.eye(90) - v * matrix),
        Exponential: lambda v: expm(-v * matrix),
    }
    for family, inverse in inverses.items():
        effects = np.array([[inverse(value), inverse(value) @ matrix] for value in values])
        np.testing.assert_allclose(family("v", found).direct(values), np.einsum("vkii->kv", effects) / 90, atol=1e-5)
        np.testing.assert_allclose(family("v", found).total(values), effects.sum(axis=(2, 3)).T / 90, rtol=1e-7)
