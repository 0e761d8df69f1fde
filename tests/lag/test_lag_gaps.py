"""Lag models with missing responses, and panels with missing rows, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from lag_checks import NAMES, dense_filter, lattice, simulate, standardised, weights
from scipy import special, stats

import inlavb
from inlavb import priors as p
from inlavb._build import build_model
from inlavb._inference.conditional.laplace import Laplace

VALUES = {"rho": 0.5, "lambda": 0.4, "alpha": -1.4, "tau": -0.5, "sd": 0.6}
GRAPH, OTHER = weights("nearest", 14), weights("sinks", 14, 5)
ABSENT = [3, 20, 21, 40]


def stacked(graph, rows):
    """The standardised weights among the rows of each period."""
    return standardised(graph[np.ix_(rows.id, rows.id)] * np.equal.outer(*[rows.t.to_numpy()] * 2))


@pytest.mark.parametrize("model", NAMES)
@pytest.mark.parametrize(("missing", "absent"), [(True, []), (False, ABSENT), (True, ABSENT)])
def test_a_panel_with_gaps_is_a_dense_gaussian(model, missing, absent):
    """Two matrices, Durbin columns, an offset, precision weights, and a group that has no response."""
    data = simulate(model, standardised(GRAPH), VALUES, standardised(OTHER), periods=3).drop(absent)
    data = data.assign(g=data.id // 4, o=np.cos(data.index), w=1.0 + data.index % 3)
    data["y"] = data.y.mask(((data.g == 3) | (data.index % 9 == 0)) & missing)
    priors = {f"id.{name}": p.Fixed(VALUES[name]) for name in NAMES[model] if name}
    priors |= {"gaussian.sd": p.Fixed(VALUES["sd"]), "g.sd": p.Fixed(0.8), "*": p.Normal(0, 2)}
    errors = ", error_graph=OTHER" if NAMES[model][1] else ""
    formula = f'y ~ x + offset(o) + (1 | g) + f(id, model=model, graph=GRAPH, replicate=t, durbin=["x"]{errors})'
    fit = inlavb.fit(formula, data, inlavb.families.Gaussian(weights="w"), priors=priors)

    rows = data.sort_index()
    seen, y = rows.y.notna().to_numpy(), rows.y.to_numpy()
    lag = stacked(GRAPH, rows)
    outcome, errors = (dense_filter(name, VALUES, one) for name, one in zip(NAMES[model], (lag, stacked(OTHER, rows))))
    reduced = np.linalg.solve(outcome, np.column_stack([np.ones(len(rows)), rows.x, lag @ rows.x, np.eye(4)[rows.g]]))
    shift = np.linalg.solve(outcome, rows.o)
    root = np.linalg.inv(np.sqrt(rows.w.to_numpy())[:, None] * errors @ outcome / VALUES["sd"])
    prior = np.diag(np.repeat([4, 0.64], [3, 4]))
    joint = reduced @ prior @ reduced.T + root @ root.T
    observed = joint[np.ix_(seen, seen)]
    evidence = stats.multivariate_normal(shift[seen], observed).logpdf(y[seen])
    assert fit.criteria.log_marginal_likelihood == pytest.approx(evidence, abs=1e-5)

    def assert_conditional(table, mean, with_y, variance):
        slopes = np.linalg.solve(observed, with_y[:, seen].T).T
        wanted = mean + slopes @ (y - shift)[seen], np.sqrt(np.diag(variance - slopes @ with_y[:, seen].T))
        np.testing.assert_allclose(table[["mean", "sd"]].T, wanted, atol=2e-6)

    assert_conditional(pd.concat([fit.fixed, fit.random["g"]]), 0, prior @ reduced.T, prior)
    fitted, trend = fit.fitted.sort_index(), reduced @ prior @ reduced.T
    assert_conditional(fitted, shift, trend, trend)
    if missing:
        assert fit.random["id.missing"].index.tolist() == list(zip(rows.id[~seen], rows.t[~seen]))
        assert_conditional(fit.random["id.missing"], shift[~seen], joint[~seen], joint[np.ix_(~seen, ~seen)])
    noisy = fit.predict(data, scale="observation").sort_index()
    np.testing.assert_allclose(noisy["sd"] ** 2, fitted["sd"] ** 2 + np.sum(root**2, axis=1), rtol=2e-3)
    pd.testing.assert_frame_equal(fit.predict(data.head(5)), fit.fitted.head(5))

    effects = np.linalg.solve(outcome, fit.fixed["mean"]["x"] * np.eye(len(rows)) + fit.fixed["mean"]["W*x"] * lag)
    impacts = fit.impacts()["mean"].xs("x", level="term")[["direct", "total"]]
    np.testing.assert_allclose(impacts, [np.diag(effects).mean(), effects.sum(axis=1).mean()], atol=1e-6)
    raised = fit.predict(rows[rows.t == 1].assign(x=lambda frame: frame.x + 1))["mean"]
    np.testing.assert_allclose(raised - fitted["mean"][raised.index], effects.sum(axis=1)[rows.t == 1], atol=1e-6)


@pytest.mark.parametrize("model", ["sac", "mess11"])
def test_the_gradient_is_that_of_the_density_even_with_a_huge_mean(model):
    data = simulate(model, standardised(GRAPH), VALUES, periods=3)
    data["y"] = data.y.mask(data.index % 7 == 0) + 3e4
    formula, scope = "y ~ x + f(id, model=model, graph=GRAPH, group=t)", {"model": model, "GRAPH": GRAPH}
    laplace = Laplace(build_model(formula, data, "gaussian", {}, None, "weak", scope).model)
    theta = laplace.model.hypers.initial + 0.3
    shifts = 2e-3 * np.eye(len(theta))
    above, below = (
        [laplace(one[None], laplace(one[None], None)[0].state[None])[0].log_density for one in theta + sign * shifts]
        for sign in (1, -1)
    )
    wanted = np.subtract(above, below) / 4e-3
    np.testing.assert_allclose(laplace(theta[None], None)[0].gradient, wanted, atol=5e-3, rtol=1e-3)


LARGER = weights("symmetric", 60)
GAPPY = simulate("sar", standardised(LARGER), VALUES).sort_index().assign(y=lambda rows: rows.y.mask(rows.id % 8 == 0))
SAR = 'y ~ x + z + f(id, model="sar", graph=LARGER)'


@pytest.fixture(scope="module")
def gappy():
    return inlavb.fit(SAR, GAPPY, priors={"*": p.Flat(), "gaussian.sd": p.Fixed(0.6)})


def test_rho_has_the_posterior_that_the_observed_responses_give(gappy):
    seen, grid = GAPPY.y.notna().to_numpy(), np.linspace(0, 0.9, 301)
    logs = []
    for rho in grid:
        inverse = np.linalg.inv(np.eye(60) - rho * standardised(LARGER))[seen]
        root = np.linalg.cholesky(0.36 * inverse @ inverse.T)
        design = np.linalg.solve(root, inverse @ np.c_[np.ones(60), GAPPY.x, GAPPY.z])
        squares = np.linalg.lstsq(design, np.linalg.solve(root, GAPPY.y[seen]))[1][0]
        logs.append(-np.log(np.diag(root)).sum() - (np.linalg.slogdet(design.T @ design)[1] + squares) / 2)
    mean = special.softmax(logs) @ grid
    sd = np.sqrt(special.softmax(logs) @ (grid - mean) ** 2)
    np.testing.assert_allclose(gappy.hyper.loc["id.rho", ["mean", "sd"]], [mean, sd], atol=0.01 * sd)


@pytest.mark.parametrize("method", ["laplace", "infvb", "mfvb", "sivi", "mcmc"])
def test_every_method_takes_missing_responses(method, gappy):
    fit = inlavb.fit(SAR, GAPPY, priors={"*": p.Flat(), "gaussian.sd": p.Fixed(0.6)}, method=method)
    for table in (lambda one: one.fixed, lambda one: one.random["id.missing"], lambda one: one.impacts()):
        assert ((table(fit) - table(gappy))["mean"].abs() / table(gappy)["sd"]).max() < 0.25


def test_every_result_takes_missing_responses(gappy, tmp_path):
    missing = gappy.random["id.missing"]
    assert "8 more with no response" in str(gappy) and gappy.check().ok
    assert gappy.sample(2000)["id.missing[8]"].mean() == pytest.approx(missing.loc[8, "mean"], abs=0.06)
    assert gappy.exceedance(gappy.fitted.loc[8, "q0.5"]).loc[8] == pytest.approx(0.5, abs=0.02)
    assert gappy.plot("id.missing").has_data() and len(gappy.plot()) == 2
    with pytest.raises(inlavb.InlavbError, match="not independent"):
        _ = gappy.criteria.waic
    gappy.save(tmp_path / "fit")
    loaded = inlavb.load(tmp_path / "fit")
    for table in (lambda one: one.random["id.missing"], lambda one: one.fitted, lambda one: one.sample(5)):
        pd.testing.assert_frame_equal(table(loaded), table(gappy))


def test_missing_responses_stay_sparse_unless_the_filter_is_dense():
    graph = lattice(70)
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(4900), "y": np.where(np.arange(4900) % 2, generator.random(4900), np.nan)})
    arguments = data, "gaussian", {}, None, "weak", {"graph": graph}
    assert len(build_model('y ~ f(id, model="sac", graph=graph)', *arguments).model.pattern) < 15 * 2450
    for model in ("mess", "mess_error"):
        with pytest.raises(inlavb.InlavbError, match="links all 2,45.*stay sparse"):
            build_model(f'y ~ f(id, model="{model}", graph=graph)', *arguments)


def test_a_row_without_a_response_still_needs_its_covariates_and_weight():
    with pytest.raises(inlavb.InlavbError, match="'x' is missing in row 8"):
        inlavb.fit(SAR, GAPPY.assign(x=GAPPY.x.mask(GAPPY.id == 8)))
    with pytest.raises(inlavb.InlavbError, match="row 8"):
        inlavb.fit(SAR, GAPPY.assign(w=1.0 * (GAPPY.id != 8)), inlavb.families.Gaussian(weights="w"))


@pytest.mark.parametrize(("family", "options"), [("gaussian", 'model="sac"'), ("poisson", 'model="sar", durbin=True')])
def test_an_unbalanced_panel_is_one_graph_over_its_rows(family, options, tmp_path):
    data = simulate("sar", standardised(GRAPH), VALUES, periods=4).drop(ABSENT)
    data = data.assign(y=np.round(np.exp(data.y / 4 + 2)), row=np.arange(len(data)))
    present = stacked(GRAPH, data)  # noqa: F841
    bounds = {f"lag.{name}": p.Uniform(-0.9, 1) for name in (["rho", "lambda"] if "sac" in options else ["rho"])}
    fit = inlavb.fit(f'y ~ x + f(id, {options}, graph=GRAPH, replicate=t, name="lag")', data, family, priors=bounds)
    right = inlavb.fit(f'y ~ x + f(row, {options}, graph=present, name="lag")', data, family, priors=bounds)
    for table in (lambda one: one.hyper, lambda one: one.fitted, lambda one: one.impacts()):
        assert ((table(fit) - table(right))["mean"].abs() / table(right)["sd"]).max() < 0.01
    assert "lacks 4 of its 56 rows" in str(fit)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").predict(data.head(9)), fit.predict(data.head(9)))


def test_an_unbalanced_panel_predicts_whole_periods_but_no_lone_new_row():
    data = simulate("sar", standardised(GRAPH), VALUES, periods=3).sort_index()
    fit = inlavb.fit('y ~ x + f(id, model="sar", graph=GRAPH, replicate=t)', data.drop([3, 20]))
    later = fit.predict(data[data.t == 2].assign(t=9))
    np.testing.assert_allclose(later["mean"], fit.fitted["mean"][later.index], atol=1e-6)
    assert len(fit.predict(data)) == 42
    with pytest.raises(inlavb.InlavbError, match="row 3 are not those fitted"):
        fit.predict(data.loc[[3]])
