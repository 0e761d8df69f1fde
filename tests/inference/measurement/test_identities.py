"""The estimators at one θ, against sums over a grid on a field of two or three dimensions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from engine_checks import model_of
from scipy import linalg, special

from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.log_posterior import expand, sensitivity
from inlavb._inference.measurement.jackknife import replicated, standard_error
from inlavb._inference.measurement.probes import Probes

DATA = pd.DataFrame(
    {
        "count": [0, 1, 0, 3, 0, 7],
        "y": [0.3, -0.8, 0.1, 1.2, -0.4, 0.9],
        "g": [0, 1, 0, 1, 0, 1],
        "t": [1, 1, 2, 2, 3, 3],
    }
)
MODELS = {
    "a family's hyperparameter": ("count ~ (1 | g)", "nbinomial"),
    "a constraint": ('count ~ f(t, model="rw1")', "poisson"),
    "a scaled design": (['y ~ -1 + f(g, model="iid")', 'count ~ shared("y:g")'], ["gaussian", "poisson"]),
}


@np.errstate(all="ignore")
def on_a_grid(model, point, theta):
    """Fields that cover the conditional at a point, and log p(x, y, θ) at each."""
    plane = linalg.null_space(model.constraints.matrix.toarray())
    precision = plane.T @ model.pattern.matrix(point.precision).toarray() @ plane
    axes = plane @ np.linalg.cholesky(np.linalg.inv(precision))
    white = np.stack(np.meshgrid(*[np.linspace(-8, 8, 37)] * axes.shape[1]), axis=-1).reshape(-1, axes.shape[1])
    fields = point.mean + white @ axes.T
    setting = model.at(np.tile(theta, (len(fields), 1)))
    logs = expand(model, setting, fields, 1).value + model.log_normaliser(model.at(theta[None]))
    return fields, np.nan_to_num(logs, nan=-np.inf)


@np.errstate(all="ignore")
def probed(model, theta, inflation=1.0, thresholds=0.0):
    """From Laplace's Gaussian, with its variance inflated. Another point shares its batch."""
    other, point = Laplace(model)(np.array([theta + 1, theta]), None)
    point = replace(point, precision=point.precision / inflation, covariance=point.covariance * inflation)
    probe = Probes(model, [other, point], np.arange(model.size), thresholds + np.zeros((3, model.size)), 64, [0])
    probe.extend(np.array([2000, 30_000]))
    return point, probe


@pytest.mark.parametrize("case", MODELS)
def test_the_gradient_of_the_exact_evidence_is_found(case):
    formula, family = MODELS[case]
    model = model_of(formula, DATA, family)
    theta = np.full(model.hypers.size, -0.3)
    point, probe = probed(model, theta, inflation=1.3)

    def evidence(at):
        return special.logsumexp(on_a_grid(model, point, at)[1])

    exact = [(evidence(theta + step) - evidence(theta - step)) / 2e-4 for step in 1e-4 * np.eye(len(theta))]
    found = replicated(probe.slope_errors()[1])
    noise = standard_error(found)
    assert (np.abs(point.gradient + found[0] - exact) < 4 * noise + 1e-3).all()
    assert noise.max() < 0.02
    if_gaussian = sensitivity(model, model.at(theta[None]), point.mean[None], point.covariance[None])[0]
    assert (np.abs(if_gaussian - exact) > 6 * noise).any()  # So the draws had something to correct.


@pytest.mark.parametrize("count", [1, 4, 30])
def test_a_poisson_rate_has_its_gamma_posterior(count):
    """Under the intercept's flat prior, the rate of one count is a gamma variable with that shape."""
    model = model_of("y ~ 1", pd.DataFrame({"y": [count]}), "poisson")
    levels = np.array([0.025, 0.5, 0.975])
    _, probe = probed(model, np.zeros(0), thresholds=np.log(special.gammaincinv(count, levels))[:, None])
    mean, below = (table[1] for table in probe.conditionals())
    assert abs(mean.mean() - special.digamma(count)) < 0.05 / count
    assert np.abs(special.ndtri(below.mean(axis=0)[:, 0]) - special.ndtri(levels)).max() < 0.12 / np.sqrt(count)
