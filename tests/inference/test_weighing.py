"""Importance sampling of small posteriors, against sums over grids and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from engine_checks import summarise
from scipy import special

import inlavb
from inlavb import priors as p
from inlavb._inference import weighing
from inlavb._inference.even_points import even_points

ENDS = ["q0.025", "q0.5", "q0.975"]


def error(row, exact):
    return (row[ENDS] - exact[ENDS]).abs().max() / exact["sd"]


def sampled(fit):
    return fit._posterior.description.startswith("importance sampling")


@pytest.fixture(scope="module")
def few_events():
    x = np.random.default_rng(0).normal(size=30)
    data = pd.DataFrame({"x": x, "y": np.isin(np.argsort(np.argsort(x)), [17, 26, 29])})
    return data, inlavb.fit("y ~ x", data, "binomial", priors={"x": p.Flat()})


@pytest.mark.parametrize("guise", ["as given", "shuffled, in other units"])
def test_few_events_have_their_exact_posterior(few_events, guise):
    data, fit = few_events
    unit = 1.0
    if guise != "as given":
        unit = 1000.0
        other = data.assign(x=unit * data.x).sample(frac=1, random_state=0)
        fit = inlavb.fit("y ~ x", other, "binomial", priors={"x": p.Flat()})
    intercept = np.linspace(-25, 2, 300)
    slope = np.linspace(-4, 25, 300)
    eta = intercept[:, None, None] + slope[:, None] * data.x.to_numpy()
    logs = np.sum(data.y.to_numpy() * eta - np.logaddexp(0, eta), axis=2)
    assert sampled(fit) and fit.check().error < 0.035
    assert error(fit.fixed.loc["Intercept"], summarise(intercept, special.logsumexp(logs, axis=1))) < 0.08
    assert error(unit * fit.fixed.loc["x"], summarise(slope, special.logsumexp(logs, axis=0))) < 0.08


def test_it_serves_every_result_and_a_saved_fit(few_events, tmp_path):
    data, fit = few_events
    fit.save(tmp_path / "fit")
    loaded = inlavb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))
    assert loaded.diagnostics == fit.diagnostics and "importance weights" in str(loaded.check())
    assert np.isfinite([fit.criteria.waic, fit.criteria.dic]).all()
    assert fit.sample(2000)["x"].mean() == pytest.approx(fit.fixed.loc["x", "mean"], rel=0.1)


@pytest.mark.parametrize("groups", [4, 20])
def test_a_term_and_its_sd(groups):
    """With 20 groups, the proposal adapts to the intercept and the sd alone."""
    counts = np.resize([0, 3, 1, 0, 6, 2], groups)
    data = pd.DataFrame({"y": counts, "g": np.arange(groups)})
    start = inlavb.fit("y ~ (1 | g)", data, "poisson", priors={"g.sd": p.PCSd(1, 0.01)}, method="vbc")._posterior
    posterior = weighing.weighed(start.model, start.integration, 0)

    intercept = np.linspace(-4, 3, 101)
    sd = np.linspace(1e-3, 3, 150)
    scores = np.linspace(-6, 6, 49)
    eta = intercept[:, None, None] + sd[:, None] * scores
    logs = np.log(0.01) * sd + sum(
        repeats * special.logsumexp(y * eta - np.exp(eta) - scores**2 / 2, axis=2)
        for y, repeats in zip(*np.unique(counts, return_counts=True))
    )
    levels = [0.025, 0.5, 0.975]
    found = pd.Series(np.exp(posterior.coordinate(0).quantile(levels)), ENDS)
    assert error(found, summarise(sd, special.logsumexp(logs, axis=0))) < 0.1
    found = pd.Series(posterior.coefficients[0, 2:5], ENDS)
    assert error(found, summarise(intercept, special.logsumexp(logs, axis=1))) < 0.1


def test_chains_take_over_where_the_weights_have_no_variance(few_events, monkeypatch):
    """The final proposal is made far too narrow."""
    monkeypatch.setattr(weighing, "_WIDENING", -1.98)
    monkeypatch.setattr("inlavb._inference.automatic.DEFAULT", replace(weighing.DEFAULT, effective_draws=1000))
    fit = inlavb.fit("y ~ x", few_events[0], "binomial", priors={"x": p.Flat()})
    assert fit._posterior.description.startswith("MCMC")


def test_even_points_are_uniform_and_better_than_independent_ones():
    sets = np.array([even_points(500, 6, np.random.default_rng(seed)) for seed in range(100)])
    volumes = np.mean(np.all(sets[:, :, [0, 2, 5]] < 0.6, axis=2), axis=1)
    assert volumes.mean() == pytest.approx(0.216, abs=0.002)
    assert volumes.std() < np.sqrt(0.216 * 0.784 / 500) / 2
    assert sets[:, 0, 1:].std(axis=0) == pytest.approx(12**-0.5, rel=0.2)
