"""Means and totals where some of the zeros have a model of their own, and the usual slips in asking for one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb.families import ZeroInflatedPoisson

GROUPS = np.arange(240) % 12
GENERATOR = np.random.default_rng(0)
KEPT = GENERATOR.random(240) > np.linspace(0.05, 0.85, 12)[GROUPS]
DATA = pd.DataFrame({"g": GROUPS, "E": 2.0, "w": GENERATOR.normal(size=240), "y": GENERATOR.poisson(6, 240) * KEPT})


@pytest.fixture(scope="module")
def fit():
    return inlavb.fit("y ~ (1 | g)", DATA, ZeroInflatedPoisson(probability="~ w + (1 | g)"), exposure="E")


def test_a_mean_from_the_fixed_terms_has_no_group_effect_in_any_formula(fit):
    draws = fit.sample(20_000, columns="fixed")
    chance = special.expit(draws["probability:Intercept"] + 0.5 * draws["probability:w"])
    expected = np.mean(2 * np.exp(draws["Intercept"]) * (1 - chance))
    rows = pd.DataFrame({"w": [0.5], "E": 2.0})
    for scale in ("mean", "observation"):
        assert fit.predict(rows, scale, terms="fixed")["mean"].item() == pytest.approx(expected, rel=0.02)


def test_naming_every_term_gives_the_whole_mean(fit):
    rows = DATA.head(12)
    named = fit.predict(rows, "mean", terms=["fixed", "g", "probability:g"])
    pd.testing.assert_frame_equal(named, fit.predict(rows, "mean"))
    with pytest.raises(inlavb.InlavbError, match="probability:g"):
        fit.predict(rows, "link", terms="probability:g")


def test_a_total_without_the_extra_zeros_says_so(fit):
    with pytest.warns(inlavb.InlavbWarning, match="quantity='mean'"):
        fit.aggregate(None, weights="E", total=True)
    assert fit.aggregate(None, total=True, quantity="mean")["mean"].item() == pytest.approx(DATA.y.sum(), rel=0.03)


def test_the_scale_probability_points_to_the_parameter(fit):
    with pytest.raises(inlavb.InlavbError, match="parameter='probability'"):
        fit.predict(DATA, "probability")


def test_a_formula_without_its_parameters_name():
    with pytest.raises(inlavb.InlavbError, match="by the name of its parameter"):
        ZeroInflatedPoisson("~ w")


@pytest.mark.parametrize(("formula", "options"), [("y ~ w", {"ziformula": "~ w"}), ("y ~ w | w", {})])
def test_other_packages_spellings_point_to_the_family(formula, options):
    with pytest.raises(inlavb.InlavbError, match=r"ZeroInflatedPoisson\(probability="):
        inlavb.fit(formula, DATA, "zip", **options)


def test_a_prior_for_a_parameter_that_has_a_formula():
    priors = {"zip.probability": inlavb.priors.Uniform(0, 1)}
    with pytest.raises(inlavb.InlavbError, match="such as 'probability:Intercept'"):
        inlavb.fit("y ~ 1", DATA, ZeroInflatedPoisson(probability="~ w"), priors=priors)
