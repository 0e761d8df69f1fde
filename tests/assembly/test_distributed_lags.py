"""The term lags(...), against explicit columns and dense algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import priors

FORMULA = "y ~ city + lags(x, order=4, time=day, by=city)"
CURVE = np.array([0.5, 0.8, 0.4, 0.1, 0.0])
HELD = {"gaussian.sd": priors.Fixed(0.5), "x.sd": priors.Fixed(0.1), "*": priors.Flat()}


def make_data():
    """The first four days of each city are only history."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"city": np.repeat(["a", "b"], 40), "day": np.tile(np.arange(40), 2)})
    data["x"] = 3 + generator.normal(size=80)
    return data.assign(y=shifted(data) @ CURVE + 0.5 * generator.normal(size=80))


def shifted(data):
    return np.column_stack([data.groupby("city").x.shift(lag) for lag in range(5)])


DATA = make_data()


@pytest.fixture(scope="module")
def fit():
    return inlavb.fit(FORMULA, DATA.sample(frac=1, random_state=0), priors=HELD)


def test_the_curve_and_its_sums_are_those_of_dense_algebra(fit):
    seen = DATA.y.notna()
    design = np.c_[shifted(DATA), np.ones(80), DATA.city == "b"][seen]
    bends = np.diff(np.eye(5), 2, axis=0)
    penalty = bends.T @ bends
    precision = design.T @ design / 0.25
    precision[:5, :5] += penalty * np.exp(np.log(np.diag(np.linalg.pinv(penalty))).mean()) / 0.01
    covariance = np.linalg.inv(precision)
    mean = covariance @ design.T @ DATA.y[seen] / 0.25
    for key, weights in (("x", np.eye(5, 7)), ("x.cumulative", np.tri(5, 7))):
        assert fit.random[key].index.tolist() == [0, 1, 2, 3, 4]
        np.testing.assert_allclose(fit.random[key]["mean"], weights @ mean, atol=1e-7)
        np.testing.assert_allclose(fit.random[key]["sd"] ** 2, np.diag(weights @ covariance @ weights.T), rtol=1e-5)
    assert fit.fitted["mean"].sort_index().notna().equals(seen)
    assert "Sums over lags" in str(fit) and "8 that lack a full history" in str(fit)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-01", periods=40, tz="Europe/Paris"),
        pd.date_range("2020-01-31", periods=40, freq="ME"),
        pd.period_range("2020-01-01", periods=40, freq="W"),
        1990 + 5 * np.arange(40),
    ],
)
def test_any_even_times_give_the_same_lags(fit, times):
    other = inlavb.fit(FORMULA, DATA.assign(day=times[DATA.day.to_numpy()]), priors=HELD)
    pd.testing.assert_frame_equal(other.random["x"], fit.random["x"], atol=1e-7)


def test_gaps_and_missing_values_cost_the_rows_that_need_them():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 60)).drop(20)
    with pytest.warns(inlavb.InlavbWarning, match="9 of the rows lack a full history"):
        fit = inlavb.fit(FORMULA, data, priors=HELD)
    lost = fit.fitted.index[fit.fitted["mean"].isna() & data.y.notna()]
    assert lost.tolist() == [21, 22, 23, 24, 60, 61, 62, 63, 64]


def test_rows_that_share_a_time_share_its_history(fit):
    twice = pd.concat([DATA, DATA], ignore_index=True).assign(region="r")
    held = HELD | {"gaussian.sd": priors.Fixed(0.5 * 2**0.5)}
    other = inlavb.fit("y ~ city + lags('x', order=4, time='day', by=[region, city])", twice, priors=held)
    pd.testing.assert_frame_equal(other.random["x"], fit.random["x"], atol=1e-7)


def test_new_rows_go_on_from_the_fitted_history_and_may_overrule_it(fit, tmp_path):
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.update().fitted, fit.fitted, atol=1e-7)
    curve, level = fit.random["x"]["mean"].to_numpy(), fit.fixed.loc["Intercept", "mean"]
    later = pd.DataFrame({"city": "a", "day": [41, 40, 4], "x": [7.0, 5.0, 1.0]})
    histories = [[7, 5, *DATA.x[[39, 38, 37]]], [5, *DATA.x[[39, 38, 37, 36]]], [1, *DATA.x[[3, 2, 1, 0]]]]
    for one in (fit, loaded):
        np.testing.assert_allclose(one.predict(later)["mean"], level + np.dot(histories, curve), atol=1e-7)
        with pytest.warns(inlavb.InlavbWarning, match="8 of the rows lack a full history, and get no value"):
            rise = one.predict(DATA.assign(x=DATA.x + 1))["mean"] - one.fitted["mean"]
        np.testing.assert_allclose(rise.dropna(), curve.sum(), atol=1e-7)
    with pytest.raises(inlavb.InlavbError, match="no row has a full history"):
        fit.predict(later.assign(day=[50, 51, 52]))


def test_a_contrast_holds_its_value_over_the_whole_history(fit):
    total = fit.random["x.cumulative"].loc[4]
    assert abs(fit.contrast(None, {"x": [0, 1]})["mean"].item() - total["mean"]) < 0.05 * total["sd"]
    city = fit.fixed.loc["city[T.b]"]
    assert abs(fit.contrast(None, {"city": ["a", "b"]})["mean"].item() - city["mean"]) < 0.05 * city["sd"]


def test_a_transform_keeps_its_meaning_after_saving(tmp_path):
    fit = inlavb.fit("y ~ lags(scale(x), order=4, time=day, by=city, model='ar1', name='x')", DATA, method="laplace")
    fit.save(tmp_path / "fit.inlavb")
    rows = DATA.iloc[[5, 70]]
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit.inlavb").predict(rows), fit.fitted.loc[rows.index])
    assert fit.plot("x.cumulative").get_xlabel() == "lag"
    plt.close("all")


def test_arviz_gets_the_running_sums(fit):
    pytest.importorskip("arviz")
    draws = fit.to_arviz(20).posterior
    np.testing.assert_allclose(draws["x.cumulative"], np.cumsum(draws["x"].to_numpy(), axis=-1))


def test_a_function_of_the_users_keeps_the_name():
    def lags(column):
        return 2 * column

    assert "lags(x)" in inlavb.fit("y ~ lags(x)", DATA).fixed.index


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lags(x, order=4)", "needs time="),
        ("lags(x, time=day)", "needs order="),
        ("lags(x, 4, time=day)", "takes one covariate"),
        ("lags(x, order=4, time=day, group=city)", "no option 'group'"),
        ("lags(x, order=2.5, time=day, by=city)", "whole number of steps"),
        ("lags(x, order=4, time=day)", "rows 0, 40 have the same 'day'.*by="),
        ("lags(x, order=4, time=city)", "must hold numbers, dates"),
        ("lags(x, order=4, time=dya, by=city)", "no column 'dya'"),
        ("lags(city, order=4, time=day, by=city)", "must be numeric"),
        ("lags(x, order=40, time=day, by=city)", "no row has a full history"),
        ("lags(x, order=4, time=day, by=city, model='besag')", "no model 'besag'"),
        ("city:lags(x, order=4, time=day, by=city)", "a term of its own"),
    ],
)
def test_bad_input_is_named(term, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(f"y ~ {term}", DATA)
