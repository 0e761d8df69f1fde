"""Cox models of interval-censored times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import inlavb
from inlavb import InlavbError, priors
from inlavb._distributions.marginal import grid_of
from inlavb._hazards.cox.flexible import STRATUM, SplineHazard, StepHazard
from inlavb.families import CoxPH
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults

FORMULA = "Surv(lower, upper=upper) ~ x"
GRID = np.linspace(0, 12, 2001)
BATHTUB = 0.5 * -np.expm1(-3 * GRID) + 0.02 * GRID + (GRID / 5) ** 6  # A cumulative hazard.


def visits(rows, cumulative=BATHTUB, seed=0):
    """Three visits each. One event in ten is timed exactly."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    time = np.interp(generator.exponential(size=rows) * np.exp(-0.8 * x), cumulative, GRID)
    seen = np.c_[np.zeros(rows), generator.uniform(0.2, 2.5, (rows, 3)).cumsum(axis=1), np.full(rows, np.inf)]
    passed = (seen < time[:, None]).sum(axis=1)
    lower, upper = seen[range(rows), passed - 1], seen[range(rows), passed]
    exact = (generator.random(rows) < 0.1) & np.isfinite(upper)
    return pd.DataFrame({"lower": np.where(exact, time, lower), "upper": np.where(exact, time, upper), "x": x})


@pytest.mark.parametrize("origin", [0, 50])
@pytest.mark.parametrize("kind", ["spline", "steps"])
def test_the_likelihood_is_that_of_the_integrated_hazard(kind, origin):
    lower = origin + np.array([1.2, 0.9, 0, 0.5, 2, 3, 0.3, 4])
    upper = origin + np.array([1.2, np.inf, 0.7, 0.8, 6, 3, 1.5, np.inf])
    entry = origin + np.array([0, 0, 0, 0, 1, 0.3, 0.3, 2])
    strata = np.arange(8) % 2
    response = Response(lower, np.ones(8), upper=upper, entry=entry, columns={STRATUM: strata})
    edges = np.r_[0, origin + np.array([1, 3, 6])]
    hazard = SplineHazard(response, "ab", 4) if kind == "spline" else StepHazard(edges, "ab")
    generator = np.random.default_rng(0)
    names = [one.name for one in hazard.parameters(response, Defaults(False))]
    values = {name: generator.uniform(-0.5, 0.5, (1, 1)) + 1.5 * ("shape" in name) for name in names}

    wanted = []
    for row, stratum in enumerate(strata):

        def rate(time, stratum=stratum):
            return np.exp(-0.4) * hazard.curve(hazard.profile(values, stratum), origin, np.array(time))[1].item()

        ends = [(entry[row], lower[row]), (lower[row], min(upper[row], origin + 6))]
        before, within = (integrate.quad(rate, *pair, points=np.clip(hazard.breaks, *pair))[0] for pair in ends)
        last = rate(lower[row]) if lower[row] == upper[row] else 1 if np.isinf(upper[row]) else -np.expm1(-within)
        wanted.append(np.log(last) - before)
    assert_allclose(hazard.log_density(response, np.full((1, 8), -0.4), values)[0], wanted, atol=1e-6)


def test_without_bends_it_is_a_weibull():
    data = visits(150, (GRID / 2) ** 1.5)
    straight = {f"baseline.bend{place}": priors.Fixed(0) for place in range(1, 5)}
    cox = inlavb.fit(FORMULA, data, "coxph", priors=straight)
    weibull = inlavb.fit(FORMULA, data, "weibull")
    assert_allclose(cox.fixed.loc["x"], weibull.fixed.loc["x"], atol=1e-3)
    assert_allclose(cox.hyper.drop(columns="mode"), weibull.hyper.drop(columns="mode"), atol=1e-3)
    step = np.diff(grid_of(weibull.marginal("weibull.shape")).points).max()  # A mode is one of a grid's points.
    assert_allclose(cox.hyper["mode"], weibull.hyper["mode"], atol=step)
    assert cox.criteria.waic == pytest.approx(weibull.criteria.waic, abs=0.05)
    assert_allclose(cox.restricted_mean(data[:2], 3)["mean"], weibull.restricted_mean(data[:2], 3)["mean"], atol=0.01)


def test_one_interval_is_an_exponential():
    data = visits(100)
    cox = inlavb.fit(FORMULA, data, CoxPH(intervals=1))
    exponential = inlavb.fit(FORMULA, data, "exponential")
    assert_allclose(cox.fixed, exponential.fixed, atol=1e-3)
    assert_allclose(cox.survival(data[:2], [1, 3]), exponential.survival(data[:2], [1, 3]), rtol=0.03)


def test_a_bathtub_on_the_age_scale(tmp_path):
    data = visits(500).assign(entry=50.0)
    data[["lower", "upper"]] += 50
    fit = inlavb.fit("Surv(lower, upper=upper, entry=entry) ~ x", data, "coxph", method="laplace")
    assert abs(fit.fixed["mean"]["x"] - 0.8) < 2.5 * fit.fixed["sd"]["x"]
    new = pd.DataFrame({"x": [0.0]})
    times = np.array([-10, 0, 0.5, 2, 4, 5])
    curve = fit.survival(new, 50 + times)
    assert_allclose(curve["survival"], np.exp(-np.interp(times, GRID, BATHTUB)), atol=0.06)
    assert curve["survival"].iloc[1] == 1 and curve["hazard"].iloc[0] == 0
    assert "monotone spline" in str(fit)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").survival(new, 50 + times), curve)


def test_each_stratum_has_its_own_shape():
    rates = {"early": (0.8, 0.2), "late": (0.1, 0.7)}  # Before time 1, and after.
    curves = {
        kind: first * np.minimum(GRID, 1) + then * np.maximum(GRID - 1, 0) for kind, (first, then) in rates.items()
    }
    parts = [visits(300, curve, 1).assign(kind=kind) for kind, curve in curves.items()]
    fit = inlavb.fit(FORMULA, pd.concat(parts, ignore_index=True), CoxPH(strata="kind", cuts=[1]), method="laplace")
    assert fit.hyper["q0.975"]["baseline.step1[early]"] < 0 < fit.hyper["q0.025"]["baseline.step1[late]"]
    found = fit.survival(pd.DataFrame({"x": 0.0, "kind": list(rates)}), [1, 3])
    assert_allclose(found["survival"], np.exp(-np.array([0.8, 1.2, 0.1, 1.5])), atol=0.07)


@pytest.mark.parametrize(
    ("terms", "family", "words"),
    [
        (" + strata(x)", "coxph", "Use a frailty"),
        ("", CoxPH(intervals=100), "at most 41 intervals"),
        (" - 1", "coxph", "level of its baseline"),
        ("", CoxPH(expected=0.1), "exact times"),
    ],
)
def test_what_it_cannot_fit_is_named(terms, family, words):
    with pytest.raises(InlavbError, match=words):
        inlavb.fit(FORMULA + terms, visits(60), family)
