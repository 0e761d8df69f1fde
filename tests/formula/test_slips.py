"""Slips of a new user: each draws a warning or a message about its true cause, and its clean twin draws none."""

import numpy as np
import pandas as pd
import pytest
from formula_checks import ROWS, assert_alike, clinic, quick

import inlavb
from inlavb import InlavbError, InlavbWarning

MONTHS = pd.date_range("2019-01-15", periods=24, freq="MS")


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y-%m", "%b %Y", "%d%b%Y", "%B %d, %Y", "%G-W%V"]
)
def test_dates_as_text(spelling):
    data = clinic().assign(q=np.tile(MONTHS.strftime(spelling), 3))
    with pytest.warns(InlavbWarning, match="'q' holds dates as text.*24 levels"):
        fit = quick("y ~ q", data)
    assert_alike(fit.fixed, quick("y ~ C(q)", data).fixed)


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS[:3].strftime("%Y-%m-%d"),
        MONTHS[:12].strftime("%b %Y"),
        [f"{year}-{(year + 1) % 100:02}" for year in range(2000, 2012)],
        [f"{age}-{age + 4}" for age in range(0, 60, 5)],
    ],
)
def test_waves_seasons_and_bands_are_factors(labels):
    assert len(quick("y ~ q", clinic().assign(q=np.resize(labels, ROWS))).fixed) == len(labels)


@pytest.mark.parametrize("term", ["I(~event)", "I((x > 0) | ~event)", "I(x + np.where(~event, 1, 2))"])
def test_a_tilde_on_integers(term):
    with pytest.warns(InlavbWarning) as heard:
        quick(f"y ~ 0 + {term}", clinic())
    assert "'event' holds the integers 0 and 1" in str(heard[0].message)


@pytest.mark.parametrize("term", ["I(~dead)", "I(~(event == 1))", "I(one & ~event)", "I((x < 99) & ~event)"])
def test_a_tilde_that_gives_the_opposite(term):
    data = clinic().assign(dead=lambda data: data.event == 1, one=1)
    assert_alike(quick(f"y ~ {term}", data).fixed, quick("y ~ I(event == 0)", data).fixed)


@pytest.mark.filterwarnings("ignore:Passing more than 2:DeprecationWarning")
@pytest.mark.parametrize("term", ["log(z, x)", "np.sqrt(z, x)", "np.maximum(z, 2, x)", "log(z, own)", "log(z, series)"])
def test_an_argument_too_many_leaves_the_data_alone(term):
    data = clinic()
    own = np.ones(ROWS)
    series = pd.Series(np.ones(ROWS))
    with pytest.warns(InlavbWarning, match="is no input"):
        fit = inlavb.fit(f"y ~ {term}", data, "poisson", method="laplace")
    if term.endswith("x)"):
        fit.predict(data)
    pd.testing.assert_frame_equal(data, clinic())
    assert (own == 1).all() and (series == 1).all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ I(~z)", {}, r"write \(b == 0\)"),
        ("y ~ lag(x)", {}, "A lag or a difference has no value"),
        ("y ~ I(x.diff())", {}, "A lag or a difference has no value"),
        ("y ~ lag(x).fillna(0)", {}, r"\.fillna after a bracket.*I\("),
        ("Surv(days, event + 1) ~ x", {"family": "weibull"}, r"'event \+ 1' is coded 1 and 2"),
        ("y ~ x", {"offset": "log(n)"}, r"not an expression.*offset\(log\(n\)\)"),
        ("y ~ x", {"exposure": "n / 1000"}, "exposure= takes a column's name"),
        ("y ~ x", {"family": "quasipoisson"}, "family='nbinomial'"),
        ("y ~ x", {"family": "quasi-binomial"}, "family='betabinomial'"),
    ],
)
def test_a_message_names_the_true_cause(formula, options, words):
    with pytest.raises(InlavbError, match=words):
        quick(formula, clinic(), **options)


def test_dates_with_dots_are_not_called_numbers():
    with pytest.raises(InlavbError, match="'q' holds dates as text"):
        quick("y ~ q", clinic().assign(q=np.tile(MONTHS.strftime("%d.%m.%Y"), 3)))


def test_the_remedy_for_a_method_works():
    data = clinic().assign(before=lambda data: np.r_[0, data.x[:-1]])
    assert_alike(quick("y ~ I(lag(x).fillna(0))", data).fixed, quick("y ~ before", data).fixed)
