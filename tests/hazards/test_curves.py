"""What is read off survival curves, against closed forms in `fit.sample`'s draws and the classical estimates."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, plots
from inlavb import priors as p
from inlavb.families import CoxPH, Exponential, Weibull

VETERAN = inlavb.datasets.load("veteran")
PATIENTS = pd.DataFrame({"karno": [40, 80], "trt": [1, 2]}, index=["ill", "well"])
MOVES = {"falls": ("well", "ill"), "dies": ("well", "dead"), "succumbs": ("ill", "dead")}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_summarises(table, draws, limit=0.2):
    """The mean and the interval, within so many sds. `draws` is by draw and row of the table."""
    wanted = np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]).T
    columns = ["mean", "q0.025", "q0.975"] if "mean" in table else table.columns[:3]
    gaps = (table[columns].to_numpy() - wanted) / draws.std(axis=0)[:, None]
    assert np.abs(gaps[:, 0]).max() < limit / 2
    assert np.abs(gaps).max() < limit * 1.5


@pytest.fixture(scope="module")
def lognormal():
    return inlavb.fit("Surv(time, status) ~ karno + trt", VETERAN, "lognormal")


@pytest.fixture(scope="module")
def cox():
    return inlavb.fit("Surv(time, status) ~ karno + trt", VETERAN, "coxph")


def lognormal_draws(fit, rows):
    draws = fit.sample(8000, 1, columns="hyper", data=rows).to_numpy()
    return draws[:, 1:], draws[:, :1]


def lognormal_area(eta, sd, horizon):
    z = (np.log(horizon) - eta) / sd
    return np.exp(eta + sd**2 / 2) * stats.norm.cdf(z - sd) + horizon * stats.norm.sf(z)


def test_summaries_of_a_smooth_curve_match_closed_forms(lognormal):
    eta, sd = lognormal_draws(lognormal, PATIENTS)
    assert_summarises(lognormal.restricted_mean(PATIENTS, 300), lognormal_area(eta, sd, 300))
    assert_summarises(lognormal.survival_time(PATIENTS, 0.9), np.exp(eta + sd * stats.norm.ppf(0.9)))
    given = stats.norm.sf(np.log(200), eta, sd) / stats.norm.sf(np.log(50), eta, sd)
    curves = lognormal.survival(PATIENTS, [200, 20], given=50)
    assert_summarises(curves.xs(200, level="time"), given)
    assert curves.xs(20, level="time")[["survival", "hazard"]].to_numpy().tolist() == [[1, 0], [1, 0]]


@pytest.mark.parametrize("average", [False, True])
def test_the_grid_of_a_smooth_curve_is_fine_enough(average):
    held = {"Intercept": p.Fixed(4.0), "karno": p.Normal(0, 1e-9), "lognormal.sd": p.Fixed(0.7)}
    fit = inlavb.fit("Surv(time, status) ~ karno", VETERAN, "lognormal", priors=held)
    horizons = np.array([10, 80, 5000])
    found = fit.restricted_mean(PATIENTS[:1], horizons, average)
    assert_allclose(found["mean"], lognormal_area(4, 0.7, horizons), rtol=1e-3)
    shares = np.array([0.001, 0.5, 0.9999])
    found = fit.survival_time(PATIENTS[:1], shares, average)
    assert_allclose(found["mean"], np.exp(4 + 0.7 * stats.norm.ppf(shares)), rtol=1e-3)


def test_averages_and_contrasts_are_taken_within_each_draw(lognormal):
    eta, sd = lognormal_draws(lognormal, pd.concat([VETERAN.assign(trt=1), VETERAN.assign(trt=2)]))
    chances = stats.norm.sf(np.log(90), eta, sd).reshape(len(eta), 2, -1).mean(axis=2)
    densities = (stats.norm.pdf(np.log(90), eta, sd) / 90).reshape(len(eta), 2, -1).mean(axis=2)
    curve = lognormal.survival(VETERAN.assign(trt=1), [90], average=True)
    assert curve.index.names == ["time"]
    assert_summarises(curve, chances[:, :1])
    assert_summarises(curve.filter(regex="^hazard"), (densities / chances)[:, :1])
    arms = {"trt": [1, 2]}
    assert_summarises(lognormal.contrast(VETERAN, arms, "survival", 90), np.diff(chances))
    areas = lognormal_area(eta, sd, 300).reshape(len(eta), 2, -1).mean(axis=2)
    assert_summarises(lognormal.contrast(None, arms, "restricted_mean", 300), np.diff(areas))
    # The treatment stretches every row's time alike, and so the average curve's.
    ratios = lognormal.contrast(VETERAN, arms, "survival_time", ratio=True, quantile=0.3)
    assert_summarises(ratios, np.exp(eta[:, [len(VETERAN)]] - eta[:, [0]]))


def test_a_step_curve_has_the_area_and_the_median_of_its_steps():
    lifelines = pytest.importorskip("lifelines")
    peer = lifelines.KaplanMeierFitter().fit(VETERAN.time, VETERAN.status)
    fit = inlavb.fit("Surv(time, status) ~ 1", VETERAN, "coxph")
    area = fit.restricted_mean(PATIENTS[:1], 200).iloc[0]
    assert area["mean"] == pytest.approx(peer.predict(np.arange(200)).sum(), abs=0.2 * area["sd"])
    for average in (False, True):
        median = fit.survival_time(PATIENTS[:1], average=average).iloc[0]
        assert median["q0.5"] == pytest.approx(peer.median_survival_time_, abs=0.4 * median["sd"])
        assert median.filter(like="q").isin(VETERAN.time).all()


@pytest.fixture(scope="module")
def cohort():
    """Illness and death, seen once a year, so that many events tie."""
    generator = np.random.default_rng(3)
    count = 1500
    data = pd.DataFrame({"x": generator.integers(2, size=count), "first": generator.geometric(0.35, count)})
    data["cause"] = np.where(data["first"] > 6, 0, generator.choice([1, 2], count, p=[0.6, 0.4]))
    data["first"] = data["first"].clip(upper=6)
    data["last"] = data["first"] + generator.geometric(0.3, count)
    return data.assign(dead=data["last"] <= 7, last=data["last"].clip(upper=7))


def illness(data, family, covariates="1", **options):
    formulas = {"falls": "first, cause == 1", "dies": "first, cause == 2", "succumbs": "first, last, dead"}
    formulas = {name: f"Surv({response}) ~ {covariates}" for name, response in formulas.items()}
    return inlavb.fit(formulas, [data, data, data[data.cause == 1]], family, **options)


def test_states_are_aalen_and_johansens_under_heavy_ties(cohort):
    fit = illness(cohort, "coxph")
    found = fit.states(cohort, [3, 1], MOVES, average=True)
    for time in (1, 3):
        # Before any censoring, their estimate is the share of the cohort in each state.
        well = (cohort["first"] > time).mean()
        ill = ((cohort["first"] <= time) & (cohort.cause == 1) & (cohort["last"] > time)).mean()
        shares = np.array([well, ill, 1 - well - ill])
        own = found.xs(time, level="time")
        assert own.index.tolist() == ["well", "ill", "dead"]
        assert_allclose(own["mean"], shares, atol=0.002)
        assert own["mean"].sum() == pytest.approx(1)
    with pytest.warns(InlavbWarning, match="Nobody was at risk of '(falls|dies)' after 6"):
        assert fit.states(cohort[:1], [7], MOVES)["mean"].notna().all()
    with pytest.warns(InlavbWarning, match="last time in the data, 7"):
        assert fit.states(cohort[:1], [2, 8], MOVES)["mean"].isna().tolist() == [False, True] * 3


@pytest.fixture(scope="module")
def constant(cohort):
    return illness(cohort[:300], "exponential", "x")


def test_states_under_constant_hazards(constant):
    draws = constant.sample(8000, 1)
    a, b, c = (np.exp(draws[[f"{name}:Intercept", f"{name}:x"]].sum(axis=1)).to_numpy() for name in MOVES)
    well = np.exp(-4 * (a + b))
    ill = a * (well - np.exp(-4 * c)) / (c - a - b)
    row = pd.DataFrame({"x": [1]})
    found = constant.states(row, 4, MOVES, "well")
    assert found.index.names == ["state", "row", "time"]
    assert_summarises(found, np.c_[well, ill, 1 - well - ill])
    assert_summarises(constant.states(row, 4, MOVES, "ill").loc[["ill"]], np.exp(-4 * c)[:, None])
    assert [len(ax.lines) for ax in plots.states(constant.states(PATIENTS.assign(x=1), [0, 4], MOVES))] == [3, 3]


def test_incidence_joins_a_cox_cause_to_a_parametric_one(tmp_path):
    pbc = inlavb.datasets.load("pbc")
    causes = {"graft": "Surv(time, status == 1) ~ age", "death": "Surv(time, status == 2) ~ age"}
    fit = inlavb.fit(causes, pbc, ["exponential", CoxPH(intervals=1)])
    draws = fit.sample(8000, 1).to_numpy()
    ages = np.array([35, 60])
    rates = np.exp(draws[:, [0, 2], None] + draws[:, [1, 3], None] * ages)
    total = rates.sum(axis=1, keepdims=True)
    chances = rates / total * -np.expm1(-3000 * total)
    found = fit.incidence(pd.DataFrame({"age": ages}), 3000)
    assert found.index.tolist() == [(cause, row, 3000) for cause in causes for row in (0, 1)]
    assert_summarises(found, chances.reshape(-1, 4))
    fit.save(tmp_path / "fit")
    contrast = inlavb.load(tmp_path / "fit").contrast(pbc, {"age": ages}, "incidence", [3000])
    assert contrast.index.names == ["age", "response", "time"]
    assert_summarises(contrast, np.diff(chances)[..., 0])
    assert plots.incidence(fit.incidence(pbc, [0, 3000], average=True)).get_ylim()[0] == 0


def test_causes_with_different_strata_share_their_draws():
    data = VETERAN.assign(cause=VETERAN.status * (1 + np.arange(len(VETERAN)) % 2))
    causes = {
        "a": "Surv(time, cause == 1) ~ karno + strata(trt)",
        "b": "Surv(time, cause == 2) ~ karno + strata(prior)",
    }
    fit = inlavb.fit(causes, data, "coxph")
    rows = data.drop_duplicates(["trt", "prior"])
    by_row = fit.incidence(rows, [30, 120])["mean"]
    assert_allclose(fit.incidence(rows, [30, 120], True)["mean"], by_row.groupby(["response", "time"]).mean())
    assert_allclose(by_row.xs(rows.index[3], level="row"), fit.incidence(rows[3:], [30, 120])["mean"], atol=0.01)


def test_an_unseen_group_is_one_group_in_every_row_and_value():
    data = inlavb.datasets.load("kidney")
    fit = inlavb.fit("Surv(time, status) ~ sex + (1 | id)", data, "exponential", priors={"id.sd": p.Fixed(1)})
    rows = pd.DataFrame({"sex": 1, "id": [999] * 150})
    assert_allclose(fit.survival(rows, 30, average=True), fit.survival(rows[:1], 30), rtol=2e-3)
    ratios = fit.contrast(rows, {"sex": [1, 2]}, "survival_time", ratio=True)
    assert_summarises(ratios, np.exp(-fit.sample(8000, 1)[["sex"]].to_numpy()))


def test_a_quantile_that_is_not_reached():
    data = VETERAN.assign(status=VETERAN.status * (VETERAN.time <= 100), time=VETERAN.time.clip(upper=100))
    fit = inlavb.fit("Surv(time, status) ~ karno", data, "coxph")
    with pytest.warns(InlavbWarning, match=r"row 'well' may not fall to 0.5 by the end of follow-up \(100\)"):
        found = fit.survival_time(PATIENTS)
    assert found.loc["ill"].notna().all()
    assert found.loc["well"].isna().all()
    with pytest.warns(InlavbWarning, match="contrast is NaN"):
        assert fit.contrast(data, {"karno": [40, 80]}, "survival_time")["mean"].isna().all()
    with pytest.warns(InlavbWarning, match="last time in the data, 100"):
        assert fit.restricted_mean(PATIENTS, [101, 100], True)["mean"].isna().tolist() == [True, False]
    with pytest.warns(InlavbWarning, match="last time in the data, 100"):
        assert fit.survival(PATIENTS, 50, given=101)["survival"].isna().all()


def test_a_parameter_with_a_formula_differs_by_row():
    fit = inlavb.fit("Surv(time, status) ~ karno", VETERAN.assign(time=VETERAN.time / 100), Weibull(shape="~ trt"))
    draws = fit.sample(8000, 1, columns="fixed", data=PATIENTS)
    shape = np.exp(draws[["shape:Intercept"]].to_numpy() + draws[["shape:trt"]].to_numpy() * [1, 2])
    risk = np.exp(draws[["ill", "well"]].to_numpy())
    assert_summarises(fit.survival(PATIENTS, 0.2), np.exp(-risk * 0.2**shape))
    assert_summarises(fit.survival_time(PATIENTS), (np.log(2) / risk) ** (1 / shape))


def test_a_curve_that_levels_off():
    generator = np.random.default_rng(5)
    data = pd.DataFrame({"arm": np.arange(400) % 2, "time": generator.exponential(size=400)})
    data["event"] = (generator.random(400) > 0.2 + 0.5 * data.arm) & (data.time < 6)
    data["time"] = data.time.where(data.event, 6)
    fit = inlavb.fit("Surv(time, event) ~ 1", data, Exponential(cure="~ arm"))
    draws = fit.sample(8000, 1)
    rate = np.exp(draws[["Intercept"]].to_numpy())
    cured = special.expit(draws[["cure:Intercept"]].to_numpy() + draws[["cure:arm"]].to_numpy() * [0, 1])
    areas = 9 * cured - (1 - cured) * np.expm1(-9 * rate) / rate
    assert_summarises(fit.contrast(data, {"arm": [0, 1]}, "restricted_mean", 9), np.diff(areas))
    with pytest.warns(InlavbWarning, match="row 1 may never fall to 0.5, since it levels off"):
        medians = fit.survival_time(data[:2])
    assert_summarises(medians[:1], -np.log(1 - 0.5 / (1 - cured[:, :1])) / rate)
    assert medians.loc[1, "q0.5"] == np.inf


def test_net_survival_has_no_kaplan_meier_curve():
    fit = inlavb.fit("Surv(time, status) ~ 1", VETERAN.assign(rate=1e-4), Weibull(expected="rate"))
    with pytest.raises(InlavbError, match="net survival"):
        plots.survival(fit.survival(PATIENTS, [9, 99]), observed=True)


def test_an_average_over_matched_sets_draws_a_warning():
    data = VETERAN.assign(pair=np.arange(len(VETERAN)) % 68)
    fit = inlavb.fit("Surv(time, status) ~ karno + strata(pair)", data, "coxph")
    with pytest.warns(InlavbWarning, match="68 strata of 'pair' have 2 rows on average"):
        fit.survival(data[:3], 50, average=True)


def test_the_hazard_at_the_start_is_its_limit():
    data = VETERAN.assign(later=np.where(VETERAN.status == 1, 1.3 * VETERAN.time, np.inf))
    fit = inlavb.fit("Surv(time, upper=later) ~ 1", data, "coxph", method="laplace")
    assert fit.survival(data[:1], 0).filter(regex="^hazard").isin([0, np.inf]).all(axis=None)


def test_empty_requests(cox):
    assert cox.survival(PATIENTS, []).shape == cox.survival(PATIENTS, [], average=True).shape == (0, 9)
    assert cox.survival_time(PATIENTS[:0]).shape == cox.incidence(PATIENTS[:0], 3).shape == (0, 6)
    found = cox.restricted_mean(PATIENTS.reindex(["gap", "ill"]), 0)["mean"]
    assert_allclose(found, [np.nan, 0])


def test_bad_requests_name_the_cause(cox, constant):
    row = pd.DataFrame({"x": [1]})
    for call, words in [
        (lambda: cox.survival(PATIENTS, 9, given=[1, 2]), "one time"),
        (lambda: cox.survival(PATIENTS, 9, average="trt"), "True or False"),
        (lambda: cox.survival(PATIENTS[:0], 9, average=True), "no rows"),
        (lambda: cox.survival_time(PATIENTS, 50), "between 0 and 1"),
        (lambda: cox.restricted_mean(PATIENTS, -1), "horizon holds -1"),
        (lambda: cox.contrast(None, {"trt": [1, 2]}, "restricted_mean"), "Give times="),
        (lambda: cox.contrast(None, {"trt": [1, 2]}, "survival_time", 0.5), "quantile="),
        (lambda: constant.survival(row, 1), "Name one with response="),
        (lambda: constant.states(row, 1, {"fals": ("a", "b")}), "Did you mean 'falls'"),
        (lambda: constant.states(row, 1, MOVES, "wel"), "Did you mean 'well'"),
        (lambda: constant.states(row, 1, {"falls": "ab"}), "two states"),
        (lambda: constant.states(row, 1, {"falls": ("a", "a")}), "to itself"),
        (lambda: constant.states(row, 1, list(MOVES)), "must be a dict"),
        (lambda: constant.states(row, 1, MOVES | {"succumbs": ("il", "dead")}), "enters 'well', 'il'"),
    ]:
        with pytest.raises(InlavbError, match=words):
            call()
    with pytest.warns(InlavbWarning, match="enters the state 'il'"):
        constant.states(row, 1, MOVES | {"succumbs": ("il", "dead")}, "well")


def test_models_that_do_not_suit_draw_a_warning(cohort):
    data = cohort[:200].assign(stay=lambda rows: rows["last"] - rows["first"])
    fit = inlavb.fit({"falls": "Surv(first, cause == 1) ~ 1", "succumbs": "Surv(stay, dead) ~ 1"}, data, "weibull")
    with pytest.warns(InlavbWarning, match="both have an event in rows"):
        fit.incidence(data[:1], 1)
    with pytest.warns(InlavbWarning, match=r"fit it as Surv\(entered, left, event\)"):
        fit.states(data[:1], 1, {name: MOVES[name] for name in ("falls", "succumbs")})


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.parametrize("given", [0, 40])
def test_observed_curves_are_kaplan_and_meiers(given):
    lifelines = pytest.importorskip("lifelines")
    place = np.arange(len(VETERAN))
    data = VETERAN.assign(entry=place % 3 * VETERAN.time // 4, w=1 + place % 4)
    fit = inlavb.fit("Surv(entry, time, status) ~ trt + karno", data, "exponential", weights="w")
    curves = fit.survival(PATIENTS.assign(karno=60), [0, 100, 300], given=given)
    for table in (curves, curves.loc[["well"]]):
        line = plots.survival(table, observed=True).lines[-1]
        own = data[(data.trt == 2) & (data.time > given)]
        peer = lifelines.KaplanMeierFitter().fit(own.time, own.status, entry=own.entry.clip(given), weights=own.w)
        assert line.get_xdata()[-1] == 300
        assert_allclose(line.get_ydata(), peer.survival_function_at_times(line.get_xdata()))


def test_observed_groups_and_the_table_that_carries_them(cox):
    def groups(curves):
        texts = plots.survival(curves, observed=True).get_legend().get_texts()
        return [text.get_text().partition("Meier: ")[2] for text in texts if "Meier" in text.get_text()]

    assert groups(cox.survival(PATIENTS.assign(trt=1), [9, 99])) == ["karno <= 60", "60 < karno"]
    assert groups(cox.survival(VETERAN, [9, 99], average=True)) == ["all rows"]
    curves = cox.survival(VETERAN.assign(trt=2), [9, 99], average=True)
    assert groups(curves) == ["trt = 2"]
    assert json.loads(json.dumps(curves.attrs))["level"] == 0.95
    with pytest.raises(InlavbError, match="no longer knows the data"):
        groups(pickle.loads(pickle.dumps(curves)))
