from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inlavb
from inlavb import priors
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.skewed_normal import integrate_many
from inlavb._inference.parallel.runner import Runner
from inlavb._model.hyperparameters import STEP
from inlavb.priors._covariance import Covariance, CovarianceParameter


class Known:
    """A covariance whose posterior is an inverse Wishart, as it is when the effects are observed."""

    work, memory = 1e6, 1

    def __init__(self, order, df):
        self.scale = df * (0.6 * np.eye(order) + 0.4)
        prior, labels = priors.InverseWishart(df, self.scale), tuple(map(str, range(order)))
        self.hyper = Covariance("g.cov", CovarianceParameter("cov", prior, labels=labels, sds=(1.0,) * order))
        self.model = SimpleNamespace(
            hypers=self.hyper,
            pattern=[0],
            analysis=SimpleNamespace(lanes=1),
            work=1e6,
            quadratic=True,
            setting_work=0,
            prior_sensitivity_work=0,
            blocks=[],
        )

    def __call__(self, theta, start):
        shifts, density = STEP * np.eye(theta.shape[1]), self.hyper.log_prior
        return [
            Conditional(row, value, (density(row + shifts) - density(row - shifts)) / (2 * STEP), *np.zeros((5, 1)))
            for row, value in zip(theta, density(theta))
        ]


@pytest.mark.parametrize(("order", "df"), [(6, 30), (12, 80)])
def test_the_fitted_normal_matches_an_inverse_wishart(order, df):
    known = Known(order, df)
    hyper = known.hyper
    point = known(hyper.theta(known.scale[None] / df), None)[0]
    slopes = np.array([point.gradient - one.gradient for one in known(point.theta + 1e-3 * np.eye(hyper.size), None)])
    with Runner() as runner:
        integration = integrate_many(known, runner, Peak(point, (slopes + slopes.T) / 2e-3))
    exact = hyper.theta(stats.invwishart(df, known.scale).rvs(20_000, random_state=0))
    found = integration.draw(20_000, np.random.default_rng(0))[1]
    exact, found = (pd.DataFrame(hyper.quantities(theta)) for theta in (exact, found))
    levels = [0.025, 0.5, 0.975]
    gaps = ((found.quantile(levels) - exact.quantile(levels)).abs() / exact.std()).max(axis=1)
    # So few subjects are a hard case: the normal with the exact moments of θ is off by 0.22 sd, and by 9% in an sd.
    assert gaps[0.5] < 0.15 and gaps.max() < integration.error < 0.4
    np.testing.assert_allclose(found.std(), exact.std(), rtol=0.15)
    assert integration.log_evidence == pytest.approx(0, abs=1)
    assert not integration.findings


@pytest.mark.filterwarnings("ignore:The posterior is far from normal")  # An estimate of what is measured here.
def test_three_pbc_markers_match_the_exact_posterior(shared):
    data = pd.read_csv(shared / "data/packaged/pbcseq/pbcseq.csv")
    data = data.assign(t=data.day / 3652.5, logbili=np.log(data.bili))
    chosen = {"*": priors.Normal(0, 10), "id.cov": priors.HuangWand(2, 100)}
    fit = inlavb.fit(
        [f"{marker} ~ t + (1 + t | p | id)" for marker in ("logbili", "platelet", "hepato")],
        data,
        ["gaussian", "poisson", "binomial"],
        priors=chosen | {"logbili:gaussian.sd": priors.HalfCauchy(100)},
    )
    exact = pd.read_csv(shared / "reference/values/pbc.exact.csv", index_col="name").drop(columns=["part", "term"])
    gaps = (pd.concat([fit.fixed, fit.hyper]).loc[exact.index, exact.columns] - exact).div(exact["sd"], axis=0)
    assert gaps.abs().max(axis=None) < 0.3
