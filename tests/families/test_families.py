"""Every family against an independent distribution, and its derivatives against finite differences."""

import math
import pickle
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from inlavb import families
from inlavb.families._registry import FAMILIES
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults

TRIALS = 7
LEVELS = ("none", "mild", "bad", "worst")
CUTS = {"cut1": -1.0, "cut2": 0.2, "cut3": 1.5}


class Zeros:
    def __init__(self, counts, probability, hurdle):
        self.counts = counts
        self.weight = (1 - probability) / (counts.sf(0) if hurdle else 1)

    def logpmf(self, y):
        return np.where(y == 0, np.log(self.cdf(0)), np.log(self.weight) + self.counts.logpmf(y))

    def cdf(self, y):
        return 1 - self.weight * self.counts.sf(y)


class ZerosAndAmounts:
    def __init__(self, amounts, probability):
        self.amounts = amounts
        self.probability = probability

    def logpdf(self, y):
        return np.where(y == 0, np.log(self.probability), np.log1p(-self.probability) + self.amounts.logpdf(y))

    def cdf(self, y):
        return self.probability + (1 - self.probability) * self.amounts.cdf(y)


class Classes:
    def __init__(self, errors, eta, cuts):
        self.below = errors.cdf(np.array([-np.inf, *cuts.values(), np.inf]) - eta)

    def logpmf(self, y):
        return np.log(np.diff(self.below))[y.astype(int)]

    def cdf(self, y):
        return self.below[y.astype(int) + 1]


class Compound:
    """A Poisson number of gamma pieces, summed term by term."""

    def __init__(self, eta, power, dispersion, terms=3000):
        mean, self.count = np.exp(eta), np.arange(1, terms)[:, None]
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        scale = dispersion * (power - 1) * mean ** (power - 1)
        self.total = stats.gamma(self.count * (2 - power) / (power - 1), scale=scale)

    def logpdf(self, y):
        terms = stats.poisson.logpmf(self.count, self.rate) + self.total.logpdf(np.where(y > 0, y, 1))
        return np.where(y > 0, special.logsumexp(terms, axis=0), -self.rate)

    def cdf(self, y):
        return np.exp(-self.rate) + (stats.poisson.pmf(self.count, self.rate) * self.total.cdf(y)).sum(axis=0)


def poisson(eta, **_):
    return stats.poisson(np.exp(eta))


def nbinomial(eta, size, **_):
    return stats.nbinom(size, size / (size + np.exp(eta)))


def betabinomial(eta, rho):
    return stats.betabinom(TRIALS, special.expit(eta) * (1 / rho - 1), special.expit(-eta) * (1 / rho - 1))


@dataclass
class Case:
    family: Any
    exact: Any  # From η and the hyperparameters to a SciPy distribution.
    y: list
    values: dict = field(default_factory=dict)
    support: tuple | None = None  # None for a discrete family.

    def response(self, y=None):
        y = np.array(self.y if y is None else y, dtype=float, ndmin=1)
        return Response(y, np.full(len(y), float(TRIALS)), levels=LEVELS)

    def batch(self, *factors):
        """Hyperparameters of shape (batch, 1), moved from the case's own within their ranges."""
        factors, values = np.array(factors)[:, None], {}
        for entry in self.family.parameters(self.response(), Defaults(False)):
            value, low, high = self.values[entry.name], entry.low, entry.high
            if high < np.inf:
                values[entry.name] = low + (high - low) * special.expit(special.logit(value - low) + np.log(factors))
            else:
                values[entry.name] = low + (value - low) * factors if low > -np.inf else value * factors**0.25
        return values


def log_probability(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution, "logpmf") else distribution.logpdf(y)


def with_zeros(family, counts, hurdle, **values):
    def exact(eta, probability, **rest):
        return Zeros(counts(eta, **rest), probability, hurdle)

    return Case(family, exact, COUNTS, values | {"probability": 0.3})


COUNTS, SUCCESSES, AMOUNTS, REALS = [0, 1, 2, 5, 30], [0, 1, 4, 7], [0.02, 0.5, 1, 4], [-3, 0.1, 0.4, 9]
LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)
SEVERAL = ("categorical", "occupancy", "nmixture")  # They are in test_parameter_formulas.py.
CASES = {
    "gaussian": Case(families.Gaussian(), lambda eta, sd: stats.norm(eta, sd), REALS, {"sd": 1.3}, LINE),
    "student": Case(
        families.Student(),
        lambda eta, sd, df: stats.t(df, eta, sd * np.sqrt(1 - 2 / df)),
        REALS,
        {"sd": 1.3, "df": 5.0},
        LINE,
    ),
    "poisson": Case(families.Poisson(), poisson, COUNTS),
    "nbinomial": Case(families.NegativeBinomial(), nbinomial, COUNTS, {"size": 2.5}),
    "zip": with_zeros(families.ZeroInflatedPoisson(), poisson, False),
    "zinb": with_zeros(families.ZeroInflatedNegativeBinomial(), nbinomial, False, size=1.5),
    "hurdle_poisson": with_zeros(families.HurdlePoisson(), poisson, True),
    "hurdle_nbinomial": with_zeros(families.HurdleNegativeBinomial(), nbinomial, True, size=0.7),
    "binomial": Case(families.Binomial(), lambda eta: stats.binom(TRIALS, stats.logistic.cdf(eta)), SUCCESSES),
    "probit": Case(families.Binomial(link="probit"), lambda eta: stats.binom(TRIALS, stats.norm.cdf(eta)), SUCCESSES),
    "cloglog": Case(
        families.Binomial(link="cloglog"), lambda eta: stats.binom(TRIALS, stats.gumbel_l.cdf(eta)), SUCCESSES
    ),
    "betabinomial": Case(families.BetaBinomial(), betabinomial, SUCCESSES, {"rho": 0.1}),
    "beta": Case(
        families.Beta(),
        lambda eta, precision: stats.beta(precision * special.expit(eta), precision * special.expit(-eta)),
        [0.001, 0.3, 0.6, 0.98],
        {"precision": 15.0},
        (0, 1),
    ),
    "gamma": Case(
        families.Gamma(),
        lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
        AMOUNTS,
        {"shape": 3.0},
        HALF_LINE,
    ),
    "zib": Case(
        families.ZeroInflatedBinomial(),
        lambda eta, probability: Zeros(stats.binom(TRIALS, special.expit(eta)), probability, False),
        SUCCESSES,
        {"probability": 0.3},
    ),
    "hurdle_gamma": Case(
        families.HurdleGamma(),
        lambda eta, shape, probability: ZerosAndAmounts(stats.gamma(shape, scale=np.exp(eta) / shape), probability),
        [0, *AMOUNTS],
        {"shape": 3.0, "probability": 0.3},
        HALF_LINE,
    ),
    "hurdle_lognormal": Case(
        families.HurdleLogNormal(),
        lambda eta, sd, probability: ZerosAndAmounts(stats.lognorm(sd, scale=np.exp(eta)), probability),
        [0, *AMOUNTS],
        {"sd": 0.8, "probability": 0.3},
        HALF_LINE,
    ),
    "gev": Case(
        families.GEV(),
        lambda eta, scale, shape: stats.genextreme(-shape, eta, scale),
        [0.1, 0.4, 2, 9],
        {"scale": 1.9, "shape": 0.1},
        LINE,
    ),
    "tweedie": Case(families.Tweedie(), Compound, [0, *AMOUNTS], {"power": 1.4, "dispersion": 1.2}, HALF_LINE),
    "ordinal": Case(families.Ordinal(), lambda eta, **cuts: Classes(stats.logistic, eta, cuts), [0, 1, 2, 3], CUTS),
    "ordinal probit": Case(
        families.Ordinal(cumulative="probit"), lambda eta, **cuts: Classes(stats.norm, eta, cuts), [0, 1, 2, 3], CUTS
    ),
    "exponential": Case(families.Exponential(), lambda eta: stats.expon(scale=np.exp(-eta)), AMOUNTS, {}, HALF_LINE),
    "weibull": Case(
        families.Weibull(),
        lambda eta, shape: stats.weibull_min(shape, scale=np.exp(-eta / shape)),
        AMOUNTS,
        {"shape": 1.4},
        HALF_LINE,
    ),
    "gompertz": Case(
        families.Gompertz(),
        lambda eta, rate: stats.gompertz(np.exp(eta) / rate, scale=1 / rate),
        AMOUNTS,
        {"rate": 0.3},
        HALF_LINE,
    ),
    "lognormal": Case(
        families.LogNormal(), lambda eta, sd: stats.lognorm(sd, scale=np.exp(eta)), AMOUNTS, {"sd": 0.8}, HALF_LINE
    ),
    "loglogistic": Case(
        families.LogLogistic(),
        lambda eta, shape: stats.fisk(shape, scale=np.exp(eta / shape)),
        AMOUNTS,
        {"shape": 2.2},
        HALF_LINE,
    ),
}
LIFETIMES = ["exponential", "weibull", "gompertz", "lognormal", "loglogistic", "gamma"]
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def spread(etas, batch, response):
    """η of shape (nodes, batch, rows)."""
    return np.array(etas, dtype=float)[:, None, None] + np.zeros((batch, len(response.y)))


def member(values, index):
    return {name: value[index, 0] for name, value in values.items()}


def check_derivatives(family, response, eta, values, step=1e-4, atol=1e-8):
    with np.errstate(all="ignore"):
        terms = family._derivatives(response, eta, values, 3)
        shifted = [family._derivatives(response, eta + shift * step, values, 2) for shift in (-2, -1, 1, 2)]
        lower_orders = [family._derivatives(response, eta, values, order) for order in range(3)]
    assert [term.shape for term in terms] == [eta.shape] * 4
    assert np.isfinite(terms).all()
    for order in range(3):
        assert_allclose(lower_orders[order], terms[: order + 1], rtol=1e-13)
        a, b, c, d = (each[order] for each in shifted)
        rounding = 1e-14 * np.abs(terms[order]) / step
        error = np.abs((a - 8 * b + 8 * c - d) / (12 * step) - terms[order + 1])
        assert (error <= atol + rounding + 1e-6 * np.abs(terms[order + 1])).all(), f"order {order + 1}"


def test_every_family_has_a_case():
    assert {case.family.name for case in CASES.values()} == set(FAMILIES) - {"coxph", "pointprocess", *SEVERAL}


@every_case
def test_log_density_and_cdf_match_scipy(case):
    response, values, etas = case.response(), case.batch(0.3, 1, 4), [-2, 0, 0.45, 1.5]
    case.family.validate(response)
    eta = spread(etas, 3, response)
    density, cdf = case.family.log_density(response, eta, values), case.family.cdf(response, eta, values)
    for node, index in np.ndindex(len(etas), 3):
        exact = case.exact(etas[node], **member(values, index))
        assert_allclose(density[node, index], log_probability(exact, response.y), rtol=1e-9, atol=1e-11)
        assert_allclose(cdf[node, index], exact.cdf(response.y), atol=1e-10)


@every_case
def test_density_sums_to_one(case):
    def density(y):
        response = case.response(y)
        return np.exp(case.family.log_density(response, spread([0.4], 1, response), case.batch(1)))[0, 0]

    if case.support is None:
        top = max(case.y) if case.y is not COUNTS else 400
        total = density(np.arange(top + 1)).sum()
    else:
        total = integrate.quad(lambda y: density(y)[0], *case.support)[0]
        total += density(0)[0] if case.family._has_mass(case.response(0))[0] else 0
    assert total == pytest.approx(1, abs=1e-7)


@every_case
@given(eta=st.floats(-6, 6), log_factor=st.floats(-2.5, 2.5))
def test_derivatives_match_finite_differences(case, eta, log_factor):
    response = case.response()
    check_derivatives(case.family, response, spread([eta, -eta], 2, response), case.batch(1, math.exp(log_factor)))


@every_case
def test_derivatives_hold_in_the_far_tails(case):
    response = case.response()
    check_derivatives(
        case.family, response, spread([-100, -35, -20.5, 20.5, 35, 100], 1, response), case.batch(1), 1e-3
    )


@every_case
def test_samples_follow_the_distribution(case):
    response, values = case.response(), case.batch(1, 2)
    draws = case.family.sample(response, spread([0.4] * 8000, 2, response), values, np.random.default_rng(1))
    for index in range(2):
        sample = draws[:, index].ravel()
        points = np.quantile(sample, np.linspace(0.01, 0.99, 40), method="lower")
        exact = case.exact(0.4, **member(values, index)).cdf(points)
        assert_allclose((sample[:, None] <= points).mean(axis=0), exact, atol=2 / math.sqrt(len(sample)))


@pytest.mark.parametrize("name", ["gaussian", "poisson", "gamma", "tweedie", "exponential", "weibull", "lognormal"])
def test_closed_form_expectations_match_quadrature(name):
    case = CASES[name]
    response, values = case.response(), case.batch(1, 2)
    if name == "weibull":
        response = replace(response, upper=np.array([0.02, np.inf, 1, np.inf]), entry=np.array([0, 0.2, 0.5, 0]))
    mean, variance = spread([0.3], 2, response)[0], np.linspace(0.1, 1, len(response.y)) * np.ones((2, 1))
    nodes, weights = special.roots_hermitenorm(40)
    table = case.family._derivatives(response, mean + np.sqrt(variance) * nodes[:, None, None], values, 3)
    expected = [np.tensordot(weights / weights.sum(), term, 1) for term in table]
    assert_allclose(case.family._expected(response, mean, variance, values, 3), expected, atol=1e-10)


@every_case
@pytest.mark.parametrize("r_inla", [False, True])
def test_starting_values_are_usable_and_everything_pickles(case, r_inla):
    response = case.response()
    parameters = pickle.loads(pickle.dumps(case.family.parameters(response, Defaults(r_inla))))
    assert [entry.name for entry in parameters] == list(case.values)
    assert all(entry.low < entry.initial < entry.high for entry in parameters)
    values = {entry.name: np.full((1, 1), entry.initial) for entry in parameters}
    family = pickle.loads(pickle.dumps(case.family))
    assert (family.log_density(response, family._start(response)[None], values) > -50).all()


@pytest.mark.parametrize("name", ["tweedie", *LIFETIMES])
def test_starting_values_follow_the_units(name):
    def at_start(unit):
        family, response = CASES[name].family, CASES[name].response(np.array(AMOUNTS) * unit)
        values = {entry.name: np.full((1, 1), entry.initial) for entry in family.parameters(response, Defaults(False))}
        return family.log_density(response, family._start(response)[None], values) + math.log(unit)

    assert_allclose(at_start(1e6), at_start(1), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "limit", "values"),
    [
        ("nbinomial", "poisson", {"size": 1e12}),
        ("zinb", "zip", {"size": 1e12, "probability": 0.3}),
        ("hurdle_nbinomial", "hurdle_poisson", {"size": 1e12, "probability": 0.3}),
        ("betabinomial", "binomial", {"rho": 1e-13}),
        ("student", "gaussian", {"sd": 1.3, "df": 1e13}),
    ],
)
def test_extreme_parameters_reach_the_limiting_family(name, limit, values):
    response, values = CASES[name].response(), {key: np.full((1, 1), value) for key, value in values.items()}
    eta = spread([-2, 0.3, 2], 1, response)
    near, far = (
        [family.log_density(response, eta, values), *family._derivatives(response, eta, values, 3)[1:]]
        for family in (CASES[name].family, CASES[limit].family)
    )
    assert_allclose(near, far, atol=2e-9)


def test_precise_amounts_and_proportions_become_normal():
    large, z = np.full((1, 1), 1e12), np.array([[-1.0, 0, 2]])
    for name, y, eta, sd, slope, values in [
        ("gamma", 3.0, math.log(3), 3e-6, 3, {"shape": large}),
        ("beta", 0.2, special.logit(0.2), 0.4e-6, 0.16, {"precision": large}),
        ("tweedie", 4.0, math.log(4), 4**0.75 * 1e-6, 4, {"power": np.full((1, 1), 1.5), "dispersion": 1 / large}),
    ]:
        family, response, eta = CASES[name].family, CASES[name].response([y] * 3), eta - z * sd / slope
        assert_allclose(family.log_density(response, eta, values), stats.norm.logpdf(z) - math.log(sd), atol=1e-5)
        assert_allclose(family.cdf(response, eta, values), stats.norm.cdf(z), atol=1e-5)


@pytest.mark.parametrize("name", ["nbinomial", "betabinomial", "beta", "gamma", "student", "tweedie", "zinb"])
def test_log_density_is_smooth_in_the_hyperparameters(name):
    case = CASES[name]
    response = case.response()
    for centre in np.exp(np.arange(-2, 5.0)):
        values = case.batch(*centre * np.exp(1e-4 * np.arange(-2, 3)))
        table = case.family.log_density(response, spread([0.4], 5, response)[0], values)
        assert (np.abs(np.diff(table, 4, axis=0)) < 3e-13 * (1 + np.abs(table[2]))).all()  # Only rounding is left.


@pytest.mark.parametrize("power", [1.02, 1.3, 1.7, 1.98])
@pytest.mark.parametrize("dispersion", [0.01, 0.3, 20])
def test_tweedie_series_in_every_regime(power, dispersion):
    response = CASES["tweedie"].response([0, 1e-3, 0.7, 1.9, 2.1, 12])
    eta, values = (
        spread([0.7], 1, response)[0],
        {"power": np.full((1, 1), power), "dispersion": np.full((1, 1), dispersion)},
    )
    exact = Compound(0.7, power, dispersion, terms=8000)
    assert_allclose(families.Tweedie().log_density(response, eta, values)[0], exact.logpdf(response.y), 1e-9, 1e-9)
    assert_allclose(families.Tweedie().cdf(response, eta, values)[0], exact.cdf(response.y), atol=1e-9)


def test_betabinomial_cdf_with_many_trials():
    response = Response(np.array([0.0, 90_000, 300_000]), np.full(3, 300_000.0))
    cdf = families.BetaBinomial().cdf(response, np.zeros((2, 3)), {"rho": np.full((2, 1), 0.2)})
    assert_allclose(cdf[1], [6 / 300_002 / 300_003, stats.betabinom.cdf(90_000, 300_000, 2, 2), 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("link", "errors"), [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)]
)
def test_binary_tails_keep_their_digits(link, errors):
    response, eta = Response(np.array([0.0, 1]), np.ones(2)), np.array([[-300.0], [-30], [3], [30], [300]]) * np.ones(2)
    value, score, curvature = families.Binomial(link=link)._derivatives(response, eta, {}, 2)
    exact = np.array([errors.logsf(eta[:, 0]), errors.logcdf(eta[:, 1])]).T
    assert_allclose(value, exact, rtol=1e-12, atol=1e-290)
    assert_allclose(score[:-1], (np.exp(errors.logpdf(eta) - exact) * [-1, 1])[:-1], rtol=1e-9, atol=1e-290)
    assert (curvature <= 0).all()


@pytest.mark.parametrize("name", ["ordinal", "ordinal probit"])
def test_ordinal_classes_and_order(name):
    case = CASES[name]
    response, values = case.response(), case.batch(1)
    eta = spread([-30, 0.5, 30], 1, response)
    classes = np.concatenate(case.family._class_probabilities(eta[..., :1], values, 4), axis=-1)
    assert_allclose(classes, np.exp(case.family.log_density(response, eta, values)), rtol=1e-10)
    crossed = values | {"cut2": np.full((1, 1), 2.0)}
    with np.errstate(all="ignore"):
        assert not np.isfinite(case.family.log_density(response, eta, crossed)).any()
    for r_inla in False, True:
        batch = {key: value[:, 0] for key, value in crossed.items()}
        assert case.family._joint_log_prior(response, batch, Defaults(r_inla)) == -np.inf


@pytest.mark.parametrize("name", ["ordinal", "ordinal probit"])
def test_dirichlet_prior_on_cut_points(name):
    family, response = CASES[name].family, Response(np.arange(3.0), np.ones(3), levels=(1, 2, 3))
    first, second = (axis.ravel() for axis in np.meshgrid(*[np.arange(-9, 9, 0.05)] * 2))
    mass = np.exp(family._joint_log_prior(response, {"cut1": first, "cut2": second}, Defaults(True))) * 0.05**2
    lowest = family._class_probabilities(np.zeros(1), {"cut1": first, "cut2": second}, 3)[0]
    assert_allclose([mass.sum(), mass @ lowest, mass @ lowest**2], [1, 1 / 3, stats.beta(3, 6).moment(2)], rtol=1e-5)


@pytest.mark.parametrize("shape", [-0.4, -1e-9, 0, 0.6])
def test_maxima_match_scipy_within_their_support_and_fall_steeply_outside(shape):
    family, values = families.GEV(), {"scale": np.full((1, 1), 2.0), "shape": np.full((1, 1), shape)}
    exact = stats.genextreme(-shape, 1, 2)
    inside = Response(exact.ppf([1e-9, 0.1, 0.6, 0.999]), np.ones(4))
    eta = np.ones((1, 4))
    assert_allclose(family.log_density(inside, eta, values)[0], exact.logpdf(inside.y), rtol=1e-9)
    assert_allclose(
        family.moments(inside, eta, values)[0], exact.mean() if abs(shape) > 0.1 else 1 + 2 * np.euler_gamma
    )
    check_derivatives(family, inside, eta, values)
    outside = Response(np.array([1e3 if shape < -0.1 else -1e3]), np.ones(1))
    terms = family._derivatives(outside, eta[:, :1], values, 3)
    assert np.isfinite(terms).all() and terms[0] < -1e3 and terms[1] * outside.y > 0
    assert family.cdf(outside, eta[:, :1], values) == (outside.y > 0)
