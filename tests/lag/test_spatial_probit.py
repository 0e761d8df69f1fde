"""The classical spatial probit, against a Gibbs sampler for the exact step and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from latent_checks import lattice
from scipy import sparse, special, stats

import inlavb
from inlavb import priors

PROBIT = inlavb.families.Binomial(link="probit")
SIDE, UNITS = 14, 196
GRAPH = lattice(SIDE)
W = GRAPH.toarray() / GRAPH.sum(axis=1)[:, None]


def simulate(seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=UNITS)
    latent = np.linalg.solve(np.eye(UNITS) - 0.4 * W, 0.2 + x + generator.normal(size=UNITS))
    return pd.DataFrame({"id": np.arange(UNITS), "x": x, "y": 1.0 * (latent > 0)})


def gibbs(data, chains=40, length=500):
    """LeSage and Pace's sampler with flat priors, ρ on a grid, and y* updated in sets that share no neighbour."""
    generator = np.random.default_rng(0)
    design, signs = np.c_[np.ones(UNITS), data.x], 2 * data.y.to_numpy()[:, None] - 1
    grid = np.linspace(-0.995, 0.995, 200)[:, None]
    determinants = np.log(1 - grid * np.linalg.eigvals(W).real).sum(axis=1, keepdims=True)
    solver, root = np.linalg.pinv(design), np.linalg.cholesky(np.linalg.inv(design.T @ design))
    weights, colours = sparse.csr_array(W), (data.id // SIDE + 2 * (data.id % SIDE)).to_numpy() % 5
    latent, kept = np.tile(signs / 2, chains), []
    for _ in range(length):
        own, lagged = (side - design @ (solver @ side) for side in (latent, weights @ latent))
        logs = determinants + grid * (own * lagged).sum(axis=0) - grid**2 * (lagged**2).sum(axis=0) / 2
        rho = grid[np.argmax(logs + generator.gumbel(size=logs.shape), axis=0), 0]
        beta = solver @ (latent - rho * (weights @ latent)) + root @ generator.normal(size=(2, chains))
        precision = 1 + rho**2 * (W**2).sum(axis=0)[:, None]
        for rows in colours == np.arange(5)[:, None]:
            errors = latent - rho * (weights @ latent) - design @ beta
            mean, sd = (latent - (errors - rho * (weights.T @ errors)) / precision)[rows], precision[rows] ** -0.5
            tail = generator.random(mean.shape) * special.ndtr(signs[rows] * mean / sd)
            latent[rows] = mean - signs[rows] * sd * special.ndtri(tail)
        kept.append(np.r_[beta, rho[None]].T)
    return np.concatenate(kept[100:])


def test_the_posterior_is_that_of_a_gibbs_sampler():
    data = simulate()
    fit = inlavb.fit(
        'y ~ x + f(id, model="sar", graph=GRAPH, classical=True)', data, PROBIT, priors={"*": priors.Flat()}
    )
    draws = gibbs(data)
    right = np.c_[draws.mean(axis=0), draws.std(axis=0), np.quantile(draws, [0.025, 0.975], axis=0).T]
    found = pd.concat([fit.fixed, fit.hyper])[["mean", "sd", "q0.025", "q0.975"]]
    assert (np.abs(found - right) < 0.15 * right[:, [1]]).all(axis=None)
    assert "this is the classical spatial probit" in " ".join(str(fit).split())
    assert fit.check().ok


@pytest.mark.parametrize(("model", "name"), [("sar", "rho"), ("sem", "lambda")])
def test_probabilities_and_impacts_are_those_of_dense_algebra(model, name):
    data = simulate().sample(frac=1, random_state=0).assign(shift=lambda rows: rows.id / UNITS)
    data.loc[7, "y"] = np.nan
    held = {"Intercept": -0.3, "x": 0.9, "W*x": -0.4, f"id.{name}": 0.6}
    formula = "y ~ x + f(id, model=model, graph=GRAPH, durbin=True, classical=True)"
    fit = inlavb.fit(formula, data, PROBIT, offset="shift", priors={key: priors.Fixed(held[key]) for key in held})
    data = data.sort_index()
    inverse = np.linalg.inv(np.eye(UNITS) - 0.6 * W)
    spread = inverse if model == "sar" else np.eye(UNITS)
    slopes = spread @ (0.9 * np.eye(UNITS) - 0.4 * W)
    sds = np.linalg.norm(inverse, axis=1)
    scores = (slopes @ data.x + spread @ (data["shift"] - 0.3)) / sds
    np.testing.assert_allclose(fit.fitted["mean"].sort_index(), special.ndtr(scores), atol=1e-8)
    changes = (stats.norm.pdf(scores) / sds)[:, None] * slopes
    direct, total = np.trace(changes) / UNITS, changes.sum() / UNITS
    np.testing.assert_allclose(fit.impacts()["mean"], [direct, total - direct, total], atol=1e-8)

    step = fit.contrast(None, {"x": [0, 1]})["mean"].item()
    ends = [special.ndtr((slopes.sum(axis=1) * x + spread @ (data["shift"] - 0.3)) / sds).mean() for x in (0, 1)]
    assert step == pytest.approx(ends[1] - ends[0])
    assert fit.random["id.missing"].index.tolist() == [7]


def test_the_model_with_two_noises_says_that_it_is_not_this_one():
    fit = inlavb.fit('y ~ x + f(id, model="sar", graph=GRAPH)', simulate(), PROBIT, method="laplace")
    assert "not the classical spatial probit" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "link="),
        ({"family": "gaussian"}, "link="),
        ({"family": PROBIT, "trials": 2}, "0 or 1"),
        ({"family": PROBIT, "weights": 2}, "Drop weights="),
        ({"family": PROBIT, "method": "laplace"}, "'auto' or 'mcmc'"),
    ],
)
def test_other_responses_and_methods_are_refused(options, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit('y ~ x + f(id, model="sar", graph=GRAPH, classical=True)', simulate(), **options)
