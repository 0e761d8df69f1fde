"""`predict` without data answers for the fit's own rows."""

import numpy as np
import pandas as pd
import pytest

import inlavb


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.normal(size=40), "g": np.arange(40) % 8, "time": 1 + generator.random(40)})
    frame["count"] = generator.poisson(frame.time * np.exp(1 + frame.x / 2))
    frame["grade"] = np.digitize(frame.x + generator.logistic(size=40), [-1, 1])
    frame.loc[3, ["count", "grade"]] = np.nan
    frame.loc[7] = np.nan
    return frame.set_axis([f"row {place}" for place in range(40)])


@pytest.fixture(scope="module")
def counts(data):
    return inlavb.fit("count ~ x + (1 | g)", data, "poisson", exposure=data.time.to_numpy())


def test_alone_it_is_a_copy_of_the_fitted_table(counts):
    changed = counts.predict()
    changed.iloc[0] = 0
    pd.testing.assert_frame_equal(counts.predict(), counts.fitted)
    pd.testing.assert_frame_equal(counts.predict(scale="link"), counts.linear_predictor)
    assert counts.fitted.iloc[0, 0] > 0


@pytest.mark.parametrize("options", [{"terms": "g"}, {"exceedance": [2, 4]}, {"scale": "link", "terms": "fixed"}])
def test_options_give_what_they_give_with_the_data(counts, data, options):
    pd.testing.assert_frame_equal(counts.predict(**options), counts.predict(data, **options))


def test_observations_keep_an_exposure_that_came_as_an_array(counts, data):
    wanted = counts.predict(data, "observation", exposure="time")
    pd.testing.assert_frame_equal(counts.predict(scale="observation"), wanted)


def test_class_probabilities(data):
    fit = inlavb.fit("grade ~ x", data, "ordinal")
    pd.testing.assert_frame_equal(fit.predict(scale="probability"), fit.predict(data, "probability"))


def test_several_responses_come_together_or_by_name(data):
    fit = inlavb.fit(["count ~ x", "time ~ x"], data, ["poisson", "gaussian"], method="laplace")
    pd.testing.assert_frame_equal(fit.predict(), fit.fitted)
    pd.testing.assert_frame_equal(fit.predict(response="time"), fit.fitted.loc["time"])
    with pytest.raises(inlavb.InlavbError, match="Did you mean 'time'"):
        fit.predict(response="tim")


def test_another_exposure_needs_its_rows(counts):
    with pytest.raises(inlavb.InlavbError, match="exposure= is for the rows of data="):
        counts.predict(scale="observation", exposure=2)
