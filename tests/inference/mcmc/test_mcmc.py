"""The sampler against posteriors computed by dense quadrature, which shares nothing with the package."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import inlavb
from inlavb import priors as p
from inlavb._inference.mcmc import sample, start
from inlavb.methods._mcmc import MCMC

pytestmark = pytest.mark.filterwarnings("error::inlavb.InlavbWarning", "ignore:The data bound")
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def agrees(marginal, values, logs, effective=4000):
    """Whether the exact probability below each of the marginal's quantiles is right, to 4 standard errors."""
    values, weights = np.broadcast_arrays(values, np.exp(logs - logs.max()))
    points, codes = np.unique(values.round(9), return_inverse=True)
    masses = np.bincount(codes.ravel(), weights.ravel()) / weights.sum()
    found = np.interp(marginal.quantile(LEVELS), points, np.cumsum(masses) - masses / 2)
    errors = (found - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / effective)
    assert np.abs(errors).max() < 4, (marginal, found)


def grid(*axes):
    return np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij", sparse=True)


def test_separation():
    x = np.linspace(-1, 1, 20)
    fit = inlavb.fit(
        "y ~ x",
        pd.DataFrame({"x": x, "y": x > 0}),
        "binomial",
        priors={"*": p.Normal(0, 30)},
        method=MCMC(effective=10000),
    )
    a, b = grid((-25, 25, 501), (0, 160, 401))
    logs = sum(special.log_expit(np.sign(one) * (a + b * one)) for one in x) - (a**2 + b**2) / 1800
    agrees(fit.marginal("Intercept"), a, logs, 10000)
    agrees(fit.marginal("x"), b, logs, 10000)


def test_a_level_without_events():
    data = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [3, 5, 4, 0, 0, 0]})
    fit = inlavb.fit(
        "y ~ x", data, "poisson", priors={"Intercept": p.Flat(), "x": p.Normal(0, 30)}, method=MCMC(effective=4000)
    )
    a, b = grid((-1, 3, 201), (-150, 3, 1531))
    logs = 12 * a - 3 * np.exp(a) - 3 * np.exp(a + b) - b**2 / 1800
    agrees(fit.marginal("Intercept"), a, logs)
    agrees(fit.marginal("x"), b, logs)


def test_a_likelihood_that_is_not_log_concave():
    y = np.array([-2.1, -1.9, -2.3, 1.8, 2.2, 2.0, 9.0])
    priors = {"Intercept": p.Normal(0, 5), "student.df": p.Fixed(3), "student.sd": p.Gamma(2, 1)}
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": y}), "student", priors=priors, method=MCMC(effective=4000))
    mean, sd = grid((-12, 12, 481), (0.02, 25, 600))
    logs = sum(stats.t.logpdf(one, 3, mean, sd / 3**0.5) for one in y) - mean**2 / 50 + np.log(sd) - sd
    agrees(fit.marginal("Intercept"), mean, logs)
    agrees(fit.marginal("student.sd"), sd, logs)


@pytest.fixture(params=["walks", "gradients"])
def moves(request, monkeypatch):
    """The moves for many hyperparameters can be checked by quadrature only if they are used on few."""
    if request.param == "gradients":
        for module in (sample, start):
            monkeypatch.setattr(module, "FEW", 0)


@pytest.mark.parametrize("total", [0, 1.5])
def test_a_constrained_walk_beside_a_flat_intercept(moves, total):
    y = np.array([1, 0, 7])
    formula = 'y ~ f(t, model="rw1", scale=False, constrain=False, constraints=(np.ones(3), total))'
    data = pd.DataFrame({"t": [0, 1, 2], "y": y})
    fit = inlavb.fit(formula, data, "poisson", priors={"t.sd": p.Gamma(3, 3)}, method=MCMC(effective=3000))
    first, last, sd = grid((-6, 5, 166), (-3, 7, 151), (0.02, 6, 150))
    middle = -first - last
    # The flat intercept integrates out to a multinomial.
    logs = first + 7 * last - 8 * np.log(np.exp(first) + np.exp(middle) + np.exp(last))
    logs = logs - ((middle - first) ** 2 + (last - middle) ** 2) / (2 * sd**2) - 2 * np.log(sd)
    logs += stats.gamma.logpdf(sd, 3, scale=1 / 3)
    agrees(fit.marginal("t.sd"), sd, logs, 3000)
    agrees(fit.marginal("t", 0), first + total / 3, logs, 3000)
    agrees(fit.marginal("t", 2), last + total / 3, logs, 3000)
    np.testing.assert_allclose(fit._posterior.fields[:, :3].sum(axis=1), total, atol=1e-8)


def test_small_binary_groups():
    successes = np.repeat([0, 1, 2, 3], [14, 5, 4, 7])
    data = pd.DataFrame({"g": np.arange(30), "y": successes, "n": 3})
    priors = {"Intercept": p.Normal(0, 3), "g.sd": p.Gamma(1, 0.5)}
    fit = inlavb.fit("y ~ (1 | g)", data, "binomial", trials="n", priors=priors, method=MCMC(effective=4000))
    mean, sd, score = grid((-6, 4, 101), (0.04, 12, 150), (-6, 6, 121))
    chance = special.expit(mean + sd * score)
    groups = [np.sum(chance**k * (1 - chance) ** (3 - k) * np.exp(-(score**2) / 2), 2, keepdims=True) for k in range(4)]
    logs = sum(np.log(groups[k]) for k in successes) - mean**2 / 18 - sd / 2
    agrees(fit.marginal("Intercept"), mean, logs)
    agrees(fit.marginal("g.sd"), sd, logs)


def test_a_gaussian_model_with_mass_near_zero(moves):
    generator = np.random.default_rng(1)
    groups = np.repeat(np.arange(6), 3)
    y = generator.normal(size=18) + 0.3 * generator.normal(size=6)[groups]
    priors = {"Intercept": p.Normal(0, 2), "g.sd": p.Gamma(1, 1), "gaussian.sd": p.Gamma(2, 1)}
    fit = inlavb.fit("y ~ (1 | g)", pd.DataFrame({"g": groups, "y": y}), priors=priors, method=MCMC(effective=3000))
    between, within = grid((0.002, 4.002, 1001), (0.2, 2.5, 231))
    basis = linalg.helmert(6, full=True) @ y.reshape(6, 3).sum(axis=1) / 3**0.5
    variance = within**2 + 3 * between**2
    logs = stats.norm.logpdf(basis[0], 0, np.sqrt(variance + 72)) - between + np.log(within) - within
    logs += sum(stats.norm.logpdf(one, 0, np.sqrt(variance)) for one in basis[1:])
    logs += -12 * np.log(within) - (y @ y - basis @ basis) / (2 * within**2)
    agrees(fit.marginal("g.sd"), between, logs, 3000)
    agrees(fit.marginal("gaussian.sd"), within, logs, 3000)


def test_a_design_that_depends_on_a_hyperparameter(moves):
    m, w = np.array([-1.5, -0.4, 0.1, 0.9, 1.7]), np.array([0, 1, 0, 4, 6])
    data = pd.DataFrame({"g": range(5), "m": m, "w": w})
    priors = {"*": p.Fixed(0), "m:g.sd": p.Fixed(1), "m:gaussian.sd": p.Fixed(0.7), "w:m_g.coefficient": p.Normal(0, 1)}
    formulas, method = ["m ~ (1 | g)", 'w ~ shared("m:g")'], MCMC(effective=2000)
    fit = inlavb.fit(formulas, data, ["gaussian", "poisson"], priors=priors, method=method)
    share, effect = grid((-4, 5, 451), (-5, 5, 501))
    eta = share * effect
    groups = [one * eta - np.exp(eta) - (mean - effect) ** 2 / 0.98 - effect**2 / 2 for mean, one in zip(m, w)]
    logs = sum(special.logsumexp(group, 1, keepdims=True) for group in groups[1:]) + groups[0] - share**2 / 2
    agrees(fit.marginal("w:m_g.coefficient"), share, logs, 2000)
    agrees(fit.marginal("m:g", 0), effect, logs, 2000)


def test_a_lag_model():
    ring = (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) / 2
    y = np.linalg.solve(np.eye(12) - 0.5 * ring, 1 + np.random.default_rng(0).normal(size=12))
    priors = {"Intercept": p.Normal(0, 2), "gaussian.sd": p.Fixed(1), "id.rho": p.Uniform(-1, 1)}
    data = pd.DataFrame({"id": range(12), "y": y})
    fit = inlavb.fit('y ~ f(id, model="sar", graph=ring)', data, priors=priors, method=MCMC(effective=2000))
    rho, mean = grid((-0.995, 0.995, 200), (-3, 6, 301))
    logs = sum(np.log(1 - rho * value) for value in np.linalg.eigvalsh(ring)) - mean**2 / 8
    logs -= sum((own - rho * lagged - mean) ** 2 for own, lagged in zip(y, ring @ y)) / 2
    agrees(fit.marginal("id.rho"), rho, logs, 2000)
    agrees(fit.marginal("Intercept"), mean, logs, 2000)


def test_many_hyperparameters(moves):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 10)), columns=list("abcdeghijk"))
    priors = {"*": p.Flat()} | {f"{name}:gaussian.variance": p.InverseGamma(2, 1) for name in data}
    fit = inlavb.fit([f"{name} ~ 1" for name in data], data, priors=priors, method=MCMC(effective=1000, warmup=80))
    variance = np.linspace(0.02, 30, 3000)
    for name, column in data.items():
        logs = stats.invgamma.logpdf(variance, 5.5, scale=1 + 3.5 * column.var())
        agrees(fit.marginal(f"{name}:gaussian.sd"), np.sqrt(variance), logs, 1000)
