"""Jumps are exact only if their draws have the density that they claim."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from inlavb._inference.mcmc.emulator import Offers
from inlavb._inference.mcmc.envelope import Mixture
from inlavb._inference.mcmc.proposal import Proposal, fit_proposal
from inlavb._model.hyperparameters import Hyperparameters
from inlavb.priors import Normal
from inlavb.priors._base import Parameter
from inlavb.priors._hyper import Hyper


@given(st.integers(0, 100), st.integers(1, 4))
def test_a_mixture_has_the_density_that_it_claims(seed, size):
    generator = np.random.default_rng(seed)
    centres, points = generator.normal(size=(2, 3, size))
    roots = np.tril(generator.random((3, size, size))) + np.eye(size)
    shares, freedoms = np.array([0.2, 0.3, 0.5]), np.array([3.0, 5.0, 9.0])
    parts = zip(centres, roots, freedoms)
    expected = shares @ [stats.multivariate_t(centre, root @ root.T, df).pdf(points) for centre, root, df in parts]
    np.testing.assert_allclose(np.exp(Mixture(shares, centres, roots, freedoms).log_density(points)), expected)


def funnel(theta):
    """The log of an exponential number, and a normal one whose mean and sd follow it."""
    size = np.exp(theta[:, 0])
    return theta[:, 0] - size + stats.norm.logpdf(theta[:, 1], size, 0.3 + size / 2)


@pytest.fixture(scope="module")
def proposal():
    generator, hypers = np.random.default_rng(0), Hyperparameters()
    hypers.view({name: Hyper(name, Parameter(name, Normal(0, 10), 0.0, low=-np.inf)) for name in "ab"})
    size = generator.exponential(size=1500)
    draws = np.c_[np.log(size), generator.normal(size, 0.3 + size / 2)]
    modes = Mixture(np.ones(1), np.array([[0.0, 1.0]]), 1.5 * np.eye(2)[None], np.array([4.0]))
    ends = modes.draw(len(draws), generator)
    with np.errstate(all="ignore"):
        offers = Offers(draws, ends, funnel(ends) - funnel(draws), modes.log_density(draws) - modes.log_density(ends))
    return fit_proposal(hypers, draws, offers, Proposal(modes), modes)


@np.errstate(all="ignore")
def test_thinned_draws_have_the_density_that_they_claim(proposal):
    draws, logs = proposal.draw(40_000, np.random.default_rng(1))
    np.testing.assert_allclose(logs, proposal.log_density(draws))
    first, second = np.linspace(-7.99, 2.99, 550), np.linspace(-2.99, 9.99, 650)
    grid = np.stack(np.meshgrid(first, second), axis=2).reshape(-1, 2)
    edges = [-8, -4, -2, -1, 0, 1, 3], [-3, 0, 0.5, 1, 3, 10]
    density = np.concatenate([np.exp(proposal.log_density(part)) for part in np.array_split(grid, 50)])
    expected, found = np.histogram2d(*grid.T, edges, weights=density)[0], np.histogram2d(*draws.T, edges)[0]
    expected *= found.sum() / expected.sum()
    assert np.abs((found - expected) / np.sqrt(expected + 1)).max() < 4


@np.errstate(all="ignore")
def test_the_emulator_brings_the_proposal_close_to_a_funnel(proposal):
    def efficiency(one):
        draws, logs = one.draw(5000, np.random.default_rng(2))
        weights = np.nan_to_num(np.exp(funnel(draws) - logs))
        return weights.mean() ** 2 / np.mean(weights**2)

    assert efficiency(proposal) > max(0.93, efficiency(Proposal(proposal.envelope)))
