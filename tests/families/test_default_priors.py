"""A few hundred rows overrule the default prior of a family's parameter, and saved fits keep the prior they had."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import inlavb

ROWS = 300
SAVED = Path(__file__).parents[1] / "fixtures" / "format_1_priors.inlavb"
DISTRIBUTIONS = {
    "weibull.shape": lambda value: stats.weibull_min(value),
    "loglogistic.shape": lambda value: stats.fisk(value),
    "gamma.shape": lambda value: stats.gamma(value),
    "nbinomial.size": lambda value: stats.nbinom(value, value / (value + 8)),
}


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        *((f"{family}.shape", truth) for family in ("weibull", "loglogistic", "gamma") for truth in (0.15, 20)),
        *(("nbinomial.size", truth) for truth in (0.1, 0.5, 10)),
    ],
)
def test_typical_data_put_the_truth_in_the_middle_of_the_posterior(name, truth):
    y = DISTRIBUTIONS[name](truth).ppf((np.arange(ROWS) + 0.5) / ROWS)
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": y}), name.partition(".")[0], method="laplace")
    assert abs(stats.norm.ppf(fit.marginal(name).cdf(truth))) < 0.45


def test_a_negative_gompertz_rate_is_the_maximum_likelihood_one():
    generator = np.random.default_rng(0)
    with np.errstate(invalid="ignore"):
        time = np.fmin(np.log1p(-0.002 * generator.exponential(500, ROWS)) / -0.002, 3000)
    event = time < 3000

    def loss(point):
        level, rate = point[0], point[1] / 1000
        return np.sum(np.exp(level) * np.expm1(rate * time) / rate - event * (level + rate * time))

    best = optimize.minimize(loss, [-6, -1], method="Nelder-Mead").x[1] / 1000
    data = pd.DataFrame({"time": time, "event": event})
    for prior in ({}, {"gompertz.rate": inlavb.priors.Uniform(-1, 1)}):
        fit = inlavb.fit("Surv(time, event) ~ 1", data, "gompertz", priors=prior)
        rate = fit.hyper.loc["gompertz.rate"]
        assert rate["mean"] == pytest.approx(best, abs=0.15 * rate["sd"])
    never = np.isinf(fit.sample(2000, data=data[:1], scale="observation")).mean(axis=None)
    assert never == pytest.approx(np.exp(-1), abs=0.07)
    assert fit.predict(data[:1], "observation").iloc[0][["mean", "sd", "q0.975"]].tolist() == [np.inf] * 3


def test_a_fit_of_the_first_release_keeps_its_priors():
    """That release fitted one response of each family whose default has changed since."""
    loaded = inlavb.load(SAVED)
    for fit in (loaded, pickle.loads(pickle.dumps(loaded))):
        for prior in ("pc.alphaw(5)", "on 1/shape", "pc.mgamma(7)", "pc.dof(15, 0.5)"):
            assert prior in str(fit)
        median = fit.marginal("a:weibull.shape").quantile(0.5)
        assert median == pytest.approx(loaded.hyper.loc["a:weibull.shape", "q0.5"], rel=1e-9)


def test_a_new_fit_keeps_its_priors():
    data = pd.DataFrame({"y": [0, 3, 1, 9, 0, 2, 14, 5]})
    for defaults, prior in {"weak": "pc.mgamma(1)", "r-inla": "pc.mgamma(7)"}.items():
        fit = inlavb.fit("y ~ 1", data, "nbinomial", defaults=defaults, method="laplace")
        assert prior in str(pickle.loads(pickle.dumps(fit)))
