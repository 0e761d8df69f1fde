"""`sar` and `sem` under other families."""

import numpy as np
import pandas as pd
import pytest
from lag_checks import lattice, simulate, standardised, weights
from scipy import special

import inlavb
from inlavb import priors as p


class KnownNoise(inlavb.families.Family):
    """Normal, but not known to be, so that the latent route has a closed form to meet."""

    name = "known"

    def log_density(self, response, eta, values):
        return -0.5 * ((response.y - eta) ** 2 + np.log(2 * np.pi))


@pytest.mark.parametrize("model", ["sar", "sem"])
def test_a_latent_panel_is_a_dense_gaussian(model):
    graph = weights("sinks", 12)
    first = standardised(graph)
    data = simulate("sar", first, {"rho": 0.5, "sd": 1}, periods=2)
    data = data.assign(y=data.y.mask(data.index.isin([3, 17])), o=np.sin(data.index), g=data.id % 3)
    fixed = {"id.rho" if model == "sar" else "id.lambda": 0.6, "id.sd": 0.7, "g.sd": 0.5, "z": -0.8}
    fit = inlavb.fit(
        'y ~ x + z + offset(o) + (1 | g) + f(id, model=model, graph=graph, group=t, durbin=["x"])',
        data,
        family=KnownNoise(),
        priors={name: p.Fixed(value) for name, value in fixed.items()} | {"*": p.Normal(0.4, 2)},
    )
    rows, lag = data.sort_index(), np.kron(np.eye(2), first)
    inverse = np.linalg.inv(np.eye(24) - 0.6 * lag)
    carry = inverse if model == "sar" else np.eye(24)
    design = np.column_stack([carry @ np.column_stack([np.ones(24), rows.x, lag @ rows.x, np.eye(3)[rows.g]]), inverse])
    mean, prior = np.repeat([0.4, 0], [3, 27]), np.diag(np.repeat([4, 0.25, 0.49], [3, 3, 24]))
    shift, seen = rows.o.to_numpy() - 0.8 * carry @ rows.z, rows.y.notna().to_numpy()
    residual, spread = (rows.y - shift - design @ mean)[seen], design[seen] @ prior @ design[seen].T + np.eye(22)
    evidence = -0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + residual @ np.linalg.solve(spread, residual))
    assert fit._posterior.log_evidence == pytest.approx(evidence, abs=1e-4)

    gain = prior @ design[seen].T @ np.linalg.inv(spread)
    mean, covariance = mean + gain @ residual, prior - gain @ design[seen] @ prior
    np.testing.assert_allclose(fit.fixed.loc[["Intercept", "x", "W*x"], "mean"], mean[:3], atol=1e-4)
    wanted = design @ mean + shift, np.sqrt(np.diag(design @ covariance @ design.T))
    np.testing.assert_allclose(fit.linear_predictor.sort_index()[["mean", "sd"]].T, wanted, atol=1e-4)
    factors = np.array([0, np.trace(carry), np.trace(carry @ lag)]) / 24
    wanted = factors @ mean[:3], np.sqrt(factors @ covariance[:3, :3] @ factors)
    np.testing.assert_allclose(fit.impacts().loc["direct", "x"][["mean", "sd"]], wanted, atol=1e-4)
    np.testing.assert_allclose(fit.predict(data.head(4)), fit.fitted.head(4), atol=1e-4)
    with pytest.raises(inlavb.InlavbError, match="not those fitted"):
        fit.predict(data.head(4).assign(x=9.0))


@pytest.mark.parametrize(("model", "name"), [("sar", "rho"), ("sem", "lambda")])
def test_counts_recover_the_parameters(model, name):
    graph = lattice(20)
    data = simulate(model, standardised(graph.toarray()), {name: 0.5, "sd": 1.6})
    data["count"] = np.random.default_rng(0).poisson(10 * np.exp(data.y / 4))
    fit = inlavb.fit("count ~ x + z + f(id, model=model, graph=graph)", data, family="poisson", exposure=10)
    truth = pd.Series({f"id.{name}": 0.5, "id.sd": 0.4, "Intercept": 0.25, "x": 0.5, "z": -0.25})
    found = pd.concat([fit.fixed, fit.hyper]).loc[truth.index]
    assert ((found["mean"] - truth).abs() < 3.5 * found["sd"]).all() and (found["sd"] < 0.1).all()


def test_a_binary_lag_matches_a_gibbs_sampler():
    """Albert and Chib's sampler for the probit model, with ρ on a grid."""
    graph, generator = weights("nearest", 80), np.random.default_rng(0)
    first = standardised(graph)
    data = simulate("sar", first, {"rho": 0.4, "sd": 3}).sort_index()
    data["open"] = (data.y / 3 + generator.standard_normal(80) > 0.5).astype(int)
    fit = inlavb.fit(
        'open ~ x + f(id, model="sar", graph=graph)',
        data,
        family=inlavb.families.Binomial(link="probit"),
        priors={"*": p.Normal(0, 1), "id.rho": p.Uniform(-0.9, 0.9)},
    )
    assert fit.hyper.index.tolist() == ["id.rho"] and "held at 1" in " ".join(repr(fit).split())

    grid, design = np.linspace(-0.895, 0.895, 180), np.column_stack([np.ones(80), data.x])
    determinants = np.array([np.linalg.slogdet(np.eye(80) - rho * first)[1] for rho in grid])
    covariance, signs = np.linalg.inv(design.T @ design + np.eye(2)), 2 * data["open"].to_numpy() - 1
    filters = np.eye(80) - grid[:, None, None] * first
    roots = np.linalg.cholesky(np.linalg.inv(filters.transpose(0, 2, 1) @ filters + np.eye(80)))
    root, eta, kept = np.linalg.cholesky(covariance), np.zeros(80), []
    for _ in range(25_000):
        utility = eta - signs * special.ndtri(generator.random(80) * special.ndtr(signs * eta))
        sides = np.array([eta, -first @ eta])
        (own, mixed), (_, lagged) = sides @ sides.T - sides @ design @ covariance @ design.T @ sides.T
        at = np.argmax(determinants - grid * mixed - grid**2 * lagged / 2 + generator.gumbel(size=180))
        beta = covariance @ design.T @ (filters[at] @ eta) + root @ generator.standard_normal(2)
        eta = roots[at] @ ((utility + design @ beta @ filters[at]) @ roots[at] + generator.standard_normal(80))
        kept.append((grid[at], beta[1], beta[1] / (1 - grid[at])))
    kept = np.array(kept[500:])
    found = np.array([fit.hyper.loc["id.rho"], fit.fixed.loc["x"], fit.impacts().loc["total", "x"]])[:, :2]
    assert (np.abs(found.T - [kept.mean(axis=0), kept.std(axis=0)]) < 0.12 * kept.std(axis=0)).all()


@pytest.mark.parametrize(("model", "name"), [("sar", "rho"), ("sem", "lambda")])
def test_katrina(shared, model, name):
    data = pd.read_csv(shared / "data/upstream/katrina/katrina.csv").reset_index(names="id")
    graph = inlavb.Graph.nearest(data[["long", "lat"]].to_numpy(), 11, labels=data.id)  # noqa: F841
    fit = inlavb.fit("y1 ~ flood_depth + log_medinc + f(id, model=model, graph=graph)", data, family="binomial")
    assert fit.hyper.loc[f"id.{name}", "q0.025"] > 0
    assert fit.impacts().loc[("total", "flood_depth"), "q0.975"] < 0
