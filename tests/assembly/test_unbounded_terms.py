"""Flat directions of intrinsic terms that the data bound on one side only, or not at all."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import priors
from inlavb._assembly.bounding import bound_terms
from inlavb._build import build_model

SEASONAL = "x + f(t, model='seasonal', period=4)"


def make_data():
    generator = np.random.default_rng(3)
    data = pd.DataFrame(
        {"t": np.arange(160) % 24, "x": generator.normal(size=160), "age": generator.integers(8, size=160)}
    )
    eta = 0.5 * data.x + 0.3 * np.cos(data.t * np.pi / 2)
    return data.assign(
        cohort=data.t - data.age,
        y=eta + generator.normal(size=160),
        count=generator.poisson(2 * np.exp(eta)),
        binary=generator.binomial(1, 1 / (1 + np.exp(-eta))),
        grade=np.digitize(eta + generator.logistic(size=160), [-1, 1]),
        time=generator.exponential(np.exp(-eta)),
        event=generator.binomial(1, 0.7, 160),
    )


DATA = make_data()
QUIET = DATA.copy()
QUIET.loc[QUIET.t % 4 == 2, ["count", "binary", "grade", "event"]] = 0
RESPONSES = [
    ("count", "poisson"),
    ("count", "zinb"),
    ("binary", "binomial"),
    ("grade", "ordinal"),
    ("Surv(time, event)", "lognormal"),
    ("Surv(time, event)", "coxph"),
]


def findings(formula, data, family="gaussian", given=None):
    by_row = dict.fromkeys(["trials", "exposure", "offset", "weights"])
    return bound_terms(build_model(formula, data, family, by_row, given, "weak", {}))[1]


@pytest.mark.parametrize(("response", "family"), RESPONSES)
def test_a_season_without_events_is_found_and_ordinary_data_are_left_alone(response, family):
    formula = f"{response} ~ {SEASONAL} + f(age, model='rw2')"
    assert not findings(formula, DATA, family)
    (finding,) = findings(formula, QUIET, family)
    assert "of 't' on one side only (most at 2, 6, 10" in finding


def test_one_event_bounds_a_season():
    data = QUIET.copy()
    data.loc[2, "binary"] = 1
    assert not findings(f"binary ~ {SEASONAL}", data, "binomial")


def test_a_season_without_rows_matches_dense_algebra():
    data = DATA[DATA.t % 4 != 1]
    held = {"gaussian.sd": priors.Fixed(1), "t.sd": priors.Fixed(0.2)}
    with pytest.warns(inlavb.InlavbWarning, match="season has no rows"):
        fit = inlavb.fit("y ~ f(t, model='seasonal', period=4, scale=False)", data, priors=held)
    sums = sum(np.eye(21, 24, lag) for lag in range(4))
    design = np.c_[np.eye(24)[data.t], np.ones(len(data))]
    precision = design.T @ design
    precision[:24, :24] += sums.T @ sums / 0.2**2 + np.eye(24) * 3 / 24 / (10 * data.y.std()) ** 2
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(fit.random["t"]["mean"], (covariance @ design.T @ data.y)[:24], atol=1e-6)
    np.testing.assert_allclose(fit.random["t"]["sd"], np.sqrt(np.diag(covariance))[:24], rtol=1e-5)


def test_the_fit_is_usable_and_survives_saving(tmp_path):
    with pytest.warns(inlavb.InlavbWarning, match="one side only"):
        fit = inlavb.fit(f"count ~ {SEASONAL}", QUIET, "poisson", method="laplace")
    others = inlavb.fit("count ~ x + C(t % 4)", QUIET[QUIET.t % 4 != 2], "poisson").fixed.loc["x"]
    assert abs(fit.fixed["mean"]["x"] - others["mean"]) < 0.5 * others["sd"]
    assert any("one side only" in finding for finding in fit.check())
    assert np.isfinite(fit.criteria.waic)
    fit.save(tmp_path / "fit.inlavb")
    later = pd.DataFrame({"t": [25, 26], "x": 0.0})
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit.inlavb").predict(later), fit.predict(later))
