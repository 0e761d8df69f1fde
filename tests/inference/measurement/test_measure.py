"""Whole measurements, on fits whose true errors are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from engine_checks import simulate, summarise
from scipy import special, stats

import inlavb
from inlavb import priors as p
from inlavb._distributions.marginal import Marginal, grid_of
from inlavb._inference.measurement.measure import Need, measure
from inlavb._inference.measurement.probes import Probes
from inlavb._inference.measurement.tilt import tilted
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior

SUMMARIES = ["mean", "q0.025", "q0.5", "q0.975"]


def true_error(row, exact):
    return (row[SUMMARIES] - exact[SUMMARIES]).abs().max() / row["sd"]


@pytest.fixture(scope="module")
def small_groups():
    """Binary rows in groups of four, and the exact posterior by a sum over each group's effect."""
    generator = np.random.default_rng(2)
    successes = generator.binomial(4, special.expit(-0.7 + 1.5 * generator.normal(size=100)))
    data = pd.DataFrame({"g": np.repeat(np.arange(100), 4), "y": (np.arange(4) < successes[:, None]).ravel()})
    intercept = np.linspace(-2.5, 1, 141)
    sd = np.linspace(0.3, 4, 186)
    effect = np.linspace(-7, 7, 101)
    eta = intercept[:, None, None] + sd[:, None] * effect
    log_joint = np.log(0.01) / 5 * sd + sum(
        count * special.logsumexp(k * eta - 4 * np.logaddexp(0, eta) - effect**2 / 2, axis=2)
        for k, count in enumerate(np.bincount(successes))
    )
    exact = {
        "g.sd": summarise(sd, special.logsumexp(log_joint, axis=0)),
        "Intercept": summarise(intercept, special.logsumexp(log_joint, axis=1)),
    }
    return {"formula": "y ~ (1 | g)", "data": data, "family": "binomial", "priors": {"g.sd": p.PCSd(5, 0.01)}}, exact


@pytest.mark.parametrize("method", ["auto", "laplace", "vbc", "infvb"])
def test_each_parameter_has_its_true_error(small_groups, method):
    arguments, exact = small_groups
    fit = inlavb.fit(**arguments, method=method)
    table = pd.concat([fit.fixed, fit.hyper])
    gaps = dict(measure(fit._state.posterior, Runner()).gaps)
    errors = {name: true_error(table.loc[name], row) for name, row in exact.items()}
    for name, error in errors.items():
        assert gaps[name].error == pytest.approx(error, abs=0.06, rel=0.25)
    assert fit.check().error == pytest.approx(max(errors.values()), abs=0.06, rel=0.25)
    assert fit.check().ok or method != "auto"


def test_the_tilt_corrects_the_hyperparameters(small_groups):
    arguments, exact = small_groups
    fit = inlavb.fit(**arguments, method="laplace")
    posterior = fit._state.posterior
    tilt = measure(posterior, Runner(), 1e9, lambda found: [Need(found.noise / 0.02)]).tilt
    better = tilted(posterior.integration, tilt, np.random.default_rng(0))
    ends = np.exp(better.marginals[0].quantile([0.025, 0.5, 0.975]))
    error = np.abs(ends - exact["g.sd"][SUMMARIES[1:]]).max() / exact["g.sd"]["sd"]
    assert error < 0.12 < 0.4 < true_error(fit.hyper.loc["g.sd"], exact["g.sd"])
    assert better.weights @ np.exp(better.theta[:, 0]) == pytest.approx(exact["g.sd"]["mean"], rel=0.02)
    assert 0 < tilt.standard_error(better.theta).max() < 0.2
    # The corrected points carry the corrected gradients, so nothing is left to find in θ.
    again = measure(MixedPosterior(posterior.model, better, ""), Runner(seed=1))
    assert again.hyperparameters["g.sd"].error < 0.12


@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_upper_bound_does_not_bias_the_measured_gradient(link):
    """With one coefficient, the exact gradient in θ is a sum over a grid."""
    y = 20 + stats.genextreme(0.35).rvs(60, random_state=1)
    flat = {"Intercept": p.Flat()}
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": y}), inlavb.families.GEV(link=link), priors=flat, method="laplace")
    posterior = fit._state.posterior
    point = posterior.integration.points[np.argmax(posterior.integration.weights)]
    locations = np.linspace(19, 21.5, 5001)

    def log_posterior(theta):
        values = posterior.model.blocks[0].view.values(theta[None])
        logs = stats.genextreme.logpdf(y[:, None], -values["shape"], locations, values["scale"]).sum(axis=0)
        spacing = 1 / locations if link == "log" else 1
        return special.logsumexp(logs, b=spacing) + posterior.model.hypers.log_prior(theta[None])[0]

    exact = [(log_posterior(point.theta + step) - log_posterior(point.theta - step)) / 2e-4 for step in np.eye(2) / 1e4]
    probes = Probes(posterior.model, [point], np.zeros(1, int), point.mean[None], 256, [0])
    probes.extend(np.array([20_000]))
    missed = point.gradient + probes.slope_errors()[0].mean(axis=0) - exact
    assert np.abs(missed * posterior.draw_theta(4000, np.random.default_rng(0)).std(axis=0)).max() < 0.02


def test_a_term_has_the_root_mean_square_of_its_nodes_errors():
    """With the sd held and no intercept, each effect has a posterior of its own."""
    counts = np.arange(20) % 4
    data = pd.DataFrame({"y": counts, "g": np.arange(20)})
    fit = inlavb.fit('y ~ -1 + f(g, model="iid")', data, "poisson", priors={"g.sd": p.Fixed(1.5)}, method="laplace")
    effect = np.linspace(-10, 5, 3001)
    exact = pd.DataFrame([summarise(effect, y * effect - np.exp(effect) - effect**2 / 4.5) for y in counts])
    own = fit.random["g"].reset_index(drop=True)
    error = np.sqrt(((own - exact)[SUMMARIES].div(own["sd"], axis=0) ** 2).mean()).max()
    check = fit.check()
    assert check.error == pytest.approx(error, rel=0.25)
    assert check.worst == "g" and "'g' is off by" in check[0] and "method='auto'" in check[0]


def test_a_tail_cut_short_is_seen_in_a_quadratic_model():
    posterior = inlavb.fit("y ~ x + (1 | g)", simulate())._state.posterior
    assert measure(posterior, Runner()).error < 0.05

    place = posterior.model.hypers.places["g.sd"].start
    marginals = list(posterior.integration.marginals)
    grid = grid_of(marginals[place])
    marginals[place] = Marginal(*(part[grid.cumulative < 0.96] for part in grid))
    cut = MixedPosterior(posterior.model, replace(posterior.integration, marginals=marginals), "")
    measurement = measure(cut, Runner())
    assert measurement.worst == "g.sd" and measurement.error > 0.25


def test_separation_is_no_small_error():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 20)}).assign(y=lambda rows: rows.x > 0)
    with pytest.warns(inlavb.InlavbWarning, match="one side only"):
        fit = inlavb.fit("y ~ x", data, "binomial", method="laplace")
    assert fit.check().error > 0.5


def test_check_takes_the_fits_own_measurement_and_so_does_a_loaded_fit(tmp_path, monkeypatch):
    fit = inlavb.fit('count ~ x + f(day, model="ar1") + (1 | g)', simulate(), "poisson")
    fit.save(tmp_path / "fit")
    monkeypatch.delattr("inlavb._results.assessment.check.verdict_on")
    assert 0 < fit.check().error == inlavb.load(tmp_path / "fit").check().error


def test_a_loaded_fit_has_the_same_measurement(tmp_path):
    fit = inlavb.fit('count ~ x + f(day, model="rw2") + (1 | g)', simulate(), "poisson")
    fit.save(tmp_path / "fit")
    assert inlavb.load(tmp_path / "fit").check().error == pytest.approx(fit.check().error, rel=1e-6)
    assert fit.check().error < 0.15
