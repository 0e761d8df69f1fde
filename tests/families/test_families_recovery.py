"""Every family recovers the parameters of data that NumPy or SciPy simulated."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from test_families import CASES, LIFETIMES, TRIALS

import inlavb

ROWS, INTERCEPT, SLOPE = 2000, 0.4, 0.6


def simulate(name, eta, generator):
    case = CASES[name]
    values = case.values
    if case.family.name == "ordinal":
        errors = generator.normal(size=ROWS) if "probit" in name else generator.logistic(size=ROWS)
        return np.searchsorted(list(values.values()), eta - INTERCEPT + errors) + 1
    if name == "tweedie":
        power, dispersion = values["power"], values["dispersion"]
        pieces = generator.poisson(np.exp((2 - power) * eta) / (dispersion * (2 - power)))
        return generator.gamma(pieces * (2 - power) / (power - 1), dispersion * (power - 1) * np.exp((power - 1) * eta))
    exact = case.exact(eta, **values)
    if "probability" not in values:
        return exact.rvs(random_state=generator)
    others = exact.amounts if hasattr(exact, "amounts") else exact.counts
    counts = others.isf((1 - generator.random(ROWS)) * (others.sf(0) if "hurdle" in name else 1))
    return np.where(generator.random(ROWS) < values["probability"], 0, counts)


def sample(name, exposure=1.0):
    generator = np.random.default_rng(11)
    x = generator.normal(size=ROWS)
    return pd.DataFrame({"x": x, "y": simulate(name, INTERCEPT + SLOPE * x + np.log(exposure), generator)})


def check(fit, truth):
    table = pd.concat([each for each in (fit.fixed, fit.hyper) if len(each)])
    assert set(table.index) == set(truth)
    for name, value in truth.items():
        assert abs(table.loc[name, "mean"] - value) < 3.5 * table.loc[name, "sd"], name
        assert table.loc[name, "sd"] < 0.25 * max(abs(value), 0.5), name


def truth_of(name):
    family = CASES[name].family.name
    truth = {"x": SLOPE} | ({} if family == "ordinal" else {"Intercept": INTERCEPT})
    return truth | {f"{family}.{key}": value for key, value in CASES[name].values.items()}


@pytest.mark.parametrize("name", CASES)
def test_a_family_recovers_its_parameters(name):
    family, options = CASES[name].family, {}
    if family._takes_trials:
        options["trials"] = np.full(ROWS, TRIALS)
    if family._takes_exposure:
        options["exposure"] = np.linspace(1, 5, ROWS)
    check(inlavb.fit("y ~ x", sample(name, options.get("exposure", 1.0)), family=family, **options), truth_of(name))


@pytest.mark.parametrize("name", LIFETIMES)
def test_recovery_under_right_censoring_and_delayed_entry(name):
    data, generator = sample(name), np.random.default_rng(12)
    data["start"] = generator.uniform(0, data["y"].median(), ROWS)
    stop = data["start"] + generator.exponential(2 * data["y"].median(), ROWS)
    data = data.assign(time=np.minimum(data["y"], stop), event=data["y"] <= stop).query("y > start")
    check(inlavb.fit("Surv(time, event, entry=start) ~ x", data, family=name), truth_of(name))


@pytest.mark.parametrize("name", LIFETIMES)
def test_recovery_from_periodic_visits(name):
    data, visits = sample(name), np.array([0, 0.3, 0.8, 1.5, 3, np.inf])
    visit = np.searchsorted(visits, data["y"])
    data = data.assign(before=visits[visit - 1], after=visits[visit])
    check(inlavb.fit("Surv(before, upper=after) ~ x", data, family=name), truth_of(name))


@pytest.mark.parametrize("true_shape", [0.85, 0.93, 1, 1.08, 1.2])
def test_weibull_shape_near_the_corner_of_its_prior(true_shape):
    """R-INLA's prior has a corner at shape 1, where the mode lies for nearly exponential times."""
    time, shape = (-np.log((np.arange(60) + 0.5) / 60)) ** (1 / true_shape), np.linspace(0.4, 2, 3201)
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": time}), family="weibull", defaults="r-inla")
    divergence = special.gamma(1 + 1 / shape) + np.log(shape) + np.euler_gamma * (1 / shape - 1) - 1
    signed = np.sign(shape - 1) * np.sqrt(2 * np.abs(divergence))
    # Under its flat prior, the intercept integrates out in closed form.
    log_density = 60 * np.log(shape / (time[:, None] ** shape).sum(axis=0)) + shape * np.log(time).sum()
    weight = special.softmax(log_density - 5 * np.abs(signed) + np.log(np.gradient(signed)))
    mean = weight @ shape
    sd = np.sqrt(weight @ (shape - mean) ** 2)
    assert fit.hyper.loc["weibull.shape", "mean"] == pytest.approx(mean, abs=0.05 * sd)
    assert fit.hyper.loc["weibull.shape", "sd"] == pytest.approx(sd, rel=0.05)


def test_the_manuals_own_family():
    manual = (Path(__file__).parents[2] / "docs" / "families.md").read_text(encoding="utf-8")
    scope = {"__name__": __name__}
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1], scope)
    check(scope["fit"], {"Intercept": 0, "x": 0.5, "inverse_gaussian.shape": 4})
