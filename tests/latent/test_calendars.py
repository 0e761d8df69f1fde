"""Time as people keep it: ordered classes, periods, codes such as 201912, and cycles with a part missing."""

import numpy as np
import pandas as pd
import pytest
from latent_checks import build
from numpy.testing import assert_allclose

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb import priors as p

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
TERMS = {
    "rw1": 'f(t, model="rw1")',
    "rw2": 'f(t, model="rw2")',
    "cycle": 'f(t, model="rw2", cyclic=True, period=12)',
    "ar1": 'f(t, model="ar1")',
    "ar": 'f(t, model="ar", order=2)',
    "ou": 'f(t, model="ou")',
    "seasonal": 'f(t, model="seasonal", period=3)',
    "replicated": 'f(t, model="ar1", replicate=g)',
    "groups ar1": 'f(g, name="t", group=t, group_model="ar1")',
    "groups rw1": 'C(g) + f(g, name="t", group=t, group_model="rw1")',
}
SPELLINGS = {
    "classes": lambda steps: pd.Categorical.from_codes(steps, MONTHS, ordered=True),
    "periods": lambda steps: pd.period_range("2019-07", periods=12, freq="M")[steps],
}
HELD = {"t.sd": p.Fixed(0.7), "gaussian.sd": p.Fixed(0.4)}


def monthly():
    """April and December have no rows, and June and November no response."""
    generator = np.random.default_rng(0)
    steps = generator.permutation(np.repeat([0, 1, 2, 4, 5, 6, 7, 8, 9, 10], 6))
    y = np.where(np.isin(steps, [5, 10]), np.nan, np.sin(steps / 2) + generator.normal(0, 0.4, len(steps)))
    return pd.DataFrame({"t": steps, "g": np.arange(len(steps)) % 2, "y": y})


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("term", TERMS)
def test_classes_and_periods_are_steps(term, spelling, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data, spell, formula = monthly(), SPELLINGS[spelling], f"y ~ {TERMS[term]}"
    counted = inlavb.fit(formula, data, priors=HELD)
    named = inlavb.fit(formula, data.assign(t=spell(data.t.to_numpy())), priors=HELD)
    assert_allclose(named.random["t"], counted.random["t"], atol=1e-5)
    labels, steps = (fit.random["t"].index.get_level_values("t") for fit in (named, counted))
    assert list(labels) == list(spell(steps.to_numpy()))

    new = pd.DataFrame({"t": [11, 3, 7], "g": 1})
    named.save(tmp_path / "fit.inlavb")
    for fit in (named, inlavb.load(tmp_path / "fit.inlavb")):
        assert_allclose(fit.predict(new.assign(t=spell(new.t.to_numpy()))), counted.predict(new), atol=1e-5)
    assert named.plot("t") is not None
    pyplot.close("all")


def test_classes_keep_their_names_and_their_whole_cycle():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = monthly().assign(month=lambda rows: SPELLINGS["classes"](rows.t))
    fit = inlavb.fit('y ~ f(month, model="rw1", cyclic=True, name="t")', data, priors=HELD)
    assert list(fit.random["t"].index) == MONTHS
    assert [label.get_text() for label in fit.plot("t").get_xticklabels()] == MONTHS
    pyplot.close("all")
    found = fit.predict(pd.DataFrame({"month": ["Dec"]}), "link", terms="t")["mean"].item()
    assert found == pytest.approx(fit.marginal("t", "Dec").mean, abs=1e-6)
    with pytest.raises(InlavbError, match="'month' has 'Sept' in row 0"):
        fit.predict(pd.DataFrame({"month": ["Sept"]}))


def test_every_other_class_is_two_steps():
    effect = build("ar", SPELLINGS["classes"]([0, 2, 4, 6]), order=1)
    assert list(effect.tables[""].labels) == MONTHS[:7]


def test_the_classes_of_a_cut_made_in_the_formula():
    data = monthly().dropna()
    cut = inlavb.fit('y ~ f(pd.cut(t, np.arange(-1, 12)), model="rw2", name="t")', data, priors=HELD)
    assert_allclose(cut.random["t"], inlavb.fit('y ~ f(t, model="rw2")', data, priors=HELD).random["t"], atol=1e-6)


def test_ordered_numbers_keep_their_values():
    assert build("rw1", pd.Categorical([1, 2, 10], ordered=True)).tables[""].labels.tolist() == [1, 2, 10]
    with pytest.warns(InlavbWarning, match="'x' is read by its values"):
        build("rw1", pd.Categorical([11, 12, 1, 2], [11, 12, 1, 2], ordered=True))


@pytest.mark.parametrize(
    ("options", "message"), [({"bins": 3}, "classes already"), ({"cyclic": True, "period": 13}, "declares 12")]
)
def test_what_classes_cannot_take(options, message):
    with pytest.raises(InlavbError, match=message):
        build("rw1", SPELLINGS["classes"](np.arange(12)), **options)


def coded(frequency, pattern, count=30):
    return pd.date_range("2019-11-04", periods=count, freq=frequency).strftime(pattern).astype(float)


QUARTERS = pd.period_range("2019Q2", periods=9, freq="Q")


@pytest.mark.parametrize(
    "codes",
    [
        coded("MS", "%Y%m"),
        coded("MS", "%y%m"),
        coded("MS", "%Y.%m"),
        coded("W-MON", "%G%V"),
        coded("D", "%Y%m%d"),
        coded("MS", "%Y%m%d"),
        coded("D", "%Y%j", 70),
        coded("h", "%Y%m%d%H"),
        QUARTERS.year * 10 + QUARTERS.quarter,
        QUARTERS.year * 100 + QUARTERS.quarter,
        QUARTERS.year + QUARTERS.quarter / 10,
    ],
)
def test_codes_draw_a_warning_whose_remedy_counts_evenly(codes):
    with pytest.warns(InlavbWarning, match="'x' looks like codes") as caught:
        build("rw1", codes)
    remedy = str(caught[0].message).partition("such as ")[2].removesuffix(".")
    mended = eval(remedy, {"pd": pd, "data": pd.DataFrame({"x": codes})})
    assert build("ar", mended, order=1).structure.size == len(codes)


@pytest.mark.parametrize("model", ["rw2", "ar1", "ou", "ar", "group"])
def test_every_time_model_notices_codes(model):
    codes = coded("MS", "%Y%m", 8)
    with pytest.warns(InlavbWarning, match="201912 and 202001 lie 89 apart"):
        if model == "group":
            build("iid", np.arange(8) % 2, group=codes, group_model="ar1")
        else:
            build(model, codes, **({"order": 1} if model == "ar" else {}))


def test_a_forecast_across_the_years_end_notices_codes():
    fit = inlavb.fit('y ~ f(t, model="rw1")', monthly().assign(t=lambda rows: rows.t + 201901), priors=HELD)
    with pytest.warns(InlavbWarning, match="a year and a month"):
        fit.predict(pd.DataFrame({"t": [202001]}))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1901, 2013),
        [1901, 1905, 1911, 2001, 2011],
        2001 + np.arange(40) / 12,
        (2001 + np.arange(40) / 10).round(1),
        np.arange(201901, 201913),
        np.arange(2000, 2010) * 100 + 6,
        np.arange(190_000, 210_000, 500),
        np.random.default_rng(0).integers(190_000, 210_000, 30),
        np.arange(20_001, 20_030),
    ],
)
def test_plain_numbers_are_not_taken_for_codes(values):
    assert build("ou", values).structure.size == len(values)


def cycle(name, values, options=""):
    data = pd.DataFrame({name: values, "y": np.cos(np.arange(len(values)))})
    return inlavb.fit(f'y ~ f({name}, name="t", model="rw1", cyclic=True{options})', data, priors=HELD)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("month", range(1, 11)),
        ("birthMonth", range(1, 8)),
        ("hour_of_day", range(18)),
        ("hour", range(25)),
        ("weekday", range(5)),
        ("day", range(1, 6)),
        ("week", range(1, 41)),
        ("doy", range(1, 301)),
        ("x", range(7, 19)),
        ("angle", range(0, 360, 30)),
        ("x", pd.period_range("2020-03", "2020-10", freq="M")),
        ("month", pd.Categorical(MONTHS[2:9], MONTHS[2:9], ordered=True)),
    ],
)
def test_part_of_a_cycle_draws_a_warning_until_its_period_is_given(name, values):
    with pytest.warns(InlavbWarning, match=f"the column '{name}'") as caught:
        doubted = cycle(name, values)
    confirmed = cycle(name, values, ", " + str(caught[0].message).rpartition(" ")[2].removesuffix("."))
    assert confirmed.random["t"].equals(doubted.random["t"])


@pytest.mark.parametrize(
    ("name", "values"),
    [("month", [1, 2, 7, 12]), ("day_of_week", range(7)), ("week", range(1, 54)), ("day", range(15)), ("x", range(9))],
)
def test_a_whole_cycle_draws_none(name, values):
    assert len(cycle(name, values).random["t"]) == max(values) - min(values) + 1


@pytest.mark.parametrize(
    ("parts", "number", "digits"), [("months", 12, 2), ("quarters", 4, 1), ("weeks", 52, 2), ("days", 365, 3)]
)
@pytest.mark.parametrize("start", [0, 2019.5])
def test_rounded_decimal_years_draw_a_warning(parts, number, digits, start):
    times = start + np.delete(np.arange(40), [7, 20, 21]) / number
    with pytest.warns(InlavbWarning, match=f"{parts} as rounded decimal years"):
        build("ar1", times.round(digits))
    assert f"step {1 / number:g}" in build("ar1", times).description


def test_true_decimal_steps_draw_no_warning():
    generator = np.random.default_rng(0)
    for step in (0.1, 0.01):
        for size in (4, 8, 20, 60) * 10:
            counts = np.r_[0, 1, 2 + generator.choice(100, size, replace=False)]
            assert f"step {step}" in build("ar1", 2019 + step * counts).description


def test_seasons_mislead_only_across_a_century():
    def seasons(years):
        return 100 * years + (years + 1) % 100

    assert "step 101" in build("ar1", seasons(np.arange(2005, 2020))).description
    with pytest.warns(InlavbWarning, match="seasons that span two years.*199899 and 199900"):
        build("rw1", seasons(np.arange(1995, 2010)))
