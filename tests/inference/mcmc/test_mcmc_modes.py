"""Posteriors with several modes or a long funnel, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inlavb
from inlavb import priors as p
from inlavb._inference.mcmc import chains, modes
from inlavb.methods._mcmc import MCMC

pytestmark = pytest.mark.filterwarnings("error::inlavb.InlavbWarning")


def assert_share(marginal, cut, exact, effective):
    assert 0.02 < exact < 0.98
    assert marginal.cdf(cut) == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / effective))


def test_two_terms_that_can_do_one_job():
    """Each prior has its mode where its term is all but absent, and one of the terms is needed."""
    generator = np.random.default_rng(0)
    coarse = np.arange(60) // 6
    fine = np.where(np.arange(60) < 12, np.arange(60) // 3, coarse + 2)
    y = 2 * generator.normal(size=10)[coarse] + generator.normal(size=60)
    priors = {"Intercept": p.Normal(0, 3), "gaussian.sd": p.Fixed(1)}
    priors |= {f"{name}.precision": p.Gamma(1, 5e-5) for name in "ab"}
    data = pd.DataFrame({"a": coarse, "b": fine, "y": y})
    fit = inlavb.fit("y ~ (1 | a) + (1 | b)", data, priors=priors, method=MCMC(effective=3000))
    grid = np.linspace(-7, 3, 81)
    prior = -2 * grid - 5e-5 * np.exp(-2 * grid)
    logs = np.empty((len(grid), len(grid)))
    for row, first in zip(logs, np.exp(2 * grid)):
        rest = np.eye(60) + 9 + first * (coarse[:, None] == coarse)
        matrices = rest + np.exp(2 * grid)[:, None, None] * (fine[:, None] == fine)
        row[:] = -(np.linalg.slogdet(matrices)[1] + np.linalg.solve(matrices, y) @ y) / 2
    masses = special.softmax(logs + prior + prior[:, None]).sum(axis=1)
    assert_share(fit.marginal("a.sd"), 0.2, masses[grid < np.log(0.2)].sum(), 3000)


def two_crowds(sd):
    spread = 0.1 * special.ndtri((np.arange(12) + 0.5) / 12)
    y = np.r_[spread, 8 + 1.08 * spread]
    priors = {"Intercept": p.Normal(4, 10), "student.df": p.Fixed(2.5), "student.sd": sd}
    return y, lambda method: inlavb.fit("y ~ 1", pd.DataFrame({"y": y}), "student", priors=priors, method=method)


@pytest.mark.parametrize("free", [False, True])
def test_two_modes_of_the_field(free):
    y, fit = two_crowds(p.Gamma(150, 3000) if free else p.Fixed(0.2))
    mean, sd = np.linspace(-2, 10, 2401)[:, None], np.linspace(0.03, 0.14, 111) if free else np.array([0.2])
    logs = sum(stats.t.logpdf(one, 2.5, mean, sd / 5**0.5) for one in y) - (mean - 4) ** 2 / 200
    masses = special.softmax(logs + stats.gamma.logpdf(sd, 150, scale=1 / 3000)).sum(axis=1)
    assert_share(fit(MCMC(effective=1500)).marginal("Intercept"), 4, masses[mean[:, 0] < 4].sum(), 1500)


def test_chains_that_cannot_cross_disagree(monkeypatch):
    monkeypatch.setattr(chains.Chains, "_hop", lambda *_: None)
    with pytest.warns(inlavb.InlavbWarning) as caught:
        two_crowds(p.Fixed(0.2))[1](MCMC(draws=60, warmup=40))
    assert any("The chains disagree" in str(warning.message) for warning in caught)


def test_student_noise_about_a_node_for_each_row():
    """The noise may be next to nothing, and then it pins each node to its observation."""
    generator = np.random.default_rng(1)
    y = generator.normal(size=60) + 0.4 * generator.standard_t(5, 60)
    priors = {"Intercept": p.Fixed(0), "g.sd": p.Fixed(1), "student.df": p.Fixed(4), "student.sd": p.Gamma(1, 1)}
    data = pd.DataFrame({"g": range(60), "y": y})
    fit = inlavb.fit("y ~ (1 | g)", data, "student", priors=priors, method=MCMC(effective=3000))
    sd, noise = np.arange(0.002, 2, 0.004), stats.t.ppf((np.arange(600) + 0.5) / 600, 4) / 2**0.5
    logs = sum(special.logsumexp(-((one - np.outer(sd, noise)) ** 2) / 2, axis=1) for one in y) - sd
    for cut in (0.02, 0.1, 0.5):
        assert_share(fit.marginal("student.sd"), cut, special.softmax(logs)[sd < cut].sum(), 3000)


def test_the_sampler_outlives_a_failure_of_laplace(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(modes, "find_peak", fail)
    y = np.random.default_rng(0).standard_t(4, 30)
    priors = {"Intercept": p.Normal(0, 5), "student.df": p.Fixed(4), "student.sd": p.Gamma(2, 1)}
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": y}), "student", priors=priors, method=MCMC(effective=2000))
    mean, sd = np.linspace(-2, 2, 201)[:, None], np.arange(0.305, 4, 0.01)
    logs = sum(stats.t.logpdf(one, 4, mean, sd / 2**0.5) for one in y) - mean**2 / 50 + np.log(sd) - sd
    assert_share(fit.marginal("student.sd"), 1.3, special.softmax(logs).sum(axis=0)[sd < 1.3].sum(), 2000)
