"""Each shortcut of the criteria against the long way round."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb import families
from inlavb._hazards.cox.twin import with_densities
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._results.assessment import cavities, cavity_skewness, reweighting, twin_posterior
from inlavb._results.assessment.criteria import Criteria
from inlavb._results.assessment.hazard_lines import HazardLines
from inlavb._results.assessment.line_integrals import by_quadrature, of_quadratic, plain_level
from inlavb._results.assessment.lines import Lines
from inlavb._results.assessment.matched_draws import MatchedDraws
from inlavb._results.assessment.row_sites import RowSites, row_sites
from inlavb.methods._base import run_method

RNG, N = np.random.default_rng(5), 120
DATA = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.normal(size=N), "g": np.arange(N) % 30})
ETA = 0.5 * DATA.x + 0.7 * RNG.normal(size=30)[DATA.g]
DATA = DATA.assign(count=RNG.poisson(np.exp(ETA)), y=ETA + np.exp(0.3 * DATA.z) * RNG.normal(size=N))
DATA = DATA.assign(time=RNG.weibull(1.5, N) * np.exp(-ETA / 2), event=(RNG.random(N) < 0.8) * 1)

# A log-likelihood and a cdf of η, each with its own kind of trouble.
LIKELIHOODS = {
    "zero count": (lambda eta: -np.exp(eta), lambda eta: np.exp(-np.exp(eta))),
    "large count": (lambda eta: 40 * eta - 30 * np.exp(eta), lambda eta: special.pdtr(40, 30 * np.exp(eta))),
    "binary": (lambda eta: -np.logaddexp(0, eta), lambda eta: special.expit(-eta)),
    "student": (lambda eta: -2.5 * np.log1p((eta - 1) ** 2), lambda eta: special.stdtr(4, 2 * (1 - eta))),
    "plateau": (lambda eta: np.log(0.2 + 0.8 * np.exp(-3 * np.exp(eta))), lambda eta: np.exp(-3 * np.exp(eta))),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("level", [None, plain_level])
def test_few_nodes_match_a_dense_grid(name, level):
    log_density, cdf = LIKELIHOODS[name]
    centre, sd, skewness = (part.ravel() for part in np.meshgrid([-1, 0, 0.5], np.geomspace(0.02, 2, 12), [0, 0.15]))
    standard = np.linspace(-60, 60, 12_001)[:, None]
    eta = centre + sd * standard
    logs = log_density(eta)

    # The site is the one that gives the normal cavity the tilted mean and variance.
    tilted = special.softmax(logs - standard**2 / 2, axis=0)
    mean = np.sum(tilted * eta, axis=0)
    variance = np.sum(tilted * (eta - mean) ** 2, axis=0)
    sites = RowSites(*(part[None] for part in (mean, variance, (mean - centre) / sd**2, 1 / variance - sd**-2.0)))
    lines = Lines(sites, lambda _, at: log_density(at), lambda _, at: cdf(at))
    found = by_quadrature(lines, np.ones(1), skewness, 1.0, level)

    room = 0.4 * standard**2 + 1
    ratio = np.clip(skewness / 6 * (eta - mean) * ((eta - mean) ** 2 - 3 * variance) / sd**3 / room, -3, 3)
    cavity = special.log_softmax(room * ratio * (27 + ratio**2) / (27 + 9 * ratio**2) - standard**2 / 2, axis=0)
    log_cpo = special.logsumexp(cavity + logs, axis=0)
    chances = np.exp(cavity + logs - log_cpo)
    first = np.sum(chances * logs, axis=0)
    second = np.sum(chances * (logs - first) ** 2, axis=0)
    np.testing.assert_allclose(found.log_cpo[0], log_cpo, atol=3e-3)
    np.testing.assert_allclose(found.mean[0], first, atol=3e-3)
    np.testing.assert_allclose(found.variance[0], second, atol=3e-3, rtol=5e-3)
    np.testing.assert_allclose(found.log_mean[0], special.logsumexp(cavity + 2 * logs, axis=0) - log_cpo, atol=3e-3)
    if level is not None:
        np.testing.assert_allclose(found.pit[0], np.sum(np.exp(cavity) * cdf(eta), axis=0), atol=1e-3)


def test_a_normal_row_needs_no_nodes():
    mean, variance = np.array([[0.3, -2.0, 1.0]]), np.array([[0.01, 0.3, 0.99]])
    lines = Lines(RowSites(mean, variance, -mean, np.ones((1, 3))), lambda _, at: -(at**2) / 2, lambda _, at: at)
    np.testing.assert_allclose(of_quadratic(lines), by_quadrature(lines, np.ones(1), np.zeros(3), 1, None), atol=1e-4)


@pytest.fixture(scope="module")
def counts():
    fit = inlavb.fit("count ~ x + (1 | g)", DATA, "poisson", method="vbc")
    return fit._posterior, fit._state.predictor(None).row_likelihood()


def test_batches_and_the_fits_own_covariances_change_little(counts, monkeypatch):
    wanted = cavities.by_cavities(*counts, plain_level)
    monkeypatch.setattr(cavities, "_PAIRS_AT_ONCE", N)
    in_batches = cavities.by_cavities(*counts, plain_level)
    monkeypatch.setattr(cavities, "_SLIGHT_WORK", 0)
    after_a_trial = cavities.by_cavities(*counts, plain_level)
    for name in ("mean", "variance", "log_mean", "at_mean", "log_cpo", "pit", "doubtful"):
        np.testing.assert_allclose(getattr(in_batches, name), getattr(wanted, name), atol=1e-3)
        np.testing.assert_allclose(getattr(after_a_trial, name), getattr(wanted, name), atol=0.03)


def test_the_cavities_skewness_matches_dense_algebra(counts, monkeypatch):
    model, likelihood = counts[0].model, counts[1]
    (point,) = Laplace(model, first_order_mean, skewed=True)(np.zeros((1, 1)), None)
    posterior = MixedPosterior(model, Integration([point], np.ones(1), [], 0.0, ""), "")
    design = likelihood.block.plain.matrix()
    covariance = design @ posterior.gaussian(slice(1)).solve(design).T
    variance = np.diag(covariance)
    remaining = 1 - np.exp(design @ point.state) * variance
    wanted = (covariance - np.diag(variance)) ** 3 @ point.thirds / (variance * remaining) ** 1.5
    monkeypatch.setattr(cavity_skewness, "_TOLERANCE", 0)
    np.testing.assert_allclose(cavity_skewness.cavity_skewness(posterior, likelihood), wanted, atol=0.01)
    monkeypatch.setattr(cavity_skewness, "_affordable", lambda _: 0)
    without_solves = cavity_skewness.cavity_skewness(posterior, likelihood)
    assert np.linalg.norm(without_solves - wanted) < 0.2 * np.linalg.norm(wanted)


def test_a_cumulative_hazards_variance_matches_dense_algebra():
    fit = inlavb.fit("Surv(time, event) ~ x + (1 | g)", DATA, families.CoxPH(intervals=8), method="vbc")
    posterior, likelihood = fit._posterior, fit._state.predictor(None).row_likelihood()
    members = np.argsort(posterior.integration.weights)[-6:]
    sites = row_sites(posterior.model, likelihood.block, [posterior.integration.points[one] for one in members], False)
    found = HazardLines(posterior, likelihood)(members, sites).sites.variance
    design = likelihood.block.plain.apply(np.eye(posterior.model.size)).T
    for member, mean, variance, own in zip(members, sites.mean, sites.variance, found):
        shares = (likelihood.owners == np.arange(N)[:, None]) * np.exp(mean + variance / 2)
        rows = shares / shares.sum(axis=1, keepdims=True) @ design
        wanted = np.vecdot(rows, posterior.gaussian(slice(member, member + 1)).solve(rows))
        np.testing.assert_allclose(own, wanted, rtol=0.01)


@pytest.mark.parametrize(("terms", "method"), [("x + z", "auto"), ("x + (1 | g)", "vbc")])
def test_a_twin_that_follows_the_fit_matches_a_second_fit(terms, method, monkeypatch):
    state = inlavb.fit(f"Surv(time, event) ~ {terms}", DATA, "coxph", method=method)._state
    twin = with_densities(state.assembly)
    wanted = Criteria(state.call, twin, run_method(state.call.method, twin.model, Runner()))
    monkeypatch.setattr(twin_posterior, "run_method", None)
    found = Criteria(state.call, state.assembly, state.posterior)
    for name in ("waic", "dic", "log_marginal_likelihood"):
        assert found[name] == pytest.approx(wanted[name], abs=0.25)
    np.testing.assert_allclose(np.log(found.cpo), np.log(wanted.cpo), atol=0.03)


def test_a_twin_whose_posterior_lies_elsewhere_is_fitted_anew(monkeypatch):
    state = inlavb.fit("Surv(time, event) ~ x", DATA, "coxph")._state
    twin = with_densities(state.assembly)
    monkeypatch.setattr(twin_posterior, "_WIDEST_GAP", 0)
    found = twin_posterior.twin_posterior(state.call, state.posterior, twin, state.call.method)
    wanted = run_method(state.call.method, twin.model, Runner(seed=state.call.seed))
    assert found.description == wanted.description
    assert found.log_evidence == pytest.approx(wanted.log_evidence, abs=1e-6)


def test_matched_draws_keep_their_moments_and_constraints():
    posterior = inlavb.fit('count ~ x + f(g, model="rw1")', DATA, "poisson", method="vbc")._posterior
    matched = MatchedDraws(posterior, np.random.default_rng(0))
    one, other = matched.draw(150).fields, matched.draw(300).fields
    np.testing.assert_allclose(np.cov(one.T, ddof=0), np.cov(other.T, ddof=0), atol=1e-9)
    np.testing.assert_allclose(posterior.model.constraints.matrix @ one.T, 0, atol=1e-6)
    mean, sd = posterior.nodes(np.arange(posterior.model.size)).summary()[:, :2].T
    np.testing.assert_allclose((one.mean(axis=0) - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(one.std(axis=0), sd, rtol=0.05)


def test_matched_draws_score_as_many_plain_ones_do(monkeypatch):
    fit = inlavb.fit("y ~ x", DATA, families.Gaussian(sd="~ z"), method="vbc")
    given = fit._posterior, fit._state.predictor(None).row_likelihood(), True
    found = reweighting.by_reweighting(*given, np.random.default_rng(0))
    monkeypatch.setattr(reweighting, "fewest_matched", lambda _: np.inf)
    monkeypatch.setattr(reweighting, "_FARTHEST", 0)  # Every row is smoothed.
    wanted = reweighting.by_reweighting(*given, np.random.default_rng(1))
    for name in ("mean", "variance", "log_mean", "at_mean", "log_cpo", "pit"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), atol=0.03, rtol=0.1)
        assert getattr(found, name).sum() == pytest.approx(getattr(wanted, name).sum(), abs=0.2)


def test_criteria_keep_the_weights_of_resampled_draws():
    generator = np.random.default_rng(8)
    x = generator.normal(size=40)
    y = generator.binomial(1, special.expit(x - 1.5))
    chosen = {"Intercept": inlavb.priors.Flat(), "x": inlavb.priors.Flat()}
    fit = inlavb.fit("y ~ x", pd.DataFrame({"x": x, "y": y}), "binomial", priors=chosen)
    assert "importance sampling" in repr(fit)
    eta = np.linspace(-12, 4, 161)[:, None, None] + np.linspace(-8, 10, 181)[:, None] * x
    logs = (y * eta - np.logaddexp(0, eta)).reshape(-1, 40)
    masses = special.softmax(logs.sum(axis=1))
    variances = masses @ (logs - masses @ logs) ** 2
    assert fit.criteria.waic == pytest.approx(2 * np.sum(variances - np.log(masses @ np.exp(logs))), abs=0.4)
