"""Integration over θ on a kriged surface, against differences, closed forms and quadrature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial, special, stats

import inlavb
from inlavb import priors
from inlavb._distributions.marginal import LEVELS
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.importance.scores import GRID, Scores
from inlavb._inference.hyper.surface.covariance import Covariance, Known
from inlavb._inference.hyper.surface.inputs import Inputs
from inlavb._inference.hyper.surface.kriging import Kriging
from inlavb._inference.hyper.surface.shape import Shape
from inlavb._inference.hyper.surface.tuning import Tuner
from inlavb._inference.thresholds import DEFAULT
from inlavb._results.fit import state_of

QUANTILES = ["q0.025", "q0.5", "q0.975"]


def wave(scores):
    direction = np.linspace(0.5, -0.3, scores.shape[1])
    slopes = np.cos(scores @ direction)[:, None] * direction
    return Known(scores, np.sin(scores @ direction), slopes, np.linspace(0, 1, len(scores)))


@given(st.integers(0, 1000), st.integers(2, 4))
def test_the_gradient_in_the_shape_is_its_differences(seed, size):
    generator = np.random.default_rng(seed)
    known = wave(generator.normal(size=(6, size)))
    standard = 0.5 * generator.normal(size=len(Shape.usual(size).standard))
    direction = 1e-4 * generator.normal(size=len(standard))
    above, below = (Covariance(Shape(standard + side * direction), known).log_likelihood() for side in (1, -1))
    expected = Covariance(Shape(standard), known).gradient() @ direction
    assert (above - below) / 2 == pytest.approx(expected, rel=1e-3, abs=2e-6)


def test_kriging_follows_a_function_near_its_points_and_doubts_it_far_away():
    generator = np.random.default_rng(0)
    known = wave(generator.standard_normal((20, 2)))
    kriging = Kriging(Covariance(Tuner(2).improve(known), known))
    near = wave(generator.choice(GRID[np.abs(GRID) < 1.2], (30, 2)))
    np.testing.assert_allclose(kriging(near.scores), near.values, atol=0.01)
    places = np.array([[0.0, 0.0], [6.5, 6.5]])
    inside, outside = kriging.sds(places)
    assert inside < 0.01 < 0.1 < outside
    np.testing.assert_allclose(kriging.uncertainty(places).diagonal(), [inside**2, outside**2], atol=1e-9)


def test_a_clock_stops_where_the_function_levels_off():
    scores = 1.3 * np.random.default_rng(1).standard_normal((40, 2))
    growth = np.exp(1.5 * np.minimum(scores[:, 0], 2))
    scores[:, 0] = np.log(growth) / 1.5
    values = -np.log1p(growth) * (3 + scores[:, 1])
    slopes = np.c_[-1.5 * growth / (1 + growth) * (3 + scores[:, 1]), -np.log1p(growth)]
    tuner = Tuner(2)
    for _ in range(3):
        shape = tuner.improve(Known(scores, values, slopes, np.zeros(40)))
    level, rising = np.interp([-3, 0.5], GRID, shape.rates[0])
    assert level < rising / 3


def nested(seed):
    """Two unrelated sets of rows, each with groups and a noise that compete for the same variance."""
    generator = np.random.default_rng(seed)
    rows = np.arange(48)
    data = pd.DataFrame({"part": rows // 24, "group": rows // 2, "row": rows})
    between = np.where(data.part, 1.0, 0.2) * generator.normal(size=24)[data.group]
    return data.assign(y=between + 0.4 * generator.normal(size=48))


def fit_nested(data):
    terms = {
        f"{name}{part}": f"f({name}, by=(part == {part}), name='{name}{part}')"
        for name in ("group", "row")
        for part in (0, 1)
    }
    chosen = {f"{name}.sd": priors.PCSd(3, 0.01) for name in terms} | {"gaussian.sd": priors.Fixed(0.25)}
    return inlavb.fit("y ~ 0 + " + " + ".join(terms.values()), data, priors=chosen)


@pytest.mark.parametrize("seed", range(3))
def test_competing_terms_against_quadrature(seed):
    data = nested(seed)
    fit = fit_nested(data)
    posterior = state_of(fit).posterior
    assert "kriged" in posterior.description
    assert len(posterior.integration.points) < 200

    grid = (np.arange(500) + 0.5) * 0.006
    between, within = np.meshgrid(grid**2, grid**2 + 0.25**2, indexing="ij")
    rate = -np.log(0.01) / 3
    evidence = 0.0
    for part, pairs in enumerate(data.y.to_numpy().reshape(2, 12, 2)):
        logs = 2 * np.log(rate * 0.006) - rate * np.add.outer(grid, grid)
        for first, second in pairs:
            logs += stats.norm.logpdf((first + second) / 2**0.5, 0, np.sqrt(2 * between + within))
            logs += stats.norm.logpdf((first - second) / 2**0.5, 0, np.sqrt(within))
        evidence += special.logsumexp(logs)
        masses = special.softmax(logs)
        for name, marginal in (("group", masses.sum(axis=1)), ("row", masses.sum(axis=0))):
            exact = np.interp(LEVELS, np.cumsum(marginal), grid + 0.003)
            found = fit.hyper.loc[f"{name}{part}.sd"]
            assert np.abs(found[QUANTILES] - exact).max() < 0.07 * found["sd"]

        shrinkage = 2 * between / (2 * between + within)
        found = fit.random[f"group{part}"].loc[12 * part]
        standard = (found[QUANTILES].to_numpy(float)[:, None, None] - shrinkage * pairs[0].mean()) / np.sqrt(
            shrinkage * within / 2
        )
        levels = np.sum(masses * special.ndtr(standard), axis=(1, 2))
        np.testing.assert_allclose(special.ndtri(levels), special.ndtri(LEVELS), atol=0.07)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.03)


def test_sampling_takes_over_where_points_fail_within_the_posterior(monkeypatch):
    evaluate = Laplace.__call__

    def with_a_hole(self, theta, start):
        points = evaluate(self, theta, start)
        in_hole = lambda point: len(theta) > 9 and np.sin(1e3 * point.theta.sum()) > 0.5  # noqa: E731
        return [replace(point, log_density=-np.inf, problem="a hole.") if in_hole(point) else point for point in points]

    monkeypatch.setattr(Laplace, "__call__", with_a_hole)
    with pytest.warns(inlavb.InlavbWarning, match="a hole"):
        fit = fit_nested(nested(0))
    assert "weighted points" in state_of(fit).posterior.description


def test_a_fields_roughness_takes_the_place_of_its_sd():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.random((30, 3)), columns=["y", "east", "north"])
    fit = inlavb.fit('y ~ f(east, north, model="gp", nu=0.5, name="space")', data, method="laplace")
    posterior = state_of(fit).posterior
    hypers = posterior.model.hypers
    scores = Scores.of(posterior.integration.marginals)
    inputs = Inputs(hypers, scores, generator.standard_normal((2000, 3)))
    sd, reach = (hypers.places[f"space.{name}"].start for name in ("sd", "range"))

    places = generator.uniform(-1.5, 1.5, (20, 3))
    theta = scores.theta(places)
    roughness = theta[:, sd] - 0.5 * theta[:, reach]
    np.testing.assert_array_equal(np.argsort(inputs(places)[:, sd]), np.argsort(roughness))
    # A function of the roughness alone is level along every other input.
    slopes = (np.eye(3)[sd] - 0.5 * np.eye(3)[reach]) * scores.slopes(places)
    along_inputs = inputs.slopes(places, slopes)
    np.testing.assert_allclose(np.delete(along_inputs, sd, axis=1), 0, atol=1e-12)
    step = 0.02 * np.eye(3)[sd]
    rises = np.diff([scores.theta(places + side * step)[:, sd] for side in (-1, 1)], axis=0)[0]
    moves = np.diff([inputs(places + side * step)[:, sd] for side in (-1, 1)], axis=0)[0]
    np.testing.assert_allclose(along_inputs[:, sd], rises / moves, rtol=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_field_without_signal_has_its_long_tails(seed, monkeypatch):
    """At a very long range the field is a level, which the intercept absorbs, so its sd has its prior's tail."""
    monkeypatch.setattr("inlavb._inference.hyper.choose_rule.DEFAULT", replace(DEFAULT, kriged_point=0))
    generator = np.random.default_rng(seed)
    places = generator.random((30, 2))
    rows = np.tile(np.arange(30), 4)
    data = pd.DataFrame(places[rows], columns=["east", "north"]).assign(y=generator.standard_normal(120))
    chosen = {"Intercept": priors.Normal(0, 10), "space.range": priors.PCRange(0.1, 0.05)}
    chosen |= {"space.sd": priors.HalfCauchy(2.5), "gaussian.sd": priors.PCSd(3, 0.05)}
    fit = inlavb.fit('y ~ f(east, north, model="gp", nu=1.5, name="space")', data, priors=chosen)
    assert "kriged" in state_of(fit).posterior.description

    means = data.y.to_numpy().reshape(4, 30).mean(axis=0)
    within = np.sum((data.y - means[rows]) ** 2)
    sds = np.exp(np.linspace(-9, 5, 280))[:, None, None]
    noises = np.linspace(0.6, 1.5, 30)[:, None]
    rate = -np.log(0.05)
    masses = np.zeros(len(sds))
    for reach in np.exp(np.linspace(-4.5, 11, 100)):
        scaled = 12**0.5 * spatial.distance_matrix(places, places) / reach
        values, vectors = np.linalg.eigh((1 + scaled) * np.exp(-scaled) + 1e-6 * np.eye(30))
        variances = sds**2 * values + noises**2 / 4
        y, ones = means @ vectors, vectors.sum(axis=0)
        precision = np.sum(ones**2 / variances, axis=2) + 0.01
        logs = np.sum(np.log(variances) + y**2 / variances, axis=2) + np.log(precision)
        logs -= np.sum(ones * y / variances, axis=2) ** 2 / precision
        logs = -logs / 2 - 90 * np.log(noises.T) - within / (2 * noises.T**2) - rate / 3 * noises.T
        logs -= np.log1p((sds[:, 0] / 2.5) ** 2)
        masses += np.exp(logs - 0.1 * rate / reach).sum(axis=1) * sds.ravel() / reach
    exact = np.interp(LEVELS, (np.cumsum(masses) - masses / 2) / masses.sum(), sds.ravel())
    found = fit.hyper.loc["space.sd"]
    assert exact[2] > 4 * exact[1]
    assert np.abs(found[QUANTILES] - exact).max() < 0.1 * found["sd"]
