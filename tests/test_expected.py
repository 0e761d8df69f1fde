"""Indirect standardisation, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest

import inlavb

DATA = pd.DataFrame(
    {
        "area": ["b", "b", "a", "a"],
        "age": ["young", "old", "young", "old"],
        "sex": 1,
        "y": [1, 6, 3, 2],
        "n": [100, 300, 300, 100],
    },
    index=[10, 11, 12, 13],
)
RATES = pd.Series({"old": 0.1, "young": 0.01})


def expected(data=DATA, **options):
    return inlavb.expected(data, **{"cases": "y", "population": "n", "by": "area", "strata": "age"} | options)


def test_the_rates_come_from_the_data():
    right = pd.DataFrame({"observed": [5, 7], "expected": [5.0, 7.0]}, pd.Index(["a", "b"], name="area"))
    pd.testing.assert_frame_equal(expected(), right, check_index_type=False)
    assert expected(strata=None)["expected"].tolist() == [6, 6]
    assert expected(DATA.set_index("area"), by=["area", "age"]).loc[("a", "young"), "expected"] == 3


def test_given_rates_are_matched_by_label_and_by_the_names_of_their_levels():
    np.testing.assert_allclose(expected(rates=RATES)["expected"], [13, 31])
    crossed = pd.concat({1: RATES}, names=["sex", "age"])
    np.testing.assert_allclose(expected(strata=["age", "sex"], rates=crossed)["expected"], [13, 31])
    np.testing.assert_allclose(expected(strata=None, rates=0.01)["expected"], [4, 4])


def test_a_missing_count_is_no_zero():
    with pytest.warns(inlavb.InlavbWarning, match="missing in row 13"):
        found = expected(DATA.assign(y=[1, 6, 3, None]))
    np.testing.assert_allclose(found, [[np.nan, 5], [7, 7]])


def test_a_stratum_without_people_needs_no_rate():
    data = DATA.assign(y=[1, 0, 3, 0], n=[100, 0, 300, 0])
    for rates in (None, RATES[["young"]]):
        np.testing.assert_allclose(expected(data, rates=rates)["expected"], [3, 1])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"cases": "yy"}, "no column 'yy', which cases= names"),
        ({}, {"cases": DATA.y}, "names of columns"),
        ({}, {"by": []}, "names no column"),
        ({"y": [1, -9, 3, 2]}, {}, "negative or infinite in row 11"),
        ({"y": ["1", "<5", "3", "2"]}, {}, "'<5' in row 11"),
        ({"n": [100, None, 300, 100]}, {}, "'n' is missing in row 11"),
        ({"age": ["young", None, "young", "old"]}, {}, "'age' is missing in row 11"),
        ({"y": [1, None, 3, None]}, {}, "missing in the stratum 'old'"),
        ({}, {"rates": RATES[["young"]]}, "no rate for the stratum 'old'"),
        ({}, {"rates": pd.concat([RATES, RATES])}, "several rates"),
        ({}, {"rates": -RATES}, "negative"),
        ({}, {"rates": [0.1, 0.01]}, "must be a Series"),
        ({}, {"rates": RATES, "strata": ["age", "sex"]}, "Make them match"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        expected(DATA.assign(**changes), **options)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"cases": "n", "population": "y"}, "swapped"),
        ({"n": [100, 0, 300, 100]}, {}, "above 0 in row 11"),
        ({}, {"rates": 1e5 * RATES}, "per 100,000"),
    ],
)
def test_doubtful_input_draws_a_warning(changes, options, message):
    with pytest.warns(inlavb.InlavbWarning, match=message):
        expected(DATA.assign(**changes), **options)
