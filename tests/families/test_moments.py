"""Each family's expectation and variance against sums and integrals of its density, and `predict(data, "mean")`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import inlavb
from inlavb import families
from tests.families.test_families import CASES, LEVELS, TRIALS


@pytest.mark.parametrize("name", CASES)
def test_moments_are_those_of_the_density(name):
    case, eta = CASES[name], 0.4
    values = case.batch(1.0)

    def density(y):
        return np.exp(case.family.log_density(case.response(y), np.full((1, np.size(y)), eta), values))[0]

    if case.support is None:
        top = len(LEVELS) - 1 if case.family.name == "ordinal" else TRIALS if max(case.y) <= TRIALS else 400
        y = np.arange(top + 1.0)
        first, second = (density(y) @ y**power for power in (1, 2))
    else:
        first, second = (integrate.quad(lambda y, k=k: y**k * density(y)[0], *case.support)[0] for k in (1, 2))
    mean, variance = case.family.moments(case.response(1), np.full((1, 1), eta), values)
    assert_allclose(mean, first, rtol=1e-6)
    if np.isfinite(variance).all():
        assert_allclose(variance, second - first**2, rtol=1e-5)


def test_a_heavy_tail_has_infinite_moments():
    values = {"shape": np.array([[0.8], [1.5], [3.0]])}
    mean, variance = families.LogLogistic().moments(CASES["gamma"].response(1), np.zeros((3, 1)), values)
    assert np.isinf(mean[:, 0]).tolist() == [True, False, False]
    assert np.isinf(variance[:, 0]).tolist() == [True, True, False]


def test_predicted_means_include_zeros_and_exposure():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"E": generator.uniform(1, 3, 400)})
    data["y"] = generator.poisson(2 * data.E) * (generator.random(400) > 0.3)
    fit = inlavb.fit("y ~ 1", data, "zip", exposure="E")
    draws = fit.sample(20_000)
    rate = np.exp(draws["Intercept"]) * (1 - draws["zip.probability"])
    found = fit.predict(pd.DataFrame({"E": [1.0, 10.0]}), "mean")
    assert_allclose(found["mean"], [rate.mean(), 10 * rate.mean()], rtol=0.003)
    assert_allclose(found["sd"], [rate.std(), 10 * rate.std()], rtol=0.05)


def test_predicted_means_take_trials_and_are_otherwise_the_fitted_values():
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 8})
    fit = inlavb.fit("y ~ 1", data, "binomial")
    pd.testing.assert_frame_equal(fit.predict(data, "mean"), fit.predict(data))
    assert_allclose(fit.predict(data[:1], "mean", trials=10)["mean"], 10 * fit.fitted["mean"][0], rtol=1e-3)


def test_a_family_without_moments_says_what_to_add():
    class Plain(families.Family):
        def log_density(self, response, eta, values):
            return -0.5 * (response.y - eta) ** 2

    data = pd.DataFrame({"y": [0.1, 0.5, 0.9]})
    with pytest.raises(inlavb.InlavbError, match="has no moments"):
        inlavb.fit("y ~ 1", data, Plain()).predict(data, "mean")
