"""Every link of every family with a mean: its density, derivatives, edges, units and results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb.families._as_fitted import as_fitted
from inlavb.families._base import hooks
from tests.families.test_families import CASES, check_derivatives

MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "sqrt": np.square,
    "inverse": np.reciprocal,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
}
NATURAL = {"identity": lambda mean: mean, "log": np.log, "logit": special.logit}
PAIRS = [
    (name, link)
    for name, case in CASES.items()
    if name == case.family.name
    for link in hooks(case.family).links[1:]
    if hooks(type(case.family)(link=link)).relink
]


def linked(name, link):
    case = CASES[name]
    response = replace(case.response([0.2, 0.5, 0.9] if case.family.link == "identity" else None), levels=None)
    if not hooks(case.family).takes_trials:
        response = replace(response, trials=np.ones(len(response.y)))
    if hooks(case.family).takes_exposure:
        response = replace(response, log_exposure=np.linspace(-0.5, 1, len(response.y)))
    return case, as_fitted(type(case.family)(link=link), response), response


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_a_link_changes_only_the_mean(name, link):
    case, family, response = linked(name, link)
    values = case.batch(1, 2)
    shift = 0 if response.log_exposure is None else response.log_exposure
    eta = np.array([0.5, 0.7])[:, None, None] * (-1 if link == "log" else 1) + np.zeros((2, len(response.y)))
    natural = NATURAL[case.family.link](MEANS[link](eta)) + shift
    for method in ("log_density", "cdf", "moments"):
        expected = getattr(case.family, method)(response, natural, values)
        assert_allclose(getattr(family, method)(response, eta + shift, values), expected, rtol=1e-9)
    check_derivatives(family, response, eta + shift, values, atol=1e-6)


@pytest.mark.parametrize(("name", "link"), PAIRS)
@np.errstate(all="ignore")
def test_no_predictor_gives_nan(name, link):
    case, family, response = linked(name, link)
    eta = np.array([-1e3, -30, -1, -1e-9, 0, 1, 1 + 1e-9, 30, 1e3])[:, None, None] + np.zeros((1, len(response.y)))
    assert not np.isnan(family._derivatives(response, eta, case.batch(1), 3)).any()
    assert np.isfinite(family.log_density(response, family._start(response)[None], case.batch(1))).all()


def test_exposure_multiplies_the_mean_under_the_identity_link(tmp_path):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"dose": generator.uniform(0, 2, 300), "years": generator.uniform(1e4, 1e5, 300)})
    data["y"] = generator.poisson(data.years * 1e-4 * (1 + data.dose))
    fit = inlavb.fit("y ~ dose", data, families.Poisson(link="identity"), exposure="years")

    def loss(beta):
        return -stats.poisson.logpmf(data.y, data.years * 1e-4 * (beta[0] + beta[1] * data.dose)).sum()

    assert_allclose(1e4 * fit.fixed["mean"], optimize.minimize(loss, [1, 1], method="Nelder-Mead").x, atol=0.01)
    assert_allclose(fit.predict(data, "mean")["mean"], data.years * fit.fitted["mean"], rtol=1e-3)
    fit.save(tmp_path / "fit.inlavb")
    with pytest.warns(InlavbWarning, match="out of range in row 0"):
        beyond = inlavb.load(tmp_path / "fit.inlavb").predict(pd.DataFrame({"dose": [-5.0]}))
    assert beyond["q0.975"][0] == 0


@pytest.mark.parametrize("link", ["identity", "sqrt", "inverse"])
def test_results_do_not_depend_on_units(link):
    generator = np.random.default_rng(3)
    data = pd.DataFrame({"dist": generator.random(150)})
    data["zinc"] = generator.gamma(6, 150 - 100 * data.dist)
    one, other = (inlavb.fit(f"I(zinc * {unit}) ~ dist", data, families.Gamma(link=link)) for unit in (1, 1e-6))
    assert_allclose(other.fitted, 1e-6 * one.fitted, rtol=2e-3)


@pytest.mark.parametrize("method", ["auto", inlavb.methods.MCMC(draws=300, warmup=100)])
def test_the_inverse_link_keeps_intervals_and_exceedance_in_order(method):
    data = pd.DataFrame({"y": np.random.default_rng(1).gamma(5, 2, 60)})
    fit = inlavb.fit("y ~ 1", data, families.Gamma(link="inverse"), method=method)
    row = fit.fitted.iloc[0]
    assert row["q0.025"] < row["mode"] < row["q0.975"]
    assert row["q0.025"] == pytest.approx(1 / fit.fixed["q0.975"].iloc[0], rel=0.01)
    above = fit.predict(data[:1], exceedance=[-1, 0, row["q0.025"]]).iloc[0, -3:]
    assert_allclose(above, [1, 1, 0.975], atol=0.005)


def test_a_mean_at_the_edge_draws_a_warning_and_no_nan():
    generator = np.random.default_rng(2)
    data = pd.DataFrame({"x": np.linspace(0, 3, 120)})
    data["y"] = generator.poisson(2 * (data.x - 0.2).clip(lower=0))
    with pytest.warns(InlavbWarning, match="reaches the edge"):
        fit = inlavb.fit("y ~ x", data, families.Poisson(link="identity"), method="laplace")
    assert (fit.fitted >= 0).all(axis=None)
    assert fit.fixed.loc["x", "mean"] == pytest.approx(2, abs=0.4)


@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
def test_a_group_at_the_edge_does_not_run_beyond_it():
    data = pd.DataFrame({"exposed": np.repeat([0, 1], 100), "sick": np.r_[np.arange(100) % 2, np.ones(100)]})
    fit = inlavb.fit("sick ~ exposed", data, families.Binomial(link="log"), method="laplace")
    assert fit.fixed.loc["exposed", "q0.5"] == pytest.approx(np.log(2), abs=0.03)


def test_a_link_that_cannot_apply_is_refused():
    with pytest.raises(InlavbError, match="no link 'logit'.*'sqrt'"):
        families.Poisson(link="logit")
    with pytest.raises(InlavbError, match="needs a mean above 0"):
        inlavb.fit("y ~ 1", pd.DataFrame({"y": [-1.0, -2, 1]}), families.Gaussian(link="log"))
