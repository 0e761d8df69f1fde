"""`simulate`, `covariance`, `r2`, `sensitivity` and `update`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inlavb
from inlavb import InlavbError, families, priors
from inlavb._formula.editing import edit_formula
from inlavb._results.assessment import sensitivity
from inlavb.priors._base import Parameter
from inlavb.priors._covariance import Covariance, CovarianceParameter
from inlavb.priors._draws import draw_from_prior, prior_quantiles
from inlavb.priors._hyper import Hyper
from inlavb.priors._widening import widened


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, z = generator.normal(size=(2, 60))
    group = np.arange(60) % 4
    y = 1 + x + np.array([-1, 0, 0.5, 1.5])[group] + generator.normal(size=60)
    return pd.DataFrame({"x": x, "z": z + x, "g": group, "y": y, "count": generator.poisson(3, 60)})


@pytest.mark.parametrize(
    ("prior", "quantity", "wanted"),
    [
        (priors.PCSd(1e5, 0.01), "sd", stats.expon(scale=1e5 / np.log(100)).ppf),
        (priors.Normal(300, 0.01), "sd", stats.norm(300, 0.01).ppf),
        (priors.Gamma(1, 5e-5), "precision", lambda levels: stats.expon(scale=2e4).isf(levels) ** -0.5),
    ],
)
def test_quantiles_of_any_prior(prior, quantity, wanted):
    hyper, levels = Hyper("g.sd", Parameter("sd", prior), prior, quantity), np.array([0.01, 0.5, 0.99])
    found = hyper.range.value(prior_quantiles(hyper, levels))
    np.testing.assert_allclose(found, wanted(levels), atol=1e-3 * np.ptp(wanted(levels)))


def test_a_covariances_prior_has_half_t_sds_and_uniform_correlations():
    prior = priors.HuangWand(2, [3, 0.5])
    hyper = Covariance("g.cov", CovarianceParameter("cov", prior, labels=("a", "b"), sds=(1, 1)))
    draws = hyper.quantities(draw_from_prior(hyper, 4000, np.random.default_rng(0)))
    assert stats.kstest(2 * stats.t.cdf(draws["g.sd[b]"] / 0.5, 2) - 1, "uniform").statistic < 0.03
    assert stats.kstest(draws["g.cor[a,b]"], stats.uniform(-1, 2).cdf).statistic < 0.03


def test_prior_draws_meet_a_terms_constraint_and_name_what_is_flat(data):
    given = {"Intercept": priors.Normal(5, 1), "g.sd": priors.Fixed(2), "gaussian.sd": priors.Fixed(0.5)}
    fit = inlavb.fit('y ~ f(g, model="rw1")', data, priors=given)
    draws = fit.simulate(6000, data.head(4), prior=True)
    steps = np.diff(np.eye(4), axis=0)
    walk = np.linalg.pinv(steps.T @ steps)
    wanted = 1 + 4 * walk / stats.gmean(np.diag(walk)) + 0.25 * np.eye(4)
    np.testing.assert_allclose(np.cov(draws), wanted, atol=0.4)
    np.testing.assert_allclose(draws.mean(axis=1), 5, atol=0.12)
    with pytest.raises(InlavbError, match="'part of g' is flat"):
        fit.update('y ~ f(g, model="rw2")').simulate(prior=True)


def test_a_parameters_level_is_drawn_from_its_prior(data):
    given = {"Intercept": priors.Normal(0, 1e-6), "sd:x": priors.Normal(0, 1e-6)}
    fit = inlavb.fit("y ~ 1", data, families.Gaussian(sd="~ x"), priors=given, method="laplace")
    sds = fit.simulate(2000, prior=True).std()
    assert sds.mean() == pytest.approx(3 * data.y.std() / np.log(100), rel=0.08)


def test_responses_are_simulated_together_and_classes_keep_their_labels(data):
    fit = inlavb.fit(["y ~ x", "count ~ 1"], data, ["gaussian", "poisson"])
    assert fit.simulate(3).index.equals(fit.fitted.index) and fit.r2().index.tolist() == ["y", "count"]
    grades = pd.cut(data.y, [-9, 0.5, 2, 9], labels=["low", "mid", "high"])
    assert set(inlavb.fit("grades ~ x", data, "ordinal").simulate(5).stack()) == set(grades)


def test_covariance_and_r2_of_a_linear_model(data):
    fit = inlavb.fit("y ~ x + z + g", data, priors={"*": priors.Flat(), "g": priors.Fixed(0.7)})
    design = np.c_[np.ones(60), data.x, data.z]
    variance = fit.marginal("gaussian.variance").mean
    np.testing.assert_allclose(fit.covariance().iloc[:3, :3], variance * np.linalg.inv(design.T @ design), rtol=0.02)
    assert not fit.covariance()["g"].any()
    draws = fit.sample(20_000)
    explained = (draws[["x", "z", "g"]] @ data[["x", "z", "g"]].T).var(axis=1, ddof=0)
    shares = explained / (explained + draws["gaussian.sd"] ** 2)
    np.testing.assert_allclose(fit.r2().iloc[0, :2], [shares.mean(), shares.std()], atol=0.004)


@pytest.mark.parametrize("sd", [0.1, 1])
def test_sensitivity_is_the_conjugate_shift(data, sd):
    """The first needs refits, and the second only weights."""
    fit = inlavb.fit("y ~ 1", data, priors={"Intercept": priors.Normal(0.5, sd), "gaussian.sd": priors.Fixed(1)})
    precisions = 1 / (sd * np.array([1, 2, 0.5])) ** 2
    means = (data.y.sum() + 0.5 * precisions) / (60 + precisions)
    wanted = (means[1:] - means[0]) * np.sqrt(60 + precisions[0])
    np.testing.assert_allclose(fit.sensitivity().loc["Intercept"], wanted, atol=0.01)
    assert (sensitivity._by_reweighting(fit._state) is None) == (sd < 1)


def test_sensitivity_moves_a_bound(data):
    def fitted(high):
        given = {"g.sd": priors.Uniform(0, high), "x": priors.Flat(), "gaussian.sd": priors.Fixed(1)}
        return inlavb.fit("y ~ x + (1 | g)", data, priors=given)

    own, *others = (fitted(high).hyper.loc["g.sd"] for high in (2, 4, 1))
    wanted = [(other["mean"] - own["mean"]) / own["sd"] for other in others]
    np.testing.assert_allclose(fitted(2).sensitivity().loc["g.sd"], wanted, atol=0.03)


def test_a_models_own_prior_is_stretched_about_its_median(data):
    hyper = inlavb.fit("count ~ 1", data, "nbinomial")._assembly.model.hypers.free[0]
    levels = np.array([0.1, 0.5, 0.9])
    old = prior_quantiles(hyper, levels)
    new = prior_quantiles(hyper.with_prior(widened(hyper, 2)), levels)
    np.testing.assert_allclose(new - old[1], 2 * (old - old[1]), atol=0.01)


@pytest.mark.parametrize(
    ("change", "wanted"),
    [
        (". ~ . + w", 'y ~ x*z + f(t, model="rw1") + w'),
        ("~ . - f(t) + (1 | g)", "y ~ x*z + (1 | g)"),
        ("log(.) ~ . - x:z - 1", 'log(y) ~ x*z + f(t, model="rw1") - x:z - 1'),
        (". ~ .*w", 'y ~ (x*z)*w + f(t, model="rw1")'),
        (". ~ . - x * z - f(t,model='rw1')", "y ~ 1"),
        (". ~ I(x * .5) + ph.ecog", "y ~ I(x * .5) + ph.ecog"),
    ],
)
def test_edits(change, wanted):
    assert edit_formula('y ~ x*z + f(t, model="rw1")', change, []) == wanted


def test_update_refuses_what_would_silently_do_nothing_or_misalign(data):
    fit = inlavb.fit("count ~ x", data, "poisson", exposure=np.arange(1, 61))
    with pytest.raises(InlavbError, match="no term 'z' to remove"):
        fit.update(". ~ . - z")
    with pytest.raises(InlavbError, match="Pass exposure="):
        fit.update(data=data.iloc[::-1])
    with pytest.raises(InlavbError, match="Did you mean 'family'"):
        fit.update(famly="zip")


def test_a_loaded_fit_is_updated_without_its_files_and_its_defaults_follow_the_data(data, tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("from,to\n0,1\n1,2\n2,3\n")
    formula = f'y ~ x + f(g, model="besag", graph={str(path)!r})'
    given = {"x": priors.Normal(0, 50)}
    larger = data.assign(y=100 * data.y)
    fresh = inlavb.fit(formula.replace("x +", "z +", 1), larger)
    inlavb.fit(formula, data, priors=given).save(tmp_path / "fit.inlavb")
    path.unlink()
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    with pytest.raises(InlavbError, match="Pass data="):
        loaded.update(". ~ . + z")
    refitted = loaded.update(". ~ . - x + z", larger)
    pd.testing.assert_frame_equal(refitted.tidy(), fresh.tidy(), rtol=1e-3)
    refitted.save(tmp_path / "again.inlavb")
    assert str(inlavb.load(tmp_path / "again.inlavb")) == str(refitted)


def test_a_loaded_fit_keeps_the_variables_of_its_terms_and_the_history_of_its_lags(data, tmp_path):
    panel = data.assign(t=data.index // 4, y=data.y.mask(data.index < 4))

    def fitted(longest, links):
        formula = 'y ~ lags(x, order=longest, time=t, by=g, model="iid") + f(g, model="besag", graph=links)'
        return inlavb.fit(formula, panel, method="laplace")

    fit = fitted(1, np.eye(4, k=1) + np.eye(4, k=-1))
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    pd.testing.assert_frame_equal(loaded.update().random["x"], fit.random["x"], atol=1e-3)
    pd.testing.assert_frame_equal(loaded.update(data=panel).random["x"], fit.random["x"], atol=1e-3)
