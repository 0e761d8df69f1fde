"""What an R user types means what it means in R."""

import numpy as np
import pandas as pd
import pytest
from formula_checks import assert_alike, assert_replays, clinic, quick
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb import priors as p
from inlavb._formula.splines import natural_spline

DATA = clinic().assign(pair=lambda data: data.arm + data.k.astype(str), misses=lambda data: data.n - data.hits)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(k) + as.factor(event) * x", "C(k) + C(event) * x"),
        ("factor(k, levels=c(4, 1, 2, 3))", "C(k, levels=[4, 1, 2, 3])"),
        ("poly(x, 2, raw=TRUE) + scale(z, center=F)", "x + I(x**2) + scale(z, center=False)"),
        ("f(k, model='rw1', cyclic=TRUE, scale=FALSE)", "f(k, model='rw1', cyclic=True, scale=False)"),
        ("(1 | factor(id))", "(1 | id)"),
        ("f(arm:k, model='iid')", "(1 | pair)"),
        ("(1 | arm:factor(k))", "(1 | pair)"),
        ("f(event, replicate=arm:k)", "f(event, replicate=pair)"),
        ("(x || id)", "(1 | id) + (0 + x | id)"),
        ("(0 + x + I(z - 2) || id)", "(0 + x | id) + (0 + I(z - 2) | id)"),
        ("(1 + x || arm:k)", "(1 | pair) + (0 + x | pair)"),
        ("splines::ns(x, knots=c(0), Boundary.knots=c(-1, 1))", "ns(x, knots=[0], boundary_knots=[-1, 1])"),
    ],
)
def test_spellings_give_our_fit_and_survive_saving(theirs, ours, tmp_path):
    fit = quick(f"y ~ {theirs}", DATA)
    assert_alike(fit.linear_predictor, quick(f"y ~ {ours}", DATA).linear_predictor, 1e-4)
    assert_replays(fit, DATA, tmp_path)


def test_double_bars_have_no_correlation():
    assert quick("y ~ (1 + x || id)", DATA).hyper.index.tolist() == ["id_iid.sd", "id_x.sd[x]"]
    with pytest.warns(InlavbWarning, match="stay correlated"):
        quick("y ~ (0 + C(event) || id)", DATA)


def test_the_users_own_names_come_first(tmp_path):
    wanted = quick("y ~ x + z + age + n", DATA).fixed
    named = DATA.rename(columns={"x": "TRUE", "z": "factor", "age": "ns", "n": "strata"})
    assert_alike(quick("y ~ TRUE + factor + ns + strata", named).fixed, wanted)
    assert_alike(quick("y ~ I(TRUE * 1) + I(factor) + I(ns) + I(strata)", named).fixed, wanted)

    TRUE, ns, factor, strata = 2, 3, 5, 7  # noqa: F841
    fit = inlavb.fit("y ~ I(x * TRUE * ns * factor * strata) + ns(z, df=ns)", DATA, "poisson", method="laplace")
    assert_alike(fit.fixed, quick("y ~ I(x * 210) + ns(z, df=3)", DATA).fixed)
    assert_replays(fit, DATA, tmp_path)

    ns = factor = strata = cluster = c = np.sqrt  # noqa: F841
    fit = inlavb.fit("y ~ ns(z) + factor(k) + strata(n) + cluster(age) + I(c(days))", DATA, "poisson", method="laplace")
    assert_alike(fit.fixed, quick("y ~ sqrt(z) + sqrt(k) + sqrt(n) + sqrt(age) + sqrt(days)", DATA).fixed)


def test_a_column_may_have_the_name_of_its_function(tmp_path):
    named = DATA.rename(columns={"k": "factor", "x": "ns", "z": "scale", "arm": "strata"})
    fit = quick("Surv(days, event) ~ factor(factor) + ns(ns, 2) + scale(scale) + strata(strata)", named, "coxph")
    assert_alike(fit.fixed, quick("Surv(days, event) ~ C(k) + ns(x, 2) + scale(z) + strata(arm)", DATA, "coxph").fixed)
    assert_replays(fit, named, tmp_path)


@pytest.mark.parametrize("response", ["cbind(hits, misses)", "cbind(hits, n - hits)"])
def test_cbind_gives_the_trials(response, tmp_path):
    data = DATA.copy()
    data.loc[4, ["hits", "misses", "n"]] = 0
    fit, wanted = quick(f"{response} ~ x", data, "binomial"), quick("hits ~ x", data, "bernoulli", trials="n")
    assert_alike(fit.fixed, wanted.fixed)
    assert_allclose(fit.criteria.cpo, wanted.criteria.cpo)
    for one in (fit, assert_replays(fit, data, tmp_path)):
        assert_alike(one.predict(data, "observation"), wanted.predict(data, "observation"))
        assert_alike(one.predict(data[["x"]], "observation", trials=9), wanted.predict(data, "observation", trials=9))
    with pytest.raises(InlavbError, match="Pass trials="):
        fit.predict(data[["x"]], "observation")


def test_cbind_with_one_total_for_all_rows():
    assert_alike(
        quick("cbind(event, 1 - event) ~ x", DATA, "binomial").fixed, quick("event ~ x", DATA, "binomial").fixed
    )


@pytest.mark.parametrize(
    ("terms", "strata"),
    [
        ("strata(arm) + x", "arm"),
        ("x + strata(factor(k))", "k"),
        ("x + strata(arm, event2)", ["arm", "event2"]),
        ("strata(arm) + x + strata(event2)", ["arm", "event2"]),
    ],
)
def test_strata_in_the_formula(terms, strata, tmp_path):
    data, family = DATA.assign(event2=DATA.k > 2), families.CoxPH(intervals=3)
    fit = quick(f"Surv(days, event) ~ {terms}", data, family)
    wanted = quick("Surv(days, event) ~ x", data, families.CoxPH(intervals=3, strata=strata))
    assert family.strata is None
    assert_alike(fit.fixed, wanted.fixed)
    loaded = assert_replays(fit, data, tmp_path)
    assert_allclose(loaded.survival(data.head(4), [50]), wanted.survival(data.head(4), [50]), rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        ("Surv(days, event) ~ x + cluster(id)", "coxph", {}, r"frailty.*\(1 \| id\)"),
        ("Surv(days, event) ~ strata(arm)", "weibull", {}, r"coxph.*C\(arm\)"),
        ("Surv(days, event) ~ strata(age > 50)", "coxph", {}, "columns alone"),
        ("Surv(days, event) ~ strata(arms)", "coxph", {}, "Did you mean 'arm'"),
        ("Surv(days, event) ~ x:strata(arm)", "coxph", {}, r"x:C\(g\)"),
        ("cbind(hits, misses) ~ x", "gaussian", {}, "family='binomial'"),
        ("cbind(hits, misses) ~ x", "binomial", {"trials": "n"}, "Drop trials="),
        ("cbind(hits) ~ x", "binomial", {}, "two parts"),
        ("cbind(hits, misses - 5) ~ x", "binomial", {}, "negative.*rows"),
        ("cbind(hits, k - hits) ~ x", "binomial", {}, "above its number of trials"),
        ("y ~ ns(arm, 3)", "poisson", {}, "takes numbers"),
        ("y ~ ns(k, df=9)", "poisson", {}, "df=9"),
        ("y ~ ns(x, knots=[9])", "poisson", {}, "strictly between"),
        ("y ~ f(arm:)", "poisson", {}, "no column beside"),
    ],
)
def test_messages(formula, family, options, words):
    with pytest.raises(InlavbError, match=words):
        quick(formula, DATA, family, **options)


def test_ns_spans_the_natural_splines_on_its_quantiles():
    knots = DATA.z.quantile(np.linspace(0, 1, 5)).to_numpy()
    spline = CubicSpline(knots, [1, 3, 0, 2, 1], bc_type="natural")
    noise = np.random.default_rng(0).normal(0, 1e-3, len(DATA))
    fit = quick("y ~ ns(z, df=4)", DATA.assign(y=spline(DATA.z) + noise), "gaussian", priors={"*": p.Flat()})
    places = np.linspace(0, 4, 17)
    inside = np.clip(places, knots[0], knots[-1])
    wanted = spline(inside) + (places - inside) * spline(inside, 1)
    assert_allclose(fit.predict(pd.DataFrame({"z": places}))["mean"], wanted, atol=0.01)
    assert fit.fixed.index[1] == "ns(z, df=4)[1]"
    with_intercept = np.column_stack(list(natural_spline(DATA.z, df=5, intercept=True).values()))
    assert_allclose(with_intercept @ np.linalg.lstsq(with_intercept, spline(DATA.z))[0], spline(DATA.z), atol=1e-10)


@pytest.mark.parametrize("family", ["poisson", "nbinomial", "zip"])
def test_an_offset_of_log_zero_says_nothing(family, tmp_path):
    empty = DATA.index.isin([5, 30])
    data = DATA.assign(n=DATA.n.mask(empty, 0), y=DATA.y.mask(empty, 0))
    wanted = quick("y ~ x + offset(log(n))", data[~empty], family)
    with np.errstate(divide="ignore"):
        logs = np.log(data.n)
    assert_alike(quick("y ~ x", data, family, offset=logs).fixed, wanted.fixed)
    fit = quick("y ~ x + offset(log(n))", data, family)
    assert_alike(fit.fixed, wanted.fixed)
    assert_allclose(fit.criteria.waic, wanted.criteria.waic)
    loaded = assert_replays(fit, data, tmp_path)
    for table in (fit.fitted, loaded.predict(data), fit.predict(data, "observation")):
        assert_allclose(table[empty], 0, atol=1e-200)
    with pytest.raises(InlavbError, match="'log.n.' is the log of 0 in row 30"):
        quick("y ~ x + offset(log(n))", data.assign(y=data.y.mask(data.index == 30, 1)), family)
    with pytest.raises(InlavbError, match="infinite in rows 5, 30"):
        quick("y ~ x + offset(log(n))", data, "gaussian")
