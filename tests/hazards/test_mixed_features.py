"""Results of cure models, of transitions that do not compete, and of many rows under a dear family."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb._results.prediction.curves import cohort
from inlavb._results.prediction.curves.interpolation import interpolant


def patients(count=200):
    generator = np.random.default_rng(0)
    x = generator.normal(size=count)
    z = np.arange(count) % 2
    latent = generator.weibull(1.5, count) * np.exp(-x / 3)
    time = np.where(generator.random(count) < special.expit(2 * z - 1.5), np.inf, latent)
    return pd.DataFrame({"x": x, "z": z, "latent": latent, "time": np.minimum(time, 5), "event": time < 5})


DATA = patients()


@pytest.fixture(scope="module")
def cured():
    return inlavb.fit("Surv(time, event) ~ x", DATA, families.Weibull(cure="~ z"))


def cured_curves(fit, times):
    """By draw and row."""
    draws = fit.sample(4000)
    eta = draws[["Intercept", "x"]].to_numpy() @ [np.ones(len(DATA)), DATA.x]
    cure = special.expit(draws[["cure:Intercept", "cure:z"]].to_numpy() @ [np.ones(len(DATA)), DATA.z])
    return cure + (1 - cure) * np.exp(-np.exp(eta) * times ** draws[["weibull.shape"]].to_numpy())


def test_residuals_of_a_cure_model_are_those_of_the_mixture(cured):
    wanted = DATA.event + np.log(cured_curves(cured, DATA.time.to_numpy())).mean(axis=0)
    np.testing.assert_allclose(cured.residuals("martingale"), wanted, atol=0.03)
    assert (np.sign(cured.residuals("deviance")) == np.sign(cured.residuals("martingale"))).all()


def test_scores_of_a_cure_model_are_those_of_the_mixture(cured):
    chances = cured_curves(cured, 2.0).mean(axis=0)
    alive = (DATA.time > 2).to_numpy()  # Nobody is censored by then.
    found = cured.scores([2]).iloc[0]
    assert found["brier"] == pytest.approx(np.mean((alive - chances) ** 2), abs=0.002)
    assert found["auc"] == pytest.approx(np.mean(chances[alive, None] > chances[~alive]), abs=0.005)
    early = cured_curves(cured, DATA.time[DATA.event].median()).mean(axis=0)
    pairs = DATA.event.to_numpy()[:, None] & np.less.outer(*[DATA.time.to_numpy()] * 2)
    assert found["concordance"] == pytest.approx(np.less.outer(early, early)[pairs].mean(), abs=0.005)


def test_a_column_of_the_cure_formula_does_not_pass_for_one_without_effect(cured):
    with pytest.warns(InlavbWarning, match="'z' is only in the formula for 'cure'"):
        cured.contrast(DATA, {"z": [0, 1]})
    with pytest.warns(InlavbWarning, match="quantity='survival'"):
        cured.effect("z")
    assert cured.contrast(DATA, {"x": [0, 1]})["q0.025"].item() > 0
    assert cured.contrast(DATA, {"z": [0, 1]}, "survival", 5)["q0.025"].item() > 0


def test_a_later_transition_is_not_taken_for_a_competing_cause():
    well = DATA.assign(ill=DATA.z == 1)
    ill = well[well.ill].assign(end=lambda rows: rows.latent + rows.latent.to_numpy()[::-1])
    formulas = {
        "onset": "Surv(latent, ill) ~ 1",
        "early": "Surv(latent, ill == 0) ~ 1",
        "late": "Surv(latent, end, ill) ~ 1",
    }
    # One cause lacks a tenth of the rows, which is no reason to warn.
    fit = inlavb.fit(formulas, [well, well[20:], ill], "exponential")
    moves = {"onset": ("well", "ill"), "early": ("well", "dead"), "late": ("ill", "dead")}
    assert fit.states(DATA[:1], 1, moves)["mean"].sum() == pytest.approx(1)
    for call in (
        lambda: fit.incidence(DATA[:1], 1),
        lambda: fit.states(DATA[:1], 1, moves | {"late": ("well", "dead")}),
    ):
        with pytest.warns(InlavbWarning, match="and 'late' are taken to compete, but they were not fitted to the same"):
            call()


def test_interpolated_restricted_means_equal_those_of_each_row(monkeypatch):
    fit = inlavb.fit("Surv(latent, event) ~ x", DATA, "lognormal")
    made = []
    monkeypatch.setattr(cohort, "interpolant", lambda *given: made.append(interpolant(*given)) or made[-1])
    found = fit.restricted_mean(DATA[:70], [0, 0.1, 3])
    assert made and None not in made
    monkeypatch.setattr(cohort, "interpolant", lambda *_: None)
    wanted = fit.restricted_mean(DATA[:70], [0, 0.1, 3])
    np.testing.assert_allclose(found.iloc[:, :5], wanted.iloc[:, :5], rtol=2e-5, atol=1e-6)


def test_a_reading_with_a_corner_is_not_interpolated():
    eta = np.linspace(-3, 3, 500)[:, None]
    assert interpolant(lambda some: np.minimum(np.exp(some), 1)[None, None], eta) is None


def test_misplaced_options_are_shown_their_place():
    with pytest.raises(InlavbError, match=r"family=inlavb.families.Weibull\(cure="):
        inlavb.fit("Surv(time, event) ~ x", DATA, "weibull", cure="~ z")
    with pytest.raises(InlavbError, match=r"Write varying\(x\)"):
        inlavb.fit("Surv(time, event) ~ tt(x)", DATA, "coxph")
