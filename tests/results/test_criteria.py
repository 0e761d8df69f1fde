import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning
from inlavb import priors as p
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._results.assessment.criteria import Criteria
from inlavb._results.assessment.reweighting import smoothed
from inlavb._results.comparison.compare import compare
from inlavb.families import CoxPH

RNG, N = np.random.default_rng(3), 48
DATA = pd.DataFrame({"x": RNG.normal(size=N), "g": np.arange(N) % 8, "row": np.arange(N), "e": RNG.uniform(1, 3, N)})
ETA = 0.5 * DATA.x + RNG.normal(size=8)[DATA.g]
DATA = DATA.assign(y=ETA + 0.6 * RNG.normal(size=N), count=RNG.poisson(DATA.e * np.exp(ETA)))
DATA["event"] = (RNG.random(N) < special.expit(ETA)) * 1
HELD = {"*": p.Normal(0, 2), "gaussian.sd": p.Fixed(0.6), "g.sd": p.Fixed(0.8)}
GROUPS, X = np.eye(8)[DATA.g], np.c_[np.ones(N), DATA.x]
RING = {area: [(area - 1) % 8, (area + 1) % 8] for area in range(8)}


def covariance(effect, sd=0.8, noise=0.6):
    return 4 * X @ X.T + sd**2 * GROUPS @ effect @ GROUPS.T + noise**2 * np.eye(N)


def log_normal(matrix, rows=slice(None)):
    return stats.multivariate_normal.logpdf(DATA.y[rows], cov=matrix[rows][:, rows])


def differences(order):
    steps = np.diff(np.eye(8), order, axis=0)
    return steps.T @ steps


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ('model="iid"', np.eye(8)),
        ('model="iid", constrain=True', np.eye(8) - 1 / 8),
        ('model="rw1", scale=False', np.linalg.pinv(differences(1))),
        ('model="besag", graph=RING, scale=False', np.linalg.pinv(linalg.circulant([2, -1, 0, 0, 0, 0, 0, -1]))),
        ('model="rw2", scale=False, constraints=np.arange(8)', np.linalg.pinv(differences(2), 1e-10)),
    ],
)
def test_marginal_likelihood_has_its_closed_form(term, effect):
    criteria = inlavb.fit(f"y ~ x + f(g, {term})", DATA, priors=HELD).criteria
    assert criteria.log_marginal_likelihood == pytest.approx(log_normal(covariance(effect)), abs=1e-6)
    assert "arbitrary" not in repr(criteria)


def test_flat_priors_count_as_a_density_of_one():
    criteria = inlavb.fit(
        'y ~ x + f(g, model="rw2", scale=False)', DATA, priors=HELD | {"Intercept": p.Flat()}
    ).criteria
    trend = GROUPS @ (np.arange(8) - 3.5) / np.sqrt(42)
    wide = covariance(np.linalg.pinv(differences(2), 1e-10)) + 1e5 * (1 + np.outer(trend, trend))
    assert criteria["log_marginal_likelihood"] == pytest.approx(log_normal(wide) + np.log(2e5 * np.pi), abs=1e-3)
    assert "'Intercept'" in repr(criteria) and "'part of g'" in repr(criteria)


def test_marginal_likelihood_of_counts_and_times():
    total, rate = DATA["count"].sum(), DATA.e.sum()
    wanted = special.gammaln(total) - total * np.log(rate)
    wanted += np.sum(DATA["count"] * np.log(DATA.e) - special.gammaln(DATA["count"] + 1))
    fit = inlavb.fit("count ~ 1", DATA, "poisson", exposure="e")
    assert fit.criteria.log_marginal_likelihood == pytest.approx(wanted, abs=0.005)
    events = DATA.event.sum()
    for family in ("exponential", CoxPH(intervals=1)):
        criteria = inlavb.fit("Surv(e, event) ~ 1", DATA, family).criteria
        whole = special.gammaln(events) - events * np.log(rate)
        assert criteria.log_marginal_likelihood == pytest.approx(whole, abs=0.01)
        rest = special.gammaln(events - DATA.event) - (events - DATA.event) * np.log(rate - DATA.e)
        np.testing.assert_allclose(np.log(criteria.cpo), whole - rest, atol=0.005)
        pit = (1 - (1 - DATA.e / rate) ** (events - 1)).where(DATA.event == 1)
        np.testing.assert_allclose(criteria.pit, pit, atol=0.002)


def test_gaussian_criteria_have_their_closed_forms():
    criteria = inlavb.fit("y ~ x + (1 | g)", DATA, priors=HELD).criteria
    precision = np.linalg.inv(covariance(np.eye(8)))
    sd = np.diag(precision) ** -0.5
    score = precision @ DATA.y * sd
    np.testing.assert_allclose(criteria.cpo, stats.norm.pdf(score) / sd, rtol=1e-6)
    np.testing.assert_allclose(criteria.pit, stats.norm.cdf(score), atol=1e-6)
    residual, variance = 0.36 * precision @ DATA.y, 0.36 - 0.36**2 * np.diag(precision)
    assert criteria.dic_parameters == pytest.approx(variance.sum() / 0.36)
    assert criteria.dic == pytest.approx(-2 * stats.norm.logpdf(residual, 0, 0.6).sum() + 2 * variance.sum() / 0.36)
    penalty = np.sum(variance**2 / 2 + residual**2 * variance) / 0.36**2
    assert criteria.waic_parameters == pytest.approx(penalty)
    assert criteria["waic"] == pytest.approx(
        2 * penalty - 2 * stats.norm.logpdf(residual, 0, (0.36 + variance) ** 0.5).sum()
    )


def test_evidence_cpo_and_cross_validation_integrate_over_theta():
    fit = inlavb.fit("y ~ x + (1 | g)", DATA, priors=HELD | {"g.sd": p.Uniform(0, 3)})
    matrices = [covariance(np.eye(8), sd) for sd in (np.arange(60) + 0.5) / 20]

    def evidence(rows):
        return special.logsumexp([log_normal(matrix, np.asarray(rows)) for matrix in matrices]) - np.log(60)

    whole = evidence(DATA.row >= 0)
    assert fit.criteria.log_marginal_likelihood == pytest.approx(whole, abs=0.01)
    wanted = [whole - evidence(DATA.row != row) for row in range(6)]
    np.testing.assert_allclose(np.log(fit.criteria.cpo[:6]), wanted, atol=0.003)
    found = fit.cross_validate("g")
    assert found.index.name == "g" and (found["rows"] == 6).all()
    np.testing.assert_allclose(found.log_density, [whole - evidence(DATA.g != g) for g in range(8)], atol=0.01)
    most = DATA.g < 7  # Without these, θ's posterior is nearly its prior.
    found = fit.cross_validate(pd.Series("most", DATA.index).where(most))
    assert found.log_density["most"] == pytest.approx(whole - evidence(~most), abs=0.02)


def left_out(formula, data, row, **options):
    """The predictor of a row, from a real refit without it."""
    fit = inlavb.fit(formula, data.drop(row), **options)
    predictor = fit._state.predictor(None)
    frame = predictor.observations.frame_of(data.loc[[row]], {})
    return fit._posterior.targets(predictor.targets(fit._assembly.layout, frame)).marginal(0)


@pytest.mark.parametrize("name", ["count", "event"])
def test_cpo_matches_refits(name):
    options = {"family": "poisson", "exposure": "e"} if name == "count" else {"family": "binomial"}
    formula = f"{name} ~ x + (1 | g)"
    criteria = inlavb.fit(formula, DATA, **options).criteria
    for row in [*criteria.cpo.nsmallest(2).index, 0, 1, 2]:
        eta, y = left_out(formula, DATA, row, **options), DATA[name][row]

        def given_eta(value, row=row):
            return (
                stats.poisson(DATA.e[row] * np.exp(value)) if name == "count" else stats.bernoulli(special.expit(value))
            )

        assert criteria.cpo[row] == pytest.approx(eta.expect(lambda value, y=y: given_eta(value).pmf(y)), rel=0.04)
        assert criteria.pit[row] == pytest.approx(eta.expect(lambda value, y=y: given_eta(value).cdf(y)), abs=0.01)


def test_cpo_matches_refits_with_an_effect_for_each_row(shared):
    data = pd.read_csv(shared / "data/packaged/epil/epil.csv").reset_index(names="visit")
    formula = "y ~ lbase * trt + lage + V4 + (1 | subject) + (1 | visit)"
    fit = inlavb.fit(formula, data, "poisson")
    rows = [*fit.criteria.cpo.nsmallest(3).index, data.y.idxmax(), data.y.idxmin(), 0, 100]
    folds = fit.cross_validate(data.visit.where(data.visit.isin(rows)))
    for row in rows:
        rate, y = left_out(formula, data, row, family="poisson").transform(np.exp), data.y[row]
        wanted = np.log(rate.expect(lambda value, y=y: stats.poisson.pmf(y, value)))
        assert np.log(fit.criteria.cpo[row]) == pytest.approx(wanted, abs=0.04)
        assert folds.log_density[row] == pytest.approx(wanted, abs=0.03)
        pit = rate.expect(lambda value, y=y: stats.poisson.cdf(y, value))
        assert fit.criteria.pit[row] == pytest.approx(pit, abs=0.003)


def test_cpo_of_large_counts_with_an_effect_each():
    data = DATA.assign(count=np.round(3000 * np.exp(DATA.y)))
    priors = {"*": p.Normal(0, 20), "row.sd": p.Fixed(1)}
    found = inlavb.fit("count ~ x + (1 | row)", data, "poisson", priors=priors).criteria
    precision = np.linalg.inv(400 * X @ X.T + np.diag(1 + 1 / data["count"]))
    sd = np.diag(precision) ** -0.5
    score = precision @ np.log(data["count"]) * sd
    np.testing.assert_allclose(found.cpo, stats.norm.pdf(score) / sd / data["count"], rtol=0.02)
    np.testing.assert_allclose(found.pit, stats.norm.cdf(score), atol=0.005)


@pytest.mark.parametrize("method", ["auto", "laplace", "vbc"])
def test_cpo_of_a_row_that_alone_informs_a_coefficient(method):
    row = DATA["count"].idxmax()
    data, options = DATA.assign(own=(DATA.row == row) * 1.0), {"family": "poisson", "exposure": "e", "method": method}
    fit = inlavb.fit("count ~ x + own + (1 | g)", data, priors={"own": p.Normal(0, 100)}, **options)
    # The likelihood of y counts integrates to 1 / y over the log rate, on which the prior is nearly flat.
    assert fit.criteria.cpo[row] == pytest.approx(stats.norm.pdf(0, 0, 100) / DATA["count"][row], rel=0.01)


def test_groups_that_own_an_effect_match_refits():
    options = {"family": "poisson", "exposure": "e", "priors": {"*": p.Normal(0, 2)}}
    found = inlavb.fit("count ~ x + (1 | g)", DATA, **options).cross_validate("g")
    for group in range(3):
        rows = DATA[DATA.g == group]
        rates = inlavb.fit("count ~ x + (1 | g)", DATA.drop(rows.index), **options).sample(
            60_000, data=rows, scale="response"
        )
        logs = stats.poisson.logpmf(rows["count"], rates * rows.e).sum(axis=1)
        assert found.log_density[group] == pytest.approx(special.logsumexp(logs) - np.log(60_000), abs=0.06)


def test_cox_criteria_are_by_subject():
    data = inlavb.datasets.load("kidney")
    family, options = CoxPH(cuts=[15, 40, 150, 300]), {"priors": {"*": p.Normal(0, 10)}}
    formula = "Surv(time, status) ~ sex + (1 | id)"
    fit = inlavb.fit(formula, data, family, **options)
    rows = [0, 3, 10, 27, 50]
    folds = fit.cross_validate(pd.Series(data.index).where(data.index.isin(rows)))
    for row in rows:
        draws = inlavb.fit(formula, data.drop(row), family, **options).sample(
            20_000, columns="baseline", data=data.loc[[row]]
        )
        rates, time = np.exp(draws.iloc[:, :5].add(draws[row], axis=0)).to_numpy(), data.time[row]
        spans = np.diff(np.minimum([0, 15, 40, 150, 300, np.inf], time))
        survival = np.exp(-rates @ spans)
        wanted = np.log(np.mean(survival * rates[:, np.flatnonzero(spans)[-1]] ** data.status[row]))
        assert np.log(fit.criteria.cpo[row]) == pytest.approx(wanted, abs=0.05)
        assert folds.log_density[row] == pytest.approx(wanted, abs=0.03)
        pit = 1 - survival.mean() if data.status[row] else np.nan
        assert fit.criteria.pit[row] == pytest.approx(pit, abs=0.015, nan_ok=True)


def from_draws(fit, count=8000):
    draws = fit._posterior.draw(count, np.random.default_rng(0))
    posterior = SampledPosterior(fit._assembly.model, draws.theta, draws.fields, "draws")
    return Criteria(fit._state.call, fit._assembly, posterior)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"family": "student"}),
        ("count ~ x", {"family": "nbinomial", "exposure": "e"}),
        ("event ~ x", {"family": "binomial", "weights": "e"}),
        ("Surv(e, event) ~ x + offset(x / 2)", {"family": CoxPH(cuts=[1.5, 2])}),
        (["y ~ x", "event ~ x"], {"family": ["gaussian", "binomial"]}),
    ],
)
def test_importance_sampling_agrees_with_cavities(formula, options):
    data = DATA.assign(y=DATA.y.mask(DATA.row == 5)).rename(index=str)
    fit = inlavb.fit(formula, data, **options)
    sampled = from_draws(fit)
    assert fit.criteria.cpo.index.equals(fit.fitted.index)
    np.testing.assert_allclose(sampled.cpo, fit.criteria.cpo, rtol=0.1)
    np.testing.assert_allclose(sampled.pit, fit.criteria.pit, atol=0.015)
    for name in ("dic", "dic_parameters", "waic", "waic_parameters", "log_score"):
        assert sampled[name] == pytest.approx(fit.criteria[name], abs=0.4)
    assert "gives no marginal likelihood" in repr(sampled)


def test_unreliable_rows_are_named():
    fit = inlavb.fit("y ~ x + (1 | row)", DATA, priors={"gaussian.sd": p.Fixed(0.1)})
    with pytest.warns(InlavbWarning, match="Pareto"):
        assert from_draws(fit).cpo.notna().all()
    alone = inlavb.fit("y ~ x + own", DATA.assign(own=(DATA.row == 7) * 1.0), priors={"own": p.Flat()})
    with pytest.warns(InlavbWarning, match="row 7:"):
        assert alone.criteria.cpo.isna().tolist() == (DATA.row == 7).tolist()
    assert np.isfinite(alone.criteria.waic)
    with pytest.warns(InlavbWarning, match="without the groups 7"):
        assert alone.cross_validate(DATA.row.where(DATA.row == 7)).log_density.isna().all()
    outlier = inlavb.fit("y ~ x", DATA.assign(y=DATA.y + 30 * (DATA.row == 9)))
    with pytest.warns(InlavbWarning, match="row 9:"):
        assert outlier.criteria.cpo.idxmin() == 9


@given(st.floats(0.1, 1.2))
def test_pareto_shape_is_recovered(shape):
    log_weights, found = smoothed(-shape * np.log((np.arange(8000)[:, None] + 0.5) / 8000))
    assert found[0] == pytest.approx(shape, abs=0.05) and np.exp(log_weights).sum() == pytest.approx(1)


def test_folds_run_on_an_executor():
    fit = inlavb.fit("y ~ x + (1 | g)", DATA, priors=HELD)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.testing.assert_allclose(fit.cross_validate(4, executor=pool), fit.cross_validate(4))
    assert pickle.loads(pickle.dumps(fit.criteria)).waic == fit.criteria.waic
    for groups, message in [(1, "from 2"), ("e", "groups=data"), ([1, 2], "48 rows"), (np.ones(N), "two groups")]:
        with pytest.raises(InlavbError, match=message):
            fit.cross_validate(groups)


def test_compare():
    small, large = inlavb.fit("y ~ x", DATA), inlavb.fit("y ~ x + (1 | g)", DATA.iloc[::-1])
    table = compare(small=small, large=large)
    assert table.index.tolist() == ["large", "small"] and table.waic["small"] == small.criteria.waic
    gaps = np.log(large.criteria.cpo / small.criteria.cpo)
    np.testing.assert_allclose(table.iloc[1, -2:], [gaps.sum(), gaps.std(ddof=0) * N**0.5])
    assert compare({"small": small, "large": large}).equals(table)
    for by in ("waic", "dic", "log_marginal_likelihood"):
        ranked = compare(small, large, by=by)
        assert ranked.index[0] == "model 2"
        assert ranked.difference.iloc[1] == pytest.approx(abs(small.criteria[by] - large.criteria[by]))
    with pytest.warns(InlavbWarning, match="arbitrary constant"):
        compare(small, inlavb.fit("y ~ x", DATA, priors={"x": p.Flat()}), by="log_marginal_likelihood")
    for others, message in [
        ([inlavb.fit("y ~ x", DATA.iloc[1:])], "48 and 47 rows"),
        ([inlavb.fit("I(2 * y) ~ x", DATA)], "values or weights differ"),
        ([], "at least two"),
        ([DATA], "DataFrame"),
    ]:
        with pytest.raises(InlavbError, match=message):
            compare(small, *others)
    with pytest.raises(KeyError, match="Did you mean 'waic'"):
        small.criteria["WAIC"]


def test_a_lag_model_has_only_its_marginal_likelihood():
    data = DATA.iloc[:8]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InlavbWarning)
        lagged = inlavb.fit('y ~ x + f(g, model="sar", graph=RING)', data)
    assert list(lagged.criteria) == ["log_marginal_likelihood"] and "do not apply" in repr(lagged.criteria)
    for call in (lambda: lagged.criteria.waic, lambda: lagged.criteria["cpo"], lambda: lagged.cross_validate(2)):
        with pytest.raises(InlavbError, match="not independent"):
            call()
    assert lagged.exceedance(lagged.fitted["q0.5"][2])[2] == pytest.approx(0.5, abs=0.02)
    table = compare(lagged=lagged, plain=inlavb.fit("y ~ x", data))
    assert table.log_marginal_likelihood.is_monotonic_decreasing and np.isnan(table.waic["lagged"])
