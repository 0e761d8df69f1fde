"""Streamlined MFVB against the updates of Hughes and others, written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import inlavb
from inlavb import priors
from inlavb._inference.mfvb.elbo import MeanField
from inlavb.families._logistic_normal import bounded_counts, expected_counts
from inlavb.methods import MFVB

SUBJECTS, ORDER, NU, SCALE, COEFFICIENT_SD = 15, 6, 2.0, 5.0, 10.0
SHAPE, RATE = 1.5, 0.4
SCORES = np.linspace(-8, 8, 161)
MASSES = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


@pytest.fixture(scope="module")
def visits():
    generator = np.random.default_rng(3)
    subject = np.repeat(np.arange(SUBJECTS), generator.integers(1, 12, SUBJECTS))
    t = generator.normal(size=len(subject))
    effects = generator.multivariate_normal(np.zeros(ORDER), 0.4 * np.eye(ORDER) + 0.2, SUBJECTS)[subject]
    eta = 0.5 + effects[:, 0::2].T + (0.3 + effects[:, 1::2].T) * t
    a, b, c = (
        generator.normal(eta[0], 0.5),
        generator.poisson(np.exp(eta[1])),
        generator.binomial(1, special.expit(eta[2])),
    )
    return pd.DataFrame({"id": subject, "t": t, "a": a, "b": b, "c": c})


def fit_markers(visits, extra, method):
    chosen = {"*": priors.Normal(0, COEFFICIENT_SD), "id.cov": priors.HuangWand(NU, SCALE)} | extra
    formulas = [f"{marker} ~ t + (1 + t | p | id)" for marker in "abc"]
    return inlavb.fit(formulas, visits, ["gaussian", "poisson", "binomial"], priors=chosen, method=method)


class Naive:
    """The field is each subject's six effects, then the six coefficients."""

    def __init__(self, visits, mean, covariance, precision):
        self.count, self.y = len(visits), [visits[marker].to_numpy(float) for marker in "abc"]
        self.designs = np.zeros((3, self.count, ORDER * (SUBJECTS + 1)))
        for marker, design in enumerate(self.designs):
            for first in (ORDER * visits.id.to_numpy() + 2 * marker, ORDER * SUBJECTS + 2 * marker):
                design[np.arange(self.count), first], design[np.arange(self.count), first + 1] = 1, visits.t
        self.mean, self.covariance, self.precision = mean, covariance, precision
        self.df, self.noise = NU + ORDER + SUBJECTS - 1, 1.0

    def predictors(self):
        return self.designs @ self.mean, np.sum(self.designs @ self.covariance * self.designs, axis=2)

    def scatter(self):
        second = self.covariance + np.outer(self.mean, self.mean)
        return sum(second[at : at + ORDER, at : at + ORDER] for at in range(0, ORDER * SUBJECTS, ORDER))

    def rates(self):
        return NU * np.diag(self.precision) + SCALE**-2

    def update(self, half_cauchy=False, share=1.0):
        eta, variance = self.predictors()
        self.scale = self.scatter() + 2 * NU * np.diag((NU + ORDER) / 2 / self.rates())
        self.precision = self.df * np.linalg.inv(self.scale)
        shape, rate = (0.5, 1 / (self.noise + SCALE**-2)) if half_cauchy else (SHAPE, RATE)
        self.shape, self.rate = shape + self.count / 2, rate + np.sum((self.y[0] - eta[0]) ** 2 + variance[0]) / 2
        self.noise = self.shape / self.rate
        counts = np.exp(eta[1] + variance[1] / 2)
        chances = special.expit(eta[2, :, None] + np.sqrt(variance[2, :, None]) * SCORES)
        scores = self.noise * (self.y[0] - eta[0]), self.y[1] - counts, self.y[2] - chances @ MASSES
        weights = np.full(self.count, self.noise), counts, (chances * (1 - chances)) @ MASSES
        prior = linalg.block_diag(np.kron(np.eye(SUBJECTS), self.precision), np.eye(ORDER) / COEFFICIENT_SD**2)
        covariance = np.linalg.inv(prior + sum((one.T * weight) @ one for one, weight in zip(self.designs, weights)))
        self.covariance = share * covariance + (1 - share) * self.covariance
        gradient = sum(one.T @ score for one, score in zip(self.designs, scores)) - prior @ self.mean
        self.mean = self.mean + share * covariance @ gradient

    def elbo(self):
        (eta, variance), y = self.predictors(), self.y
        log_noise = np.log(self.rate) - special.digamma(self.shape)
        total = -np.sum(np.log(2 * np.pi) + log_noise + self.noise * ((y[0] - eta[0]) ** 2 + variance[0])) / 2
        total += np.sum(y[1] * eta[1] - np.exp(eta[1] + variance[1] / 2) - special.gammaln(y[1] + 1))
        total += np.sum(
            y[2] * eta[2] - np.logaddexp(0, eta[2, :, None] + np.sqrt(variance[2, :, None]) * SCORES) @ MASSES
        )
        total += SHAPE * np.log(RATE) - special.gammaln(SHAPE) - (SHAPE + 1) * log_noise - RATE * self.noise
        total += stats.invgamma(self.shape, scale=self.rate).entropy()
        total += stats.multivariate_normal(cov=self.covariance).entropy()
        total += np.sum(stats.norm.logpdf(self.mean, 0, COEFFICIENT_SD)[-ORDER:])
        total -= np.diag(self.covariance)[-ORDER:].sum() / (2 * COEFFICIENT_SD**2)
        log_size = np.linalg.slogdet(self.scale / 2)[1] - special.digamma((self.df - np.arange(ORDER)) / 2).sum()
        total -= (SUBJECTS * (ORDER * np.log(2 * np.pi) + log_size) + np.sum(self.precision * self.scatter())) / 2

        def wishart(df, log_half_scale, scale):
            constant = df / 2 * log_half_scale - special.multigammaln(df / 2, ORDER)
            return constant - ((df + ORDER + 1) * log_size + np.sum(self.precision * scale)) / 2

        shape, rates = (NU + ORDER) / 2, self.rates()
        log_auxiliary, inverse = np.log(rates) - special.digamma(shape), shape / rates
        total += wishart(NU + ORDER - 1, np.sum(np.log(NU) - log_auxiliary), 2 * NU * np.diag(inverse))
        total -= wishart(self.df, np.linalg.slogdet(self.scale / 2)[1], self.scale)
        total += np.sum(-np.log(SCALE) - special.gammaln(0.5) - 1.5 * log_auxiliary - inverse / SCALE**2)
        return total + stats.invgamma(shape, scale=rates).entropy().sum()


def naive_from(visits, model, state):
    covariance = np.linalg.inv(model.pattern.matrix(state.precision[0]).toarray())
    return Naive(visits, state.moments.mean[0], covariance, state.parameters.factors["id.cov"]._precision)


def test_each_streamlined_update_and_its_elbo_equal_the_dense_ones(visits):
    model = fit_markers(visits, {"a:gaussian.variance": priors.InverseGamma(SHAPE, RATE)}, "mfvb")._assembly.model
    problem = MeanField(model)
    state = problem.start()
    naive = naive_from(visits, model, state)
    for _ in range(6):
        naive.update()
        state = problem.evaluate(problem.sweep(state)[0], state.moments.mean)
        assert state.moments.mean[0] == pytest.approx(naive.mean, abs=1e-6)
        selected = naive.covariance[model.pattern.rows, model.pattern.columns]
        assert state.moments.covariance[0] == pytest.approx(selected, abs=1e-6)
        assert state.elbo == pytest.approx(naive.elbo(), abs=1e-5)
    # The block arrow: no subject's effects are ever linked to another's, even in the factor.
    assert model.analysis.column_counts.max() <= 2 * ORDER


def test_the_fit_is_the_papers_fixed_point(visits):
    fit = fit_markers(visits, {"a:gaussian.sd": priors.HalfCauchy(SCALE)}, MFVB(tolerance=1e-4))
    model = fit._assembly.model
    naive = naive_from(visits, model, MeanField(model).start())
    for _ in range(700):
        naive.update(half_cauchy=True, share=0.7)  # Whole steps can circle the fixed point for ever.
    # The paper splits the half-Cauchy into two factors, where one exact factor is used here.
    assert fit.fixed["mean"].to_numpy() == pytest.approx(naive.mean[-ORDER:], abs=1e-3)
    assert fit.fixed["sd"].to_numpy() == pytest.approx(np.sqrt(np.diag(naive.covariance)[-ORDER:]), rel=2e-3)
    assert fit.marginal("a:gaussian.precision").mean == pytest.approx(naive.noise, rel=1e-3)
    draws = stats.invwishart(naive.df, naive.scale).rvs(40_000, np.random.default_rng(0))
    sds = np.sqrt(np.diagonal(draws, axis1=1, axis2=2))
    expected = {"id.sd[b:t]": sds[:, 3], "id.cor[a:t,c:Intercept]": draws[:, 1, 4] / (sds[:, 1] * sds[:, 4])}
    for name, values in expected.items():
        assert fit.hyper.loc[name, "mean"] == pytest.approx(values.mean(), abs=0.04 * values.std())
        assert fit.hyper.loc[name, "sd"] == pytest.approx(values.std(), rel=0.04)


def test_an_inverse_wishart_prior_gives_its_conjugate_factor(visits):
    scale = np.array([[1.0, 0.3], [0.3, 0.5]])
    fit = inlavb.fit(
        "a ~ t + (1 + t | id)", visits, priors={"id.cov": priors.InverseWishart(5, scale)}, method=MFVB(tolerance=1e-4)
    )
    slopes = fit.random["id"].xs("t", level="effect")
    variance = stats.invgamma((5 + SUBJECTS - 1) / 2, scale=(0.5 + np.sum(slopes["mean"] ** 2 + slopes["sd"] ** 2)) / 2)
    assert fit.marginal("id.sd[t]").quantile([0.1, 0.5, 0.9]) ** 2 == pytest.approx(variance.ppf([0.1, 0.5, 0.9]), 0.02)


@given(st.floats(-25, 25), st.floats(0.01, 20), st.integers(0, 3))
def test_logistic_integrals_are_accurate_and_the_bound_lies_below(mean, sd, successes):
    def expectation(function):
        edges = mean - 10 * sd, mean + 10 * sd
        corner = [point for point in (-8, 0, 8) if edges[0] < point < edges[1]]
        return integrate.quad(
            lambda x: function(x) * np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)),
            *edges,
            points=corner or None,
        )[0]

    def bend(x):
        return -3 * special.expit(x) * special.expit(-x)

    exact = [
        expectation(lambda x: successes * x - 3 * np.logaddexp(0, x)),
        expectation(lambda x: successes - 3 * special.expit(x)),
        expectation(bend),
        expectation(lambda x: -bend(x) * np.tanh(x / 2)),
    ]
    arguments = np.array([[successes], [3.0], [mean], [sd**2]])
    assert np.concatenate(expected_counts(*arguments, 3)) == pytest.approx(exact, abs=3e-7)
    assert bounded_counts(*arguments)[0][0] <= exact[0] + 1e-7
