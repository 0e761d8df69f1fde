"""The sparse kernel and the constraints against dense algebra, on every back end."""

import os
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st

from inlavb import InlavbError
from inlavb._linalg.cholesky import ordering, subtrees
from inlavb._linalg.cholesky.analysis import Analysis, analyse
from inlavb._linalg.cholesky.backends import Cholmod, Interleaved, Supernodal
from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern

seeds = st.integers(0, 2**31)
shapes = st.sampled_from(["random", "lattice", "band", "arrow", "crossed", "diagonal", "dense"])


@pytest.fixture(params=[Interleaved, Supernodal, Cholmod], scope="module")
def backend(request):
    if request.param is Cholmod and not os.environ.get("INLAVB_REQUIRE_CHOLMOD"):
        pytest.importorskip("sksparse", reason="the cholmod extra is not installed")
    return partial(Analysis, backend=request.param)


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


def batch(shape, size, rng, count=2):
    mask = links(shape, size, rng)
    matrices = rng.standard_normal((count, size, size)) * mask
    matrices += matrices.transpose(0, 2, 1)
    matrices += (0.5 - np.linalg.eigvalsh(matrices)[:, :1, None]) * np.eye(size)
    pattern = Pattern(size, *np.nonzero(mask))
    return matrices, pattern, matrices[:, pattern.rows, pattern.columns]


@given(shapes, st.integers(1, 420), st.sampled_from([1, 2, 5]), st.sampled_from([1, 3, 11, 18]), st.booleans(), seeds)
def test_factor_agrees_with_dense_algebra(backend, shape, size, count, sides, as_large, seed):
    rng = np.random.default_rng(seed)
    matrices, pattern, values = batch(shape, size, rng, count)
    with mock.patch.object(ordering, "MOST_NODES", 0 if as_large else size):
        factor, inverse = backend(pattern).factorise(values), np.linalg.inv(matrices)
    right = rng.standard_normal((count, size, sides))
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1], atol=1e-9)
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    np.testing.assert_allclose(factor.solve(right[:, :, 0]), (inverse @ right)[:, :, 0], atol=1e-9)
    np.testing.assert_allclose(factor.colour(factor.whiten(right)), inverse @ right, atol=1e-9)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[:, pattern.rows, pattern.columns], atol=1e-9)
    np.testing.assert_allclose(pattern.multiply(values, right[:, :, 0]), (matrices @ right)[:, :, 0], atol=1e-9)


@given(shapes, st.integers(1, 90), st.integers(1, 21), seeds)
def test_one_factor_serves_many_vectors(backend, shape, size, count, seed):
    rng = np.random.default_rng(seed)
    matrices, pattern, values = batch(shape, size, rng, 1)
    factor, vectors = backend(pattern).factorise(values), rng.standard_normal((count, size))
    np.testing.assert_allclose(factor.solve(vectors), np.linalg.solve(matrices[0], vectors.T).T, atol=1e-9)
    np.testing.assert_allclose(factor.colour(factor.whiten(vectors)), factor.solve(vectors), atol=1e-9)


@pytest.mark.parametrize("shape", ["band", "dense"])
@pytest.mark.parametrize(("count", "bad"), [(1, 0), (2, 0), (2, 1), (6, 3), (6, 5)])
def test_an_indefinite_matrix_is_named_spares_its_batch_and_can_be_replaced(backend, shape, count, bad):
    rng = np.random.default_rng(0)
    matrices, pattern, values = batch(shape, 60, rng, count)
    analysis, spoilt, good = backend(pattern), values.copy(), np.arange(count) != bad
    spoilt[bad, pattern.diagonal[17]] = -1
    factor, right = analysis.factorise(spoilt), rng.standard_normal((count, 60, 5))
    assert factor.failed.tolist() == np.where(good, -1, 17).tolist()
    np.testing.assert_allclose(factor.log_determinant, np.where(good, np.linalg.slogdet(matrices)[1], np.nan))
    np.testing.assert_allclose(factor.solve(right)[good], np.linalg.solve(matrices, right)[good], atol=1e-9)

    factor.adopt(np.array([bad]), analysis.factorise(np.where(good[:, None], 2 * values, values)))
    assert (factor.failed == -1).all()
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(matrices, right), atol=1e-9)
    np.testing.assert_allclose(factor.selected_inverse(), np.linalg.inv(matrices)[:, pattern.rows, pattern.columns])


def test_supernodes_for_blas_and_for_lanes_update_each_other(backend):
    """Blocks of each width hang from parts of one large block, which hangs from a small one."""
    rng = np.random.default_rng(0)
    sizes = [1, 2, 3, 4, 5, 7, 33, 70, 450, 9]
    block = np.repeat(np.arange(len(sizes)), sizes)
    reached = (rng.random((len(sizes), len(block))) < 0.9) & (block >= 8)
    mask = (block[:, None] == block) | reached[block] | reached[block].T
    matrix = rng.standard_normal(mask.shape) * mask
    matrix = matrix + matrix.T + 75 * np.eye(len(block))
    pattern = Pattern(len(block), *np.nonzero(mask))
    values = np.tile(matrix[pattern.rows, pattern.columns], (2, 1))
    values[1, pattern.diagonal[100]] = -1
    factor = backend(pattern, np.arange(len(block))).factorise(values)
    assert factor.failed.tolist() == [-1, 100]
    assert factor.log_determinant[0] == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-13)
    expected = np.linalg.inv(matrix)[pattern.rows, pattern.columns]
    np.testing.assert_allclose(factor.selected_inverse()[0], expected, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-180, 1e180])
def test_a_determinant_does_not_overflow(backend, scale):
    matrices, pattern, values = batch("band", 50, np.random.default_rng(0))
    found = backend(pattern).factorise(scale * values).log_determinant
    np.testing.assert_allclose(found, np.linalg.slogdet(matrices)[1] + 50 * np.log(scale))


def test_a_lane_does_not_depend_on_its_batch():
    _, pattern, values = batch("lattice", 150, np.random.default_rng(0), 7)
    analysis = Analysis(pattern, backend=Interleaved)
    together, alone = analysis.factorise(values), analysis.factorise(values[5:6])
    assert together.log_determinant[5] == alone.log_determinant[0]
    np.testing.assert_array_equal(together.selected_inverse()[5], alone.selected_inverse()[0])


@pytest.mark.parametrize("shape", ["lattice", "arrow"])
def test_subtrees_agree_with_dense_algebra_and_on_any_number_of_threads(shape, monkeypatch):
    monkeypatch.setattr(subtrees, "_WORTH_SHARING", 0)
    monkeypatch.setattr(ordering, "MOST_NODES", 0)
    monkeypatch.setattr(ordering, "_NARROW_BAND", 0)
    matrices, pattern, values = batch(shape, 1200, np.random.default_rng(0))
    analysis, found = Analysis(pattern, backend=Supernodal), []
    assert len(analysis.backend(2)._subtrees.shares) > 1
    for threads in "13":
        monkeypatch.setenv("INLAVB_THREADS", threads)
        factor = analysis.factorise(values)
        found.append(factor.selected_inverse())
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], np.linalg.inv(matrices)[:, pattern.rows, pattern.columns], atol=1e-9)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1])


@given(st.integers(2, 300), seeds)
def test_a_tree_is_ordered_without_fill_and_its_hub_last(size, seed):
    rng = np.random.default_rng(seed)
    names, children = rng.permutation(size), np.arange(1, size)
    rows, columns = np.r_[names[children], names], np.r_[names[rng.integers(children)], np.full(size, size)]
    pattern = Pattern(size + 1, rows, columns)
    analysis = Analysis(pattern, np.array([size]))
    assert analysis.entries == len(pattern)
    assert analysis.backend(1).order[-1] == size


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
