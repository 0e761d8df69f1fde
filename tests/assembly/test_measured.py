"""`me(x, se=)` against the Gaussian model's closed form, in which the true covariate is integrated out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, priors

FORMULA = "y ~ me(x, se=error) + z"
HELD = {"gaussian.sd": priors.Fixed(1.0), "x.sd": priors.Fixed(1.2), "x": priors.Fixed(-2.0)}


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    true = generator.normal(50, 1.2, 400)
    frame = pd.DataFrame({"z": generator.normal(size=400), "error": generator.uniform(0.2, 1, 400)})
    frame.loc[::7, "error"] = 0
    frame["x"] = generator.normal(true, frame.error)
    frame["y"] = generator.normal(103 - 2 * true + 0.5 * frame.z)
    return frame.set_axis(np.arange(400) + 1000)


@pytest.fixture(scope="module")
def fit(data):
    return inlavb.fit(FORMULA, data)


def given_measurement(data, mean, sd):
    """The true covariate's mean and variance."""
    trust = sd**2 / (sd**2 + data.error**2)
    return mean + trust * (data.x - mean), trust * data.error**2


def test_estimates_are_those_of_the_marginal_likelihood(data, fit):
    def loss(point):
        level, slope, other, noise, mean, sd = point
        centre, variance = given_measurement(data, mean, sd)
        eta = level + slope * (centre - 50) + other * data.z
        response = stats.norm.logpdf(data.y, eta, np.sqrt(noise**2 + slope**2 * variance))
        return -(response + stats.norm.logpdf(data.x, mean, np.hypot(sd, data.error))).sum()

    level, slope, other, noise, mean, sd = optimize.minimize(loss, [3, -2, 0.5, 1, 50, 1.2]).x
    found = pd.concat([fit.fixed, fit.hyper, fit.random["x.mean"]])
    assert list(found.index) == ["Intercept", "z", "x", "gaussian.sd", "x.sd", "mean"]
    assert (abs(found["mean"] - [level - 50 * slope, other, slope, noise, sd, mean]) < 0.2 * found["sd"]).all()
    # So far from the data, the intercept is nearly a multiple of the slope.
    widths = (fit.fixed["q0.975"] - fit.fixed["q0.025"]) / fit.fixed["sd"]
    assert_allclose(widths, 3.92, rtol=0.02)


def test_new_rows_are_shrunk_by_their_own_errors(data):
    held = inlavb.fit(FORMULA, data, priors=HELD)
    new = pd.DataFrame({"x": [53.0, 53.0, 47.0], "error": [0.0, 1.5, 0.7], "z": 0.0})
    centre, variance = given_measurement(new, held.random["x.mean"]["mean"].iloc[0], 1.2)
    found = held.predict(new)
    assert_allclose(found["mean"], held.fixed.loc["Intercept", "mean"] - 2 * centre, atol=1e-6)
    assert_allclose(found["sd"] ** 2, 4 * variance, atol=0.02)
    assert_allclose(held.random["x"]["mean"][data.error == 0], data.x[data.error == 0])


def test_without_error_it_is_the_plain_regression(data):
    exact = inlavb.fit("y ~ z + me(x, se=0)", data)
    plain = inlavb.fit("y ~ z + x", data)
    assert_allclose((exact.fixed - plain.fixed).div(plain.fixed["sd"], axis=0).iloc[:, :5], 0, atol=0.06)
    assert exact.criteria.log_marginal_likelihood == pytest.approx(plain.criteria.log_marginal_likelihood, abs=0.02)


def test_results_treat_it_as_a_coefficient(data, tmp_path):
    fit = inlavb.fit(FORMULA, data[:60], priors={name: HELD[name] for name in ("gaussian.sd", "x.sd")})
    slope = fit.fixed.loc["x"]
    assert fit.marginal("x").mean == pytest.approx(slope["mean"])
    assert list(fit.sample(5, columns="fixed")) == list(fit.fixed.index)
    covariance = fit.covariance()
    assert covariance.loc["x", "Intercept"] == pytest.approx(-50 * slope["sd"] ** 2, rel=0.03)
    difference = fit.contrast(None, {"x": [50, 51]}).iloc[0]
    assert_allclose(difference[["mean", "sd"]], slope[["mean", "sd"]], rtol=0.05)
    assert fit.contrast(None, {"z": [0, 1]})["sd"].iloc[0] == pytest.approx(fit.fixed.loc["z", "sd"], rel=0.05)
    assert len(fit.effect("x", data=data[:5])) == 25
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(data[:3]), fit.predict(data[:3]), atol=1e-4)


def test_errors_as_large_as_the_variation_draw_a_warning(data):
    with pytest.warns(InlavbWarning) as caught:
        inlavb.fit("y ~ me(x, 3)", data[:100], priors={"gaussian.sd": priors.Fixed(2)}, method="laplace")
    assert any("account for nearly all" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("me(x)", "its standard error"),
        ("me(x, sd=error)", "no option 'sd'"),
        ("me(x, se=z)", "negative or not finite in rows"),
        ("me(x, se=error):z", "a term of its own"),
        ("x + me(x, se=error)", "both plainly and in me"),
        ("me(x, se=gaps)", "'gaps' is missing in row 1003"),
    ],
)
def test_mistakes_are_named(data, right, message):
    with pytest.raises(InlavbError, match=message):
        inlavb.fit(f"y ~ {right}", data.assign(gaps=data.error.mask(data.index == 1003)))
