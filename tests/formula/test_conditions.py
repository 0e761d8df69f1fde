"""Conditions, blanks and functions as an R user writes them either mean the same here, or draw a word."""

import warnings

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb._build import build_model

ROW = np.arange(40)
DATA = pd.DataFrame(
    {
        "y": np.random.default_rng(0).poisson(3, 40),
        "days": ROW + 1.0,
        "age": 40 + ROW,
        "smoker": ROW % 2 == 0,
        "has stroke": ROW % 3 == 0,
        "site": np.array(["a", "b", "c", "d"])[ROW % 4],
    }
)


def build(formula, data=DATA):
    return build_model(formula, data, "coxph" if "Surv" in formula else "poisson", {}, None, "weak", {"np": np})


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(age > 60 & smoker)", "In age > 60 & smoker, Python applies"),
        ("y ~ np.where(age > 60 | smoker, 1, 0)", r"In age > 60 \| smoker, Python applies"),
        ("Surv(days, age > 60 & smoker) ~ site", "In age > 60 & smoker, Python applies"),
        ("y ~ f(site, by=age > 60 & smoker)", "Python applies"),
        ("y ~ I(smoker + `has stroke`)", r"In smoker \+ has stroke, True \+ True gives 1 and not 2, in rows 0, 6, 12"),
        ("y ~ C((age > 50) + (age > 60))", "gives 1 and not 2, in rows 21, 22"),
        ("y ~ I(site.isin(['a']) + smoker + age)", "gives 1 and not 2"),
        ("smoker + `has stroke` ~ age", "gives 1 and not 2"),
    ],
)
def test_a_condition_that_r_reads_otherwise_draws_a_warning(formula, words):
    with pytest.raises(InlavbWarning, match=words):
        build(formula)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I((age > 60) & smoker) + (1 | site)",
        "y ~ I((age & 4) > 0)",
        "y ~ np.where(smoker & `has stroke`, age > 60, 0)",
        "y ~ I(age > 60) + (1 | C(age > 50))",
        "y ~ smoker + `has stroke`",
        "y ~ I((age < 50) + (age > 60))",
        "y ~ I(age + smoker + `has stroke`)",
        "y ~ I(site != 'a')",
    ],
)
def test_a_sound_condition_draws_none(formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(formula)
    assert not caught


def test_the_remedy_for_a_sum_counts():
    counted = DATA.assign(score=DATA.smoker.astype(int) + DATA["has stroke"].astype(int))
    fits = [inlavb.fit(f"y ~ {term}", counted, "poisson") for term in ("score", "I(0 + smoker + `has stroke`)")]
    np.testing.assert_allclose(fits[0].fixed, fits[1].fixed)


@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(site == 'a' | site == 'b')", "each comparison in brackets"),
        ("Surv(days, age == 41 | age == 42) ~ 1", "each comparison in brackets"),
        ("y ~ I(50 < age < 60)", "each comparison in brackets"),
        ("y ~ max(age, 50)", "np.maximum"),
        ("y ~ I(site %in% c('a', 'b'))", "isin"),
        ("y ~ I(!smoker)", "x == 0"),
        ("y ~ I(age %% 2)", "Write %"),
        ("y ~ cut(age, c(0, 60, 99))", "pd.cut"),
        ("y ~ is.na(age)", "isna"),
        ("y ~ log(age, 10)", "log10"),
        ("Surv(days, smoker, type='right') ~ age", "upper=upper"),
    ],
)
def test_what_cannot_be_evaluated_gets_its_python(formula, words):
    with pytest.raises(InlavbError, match=words):
        build(formula)


@pytest.mark.parametrize("kind", [object, "category", "string"])
@pytest.mark.parametrize(
    "formula", ["y ~ site", "y ~ C(site, Sum)", "y ~ (1 | site)", "y ~ (1 | site:smoker)", "Surv(days) ~ strata(site)"]
)
def test_blank_text_as_a_label_draws_a_warning(formula, kind):
    blank = DATA.assign(site=DATA.site.mask(ROW < 2, "").astype(kind))
    with pytest.raises(InlavbWarning, match="'site' is blank text in rows 0, 1,"):
        build(formula, blank)
    build("y ~ I(site == 'a')", blank)
