"""Convergence diagnostics, summaries of draws, and the accuracy score."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

import inlavb
from inlavb import priors as p
from inlavb._distributions.draws import Empirical
from inlavb._distributions.marginal import Marginal, marginal_from_draws, point_mass
from inlavb._inference.mcmc.convergence import _doubled_ranks, convergence
from inlavb._results.comparison.accuracy import accuracy, overlap


def autoregression(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


@pytest.mark.parametrize("rho", [-0.3, 0, 0.8])
def test_effective_size_of_an_autoregression(rho):
    rhat, bulk, _ = convergence(np.exp(3 * autoregression(rho, (4, 2001, 30))))
    assert bulk.mean() == pytest.approx(8000 * (1 - rho) / (1 + rho), rel=0.06) and rhat.max() < 1.02


def test_rhat_sees_a_shift_a_scale_and_a_trend():
    draws = autoregression(0, (4, 500, 5))
    draws[0, :, 0] += 1
    draws[0, :, 1] *= 3
    draws[:, :, 2] += np.linspace(-1, 1, 500)
    draws[:, :, 4] = 2
    rhat = convergence(draws)[0]
    assert (rhat[:3] > 1.05).all() and rhat[3] < 1.01 and np.isnan(rhat[4])


def test_diagnostics_match_arviz():
    arviz = pytest.importorskip("arviz")
    draws = autoregression(0.7, (4, 600, 1)).round(2)
    expected = arviz.rhat(draws[..., 0]), arviz.ess(draws[..., 0]), arviz.ess(draws[..., 0], method="tail", prob=0.05)
    rhat, *sizes = convergence(draws)[:, 0]
    assert rhat == pytest.approx(float(expected[0]), abs=1e-4)
    np.testing.assert_allclose(sizes, np.array(expected[1:], float), rtol=0.03)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=30))
def test_ranks_average_ties(numbers):
    rows = np.array([numbers, numbers[::-1]], float)
    np.testing.assert_array_equal(_doubled_ranks(rows)[0] / 2 + 1, stats.rankdata(rows, axis=1))


@pytest.mark.parametrize(
    ("transform", "exact", "mode"), [(None, stats.norm(0, 0.5), 0), (np.exp, stats.lognorm(0.5), np.exp(-0.25))]
)
def test_summaries_of_draws(transform, exact, mode):
    draws = 0.5 * special.ndtri((np.arange(20000) + 0.5) / 20000)
    marginals = Empirical.of(np.c_[draws, np.zeros(20000)])
    varied, constant = marginals.summary(transform)
    np.testing.assert_allclose(varied, [exact.mean(), exact.std(), *exact.ppf([0.025, 0.5, 0.975]), mode], atol=0.01)
    np.testing.assert_array_equal(constant, exact.median() * np.array([1, 0, 1, 1, 1, 1]))
    np.testing.assert_allclose(marginals.cdf(np.array([0.5, 0])), [special.ndtr(1), 1], atol=1e-4)


@given(st.floats(0, 20))
def test_the_overlap_of_two_normals(gap):
    points = np.linspace(-7, 7, 2001)
    one, other = (Marginal(points + shift, np.exp(-(points**2) / 2)) for shift in (0, gap))
    assert overlap(one, other) == pytest.approx(200 * special.ndtr(-gap / 2), abs=0.01)


def test_the_overlap_of_constants():
    one, other = point_mass(1.0), point_mass(2.0)
    assert overlap(one, one) == 100 and overlap(one, other) == 0


def test_accuracy_between_fits():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list("abcdef"), 5), "x": generator.normal(size=30)})
    data["y"] = data.x + np.repeat(generator.normal(size=6), 5) + generator.normal(size=30)
    fit, sampled = (inlavb.fit("y ~ x + (1 | g)", data, method=method) for method in ("auto", "mcmc"))
    scores = accuracy(fit, sampled, terms="g")
    assert scores.index[:2].tolist() == ["Intercept", "x"] and {"g.sd", "g[f]"} < set(scores.index)
    assert len(scores) == 10 and scores.min() > 95
    fewer = inlavb.fit("y ~ x + (1 | g)", data[data.g > "a"], priors={"x": p.Normal(9, 0.01)})
    scores = accuracy(fit, fewer, ["g"])
    assert scores["x"] < 1 and "g[a]" not in scores
    assert scores["g[c]"] == pytest.approx(overlap(fit.marginal("g", "c"), fewer.marginal("g", "c")))
    with pytest.raises(inlavb.InlavbError, match="no latent term of both"):
        accuracy(fit, sampled, "h")
    with pytest.raises(inlavb.InlavbError, match="two results"):
        accuracy(fit, fit.fixed)


@pytest.mark.parametrize(("repeats", "place"), [(300, 16.0), (600, 14.0), (200, 20.0)])
def test_a_chain_that_sticks_in_a_tail_does_not_give_the_mode(repeats, place):
    draws = np.r_[np.random.default_rng(0).gamma(6, size=20_000), np.full(repeats, place)]
    assert marginal_from_draws(draws).mode == pytest.approx(5, abs=0.5)
