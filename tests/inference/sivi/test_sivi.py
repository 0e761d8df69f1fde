"""SIVI's posteriors against exact ones, and its refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb import priors as p
from inlavb._inference.sivi.optimise import _missed_mass
from inlavb.methods._sivi import SIVI


def regression(rows):
    generator = np.random.default_rng(0)
    x = generator.normal(size=rows)
    return pd.DataFrame({"x": x, "y": 1 + x + 2 * generator.normal(size=rows)})


def distance(marginal, grid, cdf):
    return np.abs(marginal.cdf(grid) - cdf).max()


@pytest.mark.parametrize(("rows", "batch"), [(10, None), (20_000, 200)])
def test_a_conjugate_regression(rows, batch):
    data = regression(rows)
    priors = {"*": p.Flat(), "gaussian.precision": p.Gamma(2, 3)}
    fit = inlavb.fit("y ~ x", data, priors=priors, method=SIVI(batch=batch))
    design = np.c_[np.ones(rows), data.x]
    estimates, (residual,) = np.linalg.lstsq(design, data.y)[:2]
    shape, rate, gram = 2 + (rows - 2) / 2, 3 + residual / 2, design.T @ design
    scales = np.sqrt(rate / shape * np.diag(np.linalg.inv(gram)))
    exact = {name: stats.t(2 * shape, *one) for name, *one in zip(["Intercept", "x"], estimates, scales)}
    exact["gaussian.precision"] = stats.gamma(shape, scale=1 / rate)
    levels = np.linspace(0.01, 0.99, 50)
    for name, law in exact.items():
        assert distance(fit.marginal(name), law.ppf(levels), levels) < 0.02
    laplace = inlavb.fit("y ~ x", data, priors=priors, method="laplace")
    assert fit._posterior.log_evidence == pytest.approx(laplace._posterior.log_evidence, abs=0.02)
    assert ("minibatches" in fit._posterior.description) == bool(batch)


def test_a_skewed_posterior_beats_laplace():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 12), "y": [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1]})
    grid = np.linspace(-14, 14, 561)
    eta = grid[:, None, None] + grid[:, None] * data.x.to_numpy()
    prior = stats.norm.pdf(grid, 0, 3)
    joint = np.exp(np.sum(data.y.to_numpy() * eta - np.exp(eta), axis=2)) * prior * prior[:, None]
    sivi, laplace = (
        inlavb.fit("y ~ x", data, "poisson", priors={"*": p.Normal(0, 3)}, method=name) for name in ("sivi", "laplace")
    )
    for name, density in (("Intercept", joint.sum(axis=1)), ("x", joint.sum(axis=0))):
        cdf = (np.cumsum(density) - density / 2) / density.sum()
        error = distance(sivi.marginal(name), grid, cdf)
        assert error < 0.02 and error < distance(laplace.marginal(name), grid, cdf) / 4
    # Some conditionals are far from the normal start only if the scales and the mixing were learnt.
    assert stats.skew(sivi._posterior.fields[:, 0]) < -0.4
    assert sivi._posterior.log_evidence == pytest.approx(np.log(joint.sum() * 0.05**2), abs=0.03)
    trace = sivi._posterior.diagnostics["elbo"]
    assert np.median(trace[:20]) < np.median(trace[-100:]) < sivi._posterior.log_evidence + 0.01


def test_a_constrained_term_whose_sd_may_be_zero():
    data = regression(40).assign(t=np.arange(40) % 10)
    sivi, exact = (inlavb.fit('y ~ x + f(t, model="rw1")', data, method=name) for name in ("sivi", "laplace"))
    levels = np.linspace(0.02, 0.98, 25)
    for name in (("x",), ("gaussian.sd",), ("t.sd",), ("t", 0), ("t", 5)):
        assert distance(sivi.marginal(*name), exact.marginal(*name).quantile(levels), levels) < 0.03
    assert sivi.hyper.loc["t.sd", "sd"] == pytest.approx(exact.hyper.loc["t.sd", "sd"], rel=0.1)
    assert np.abs(sivi._posterior.fields[:, :10].sum(axis=1)).max() < 1e-8


def test_the_cap_is_a_finding_and_the_seed_fixes_the_numbers():
    fits = []
    for seed in (1, 1, 2):
        with pytest.warns(InlavbWarning, match="cap of 30 iterations"):
            fits.append(inlavb.fit("y ~ x", regression(30), method=SIVI(iterations=30, draws=200), seed=seed))
    assert fits[0].fixed.equals(fits[1].fixed) and not fits[0].fixed.equals(fits[2].fixed)
    assert len(fits[0]._posterior.diagnostics["elbo"]) == 30 and len(fits[0]._posterior.fields) == 200
    assert pickle.loads(pickle.dumps(fits[0])).fixed.equals(fits[0].fixed)


def test_a_poor_fit_is_a_finding():
    generator = np.random.default_rng(0)
    groups = np.repeat(np.arange(80), 3)
    data = pd.DataFrame({"g": groups, "y": 1 * (3 * generator.normal(size=80)[groups] > generator.logistic(size=240))})
    with pytest.warns(InlavbWarning, match="nats or more from the posterior"):
        inlavb.fit("y ~ (1 | g)", data, "binomial", method=SIVI(tolerance=1.0))


def test_a_missed_tail_is_a_finding():
    exact = inlavb.fit("y ~ x", regression(30), method="laplace")._posterior
    theta = exact.coordinate(0).quantile(np.linspace(0.001, 0.999, 4000))[:, None]
    assert not _missed_mass(exact.model, theta, exact.integration)
    (finding,) = _missed_mass(exact.model, theta[400:], exact.integration)
    assert "10% in the cumulative probability of 'gaussian.sd'" in finding


@pytest.mark.parametrize("rate", [3, 1000])
def test_divergence_is_an_error(rate):
    with pytest.raises(InlavbError, match="SIVI diverged.*Lower SIVI"):
        inlavb.fit("y ~ x", regression(30), method=SIVI(rate=rate))


def test_what_is_too_large_is_refused():
    data = regression(12_000).assign(g=np.arange(12_000) // 2)
    with pytest.raises(InlavbError, match="at most 5,000 nodes.*6,000 in the term 'g'.*'auto', 'laplace' or 'vbc'"):
        inlavb.fit("y ~ (1 | g)", data, method="sivi")
    for options in ({"draws": 10**13}, {"mixing_draws": 10**12}, {"hidden": (10**7, 10**7, 1)}):
        with pytest.raises(InlavbError, match="would need about"):
            inlavb.fit("y ~ x", data, method=SIVI(**options))


@pytest.mark.parametrize(
    "options",
    [{"hidden": ()}, {"hidden": 8}, {"hidden": (8, 0)}, {"mixing_draws": -1}, {"step_draws": 1.5}, {"batch": 0}]
    + [{"rate": 0}, {"rate": np.nan}, {"tolerance": "1"}, {"iterations": True}, {"draws": 5}],
)
def test_bad_options(options):
    with pytest.raises(InlavbError, match=f"SIVI's {next(iter(options))}="):
        SIVI(**options)
