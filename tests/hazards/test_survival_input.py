"""Survival data as people keep it: several columns of strata, time 0, and rows that were never at risk."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError
from inlavb._hazards.risk_sets import risk_sets
from inlavb.families import CoxPH

VETERAN = inlavb.datasets.load("veteran")
FORMULA = "Surv(time, status) ~ karno + age"


def assert_same_slopes(one, other, tolerance=1e-6):
    one, other = (fit.fixed.loc[["karno", "age"]] for fit in (one, other))
    assert (one - other).abs().div(other["sd"], axis=0).to_numpy().max() < tolerance


def test_a_spell_is_at_risk_in_the_interval_that_holds_its_end_but_not_its_entry():
    pieces = risk_sets(np.array([0.0, 1, 2, 4]), entry=np.array([0.0, 1, 0.5]), end=np.array([1.0, 3, 2]))
    found = list(zip(pieces.owners, pieces.intervals, pieces.starts, pieces.stops, pieces.is_last))
    assert found == [(0, 0, 0, 1, 1), (1, 1, 1, 2, 0), (1, 2, 2, 3, 1), (2, 0, 0.5, 1, 0), (2, 1, 1, 2, 1)]


@pytest.fixture(scope="module")
def stratified():
    return inlavb.fit(FORMULA, VETERAN, CoxPH(strata=["trt", "prior"], intervals=6))


def test_two_columns_of_strata_are_one_pasted_column(stratified):
    pasted = VETERAN.assign(both=VETERAN["trt"].astype(str) + ":" + VETERAN["prior"].astype(str))
    right = inlavb.fit(FORMULA, pasted, CoxPH(strata="both", intervals=6))
    np.testing.assert_allclose(stratified.fixed, right.fixed, rtol=1e-6)
    assert stratified.random["baseline"].index.tolist() == right.random["baseline"].index.tolist()
    curves = stratified.survival(VETERAN[::40], [30, 90]), right.survival(pasted[::40], [30, 90])
    np.testing.assert_allclose(*curves, rtol=1e-5)
    np.testing.assert_allclose(stratified.predict(VETERAN[::40]), right.predict(pasted[::40]), rtol=1e-5)


def test_two_columns_of_strata_are_saved(stratified, tmp_path):
    stratified.save(tmp_path / "fit")
    loaded = inlavb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.survival(VETERAN[::40], [30]), stratified.survival(VETERAN[::40], [30]))


def test_a_combination_without_data_has_no_baseline():
    rows = VETERAN[(VETERAN["trt"] == 1) | (VETERAN["prior"] == 0)]
    fit = inlavb.fit(FORMULA, rows, CoxPH(strata=("trt", "prior"), intervals=3))
    with pytest.raises(InlavbError, match="stratum '2:10'"):
        fit.survival(VETERAN.drop(rows.index), [30])


@pytest.mark.parametrize(("more", "count"), [("", 3), ("+ trt", 2), ("+ C(trt) * C(prior)", 0), ("+ 0", 4)])
def test_strata_get_only_the_levels_that_the_formula_lacks(more, count):
    fit = inlavb.fit(FORMULA + more, VETERAN, CoxPH(strata=["trt", "prior"], intervals=3), method="laplace")
    assert fit.fixed.index.str.startswith("C(trt:prior)").sum() == count
    assert len(fit.fixed) == 6


def test_labels_with_colons_stay_distinct_strata():
    odd = VETERAN["trt"] == 1
    rows = VETERAN.assign(a=np.where(odd, "x:y", "x"), b=np.where(odd, "z", "y:z"))
    fit = inlavb.fit(FORMULA, rows, CoxPH(strata=["a", "b"], intervals=3))
    assert_same_slopes(fit, inlavb.fit(FORMULA, rows, CoxPH(strata="a", intervals=3)))


def test_strata_are_names():
    assert repr(CoxPH(strata=["a", "b", "a"])) == "CoxPH(baseline='rw1', strata=['a', 'b'])"
    assert CoxPH(strata=["a"]).strata == "a"
    with pytest.raises(InlavbError, match="a column's name"):
        CoxPH(strata=VETERAN["celltype"])


@pytest.mark.parametrize("family", [CoxPH(), CoxPH(intervals=5, strata="trt")], ids=repr)
def test_a_cox_model_takes_time_zero_as_before_all_others(family, tmp_path):
    early = np.arange(len(VETERAN)) % 10 == 9
    assert set(VETERAN["status"][early]) == {0, 1}
    fit, right = (inlavb.fit(FORMULA, VETERAN.assign(time=VETERAN["time"].mask(early, t)), family) for t in (0, 0.5))
    assert_same_slopes(fit, right)
    assert fit.criteria.waic == pytest.approx(right.criteria.waic)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").survival(VETERAN[:2], 9), fit.survival(VETERAN[:2], 9))


@pytest.mark.parametrize("family", ["coxph", "weibull", "lognormal"])
def test_rows_that_are_censored_as_they_enter_say_nothing(family):
    rows = VETERAN.assign(start=VETERAN["time"] // 3)
    empty = np.arange(len(rows)) % 15 == 2
    rows.loc[empty, "time"] = rows["start"]
    rows.loc[empty, "status"] = 0
    rows.loc[2, ["start", "time"]] = 0
    fit, right = (inlavb.fit("Surv(start, time, status) ~ karno + age", one, family) for one in (rows, rows[~empty]))
    assert_same_slopes(fit, right)
    assert fit.linear_predictor.notna().all(axis=None)


def test_an_event_needs_time_at_risk():
    with pytest.raises(InlavbError, match="not after its entry time.*half a day"):
        inlavb.fit("Surv(time, time, status) ~ karno", VETERAN, "coxph")
    with pytest.raises(InlavbError, match="not positive.*coxph"):
        inlavb.fit("Surv(time - 1, status) ~ karno", VETERAN, "weibull")
    with pytest.raises(InlavbError, match="0 in every row"):
        inlavb.fit("Surv(0 * time, status) ~ karno", VETERAN, "coxph")
