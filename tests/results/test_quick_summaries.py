"""The compiled ways to summarise draws and mixtures, against sorting and plain algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inlavb
from inlavb._distributions.draws import Empirical
from inlavb._distributions.mixture import Mixture
from inlavb._distributions.ranks import order_statistics
from inlavb._inference.posteriors import mixture
from inlavb._results.fit import state_of
from inlavb._results.prediction import predict
from inlavb._results.prediction.curves.bands import mean_and_ends
from inlavb._results.prediction.mapped import mapped


def awkward_draws(count):
    generator = np.random.default_rng(0)
    normal = generator.normal(size=count)
    cauchy = np.abs(generator.standard_cauchy(count))
    return np.array([np.exp(normal), 1e9 + normal, cauchy**3, generator.poisson(2, count), np.zeros(count)])


@pytest.mark.parametrize("far", [1.0, np.inf])
def test_order_statistics_are_those_of_sorting(far):
    values, ranks = awkward_draws(5000), np.array([0, 1, 124, 125, 2500, 4998, 4999])
    values[0, 7] = far
    np.testing.assert_array_equal(order_statistics(values, ranks), np.sort(values)[:, ranks])


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 0.9999])
def test_the_ends_of_bands_are_those_of_sorting(level):
    values = awkward_draws(1000)
    outside = int(np.clip(round((1 - level) / 2 * 1001) - 1, 0, 499))
    mean, *ends = mean_and_ends(values, level)
    np.testing.assert_allclose(mean, values.mean(axis=1))
    np.testing.assert_array_equal(ends, np.sort(values)[:, [outside, -outside - 1]].T)


@pytest.mark.parametrize("transform", [None, special.expit])
def test_histograms_for_many_targets_keep_the_summaries(transform):
    values = awkward_draws(4000).T
    few = Empirical.of(values).summary(transform)
    many = Empirical.of(np.tile(values, 200)).summary(transform)[:5]
    assert (np.abs(many - few)[:, :5] <= 0.01 * few[:, 1:2] + 1e-12).all()


@pytest.mark.parametrize("widest", [0.5, 1.5, 2.5])
def test_each_rule_gives_a_lognormal_mixture_its_moments(widest):
    weights, mean, sd = np.array([0.5, 0.3, 0.2]), np.array([0, 1, -1.0]), widest * np.array([0.2, 0.5, 1])
    found = Mixture(weights, mean[:, None], sd[:, None], np.zeros((1, 1)), np.zeros(3, int)).summary(np.exp)[0]
    first, second = (weights @ np.exp(power * mean + (power * sd) ** 2 / 2) for power in (1, 2))
    np.testing.assert_allclose(found[:2], [first, np.sqrt(second - first**2)], rtol=1e-5)
    assert weights @ stats.norm.cdf(np.log(found[4]), mean, sd) == pytest.approx(0.975, abs=1e-4)


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"x": generator.normal(size=150), "g": np.arange(150) % 6, "n": 1 + np.arange(150) % 7})
    eta = 0.5 * frame.x + np.sin(frame.g) / 2
    counts = generator.poisson(frame.n * np.exp(eta)) * (generator.random(150) < 0.8)
    return frame.assign(
        c=counts, b=generator.binomial(frame.n, special.expit(eta)), t=generator.exponential(np.exp(eta))
    )


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [("c", "zip", {"exposure": "n"}), ("b", "binomial", {"trials": "n"}), ("Surv(t, n > 1)", "weibull", {})],
)
def test_expectations_without_draws_match_those_with(data, response, family, options, monkeypatch):
    fit = inlavb.fit(f"{response} ~ x + (1 | g)", data, family, method="laplace", **options)
    found = fit.predict(data.head(7), "mean", exceedance=1.5)
    left = []

    def drawing_all(*given):
        mixtures, misfits = mapped(*given)
        left.extend(misfits)
        return mixtures, np.arange(7)

    monkeypatch.setattr(predict, "mapped", drawing_all)
    drawn = fit.predict(data.head(7), "mean", exceedance=1.5)
    assert not left
    assert (found - drawn).iloc[:, :5].div(drawn["sd"], axis=0).abs().max(axis=None) < 0.04
    np.testing.assert_allclose(found.iloc[:, -1], drawn.iloc[:, -1], atol=0.005)


def test_a_long_table_in_parts_is_the_whole(data, monkeypatch):
    fit = inlavb.fit("t ~ x + (1 | g)", data)
    monkeypatch.setattr(mixture, "_PART", 1)
    assert len(state_of(fit).posterior.parts(len(data))) > 2
    pd.testing.assert_frame_equal(fit.fitted, fit.predict(data), rtol=1e-9)


def test_class_probabilities_that_the_cut_points_decide_have_smooth_tails(data):
    """At the covariate's mean, η is all but certain, and a few values of θ would leave lumps."""
    graded = data.assign(grade=np.digitize(data.t, [0.5, 1.5]))
    found, exact = (
        inlavb.fit("grade ~ x", graded, "ordinal", method=method).predict(
            {"x": [0]}, "probability", exceedance=[0, 0.3, 1]
        )
        for method in ("laplace", "mcmc")
    )
    assert (found - exact).iloc[:, :5].div(exact["sd"], axis=0).abs().max(axis=None) < 0.2
    np.testing.assert_allclose(found.iloc[:, 6:], exact.iloc[:, 6:], atol=0.04)
