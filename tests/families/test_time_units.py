"""A change in the unit of time moves a survival model's intercept, and nothing else."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import inlavb
from inlavb import methods, priors
from inlavb._model.drift import centred_model, find_shifts
from inlavb._results.fit import state_of

SECONDS = 3e7
METHODS = [
    "laplace",
    "auto",
    "mfvb",
    methods.MCMC(draws=60, warmup=40, chains=4),
    methods.SIVI(iterations=40, draws=500),
]


def cohort(rows=150):
    generator = np.random.default_rng(3)
    x = generator.normal(size=rows)
    time = (generator.exponential(size=rows) * np.exp(-0.5 * x)) ** (1 / 1.6)
    return pd.DataFrame({"time": np.minimum(time, 1.5), "event": time < 1.5, "x": x, "g": np.arange(rows) % 30})


@pytest.mark.parametrize(
    ("family", "method", "terms"),
    [
        *(("weibull", method, "x") for method in METHODS),
        ("weibull", "auto", "x + (1 | g)"),
        *((family, "mfvb", "x") for family in ("loglogistic", "gompertz")),
        *((family, "laplace", "x") for family in ("loglogistic", "gompertz", "lognormal", "gamma")),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_estimates_curves_and_draws_are_the_same_in_seconds(family, method, terms):
    data = cohort()
    found = []
    for unit in (1, SECONDS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", inlavb.InlavbWarning)  # The runs are short.
            fit = inlavb.fit(f"Surv(time, event) ~ {terms}", data.assign(time=data.time * unit), family, method=method)
        fit = pickle.loads(pickle.dumps(fit))
        hyper = fit.hyper * (unit if family == "gompertz" else 1)
        curves = fit.survival(data[:2], np.array([0.1, 0.7, 1.4]) * unit).filter(like="survival")
        drawn = fit.sample(200, data=data[:2], scale="observation").quantile([0.2, 0.5]) / unit
        predicted = fit.predict(data[:2], "observation")["q0.5"] / unit
        found.append(np.concatenate([fit.fixed.loc["x"], hyper, curves, drawn, predicted], axis=None))
    assert_allclose(found[1], found[0], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("sd", [np.inf, 2.0])
def test_the_intercept_is_that_of_the_users_unit(sd):
    """Against a grid, with a flat prior and with one that pulls the intercept far from the data's own."""
    data = cohort().assign(time=lambda rows: 1000 * rows.time)
    prior = {} if np.isinf(sd) else {"Intercept": priors.Normal(0, sd)}
    fit = inlavb.fit("Surv(time, event) ~ 1", data, "weibull", priors=prior)

    log_shape, intercept = np.meshgrid(np.linspace(-0.3, 0.9, 400), np.linspace(-16, -5, 600), sparse=True)
    shape = np.exp(log_shape)
    events = data.time[data.event]
    logs = len(events) * (intercept + log_shape) + shape * np.log(events).sum()
    logs -= np.exp(intercept) * (data.time.to_numpy()[:, None] ** shape).sum(axis=0)
    weights = special.softmax(logs - (log_shape / 1.5) ** 2 / 2 - (intercept / sd) ** 2 / 2)
    for found, values in ((fit.fixed.iloc[0], intercept), (fit.hyper.iloc[0], shape)):
        mean = np.sum(weights * values)
        spread = np.sqrt(np.sum(weights * (values - mean) ** 2))
        assert_allclose(found[["mean", "sd"]], [mean, spread], atol=0.02 * spread)


def test_dummies_carry_the_level_and_a_tight_prior_does_not():
    data = cohort().assign(arm=lambda rows: rows.g % 2)
    model = state_of(inlavb.fit("Surv(time, event) ~ 0 + C(arm) + x", data, "weibull")).assembly.model
    (shift,) = find_shifts(model)
    assert_allclose(shift.direction, [1, 1, 0], atol=1e-12)
    assert not find_shifts(pickle.loads(pickle.dumps(centred_model(model, [shift]))))
    held = inlavb.fit("Surv(time, event) ~ x", data, "weibull", priors={"Intercept": priors.Normal(0, 0.1)})
    assert not find_shifts(state_of(held).assembly.model)


def test_minibatches_are_centred_too():
    data = cohort(400).assign(time=lambda rows: SECONDS * rows.time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inlavb.InlavbWarning)  # The run is short.
        fit = inlavb.fit("Surv(time, event) ~ x", data, "weibull", method=methods.SIVI(iterations=60, batch=100))
    exact = inlavb.fit("Surv(time, event) ~ x", data, "weibull")
    assert_allclose(fit.fixed["mean"], exact.fixed["mean"], atol=0.3 * exact.fixed["sd"].max())
    assert_allclose(fit.fixed["sd"], exact.fixed["sd"], rtol=0.25)
