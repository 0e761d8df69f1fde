"""Fits with a formula for a parameter: long tails, influential rows, repeated rows and levels with only zeros."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inlavb
from inlavb import InlavbWarning, families
from inlavb._inference import automatic
from inlavb._model.likelihood.several import block
from inlavb._results.assessment import reweighting


def test_the_reported_error_covers_a_plateau(monkeypatch):
    """Few extra zeros leave the logit of their chance the prior's tail. The exact posterior is on a grid."""
    monkeypatch.setattr(automatic, "DEFAULT", replace(automatic.DEFAULT, small_model=0))
    counts = np.array([83, 98, 74, 37, 14, 4])
    data = pd.DataFrame({"y": np.repeat(np.arange(6), counts)})
    with pytest.warns(InlavbWarning, match="far from normal"):
        fit = inlavb.fit("y ~ 1", data, families.ZeroInflatedPoisson(probability="~ 1"))

    logit = np.linspace(-20, 1, 2000)
    chance = special.expit(logit)[:, None, None]
    masses = stats.poisson.pmf(np.arange(6), np.exp(np.linspace(0, 0.9, 90))[:, None])
    logs = np.log((1 - chance) * masses + chance * (np.arange(6) == 0)) @ counts
    density = special.softmax(special.logsumexp(logs, axis=1) + stats.logistic.logpdf(logit))
    exact = np.interp([0.025, 0.975], np.cumsum(density), logit)
    own = fit.fixed.loc["probability:Intercept"]
    error = np.abs(own[["q0.025", "q0.975"]] - exact).max() / own["sd"]
    assert error > 0.5
    assert fit.check().error == pytest.approx(error, rel=0.3)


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
def test_rows_that_repeat_share_their_cubature(monkeypatch, family, options):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(200) % 5, "wet": np.arange(200) % 2, "n": generator.integers(4, 6, 200)})
    data["y"] = generator.binomial(data["n"], 0.6) * (generator.random(200) > 0.3)
    merged = inlavb.fit("y ~ (1 | site)", data, family, method="infvb", **options)
    monkeypatch.setattr(block, "_WORTH_MERGING", 0)
    apart = inlavb.fit("y ~ (1 | site)", data, family, method="infvb", **options)
    np.testing.assert_allclose(merged.fixed, apart.fixed, atol=1e-5)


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
