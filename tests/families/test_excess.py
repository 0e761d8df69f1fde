"""Excess hazard: a known rate of the population beside the model's hazard."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from test_families import CASES, LIFETIMES, check_derivatives, member, spread

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb.families._excess import RATE
from inlavb.families._response import Response

FORMULA = "Surv(time, event) ~ x"


def registry(rows=600, excess=0.15, seed=0):
    """The population's rate rises with x, and the excess falls with it."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    rate = 0.08 * np.exp(0.6 * x)
    time = generator.exponential(1 / (rate + excess * np.exp(-0.5 * x)))
    return pd.DataFrame({"time": np.minimum(time, 6), "event": time < 6, "x": x, "rate": rate})


@pytest.mark.parametrize("name", LIFETIMES)
def test_density_and_derivatives(name):
    case = CASES[name]
    time = np.array([0.4, 1.2, 2, 0.9, 3])
    event = np.array([True, True, True, False, False])
    rate = np.array([0.5, 0, 3, 0.2, 0])
    entry = np.array([0, 0.3, 1, 0.3, 0])
    response = Response(time, np.ones(5), upper=np.where(event, time, np.inf), entry=entry, columns={RATE: rate})
    values = case.batch(1, 2)
    exact = case.exact(-0.4, **member(values, 1))
    wanted = event * np.log(rate + exact.pdf(time) / exact.sf(time)) + exact.logsf(time) - exact.logsf(entry)
    assert_allclose(case.family.log_density(response, spread([-0.4], 2, response), values)[0, 1], wanted)
    check_derivatives(case.family, response, spread([-9, -2, 0.5, 8], 2, response), values, 1e-3, 1e-6)


@pytest.mark.parametrize("name", LIFETIMES)
def test_parameters_may_vary_by_row(name):
    case = CASES[name]
    lower = np.array([1.2, 0.9, 0, 0.5, 2])
    mixed = Response(lower, np.ones(5), upper=np.array([1.2, np.inf, 0.7, 0.8, 2]), entry=np.array([0, 0.3, 0, 0.2, 1]))
    exact = replace(mixed, y=lower + 1, upper=lower + 1, columns={RATE: np.full(5, 0.3)})
    values = case.batch(0.6, 0.8, 1, 1.5, 2)
    for response in (mixed, exact):
        together = case.family.log_density(response, np.full((1, 5), 0.2), {key: one.T for key, one in values.items()})
        assert_allclose(together[0], np.diag(case.family.log_density(response, np.full((5, 5), 0.2), values)))


@pytest.mark.parametrize(("excess", "method"), [(0.15, "auto"), (0.0, inlavb.methods.MCMC(draws=1000, chains=4))])
def test_the_posterior_of_the_level_against_a_grid(excess, method):
    """With no excess at all, only the prior's extra factor keeps it proper."""
    data = registry(200, excess)
    fit = inlavb.fit("Surv(time, event) ~ 1", data, families.Exponential(expected="rate"), method=method)
    level = np.linspace(-20, 0, 4001)
    rates = data.rate[data.event].to_numpy()[:, None]
    total = np.log(np.exp(level) + rates)
    weights = special.softmax(total.sum(axis=0) - np.exp(level) * data.time.sum() + (level - total).mean(axis=0))
    wanted = np.interp([0.025, 0.5, 0.975], np.cumsum(weights), level)
    assert_allclose(fit.fixed.iloc[0][["q0.025", "q0.5", "q0.975"]], wanted, atol=0.08 * (wanted[2] - wanted[0]))


def test_curves_are_net_survival_and_survive_saving(tmp_path):
    data = registry(1500)
    fit = inlavb.fit(FORMULA, data, families.Weibull(expected="rate"))
    assert abs(fit.fixed["mean"]["x"] + 0.5) < 3 * fit.fixed["sd"]["x"]
    new = pd.DataFrame({"x": [0.0]})
    assert_allclose(fit.survival(new, [2, 5])["survival"], np.exp(-0.15 * np.array([2, 5])), atol=0.04)
    assert "net survival" in str(fit) and np.isfinite(fit.criteria.waic)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").survival(new, 2), fit.survival(new, 2))
    with pytest.raises(InlavbError, match="throughout follow-up"):
        fit.criteria.pit  # noqa: B018


def test_a_rate_of_zero_changes_nothing():
    data = registry(200)
    plain = inlavb.fit(FORMULA, data, "weibull", method="laplace")
    excess = inlavb.fit(FORMULA, data, families.Weibull(expected=np.zeros(200)), method="laplace")
    assert_allclose(excess.fixed, plain.fixed, atol=1e-3)


def test_bad_rates_are_named():
    data = registry(100)
    family = families.Weibull(expected="rate")
    with pytest.raises(InlavbError, match="negative in row 3"):
        inlavb.fit(FORMULA, data.assign(rate=data.rate.mask(data.index == 3, -1)), family)
    with pytest.raises(InlavbError, match="expected rate.*row 3"):
        inlavb.fit(FORMULA, data.assign(rate=data.rate.mask(data.index == 3)), family)
    with pytest.raises(InlavbError, match="interval censored"):
        inlavb.fit("Surv(time, upper=time + 1) ~ x", data, family)
    with pytest.raises(InlavbError, match="life table"):
        families.Weibull(expected=data)
    with pytest.warns(InlavbWarning, match="365.25"):
        inlavb.fit("Surv(time, event) ~ 1", data.assign(time=data.time * 365), family, method="laplace")


def test_a_cox_model_of_one_interval_is_the_exponential_one():
    data = registry(200)
    cox = inlavb.fit(FORMULA, data, families.CoxPH(intervals=1, expected="rate"), method="laplace")
    exponential = inlavb.fit(FORMULA, data, families.Exponential(expected="rate"), method="laplace")
    assert_allclose(cox.fixed, exponential.fixed, atol=1e-3)
    assert cox.criteria.log_marginal_likelihood == pytest.approx(exponential.criteria.log_marginal_likelihood, abs=1e-3)
    assert cox.criteria.waic == pytest.approx(exponential.criteria.waic, abs=1)


def test_the_default_cox_model_finds_net_survival(tmp_path):
    fit = inlavb.fit(FORMULA, registry(1000), families.CoxPH(expected="rate"), method="laplace")
    assert abs(fit.fixed["mean"]["x"] + 0.5) < 3 * fit.fixed["sd"]["x"]
    fit.save(tmp_path / "fit")
    curve = inlavb.load(tmp_path / "fit").survival(pd.DataFrame({"x": [0.0]}), [2, 5])
    assert_allclose(curve["survival"], np.exp(-0.15 * np.array([2, 5])), atol=0.05)


def test_a_joint_model_without_association_is_the_plain_one():
    data = registry(150).assign(id=range(150))
    visits = data.loc[data.index.repeat(3), ["id"]].assign(t=np.outer(data.time, [0, 0.4, 0.8]).ravel())
    visits["y"] = np.random.default_rng(0).normal(size=450)
    formulas = {"y": "y ~ t + (1 | id)", "death": f"{FORMULA} + current(y, time=t)"}
    family = families.Weibull(expected="rate")
    held = {"death:y.coefficient": 0, "y:id.sd": 0.3, "y:gaussian.sd": 1}
    held = {name: inlavb.priors.Fixed(value) for name, value in held.items()}
    joint = inlavb.fit(formulas, [visits, data], ["gaussian", family], priors=held, method="laplace")
    plain = inlavb.fit(FORMULA, data, family, method="laplace")
    assert_allclose(joint.fixed.filter(like="death", axis=0), plain.fixed, atol=5e-3)
