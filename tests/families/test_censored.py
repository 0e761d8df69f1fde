"""`Censored(low, high)` against sums and integrals of the density, and known standard errors against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import inlavb
from inlavb import InlavbError, families, priors
from inlavb.families._base import hooks
from inlavb.families._censored import Censored
from inlavb.families._log_tails import beta_tails, gamma_tails
from inlavb.families._response import Response
from tests.families.test_families import CASES, LEVELS, TRIALS

INF = np.inf
WRAPPED = [name for name, case in CASES.items() if not hooks(case.family).survival]


def ranges_of(case):
    """Ends as they are after reading: an exact value, a range, and each end open. Last, the number of trials."""
    family = hooks(case.family)
    if family.categorical:
        return [(1, 1), (1, 2), (0, 1), (2, 3)], TRIALS
    if family.takes_trials:
        return [(3, 3), (1, 4), (0, 2), (0, 30), (10, 45), (25, 60), (0, 60)], 60
    if family.takes_exposure:
        return [(3, 3), (1, 4), (0, 2), (0, 30), (3, 40), (6, INF)], 1
    low, high = family.support
    return [(0.3, 0.3), (0.2, 0.7), (low, 0.4), (0.6, high), (0.5, 0.5 + 1e-9)], 1


def censored(case):
    ends, trials = ranges_of(case)
    ends = np.array(ends, dtype=float)
    y = np.where(np.isfinite(ends[:, 0]) & (ends[:, 0] > 0), ends[:, 0], np.where(ends[:, 1] < 60, ends[:, 1], 1))
    levels = LEVELS if hooks(case.family).categorical else None
    response = Response(y, np.full(len(y), float(trials)), levels=levels, ends=ends)
    return Censored(case.family, response), response


def log_chance(case, response, row, eta, values):
    def log_density(y):
        one = Response(np.array(y, float, ndmin=1), np.full(np.size(y), response.trials[row]), levels=response.levels)
        return case.family.log_density(one, np.full((1, np.size(y)), eta), values)[0]

    low, high = response.ends[row]
    if low == high:
        return log_density(low)[0]
    if case.support is None:
        return special.logsumexp(log_density(np.arange(low, min(high, 3000) + 1)))
    atom = low == 0 and hooks(case.family).has_mass(replace(response, y=np.zeros(1)))[0]
    total = integrate.quad(lambda y: np.exp(log_density(y)[0]), low, high, epsabs=0, epsrel=1e-9)[0]
    return np.log(total + (np.exp(log_density(0)[0]) if atom else 0))


@pytest.mark.parametrize("name", WRAPPED)
def test_a_range_has_the_mass_of_its_values(name):
    case = CASES[name]
    family, response = censored(case)
    values = case.batch(1)
    for eta in (-1.0, 1.2):
        found = family.log_density(response, np.full((1, len(response.y)), eta), values)[0]
        expected = [log_chance(case, response, row, eta, values) for row in range(len(found))]
        assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("name", WRAPPED)
@np.errstate(all="ignore")
def test_derivatives_follow_the_values_and_stay_finite(name):
    case = CASES[name]
    family, response = censored(case)
    values = case.batch(1, 2)
    eta = np.array([-2, 0.3, 2.5])[:, None, None] + np.zeros((2, len(response.y)))
    terms, above, below = (family._derivatives(response, eta + shift, values, 3) for shift in (0, 1e-3, -1e-3))
    for order in range(3):
        assert_allclose(terms[order + 1], (above[order] - below[order]) / 2e-3, rtol=3e-3, atol=1e-3)
    assert np.isfinite(family._derivatives(response, 15 * eta, values, 3)).all()


def test_tails_keep_their_digits_after_they_underflow():
    counts = np.arange(9000)
    for mean, count in [(3000.0, 500), (2.0, 400), (1500.0, 4000)]:
        logs = stats.poisson.logpmf(counts, mean)
        above, below = gamma_tails(np.array([count + 1.0]), np.log([mean]))
        assert_allclose(
            [below[0], above[0]], [special.logsumexp(part) for part in np.split(logs, [count + 1])], atol=1e-8
        )
    for chance, count in [(0.9, 2000), (0.01, 3000), (0.5, 300), (0.4, 3550)]:
        logs = stats.binom.logpmf(counts, 8999, chance)
        found = beta_tails(8999.0 - count, count + 1.0, -special.logit([chance]))
        assert_allclose(np.ravel(found), [special.logsumexp(part) for part in np.split(logs, [count + 1])], atol=1e-8)


def test_extra_zeros_do_not_swamp_a_range_far_below_the_mean():
    response = Response(np.array([20.0]), np.ones(1), ends=np.array([[5.0, 50.0]]))
    found = Censored(families.ZeroInflatedPoisson(), response).log_density(
        response, np.log([[900.0]]), {"probability": np.array([[0.3]])}
    )
    assert_allclose(found, np.log(0.7) + special.logsumexp(stats.poisson.logpmf(np.arange(5, 51), 900)))


@pytest.fixture(scope="module")
def counts():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.normal(size=400), "E": generator.uniform(1, 4, 400)})
    data["y"] = generator.poisson(data.E * np.exp(0.5 + 0.6 * data.x))
    small = data.y.between(1, 3)
    data["low"] = data.y.mask(small, 1).clip(upper=9)
    data["high"] = data.y.mask(small, 3).mask(data.y >= 9)
    return data


def test_suppressed_and_top_coded_counts_agree_with_maximum_likelihood(counts, tmp_path):
    def loss(beta):
        model = stats.poisson(counts.E * np.exp(beta[0] + beta[1] * counts.x))
        return -np.log(model.sf(counts.low - 1) - model.sf(counts.high.fillna(1e6))).sum()

    fit = inlavb.fit("Censored(low, high) ~ x", counts, "poisson", exposure="E")
    assert_allclose(fit.fixed["mean"], optimize.minimize(loss, [0.5, 0.6]).x, atol=0.003)
    assert f"of which {(counts.low != counts.high).sum()} are censored" in str(fit)
    assert fit.criteria.dic == pytest.approx(2 * loss(fit.fixed["mean"].to_numpy()) + 4, abs=0.3)
    assert (fit.criteria.pit[counts.high.isna()] > 0.999).all()
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01
    with pytest.raises(InlavbError, match="are censored"):
        fit.residuals("pearson")
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    new = counts[["x", "E"]][:3]
    pd.testing.assert_frame_equal(loaded.predict(new, "observation"), fit.predict(new, "observation"))


def test_a_users_own_family_of_counts_includes_both_ends(counts):
    class Own(families.Family):
        link = "log"

        def log_density(self, response, eta, values):
            return stats.poisson.logpmf(response.y, np.exp(eta))

        def cdf(self, response, eta, values):
            return stats.poisson.cdf(response.y, np.exp(eta))

    own, ours = (inlavb.fit("Censored(low, high) ~ x", counts, one, method="laplace") for one in (Own(), "poisson"))
    assert_allclose(own.fixed, ours.fixed, atol=1e-4)


def test_a_lognormal_detection_limit_is_a_gaussian_one_on_the_log_scale():
    y = np.random.default_rng(1).lognormal(size=200)
    data = pd.DataFrame({"low": np.where(y < 0.5, 0, y), "high": np.maximum(y, 0.5)})
    prior = priors.PCSd(3, 0.01)
    amounts = inlavb.fit("Censored(low, high) ~ 1", data, "lognormal", priors={"lognormal.sd": prior})
    logs = inlavb.fit("Censored(np.log(low), high=np.log(high)) ~ 1", data, priors={"gaussian.sd": prior})
    assert_allclose(logs.fixed, amounts.fixed, atol=0.003)
    assert_allclose(logs.hyper, amounts.hyper, atol=0.003)


def test_classes_may_be_censored():
    generator = np.random.default_rng(2)
    codes = generator.integers(0, 3, 120)
    classes = pd.CategoricalDtype(["mild", "bad", "worst"], ordered=True)
    data = pd.DataFrame({"low": pd.Categorical.from_codes(codes, dtype=classes), "x": generator.normal(size=120)})
    data["high"] = data.low.mask((data.index % 4 == 0) & (codes == 1))
    fit = inlavb.fit("Censored(low, high) ~ x", data, "ordinal", method="laplace")
    chances = fit.predict(pd.DataFrame({"x": [0.0]}), "probability")["mean"]
    assert chances[0, "mild"] == pytest.approx(np.mean(codes == 0), abs=0.02)


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("Censored(b, a)", "gaussian", "lower end above its upper end"),
        ("Censored(None, a)", "gaussian", "has its lower end"),
        ("Censored(a, b)", "categorical", "no distribution function"),
        ("Censored(a)", "gaussian", "needs two ends"),
        ("Censored(a, b) / 2", "gaussian", "alone"),
        ("Censored(a + 0.2, a + 0.4)", "poisson", "no whole number"),
        ("Censored(None, -a)", "gamma", "beyond all values"),
        ("Censored(np.log(a - 2), b)", "gaussian", "is not a number"),
        ("Censored(a, b)", "binomial", "above its number of trials"),
        ("Censored(a, nothing)", "gaussian", "no column 'nothing'"),
    ],
)
def test_impossible_ends_are_refused(response, family, message):
    with pytest.raises(InlavbError, match=message):
        inlavb.fit(f"{response} ~ 1", pd.DataFrame({"a": [1, 2, 3], "b": [2, 4, 3]}), family)


def test_known_standard_errors_give_the_weighted_mean(tmp_path):
    data = pd.DataFrame({"y": [0.3, 0.9, -0.2, np.nan], "se": [0.2, 0.5, 0.4, np.nan], "study": list("abcd")})
    fit = inlavb.fit("y ~ 1", data, families.Gaussian(se="se"))
    weights = data.se[:3] ** -2
    assert fit.hyper.empty
    assert_allclose(fit.fixed[["mean", "sd"]].iloc[0], [np.average(data.y[:3], weights=weights), weights.sum() ** -0.5])
    fit.save(tmp_path / "fit.inlavb")
    new = inlavb.load(tmp_path / "fit.inlavb").predict(pd.DataFrame({"se": [2.0]}), "observation")
    assert_allclose(new["sd"], np.sqrt(4 + 1 / weights.sum()))
    with pytest.raises(InlavbError, match="standard error that is not positive"):
        inlavb.fit("y ~ 1", data.assign(se=0), families.Gaussian(se="se"))
    with pytest.raises(InlavbError, match="both weights= and se="):
        families.Gaussian(se="se", weights="w")
