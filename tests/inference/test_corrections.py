"""The compiled loops of the corrections and summaries, each against a dense or closed form."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import inlavb
from inlavb._distributions.mixture import Mixture
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.skewness import Skewness
from inlavb._inference.conditional.tilted import Tilted
from inlavb._inference.hyper.lattice.geometry import warp
from inlavb._inference.hyper.lattice.interpolant import Interpolant
from inlavb._model.design.matrix import Design


@pytest.fixture(scope="module")
def binary():
    """A model, its Laplace fit at one θ, and that fit's dense covariance."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(90) % 15, "x": generator.normal(size=90)})
    data["y"] = generator.binomial(1, special.expit(data.x - 1 + generator.normal(size=15)[data.g]))
    model = inlavb.fit("y ~ x + (1 | g)", data, "binomial", method="laplace")._assembly.model
    point = Laplace(model, skewed=True)(model.hypers.initial[None], None)[0]
    return model, point, np.linalg.inv(model.pattern.matrix(point.precision).toarray()), data.y.to_numpy()


def test_both_ways_to_the_skewness_give_the_dense_third_cumulant(binary):
    model, point, covariance, _ = binary
    design, skewness = model.row_blocks[0].design, Skewness(model, point)
    identity = Design.of(model.size, np.arange(model.size)[:, None], np.ones((model.size, 1)))
    for targets, at_once in zip((identity, design), skewness.everything):
        rows = targets.matrix()
        cumulants = (rows @ covariance @ design.matrix().T) ** 3 @ point.thirds
        wanted = cumulants / np.diag(rows @ covariance @ rows.T) ** 1.5
        assert np.abs(wanted).max() > 0.1
        np.testing.assert_allclose([skewness.exact(targets)[0], at_once], [wanted, wanted], atol=1e-10)


def test_a_tilted_row_has_the_integral_and_mean_of_fine_quadrature(binary):
    model, point, covariance, y = binary
    block, values = model.row_blocks[0], model.row_blocks[0].view.values(point.theta[None])
    part = block.expand(values, point.state[None])
    slope, weight = part.derivatives[0], -part.derivatives[1]
    tilted = Tilted(None, block, values, point.covariance[None], part.eta, slope, weight)
    rows, scores = block.design.matrix(), np.linspace(-10, 10, 2001)[:, None]
    shift = scores * np.sqrt(np.diag(rows @ covariance @ rows.T))
    ratio = special.log_expit((2 * y - 1) * (part.eta + shift)) - slope * shift + weight * shift**2 / 2
    masses = np.exp(ratio) * stats.norm.pdf(scores) * 0.01
    assert tilted.value[0] == pytest.approx(np.log(masses.sum(axis=0)).sum(), abs=1e-4)
    # The cavity times the new site is a normal with the tilted mean and variance.
    mean = np.average(shift, axis=0, weights=masses)
    variance = np.average((shift - mean) ** 2, axis=0, weights=masses)
    precision = 1 / tilted.variance - weight + tilted.weight
    np.testing.assert_allclose(1 / precision[0], variance, rtol=1e-4)
    np.testing.assert_allclose(((tilted.slope - slope) / precision)[0], mean, atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_interpolant_is_exact_for_cubics(seed, size):
    generator = np.random.default_rng(seed)
    powers = np.array([power for power in product(range(4), repeat=size) if sum(power) <= 3])
    coefficients, steps = 0.01 * generator.normal(size=len(powers)), generator.uniform(0.5, 1.2, size)

    def cubic(z):
        return np.prod(z[:, None] ** powers, axis=2) @ coefficients

    indices = np.array(list(product(range(-2, 3), repeat=size)))
    z = warp(indices * steps)
    slopes = np.column_stack([(cubic(z + step) - cubic(z - step)) / 2e-5 for step in 1e-5 * np.eye(size)])
    inside = warp(generator.uniform(-2, 2, (50, size)) * steps)
    np.testing.assert_allclose(Interpolant(indices, cubic(z), slopes, steps)(inside.T), cubic(inside), atol=1e-7)


@given(st.integers(0, 1000), st.sampled_from([None, np.exp]))
def test_a_mixtures_mode_is_where_its_density_peaks(seed, transform):
    generator = np.random.default_rng(seed)
    scores = np.linspace(-3, 3, 13)
    weights = special.softmax(-(scores**2) / 2)
    mean, sd = generator.uniform(0.1, 0.15) * scores, 0.2 * np.exp(generator.uniform(-0.3, 0.3) * scores)
    found = Mixture(weights, mean[:, None], sd[:, None], np.zeros((1, 1)), np.zeros(13, int)).summary(transform)[0]
    grid = np.linspace(-1, 1, 4001)
    density = stats.norm.pdf(grid[:, None], mean, sd) @ weights
    peak = grid[density.argmax()] if transform is None else np.exp(grid[(density / np.exp(grid)).argmax()])
    assert found[5] == pytest.approx(peak, abs=0.05 * found[1])


@pytest.mark.parametrize("typical", [0.3, 0.7, 1.5])
def test_the_mode_of_a_shrunken_effect_is_a_peak_and_no_shoulder(typical):
    """Effects seen with unit noise, whose own sd has a half-normal posterior: a spike at 0, and perhaps a hump."""
    sds = typical * np.exp(np.linspace(-7, 1.2, 25))[:, None]
    weights, shrinkage = special.softmax(np.log(sds) - (sds / typical) ** 2 / 2).ravel(), sds**2 / (1 + sds**2)
    mean, sd = np.array(np.broadcast_arrays(np.linspace(0, 4, 200) * shrinkage, np.sqrt(shrinkage)))
    found = Mixture(weights, mean, sd, np.zeros((1, 200)), np.zeros(25, int)).summary()
    near = found[:, 5] + found[:, 1] * np.linspace(-0.05, 0.05, 201)[:, None, None]
    best = np.argmax(weights @ stats.norm.pdf(near, mean, sd), axis=0)
    assert ((best > 0) & (best < 200)).all()
