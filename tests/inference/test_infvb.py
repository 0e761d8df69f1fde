from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, priors
from inlavb.methods import INFVB

GROUPS, FORMULA = 12, "y ~ x + (1 | g)"
PRIORS = {"*": priors.Normal(0, 5), "g.sd": priors.Gamma(4, 4)}
SDS = np.geomspace(0.08, 5, 45)
SCORES = np.linspace(-7, 7, 57)
MASSES = stats.norm.pdf(SCORES) * 0.25


def simulate(family, seed=0, rows=120):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"x": generator.normal(size=rows), "g": np.arange(rows) % GROUPS})
    eta = 0.4 + 0.5 * data.x + generator.normal(size=GROUPS)[data.g]
    responses = generator.normal(eta), generator.poisson(np.exp(eta)), generator.binomial(1, special.expit(eta))
    return data.assign(y=responses[["gaussian", "poisson", "binomial"].index(family)])


def rows_of(family, conditionals, y, eta, variance):
    """Each row's share of the bound, and the slope and weight of its update."""
    if family == "poisson" and conditionals == "classic":
        return stats.poisson.logpmf(y, np.exp(eta)) - np.exp(eta) * variance / 2, y - np.exp(eta), np.exp(eta)
    if family == "poisson":
        mean = np.exp(eta + variance / 2)
        return y * eta - mean - special.gammaln(y + 1), y - mean, mean
    if conditionals == "classic":
        xi = np.sqrt(eta**2 + variance)
        square, constant = -np.tanh(xi / 2) / (4 * xi), xi / 2 - np.logaddexp(0, xi) + xi * np.tanh(xi / 2) / 4
        return (y - 0.5) * eta + square * xi**2 + constant, y - 0.5 + 2 * square * eta, -2 * square
    table = eta[:, None] + np.sqrt(variance)[:, None] * SCORES
    chance = special.expit(table)
    return y * eta - np.logaddexp(0, table) @ MASSES, y - chance @ MASSES, (chance * (1 - chance)) @ MASSES


def dense_conditional(data, family, conditionals, sd):
    design, y = np.c_[np.eye(GROUPS)[data.g], np.ones(len(data)), data.x], data.y.to_numpy()
    prior = np.r_[np.full(GROUPS, sd**-2), 1 / 25, 1 / 25]
    mean, precision = np.r_[np.zeros(GROUPS), np.log(y.mean()), 0], 100 * np.eye(GROUPS + 2)
    for _ in range(70):
        covariance = np.linalg.inv(precision)
        value, slope, weight = rows_of(family, conditionals, y, design @ mean, np.sum(design @ covariance * design, 1))
        precision = 0.4 * precision + 0.6 * (np.diag(prior) + (design.T * weight) @ design)
        mean = mean + 0.6 * np.linalg.solve(precision, design.T @ slope - prior * mean)
    divergence = prior @ (mean**2 + np.diag(covariance)) - len(mean) - np.linalg.slogdet(covariance * prior)[1]
    return value.sum() - divergence / 2, mean[-2:], np.diag(covariance)[-2:]


@pytest.mark.parametrize("conditionals", ["optimal", "classic"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_mixture_is_the_softmax_of_dense_conditional_bounds(family, conditionals):
    data = simulate(family)
    bounds, means, variances = map(np.array, zip(*(dense_conditional(data, family, conditionals, sd) for sd in SDS)))
    logs = bounds + stats.gamma.logpdf(SDS, 4, scale=0.25) + np.log(SDS * np.log(SDS[1] / SDS[0]))
    weights = special.softmax(logs)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    for grid in (None, {"g.sd": SDS}):
        fit = inlavb.fit(FORMULA, data, family, priors=PRIORS, method=INFVB(grid, conditionals=conditionals))
        assert fit.fixed["mean"].to_numpy() == pytest.approx(mean, abs=0.02 * sd.min())
        assert fit.fixed["sd"].to_numpy() == pytest.approx(sd, rel=0.01)
        assert fit.hyper.loc["g.sd", "mean"] == pytest.approx(weights @ SDS, rel=0.005)
        assert fit._posterior.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.01)


@settings(max_examples=8)
@given(st.integers(0, 100), st.sampled_from(["g.sd", "g.variance", "g.precision"]), st.booleans())
def test_an_uneven_grid_for_some_or_all_hyperparameters_gives_the_exact_posterior(seed, key, both):
    data, generator = simulate("gaussian", seed), np.random.default_rng(seed)
    sds = generator.permutation(np.r_[SDS, generator.uniform(0.5, 1, 30)])
    grid = {key: sds ** {"g.sd": 1, "g.variance": 2, "g.precision": -2}[key]}
    grid |= {"gaussian.sd": np.linspace(0.55, 1.6, 30)} if both else {}
    fit = inlavb.fit(FORMULA, data, priors=PRIORS, method=INFVB(grid))
    exact = inlavb.fit(FORMULA, data, priors=PRIORS, method="laplace")
    for found, wanted in ((fit.fixed, exact.fixed), (fit.hyper, exact.hyper)):
        assert (found - wanted).drop(columns="mode").div(wanted["sd"], axis=0).abs().max(axis=None) < 0.05
    assert fit._posterior.log_evidence == pytest.approx(exact._posterior.log_evidence, abs=0.02)


def test_other_hyperparameters_follow_a_grid_that_is_far_from_the_mode():
    data = simulate("gaussian")
    with pytest.warns(InlavbWarning, match="edge of INFVB's grid for 'g.sd' carries mass"):
        fit = inlavb.fit(FORMULA, data, method=INFVB({"g.sd": np.linspace(0.0099, 0.0101, 5)}))
    held = inlavb.fit(FORMULA, data, priors={"g.sd": priors.Fixed(0.01)})
    assert fit.hyper.loc["gaussian.sd"].to_numpy() == pytest.approx(held.hyper.loc["gaussian.sd"].to_numpy(), rel=0.01)


def test_a_coarse_grid_is_a_warning():
    with pytest.warns(InlavbWarning, match="too coarse for 'gaussian.sd'"):
        inlavb.fit(FORMULA, simulate("gaussian"), method=INFVB({"gaussian.sd": [0.1, 0.5, 1, 2, 4]}))


def test_draws_are_joint_and_an_executor_changes_nothing():
    data, method = simulate("poisson"), INFVB({"g.sd": SDS})
    fit = inlavb.fit(FORMULA, data, "poisson", method=method)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            inlavb.fit(FORMULA, data, "poisson", method=method, executor=executor).tidy(), fit.tidy()
        )
    draws = fit._posterior.draw(4000, np.random.default_rng(0))
    assert np.exp(draws.theta).mean() == pytest.approx(fit.hyper.loc["g.sd", "mean"], rel=0.02)
    assert np.corrcoef(draws.theta[:, 0], np.log(np.sum(draws.fields[:, :GROUPS] ** 2, axis=1)))[0, 1] > 0.3


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([1, 2, 3], "Give a dict"),
        ({"g.sd": [1, 1, 2]}, "three different"),
        ({"g.sd": [1, 2, np.nan]}, "finite"),
        ({"g.sd": "wide"}, "three different"),
        ({"g.sigma": [1, 2, 3]}, "Did you mean 'g.sd'"),
        ({"g.sd": [0, 1, 2]}, "holds 0.0.*between 0 and inf"),
        ({"g.precision": [-1, 1, 2]}, "holds -1.0"),
        ({"g.sd": [1, 2, 3], "g.variance": [1, 2, 3]}, "twice"),
        ({"g.sd": np.arange(1, 1000), "gaussian.sd": np.arange(1, 1000)}, "998,001 points"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(InlavbError, match=message):
        inlavb.fit(FORMULA, simulate("gaussian"), method=INFVB(grid))


def test_too_many_hyperparameters_point_to_other_methods():
    with pytest.raises(InlavbError, match=r"has 7\. Use method='auto', 'mfvb' or 'mcmc'"):
        inlavb.fit("y ~ x + (1 + x + I(x ** 2) | g)", simulate("gaussian"), method="infvb")
