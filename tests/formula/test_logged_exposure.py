"""An exposure that is a logarithm already draws a warning, and one that only looks like it draws none."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError, InlavbWarning

EXPECTED = np.random.default_rng(0).uniform(2, 30, 40)
COUNTS = pd.DataFrame({"y": np.random.default_rng(1).poisson(EXPECTED), "town": "a"})


def fitted(exposure, columns):
    return inlavb.fit("y ~ 1", COUNTS.assign(**columns), "poisson", exposure=exposure, method="laplace")


@pytest.mark.parametrize("name", ["log_E", "logE", "log(E)", "LogPop", "lnpop", "E.log", "popLog"])
def test_the_name_shows_it(name):
    with pytest.warns(InlavbWarning, match="named like a logarithm.*the quantity itself, or give the log as offset="):
        fitted(name, {name: np.log(EXPECTED)})


@pytest.mark.parametrize("exposure", ["size", np.log(EXPECTED), pd.Series(np.log(EXPECTED), name="E")])
def test_another_column_shows_it(exposure):
    with pytest.warns(InlavbWarning, match="is the log of the column 'E'.*Give exposure='E'"):
        fitted(exposure, {"E": EXPECTED, "size": np.log(EXPECTED).round(2)})


def test_it_is_noticed_in_a_prediction():
    fit = fitted("E", {"E": EXPECTED})
    with pytest.warns(InlavbWarning, match="named like a logarithm"):
        fit.predict(COUNTS.assign(log_E=np.log(EXPECTED)), "mean", exposure="log_E")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("logged_hours", EXPECTED),
        ("catalog_years", EXPECTED),
        ("kiln_days", EXPECTED),
        ("log_count", EXPECTED.round()),
        ("log_volume", 10 * EXPECTED),
    ],
)
def test_a_true_exposure_draws_no_warning(name, values):
    fit = fitted(name, {name: values, "offset": np.log(values)})
    assert fit.fixed.loc["Intercept", "mean"] == pytest.approx(np.log(COUNTS["y"].sum() / values.sum()), abs=0.01)


def test_errors_do_not_lead_to_a_logged_column():
    with pytest.raises(InlavbError, match=r"name the quantity itself, without a log. Or write \+ offset\(log\(E\)\)"):
        fitted("log(E)", {"E": EXPECTED})
    with pytest.raises(InlavbError, match="is negative.*If it is a logarithm"):
        fitted("log_E", {"log_E": np.log(EXPECTED / 10)})
