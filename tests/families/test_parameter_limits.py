"""Fits with a formula for a parameter: long tails, influential rows, repeated rows and levels with only zeros."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inlavb
from inlavb import InlavbWarning, _pilot, families
from inlavb._build import build_model
from inlavb._distributions.base import normal_rule
from inlavb._inference import automatic
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.refinement import refinement
from inlavb._inference.conditional.sites import Sites
from inlavb._model.likelihood.several import repeats
from inlavb._results.assessment import reweighting
from inlavb._results.fit import state_of
from inlavb.families._base import hooks
from inlavb.families._response import Response
from inlavb.priors import Fixed, Normal

COUNTS = np.array([83, 98, 74, 37, 14, 4])


def fit_with_few_extra_zeros():
    """They leave the logit of their chance the prior's tail. The exact interval is from a grid."""
    data = pd.DataFrame({"y": np.repeat(np.arange(6), COUNTS)})
    fit = inlavb.fit("y ~ 1", data, families.ZeroInflatedPoisson(probability="~ 1"))
    logit = np.linspace(-20, 1, 2000)
    chance = special.expit(logit)[:, None, None]
    masses = stats.poisson.pmf(np.arange(6), np.exp(np.linspace(0, 0.9, 90))[:, None])
    logs = np.log((1 - chance) * masses + chance * (np.arange(6) == 0)) @ COUNTS
    density = special.softmax(special.logsumexp(logs, axis=1) + stats.logistic.logpdf(logit))
    exact = np.interp([0.025, 0.975], np.cumsum(density), logit)
    own = fit.fixed.loc["probability:Intercept"]
    return fit, np.abs(own[["q0.025", "q0.975"]] - exact).max() / own["sd"]


def test_a_plateau_is_followed_in_tables_draws_and_a_saved_fit(tmp_path):
    fit, error = fit_with_few_extra_zeros()
    assert error < 0.08
    assert "MCMC" not in str(fit) and fit.hyper.empty and fit.check().ok
    own = fit.fixed.loc["probability:Intercept"]
    drawn = fit.sample(20_000)["probability:Intercept"].quantile([0.025, 0.975])
    np.testing.assert_allclose(drawn, own[["q0.025", "q0.975"]], atol=0.15 * own["sd"])
    fit.save(tmp_path / "zip.inlavb")
    new = pd.DataFrame(index=[0])
    loaded = inlavb.load(tmp_path / "zip.inlavb").predict(new, parameter="probability")
    pd.testing.assert_frame_equal(loaded, fit.predict(new, parameter="probability"))


def test_the_reported_error_covers_a_plateau_that_is_too_dear_to_follow(monkeypatch):
    monkeypatch.setattr(automatic, "DEFAULT", replace(automatic.DEFAULT, small_model=0))
    monkeypatch.setattr(_pilot, "_DEAREST_WITH_SHADOWS", 0)
    with pytest.warns(InlavbWarning, match="far from normal"):
        fit, error = fit_with_few_extra_zeros()
    assert error > 0.5
    assert fit.check().error == pytest.approx(error, rel=0.3)


def test_two_plateaus_beside_a_size_are_followed():
    """The exact posterior is on a grid, over which each group's mean and logit are independent given the size."""
    counts = np.array([[130, 62, 40, 26, 16, 10, 7, 4, 3, 2], [190, 48, 26, 14, 9, 5, 3, 2, 2, 1]])
    data = pd.DataFrame({"g": np.repeat(["a", "b"], counts.sum(axis=1))})
    data["y"] = np.concatenate([np.repeat(np.arange(10), own) for own in counts])
    priors = {"*": Normal(-1, 3), "zinb.size": Normal(0, 1, scale="internal")}
    fit = inlavb.fit("y ~ 0 + g", data, families.ZeroInflatedNegativeBinomial(probability="~ 0 + g"), priors=priors)
    assert "kriged" in str(fit)

    logit = np.linspace(-14, 1, 151)
    log_size, eta, own = np.ix_(np.linspace(-1.6, 1.6, 33), np.linspace(-0.6, 1.4, 41), logit)
    size, chance = np.exp(log_size)[..., None], special.expit(own)[..., None]
    masses = stats.nbinom.pmf(np.arange(10), size, size / (size + np.exp(eta)[..., None]))
    logs = np.log((1 - chance) * masses + chance * (np.arange(10) == 0)) @ counts.T
    groups = special.softmax(logs - ((eta + 1) ** 2 + (own + 1) ** 2)[..., None] / 18, axis=(0, 1, 2)).sum(axis=1)
    for place, name in enumerate(["probability:g[a]", "probability:g[b]"]):
        density = (stats.norm.pdf(log_size.ravel()) * groups[:, :, 1 - place].sum(axis=1)) @ groups[:, :, place]
        exact = np.interp([0.025, 0.5, 0.975], (np.cumsum(density) - density / 2) / density.sum(), logit)
        found = fit.fixed.loc[name]
        np.testing.assert_allclose(found[["q0.025", "q0.5", "q0.975"]], exact, atol=0.15 * found["sd"])


def test_the_skewness_of_small_groups_is_put_back():
    """With the coefficients held, the evidence is a product of integrals over each group's effect."""
    generator = np.random.default_rng(0)
    group = np.arange(160) // 2
    y = generator.poisson(np.exp(generator.normal(size=80)[group])) * (generator.random(160) > 0.27)
    held = {"probability:Intercept": Normal(-1, 1e-4), "g.sd": Fixed(1.0)}
    family = families.ZeroInflatedPoisson(probability="~ 1")
    model = build_model("y ~ 0 + (1 | g)", pd.DataFrame({"g": group, "y": y}), family, {}, held, "weak", {}).model
    nothing = np.zeros((1, 0))
    sites = refinement(model, Laplace(model)(nothing, None)[0])
    grouped, plain = (own(nothing, None)[0].log_density for own in (sites, Sites(model)))

    effects = np.linspace(-7, 7, 1401)[:, None]
    rows = special.expit(1) * stats.poisson.pmf(y, np.exp(effects)) + special.expit(-1) * (y == 0)
    exact = np.log(0.01 * stats.norm.pdf(effects.T) @ (rows[:, ::2] * rows[:, 1::2])).sum()
    assert plain < exact - 0.3
    assert grouped == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    "kind",
    ["ZeroInflatedNegativeBinomial", "ZeroInflatedBinomial", "HurdlePoisson", "HurdleNegativeBinomial", "HurdleGamma"],
)
def test_expectations_by_parts_are_those_of_the_whole(kind):
    family, names = getattr(families, kind)(), ["probability"]
    response = Response(np.array([0.0, 3, 0, 1]), np.full(4, 5.0))
    values = {"size": np.full((1, 1), 2.0), "shape": np.full((1, 1), 2.0)}
    means = np.random.default_rng(0).normal(size=(2, 1, 4))
    root = np.array([[0.5, 0], [-0.4, 1.0]])
    nodes, masses = normal_rule(31)
    grid = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    whole = hooks(family).joint_derivatives(response, means[:, None] + (root @ grid)[..., None, None], values, names, 2)
    found = hooks(family).joint_expected(response, means, root[..., None, None] + 0 * means, values, names, 2)
    for own, table in zip(found, whole, strict=True):
        np.testing.assert_allclose(own, np.tensordot(np.outer(masses, masses).ravel(), table, (0, 1)), atol=2e-3)


def test_rows_with_heavy_weights_are_left_out_as_a_refit_would(monkeypatch):
    monkeypatch.setattr(automatic, "DEFAULT", replace(automatic.DEFAULT, small_model=0))
    generator = np.random.default_rng(3)
    true, z = generator.normal(size=(2, 120))
    y = generator.poisson(np.exp(1.5 + 0.6 * true)) * (generator.random(120) > special.expit(z - 1))
    data = pd.DataFrame({"x": generator.normal(true, 0.5), "z": z, "y": y})
    fit = inlavb.fit("y ~ me(x, se=0.5)", data, families.ZeroInflatedPoisson(probability="~ z"))
    with monkeypatch.context() as patch:
        patch.setattr(reweighting, "_MOST_MOVED", 0)
        rows = np.flatnonzero(fit.criteria._scores._compute(False)[0].doubtful)[:3]
    assert len(rows)
    refits = fit.cross_validate(np.where(np.isin(data.index, rows), data.index, np.nan))
    np.testing.assert_allclose(np.log(fit.criteria.cpo[rows]), refits["log_density"], atol=0.25)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (families.ZeroInflatedBinomial(probability="~ wet"), {"trials": "n"}),
        (families.Gaussian(weights="n", sd="~ wet"), {}),
    ],
)
def test_rows_that_repeat_are_merged_without_changing_a_result(monkeypatch, family, options):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(200) % 5, "wet": np.arange(200) % 2, "n": generator.integers(4, 6, 200)})
    data["y"] = generator.binomial(data["n"], 0.6) * (generator.random(200) > 0.3)
    options = options | {"weights": generator.uniform(0.5, 2, 200), "method": "laplace"}
    folds = np.where(np.arange(200) < 20, np.arange(200) % 2, np.nan)
    found = []
    for worth in (0.9, 0):
        monkeypatch.setattr(repeats, "_WORTH_MERGING", worth)
        fit = inlavb.fit("y ~ (1 | site)", data, family, **options)
        assert (state_of(fit).assembly.model.row_count < 800) == bool(worth)
        found.append(np.r_[fit.fixed.to_numpy().ravel(), fit.cross_validate(folds)["log_density"], fit.criteria.waic])
    np.testing.assert_allclose(*found, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("family", [families.HurdlePoisson(), families.HurdleGamma(probability="~ x")])
@pytest.mark.parametrize(("level", "named"), [(0, "'Intercept', 'g.T.b.', 'g.T.c.', and"), (1, "'g.T.b.', and")])
def test_a_level_with_only_zeros_says_nothing_of_a_hurdles_mean(family, level, named):
    generator = np.random.default_rng(0)
    levels = np.arange(90) % 3
    data = pd.DataFrame({"g": np.array(list("abc"))[levels], "x": generator.normal(2000, 5, 90)})
    data["y"] = generator.poisson(2, 90) * (levels != level)
    with pytest.warns(InlavbWarning, match=f"only the prior decides {named}"):
        inlavb.fit("y ~ g + x", data, family, method="laplace")


def test_a_node_that_a_constraint_holds_has_no_error():
    """`me` has one, which is among those that the check watches when the rows are few."""
    generator = np.random.default_rng(0)
    true = generator.normal(size=22)
    data = pd.DataFrame({"x": generator.normal(true, 0.2), "y": generator.poisson(np.exp(3 + 0.4 * true))})
    assert inlavb.fit("y ~ me(x, se=0.2)", data, "poisson", method="vbc").check().error < 0.25
