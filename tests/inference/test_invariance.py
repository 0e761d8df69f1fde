"""What must not change a fit: the order of rows, rows without a response, units, threads and the back end."""

import os

import geopandas
import numpy as np
import pandas as pd
import pytest
from engine_checks import gap, simulate

import inlavb

DATA = simulate(1, 150)
CASES = [
    ('y ~ x + f(z, model="rw2") + (1 | g)', "gaussian"),
    ('count ~ scale(x) + f(east, north, model="matern", max_edge=EDGE)', "poisson"),
    ('Surv(time, event) ~ x + f(z, model="rw1", bins=10)', "coxph"),
    ('(hits > 0) ~ x + (1 | g) + f(day, model="rw2", cyclic=True)', "binomial"),
]
EDGE = (0.15, 0.5)


def worst_gap(fit, other):
    rows = other.linear_predictor.index
    pairs = [
        (fit.fixed, other.fixed),
        (fit.hyper, other.hyper),
        (fit.linear_predictor.loc[rows], other.linear_predictor),
    ]
    pairs += [(fit.random[name].loc[table.index], table) for name, table in other.random.items()]
    return max(gap(*pair) for pair in pairs)


@pytest.mark.parametrize(("formula", "family"), CASES)
def test_shuffled_rows_and_rows_without_a_response(formula, family):
    extra = simulate(2, 30).assign(y=np.nan, count=np.nan, time=np.nan, hits=np.nan, g=np.arange(30))
    extra = extra.assign(x=extra.x + 3, z=extra.z * 1.2).set_axis(range(1000, 1030))
    both = pd.concat([DATA, extra]).sample(frac=1, random_state=0)
    before = both.copy()
    fit = inlavb.fit(formula, both, family)
    assert worst_gap(fit, inlavb.fit(formula, DATA, family)) < 0.01
    assert fit.fitted.index.equals(both.index) and np.isfinite(fit.fitted).all(axis=None)
    pd.testing.assert_frame_equal(both, before)


def test_units_change_only_the_units_of_the_answer():
    formula = 'y ~ x + f(z, model="rw2") + f(east, north, model="matern", max_edge=edge)'
    edge = np.array(EDGE)
    plain = inlavb.fit(formula, DATA)
    edge = edge * 1e5
    other = DATA.assign(
        y=DATA.y * 1e-3, x=DATA.x * 1e4, z=DATA.z * 60 + 7, east=DATA.east * 1e5 + 4e5, north=DATA.north * 1e5
    )
    fit = inlavb.fit(formula, other)
    assert gap(fit.fixed.div([1e-3, 1e-7], axis=0), plain.fixed) < 0.01
    assert gap(fit.hyper.div(np.where(fit.hyper.index == "space.range", 1e5, 1e-3), axis=0), plain.hyper) < 0.01
    assert gap(fit.fitted * 1e3, plain.fitted) < 0.01


def test_a_cox_model_ignores_the_unit_of_time():
    days, years = (inlavb.fit(f"Surv(time * {unit}, event) ~ x", DATA, "coxph") for unit in (365.25, 1))
    assert gap(days.fixed.loc[["x"]], years.fixed.loc[["x"]]) < 0.01
    assert gap(days.random["baseline"], years.random["baseline"]) < 0.01


def test_repeats_and_threads(monkeypatch):
    fits = []
    for threads in ("1", "2", "2"):
        monkeypatch.setenv("INLAVB_THREADS", threads)
        fits.append(inlavb.fit(CASES[1][0], DATA, "poisson"))
    assert worst_gap(fits[0], fits[1]) < 1e-6
    pd.testing.assert_frame_equal(fits[1].tidy(), fits[2].tidy(), check_exact=True)


@pytest.mark.parametrize(("formula", "family"), CASES)
def test_both_back_ends_agree(formula, family, monkeypatch):
    if not os.environ.get("INLAVB_REQUIRE_CHOLMOD"):
        pytest.importorskip("sksparse.cholmod", reason="needs the extra [cholmod]")
    builtin = inlavb.fit(formula, DATA, family)
    monkeypatch.setenv("INLAVB_BACKEND", "cholmod")
    assert worst_gap(inlavb.fit(formula, DATA, family), builtin) < 0.01


def test_the_headline_formula_on_longitude_and_latitude():
    data = simulate(4, 250).rename(columns={"x": "age", "z": "wbc"})
    data["y"] += np.sin(2 * np.pi * data.day / 20)
    places = geopandas.points_from_xy(-3 + data.east, 53 + data.north)
    frame = geopandas.GeoDataFrame(data, geometry=places, crs=4326)
    fit = inlavb.fit('y ~ age + wbc + f(space, model="matern") + f(day, model="rw2", cyclic=True)', frame)
    assert list(fit.hyper.index) == ["gaussian.sd", "space.range", "space.sd", "day.sd"]
    assert fit.fixed.loc["age", "q0.025"] < 0.4 < fit.fixed.loc["age", "q0.975"]
    assert 10 < fit.hyper.loc["space.range", "q0.5"] < 500
    assert np.corrcoef(fit.random["day"]["mean"], np.sin(2 * np.pi * np.arange(1, 21) / 20))[0, 1] > 0.95
    assert "km" in repr(fit) and "period 20" in repr(fit)


def test_an_ordinal_slope_ignores_its_covariates_origin():
    data = DATA.assign(grade=np.searchsorted([-0.5, 0.3, 1.0], DATA.y), year=2000 + 5 * DATA.x)
    far, near = (inlavb.fit(f"grade ~ {term}", data, "ordinal") for term in ("year", "center(year)"))
    assert max(gap(far.fixed.set_axis(near.fixed.index), near.fixed), gap(far.hyper, near.hyper)) < 0.01
    assert gap(far.predict(data.head(3), scale="link"), near.linear_predictor.head(3)) < 0.01
    assert "measure 'year' from" in " ".join(repr(far).split())


def test_a_field_with_no_signal_converges_on_its_plateau():
    generator = np.random.default_rng(1)
    for _ in range(4):
        data = DATA.assign(count=generator.poisson(1.2, len(DATA)))
        fit = inlavb.fit('count ~ f(east, north, model="matern")', data, "poisson")
        assert fit.hyper.loc["space.sd", "q0.025"] < 0.1
