import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb import priors as p
from inlavb.families import CoxPH

lifelines = pytest.importorskip("lifelines")
VAGUE = {"Intercept": p.Flat(), "*": p.Normal(0, 100)}
COVARIATES = {"veteran": "trt + karno + age + celltype", "lung": "age + sex + ecog"}
PATIENTS = pd.DataFrame({"karno": [40, 80], "trt": [1, 2], "celltype": ["large", "adeno"]}, index=["ill", "well"])


def load(name):
    data = inlavb.datasets.load(name)
    if name == "lung":
        data = data.assign(status=(data.status == data.status.max()) * 1, ecog=data["ph.ecog"]).dropna(subset="ecog")
    else:
        data = data.astype({"celltype": object})
    return data.assign(start=np.random.default_rng(0).uniform(0, 0.6, len(data)) * np.minimum(data.time, 200))


def assert_agree(fit, peer):
    gaps = (fit.fixed["mean"][peer.params_.index] - peer.params_) / peer.standard_errors_
    assert gaps.abs().max() < 0.1
    np.testing.assert_allclose(fit.fixed["sd"][peer.params_.index], peer.standard_errors_, rtol=0.02)


@pytest.mark.parametrize("name", ["veteran", "lung"])
@pytest.mark.parametrize("delayed", [False, True])
def test_cox_matches_lifelines(name, delayed):
    data, entry = load(name), ", entry=start" * delayed
    fit = inlavb.fit(f"Surv(time, status{entry}) ~ {COVARIATES[name]}", data, "coxph")
    options = {"formula": COVARIATES[name], "entry_col": "start" if delayed else None}
    assert_agree(fit, lifelines.CoxPHFitter().fit(data, "time", "status", **options))


@pytest.mark.parametrize(
    ("name", "covariates", "strata"), [("veteran", "trt + karno + age", "celltype"), ("lung", "age + ecog", "sex")]
)
def test_strata_match_lifelines(name, covariates, strata):
    data = load(name)
    fit = inlavb.fit(f"Surv(time, status) ~ {covariates}", data, CoxPH(strata=strata))
    assert_agree(fit, lifelines.CoxPHFitter().fit(data, "time", "status", formula=covariates, strata=strata))


def test_start_stop_rows_match_lifelines():
    data = load("lung").reset_index(names="id")
    early = data.assign(start=0.0, status=data.status * (data.time <= 180), time=data.time.clip(upper=180), late=0.0)
    late = data[data.time > 180].assign(start=180.0, late=lambda rows: rows.ecog - 1)
    rows = pd.concat([early, late], ignore_index=True)[["id", "start", "time", "status", "sex", "ecog", "late"]]
    fit = inlavb.fit("Surv(start, time, status) ~ sex + ecog + late", rows, "coxph")
    assert_agree(fit, lifelines.CoxTimeVaryingFitter().fit(rows, "status", "start", "time", id_col="id"))


@pytest.mark.parametrize(
    ("family", "peer"), [("weibull", "Weibull"), ("lognormal", "LogNormal"), ("loglogistic", "LogLogistic")]
)
@pytest.mark.parametrize("delayed", [False, True])
def test_parametric_curves_match_lifelines(family, peer, delayed):
    data, times = load("lung"), [100.0, 300.0, 700.0]
    shape = {} if family == "lognormal" else {f"{family}.shape": p.Uniform(0.1, 10)}
    fit = inlavb.fit(f"Surv(time, status{', entry=start' * delayed}) ~ sex + ecog", data, family, priors=VAGUE | shape)
    options = {"formula": "sex + ecog", "entry_col": "start" if delayed else None}
    peer = getattr(lifelines, f"{peer}AFTFitter")().fit(data, "time", "status", **options)
    new = pd.DataFrame({"sex": [1, 2], "ecog": [2.0, 0.0]})
    curves = fit.survival(new, times)
    for name, method in [("survival", "survival_function"), ("cumulative_hazard",) * 2, ("hazard",) * 2]:
        wanted = getattr(peer, f"predict_{method}")(new, times=times).to_numpy().T.ravel()
        sd = (curves[f"{name}_upper"] - curves[f"{name}_lower"]) / 3.92
        assert ((curves[name] - wanted).abs() < 0.35 * sd).all()


@pytest.mark.parametrize("family", ["exponential", CoxPH(intervals=1)])
def test_constant_hazard_has_gamma_bands(family):
    data = load("veteran")
    fit = inlavb.fit("Surv(time, status) ~ 1", data, family)
    rate = stats.gamma(data.status.sum(), scale=1 / data.time.sum())
    found = fit.survival(data.iloc[:1], [0, 50], level=0.9)
    band = np.array([rate.mean(), *rate.ppf([0.05, 0.95])])
    np.testing.assert_allclose(found.filter(regex="^hazard"), [band, band], rtol=0.008)
    np.testing.assert_allclose(found.filter(like="cumulative"), [0 * band, 50 * band], rtol=0.008)
    np.testing.assert_allclose(found.filter(like="survival").iloc[1], np.exp(-50 * band[[0, 2, 1]]), rtol=0.005)


def test_weibull_bands_match_the_posterior_on_a_grid():
    data = load("veteran")
    fit = inlavb.fit("Surv(time, status) ~ 1", data, "weibull", priors={"weibull.shape": p.Uniform(0.3, 2)})
    shapes, events = np.linspace(0.5, 1.2, 701), data.status.sum()
    totals = (data.time.to_numpy() ** shapes[:, None]).sum(axis=1)
    logs = events * np.log(shapes / totals) + shapes * (data.status @ np.log(data.time))
    weights = np.exp(logs - logs.max())
    for (_, time), row in fit.survival(data.iloc[:1], [2, 100, 900]).iterrows():
        ends = row[["cumulative_hazard_lower", "cumulative_hazard_upper"]].to_numpy()[:, None]
        levels = stats.gamma.cdf(ends * totals / time**shapes, events) @ weights / weights.sum()
        np.testing.assert_allclose(stats.norm.ppf(levels), [-1.96, 1.96], atol=0.1)
    assert fit.survival(data.iloc[:1], 0).iloc[0][["survival", "hazard"]].tolist() == [1, np.inf]


@pytest.fixture(scope="module")
def stratified():
    return inlavb.fit("Surv(time, status) ~ karno", load("veteran"), CoxPH(strata="celltype", cuts=[20, 60, 150]))


def test_cox_curves_follow_from_the_draws(stratified):
    curves = stratified.survival(PATIENTS, [20, 100])
    assert curves.index.names == ["row", "time"]
    draws = stratified.sample(20_000, columns="baseline", data=PATIENTS)
    for label, stratum in PATIENTS.celltype.items():
        rates = np.exp(draws[[f"baseline[{k},{stratum}]" for k in range(3)]].add(draws[label], axis=0)).to_numpy()
        total, row = rates @ [20, 40, 40], curves.loc[label, 100]
        np.testing.assert_allclose(
            row.filter(like="cumulative"), [total.mean(), *np.quantile(total, [0.025, 0.975])], rtol=0.03
        )
        assert row["survival"] == pytest.approx(np.exp(-total).mean(), abs=0.005)
        np.testing.assert_allclose(curves.loc[label, "hazard"], rates.mean(axis=0)[[0, 2]], rtol=0.02)


def test_cox_curves_match_lifelines():
    data, times = load("veteran"), [30.0, 100.0, 300.0]
    curves = inlavb.fit("Surv(time, status) ~ karno", data, "coxph").survival(PATIENTS, times)
    peer = lifelines.CoxPHFitter().fit(data, "time", "status", formula="karno")
    wanted = peer.predict_survival_function(PATIENTS, times=times).to_numpy().T.ravel()
    assert ((curves.survival_lower < wanted) & (wanted < curves.survival_upper)).all()
    np.testing.assert_allclose(curves["survival"], wanted, atol=0.06)


def test_an_unseen_frailty_widens_the_band():
    data = inlavb.datasets.load("kidney")
    fit = inlavb.fit("Surv(time, status) ~ sex + (1 | id)", data, "coxph", priors={"id.sd": p.Fixed(1)})
    curves = fit.survival(pd.DataFrame({"sex": 1, "id": [1, 999]}), 50)
    seen, unseen = np.log(curves.hazard_upper / curves.hazard_lower) / 3.92
    assert seen < 0.9 and 1 < unseen < 1.25


def test_edges_and_bad_input(stratified):
    with pytest.warns(InlavbWarning, match="ends at the last time in the data, 999"):
        curves = stratified.survival(PATIENTS.reindex(["ill", "gap"]), [999, 1000])
    assert curves["survival"].notna().tolist() == [True, False, False, False]
    assert stratified.survival(PATIENTS.iloc[:0], [1]).shape == (0, 9)
    for call, message in [
        (lambda: stratified.survival(PATIENTS, [-1]), "from 0"),
        (lambda: stratified.survival(PATIENTS, [np.nan]), "finite"),
        (lambda: stratified.survival(PATIENTS, 1, level=95), "level"),
        (lambda: stratified.survival(PATIENTS.assign(celltype="other"), 1), "'other'"),
        (lambda: stratified.predict(PATIENTS, "observation"), "fit.survival"),
        (lambda: inlavb.fit("time ~ 1", load("lung")).survival(PATIENTS, 1), "survival family"),
        (lambda: inlavb.fit("Surv(time, status, entry=time + 1) ~ 1", load("lung"), "coxph"), "entry"),
    ]:
        with pytest.raises(InlavbError, match=message):
            call()
