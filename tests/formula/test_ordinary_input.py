"""Awkward names, dates, nested factors and counts with rounding error give the fit of their plain forms."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from formula_checks import assert_alike, assert_replays, clinic, quick
from numpy.testing import assert_allclose

from inlavb import InlavbError, InlavbWarning, families
from inlavb import priors as p

DATA = clinic()
START = pd.Timestamp("2019-03-01")


@pytest.mark.parametrize(
    "names",
    [
        ("NO₂", "dose_\u00b5g", "temp°C"),
        ("ﬁeld", unicodedata.normalize("NFD", "âge"), "आयु"),
        ("\u00b5", "\u03bc", "yield"),
        ("`a-b`", "`a b`", "`a b c`"),
        ("`it's`", '`6"`', "`(a]\\`"),
    ],
)
def test_names_that_python_would_respell_or_merge(names, tmp_path):
    template = "y ~ scale({0}) + scale({1}) + log({1}):{0} + C({2}) + offset({0} / 9) + f({2}, by={0}, name='t')"
    data = DATA.rename(columns={plain: name.strip("`") for plain, name in zip(["x", "z", "k"], names)})
    options = {"priors": {"t.sd": p.Fixed(0.2)}}
    fit = quick(template.format(*names), data, **options)
    assert_alike(fit.fixed, quick(template.format("x", "z", "k"), DATA, **options).fixed)
    assert names[0].strip("`") in fit.fixed.index[1]
    assert_replays(fit, data, tmp_path)


def test_unused_nested_polars_columns_change_nothing():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({name: DATA[name].to_numpy() for name in ("y", "x", "z")}).with_columns(
        place=polars.struct("x", "z"),
        several=polars.concat_list("x", "z"),
        pair=polars.concat_list("x", "z").list.to_array(2),
        long=polars.col("y").cast(polars.Int128),
        nothing=None,
    )
    assert_alike(quick("long ~ x", frame).fixed, quick("y ~ x", DATA).fixed)
    for name in ("place", "several", "pair"):
        with pytest.raises(InlavbError, match=name):
            quick(f"y ~ {name}", frame)


def dated():
    entry = DATA.days // 3 * (DATA.index % 2)
    numbers = {"enter": entry, "days": DATA.days, "late": (DATA.days + 9).where(DATA.event == 1)}
    spans = {f"{name}_span": pd.to_timedelta(values, unit="D") for name, values in numbers.items()}
    dates = {f"{name}_date": START + spans[f"{name}_span"] for name in numbers}
    return DATA.assign(**numbers, **spans, **dates)


@pytest.mark.parametrize(
    ("timed", "plain"),
    [
        ("days_span", "days"),
        ("Surv(days_span, event, entry=0)", "Surv(days, event)"),
        ("Surv(days_span, event, entry=enter_span)", "Surv(enter, days, event)"),
        ("Surv(days_span, upper=late_span)", "Surv(days, upper=late)"),
        ("Surv(days_date - enter_date, event)", "Surv(days - enter, event)"),
        ("Surv(enter_date, days_date, event)", "Surv(enter, days, event)"),
        ("Surv(days_date, upper=late_date, entry=enter_date)", "Surv(days, upper=late, entry=enter)"),
    ],
)
def test_timedeltas_and_dates_count_in_days(timed, plain, tmp_path):
    data = dated()
    fit, wanted = quick(f"{timed} ~ x", data, "weibull"), quick(f"{plain} ~ x", data, "weibull")
    assert_alike(fit.fixed, wanted.fixed)
    curves = wanted.survival(data.head(2), [1.5, 30])
    for one in (fit, assert_replays(fit, data, tmp_path)):
        assert "in days" in str(one)
        for times in ([1.5, 30], pd.to_timedelta(["36h", "30D"]), [datetime.timedelta(1.5), np.timedelta64(30, "D")]):
            assert_allclose(one.survival(data.head(2), times), curves, rtol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates.dt.date,
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates.astype("timestamp[us][pyarrow]"),
    ],
)
def test_dates_in_any_type(form, tmp_path):
    pytest.importorskip("pyarrow")
    data = dated()
    data = data.assign(enter_date=form(data.enter_date), days_date=form(data.days_date))
    family = families.CoxPH(cuts=pd.to_timedelta([40, 90], unit="D"))
    fit = quick("Surv(enter_date, days_date, event) ~ x", data, family)
    wanted = quick("Surv(enter, days, event) ~ x", data, families.CoxPH(cuts=[40, 90]))
    assert "since 2019-03-01" in " ".join(str(fit).split())
    loaded = assert_replays(fit, data, tmp_path)
    assert_allclose(loaded.survival(data[:2], data.days_date[0]), wanted.survival(data[:2], data.days[0]), rtol=1e-5)
    assert_alike(*(quick(f"Surv(days{end} - enter{end}) ~ x", data, "exponential").fixed for end in ("", "_date")))


@pytest.mark.parametrize(
    ("response", "words"),
    [
        ("Surv(days_date, event)", "when follow-up starts"),
        ("Surv(enter, days_span, event)", "'days_span' holds timedeltas but 'enter'"),
        ("Surv(enter_span, days_date, event)", "holds dates but 'enter_span' holds timedeltas"),
        ("Surv(enter_date, days_date.dt.tz_localize('UTC'), event)", "time zone"),
        ("Surv(days_date, enter_date, event)", "not after its entry"),
        ("Surv(enter_date, days_date.astype(str), event)", "pd.to_datetime"),
        ("Surv(text - text, event)", "pd.to_datetime"),
    ],
)
def test_times_that_do_not_fit_together(response, words):
    with pytest.raises(InlavbError, match=words):
        quick(f"{response} ~ x", dated().assign(text="01/03/2019"), "weibull")


def test_curves_take_only_times_of_the_fits_kind():
    for response, times in (("days", pd.Timedelta(days=3)), ("days_span", [START])):
        with pytest.raises(InlavbError, match="times holds"):
            quick(f"Surv({response}, event) ~ x", dated(), "exponential").survival(DATA, times)


NESTED = DATA.assign(region=np.select([DATA.id < 5, DATA.id < 11], ["north", "south"], "west"), level=DATA.y + DATA.z)


@pytest.mark.parametrize("terms", ["region + C(id)", "region / C(id)", "C(id) * region", "0 + region:C(id)"])
def test_nested_factors_give_the_least_squares_fit(terms, tmp_path):
    with pytest.warns(InlavbWarning, match="left out"):
        fit = quick(f"level ~ x + {terms}", NESTED, "gaussian", priors={"*": p.Flat()})
    design = np.c_[NESTED.x, pd.get_dummies(NESTED.id)].astype(float)
    assert len(fit.fixed) == 13
    assert_allclose(fit.fitted["mean"], design @ np.linalg.lstsq(design, NESTED.level)[0], atol=1e-6)
    loaded = assert_replays(fit, NESTED, tmp_path)
    with pytest.raises(InlavbError, match="combination of levels in row 0"):
        loaded.predict(NESTED.head(1).assign(region="south"))


def test_columns_that_priors_tell_apart_or_hold_all_stay():
    data = NESTED.replace("west", "south")
    with pytest.warns(InlavbWarning, match="only their priors"):
        assert len(quick("y ~ region + C(id)", data).fixed) == 13
    with pytest.warns(InlavbWarning, match="left out"):
        assert len(quick("y ~ region + C(id)", data, priors={"*": p.Flat()}).fixed) == 12
    gappy = DATA[(DATA.arm != "b") | (DATA.k != 2)]
    assert len(quick("y ~ arm * C(k)", gappy, priors={"arm[T.b]:C(k)[T.2]": p.Fixed(0)}).fixed) == 12


@pytest.mark.parametrize("family", ["poisson", "zinb", "binomial"])
def test_counts_with_rounding_error_are_whole(family):
    options = {"trials": "n"} if family == "binomial" else {}
    rates = (DATA[["hits", "n"]] / 7).astype(np.float32)
    rough = DATA.assign(**(rates.astype(float) * 7 - 1e-12))
    assert (rough.hits != DATA.hits).all()
    assert_alike(*(quick("hits ~ x", data, family, **options).fixed for data in (rough, DATA)))


def test_fractional_counts_are_offered_a_way_that_works():
    shared = DATA.assign(y=DATA.y + 0.25)
    with pytest.raises(InlavbError, match=r"fractional.*round\(y\).*tweedie"):
        quick("y ~ x", shared)
    assert_alike(quick("round(y) ~ x", shared).fixed, quick("y ~ x", DATA).fixed)
    with pytest.raises(InlavbError, match="fractional"):
        quick("y ~ x", DATA.assign(y=DATA.y + 4_000_000.5))
