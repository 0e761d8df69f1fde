"""Residuals, Moran's I and their plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, methods, plots, priors
from inlavb._results.assessment import quantile_residuals
from inlavb._results.assessment.moran import morans_i

KNOWN_SD = {"gaussian.sd": priors.Fixed(1), "*": priors.Flat()}


def rows(count, seed=0):
    generator = np.random.default_rng(seed)
    return generator, pd.DataFrame({"x": generator.normal(size=count)}, generator.permutation(count) + 1000)


def test_they_are_the_deleted_residuals_even_far_in_both_tails():
    generator, data = rows(60)
    data["y"] = data.x + generator.normal(size=60) + np.r_[15, -25, np.zeros(58)]
    design = np.c_[np.ones(60), data.x]
    hat = design @ np.linalg.pinv(design)
    wanted = (data.y - hat @ data.y) / np.sqrt(1 - np.diag(hat))
    found = inlavb.fit("y ~ x", data, priors=KNOWN_SD).residuals()
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_a_count_lies_within_its_own_step_whatever_its_weight():
    generator, data = rows(200)
    data["y"] = np.r_[90, generator.poisson(2, 199)]
    held = {"Intercept": priors.Normal(np.log(2), 1e-4)}
    found = inlavb.fit("y ~ 1", data, "poisson", weights=np.tile([0.5, 3], 100), priors=held).residuals()
    shares = ((stats.norm.cdf(found) - stats.poisson.cdf(data.y - 1, 2)) / stats.poisson.pmf(data.y, 2))[1:]
    assert np.abs(shares - 0.5).max() < 0.501 and stats.kstest(shares, "uniform").pvalue > 0.01
    assert found.iloc[0] == pytest.approx(stats.norm.isf(stats.poisson.sf(89, 2)), abs=0.3)


@pytest.mark.parametrize("family", ["weibull", "coxph"])
def test_censored_times_are_standard_normal(family):
    generator, data = rows(500)
    time = generator.weibull(1.5, 500) * np.exp(-data.x / 2)
    end = generator.uniform(0.2, 1.5, 500)
    data = data.assign(t=np.minimum(time, end), event=time < end, low=np.floor(time))
    formula = "Surv(t, event) ~ x" if family == "coxph" else "Surv(low, upper=low + 1) ~ x"
    fit = inlavb.fit(formula, data, family, method="laplace")
    assert stats.kstest(fit.residuals(), "norm").statistic < 0.05
    with pytest.raises(InlavbError, match="censored"):
        fit.residuals("pearson")


@pytest.mark.filterwarnings("ignore:.*independent ones")
def test_other_routes_agree_with_the_cavities(monkeypatch):
    generator, data = rows(300)
    data["y"] = generator.negative_binomial(3, 3 / (3 + np.exp(1 + data.x / 2)))
    fit = inlavb.fit("y ~ x", data, "nbinomial")
    wanted = fit.residuals()
    sampled = fit.update(method=methods.MCMC(draws=300, warmup=100, chains=4))
    np.testing.assert_allclose(sampled.residuals(), wanted, atol=0.15)
    monkeypatch.setattr(quantile_residuals, "_MANY_ROWS", 0)
    monkeypatch.setattr(quantile_residuals, "_QUICK", 0)
    for one in (fit, sampled):
        np.testing.assert_allclose(one.residuals(), wanted, atol=0.15)


def test_a_row_with_its_own_flat_coefficient_has_none():
    generator, data = rows(30)
    fit = inlavb.fit("y ~ x", data.assign(y=data.x, x=np.arange(30) == 0), priors=KNOWN_SD)
    with pytest.warns(InlavbWarning, match=f"row {data.index[0]}"):
        assert fit.residuals().isna().sum() == 1


def test_pearson_residuals_count_the_extra_zeros():
    generator, data = rows(400)
    data["y"] = generator.poisson(6, 400) * (generator.random(400) > 0.3)
    fit = inlavb.fit("y ~ 1", data, "zip", exposure=2)
    rate, zero = 2 * fit.fitted["mean"], fit.hyper.loc["zip.probability", "mean"]
    mean = (1 - zero) * rate
    np.testing.assert_allclose(fit.residuals("pearson"), (data.y - mean) / np.sqrt(mean * (1 + zero * rate)), atol=0.01)


def test_morans_moments_are_those_over_relabellings():
    generator = np.random.default_rng(0)
    weights = generator.random((40, 40)) * (generator.random((40, 40)) < 0.1) * (1 - np.eye(40))
    values = generator.exponential(size=40)
    statistic, expected, p = morans_i(values, sparse.csr_array(weights))
    scores = generator.permuted(np.tile(stats.zscore(values), (40_000, 1)), axis=1)
    others = np.vecdot(scores @ weights, scores) / weights.sum()
    assert statistic == pytest.approx(stats.zscore(values) @ weights @ stats.zscore(values) / weights.sum())
    assert expected == pytest.approx(others.mean(), abs=0.002)
    assert (statistic - expected) / stats.norm.isf(p) == pytest.approx(others.std(), rel=0.02)


def test_moran_meets_areas_by_label_and_a_lag_model_absorbs_it():
    areas = inlavb.datasets.load("columbus")
    graph = inlavb.Graph.from_polygons(areas, "POLYID")
    wanted = inlavb.fit("CRIME ~ INC", areas).moran()
    shuffled = pd.DataFrame(areas.drop(columns="geometry")).sample(frac=1, random_state=0)
    fit = inlavb.fit("CRIME ~ INC", shuffled)
    pd.testing.assert_series_equal(fit.moran(graph, "POLYID"), wanted, atol=1e-3)
    with pytest.raises(InlavbError, match="Say which column.*column="):
        fit.moran(graph)
    with pytest.raises(InlavbError, match="^There is no graph"):
        fit.moran()
    assert wanted["p"] < 0.05 < inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', areas).moran()["p"]


def test_plots_keep_names_as_text_and_show_no_false_trend():
    generator, data = rows(300)
    data["id"] = np.arange(300)
    data["$y_$"] = generator.poisson(np.exp(2 + 0.5 * generator.normal(size=300)))
    data["$g_$"] = np.where(data.x > 0, "$a_$", "_b")
    fit = inlavb.fit("`$y_$` ~ `$g_$` + x + (1 | id)", data, "poisson", method="laplace")
    drawn = [*plots.residuals(fit), plots.predictive(fit), plots.effect(fit, "$g_$")]
    drawn.append(plots.effect(fit, "x", [0, 1, 2], by="$g_$"))
    for ax in drawn:
        ax.figure.canvas.draw()  # Mathematics such as $y_$ would not parse.
    assert abs(np.corrcoef(drawn[1].lines[0].get_xydata().T)[0, 1]) < 0.2
    assert np.corrcoef(fit.fitted["mean"], fit.residuals())[0, 1] > 0.8
    plt.close("all")
