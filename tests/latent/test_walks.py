"""rw1 and rw2 against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import inlavb
from inlavb import InlavbError
from inlavb import priors as p
from inlavb.latent._walk_matrices import walk

NOISE, SD = 0.3, 0.8


def dense_penalty(positions, order, period=None):
    """From the definition: squared slopes times their gaps, or squared changes of slope over their spans."""
    values = np.eye(len(positions))
    if period:
        positions, values = np.r_[positions, positions[:order] + period], np.r_[values, values[:order]]
    gaps = np.diff(positions)
    slopes = np.diff(values, axis=0) / gaps[:, None]
    if order == 1:
        return slopes.T @ (slopes * gaps[:, None])
    bends = np.diff(slopes, axis=0)
    return bends.T @ (bends * (2 / (gaps[1:] + gaps[:-1]))[:, None])


def dense_factor(positions, order, period=None):
    """The geometric mean of the variances without the null space, each node weighted by its length."""
    gaps = np.diff(np.r_[positions, positions[0] + period] if period else positions)
    widths = (gaps + np.roll(gaps, 1)) / 2 if period else np.r_[gaps[0], (gaps[1:] + gaps[:-1]) / 2, gaps[-1]]
    removed = np.vander(positions - positions.mean(), 1 if period else order).T * widths
    plane = np.linalg.svd(removed)[2][len(removed) :].T
    variances = np.diag(plane @ np.linalg.solve(plane.T @ dense_penalty(positions, order, period) @ plane, plane.T))
    return np.exp(np.average(np.log(variances), weights=widths))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.2, 5), min_size=4, max_size=14), st.sampled_from([1, 2]), *[st.booleans()] * 3)
def test_matrix_scaling_and_determinant(gaps, order, cyclic, scaled, even):
    gaps = np.full(len(gaps), gaps[0]) if even else np.array(gaps)
    positions, period = 7 + np.cumsum(gaps), gaps.sum() if cyclic else None
    structure = walk(positions, order, scaled=scaled, constrain=True, period=period)
    unscaled = gaps.mean() ** (2 * order - 1) if cyclic else 1
    factor = dense_factor(positions, order, period) if scaled else unscaled
    expected, values = factor * dense_penalty(positions, order, period) / SD**2, {"sd": np.array([SD])}
    assert_allclose(structure.matrix(values).toarray(), expected, rtol=1e-6, atol=1e-9)
    assert structure.rank == np.linalg.matrix_rank(expected)
    eigenvalues = np.linalg.eigvalsh(expected)[-structure.rank :]
    assert_allclose(structure.log_determinant(values), np.log(eigenvalues).sum(), atol=1e-5)
    assert_allclose(expected @ structure.null.toarray().T, 0, atol=1e-7 * np.abs(expected).max())


def smooth(times, options, y=None, sd=SD):
    y = np.random.default_rng(0).normal(size=len(times)) if y is None else y
    priors = {"t.sd": p.Fixed(sd), "gaussian.sd": p.Fixed(NOISE)}
    return inlavb.fit(f"y ~ f(t, {options})", pd.DataFrame({"t": times, "y": y}), priors=priors), y


def dense_posterior(prior, nodes, y):
    """With a flat intercept, the predictor is the walk without its constraint."""
    design = np.eye(len(prior))[nodes]
    covariance = np.linalg.inv(prior + design.T @ design / NOISE**2)
    return np.c_[covariance @ design.T @ y / NOISE**2, np.sqrt(np.diag(covariance))]


def moments(table):
    return table[["mean", "sd"]].to_numpy()


def scaled_prior(positions, order, period=None):
    return dense_factor(positions, order, period) * dense_penalty(positions, order, period) / SD**2


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("times", "options", "positions", "period"),
    [
        ([0, 1, 1, 3, 7, 8.5, 12], "", [0, 1, 3, 7, 8.5, 12], None),
        ([1, 2, 4, 7, 7], "cyclic=True", range(1, 8), 7),
        ([0, 1, 2, 5, 9, 15], "cyclic=True, period=7", range(7), 7),
        ([0.125, 0.25, 0.75, 0.875, 1.25], "cyclic=True, period=1", [0.125, 0.25, 0.75, 0.875], 1),
    ],
)
def test_posterior(order, times, options, positions, period):
    fit, y = smooth(times, f"model='rw{order}', {options}")
    positions, times = np.array(positions, dtype=float), np.array(times)
    nodes = np.searchsorted(positions, (times - times[0]) % period + times[0] if period else times)
    expected = dense_posterior(scaled_prior(positions, order, period), nodes, y)
    assert_allclose(moments(fit.linear_predictor), expected[nodes], atol=1e-6)
    assert_allclose(fit.random["t"].index, positions)
    assert_allclose(fit.random["t"]["mean"], expected[:, 0] - expected[:, 0].mean(), atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("bins", [5, [0, 1, 4, 4.5, 10]])
def test_bins_stand_at_their_medians(order, bins):
    times = np.r_[0, 4, 4.2, 10, np.random.default_rng(1).uniform(0, 10, 30)]
    fit, y = smooth(times, f"model='rw{order}', bins={bins}")
    nodes = pd.cut(times, bins, labels=False, include_lowest=True)
    positions = pd.Series(times).groupby(nodes).median().to_numpy()
    assert_allclose(fit.random["t"].index, positions)
    assert_allclose(moments(fit.fitted), dense_posterior(scaled_prior(positions, order), nodes, y)[nodes], atol=1e-6)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_dates_count_in_days_across_a_change_of_the_clocks(zone):
    days = np.array([0, 1, 2, 5, 9, 10, 30])
    dates = (pd.Timestamp("2021-03-25") + pd.to_timedelta(days, unit="D")).tz_localize(zone)
    fit, y = smooth(dates, "model='rw2', scale=False")
    assert_allclose(moments(fit.fitted), dense_posterior(dense_penalty(days, 2) / SD**2, np.arange(7), y), atol=1e-6)
    assert fit.random["t"].index.tolist() == dates.tolist()


def continuous_posterior(times, y, new, order):
    """Brownian motion or its integral, with a flat level and trend, by universal kriging."""

    def kernel(one, other):
        distance = np.abs(np.subtract.outer(one, other))
        return SD**2 * (-distance / 2 if order == 1 else distance**3 / 12)

    trend = np.vander(times, order)
    system = np.block([[kernel(times, times) + NOISE**2 * np.eye(len(y)), trend], [trend.T, np.zeros((order, order))]])
    right = np.r_[kernel(times, new), np.vander(new, order).T]
    weights = np.linalg.solve(system, right)
    return np.c_[y @ weights[: len(y)], np.sqrt(-(weights * right).sum(axis=0))]


def test_rw1_interpolates_and_extrapolates_as_brownian_motion():
    times, new = np.array([0, 1, 3, 4, 8.0]), np.array([-2.5, 0.25, 2, 2.5, 7.9, 8.3, 20])
    fit, y = smooth(times, "model='rw1', scale=False")
    predicted = fit.predict(pd.DataFrame({"t": new}))
    assert_allclose(moments(predicted), continuous_posterior(times, y, new, 1), atol=1e-6)


def test_rw2_forecasts_as_a_longer_walk():
    grid = np.arange(-3.0, 14)
    fit, y = smooth(grid[3:11], "model='rw2'")
    prior = dense_factor(grid[3:11], 2) * dense_penalty(grid, 2) / SD**2
    expected = dense_posterior(prior, np.arange(3, 11), y)
    assert_allclose(moments(fit.predict(pd.DataFrame({"t": grid}))), expected, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_close_values_and_new_ones_follow_the_continuous_process(order):
    generator = np.random.default_rng(2)
    times = np.sort(np.r_[0, 5, 5 + 1e-9, 10, generator.uniform(0, 10, 300)])
    fit, y = smooth(times, f"model='rw{order}', scale=False", np.sin(times) + NOISE * generator.normal(size=304))
    assert "close values are interpolated" in str(fit)
    new = np.r_[times[::10], generator.uniform(0, 10, 30), -0.5, 11]
    found, expected = moments(fit.predict(pd.DataFrame({"t": new}))), continuous_posterior(times, y, new, order)
    assert np.abs((found - expected) / expected[:, 1:]).max() < 0.05


def test_a_cycle_repeats():
    fit, _ = smooth([0.1, 0.3, 0.35, 0.7, 0.9], "model='rw2', cyclic=True, period=1")
    new = np.array([0.02, 0.3, 0.5, 0.95])
    assert_allclose(*(moments(fit.predict(pd.DataFrame({"t": times}))) for times in (new, new - 3)), atol=1e-6)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 2, 1, 2], "", "2 distinct"),
        ([0.5, 1, 2, 3], "cyclic=True", "period="),
        ([0, 1, 2, 3], "period=4", "cyclic=True"),
        ([0, 1, 2, 3], "bins=[0, 1, 2]", "row 3"),
        ([0, 1, 2, 3], "bins=[t, 1, 2]", "increasing edges"),
        ([0, 1, 2, 10**6], "cyclic=True", "limit"),
        (list("abcd"), "", "numbers or dates"),
    ],
)
def test_refusals(times, options, message):
    with pytest.raises(InlavbError, match=message):
        smooth(times, f"model='rw2', {options}")
