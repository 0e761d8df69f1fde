"""Cut points, which are integrated as a level and the logs of their gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb import priors
from inlavb._distributions.marginal import LEVELS
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.ordered import InGaps
from inlavb._results.fit import state_of

COUNTS = [14, 2, 20, 1, 9, 6]


def fitted(counts=COUNTS, **chosen):
    y = np.repeat(np.arange(len(counts)), counts)
    data = pd.DataFrame({"y": y, "x": np.sin(np.arange(len(y)))})
    chosen = {f"ordinal.{name}": prior for name, prior in chosen.items()}
    return inlavb.fit("y ~ x", data, "ordinal", priors={"x": priors.Normal(0, 1e-5)} | chosen, method="laplace")


@pytest.mark.parametrize("counts", [COUNTS, [9, 3, 12, 2, 7, 1, 15, 4, 6]])
def test_rare_classes_against_weighted_dirichlet_draws(counts):
    """Flat cut points give the classes' probabilities a Dirichlet density times a Jacobian."""
    fit = fitted(counts)
    below = np.random.default_rng(0).dirichlet(np.add(counts, 1), 200_000).cumsum(axis=1)[:, :-1]
    weights = 1 / np.prod(below * (1 - below), axis=1)
    for number, cuts in enumerate(special.logit(below).T, 1):
        exact = np.quantile(cuts, LEVELS, weights=weights, method="inverted_cdf")
        found = fit.hyper.loc[f"ordinal.cut{number}"]
        assert np.abs(found[["q0.025", "q0.5", "q0.975"]] - exact).max() < 0.08 * found["sd"]
    draws = fit.sample(2000).filter(like="cut")
    assert draws.shape[1] == len(counts) - 1
    assert (np.diff(draws) > 0).all()


@pytest.mark.filterwarnings("ignore:About .* beyond the edge")
def test_a_fixed_cut_point_parts_the_run():
    assert state_of(fitted()).posterior.model.hypers.ordered_runs == [[0, 1, 2, 3, 4]]
    assert state_of(fitted(cut3=priors.Fixed(0.8))).posterior.model.hypers.ordered_runs == [[0, 1], [2, 3]]


def test_the_gradients_in_gaps_are_their_differences():
    model = state_of(fitted(cut2=priors.Normal(0, 1))).posterior.model
    in_gaps = InGaps(Laplace(model))
    hypers = in_gaps.model.hypers
    phi = hypers.initial + 0.2
    steps = phi + 1e-4 * np.r_[np.eye(5), -np.eye(5)]
    heights = np.array([point.log_density for point in in_gaps(steps, None)])
    np.testing.assert_allclose(
        in_gaps(phi[None], None)[0].gradient, -np.diff(heights.reshape(2, 5), axis=0)[0] / 2e-4, atol=1e-4
    )
    rises = -np.diff(hypers.log_prior(steps).reshape(2, 5), axis=0) / 2e-4
    np.testing.assert_allclose(hypers.prior_gradient(phi[None]), rises, atol=1e-5)
