"""Under every rule of integration and every method, a loaded fit draws and predicts as the saved one did."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from edited_fits import Parts

import inlavb
from inlavb import InlavbError, load, methods
from inlavb._inference.hyper import choose_rule
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.thresholds import Thresholds
from inlavb.methods._registry import _METHODS

pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
MANY = "y ~ (1 + a + b + c + d | g)"
# The formula, the method, and words of the summary that show which rule was used.
CASES = {
    "no hyperparameter": ("count ~ a", "auto", ""),
    "lattice": ("y ~ (1 | g)", "auto", "lattice"),
    "surface": ("y ~ (1 | g) + (1 | h) + (1 | k)", "auto", "kriged"),
    "surface with joint draws": ("y ~ (1 + a | g)", "auto", "kriged"),
    "weighted points": ("y ~ (1 + a | g) + (1 | h) + (1 | k)", "vbc", "weighted points"),
    "weighted points with joint draws": ("y ~ (1 + a + b | g)", "auto", "weighted points"),
    "skewed normal": (MANY, "laplace", "skewed normal"),
    "given grid": ("y ~ (1 | g)", methods.INFVB(grid={"g.sd": np.geomspace(0.5, 6, 12)}), "grid"),
    "mean field": (MANY, "mfvb", ""),
    "network": ("y ~ (1 | g)", methods.SIVI(hidden=(4,), mixing_draws=10, tolerance=0.2), ""),
    "chains": ("y ~ (1 | g)", methods.MCMC(draws=60, warmup=40, chains=2), ""),
}


@pytest.fixture(autouse=True)
def few_enough_to_weigh(monkeypatch):
    """So that a small model stands for one with dozens of hyperparameters."""
    monkeypatch.setattr(choose_rule, "DEFAULT", Thresholds(surface_size=4, too_many_to_weigh=12))


def simulated():
    generator, rows = np.random.default_rng(0), np.arange(160)
    data = pd.DataFrame(generator.normal(size=(160, 4)), columns=list("abcd"))
    slopes = np.sum(generator.normal(size=(16, 4))[rows // 10] * data.to_numpy(), axis=1)
    data = data.assign(g=rows // 10, h=rows % 9, k=rows % 11, count=generator.poisson(3, 160))
    levels = sum(2 * generator.normal(size=16)[data[name]] for name in "ghk")
    return data.assign(y=levels + slopes + generator.normal(size=160))


def results(fit):
    new = simulated().head(4).assign(g=[0, 1, 98, 99])
    tables = [fit.tidy(), fit.sample(30), fit.predict(new), fit.predict(new, "observation"), fit.criteria.cpo]
    marginals = [fit.marginal(name).quantile([0.1, 0.9]) for name in fit.hyper.index]
    return [pd.DataFrame(one) for one in (*tables, marginals, [repr(fit), repr(fit.criteria)])]


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_gives_the_same_draws_predictions_and_criteria(case, tmp_path):
    formula, method, words = CASES[case]
    fit = inlavb.fit(formula, simulated(), "poisson" if formula.startswith("count") else "gaussian", method=method)
    assert words in repr(fit)
    fit.save(tmp_path / "fit")
    for found, wanted in zip(results(load(tmp_path / "fit")), results(fit)):
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)


def test_the_cases_cover_every_method():
    assert {getattr(method, "name", method) for _, method, _ in CASES.values()} == set(_METHODS)


def test_a_file_without_the_scores_of_a_skewed_normal_still_opens(tmp_path):
    fit = inlavb.fit(MANY, simulated(), method="laplace")
    fit.save(tmp_path / "fit")
    parts = Parts(tmp_path / "fit")
    del parts.document["posterior"]["scores"]
    loaded = load(parts.write(tmp_path / "fit"))
    assert loaded.tidy().equals(fit.tidy()) and loaded.fitted.equals(fit.fitted)


def test_a_rule_that_the_format_does_not_know_is_not_saved_as_another(tmp_path):
    @dataclass
    class Other(Integration):
        pass

    fit = inlavb.fit("y ~ a", simulated())
    fit._state.posterior.integration.__class__ = Other
    with pytest.raises(InlavbError, match="Other cannot be saved"):
        fit.save(tmp_path / "fit")
