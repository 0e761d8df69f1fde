"""Tables, marginals, the summary and `check`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from engine_checks import gap, simulate
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import inlavb
from inlavb import priors as p
from inlavb._distributions.mixture import Mixture

DATA = simulate(5)


@pytest.fixture(scope="module")
def fit():
    return inlavb.fit('count ~ x + (1 | g) + f(z, model="rw2", bins=10)', DATA, "poisson", exposure="n")


@example(seed=107, apart=1.0, uneven=0.5)
@given(seed=st.integers(0, 10_000), apart=st.floats(0, 1.5), uneven=st.floats(0, 1))
def test_mixture_summaries_against_scipy(seed, apart, uneven):
    generator = np.random.default_rng(seed)
    weights, mean = generator.dirichlet(np.full(12, 3.0)), apart * generator.normal(size=12)
    sd, skewness = np.exp(uneven * generator.uniform(-1, 1, 12)), generator.uniform(0.05, 0.6)
    mixture = Mixture(weights, mean[:, None], sd[:, None], np.full((1, 1), skewness), np.zeros(12, int))
    variation = np.roots([1, 0, 3, -skewness]).real.max()
    parts = stats.lognorm(
        np.sqrt(np.log1p(variation**2)), mean - sd / variation, sd / variation / np.hypot(1, variation)
    )
    np.testing.assert_allclose(parts.stats("mvs"), [mean, sd**2, np.full(12, skewness)], atol=1e-8)
    grid = np.linspace(-25, 35, 6001)
    quantiles = np.interp([0.025, 0.5, 0.975], parts.cdf(grid[:, None]) @ weights, grid)
    found = mixture.summary()[0]
    np.testing.assert_allclose(found[2:5], quantiles, atol=0.04 * found[1])
    np.testing.assert_allclose(mixture.marginal(0).quantile([0.025, 0.5, 0.975]), quantiles, atol=0.002 * found[1])
    expected = np.trapezoid(np.tanh(grid) * (parts.pdf(grid[:, None]) @ weights), grid)
    assert mixture.summary(np.tanh)[0, 0] == pytest.approx(expected, abs=0.01)


def test_marginal_against_a_closed_form():
    fit = inlavb.fit("y ~ 1", DATA, priors={"gaussian.sd": p.Fixed(4)})
    exact = stats.lognorm(4 / np.sqrt(len(DATA)), scale=np.exp(DATA.y.mean()))
    marginal = fit.marginal("Intercept").transform(np.exp)
    points = exact.ppf([0.01, 0.3, 0.9])
    np.testing.assert_allclose(marginal.pdf(points), exact.pdf(points), rtol=2e-3)
    np.testing.assert_allclose(marginal.cdf(points), [0.01, 0.3, 0.9], atol=1e-4)
    assert marginal.expect(np.square) == pytest.approx(exact.moment(2), rel=1e-3)
    low, high = marginal.hpd(0.9)
    assert exact.cdf(high) - exact.cdf(low) == pytest.approx(0.9, abs=1e-3)
    assert exact.pdf(low) == pytest.approx(exact.pdf(high), rel=0.02)
    assert stats.kstest(marginal.sample(2000), exact.cdf).pvalue > 0.01
    with pytest.raises(inlavb.InlavbError, match="only rises or only falls"):
        fit.marginal("Intercept").transform(np.square)


def test_marginals_agree_with_the_tables(fit):
    rows = [(fit.marginal("x"), fit.fixed.loc["x"]), (fit.marginal("g", 3), fit.random["g"].loc[3])]
    for marginal, row in [*rows, (fit.marginal("z.sd"), fit.hyper.loc["z.sd"])]:
        found = [marginal.mean, marginal.sd, *marginal.quantile([0.025, 0.5, 0.975])]
        np.testing.assert_allclose(found, row.iloc[:5], atol=0.02 * row["sd"])
    assert fit.marginal("g.precision").quantile(0.975) == pytest.approx(fit.hyper.loc["g.sd", "q0.025"] ** -2, rel=1e-3)


def test_fitted_leaves_out_the_exposure_and_an_offset_is_the_same_model(fit):
    np.testing.assert_allclose(fit.fitted["q0.975"], np.exp(fit.linear_predictor["q0.975"]))
    other = inlavb.fit('count ~ x + (1 | g) + f(z, model="rw2", bins=10) + offset(np.log(n))', DATA, "poisson")
    assert gap(other.fixed, fit.fixed) < 1e-3
    np.testing.assert_allclose(other.fitted["q0.5"], fit.fitted["q0.5"] * DATA.n, rtol=1e-3)


def test_weights_count_as_repeated_rows():
    priors = {"*": p.Normal(0, 5), "g.sd": p.PCSd(1, 0.01)}
    weighted = inlavb.fit("count ~ x + (1 | g)", DATA, "poisson", weights="n", priors=priors)
    repeated = inlavb.fit("count ~ x + (1 | g)", DATA.loc[DATA.index.repeat(DATA.n)], "poisson", priors=priors)
    assert max(gap(weighted.fixed, repeated.fixed), gap(weighted.hyper, repeated.hyper)) < 0.01


def test_tidy_holds_every_table(fit):
    tidy = fit.tidy()
    assert tidy.groupby("part").size().to_dict() == {"fixed": 2, "hyper": 2, "random": 22}
    np.testing.assert_array_equal(tidy.query("term == 'g'")["mean"], fit.random["g"]["mean"])


def test_terms_on_one_column_and_a_term_that_carries_the_level():
    fit = inlavb.fit('I(y + 50) ~ 0 + f(day, model="rw1") + f(day, model="iid")', DATA)
    assert list(fit.random) == ["day_rw1", "day_iid"]
    assert fit.random["day_rw1"]["mean"].mean() == pytest.approx(50 + DATA.y.mean(), abs=0.1)


def test_a_walk_on_dates_keeps_them_and_forecasts_those_without_a_response():
    days = pd.date_range("2024-03-20", periods=30, tz="Europe/London")
    data = pd.DataFrame({"day": days, "y": np.where(np.arange(30) < 25, np.sin(np.arange(30)), np.nan)})
    fit = inlavb.fit(
        'y ~ 0 + f(day, model="rw1", scale=False)', data, priors={"day.sd": p.Fixed(0.5), "gaussian.sd": p.Fixed(1)}
    )
    table = fit.random["day"]
    assert list(table.index) == list(days)
    np.testing.assert_allclose(np.diff(table["sd"].iloc[24:] ** 2), 0.25)


def test_the_summary_states_the_model_and_escapes_names():
    fit = inlavb.fit("y ~ `<b>x</b>` + (1 | g)", DATA.rename(columns={"x": "<b>x</b>"}))
    assert all(word in repr(fit) for word in ("<b>x</b>", "g.sd", "PCSd(", "Flat()", "120"))
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;x" in fit._repr_html_()


def test_check_finds_a_coarse_mesh_and_a_prior_that_decides():
    data = simulate(6, 400).assign(y=lambda data: np.sin(20 * data.east) * np.sin(20 * data.north) + 0.1 * data.x)
    with pytest.warns(inlavb.InlavbWarning, match="mesh of 'space' is too coarse"):
        coarse = inlavb.fit('y ~ f(east, north, model="matern", max_edge=0.15)', data)
    assert sum("too coarse" in finding and "max_edge=" in finding for finding in coarse.check()) == 1
    idle = inlavb.fit("y ~ (1 | g)", DATA.assign(g=1), priors={"g.sd": p.PCSd(1, 0.01)})
    assert [finding[:31] for finding in idle.check()] == ["The prior alone decides 'g.sd':"]


def test_mass_at_the_edge_is_reported():
    with pytest.warns(inlavb.InlavbWarning):
        fit = inlavb.fit("y ~ (1 | g)", DATA.assign(g=DATA.g % 2), priors={"g.sd": p.Flat()})
    assert "beyond the edge" in fit.check()[0] and any("improper" in finding for finding in fit.check())


def test_the_readme_command(tmp_path):
    done = subprocess.run([sys.executable, "-m", "inlavb", tmp_path / "map.png"], capture_output=True, text=True)
    assert "county.phi" in done.stdout and not done.returncode, done.stderr
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
