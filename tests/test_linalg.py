"""The sparse kernel and the constraints against dense algebra, on both back ends."""

import os

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st

from inlavb import InlavbError
from inlavb._linalg.cholesky import Analysis, CholmodAnalysis, analyse
from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern

seeds = st.integers(0, 2**31)
shapes = st.sampled_from(["random", "lattice", "band", "arrow", "crossed", "diagonal", "dense"])


@pytest.fixture(params=[Analysis, CholmodAnalysis], scope="module")
def backend(request):
    if request.param is CholmodAnalysis and not os.environ.get("INLAVB_REQUIRE_CHOLMOD"):
        pytest.importorskip("sksparse", reason="the cholmod extra is not installed")
    return request.param


def links(shape, size, rng):
    i, j = np.indices((size, size))
    side = int(np.sqrt(size)) + 1
    return {
        "random": rng.random((size, size)) < 3 / size,
        "lattice": abs(i // side - j // side) + abs(i % side - j % side) <= 2,
        "band": abs(i - j) <= 3,
        "arrow": (i // 3 == j // 3) | (i < 4),
        "crossed": (i < size // 8) & (rng.random((size, size)) < 0.2),
        "diagonal": i == j,
        "dense": i >= 0,
    }[shape]


def batch(shape, size, rng):
    mask = links(shape, size, rng)
    matrices = rng.standard_normal((2, size, size)) * mask
    matrices += matrices.transpose(0, 2, 1)
    matrices += (0.5 - np.linalg.eigvalsh(matrices)[:, :1, None]) * np.eye(size)
    pattern = Pattern(size, *np.nonzero(mask))
    return matrices, pattern, matrices[:, pattern.rows, pattern.columns]


@given(shapes, st.integers(1, 420), st.sampled_from([1, 3, 11]), seeds)
def test_factor_agrees_with_dense_algebra(backend, shape, size, sides, seed):
    rng = np.random.default_rng(seed)
    matrices, pattern, values = batch(shape, size, rng)
    factor, inverse = backend(pattern).factorise(values), np.linalg.inv(matrices)
    right = rng.standard_normal((2, size, sides))
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1], atol=1e-9)
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    np.testing.assert_allclose(factor.solve(right[:, :, 0]), (inverse @ right)[:, :, 0], atol=1e-9)
    np.testing.assert_allclose(factor.colour(factor.whiten(right)), inverse @ right, atol=1e-9)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[:, pattern.rows, pattern.columns], atol=1e-9)
    np.testing.assert_allclose(pattern.multiply(values, right[:, :, 0]), (matrices @ right)[:, :, 0], atol=1e-9)


@pytest.mark.parametrize("shape", ["band", "dense"])
def test_an_indefinite_matrix_is_named_and_spares_its_batch(backend, shape):
    matrices, pattern, values = batch(shape, 60, np.random.default_rng(0))
    values[0, pattern.diagonal[17]] = -1
    factor = backend(pattern).factorise(values)
    assert factor.failed.tolist() == [17, -1]
    assert np.isnan(factor.log_determinant[0])
    assert factor.log_determinant[1] == pytest.approx(np.linalg.slogdet(matrices[1])[1])


@given(st.integers(6, 60), st.integers(0, 3), st.integers(0, 2), seeds)
def test_constraints_are_exact_on_a_singular_precision(backend, size, deficiency, extra, seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, size - deficiency))
    precision, rows = root @ root.T, rng.standard_normal((deficiency + extra, size))
    pattern = Pattern(size, *np.triu_indices(size))
    constraints = Constraints(sparse.csr_array(rows), np.arange(deficiency), np.ones(deficiency))
    values = precision[None, pattern.rows, pattern.columns]
    gaussian = Gaussian.of(backend(pattern), values, constraints, rng.uniform(1, 9, (1, deficiency)))

    plane = scipy.linalg.null_space(rows) if len(rows) else np.eye(size)
    covariance = plane @ np.linalg.inv(plane.T @ precision @ plane) @ plane.T
    close = {"atol": 1e-6 * abs(covariance).max()}
    assert gaussian.log_determinant[0] == pytest.approx(np.linalg.slogdet(plane.T @ precision @ plane)[1], abs=1e-5)
    np.testing.assert_allclose(gaussian.solve(np.eye(size)[None])[0], covariance, **close)
    np.testing.assert_allclose(gaussian.selected_covariance()[0], covariance[pattern.rows, pattern.columns], **close)
    colouring = gaussian.colour(np.eye(gaussian.noise_size)).T
    np.testing.assert_allclose(colouring @ colouring.T, covariance, **close)
    np.testing.assert_allclose(gaussian.whiten(np.eye(size)), colouring, **close)


def test_interpolated_determinant_and_its_slope_agree_with_eigenvalues():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
    matrix, shifts = sparse.kronsum(line, line), np.linspace(-9, 9, 41)
    eigenvalues, table = np.linalg.eigvalsh(matrix.toarray()), Interpolant(ShiftedDeterminant(np.ones(144), matrix))
    scale = np.exp(shifts)[:, None]
    np.testing.assert_allclose(table(shifts), np.log(scale + eigenvalues).sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(table(shifts, 1), (scale / (scale + eigenvalues)).sum(axis=1), atol=1e-4)


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("INLAVB_BACKEND", "colmod")
    with pytest.raises(InlavbError, match="Did you mean 'cholmod'"):
        analyse(Pattern(1, np.zeros(1, int), np.zeros(1, int)))
