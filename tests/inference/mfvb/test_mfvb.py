import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, priors
from inlavb._inference.mfvb.elbo import MeanField
from inlavb._inference.mfvb.grid_factor import GridFactor
from inlavb.methods import MFVB
from inlavb.priors._base import Parameter
from inlavb.priors._hyper import Hyper

TERMS = ["(1 | g)", "(1 + x | g)", 'f(t, model="rw2")', 'f(t, model="ar1")']


def simulate(seed, family, rows=160):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"x": generator.normal(size=rows), "g": np.arange(rows) % 20, "t": np.arange(rows) // 4})
    eta = 0.3 + 0.6 * data.x + generator.normal(size=20)[data.g] + np.sin(data.t / 5)
    responses = {
        "gaussian": generator.normal(eta),
        "poisson": generator.poisson(np.exp(eta)),
        "binomial": generator.binomial(1, special.expit(eta)),
        "nbinomial": generator.poisson(generator.gamma(3, np.exp(eta) / 3)),
    }
    return data.assign(y=responses[family])


@example(399, "gaussian", 'f(t, model="rw2")')
@given(st.integers(0, 1000), st.sampled_from(["gaussian", "poisson", "binomial", "nbinomial"]), st.sampled_from(TERMS))
def test_the_elbo_never_falls_and_ends_at_a_fixed_point(seed, family, term):
    fit = inlavb.fit(f"y ~ x + {term}", simulate(seed, family), family, method="mfvb")
    assert fit.diagnostics["converged"]
    trace = fit.diagnostics["elbo"]
    assert np.diff(trace).min() > -1e-7
    # The last step may be a long accelerated one, so its size says nothing. Going on must gain nothing.
    further = inlavb.fit(f"y ~ x + {term}", simulate(seed, family), family, method=inlavb.methods.MFVB(tolerance=1e-5))
    assert abs(further.diagnostics["elbo"][-1] - trace[-1]) < 1e-2 < trace[-1] - trace[0]


@pytest.mark.parametrize("term", TERMS)
def test_unguarded_sweeps_rise_towards_the_accelerated_optimum(term):
    fit = inlavb.fit(f"y ~ x + {term}", simulate(1, "gaussian"), method="mfvb")
    problem, fast = MeanField(fit._assembly.model), fit.diagnostics["elbo"]
    states = [problem.start()]
    for _ in range(60):
        states.append(problem.evaluate(problem.sweep(states[-1])[0], states[-1].moments.mean))
    plain = np.array([state.elbo for state in states])
    assert np.diff(plain).min() > -1e-7
    assert plain[-1] < fast[-1] + 1e-4
    assert len(fast) < 30


def test_the_elbo_is_just_below_the_exact_evidence_and_equals_it_without_hyperparameters():
    data, chosen = simulate(2, "gaussian"), {"*": priors.Normal(0, 3)}
    design = np.c_[np.ones(len(data)), data.x]
    groups = np.equal.outer(data.g.to_numpy(), data.g.to_numpy())

    def evidence(sd):
        return stats.multivariate_normal(cov=9 * design @ design.T + sd**2 * groups + np.eye(len(data))).logpdf(data.y)

    def elbo(prior):
        own = chosen | {"gaussian.sd": priors.Fixed(1), "g.sd": prior}
        return inlavb.fit("y ~ x + (1 | g)", data, priors=own, method="mfvb")._posterior.log_evidence

    assert elbo(priors.Fixed(0.7)) == pytest.approx(evidence(0.7), abs=1e-7)
    sds = np.linspace(0.05, 2.95, 30)
    exact = special.logsumexp([evidence(sd) for sd in sds]) - np.log(len(sds))
    assert 0 < exact - elbo(priors.Uniform(0, 3)) < 0.4


@given(st.floats(0.5, 1e5), st.floats(-8, 8))
def test_a_factor_finds_the_conjugate_gamma_from_far_away(shape, log_mean):
    hyper = Hyper("sd", Parameter("sd", priors.Gamma(0.5, 1e-9), prior_on="precision"))
    rate = shape / np.exp(log_mean)
    with np.errstate(all="ignore"):
        factor = GridFactor.initial(hyper).refitted(
            lambda theta: -2 * shape * theta[:, 0] - rate * np.exp(-2 * theta[:, 0])
        )
    exact = stats.gamma(shape + 0.5, scale=1 / (rate + 1e-9))
    points, masses = factor.rule()
    assert masses @ np.exp(-2 * points[:, 0]) == pytest.approx(exact.mean(), rel=1e-6)
    found = factor.marginals(None)[0].quantile([0.025, 0.5, 0.975])
    assert exact.sf(np.exp(-2 * found)) == pytest.approx([0.025, 0.5, 0.975], abs=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_classic_conditionals_solve_the_first_papers_equations(family):
    data, chosen = simulate(3, family), {"*": priors.Normal(0, 10), "g.variance": priors.InverseGamma(2, 1)}
    fit = inlavb.fit(
        "y ~ x + (1 | g)", data, family, priors=chosen, method=MFVB(conditionals="classic", tolerance=1e-4)
    )
    design, y = np.c_[np.eye(20)[data.g], np.ones(len(data)), data.x], data.y.to_numpy()
    mean, covariance, precision = np.linalg.lstsq(design, np.log(y + 0.5), rcond=None)[0], np.eye(22), 1.0
    for _ in range(400):
        eta, prior = design @ mean, np.diag(np.r_[np.full(20, precision), 0.01, 0.01])
        if family == "poisson":
            covariance = np.linalg.inv(prior + (design.T * np.exp(eta)) @ design)
            mean = mean + covariance @ (design.T @ (y - np.exp(eta)) - prior @ mean)
        else:
            xi = np.sqrt(eta**2 + np.sum(design @ covariance * design, axis=1))
            covariance = np.linalg.inv(prior + (design.T * np.tanh(xi / 2) / (2 * xi)) @ design)
            mean = covariance @ design.T @ (y - 0.5)
        precision = 12 / (1 + np.sum(mean[:20] ** 2 + np.diag(covariance)[:20]) / 2)
    found = pd.concat([fit.random["g"], fit.fixed])
    assert found["mean"].to_numpy() == pytest.approx(mean, abs=3e-4)
    assert found["sd"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=3e-4)


def test_predictions_and_draws_carry_the_hyperparameters_spread():
    data = simulate(4, "gaussian")
    fit = pickle.loads(pickle.dumps(inlavb.fit("y ~ x + (1 | g)", data, method="mfvb")))
    intercept, new = fit.fixed.loc["Intercept"], pd.DataFrame({"x": [0.0], "g": [99]})
    group, noise = (fit.marginal(name).mean for name in ("g.variance", "gaussian.variance"))
    assert fit.predict(new)["sd"].item() ** 2 == pytest.approx(intercept["sd"] ** 2 + group, rel=0.02)
    seen = fit.predict(data.head(3), scale="observation")
    assert seen["sd"].to_numpy() ** 2 == pytest.approx(fit.fitted["sd"].to_numpy()[:3] ** 2 + noise, rel=0.01)
    draws = fit._posterior.draw(4000, np.random.default_rng(0))
    sds = np.exp(draws.theta[:, fit._assembly.model.hypers.places["g.sd"].start])
    assert sds.std() == pytest.approx(fit.hyper.loc["g.sd", "sd"], rel=0.03)
    assert draws.fields[:, -2].std() == pytest.approx(intercept["sd"], rel=0.05)
    assert np.corrcoef(draws.theta[:, 0], draws.points[draws.owners, 0])[0, 1] > 0.9
    assert "understates uncertainty" in " ".join(str(fit).split())


def test_stopping_early_is_a_warning():
    with pytest.warns(InlavbWarning, match="did not converge in 2 sweeps.*max_sweeps"):
        fit = inlavb.fit('y ~ f(t, model="rw2")', simulate(5, "poisson"), "poisson", method=MFVB(max_sweeps=2))
    assert not fit.diagnostics["converged"]
    assert "NOT converged" in " ".join(str(fit).split())


def test_a_large_dense_process_is_refused_with_the_methods_that_fit_it():
    data = pd.DataFrame(np.random.default_rng(0).random((400, 3)), columns=["a", "b", "y"])
    with pytest.raises(InlavbError, match=r"MFVB cannot fit the term 'space'.*'infvb'"):
        inlavb.fit('y ~ f(a, b, model="gp")', data, method="mfvb")


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"tolerance": "small"}, {"max_sweeps": 0}, {"max_sweeps": 2.5}, {"conditionals": "jj"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InlavbError, match=next(iter(options))):
        MFVB(**options)
