"""Input that would be misread draws a warning that names its column, and input like it that is sound draws none."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from formula_checks import ROWS, clinic, quick
from formulaic.transforms import TRANSFORMS

import inlavb
from inlavb import InlavbWarning
from inlavb._build import build_model
from inlavb._formula.cleaning import tidy_column
from inlavb._formula.doubts.missing_codes import missing_codes, warn_of_missing_codes
from inlavb._formula.doubts.units import warn_of_units

DATA = clinic()
FEW = DATA.index % 30 == 4


def heard(formula, data, family="poisson", **by_row):
    """The warnings from reading the input, whether or not an error follows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InlavbWarning)
        try:
            build_model(formula, data, family, by_row, None, "weak", {"wanted": ["a", "B"]})
        except inlavb.InlavbError:
            assert caught
    return " ".join(str(warning.message) for warning in caught)


WORDS = DATA.assign(dead=DATA.event.map({0: "no", 1: "yes"}), text=DATA.age.astype(str), long=DATA.days.astype(str))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(days, dead != 0) ~ x", "'dead' holds text"),
        ("Surv(days, 1 == dead) ~ x", "'dead' holds text"),
        ("Surv(days, dead.astype(bool)) ~ x", "'dead' holds text"),
        ("Surv(days, dead != FALSE) ~ x", "'dead' holds text"),
        ("Surv(days, dead != event) ~ x", "'dead' holds text"),
        ("Surv(days, event != '0') ~ x", "'event' holds numbers"),
        ("Surv(days, dead != 'No') ~ x", "'dead' is never 'No'. Did you mean 'no'"),
        ("Surv(days) ~ I(arm.isin(wanted))", "'arm' is never 'B'"),
        ("Surv(days) ~ np.where((arm == 'a') | (arm == 'd'), x, 0)", "'arm' is never 'd'"),
        ("Surv(days) ~ f(k, by=arm.str.upper().ne('a'))", "is never 'a'"),
        ("Surv(days) ~ offset(np.isin(text, [30, 31]))", "'text' holds text"),
        ("Surv(days) ~ I(long > '50')", "'10' comes before '9'"),
    ],
)
@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_futile_comparisons(formula, words, kind):
    assert words in heard(formula, WORDS.astype({"dead": kind, "arm": kind}), "weibull")


def test_sound_comparisons_are_quiet_until_a_column_changes_its_type():
    assert not heard("Surv(days, dead != 'no') ~ I(arm.isin(['a', 'b'])) + I(k == 2) + I(arm > 'a')", WORDS, "weibull")
    data = DATA.assign(site=DATA.k.map({1: "1", 2: "2", 3: "far", 4: "near"}))
    fit = quick("y ~ I(site == '1')", data)
    fit.predict(data[data.site == "far"])
    with pytest.warns(InlavbWarning, match="'site' holds numbers"):
        fit.predict(pd.DataFrame({"site": [1]}))


@pytest.mark.parametrize(
    "spelling",
    [
        "{} kg",
        "{}kg",
        "({})",
        "{}.5 kg/m2",
        "¥{}",
        "USD {},000",
        "{},5 €",
        "≤{}",
        "< {}",
        "~{}",
        "{}°C",
        "{}*",
        "1’0{}",
    ],
)
def test_numbers_with_units(spelling):
    for rows in (ROWS, ROWS * 3 // 4):
        text = DATA.age.map(spelling.format).mask(DATA.index >= rows, DATA.age.astype(str))
        assert "'age' holds numbers as text" in heard("y ~ age", DATA.assign(age=text))
    assert not heard("y ~ C(age) + (1 | age)", DATA.assign(age=DATA.age.map(spelling.format)))


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "5 mg", "10 mg", "20 mg"],
        ["<5", *(f"{age}-{age + 4}" for age in range(5, 55, 5)), "55+"],
        [f"{age} to {age + 4} years" for age in range(5, 55, 5)],
        ["1st", "2nd", "3rd", *(f"{grade}th" for grade in range(4, 13))],
        [f"site {number}" for number in range(12)],
        [f"{year}{letter}" for year in (1, 2, 3) for letter in "abcd"],
        [f"2020-{month:02}" for month in range(1, 13)],
        [f"{year}Q{quarter}" for year in (2019, 2020, 2021) for quarter in range(1, 5)],
        [f"{hour}:00" for hour in range(12)],
    ],
)
def test_labels_with_digits_are_no_measurements(labels):
    assert not heard("y ~ band", DATA.assign(band=np.resize(labels, ROWS)))


@pytest.mark.parametrize(
    ("formula", "family", "name", "code"),
    [
        ("y ~ x", "poisson", "x", -99),
        ("y ~ x", "poisson", "x", np.float32(-999.9)),
        ("y ~ x", "poisson", "x", -3.4e38),
        ("y ~ log(age)", "poisson", "age", 99),
        ("y ~ I(age > 50)", "poisson", "age", 998),
        ("y ~ days", "poisson", "days", -99),
        ("y ~ event", "poisson", "event", 9),
        ("y ~ x", "poisson", "y", 999),
        ("k ~ x", "ordinal", "k", 99),
        ("Surv(days, event) ~ x", "coxph", "days", 9999),
        ("y ~ f(age, model='rw2')", "poisson", "age", 999),
        ("y ~ f(x, z, model='gp')", "poisson", "z", -999),
        ("y ~ f(k, by='z')", "poisson", "z", -9),
        ("y ~ (1 + z | id)", "poisson", "z", 88888),
        ("y ~ offset(log(n))", "poisson", "n", 9999),
    ],
)
def test_codes_for_missing_values(formula, family, name, code):
    said = heard(formula, DATA.assign(**{name: DATA[name].astype(float).mask(FEW, code)}), family)
    assert f"'{name}' has " in said and "rows 4, 34, 64" in said and "missing value" in said


def test_dates_that_stand_for_none():
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(DATA.age, unit="D")
    data = DATA.assign(start=start, end=start + pd.to_timedelta(DATA.days, unit="D"))
    assert not heard("Surv(end - start, event) ~ x", data, "weibull")
    spoilt = data.assign(end=data.end.mask(FEW, pd.Timestamp("2099-12-31")))
    assert "'end' has 2099-12-31 in rows 4, 34, 64" in heard("Surv(end - start, event) ~ x", spoilt, "weibull")


def test_exp10_is_right_or_reported():
    right = np.allclose(TRANSFORMS["exp10"](DATA.z), 10**DATA.z)
    assert ("I(10**x)" in heard("y ~ exp10(z)", DATA)) != right


def test_codes_at_both_ends_are_all_found():
    values = np.r_[DATA.age, -99, -98, 997, 999, 999, 9999].astype(float)
    assert missing_codes(values).tolist() == [-99, -98, 997, 999, 9999]


@pytest.mark.parametrize("terms", ["C(k)", "(1 | k)", "k.replace(999, 0)", "k + I(k == 999)", "np.where(k > 4, 0, k)"])
def test_a_code_that_is_a_label_or_is_handled_is_quiet(terms):
    assert not heard(f"y ~ {terms}", DATA.assign(k=DATA.k.mask(FEW, 999)))


def test_a_long_tail_is_no_code():
    generator = np.random.default_rng(0)
    tails = [np.sort(generator.lognormal(0, 1, 200)) for _ in range(300)]
    # Even where the largest value happens to be 999 exactly, which is itself rare.
    assert np.mean([len(missing_codes(np.round(999 * tail / tail[-1]))) for tail in tails]) < 0.1
    for values in ([0, 33, 66, 99], [9.99, 14.99, 19.99, 99.99], [9, 19, 29, 199, 999], range(100), [0, 1, 2, 9]):
        assert not len(missing_codes(np.array(values, dtype=float)))


@pytest.mark.parametrize("name", ["columbus", "lung", "nc_sids", "veteran"])
def test_packaged_data_draw_no_doubt(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _, column in inlavb.datasets.load(name).drop(columns="geometry", errors="ignore").items():
            warn_of_missing_codes(tidy_column(column))
            warn_of_units(tidy_column(column))
    assert not caught


@pytest.mark.parametrize(
    ("response", "changes", "words"),
    [
        ("Surv(days, event)", {"event": DATA.event.where(DATA.event == 1)}, "'event' is blank in rows"),
        ("Surv(days, event == 'x')", {"event": DATA.event.map({1: "x"})}, "is blank in rows"),
        ("Surv(days, k == 1)", {"k": DATA.k.where(DATA.k < 3)}, "is blank in rows"),
        ("Surv(days, event)", {"days": DATA.days.where(DATA.event == 1)}, "'days' is blank in every censored row"),
        ("Surv(days, event > 0)", {"event": DATA.event + 1}, "event == 2"),
        ("Surv(days, event)", {"event": DATA.event.mask(DATA.k == 1)}, ""),
        ("Surv(days, event == 2)", {"event": (DATA.event + 1).mask(FEW)}, ""),
        ("Surv(days, event)", {"event": np.where(FEW, np.nan, 1), "days": DATA.days.mask(FEW)}, ""),
    ],
)
def test_censoring_that_would_be_lost(response, changes, words):
    said = heard(f"{response} ~ x", DATA.assign(**changes), "weibull")
    assert words in said and bool(words) == bool(said)


def test_blanks_for_failures():
    assert "'event' is 1 wherever" in heard("event ~ x", DATA.assign(event=DATA.event.map({1: "yes"})), "binomial")


@pytest.mark.parametrize("term", ["town", "C(town)", "x:town"])
def test_factor_levels_that_look_the_same(term):
    for twin in ("Belém ", unicodedata.normalize("NFD", "Belém"), "Bel\u200bém"):
        assert "'town'" in heard(f"y ~ {term}", DATA.assign(town=np.resize(["Belém", twin, "Natal"], ROWS)))


def test_factor_levels_that_lost_digits():
    assert "lose digits" in heard("y ~ C(id)", DATA.assign(id=(10**17 + 7 * DATA.id).astype(float)))


@pytest.mark.parametrize(
    ("formula", "family", "doubtful"),
    [
        ("y ~ x + y", "poisson", True),
        ("y ~ x:log(y + 1)", "poisson", True),
        ("y ~ copy", "poisson", True),
        ("log(z) ~ f(z, model='rw1')", "gaussian", True),
        ("Surv(days, event) ~ x + event", "weibull", True),
        ("Surv(days, event) ~ days", "weibull", True),
        ("cbind(hits, n - hits) ~ hits", "binomial", True),
        ("cbind(hits, n - hits) ~ n", "binomial", False),
        ("I(z - x) ~ x", "gaussian", False),
        ("Surv(age, age + days, event) ~ age", "weibull", False),
        ("y ~ I(y.shift(1).fillna(0))", "poisson", False),
    ],
)
def test_the_response_among_its_covariates(formula, family, doubtful):
    assert ("explains itself" in heard(formula, DATA.assign(copy=DATA.y), family)) == doubtful


@pytest.mark.parametrize(
    "formulas",
    [
        ["z ~ (1 | id)", "y ~ shared('z:id')"],
        ["z ~ (1 + x | id)", "y ~ shared('z:id', effect='x')"],
        ["z ~ (1 | p | id)", "y ~ (1 | p | id)"],
    ],
)
def test_frames_whose_ids_do_not_meet(formulas):
    def said(first, second):
        return heard(formulas, [DATA.assign(id=first), DATA.assign(id=second)], ["gaussian", "poisson"])

    assert "'id' has no value in common" in said(DATA.id, DATA.id + 1000)
    assert "'id' has '0" in said(DATA.id.astype(str), (DATA.id + 1).map("{:02}".format))
    assert "'id' has 'p" in said(DATA.id.map("P{}".format), DATA.id.map("p{}".format))
    assert not said(DATA.id, DATA.id + 3.0)
