"""Priors as densities of θ: their mass, their distributions and their tail statements."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from inlavb import priors as p
from inlavb._errors import InlavbError
from inlavb.families import Parameter
from inlavb.families._registry import FAMILIES
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults
from inlavb.priors._hyper import POWERS, CorneredRange, Hyper, addresses

SD = Parameter("sd", p.Flat())
RANGE = Parameter("range", p.Flat())
RHO = Parameter("rho", p.Flat(), 0.1, -1, 1)
SHARE = Parameter("probability", p.Flat(), 0.5, 0, 1)
REAL = Parameter("alpha", p.Flat(), 0, -math.inf)
DF = Parameter("df", p.Flat(), 8, 2)
RESPONSE = Response(np.array([0.2, 0.5, 0.7]), np.ones(3))


def mass(hyper, low=None, high=None):
    """The prior probability between two natural values, by integration over θ."""
    reach = 33 if math.isfinite(hyper.range.high - hyper.range.low) or hyper.range.low > 0 else 90
    reach /= 2 if isinstance(hyper.range, CorneredRange) else 1  # Its map is twice as steep far out.
    ends = [
        end if value is None else hyper.range.theta(np.array(value)) for value, end in [(low, -reach), (high, reach)]
    ]
    edges = np.unique(np.clip(np.arange(-reach, reach + 0.1, 0.125), *ends))
    nodes, weights = special.roots_legendre(12)
    half = np.diff(edges)[:, None] / 2
    with np.errstate(over="ignore"):
        density = np.exp(hyper.log_prior((edges[:-1, None] + half * (nodes + 1)).reshape(-1, 1)))
    return float(density @ (half * weights).ravel())


def default(family, name, r_inla=False):
    (parameter,) = (each for each in FAMILIES[family]().parameters(RESPONSE, Defaults(r_inla)) if each.name == name)
    return Hyper(f"{family}.{name}", parameter)


STANDARD = [
    (p.Normal(1, 2), stats.norm(1, 2)),
    (p.Uniform(0.2, 3), stats.uniform(0.2, 2.8)),
    (p.Uniform(-2, 4), stats.uniform(-2, 6)),
    (p.Gamma(2, 0.5), stats.gamma(2, scale=2)),
    (p.InverseGamma(1.5, 0.7), stats.invgamma(1.5, scale=0.7)),
    (p.HalfCauchy(2), stats.halfcauchy(scale=2)),
]


@pytest.mark.parametrize("quantity", POWERS)
@pytest.mark.parametrize(
    ("prior", "exact"), [*STANDARD, (p.Normal(1, 2, scale="internal"), stats.lognorm(2, scale=math.e))]
)
def test_a_prior_is_on_the_quantity_that_its_key_names(prior, exact, quantity):
    hyper = Hyper("time.sd", SD, prior, quantity)
    assert hyper.key == f"time.{quantity}"
    assert np.isfinite(hyper.log_prior(hyper.initial[None])).all()
    assert mass(hyper) == pytest.approx(1, abs=1e-8)
    above = exact.sf(1.3 ** POWERS[quantity]) / exact.sf(0)
    assert mass(hyper, low=1.3) == pytest.approx(1 - above if quantity == "precision" else above, abs=1e-8)


@pytest.mark.parametrize(
    ("parameter", "point"), [(RHO, 0.4), (SHARE, 0.4), (REAL, 0.4), (DF, 2.5)], ids=["rho", "share", "real", "df"]
)
@pytest.mark.parametrize(("prior", "exact"), STANDARD)
def test_a_prior_is_cut_to_the_range(prior, exact, parameter, point):
    hyper = Hyper(parameter.name, parameter, prior)
    assert mass(hyper) == pytest.approx(1, abs=1e-8)
    low, middle, high = exact.cdf([parameter.low, point, parameter.high])
    assert mass(hyper, high=point) == pytest.approx((middle - low) / (high - low), abs=1e-8)


def test_internal_normals_and_flat_priors_on_bounded_quantities():
    prior = p.Normal(0.5, 2, scale="internal")
    assert mass(Hyper("rho", RHO, prior), high=0.6) == pytest.approx(stats.norm.cdf(math.log(1.6 / 0.4), 0.5, 2))
    assert mass(Hyper("p", SHARE, prior), high=0.6) == pytest.approx(stats.norm.cdf(math.log(0.6 / 0.4), 0.5, 2))
    assert mass(Hyper("rho", RHO), high=0.6) == pytest.approx(0.8)


@given(u=st.floats(1e-3, 1e3), a=st.floats(0.001, 0.9), quantity=st.sampled_from(list(POWERS)))
def test_sd_and_range_meet_their_tail_statements(u, a, quantity):
    sd, distance = Hyper("time.sd", SD, p.PCSd(u, a), quantity), Hyper("space.range", RANGE, p.PCRange(u, a))
    assert_allclose([mass(sd), mass(sd, low=u), mass(distance), mass(distance, high=u)], [1, a, 1, a], atol=1e-8)


@given(u=st.floats(0.05, 0.8), a=st.floats(0.001, 0.1))
def test_correlation_shrinking_to_zero(u, a):
    hyper = Hyper("time.rho", RHO, p.PCCorrelation(u, a))
    # Its tails are so heavy on θ that some mass lies where ρ rounds to 1.
    beyond = math.exp(math.log(a) * math.sqrt(math.log1p(-((1 - 1e-9) ** 2)) / math.log1p(-u * u)))
    assert_allclose([mass(hyper, -u, u), mass(hyper, u, 1 - 1e-9)], [1 - a, (a - beyond) / 2], atol=1e-7)


@given(u=st.floats(-0.5, 0.95), share=st.floats(0.02, 0.98))
def test_correlation_shrinking_to_one(u, share):
    a = share + (1 - share) * math.sqrt((1 - u) / 2)
    hyper = Hyper("time.rho", RHO, p.PCCorrelation(u, a, base=1))
    assert_allclose([mass(hyper), mass(hyper, low=u)], [1, a], atol=1e-5)


def test_a_correlation_prior_is_cut_to_a_narrower_range():
    narrow = Parameter("rho", p.Flat(), 0.1, -0.25, 1)
    for prior in p.PCCorrelation(0.3, 0.01), p.PCCorrelation(0.5, 0.8, base=1):
        hyper = Hyper("rho", narrow, prior)
        assert mass(hyper, high=0) + mass(hyper, low=0) == pytest.approx(1, abs=1e-6)  # Split at the corner.


def test_a_corner_leaves_the_density_of_theta_smooth():
    weibull = default("weibull", "shape", r_inla=True)
    for hyper, corner in (weibull, 1.0), (Hyper("rho", RHO, p.PCCorrelation(0.5, 0.3)), 0.0):
        theta = hyper.range.theta(np.array(corner)) + np.array([[-1e-6], [0], [1e-6]])
        left, right = np.diff(hyper.log_prior(theta)) / 1e-6
        assert left == pytest.approx(right, abs=1e-3)
        theta = np.linspace(-4, 4, 17)
        assert_allclose(hyper.range.theta(hyper.range.value(theta)), theta, atol=1e-10)


def test_mixing_takes_its_shape_from_the_model():
    phi = Parameter("phi", p.PCMixing(0.2, 0.5), 0.1, 0, 1, _mixing=lambda u, a: p.Uniform(0, u / a))
    assert mass(Hyper("area.phi", phi), high=0.2) == pytest.approx(0.5)


@pytest.mark.parametrize("r_inla", [False, True])
@pytest.mark.parametrize(
    "family",
    sorted(set(FAMILIES) - {"ordinal", "coxph", "poisson", "binomial", "exponential", "categorical", "pointprocess"}),
)
def test_family_defaults_are_normalised(family, r_inla):
    for parameter in FAMILIES[family]().parameters(RESPONSE, Defaults(r_inla)):
        hyper = pickle.loads(pickle.dumps(Hyper(parameter.name, parameter)))
        assert mass(hyper) == pytest.approx(1, abs=1e-6), parameter.name


@pytest.mark.parametrize(
    ("family", "name", "point"),
    [("gamma", "shape", 1 / 9), ("beta", "precision", 1 / 9)],
)
def test_weak_defaults_put_one_per_cent_on_spreads_above_three(family, name, point):
    assert mass(default(family, name), high=point) == pytest.approx(0.01)


@pytest.mark.parametrize("size", [0.1, 2, 11.9, 12.1, 1e4])
def test_size_prior_is_exponential_in_its_distance(size):
    distance = math.sqrt(2 * (math.log(size) - special.digamma(size)))
    for r_inla, rate in (True, 7), (False, 1):
        below = mass(default("nbinomial", "size", r_inla), high=size)
        assert below == pytest.approx(math.exp(-rate * distance), rel=1e-6)


@pytest.mark.parametrize("shape", [0.5, 0.96, 0.999, 1.03, 1.1, 6])
def test_weibull_prior_is_exponential_in_its_distance(shape):
    weibull = stats.weibull_min(shape)
    divergence = weibull.mean() - weibull.entropy()  # From the standard exponential distribution.
    tail = mass(default("weibull", "shape", r_inla=True), **{"high" if shape < 1 else "low": shape})
    assert tail == pytest.approx(math.exp(-5 * math.sqrt(2 * divergence)) / 2, rel=1e-6)


@pytest.mark.parametrize("df", [2.1, 4, 15, 29, 31, 90])
def test_df_prior_is_exponential_in_its_distance(df):
    def distance(df):
        t = stats.t(df, scale=math.sqrt(1 - 2 / df))
        entropy = integrate.quad(lambda x: -2 * t.pdf(x) * t.logpdf(x), 0, np.inf, epsabs=1e-12, epsrel=1e-12)[0]
        return math.sqrt(stats.norm.entropy() - entropy)

    below = mass(default("student", "df"), high=df)
    assert below == pytest.approx(0.5 ** (distance(df) / distance(15)), rel=1e-6)


def test_default_sd_priors():
    assert mass(Hyper("sd", Defaults(False, 40).sd()), low=120) == pytest.approx(0.01)
    assert mass(Hyper("sd", Defaults(True, 40).sd()), high=0.01) == pytest.approx(math.exp(-5e-5 * 1e4))


@pytest.mark.parametrize(("key", "sd"), [("time.sd", 4), ("time.variance", 2), ("time.precision", 0.5)])
def test_fixed_holds_the_quantity_that_its_key_names(key, sd):
    hyper = Hyper("time.sd", SD, p.Fixed(4), addresses("time.sd")[key])
    assert hyper.size == 0
    assert_allclose(hyper.value(np.zeros((3, 0))), [sd] * 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.Normal(0, -1), "sd=-1"),
        (lambda: p.Normal("0", 1), "mean='0'"),
        (lambda: p.Normal(0, 1, scale="log"), "'natural' or 'internal'"),
        (lambda: p.Uniform(1, 1), "above 1"),
        (lambda: p.Gamma(1, math.nan), "rate=nan"),
        (lambda: p.PCSd(1, 1), "below 1"),
        (lambda: p.PCCorrelation(0.5, 0.4, base=1), "above 0.5"),
        (lambda: Hyper("time.rho", RHO, p.PCSd(1, 0.01)), "does not suit 'time.rho'"),
        (lambda: Hyper("time.sd", SD, p.PCRange(1, 0.01)), "spatial range"),
        (lambda: Hyper("time.sd", SD, p.PCMixing(0.5, 0.5)), "areal term"),
        (lambda: Hyper("time.sd", SD, p.PCCorrelation(0.5, 0.5)), "for a correlation"),
        (lambda: Hyper("time.sd", SD, p.Uniform(-2, -1)), "mass between 0 and inf"),
        (lambda: Hyper("time.rho", RHO, p.Fixed(1)), "strictly between -1 and 1"),
    ],
)
def test_impossible_priors_are_refused(make, message):
    with pytest.raises(InlavbError, match=message):
        make()
