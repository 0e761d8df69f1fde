import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from latent_checks import batch, build, check_structure, covariance, predicted_covariance, rows_of
from scipy.linalg import toeplitz

from inlavb._errors import InlavbError

sds, correlations = st.floats(0.1, 5), st.floats(-0.9, 0.9)
# The pair 0, 1 makes the step 1.
times = st.lists(st.integers(-10, 20), max_size=10).map(lambda values: np.array([1, *values, 0]))
new_times = st.lists(st.integers(-20, 30), min_size=1, max_size=8).map(np.array)


def lags(values):
    return np.abs(np.subtract.outer(values, values))


@given(times, new_times, sds, correlations)
def test_ar1_counts_gaps(fitted, new, sd, rho):
    effect, values, both = build("ar1", fitted), batch(sd=sd, rho=rho), np.r_[fitted, new]
    check_structure(effect.structure, values)
    assert effect.project(rows_of(fitted)).extended is None
    assert effect.tables[""].labels.tolist() == sorted(set(fitted))
    np.testing.assert_allclose(
        predicted_covariance(effect, rows_of(both), values), sd**2 * rho ** lags(both), atol=1e-8
    )


@given(times, new_times, sds, st.floats(0.05, 3))
def test_ou(fitted, new, sd, rate):
    effect, values, both = build("ou", fitted * 0.7), batch(sd=sd, rate=rate), np.r_[fitted * 0.7, new * 0.3]
    check_structure(effect.structure, values)
    wanted = sd**2 * np.exp(-rate * lags(both))
    np.testing.assert_allclose(predicted_covariance(effect, rows_of(both), values), wanted, atol=1e-7)


def test_the_prior_of_a_rate_follows_the_units():
    days, hours = (build("ou", np.array([0, 1.5, 2, 9]) * unit).parameters[1] for unit in (1, 24))
    assert days.initial == pytest.approx(24 * hours.initial)
    assert (days.prior.mean - np.log(24), days.prior.sd) == pytest.approx((hours.prior.mean, hours.prior.sd))


def test_times_that_differ_by_rounding_share_a_node():
    for model in ("ou", "ar1"):
        assert build(model, [0.1, 0.1 + 0.2, 0.3, 0.2]).structure.size == 3


@given(st.lists(st.floats(-0.8, 0.8), min_size=1, max_size=4), sds, new_times)
def test_ar_is_stationary_with_the_given_partial_autocorrelations(partials, sd, new):
    effect = build("ar", [0, 1, 2, 5, 9], order=len(partials))
    values = batch(sd=sd, **{f"pacf{lag + 1}": value for lag, value in enumerate(partials)})
    check_structure(effect.structure, values)
    long = predicted_covariance(effect, rows_of(np.arange(-20, 31)), values)
    np.testing.assert_allclose(long, toeplitz(long[0]), atol=1e-7)
    assert long[0, 0] == pytest.approx(sd**2)
    found = [np.linalg.solve(long[:lag, :lag], long[0, 1 : lag + 1])[-1] for lag in range(1, 7)]
    np.testing.assert_allclose(found, partials + [0] * (6 - len(partials)), atol=1e-6)
    np.testing.assert_allclose(predicted_covariance(effect, rows_of(new), values), long[0, lags(new)], atol=1e-7)


def run_sums(size, period):
    return sum(np.eye(size - period + 1, size, lag) for lag in range(period))


@given(st.integers(2, 7), st.integers(1, 15), sds, st.booleans(), st.booleans())
def test_seasonal(period, extra, sd, scale, constrain):
    size = period + extra
    structure = build("seasonal", np.arange(size), period=period, scale=scale, constrain=constrain).structure
    matrix = run_sums(size, period).T @ run_sums(size, period)
    factor = np.exp(np.log(np.diag(np.linalg.pinv(matrix, 1e-12))).mean()) if scale else 1
    check_structure(structure, batch(sd=sd), factor * matrix / sd**2)
    assert structure.constraints.shape[0] == constrain


def test_seasonal_forecasts_keep_the_noise_of_the_sums():
    effect, values, sums = build("seasonal", np.arange(14), period=4), batch(sd=1.0), run_sums(25, 4)
    variance = np.ones(4) @ covariance(effect.structure, values)[:4, :4] @ np.ones(4)
    found = sums @ predicted_covariance(effect, rows_of(np.arange(-5, 20)), values) @ sums.T
    np.testing.assert_allclose(found, variance * np.eye(22), atol=1e-9)


@pytest.mark.parametrize(
    ("grid", "step"),
    [
        (pd.date_range("2001-01-01", periods=12, freq="MS"), "1 month"),
        (pd.date_range("2000-02-29", periods=12, freq="ME"), "1 month"),
        (pd.date_range("2001-01-01 09:30", periods=12, freq="QS", tz="Europe/London"), "3 months"),
        (pd.date_range("1950-01-01", periods=12, freq="YS"), "12 months"),
        (pd.date_range("2001-03-20", periods=12, freq="D", tz="Europe/London"), "1 day"),
        (pd.date_range("2001-03-20", periods=12, freq="W"), "7 days"),
        (pd.date_range("2001-03-20", periods=12, freq="6h"), "0.25 days"),
        (pd.date_range("2001-03-20", periods=12, freq="90s"), "0.00104167 days"),
        (pd.period_range("2001-01", periods=12, freq="M"), "1"),
        (pd.to_timedelta(np.arange(12) * 2, "D"), "2 days"),
        (pd.Index(1990 + 5 * np.arange(12)), "5"),
        (pd.Index(np.arange(12) / 4), "0.25"),
    ],
)
def test_steps_follow_the_calendar(grid, step):
    effect = build("ar", grid[[0, 2, 5, 7]], order=1)
    assert effect.description.endswith(f"step {step}")
    assert effect.tables[""].labels.tolist() == grid[:8].tolist()
    assert effect.project(rows_of(grid)).indices.ravel().tolist() == list(range(12))


def test_rounded_fractions_of_a_year_are_steps():
    months = np.round(2001 + np.arange(60) / 12, 3)
    assert build("seasonal", months, period=12).tables[""].labels.tolist() == months.tolist()


def test_ar1_has_no_answer_between_steps():
    with pytest.raises(InlavbError, match=r"grid \(step 2\) in row 1"):
        build("ar1", [0, 2, 4]).project(rows_of([6, 3]))
    with pytest.raises(InlavbError, match="step 1 month"):
        build("ar1", pd.date_range("2001", periods=4, freq="MS")).project(rows_of(pd.to_datetime(["2001-06-15"])))


@pytest.mark.parametrize(
    ("model", "column", "options", "message"),
    [
        ("ar1", ["a", "b"], {}, "numbers or dates"),
        ("ar1", [3, 3], {}, "only one time"),
        ("ou", [3, 3], {}, "only one time"),
        ("ar1", np.sqrt(np.arange(9)), {}, "equal steps"),
        ("ar", range(20), {}, "order=None"),
        ("ar", range(20), {"order": 11}, "from 1 to 10"),
        ("ar", range(3), {"order": 3}, "too few"),
        ("ar", [0, 1, 10**9], {"order": 1}, "stray values"),
        ("seasonal", range(20), {"period": 2.5}, "number of steps"),
        ("seasonal", range(12), {"period": 12}, "more than one cycle"),
    ],
)
def test_bad_input(model, column, options, message):
    with pytest.raises(InlavbError, match=f"Term 'x'.*{message}"):
        build(model, column, **options)
