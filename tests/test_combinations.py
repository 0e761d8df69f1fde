"""Methods, terms, families and results where they meet."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inlavb
from inlavb import priors as p
from inlavb._inference.posteriors import skeleton
from inlavb._inference.posteriors.target_moments import TargetMoments
from inlavb._inference.sivi import optimise as sivi
from inlavb._results.assessment import check as checking
from inlavb._results.assessment import cross_validation as validation
from inlavb.families import _tweedie
from inlavb.families._response import Response


def grouped(rows=120, groups=12, seed=1):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({name: generator.random(rows) for name in "ab"})
    data = data.assign(x=generator.normal(2, 1, rows), g=np.arange(rows) % groups, id=np.arange(rows))
    effect = generator.normal(0, 0.7, groups)[data.g]
    eta = 0.5 * (data.x - 2) + effect + np.sin(4 * data.a)
    return data.assign(
        y=eta + generator.normal(0, 0.5, rows),
        count=generator.poisson(np.exp(eta)),
        other=generator.poisson(3 * np.exp(0.8 * effect)),
        grade=np.digitize(eta + generator.logistic(size=rows), [0, 1.5]),
    )


def test_a_drawn_predictor_uses_the_drawn_shared_coefficient():
    data = grouped()
    fit = inlavb.fit({"A": 'count ~ x + f(g, model="iid")', "B": 'other ~ shared("A:g")'}, data, "poisson")
    draws = fit.sample(200, columns=["fixed", "hyper", "random"], data=data.iloc[[3]], response="B")
    assert np.allclose(draws[3], draws["B:Intercept"] + draws["B:A_g.coefficient"] * draws["A:g[3]"])


def test_draws_keep_the_tie_between_a_term_and_its_many_hyperparameters():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(240) % 60, **{name: generator.normal(size=240) for name in "abcd"}})
    effects = generator.normal(size=(60, 5))[data.g]
    data["y"] = effects[:, 0] + (effects[:, 1:] * data[list("abcd")]).sum(axis=1) + generator.normal(size=240)
    posterior = inlavb.fit("y ~ (1 + a + b + c + d | g)", data, method="laplace")._posterior
    draws, integration = posterior.draw(4000, generator), posterior.integration
    means = np.array([point.mean for point in integration.points])

    def slopes(theta, fields):
        return np.linalg.lstsq(theta - theta.mean(axis=0), fields - fields.mean(axis=0))[0] * theta.std(axis=0)[:, None]

    found, wanted = slopes(draws.theta, draws.fields), slopes(integration.theta, means)
    assert np.sum(found * wanted) / np.sum(wanted**2) == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def process():
    return inlavb.fit('y ~ x + f(a, b, model="gp")', grouped(150))


def test_kriging_many_places_takes_few_points_and_matches_all(process, monkeypatch):
    new, calls, moments = grouped(1000, seed=2), [], TargetMoments._at_batch
    monkeypatch.setattr(TargetMoments, "_at_batch", lambda self, places: calls.append(places) or moments(self, places))
    found = process.predict(new)
    assert len(calls) < len(process._posterior.integration.weights)
    wanted = process.predict(new.iloc[:300])
    assert (found.iloc[:300] - wanted).div(wanted["sd"], axis=0).abs().max(axis=None) < 0.01


def test_a_row_that_is_rough_in_theta_is_not_interpolated():
    theta = np.linspace(-1, 1, 40)
    whole = np.outer(theta, np.ones(2000))
    whole[:, 77] = np.sin(19 * theta)
    assert np.allclose(skeleton.by_skeleton(whole.__getitem__, theta[:, None], np.full(40, 1 / 40)), whole)


def test_cpo_survives_a_noise_that_may_be_nearly_zero():
    data = grouped(30, 30)
    fit = inlavb.fit("y ~ (1 | id)", data)
    # The two variances act only through their sum, so the predictive is close to that of a plain regression.
    rest = data.y.to_numpy()[1:]
    plain = stats.t(28, rest.mean(), rest.std(ddof=1) * np.sqrt(1 + 1 / 29))
    assert np.isfinite(fit.criteria.log_score)
    assert np.log(fit.criteria.cpo[0]) == pytest.approx(plain.logpdf(data.y[0]), abs=0.05)
    assert fit.criteria.pit[0] == pytest.approx(plain.cdf(data.y[0]), abs=0.02)


def test_folds_of_an_easy_model_match_fully_refined_ones(monkeypatch):
    fit = inlavb.fit("count ~ x + (1 | g)", grouped(), "poisson")
    found = []
    for route in (validation.Route.SHIFTED, validation.Route.REFINED):
        monkeypatch.setattr(validation, "choose_route", lambda *_, route=route: route)
        found.append([fit.cross_validate(groups)["log_density"] for groups in (3, "g")])
    for quick, refined in zip(*found):
        assert np.abs(quick - refined).max() < 0.02


def test_tweedie_series_agree_together_and_one_by_one():
    y = np.r_[0, np.random.default_rng(0).gamma(2, size=200)]
    response = Response(y, np.ones(len(y)), "y", pd.RangeIndex(len(y)))
    values = {"power": np.array([[1.05], [1.5], [1.9]]), "dispersion": np.array([[0.01], [1.0], [5.0]])}
    together = _tweedie.Tweedie()._constant(response, values)
    for member, found in enumerate(together):
        own = {name: value[member] for name, value in values.items()}
        assert np.allclose(found, _tweedie.Tweedie()._constant(response, own), rtol=1e-12)


def test_an_ordinal_sar_holds_its_sd_and_ignores_a_covariate_s_origin():
    data, ring = grouped(60), {unit: [(unit - 1) % 60, (unit + 1) % 60] for unit in range(60)}  # noqa: F841
    fits = [
        inlavb.fit('grade ~ x + f(id, model="sar", graph=ring)', rows, "ordinal", method="laplace")
        for rows in (data, data.assign(x=data.x + 8))
    ]
    assert "id.sd is held" in " ".join(repr(fits[0]).replace(", so it", "").split())
    assert np.allclose(fits[0].hyper["q0.5"], fits[1].hyper["q0.5"], atol=0.01)


def test_sivi_reports_a_tail_that_holds_the_variance():
    exact = inlavb.fit("y ~ (1 | g)", grouped(12, 3), priors={"g.sd": p.HalfCauchy(100)}, method="laplace")._posterior
    for top, expected in ((0.99999, 0), (0.97, 1)):
        theta = np.column_stack([exact.coordinate(k).quantile(np.linspace(1e-4, top, 20_000)) for k in range(2)])
        assert not sivi._missed_mass(exact.model, theta[::5], exact.integration)
        assert sum("'g.sd'" in one for one in sivi._short_tails(exact.model, theta, exact.integration)) == expected


def test_check_does_not_refit_very_many_hyperparameters(monkeypatch):
    monkeypatch.setattr(checking, "_MOST_TO_REFIT", 3)
    monkeypatch.setattr(checking, "automatic", None)
    check = inlavb.fit("y ~ x + (1 + x | g)", grouped(), method="mfvb").check()
    assert not check.ok and "error is unknown" in repr(check) and "not measured" in check[-1]
