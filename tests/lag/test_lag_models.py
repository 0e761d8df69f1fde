"""Gaussian lag models against dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lag_checks import NAMES, dense_filter, lattice, simulate, standardised, weights
from scipy import special, stats

import inlavb
from inlavb import priors as p
from inlavb._build import build_model
from inlavb._distributions.marginal import summary_row
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.posteriors.base import Posterior
from inlavb._lag import reduced_form

VALUES = {"rho": 0.5, "lambda": 0.4, "alpha": -0.7, "tau": -0.5, "sd": 0.6}
STATS = ["mean", "sd", "q0.025", "q0.5", "q0.975"]


def held(model, values):
    fixed = {f"id.{name}": p.Fixed(values[name]) for name in NAMES[model] if name}
    return fixed | {"gaussian.sd": p.Fixed(values["sd"]), "*": p.Normal(0.3, 2)}


@pytest.mark.parametrize("model", NAMES)
@pytest.mark.parametrize(("kind", "alpha", "tau"), [("nearest", -0.7, 0.5), ("islands", 3.3, -4.2)])
def test_a_panel_with_everything_is_a_dense_gaussian(model, kind, alpha, tau):
    """Two matrices, Durbin columns, a random effect, an offset and precision weights, on shuffled rows."""
    values, graph, other = VALUES | {"alpha": alpha, "tau": tau}, weights(kind, 14), weights("sinks", 14, 5)
    first, second = standardised(graph), standardised(other)
    data = simulate(model, first, values, second, periods=3)
    data = data.assign(g=data.id % 4, o=np.cos(data.index), w=1.0 + data.index % 3)
    errors = ", error_graph=other" if NAMES[model][1] else ""
    fit = inlavb.fit(
        f'y ~ x + z + offset(o) + (1 | g) + f(id, model=model, graph=graph, replicate=t, durbin=["x"]{errors})',
        data,
        family=inlavb.families.Gaussian(weights="w"),
        priors=held(model, values) | {"g.sd": p.Fixed(0.8)},
    )
    rows, lag = data.sort_index(), np.kron(np.eye(3), first)
    outcome, errors = (
        np.kron(np.eye(3), dense_filter(name, values, matrix)) for name, matrix in zip(NAMES[model], (first, second))
    )
    design = np.column_stack([np.ones(42), rows.x, rows.z, lag @ rows.x, np.eye(4)[rows.g]])
    mean, prior = np.repeat([0.3, 0], 4), np.diag(np.repeat([4, 0.64], 4))
    reduced, shift = np.linalg.solve(outcome, design), np.linalg.solve(outcome, rows.o)
    white = np.sqrt(rows.w.to_numpy())[:, None] * errors @ outcome / values["sd"]
    scaled, residual = white @ reduced, white @ (rows.y - shift - reduced @ mean)
    evidence = stats.multivariate_normal(cov=np.eye(42) + scaled @ prior @ scaled.T).logpdf(residual)
    assert fit._posterior.log_evidence == pytest.approx(evidence + np.linalg.slogdet(white)[1], abs=1e-5)

    covariance = np.linalg.inv(np.linalg.inv(prior) + scaled.T @ scaled)
    mean = mean + covariance @ scaled.T @ residual
    assert fit.fixed.index.tolist() == ["Intercept", "x", "z", "W*x"]
    found = pd.concat([fit.fixed, fit.random["g"]])
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, np.sqrt(np.diag(covariance))], atol=1e-7)

    variance = np.diag(reduced @ covariance @ reduced.T)
    fitted = fit.fitted.sort_index()
    np.testing.assert_allclose(fitted[["mean", "sd"]].T, [reduced @ mean + shift, np.sqrt(variance)], atol=1e-6)
    noisy = fit.predict(data, scale="observation").sort_index()
    np.testing.assert_allclose(noisy["sd"] ** 2, variance + np.sum(np.linalg.inv(white) ** 2, axis=1), rtol=2e-3)
    pd.testing.assert_frame_equal(fit.predict(data.head(5)), fit.fitted.head(5))

    # A new period, in which x is higher everywhere.
    later = rows[rows.t == 0].assign(t=7, x=lambda frame: frame.x + 1)
    rise = fit.predict(later)["mean"].to_numpy() - fitted["mean"].to_numpy()[:14]
    assert rise.mean() == pytest.approx(fit.impacts().loc[("total", "x"), "mean"], abs=1e-6)


@pytest.mark.parametrize("model", NAMES)
def test_the_gradient_is_that_of_the_density_even_with_a_huge_mean(model):
    graph = weights("nearest", 40)
    data = simulate(model, standardised(graph), VALUES, periods=2).assign(y=lambda frame: frame.y + 3e4)
    formula, scope = "y ~ x + f(id, model=model, graph=graph, group=t)", {"model": model, "graph": graph}
    laplace = Laplace(build_model(formula, data, "gaussian", {}, None, "weak", scope).model)
    theta = laplace.model.hypers.initial + 0.3
    here = laplace(theta[None], None)[0]
    shifts = 2e-3 * np.eye(len(theta))
    above, below = (
        [laplace(one[None], laplace(one[None], None)[0].state[None])[0].log_density for one in theta + sign * shifts]
        for sign in (1, -1)
    )
    np.testing.assert_allclose(here.gradient, np.subtract(above, below) / 4e-3, atol=5e-3, rtol=1e-3)


def exact_draws(model, matrix, data, periods, grid, count=200_000):
    """Flat priors on the coefficients, the lag and log sd leave a marginal for the lag and a t for the rest."""
    rows, generator, name = data.sort_index(), np.random.default_rng(0), NAMES[model][0]
    lag = np.kron(np.eye(periods), matrix)
    design = np.column_stack([np.ones(len(rows)), rows.x, rows.z, lag @ rows.x])
    filters = np.array([dense_filter(name, {name: value}, matrix) for value in grid])
    targets = np.einsum("gij,tj->tig", filters, rows.y.to_numpy().reshape(periods, -1)).reshape(len(rows), -1)
    fitted, squares = np.linalg.lstsq(design, targets)[:2]
    free = len(rows) - 4
    chosen = generator.choice(
        len(grid), count, p=special.softmax(periods * np.linalg.slogdet(filters)[1] - free / 2 * np.log(squares))
    )
    sd = np.sqrt(squares[chosen] / generator.chisquare(free, count))
    noise = generator.multivariate_normal(np.zeros(4), np.linalg.inv(design.T @ design), count)
    return design, np.linalg.inv(filters), chosen, fitted.T[chosen] + sd[:, None] * noise, sd


def gap(found, draws):
    wanted = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975])]
    return np.abs(found[STATS] - wanted).max() / draws.std()


@pytest.mark.parametrize(
    ("model", "kind", "scaling", "periods"),
    [
        ("sar", "symmetric", "row", 1),
        ("sar", "islands", "row", 3),
        ("sar", "sinks", "none", 1),
        ("mess", "nearest", "row", 1),
        ("mess", "sinks", "row", 2),
        ("mess", "islands", "none", 1),
    ],
)
def test_impacts_and_predictions_match_draws_from_the_dense_posterior(model, kind, scaling, periods):
    graph, name = weights(kind, 50), NAMES[model][0]
    matrix = standardised(graph) if scaling == "row" else graph
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    data = simulate(model, matrix, {name: VALUES[name] / radius, "sd": 0.8}, periods=periods, durbin=0.5)
    grid = np.linspace(*((-0.5, 0.99) if model == "sar" else (-2, 1)), 1500) / radius
    flat = {"*": p.Flat(), "gaussian.variance": p.InverseGamma(1e-5, 1e-5), f"id.{name}": p.Uniform(grid[0], grid[-1])}
    formula = 'y ~ x + z + f(id, model=model, graph=graph, standardize=scaling, durbin="x", replicate=t)'
    fit = inlavb.fit(formula, data, priors=flat)
    design, inverses, chosen, coefficients, sd = exact_draws(model, matrix, data, periods, grid)
    assert gap(fit.hyper.loc[f"id.{name}"], grid[chosen]) < 0.05

    effects = np.array([inverses, inverses @ matrix])
    direct, total = np.einsum("kgii->gk", effects)[chosen] / 50, np.einsum("kgij->gk", effects)[chosen] / 50
    for term, pair in (("x", coefficients[:, [1, 3]]), ("z", coefficients[:, [2, 2]] * [1, 0])):
        for impact, factors in (("direct", direct), ("indirect", total - direct), ("total", total)):
            assert gap(fit.impacts().loc[impact, term], np.sum(factors * pair, axis=1)) < 0.05

    means = np.sum((inverses[:, 20] @ design[:50])[chosen] * coefficients, axis=1)
    assert gap(fit.fitted.loc[20], means) < 0.05
    spread = sd * np.linalg.norm(inverses[:, 20], axis=1)[chosen]
    observed = means + spread * np.random.default_rng(1).standard_normal(len(sd))
    assert gap(fit.predict(data, scale="observation").loc[20], observed) < 0.05


def test_the_impact_of_a_held_coefficient_is_as_smooth_as_rho():
    graph = weights("symmetric", 60)
    data = simulate("sar", standardised(graph), VALUES)
    fit = inlavb.fit('y ~ x + z + f(id, model="sar", graph=graph)', data, priors={"x": p.Fixed(2)})
    total = fit.marginal("id.rho").transform(lambda rho: 2 / (1 - rho))
    assert np.abs(fit.impacts().loc["total", "x"] - summary_row(total))[STATS].max() < 0.02 * total.sd


class OnlyDraws(Posterior):
    def __init__(self, source):
        super().__init__(source.model, "")
        self.draw = source.draw


def test_any_posterior_serves_through_its_draws():
    graph = weights("nearest", 60)
    data = simulate("sac", standardised(graph), VALUES)
    fit = inlavb.fit('y ~ x + z + f(id, model="sac", graph=graph, durbin=True)', data)
    other = type(fit)(fit._state.call, fit._assembly, OnlyDraws(fit._posterior))
    for found, wanted in ((other.impacts(), fit.impacts()), (other.fitted, fit.fitted)):
        assert (found - wanted)[["mean", "sd", "q0.5"]].div(wanted["sd"], axis=0).abs().max(axis=None) < 0.15


def test_predictions_too_many_to_keep_go_by_their_moments(monkeypatch):
    """That route takes tens of thousands of rows. On 200, which leave rho's posterior wide, it errs by 0.05 sd."""
    graph = weights("nearest", 1000)
    data = simulate("sac", standardised(graph), VALUES)
    fit = inlavb.fit('y ~ x + z + f(id, model="sac", graph=graph)', data)
    wanted = fit.predict(data)
    monkeypatch.setattr(reduced_form, "_MOST_NUMBERS", 5000)
    found = fit.predict(data)
    assert not found.equals(wanted)
    assert (found - wanted)[STATS].div(wanted["sd"], axis=0).abs().max(axis=None) < 0.03


def test_error_models_have_no_feedback():
    graph = weights("islands", 40)
    data = simulate("sem", standardised(graph), VALUES)
    fit = inlavb.fit('y ~ x + z + f(id, model="sem", graph=graph, durbin=["z"])', data)
    found, fixed = fit.impacts(), fit.fixed[STATS]
    np.testing.assert_allclose(found.loc["direct"][STATS], fixed.loc[["x", "z"]], atol=2e-3)
    np.testing.assert_allclose(found.loc["indirect", "z"][STATS], fixed.loc["W*z"] * 38 / 40, atol=4e-3)
    assert np.abs(found.loc["indirect", "x"]).max() < 1e-12


@pytest.mark.parametrize("model", NAMES)
def test_simulated_parameters_are_recovered(model):
    graph = weights("nearest", 300)
    data = simulate(model, standardised(graph), VALUES, periods=10)
    fit = inlavb.fit("y ~ x + z + f(id, model=model, graph=graph, replicate=t)", data)
    truth = {f"id.{name}": VALUES[name] for name in NAMES[model] if name}
    truth = pd.Series(truth | {"gaussian.sd": 0.6, "Intercept": 1, "x": 2, "z": -1})
    found = pd.concat([fit.fixed, fit.hyper]).loc[truth.index]
    assert ((found["mean"] - truth).abs() < 3.5 * found["sd"]).all() and (found["sd"] < 0.05).all()


@pytest.mark.parametrize("factor", [1e-4, 1e3])
@pytest.mark.parametrize("model", ["sac", "mess11"])
def test_the_units_of_unstandardised_weights_do_not_matter(model, factor):
    graph = standardised(weights("symmetric", 60))
    data, scaled = simulate(model, graph, VALUES), graph * factor  # noqa: F841
    plain = inlavb.fit("y ~ x + z + f(id, model=model, graph=graph)", data)
    fit = inlavb.fit('y ~ x + z + f(id, model=model, graph=scaled, standardize="none")', data)
    np.testing.assert_allclose(fit.hyper[STATS][1:] * factor, plain.hyper[STATS][1:], atol=0.01)
    assert "weights as given" in repr(fit) and "row-standardised" in repr(plain)


@pytest.mark.parametrize("determinant", ["sparse", "chebyshev", "taylor"])
def test_every_determinant_gives_the_same_posterior(determinant):
    graph = lattice(20)
    data = simulate("sac", standardised(graph.toarray()), VALUES)
    formula = 'y ~ x + z + f(id, model="sac", graph=graph, determinant={!r})'
    fit, exact = inlavb.fit(formula.format(determinant), data), inlavb.fit(formula.format("eigen"), data)
    for found, wanted in ((fit.hyper, exact.hyper), (fit.impacts(), exact.impacts())):
        assert (found - wanted)[STATS].div(wanted["sd"], axis=0).abs().max(axis=None) < 0.01
    assert determinant in repr(fit).lower()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).fitted, fit.fitted)
