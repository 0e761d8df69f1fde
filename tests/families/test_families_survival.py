"""Censoring and delayed entry in the parametric survival families."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from test_families import CASES, LIFETIMES, check_derivatives, member, spread

from inlavb.families._response import Response

every_lifetime = pytest.mark.parametrize("case", [CASES[name] for name in LIFETIMES], ids=LIFETIMES)


def censored():
    """An event, then right, left and interval censoring; the same after delayed entry; a row that says nothing."""
    lower, upper = [1.2, 0.9, 0, 0.5, 2] * 2 + [0], [1.2, np.inf, 0.7, 0.8, 6] * 2 + [np.inf]
    return Response(np.array(lower), np.ones(11), upper=np.array(upper), entry=np.array([0] * 5 + [0.3] * 5 + [0]))


@every_lifetime
@pytest.mark.parametrize("rows", [slice(None), [0, 1, 5, 6]], ids=["all kinds", "right censoring"])
def test_censoring_and_delayed_entry(case, rows):
    response, values = censored().take(rows), case.batch(1, 2)
    case.family.validate(response)
    eta, event = spread([-0.4], 2, response), response.y == response.upper
    exact = case.exact(-0.4, **member(values, 1))
    mass = exact.sf(np.maximum(response.y, response.entry)) - exact.sf(response.upper)
    expected = np.where(event, exact.pdf(1.2), mass) / exact.sf(response.entry)
    assert_allclose(case.family.log_density(response, eta, values)[0, 1], np.log(expected), atol=1e-11)
    below = np.where(event, 1 - exact.sf(response.y) / exact.sf(response.entry), np.nan)
    assert_allclose(case.family.cdf(response, eta, values)[0, 1], below, atol=1e-12)
    assert np.isfinite(case.family._start(response)).all()


@every_lifetime
@given(eta=st.floats(-30, 12))
def test_censored_derivatives(case, eta):
    check_derivatives(case.family, censored(), spread([eta], 2, censored()), case.batch(1, 0.6), 1e-3, 1e-7)


@every_lifetime
@pytest.mark.parametrize("width", [1e-15, 1e-9, 1e-6, 1e-4])
def test_a_narrow_interval_is_an_event(case, width):
    lower, upper = np.array([1.2]), np.array([1.2 + width])
    interval, event = Response(lower, np.ones(1), upper=upper), Response((lower + upper) / 2, np.ones(1))
    eta, values = spread([-1, 1], 1, event), case.batch(1)
    density = case.family.log_density(event, eta, values) + np.log(upper - lower)
    assert_allclose(case.family.log_density(interval, eta, values), density, atol=1e-7)
    derivatives = [case.family._derivatives(each, eta, values, 3)[1:] for each in (interval, event)]
    assert_allclose(*derivatives, atol=1e-7)


@every_lifetime
def test_a_distant_upper_end_is_right_censoring(case):
    response = Response(np.ones(2), np.ones(2), upper=np.array([np.inf, 1e250]))
    with np.errstate(all="ignore"):
        terms = np.array(case.family._derivatives(response, spread([0.2], 1, response), case.batch(1), 3))
    assert_allclose(terms[..., 1], terms[..., 0], atol=1e-12, equal_nan=False)


@every_lifetime
def test_survival_curves_and_draws_after_entry(case):
    time, values, exact = np.array([0, 0.5, 3]), case.batch(1), case.exact(0.3, **case.values)
    log_survival, log_hazard = case.family._log_survival(time, np.full((1, 3), 0.3), values)
    assert_allclose(log_survival[0], exact.logsf(time), atol=1e-12)
    assert_allclose(np.exp(log_hazard[0]), exact.pdf(time) / exact.sf(time), atol=1e-12)
    response = Response(np.zeros(1), np.ones(1), entry=np.array([2.0]))
    draws = case.family.sample(response, np.full((5000, 1, 1), 0.3), values, np.random.default_rng(2))
    assert stats.kstest(exact.sf(draws.ravel()) / exact.sf(2), "uniform").pvalue > 0.001
