"""The default Cox fit against Efron's partial likelihood, written out event by event."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb import priors as p
from inlavb._hazards.cox.range_sums import covering_totals, range_totals
from inlavb.families import CoxPH

FLAT = {"*": p.Flat()}


def efron_steps(data):
    """For each event: its time, the mean weight of its tie, and every row's weighted share in its risk set."""
    data = pd.DataFrame({"entry": 0.0, "stratum": 0, "weight": 1.0}, data.index).assign(**data)
    for (stratum, time), tie in data[(data.event == 1) & (data.weight > 0)].groupby(["stratum", "time"]):
        at_risk = (data.stratum == stratum) & (data.entry < time) & (data.time >= time)
        for done in range(len(tie)):
            share = at_risk - data.index.isin(tie.index) * done / len(tie)
            yield time, tie.weight.mean(), (share * data.weight).to_numpy()


def log_partial(data):
    """As a function of predictors, with rows along the last axis."""
    _, weights, shares = map(np.array, zip(*efron_steps(data)))
    own = (data.event * data.get("weight", 1)).to_numpy()
    return lambda eta: eta @ own - np.log(np.exp(eta) @ shares.T) @ weights


def maximum(data, columns):
    """The estimate and its covariance, by Newton's method."""
    _, weights, shares = map(np.array, zip(*efron_steps(data)))
    x = data[columns].to_numpy(float)
    own = (data.event * data.get("weight", 1)).to_numpy()
    estimate = np.zeros(len(columns))
    for _ in range(25):
        chances = shares * np.exp(x @ estimate)
        chances /= chances.sum(axis=1, keepdims=True)
        means = chances @ x
        covariance = np.linalg.inv(x.T * (weights @ chances) @ x - means.T * weights @ means)
        estimate = estimate + covariance @ (own @ x - weights @ means)
    return estimate, covariance


def cohort(seed, count=150, ticks=None, late=False, strata=1, weighted=False):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"x": generator.normal(size=count), "z": generator.integers(0, 2, count)})
    data["stratum"] = np.arange(count) % strata
    time = generator.exponential(np.exp(-data.x + 0.6 * data.z + np.sin(data.stratum))) ** 0.6
    data["event"] = 1 * (generator.random(count) < 0.8)
    data["time"] = time if ticks is None else np.ceil(ticks * np.minimum(time, 2))
    data["entry"] = late * data.time * generator.uniform(0, 0.9, count)
    data["weight"] = generator.choice([0, 0.5, 1, 2.5], count) if weighted else 1.0
    return data


def assert_is_partial_likelihood(fit, data, columns):
    estimate, covariance = maximum(data, columns)
    errors = np.sqrt(np.diag(covariance))
    assert np.abs((fit.fixed["mean"][columns] - estimate) / errors).max() < 0.02
    np.testing.assert_allclose(fit.fixed["sd"][columns], errors, rtol=0.02)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([None, 2, 10]), st.booleans(), st.sampled_from([1, 3, 50]), st.booleans())
def test_the_mode_and_curvature_are_efrons(seed, ticks, late, strata, weighted):
    data = cohort(seed, 250, ticks, late, strata, weighted)
    formula = "Surv(entry, time, event) ~ x + z"
    fit = inlavb.fit(formula, data, CoxPH(strata="stratum"), weights="weight", priors=FLAT, method="laplace")
    assert_is_partial_likelihood(fit, data, ["x", "z"])


@pytest.mark.parametrize("zero", [0, 300])
def test_a_covariate_times_time_does_not_depend_on_its_zero(zero):
    data = cohort(1, 60)
    edges = np.r_[0, np.sort(data.time)]
    rows = pd.concat([data[data.time > start].assign(entry=start, end=end) for start, end in zip(edges, edges[1:])])
    rows = rows.assign(event=rows.event * (rows.time == rows.end), time=rows.end).reset_index(drop=True)
    moved = rows.assign(later=(rows.x + zero) * np.log(rows.time))
    fit = inlavb.fit("Surv(entry, time, event) ~ x + later", moved, "coxph", priors=FLAT, method="laplace")
    assert_is_partial_likelihood(fit, rows.assign(later=rows.x * np.log(rows.time)), ["x", "later"])


@pytest.mark.parametrize("formula", ["0 + x + z", "x + z + offset(3 * z)"])
@pytest.mark.parametrize("baseline", ["rw2", "iid"])
def test_the_smooth_baseline_cannot_move_the_coefficients(formula, baseline):
    data = cohort(2)
    priors = FLAT | {"baseline.sd": p.Fixed(0.01)}
    fit = inlavb.fit(f"Surv(time, event) ~ {formula}", data, CoxPH(baseline=baseline), priors=priors, method="laplace")
    found = fit.fixed["mean"][["x", "z"]] + [0, 3 * ("offset" in formula)]
    np.testing.assert_allclose(found, maximum(data, ["x", "z"])[0], atol=0.003)


@pytest.mark.parametrize(("count", "strata"), [(30, 1), (160, 80)])
def test_few_events_give_the_partial_likelihoods_posterior(count, strata):
    data = cohort(3, count, strata=strata)
    fit = inlavb.fit("Surv(time, event) ~ x", data, CoxPH(strata="stratum"), priors={"x": p.Normal(0, 5)})
    grid = np.linspace(-3, 8, 2201)
    logs = log_partial(data)(np.outer(grid, data.x)) + stats.norm.logpdf(grid, 0, 5)
    mass = np.exp(logs - logsumexp(logs))
    wanted = np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, grid)
    found = fit.fixed.loc["x"]
    assert np.abs(found[["q0.025", "q0.5", "q0.975"]] - wanted).max() < 0.2 * found["sd"]


def test_a_frailtys_sd_has_the_partial_likelihoods_posterior():
    data = cohort(4, 120).assign(centre=np.arange(120) % 6)
    data["time"] *= np.exp(0.5 * np.sin(2.0 * data.centre))
    priors = {"x": p.Normal(0, 5), "centre.sd": p.PCSd(2, 0.05)}
    fit = inlavb.fit("Surv(time, event) ~ x + (1 | centre)", data, "coxph", priors=priors)

    # Importance sampling, from a Student distribution that is wider than the fit.
    draws = fit.sample(4000, columns=["x", "centre"], seed=1)
    fields = draws[["x", *(f"centre[{centre}]" for centre in range(6))]].to_numpy()
    proposal = stats.multivariate_t(fields.mean(axis=0), 1.3 * np.cov(fields.T), df=4, seed=2)
    fields = proposal.rvs(40_000)
    logs = log_partial(data)(fields[:, :1] * data.x.to_numpy() + fields[:, 1 + data.centre.to_numpy()])
    logs += stats.norm.logpdf(fields[:, 0], 0, 5) - proposal.logpdf(fields)
    sds = np.linspace(0.02, 5, 250)
    logs = logs[:, None] - np.sum(fields[:, 1:] ** 2, axis=1)[:, None] / (2 * sds**2) - 6 * np.log(sds)
    mass = np.exp(logs + sds * np.log(0.05) / 2 - logs.max())
    mass /= mass.sum()
    for name, values, weights in [("centre.sd", sds, mass.sum(axis=0)), ("x", fields[:, 0], mass.sum(axis=1))]:
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        found = pd.concat([fit.fixed, fit.hyper]).loc[name]
        assert abs(found["mean"] - mean) < 0.06 * sd
        assert found["sd"] == pytest.approx(sd, rel=0.05)


def test_the_intercept_is_the_log_hazard_with_the_right_spread():
    time = np.random.default_rng(5).exponential(20, 400)
    data = pd.DataFrame({"time": time, "event": 1})
    fit = inlavb.fit("Surv(time, event) ~ 1", data, "coxph", priors={"baseline.sd": p.Fixed(0.001)})
    np.testing.assert_allclose(fit.fixed.loc["Intercept", ["mode", "sd"]], [-np.log(time.mean()), 0.05], atol=0.002)


def test_curves_are_those_of_independent_gamma_jumps():
    data = cohort(6, 300, ticks=20, late=True)
    data = data.assign(entry=data.entry + 5, time=data.time + 5)
    times = np.array([4, 8, 12, 20, 30])
    fit = inlavb.fit("Surv(entry, time, event) ~ x", data, "coxph")
    found = fit.survival(pd.DataFrame({"x": [0.5]}), times, level=0.9)

    estimate, covariance = maximum(data, ["x"])
    at, weights, shares = map(np.array, zip(*efron_steps(data)))
    generator = np.random.default_rng(0)
    slopes = generator.normal(estimate, np.sqrt(covariance.item()), (8000, 1))
    totals = np.exp(slopes * (data.x.to_numpy() - 0.5)) @ shares.T
    draws = generator.gamma(weights, 1 / totals) @ (at[:, None] <= times)
    wanted = np.c_[draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0).T]
    assert (np.abs(found.filter(like="cumulative") - wanted) <= 0.2 * draws.std(axis=0)[:, None]).all(axis=None)
    assert found["hazard"].iloc[0] == 0


def test_criteria_are_those_of_the_smooth_baseline():
    data = cohort(7, 60)
    events = np.sort(data.time[data.event == 1])
    count = len(events) // 3
    smooth = CoxPH(cuts=events[np.arange(1, count) * len(events) // count - 1])
    own, other = (inlavb.fit("Surv(time, event) ~ x", data, family).criteria for family in ("coxph", smooth))
    assert (own.waic, own.log_marginal_likelihood) == pytest.approx(
        (other.waic, other.log_marginal_likelihood), abs=0.05
    )


def test_matched_sets_are_saved_whole(tmp_path):
    data = cohort(8, 400, strata=200)
    fit = inlavb.fit("Surv(time, event) ~ x + strata(stratum)", data, "coxph")
    assert fit.fixed.index.tolist() == ["Intercept", "x"]
    fit.save(tmp_path / "sets.inlavb")
    loaded = inlavb.load(tmp_path / "sets.inlavb")
    pd.testing.assert_frame_equal(loaded.survival(data.iloc[:3], [0.5, 1]), fit.survival(data.iloc[:3], [0.5, 1]))
    with pytest.warns(InlavbWarning, match="model without strata"):
        assert np.isfinite(fit.criteria.waic)


def test_a_pooled_hazard_has_its_stratums_level():
    generator = np.random.default_rng(11)
    stratum = np.arange(2400) % 60
    own = generator.normal(size=2400)
    data = pd.DataFrame(
        {"x": own + stratum, "stratum": stratum, "time": generator.exponential(np.exp(-own)), "event": 1}
    )
    fit = inlavb.fit("Surv(time, event) ~ x + strata(stratum)", data, "coxph")
    hazards = fit.survival(pd.DataFrame({"x": [0, 30, 59], "stratum": [0, 30, 59]}), 0.5)["hazard"]
    np.testing.assert_allclose(np.log(hazards), 0, atol=0.6)


def test_a_stratum_without_events_adds_nothing():
    data = cohort(9, strata=3)
    data["event"] *= data.stratum != 0
    fit = inlavb.fit("Surv(time, event) ~ x + z", data, CoxPH(strata="stratum"), method="laplace")
    assert_is_partial_likelihood(fit, data, ["x", "z"])
    assert fit.survival(data.iloc[:1], 0.5)["survival"].item() == 1


def test_what_the_risk_sets_cannot_show_is_named():
    data = cohort(10, 200, strata=100)
    with pytest.warns(InlavbWarning, match="same value of 'twin'"):
        inlavb.fit("Surv(time, event) ~ x + twin + strata(stratum)", data.assign(twin=data.stratum % 2), "coxph")
    first = data.assign(first=1 * (data.time < data.time.quantile(0.1)))
    with pytest.warns(InlavbWarning, match="bound 'first' on one side"):
        inlavb.fit("Surv(time, event) ~ x + first", first, "coxph", method="laplace")
    with pytest.raises(InlavbError, match="proper prior"):
        inlavb.fit("Surv(time, event) ~ x", data[:20].assign(x=-data.time.rank()), "coxph", priors=FLAT)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(0, 999))
def test_range_sums_keep_their_digits(count, seed):
    generator = np.random.default_rng(seed)
    first, stop = np.sort(generator.integers(0, count + 1, (2, 25)), axis=0)
    holds = (first[:, None] <= np.arange(count)) & (np.arange(count) < stop[:, None])
    by_place = np.exp(generator.uniform(-200, 200, count))
    by_range = np.exp(generator.uniform(-200, 200, (25, 2)))
    np.testing.assert_allclose(range_totals(by_place, first, stop), holds @ by_place, rtol=1e-12)
    np.testing.assert_allclose(covering_totals(by_range, first, stop, count), holds.T @ by_range, rtol=1e-12)
