"""rw2 on many or close values: the change of basis leaves the model alone, and the knots follow the data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inlavb
from inlavb import priors as p
from inlavb.latent import _walks

NOISE = 0.3
RELEASED = [[0.819221073, 0.136152628], [-1.14415382, 0.822511221]]


def moments(table):
    return table[["mean", "sd"]].to_numpy()


def gap(found, expected):
    return np.abs((found - expected) / expected[:, 1:]).max()


def integrated_brownian_motion(x, y, new, sd):
    """The posterior of the continuous walk with a flat level and trend, by universal kriging."""

    def kernel(one, other):
        return sd**2 * np.abs(np.subtract.outer(one, other)) ** 3 / 12

    trend = np.vander(x, 2)
    system = np.block([[kernel(x, x) + NOISE**2 * np.eye(len(y)), trend], [trend.T, np.zeros((2, 2))]])
    right = np.r_[kernel(x, new), np.vander(new, 2).T]
    weights = np.linalg.solve(system, right)
    return np.c_[y @ weights[: len(y)], np.sqrt(-(weights * right).sum(axis=0))]


def curve(x, y, sd):
    priors = {"x.sd": p.Fixed(sd), "gaussian.sd": p.Fixed(NOISE)}
    return inlavb.fit('y ~ f(x, model="rw2", scale=False)', pd.DataFrame({"x": x, "y": y}), priors=priors)


@pytest.mark.parametrize("sd", [1e-9, 1e-4, 0.3])
@pytest.mark.parametrize("decimals", [2, 9])
def test_a_recorded_covariate_follows_the_continuous_walk_at_any_sd(sd, decimals):
    generator = np.random.default_rng(0)
    x = generator.normal(0, 3, 1200).round(decimals)
    y = 0.5 * x + sd * np.sin(x) + generator.normal(0, NOISE, len(x))
    fit, new = curve(x, y, sd), np.r_[x[:40], generator.uniform(-6, 6, 20), x.max() + 0.5]
    expected = integrated_brownian_motion(x, y, new, sd)
    assert gap(moments(fit.predict(pd.DataFrame({"x": new}))), expected) < 0.03
    assert_allclose(fit.random["x"].index, np.unique(x))
    assert_allclose(fit.random["x"]["mean"].loc[x] + fit.fixed["mean"].item(), fit.fitted["mean"], atol=1e-6)


def test_knots_are_added_where_a_skewed_covariate_crowds(tmp_path):
    generator = np.random.default_rng(1)
    x = np.r_[generator.random(600), 100, 200]
    y = np.sin(12 * x) + generator.normal(0, NOISE, len(x))
    fit = curve(x, y, 30)
    assert gap(moments(fit.fitted)[:600], integrated_brownian_motion(x[:600], y[:600], x[:600], 30)) < 0.1
    fit.save(tmp_path / "fit.inlavb")
    new = pd.DataFrame({"x": [0.123, 50]})
    assert_allclose(inlavb.load(tmp_path / "fit.inlavb").predict(new), fit.predict(new))


def test_knots_that_stay_too_far_apart_draw_a_warning(monkeypatch):
    monkeypatch.setattr(_walks, "_MOST_STEPS", 500)
    x = np.r_[np.random.default_rng(1).random(600), 100]
    with pytest.warns(inlavb.InlavbWarning, match="'x' bends within the steps.*bins=4000"):
        curve(x, np.sin(12 * x), 30)


def test_a_long_even_series_gives_up_nodes_that_it_does_not_need():
    x = np.arange(20_000.0)
    y = x / 5000 + np.random.default_rng(2).normal(0, NOISE, len(x))
    fit = curve(x, y, 1e-12)
    design = np.vander(x, 2)
    covariance = NOISE**2 * np.linalg.inv(design.T @ design)
    line = np.c_[design @ np.linalg.lstsq(design, y)[0], np.sqrt(np.sum(design @ covariance * design, axis=1))]
    assert gap(moments(fit.fitted), line) < 0.01
    assert "interpolated between 8,001 nodes" in str(fit) and len(fit.random["x"]) == len(x)


def test_a_quick_wave_in_a_long_series_is_not_taken_for_noise():
    x = np.arange(3000.0)
    data = pd.DataFrame({"x": x, "y": np.sin(x / 10) + np.random.default_rng(2).normal(0, 0.5, len(x))})
    assert inlavb.fit('y ~ f(x, model="rw2")', data).hyper.loc["gaussian.sd", "mean"] == pytest.approx(0.5, abs=0.03)


def test_tiny_units_under_r_inla_defaults_give_a_line():
    generator = np.random.default_rng(3)
    share = generator.beta(2, 5, 300)
    data = pd.DataFrame({"x": share * 1e-6, "share": share, "y": generator.poisson(np.exp(2 * share))})
    smooth, line = (
        inlavb.fit(formula, data, "poisson", defaults="r-inla") for formula in ('y ~ f(x, model="rw2")', "y ~ share")
    )
    assert gap(moments(smooth.linear_predictor), moments(line.linear_predictor)) < 0.03


@pytest.mark.parametrize(
    "term",
    [
        'f(x, model="rw2")',
        '0 + f(x, model="rw2")',
        'f(x, model="rw2", bins=8)',
        'f(x, model="rw2", cyclic=True, period=30)',
        'f(x, model="rw2", replicate=g)',
        'f(x, model="rw2", group=g, group_model="ar1")',
        'z + f(x, model="rw2", by=z)',
    ],
)
def test_anchoring_changes_no_result(term, monkeypatch, tmp_path):
    generator = np.random.default_rng(4)
    data = pd.DataFrame({"x": generator.integers(0, 24, 90), "g": np.arange(90) % 3, "z": generator.normal(size=90)})
    data["y"] = np.where(data.x.isin([5, 23]), np.nan, np.sin(data.x / 4) + generator.normal(0, NOISE, 90))
    priors = {"x.sd": p.Fixed(0.8), "gaussian.sd": p.Fixed(NOISE)}
    priors |= {"x.group_rho": p.Fixed(0.5)} if "group=" in term else {}
    plain = inlavb.fit(f"y ~ {term}", data, priors=priors)
    plain.save(tmp_path / "plain.inlavb")
    monkeypatch.setattr(_walks, "_STIFF", 0)
    anchored = inlavb.fit(f"y ~ {term}", data, priors=priors)
    anchored.save(tmp_path / "anchored.inlavb")

    new = pd.DataFrame({"x": [-2, 3.5, 7, 26], "g": 1, "z": 2})
    for fit in (anchored, inlavb.load(tmp_path / "anchored.inlavb"), inlavb.load(tmp_path / "plain.inlavb")):
        assert fit.random["x"].index.equals(plain.random["x"].index)
        assert_allclose(moments(fit.random["x"]), moments(plain.random["x"]), atol=1e-6)
        assert_allclose(moments(fit.predict(new)), moments(plain.predict(new)), atol=1e-6)
    evidence = [fit.criteria.log_marginal_likelihood for fit in (anchored, plain)]
    assert_allclose(*evidence, atol=1e-6)
    table, draws = plain.random["x"], anchored.sample(2000, columns=["x"])
    assert gap(np.c_[draws.mean(), draws.std()], moments(table)) < 0.12
    ends = {"rise": {("x", table.index[-2]): 1, ("x", table.index[0]): -1}}
    assert_allclose(*(moments(fit.combine(ends)) for fit in (anchored, plain)), atol=1e-6)


@pytest.mark.parametrize("method", ["mfvb", inlavb.methods.MCMC(draws=300, warmup=100, chains=4)])
def test_other_methods_fit_an_anchored_walk(method):
    generator = np.random.default_rng(5)
    x = generator.random(150)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + generator.normal(0, NOISE, 150)})
    priors = {"x.sd": p.Fixed(1), "gaussian.sd": p.Fixed(NOISE)}
    exact, other = (inlavb.fit('y ~ f(x, model="rw2")', data, priors=priors, method=one) for one in ("auto", method))
    assert gap(moments(other.random["x"]), moments(exact.random["x"])) < 0.2


@pytest.mark.parametrize("seed", range(6))
def test_a_trend_that_a_flat_coefficient_repeats_is_left_to_it(seed):
    generator = np.random.default_rng(seed)
    x = generator.random(80)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + generator.normal(0, 3.0**-seed, 80)})
    fit = inlavb.fit('y ~ x + f(x, model="rw2")', data, priors={"x": p.Flat()})
    alone = inlavb.fit('y ~ f(x, model="rw2")', data)
    assert fit.fixed.loc["x", "sd"] < 2 * data.y.std()
    assert gap(moments(fit.fitted), moments(alone.fitted)) < 0.05


def test_arviz_gets_the_walks_values():
    pytest.importorskip("arviz")
    x = np.arange(500.0)
    fit = curve(x, np.sin(x / 80), 1e-3)
    draws = fit.to_arviz().posterior["x"].to_numpy().reshape(-1, len(x))
    assert gap(np.c_[draws.mean(axis=0), draws.std(axis=0)], moments(fit.random["x"])) < 0.15


def test_a_walk_on_knots_that_the_first_release_saved_keeps_its_nodes():
    """The file and the numbers are that release's. Never regenerate them."""
    fit = inlavb.load(Path(__file__).parents[1] / "fixtures" / "format_1_knots.inlavb")
    assert_allclose(moments(fit.predict(pd.DataFrame({"x": [2.1, 11]}))), RELEASED, atol=1e-7)
