"""Fits against posteriors computed independently, by dense algebra, quadrature or importance sampling."""

import numpy as np
import pandas as pd
import pytest
from engine_checks import gap, simulate, summarise
from scipy import linalg, special, stats

import inlavb
from inlavb import methods
from inlavb import priors as p
from inlavb._inference.thresholds import Thresholds


def worst(row, exact):
    return gap(pd.DataFrame([row.to_dict()]), pd.DataFrame([exact.to_dict()]))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_two_hyperparameters_against_a_dense_grid(spread):
    """With no spread the group sd has its mass near zero."""
    generator, groups = np.random.default_rng(1), np.repeat(np.arange(8), 5)
    y = spread * generator.normal(size=8)[groups] + generator.normal(size=40)
    priors = {"Intercept": p.Normal(0, 3), "g.sd": p.PCSd(2, 0.01), "gaussian.sd": p.HalfCauchy(2)}
    fit = inlavb.fit("y ~ (1 | g)", pd.DataFrame({"y": y, "g": groups}), priors=priors)

    between, within = np.linspace(1e-4, 4, 900)[:, None], np.linspace(0.4, 2.2, 500)
    means, variance = y.reshape(8, 5).mean(axis=1), between**2 + within**2 / 5
    log_joint = -32 * np.log(within) - np.sum((y - means[groups]) ** 2) / (2 * within**2)
    log_joint = log_joint - 3.5 * np.log(variance) - 4 * means.var() / variance
    log_joint += stats.norm.logpdf(means.mean(), 0, np.sqrt(9 + variance / 8))
    log_joint += np.log(0.01) / 2 * between - np.log1p(within**2 / 4)
    assert worst(fit.hyper.loc["g.sd"], summarise(between[:, 0], special.logsumexp(log_joint, axis=1))) < 0.04
    assert worst(fit.hyper.loc["gaussian.sd"], summarise(within, special.logsumexp(log_joint, axis=0))) < 0.04
    grid, precision = np.linspace(-4, 4, 401), 1 / 9 + 8 / variance[::6, ::6]
    given = stats.norm.logpdf(grid[:, None, None], 8 * means.mean() / variance[::6, ::6] / precision, precision**-0.5)
    exact = summarise(grid, special.logsumexp(given + log_joint[::6, ::6], axis=(1, 2)))
    assert worst(fit.fixed.loc["Intercept"], exact) < 0.03


@pytest.mark.parametrize("surface_size, rule", [(0, "weighted points"), (6, "kriged")])
def test_six_hyperparameters_against_quadrature(surface_size, rule, monkeypatch):
    """Unrelated groups of rows, so that each sd's posterior is one integral, whatever the rule that fits them."""
    monkeypatch.setattr("inlavb._inference.hyper.choose_rule.DEFAULT", Thresholds(surface_size=surface_size))
    generator, sds = np.random.default_rng(2), np.array([0.05, 0.3, 0.5, 1, 1, 2])
    data = pd.DataFrame({"g": np.tile(np.arange(9), 6), "part": np.repeat(np.arange(6), 9)})
    data["y"] = np.hypot(sds[data.part], 0.3) * generator.normal(size=54)
    formula = "y ~ 0 + " + " + ".join(f"f(g, by=(part == {k}), name='u{k}')" for k in range(6))
    fit = inlavb.fit(
        formula, data, priors={"gaussian.sd": p.Fixed(0.3)} | {f"u{k}.sd": p.PCSd(3, 0.01) for k in range(6)}
    )
    assert rule in repr(fit)
    grid = np.linspace(1e-4, 6, 3000)
    for k, y in enumerate(data.y.to_numpy().reshape(6, 9, 1)):
        exact = summarise(grid, stats.norm.logpdf(y, 0, np.hypot(grid, 0.3)).sum(axis=0) + np.log(0.01) / 3 * grid)
        assert worst(fit.hyper.loc[f"u{k}.sd"], exact) < 0.08


def test_second_order_walk_with_a_flat_intercept_against_dense_algebra():
    generator = np.random.default_rng(3)
    t = np.cumsum(generator.uniform(0.5, 2, 25))
    data = pd.DataFrame({"t": t, "y": np.sin(t / 4) + 0.3 * t + generator.normal(size=25)})
    fit = inlavb.fit(
        'y ~ f(t, model="rw2", scale=False)', data, priors={"t.sd": p.Fixed(0.2), "gaussian.sd": p.Fixed(1)}
    )
    slopes = np.diff(np.eye(25), axis=0) / np.diff(t)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((t[2:] - t[:-2]) / 2)[:, None]
    covariance = np.linalg.inv(bends.T @ bends / 0.04 + np.eye(25))
    centring = np.eye(25) - 1 / 25
    np.testing.assert_allclose(fit.linear_predictor["mean"], covariance @ data.y, atol=1e-8)
    np.testing.assert_allclose(fit.random["t"]["mean"], centring @ covariance @ data.y, atol=1e-8)
    np.testing.assert_allclose(fit.random["t"]["sd"] ** 2, np.diag(centring @ covariance @ centring), atol=1e-8)


def test_a_steep_trend_does_not_disturb_a_stiff_walk():
    data = pd.DataFrame({"t": np.arange(300), "y": np.random.default_rng(4).normal(size=300)})
    priors = {"t.sd": p.PCSd(1, 0.01), "gaussian.sd": p.PCSd(3, 0.01)}
    level, steep = (inlavb.fit(f'I(y + {slope} * t) ~ f(t, model="rw2")', data, priors=priors) for slope in (0, 100))
    assert gap(steep.hyper, level.hyper) < 0.03


def test_binary_groups_against_quadrature():
    """Laplace understates this sd badly. The exact posterior is a sum over each group's effect."""
    generator = np.random.default_rng(5)
    successes = generator.binomial(3, special.expit(-1 + 2.5 * generator.normal(size=150)))
    data = pd.DataFrame({"g": np.repeat(np.arange(150), 3), "y": (np.arange(3) < successes[:, None]).ravel()})
    arguments = {"formula": "y ~ (1 | g)", "data": data, "family": "binomial", "priors": {"g.sd": p.PCSd(5, 0.01)}}
    intercept, sd, effect = np.linspace(-3.5, 1, 181), np.linspace(0.8, 6, 209), np.linspace(-7, 7, 141)
    eta = intercept[:, None, None] + sd[:, None] * effect
    log_joint = np.log(0.01) / 5 * sd + sum(
        count * special.logsumexp(k * eta - 3 * np.logaddexp(0, eta) - effect**2 / 2, axis=2)
        for k, count in enumerate(np.bincount(successes))
    )
    exact = summarise(sd, special.logsumexp(log_joint, axis=0))
    fit, laplace = inlavb.fit(**arguments), inlavb.fit(**arguments, method="laplace")
    assert "quadrature over the groups" in " ".join(repr(fit).split())
    assert worst(fit.hyper.loc["g.sd"], exact) < 0.1 < 0.5 < worst(laplace.hyper.loc["g.sd"], exact)
    assert worst(fit.fixed.loc["Intercept"], summarise(intercept, special.logsumexp(log_joint, axis=1))) < 0.1
    assert fit.check().ok
    assert "method='laplace' is not accurate" in laplace.check()[0]


def test_skewness_reaches_tables_fitted_values_and_draws():
    data = pd.DataFrame({"y": [1, 0, 3, 2, 2] * 3})
    fit, exact = inlavb.fit("y ~ 1", data, family="poisson"), stats.gamma(24, scale=1 / 15)
    quantiles = exact.ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose(
        fit.fitted.iloc[0], [exact.mean(), exact.std(), *quantiles, 23 / 15], atol=0.05 * exact.std()
    )
    np.testing.assert_allclose(fit.fixed.iloc[0, 2:5], np.log(quantiles), atol=0.04 * fit.fixed["sd"].iloc[0])
    assert stats.skew(fit.sample(20_000)["Intercept"]) == pytest.approx(stats.loggamma(24).stats("s"), abs=0.05)


def test_vbc_of_a_maximum_likelihood_fit():
    """Under flat priors Laplace's mean is the estimate, and VBC moves it to the posterior mean."""
    data, flat = simulate(6, 25), {"*": p.Flat()}
    laplace, vbc = (inlavb.fit("count ~ x", data, "poisson", priors=flat, method=name) for name in ("laplace", "vbc"))
    design = np.column_stack([np.ones(25), data.x])
    np.testing.assert_allclose(design.T @ (data["count"] - np.exp(design @ laplace.fixed["mean"])), 0, atol=1e-3)
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), axis=-1).reshape(-1, 2)
    exact = special.softmax(grid @ design.T @ data["count"] - np.exp(grid @ design.T).sum(axis=1)) @ grid
    assert np.abs(vbc.fixed["mean"] - exact).max() < np.abs(laplace.fixed["mean"] - exact).max() / 10
    np.testing.assert_allclose(vbc.fixed["sd"], laplace.fixed["sd"], rtol=1e-3)


def test_low_rank_vbc_against_a_dense_optimum():
    from scipy.optimize import minimize

    data, priors = simulate(7, 40), {"g.sd": p.Fixed(0.8), "*": p.Normal(0, 2)}
    fit = inlavb.fit("count ~ x + (1 | g)", data, "poisson", priors=priors, method=methods.VBC(["Intercept", "x"]))
    design = np.column_stack([np.ones(40), data.x, pd.get_dummies(data.g).to_numpy(float)])
    prior, y = np.r_[0.25, 0.25, np.full(design.shape[1] - 2, 0.8**-2)], data["count"].to_numpy()

    def objective(mean, variance):
        return np.exp(design @ mean + variance / 2).sum() - y @ design @ mean + prior @ mean**2 / 2

    mode = minimize(objective, np.zeros(len(prior)), (0,), tol=1e-10).x
    covariance = np.linalg.inv((design.T * np.exp(design @ mode)) @ design + np.diag(prior))
    variance = np.diag(design @ covariance @ design.T)
    best = minimize(lambda weights: objective(mode + covariance[:, :2] @ weights, variance), np.zeros(2), tol=1e-10).x
    np.testing.assert_allclose(
        np.r_[fit.fixed["mean"], fit.random["g"]["mean"]], mode + covariance[:, :2] @ best, atol=1e-3
    )


def test_vbc_cuts_laplaces_error_tenfold_on_tokyo(shared):
    """The paper's model: a scaled cyclic rw2 of precision 1 and no intercept. The exact mean is importance sampled."""
    data = pd.read_csv(shared / "data/upstream/tokyo/tokyo.csv")
    formula, options = 'y ~ 0 + f(time, model="rw2", cyclic=True)', {"trials": "n", "priors": {"time.sd": p.Fixed(1)}}
    means = {
        name: inlavb.fit(formula, data, "binomial", method=name, **options).random["time"]["mean"].to_numpy()
        for name in ("laplace", "vbc")
    }
    y, n = data.y.to_numpy(), data.n.to_numpy()
    prior = linalg.circulant(np.r_[6.0, -4, 1, np.zeros(361), 1, -4])
    prior *= np.mean(np.diag(np.linalg.inv(prior + 1 / 366))) - 1 / 366
    mode = np.zeros(366)
    for _ in range(20):
        precision = prior + np.diag(n * special.expit(mode) * special.expit(-mode))
        mode += np.linalg.solve(precision, y - n * special.expit(mode) - prior @ mode)
    np.testing.assert_allclose(means["laplace"], mode, atol=1e-4)
    generator, root, totals = np.random.default_rng(0), np.linalg.inv(np.linalg.cholesky(precision)), np.zeros(367)
    for _ in range(12):
        white = generator.normal(size=(5000, 366))
        for steps in (white @ root, -white @ root):
            logs = steps @ (y - prior @ mode) - (np.logaddexp(0, mode + steps) - np.logaddexp(0, mode)) @ n
            totals += np.exp(logs + steps**2 @ np.diag(precision - prior) / 2) @ np.c_[np.ones(5000), steps]
    errors = {name: np.abs(mean - mode - totals[1:] / totals[0]).mean() for name, mean in means.items()}
    assert errors["vbc"] < errors["laplace"] / 10, errors


def test_both_modes_under_r_inlas_default_prior():
    """The prior has a mode of its own near sd = 0.007, where the likelihood is flat."""
    y = 1.75 * np.random.default_rng(8).normal(size=20)
    y *= np.sqrt(3.3 / np.mean(y**2))
    with pytest.warns(inlavb.InlavbWarning, match="has a mode at"):
        fit = inlavb.fit(
            "y ~ 0 + (1 | g)", {"y": y, "g": range(20)}, defaults="r-inla", priors={"gaussian.sd": p.Fixed(1)}
        )
    log_sd = np.linspace(-8, 2, 4000)
    logs = (
        stats.norm.logpdf(y[:, None], 0, np.hypot(np.exp(log_sd), 1)).sum(axis=0)
        - 2 * log_sd
        - 5e-5 * np.exp(-2 * log_sd)
    )
    below = special.softmax(logs)[log_sd < np.log(0.3)].sum()
    assert 0.1 < below < 0.9
    assert fit.marginal("g.sd").cdf(0.3) == pytest.approx(below, abs=0.02)


def test_five_hyperparameters_of_which_two_do_one_job():
    """Only the sum of their variances is identified, so each sd keeps mass down to zero, along a bent ridge."""
    generator = np.random.default_rng(9)
    data = pd.DataFrame(
        {"g": np.tile(np.arange(40), 4), "part": np.repeat(np.arange(4), 40), "y": generator.normal(size=160)}
    )
    formula = "y ~ 0 + " + " + ".join(f"f(g, by=(part == {k % 4}), name='u{k}')" for k in range(5))
    priors = {"gaussian.sd": p.Fixed(0.3)} | {f"u{k}.sd": p.PCSd(3, 0.01) for k in range(5)}
    fit = inlavb.fit(formula, data, priors=priors)
    grid = np.linspace(1e-4, 2.5, 800)
    variance = grid[:, None] ** 2 + grid**2 + 0.09
    logs = (
        -20 * np.log(variance) - np.sum(data.y[:40] ** 2) / (2 * variance) + np.log(0.01) / 3 * (grid[:, None] + grid)
    )
    exact = summarise(grid, special.logsumexp(logs, axis=1))
    assert max(worst(fit.hyper.loc[name], exact) for name in ("u0.sd", "u4.sd")) < 0.1
