"""Tests of proportional hazards, martingale residuals and scores, against sums over every pair or risk set."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb._results.assessment.martingale import deviance, martingale

MESSY = "Surv(entry, time, event) ~ x + z + strata(site)"


def cohort(count, seed=0):
    """Tied times and covariates. The effect of x fades."""
    generator = np.random.default_rng(seed)
    x = generator.integers(0, 2, count)
    z = generator.integers(-2, 3, count)
    time = np.ceil(8 * (generator.exponential(size=count) * np.exp(-0.4 * z)) ** (1 + x))
    end = generator.integers(1, 25, count)
    data = pd.DataFrame({"x": x, "z": z, "time": np.minimum(time, end), "event": time <= end})
    return data.assign(
        entry=np.floor(data.time * generator.random(count) * (generator.random(count) < 0.4)),
        site=generator.choice(["a", "b", "c"], count),
        w=generator.integers(1, 4, count) / 2,
    ).set_axis([f"p{row}" for row in range(count)])


DATA = cohort(150)


@pytest.fixture(scope="module")
def messy():
    return inlavb.fit(MESSY, DATA, "coxph", weights="w")


def efron_steps(fit, change=(0, 0)):
    """Each step's time, the weights of its deaths, and each row's share of its risk set before weighting."""
    risks = np.exp(fit.linear_predictor["mean"].to_numpy() + DATA[["x", "z"]].to_numpy() @ change)
    for (site, time), tied in DATA[DATA.event].groupby(["site", "time"]):
        dying = DATA.index.isin(tied.index)
        at_risk = ((DATA.site == site) & (DATA.entry < time) & (DATA.time >= time)).to_numpy()
        for step in range(len(tied)):
            shares = risks * at_risk * (1 - dying * step / len(tied))
            yield time, dying * DATA.w.to_numpy() / len(tied), shares / (shares @ DATA.w.to_numpy())


def test_the_trend_test_equals_dense_sums(messy):
    times = np.unique(DATA.time[DATA.event])
    hazards = [(DATA.event & (DATA.time == t)).sum() / ((DATA.entry < t) & (DATA.time >= t)).sum() for t in times]
    scale = dict(zip(times, 1 - np.r_[1, np.cumprod(1 - np.array(hazards))]))
    change = np.zeros(2)
    for _ in range(3):  # Newton's steps, from the posterior mean to the maximum.
        score, information = np.zeros(4), np.zeros((4, 4))
        for time, deaths, shares in efron_steps(messy, change):
            columns = np.c_[DATA[["x", "z"]], scale[time] * DATA[["x", "z"]]]
            chances = shares * DATA.w.to_numpy()
            centred = columns - chances @ columns
            score += deaths @ centred
            information += deaths.sum() * centred.T * chances @ centred
        change = change + np.linalg.solve(information[:2, :2], score[:2])

    def statistic(kept):
        return score[kept] @ np.linalg.solve(information[np.ix_(kept, kept)], score[kept])

    found = messy.proportional_hazards()
    assert found.index.tolist() == ["x", "z"]
    wanted = [statistic([0, 1, trend]) - statistic([0, 1]) for trend in (2, 3)]
    np.testing.assert_allclose(found["statistic"], wanted, rtol=1e-4)
    assert found.loc["x", "p"] < 0.01


def test_the_trend_test_is_the_same_wherever_the_posterior_lies():
    data = DATA.assign(rare=DATA.index.isin(DATA.index[DATA.event & (DATA.time == 3)][:1]) * 1.0)
    formula = "Surv(time, event) ~ x + rare"
    skewed = inlavb.fit(formula, data, "coxph")
    shrunk = inlavb.fit(formula, data, "coxph", priors={"rare": inlavb.priors.Normal(1, 0.3)})
    np.testing.assert_allclose(skewed.proportional_hazards(), shrunk.proportional_hazards(), rtol=1e-3, atol=1e-9)


def test_the_trend_test_outlasts_a_covariate_that_separates():
    data = DATA.assign(spared=~DATA.event & (DATA.z > 0))
    with pytest.warns(InlavbWarning, match="one side only"):
        fit = inlavb.fit("Surv(time, event) ~ x + spared", data, "coxph", method="laplace")
    without = inlavb.fit("Surv(time, event) ~ x", data[~data.spared], "coxph")
    wanted = without.proportional_hazards().loc["x", "statistic"]
    assert fit.proportional_hazards().loc["x", "statistic"] == pytest.approx(wanted, rel=0.05)


def test_scores_on_the_rows_of_matched_sets_warn():
    fit = inlavb.fit("Surv(time, event) ~ z + strata(pair)", DATA.assign(pair=np.arange(150) // 2), "coxph")
    with pytest.warns(InlavbWarning, match="75 strata of 'pair'.*far too good"):
        fit.scores([4])


def test_martingale_residuals_equal_efrons(messy):
    wanted = DATA.event - sum(deaths.sum() * shares for _, deaths, shares in efron_steps(messy))
    found = messy.residuals("martingale")
    pd.testing.assert_series_equal(found, wanted, check_names=False, atol=1e-5)
    squares = -2 * (found + DATA.event * np.log(np.where(DATA.event, 1 - found, 1)))
    np.testing.assert_allclose(messy.residuals("deviance"), np.sign(found) * np.sqrt(squares), atol=1e-8)


@pytest.mark.parametrize("family", ["weibull", "lognormal", families.CoxPH(intervals=4)], ids=str)
def test_martingale_residuals_follow_the_curves(family):
    fit = inlavb.fit("Surv(entry, time, event) ~ x + z", DATA, family, method="laplace", weights="w")
    rows = DATA[:12]
    curves = fit.survival(rows, np.arange(25.0)[: int(rows.time.max()) + 1])["cumulative_hazard"]
    wanted = np.array([curves[row.Index, row.time] - curves[row.Index, row.entry] for row in rows.itertuples()])
    np.testing.assert_allclose(rows.event - fit.residuals("martingale")[:12], wanted, rtol=0.03, atol=0.001)


@pytest.mark.parametrize(("passed", "more"), [(0.7, 0.4), (0.1, 3), (2, 1e-4), (0.3, np.inf)])
def test_an_intervals_residuals_are_its_score_and_its_deviance(passed, more):
    def log_likelihood(shift):
        return -np.exp(shift) * passed + np.log(-np.expm1(-np.exp(shift) * more))

    slope = (log_likelihood(1e-5) - log_likelihood(-1e-5)) / 2e-5
    best = -optimize.minimize_scalar(lambda shift: -log_likelihood(shift), bounds=(-30, 5), method="bounded").fun
    given = np.array([passed]), np.array([more])
    assert martingale(*given)[0] == pytest.approx(slope, abs=1e-6)
    assert deviance(*given)[0] == pytest.approx(np.sign(slope) * np.sqrt(2 * (best - log_likelihood(0))), abs=1e-5)


def test_interval_censored_residuals_balance():
    data = DATA.assign(lower=np.where(DATA.event, DATA.time - 1, DATA.time), upper=DATA.time.where(DATA.event))
    fit = inlavb.fit("Surv(lower, upper=upper) ~ z", data, "weibull")
    found = fit.residuals("martingale")
    assert abs(found.mean()) < 0.01 < 0.5 < found.std()
    assert (np.sign(fit.residuals("deviance")) == np.sign(found)).all()
    for verb in (fit.proportional_hazards, lambda: fit.scores(5)):
        with pytest.raises(InlavbError, match="interval censored"):
            verb()


def pairs(risks, first, second, weights):
    """The weighted share of the pairs in which the first has the higher risk."""
    risks = np.round(np.asarray(risks), 9)
    counted = first * second * np.outer(*weights)
    return np.sum(counted * (np.sign(risks[:, None] - risks) + 1) / 2) / counted.sum()


def test_concordance_counts_pairs_at_risk_within_strata(messy):
    time, event, entry, site, w = (DATA[name].to_numpy() for name in ("time", "event", "entry", "site", "w"))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    together = outlasts & (entry < time[:, None]) & (site == site[:, None])
    with pytest.warns(InlavbWarning, match="enter after time 0"):
        found = messy.scores([5]).iloc[0]
    assert found["concordance"] == pytest.approx(
        pairs(messy.linear_predictor["mean"], event[:, None], together, (w, w))
    )
    assert found[["brier", "auc"]].isna().all()


def test_scores_on_new_rows_equal_weighted_sums(messy):
    new = cohort(80, 1).assign(entry=0).drop(columns="w")
    time, event = new.time.to_numpy(), new.event.to_numpy()

    def followed(until):
        """Past that time. Rows with an event at a time cannot be censored at it."""
        leaving = [
            ((time == t) & ~event).sum() / ((time > t) | ((time == t) & ~event)).sum()
            for t in np.unique(time[~event & (time <= until)])
        ]
        return np.prod(1 - np.array(leaving))

    found = messy.scores([9, 4], pd.concat([new, new[:1].assign(time=np.nan)]))
    for at in (9, 4):
        chances = messy.survival(new, [at])["survival"].to_numpy()
        cases = event * (time <= at) / np.array([followed(t - 0.5) for t in time])
        controls = (time > at) / followed(at)
        assert found.loc[at, "brier"] == pytest.approx(
            np.mean(cases * chances**2 + controls * (1 - chances) ** 2), 0.005
        )
        assert found.loc[at, "auc"] == pytest.approx(pairs(-chances, 1, 1, (cases, controls)), abs=0.005)


def test_a_longer_time_is_a_lower_risk_in_any_family():
    fits = [inlavb.fit("Surv(time, event) ~ z", DATA, family) for family in ("exponential", "lognormal")]
    first, second = (fit.scores(6) for fit in fits)
    pd.testing.assert_frame_equal(first.drop(columns="brier"), second.drop(columns="brier"))
    assert first["concordance"].item() > 0.6
    with pytest.raises(InlavbError, match="under 'coxph'"):
        fits[1].proportional_hazards()
    with pytest.warns(InlavbWarning, match="no row is followed beyond"):
        assert np.isnan(fits[0].scores(24)["brier"].item())
    with pytest.warns(InlavbWarning, match="No row has had the event"):
        assert np.isnan(fits[0].scores(0.5)["auc"].item())


def test_events_at_time_zero_and_covariates_far_from_zero_change_nothing():
    data = DATA.assign(earlier=DATA.time - 1, far=1e6 + DATA.z)
    plain, moved = (
        inlavb.fit(formula, data, "coxph")
        for formula in ("Surv(time, event) ~ x + z", "Surv(earlier, event) ~ x + far")
    )
    np.testing.assert_allclose(moved.proportional_hazards(), plain.proportional_hazards(), rtol=0.01)
    np.testing.assert_allclose(moved.residuals("martingale"), plain.residuals("martingale"), atol=0.01)
    np.testing.assert_allclose(moved.scores(4), plain.scores(5), atol=0.002)


def test_checks_say_what_they_need():
    fit = inlavb.fit("time ~ x", DATA)
    for verb, message in [
        (fit.proportional_hazards, "survival family"),
        (lambda: fit.scores(3), "survival family"),
        (lambda: fit.residuals("deviance"), "for survival times"),
        (inlavb.fit("Surv(time, event) ~ 1", DATA, "exponential").proportional_hazards, "Add a covariate"),
    ]:
        with pytest.raises(InlavbError, match=message):
            verb()
