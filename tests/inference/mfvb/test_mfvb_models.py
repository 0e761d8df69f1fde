"""MFVB where the likelihood's matrices depend on θ: lag models and shared terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import inlavb
from inlavb import priors
from inlavb.methods import MFVB

UNITS = 60
RING = {unit: [(unit + step) % UNITS for step in (-2, -1, 1, 2)] for unit in range(UNITS)}
WEIGHTS = sum(np.roll(np.eye(UNITS), step, axis=1) for step in (-2, -1, 1, 2)) / 4
LAGS = {"sac": ("id.rho", "id.lambda"), "mess11": ("id.alpha", "id.tau")}


def average(masses, table):
    return np.tensordot(masses, table, 1)


@pytest.mark.parametrize("model", LAGS)
def test_a_lag_fit_is_the_fixed_point_of_dense_updates(model):
    generator = np.random.default_rng(0)
    design = np.c_[np.ones(UNITS), 2 * generator.normal(size=UNITS)]
    y = np.linalg.solve(np.eye(UNITS) - 0.4 * WEIGHTS, design @ [1, 1] + generator.normal(size=UNITS))
    data = pd.DataFrame({"id": range(UNITS), "x": design[:, 1], "y": y})
    chosen = {"*": priors.Normal(0, 10), "gaussian.variance": priors.InverseGamma(2, 1)}
    chosen |= dict.fromkeys(LAGS[model], priors.Uniform(-1, 1))
    formula = f'y ~ x + f(id, model="{model}", graph=RING)'
    fit = inlavb.fit(formula, data, priors=chosen, method=MFVB(tolerance=1e-4))

    grid = np.linspace(-1, 1, 201)[1:] - 0.005
    filters = np.array([np.eye(UNITS) - at * WEIGHTS if model == "sac" else linalg.expm(at * WEIGHTS) for at in grid])
    jacobians = np.linalg.slogdet(filters)[1] * (model == "sac")
    squares, outcomes = filters.transpose(0, 2, 1) @ filters, filters @ y
    outer = inner = np.full(len(grid), 1 / len(grid))
    precision = 1.0
    for _ in range(400):
        square = average(inner, squares)
        covariance = np.linalg.inv(precision * design.T @ square @ design + np.eye(2) / 100)
        mean = precision * covariance @ design.T @ square @ average(outer, outcomes)
        residuals = outcomes - design @ mean
        outer = special.softmax(jacobians - precision / 2 * np.sum(residuals @ square * residuals, axis=1))
        sums = np.tensordot(squares, (residuals.T * outer) @ residuals + design @ covariance @ design.T)
        inner = special.softmax(jacobians - precision / 2 * sums)
        precision = (2 + UNITS / 2) / (1 + inner @ sums / 2)

    assert fit.fixed["mean"].to_numpy() == pytest.approx(mean, abs=1e-3)
    assert fit.fixed["sd"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert fit.marginal("gaussian.precision").mean == pytest.approx(precision, rel=1e-3)
    for name, masses in zip(LAGS[model], (outer, inner)):
        moments = masses @ grid, np.sqrt(masses @ grid**2 - (masses @ grid) ** 2)
        assert fit.hyper.loc[name, ["mean", "sd"]].tolist() == pytest.approx(moments, abs=1e-3)

    # The total impact is β over a filter's row sum, and mean field makes the two independent.
    multipliers, total = 1 / filters[:, 0].sum(axis=1), fit.impacts().loc[("total", "x")]
    first, second = mean[1] * outer @ multipliers, (mean[1] ** 2 + covariance[1, 1]) * outer @ multipliers**2
    assert [total["mean"], total["sd"]] == pytest.approx([first, np.sqrt(second - first**2)], rel=0.03)


@pytest.mark.parametrize("case", ["boston_sac", "boston_mess"])
def test_it_converges_to_the_exact_means_on_boston(shared, monkeypatch, case):
    monkeypatch.syspath_prepend(shared / "reference")
    fit = getattr(__import__("cases"), case)(method="mfvb")
    exact = pd.read_csv(shared / "reference" / "values" / f"{case}.exact.csv").query("part != 'impact'")
    found = pd.concat([fit.fixed, fit.hyper]).loc[exact.name, "mean"].to_numpy()
    assert fit.diagnostics["converged"]
    assert (np.abs(found - exact["mean"]) / exact["sd"]).max() < 0.2


def test_a_shared_term_is_the_fixed_point_of_dense_updates():
    generator = np.random.default_rng(1)
    effects = generator.normal(size=20)
    men, women = effects + 0.5 * generator.normal(size=20), -0.7 * effects + generator.normal(size=20)
    data = pd.DataFrame({"area": range(20), "men": men, "women": women})
    held = {"men:area.sd": 1, "men:gaussian.sd": 0.5, "women:gaussian.sd": 1}
    chosen = {name: priors.Fixed(value) for name, value in held.items()}
    chosen["women:men_area.coefficient"] = priors.Normal(0, 2)
    formulas = ["men ~ 0 + (1 | area)", 'women ~ 0 + shared("men:area")']
    fit = inlavb.fit(formulas, data, priors=chosen, method=MFVB(tolerance=1e-4))
    scale, spread = 0.0, 1.0
    for _ in range(100):
        variance = 1 / (5 + scale**2 + spread)
        mean = variance * (4 * men + scale * women)
        spread = 1 / (0.25 + np.sum(mean**2 + variance))
        scale = spread * mean @ women
    assert fit.hyper.iloc[0, :2].tolist() == pytest.approx([scale, spread**0.5], rel=1e-3)
    product = np.sqrt((scale**2 + spread) * (mean**2 + variance) - (scale * mean) ** 2)
    assert fit.linear_predictor.loc["women", "sd"].to_numpy() == pytest.approx(product, rel=0.04)
