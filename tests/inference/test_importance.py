"""Importance sampling of the hyperparameters, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from inlavb._distributions.marginal import LEVELS, Marginal
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.importance.adapt import integrate_by_sampling
from inlavb._inference.hyper.importance.polynomial import Basis, fit_polynomial
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.ridges import outline_by_ridges
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._inference.hyper.search import find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._linalg.pattern import Pattern

STEP = 1e-5


class Known:
    """A log density in place of an approximation. Its one node is normal about the last coordinate."""

    work = 2e5
    memory = 1

    def __init__(self, log_density, size):
        self.log_density = log_density
        hypers = SimpleNamespace(
            size=size,
            spans=np.ones(size),
            initial=np.zeros(size),
            names=list("abcdefgh"),
            tied=np.zeros(size, bool),
            fields=([], [], []),
        )
        self.model = SimpleNamespace(
            hypers=hypers,
            coefficients=np.array([0]),
            pattern=Pattern(1, np.array([0]), np.array([0])),
            analysis=SimpleNamespace(lanes=1),
        )

    def __call__(self, theta, start):
        shifts = STEP * np.eye(theta.shape[1])
        slopes = [(self.log_density(theta + shift) - self.log_density(theta - shift)) / (2 * STEP) for shift in shifts]
        one = np.ones(1)
        return [
            Conditional(place, value, gradient, one, place[-1:], 4 * one, one / 4, one[:0])
            for place, value, gradient in zip(theta, self.log_density(theta), np.transpose(slopes))
        ]


def integrated(log_density, size, seed, other_modes=()):
    known = Known(log_density, size)
    runner = Runner(seed=seed)
    peaks = [find_peak(known, runner)]
    for mode in other_modes:
        known.model.hypers.initial = np.array(mode)
        peaks.append(find_peak(known, runner))
    return integrate_by_sampling(known, runner, outline_by_ridges(known, runner, peaks))


def bent(theta):
    """Three log-gamma variables with long tails, and a fourth that follows a curve in the first."""
    logs = stats.loggamma.logpdf(theta[:, :3], [1, 2, 8]).sum(axis=1)
    return logs + stats.norm.logpdf(theta[:, 3], np.exp(theta[:, 0] / 2), 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_bent_posterior_has_its_quantiles_and_its_evidence(seed):
    found = integrated(bent, 4, seed)
    for marginal, shape in zip(found.marginals, [1, 2, 8]):
        exact = stats.loggamma(shape)
        np.testing.assert_allclose(marginal.quantile(LEVELS), exact.ppf(LEVELS), atol=0.08 * exact.std())
    assert found.log_evidence == pytest.approx(0, abs=found.error)
    assert 0 < found.error < 0.06

    centres = np.sqrt(stats.expon.ppf((np.arange(4000) + 0.5) / 4000))
    places = np.array([-0.4, 0.9, 2.3])[:, None]
    exact = special.ndtr((places - centres) / np.hypot(0.3, 0.5)).mean(axis=1)
    mixed = special.ndtr((places - found.theta[:, 3]) / 0.5) @ found.weights
    np.testing.assert_allclose(special.ndtri(mixed), special.ndtri(exact), atol=0.05)


def test_a_second_mode_gets_its_share():
    far = np.array([6.0, -3, 0, 0])

    def two(theta):
        parts = [
            np.log(share) + stats.norm.logpdf(theta, centre, 0.7).sum(axis=1)
            for share, centre in ((0.8, 0), (0.2, far))
        ]
        return np.logaddexp(*parts)

    assert integrated(two, 4, 0, [far]).marginals[0].cdf(3) == pytest.approx(0.8, abs=0.02)


def test_a_simple_posterior_takes_few_points():
    found = integrated(lambda theta: stats.norm.logpdf(theta, 1, 0.1).sum(axis=1), 6, 0)
    assert int(found.description.split()[0]) <= 480
    np.testing.assert_allclose(found.marginals[5].quantile(LEVELS), stats.norm.ppf(LEVELS, 1, 0.1), atol=0.004)


@given(st.integers(0, 1000), st.integers(2, 6))
def test_the_polynomial_s_slopes_are_its_differences(seed, size):
    scores = 2 * np.random.default_rng(seed).normal(size=(5, size))
    basis = Basis.of(size, 150)
    for coordinate, shift in enumerate(STEP * np.eye(size)):
        differences = (basis.values(scores + shift) - basis.values(scores - shift)) / (2 * STEP)
        terms, slopes = basis.slopes(scores, coordinate)
        np.testing.assert_allclose(slopes, differences[terms], rtol=1e-5, atol=1e-5)
        assert not np.delete(differences, terms, axis=0).any()


def test_a_left_out_value_does_not_see_its_own_point():
    scores = np.random.default_rng(0).normal(size=(40, 3))
    values = np.zeros(40)
    values[7] = 100
    fitted = fit_polynomial(scores, values, np.zeros((40, 3)), np.ones(40), 30)
    assert fitted.left_out[7] == 0
    assert fitted(scores[7:8])[0] > 1


def test_a_proposal_draws_from_its_own_density():
    proposal = Proposal.of(np.array([[0.0, 0, 0, 0], [2, 1, 0, 0]]), np.array([np.eye(4), np.eye(4) + 0.5]))
    draws = proposal.draw(40_000, np.random.default_rng(0))
    parts = [stats.multivariate_t(centre, root @ root.T, 10) for centre, root in zip(proposal.centres, proposal.roots)]
    np.testing.assert_allclose(
        np.exp(proposal.log_density(draws[:9])), (parts[0].pdf(draws[:9]) + parts[1].pdf(draws[:9])) / 2
    )
    weights = np.exp(stats.norm.logpdf(draws).sum(axis=1) - proposal.log_density(draws))
    assert weights.mean() == pytest.approx(1, abs=0.005)


def test_scores_make_a_skewed_marginal_normal():
    grid = np.linspace(-14, 3, 4000)
    scores = Scores.of([Marginal(grid, stats.loggamma.pdf(grid, 1))])
    theta = stats.loggamma.ppf(LEVELS, 1)[:, None]
    np.testing.assert_allclose(scores.of_theta(theta)[:, 0], special.ndtri(LEVELS), atol=0.02)
