"""The compiled logistic likelihood against SciPy's functions, which share no series with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from scipy.special import expit, log_expit

from inlavb.families._logistic import logistic_counts


def plain(successes, failures, z):
    bend = -(successes + failures) * expit(z) * expit(-z)
    value = successes * log_expit(z) + failures * log_expit(-z)
    return [value, successes * expit(-z) - failures * expit(z), bend, -bend * np.tanh(z / 2)]


@pytest.mark.parametrize(("successes", "failures"), [(1.0, 0.0), (0.0, 1.0), (1e6, 0.0)])
def test_both_tails_keep_their_digits(successes, failures):
    z = np.r_[np.linspace(-700, 700, 20_000), np.linspace(-3, 3, 2000)]
    for found, wanted in zip(logistic_counts(successes, failures, z, 3), plain(successes, failures, z), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
    near = np.abs(z) < 3
    np.testing.assert_allclose(logistic_counts(1.0, 0.0, z[near], 0)[0], log_expit(z[near]), rtol=2e-15)


@given(mutually_broadcastable_shapes(num_shapes=3, min_side=0, max_dims=3, max_side=9), st.integers(0, 3))
def test_it_broadcasts_like_arithmetic(shapes, order):
    generator = np.random.default_rng(0)
    successes, failures = (generator.integers(5, size=shape) for shape in shapes.input_shapes[:2])
    z = generator.normal(size=shapes.input_shapes[2][::-1]).T
    terms = logistic_counts(successes, failures, z, order)
    for found, wanted in zip(terms, plain(successes, failures, z)[: order + 1], strict=True):
        assert found.shape == shapes.result_shape
        np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_nan_travels_and_huge_logits_do_not_overflow():
    z = np.tile([np.nan, 800, -800, 1e300, -1e300, -0.0], 5)  # Long enough for the vector loop, with some left over.
    for found, wanted in zip(logistic_counts(2.0, 1.0, z, 3), plain(2.0, 1.0, z), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-15)
