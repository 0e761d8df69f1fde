"""SIVI's gradients against finite differences, and its minibatches against all the rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from inlavb._build import build_model
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.search import find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.sivi.minibatches import Minibatches
from inlavb._inference.sivi.network import Network, SemiImplicit
from inlavb._inference.sivi.whitened import Whitened
from inlavb._model.likelihood.blocks import normal_rule


def differences(function, point, step=1e-5):
    """Along the last axis of `point`."""
    shifts = step * np.eye(point.shape[-1])
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


def with_weights(network, function):
    def call(weights):
        network.weights[:] = weights
        return function()

    return call


@given(st.integers(1, 3), st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 3), st.integers(0, 99))
def test_backpropagation(inputs, hidden, outputs, seed):
    generator = np.random.default_rng(seed)
    network = Network(inputs, tuple(hidden), outputs, generator)
    network.weights[:] = generator.standard_normal(len(network.weights))
    noise, pull = generator.standard_normal((5, inputs)), generator.standard_normal((5, outputs))
    found = network.backward(network.forward(noise)[1], pull)
    total = with_weights(network, lambda: np.sum(network.forward(noise)[0] * pull))
    np.testing.assert_allclose(found, differences(total, network.weights.copy()), atol=1e-6)


def test_the_mixture_s_density_and_the_start():
    generator = np.random.default_rng(0)
    family = SemiImplicit(3, np.array([2, 0]), (4,), generator)
    points = family.draw(*family.randomness(1000, 0, generator)).points
    assert all(stats.kstest(column[::2], "norm").pvalue > 0.01 for column in points.T)
    family.network.weights += 0.3 * generator.standard_normal(len(family.network.weights))
    noise, normals = family.randomness(4, 7, generator)
    sample, outputs = family.draw(noise, normals), family.network.forward(noise)[0]
    logs = stats.norm.logpdf(sample.points[:, None], outputs[:, :3], np.exp(outputs[:, 3:])).sum(axis=2)
    np.testing.assert_allclose(sample.log_density, special.logsumexp(logs, axis=1) - np.log(11))


def test_the_path_gradient_is_that_of_the_surrogate_elbo():
    """Quadrature over a draw from each conditional gives the surrogate without noise."""
    generator = np.random.default_rng(1)
    family = SemiImplicit(1, np.array([0]), (3,), generator)
    family.network.weights += 0.1 * generator.standard_normal(len(family.network.weights))
    nodes, masses = normal_rule(80)
    noise = np.repeat(generator.standard_normal((4, 1)), len(nodes), axis=0)
    normals, masses = np.tile(nodes, 4)[:, None], np.tile(masses, 4) / 4

    def surrogate():
        sample = family.draw(noise, normals)
        return masses @ (2 * sample.points[:, 0] - np.exp(sample.points[:, 0]) - sample.log_density)

    sample = family.draw(noise, normals)
    found = sample.gradient(2 - np.exp(sample.points), masses)
    expected = differences(with_weights(family.network, surrogate), family.network.weights.copy())
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-5)


def whitened(formula, family, rows=120, weights=None):
    generator = np.random.default_rng(2)
    data = pd.DataFrame({"x": generator.normal(size=rows), "t": np.arange(rows) % 6, "g": np.arange(rows) % 5})
    eta = 0.5 * data.x + np.sin(data.t) + 0.3 * data.g
    data = data.assign(
        y=eta + generator.standard_t(5, rows),
        count=generator.poisson(np.exp(eta) * generator.gamma(3, 1 / 3, rows)),
        grade=np.digitize(eta + generator.logistic(size=rows), [0, 1]) + 1,
        time=generator.exponential(np.exp(-eta)),
        event=generator.random(rows) < 0.8,
        w=generator.uniform(0.5, 2, rows),
    )
    by_row = {"trials": None, "exposure": None, "offset": None, "weights": weights}
    model = build_model(formula, data, family, by_row, None, "weak", {}).model
    return Whitened(model, find_peak(Laplace(model), Runner()))


def split(target, count):
    target.minibatches[0] = Minibatches(
        target.model.blocks[0], count, target.theta, target.field, np.random.default_rng(0)
    )


@pytest.mark.parametrize(
    ("formula", "family", "parts"),
    [
        ('y ~ x + f(t, model="rw2")', "gaussian", 0),
        ("y ~ x + (1 | g)", "student", 3),
        ('count ~ x + f(t, model="rw1")', "nbinomial", 3),
        ("grade ~ x", "ordinal", 3),
        ("Surv(time, event) ~ x", "coxph", 0),
    ],
)
def test_the_target_s_gradient(formula, family, parts):
    target = whitened(formula, family)
    if parts:
        split(target, parts)
    points = np.random.default_rng(3).standard_normal((3, target.size))
    expected = differences(lambda moved: target.log_density(target.image(moved), 1), points, 1e-4)
    np.testing.assert_allclose(target.estimate(points, 1)[1], expected, atol=5e-3)


def test_a_gaussian_response_is_whitened_exactly_at_every_theta():
    """So the density is Laplace's for θ, which is exact, times a standard normal one, despite the constraint."""
    target = whitened('y ~ x + f(t, model="rw2")', "gaussian")
    points = 2 * np.random.default_rng(4).standard_normal((6, target.size))
    image = target.image(points)
    exact = np.array([point.log_density for point in Laplace(target.model)(image.setting.theta, None)])
    exact += np.log(np.linalg.det(target.axes)) + stats.norm.logpdf(points[:, 2:]).sum(axis=1)
    np.testing.assert_allclose(target.log_density(image), exact, atol=1e-6)
    np.testing.assert_allclose(target.model.constraints.matrix @ image.field.T, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "family"), [("count ~ x + (1 | g)", "nbinomial"), ("grade ~ x", "ordinal"), ("count ~ x", "poisson")]
)
def test_minibatches_are_unbiased_and_quiet(formula, family, monkeypatch):
    target = whitened(formula, family, 5003, "w")
    points = np.random.default_rng(5).standard_normal((4, target.size))
    value, gradient = target.estimate(points)
    split(target, 10)
    values, gradients = (np.array(part) for part in zip(*(target.estimate(points, turn) for turn in range(10))))
    np.testing.assert_allclose(values.mean(axis=0), value, atol=1e-6)
    np.testing.assert_allclose(gradients.mean(axis=0), gradient, atol=1e-4)
    monkeypatch.setattr(Minibatches, "correction", lambda *_: (0, 0, 0))
    plain = np.array([target.estimate(points, turn)[1] for turn in range(10)])
    assert gradients.std(axis=0).mean() < plain.std(axis=0).mean() / 100
