import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import inlavb
from inlavb import InlavbError
from inlavb import priors as p
from inlavb._results.draw_summaries import summarise
from inlavb.methods._mcmc import MCMC

RING = {area: [(area - 1) % 12, (area + 1) % 12] for area in range(12)}
BAND = ["q0.025", "q0.5", "q0.975"]


def simulate(n=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 10, "t": rng.permutation(n) % 20})
    data = data.assign(u=rng.random(n), v=rng.random(n), e=rng.uniform(1, 4, n), kind=rng.choice(["a", "b"], n))
    eta = 0.5 * data.x + rng.normal(size=10)[data.g] * 0.6 + np.sin(data.t / 3) * 0.6
    data = data.assign(y=eta + 0.5 * rng.normal(size=n), count=rng.poisson(data.e * np.exp(eta)))
    return data.assign(grade=np.digitize(eta + rng.logistic(size=n), [-1, 1]) * 10 + 10)


DATA = simulate()
NEW = pd.DataFrame(
    {"x": [0.3, -1, 1, 0], "g": [2, 11, 11, 10], "t": [4, 21, 25, 20], "u": [0.1, 0.4, 0.6, 0.9], "v": 0.5}
).assign(e=[1, 2, 5, 30], kind="a")
NEW.index = list("abcd")


@pytest.fixture(scope="module")
def counts():
    return inlavb.fit("count ~ x + kind + (1 | g)", DATA, family="poisson", exposure="e")


@pytest.mark.parametrize(
    "term",
    [
        "(1 | g)",
        "(1 + x | g)",
        'f(g, model="iid", by=x)',
        *(f'f(t, model="{model}")' for model in ("rw1", "rw2", "ar1", "ou")),
        'f(t, model="ar", order=2)',
        'f(t, model="rw2", cyclic=True, period=20)',
        'f(u, model="rw1", bins=8)',
        'f(t, model="seasonal", period=4)',
        *(f'f(g, model="{model}", graph=RING)' for model in ("besag", "bym", "bym2", "leroux", "besagproper")),
        'f(g, model="generic", precision=np.eye(12) + 0.2)',
        'f(u, v, model="matern", max_edge=0.3)',
        'f(u, v, model="gp")',
        'f(u, v, model="basis", rank=12)',
        'f(t, model="ar1", replicate=g)',
        'f(g, model="besag", graph=RING, group=t, group_model="ar1")',
    ],
)
@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
def test_predict_equals_fitting_missing_responses(term):
    options = {"family": "poisson", "exposure": "e", "method": "laplace"}
    alone = inlavb.fit(f"count ~ x + {term}", DATA, **options)
    together = inlavb.fit(f"count ~ x + {term}", pd.concat([DATA, NEW]), **options)
    expected = together.linear_predictor.loc[NEW.index]
    assert ((alone.predict(NEW, "link") - expected).abs().max(axis=1) < 0.02 * expected["sd"]).all()
    own = alone.predict(DATA.iloc[::-7], "link")
    np.testing.assert_allclose(own, alone.linear_predictor.iloc[::-7], atol=1e-6)


def walk(t):
    return np.minimum.outer(t, t)


def second_walk(t):
    steps = np.maximum(t[:, None] - np.arange(1, 40), 0)
    return steps @ steps.T + 1e5 * np.outer(t - 10, t - 10)


@pytest.mark.parametrize(
    ("term", "held", "kernel"),
    [
        ('f(t, model="iid")', {}, lambda t: np.equal.outer(t, t) * 1.0),
        ('f(t, model="ar1")', {"t.rho": 0.8}, lambda t: 0.8 ** np.abs(np.subtract.outer(t, t))),
        ('f(t, model="ou")', {"t.rate": 0.3}, lambda t: np.exp(-0.3 * np.abs(np.subtract.outer(t, t)))),
        ('f(t, model="rw1", scale=False)', {}, walk),
        ('f(t, model="rw2", scale=False)', {}, second_walk),
    ],
)
def test_forecasts_and_unseen_groups_match_dense_kriging(term, held, kernel):
    values = {"gaussian.sd": 0.5, "g.sd": 0.7, "t.sd": 0.3} | held
    priors = {name: p.Fixed(value) for name, value in values.items()} | {"x": p.Normal(0, 2)}
    fit = inlavb.fit(f"y ~ x + (1 | g) + {term}", DATA, priors=priors)
    both, n = pd.concat([DATA, NEW]), len(DATA)
    x, g, t = (both[name].to_numpy(float) for name in "xgt")
    prior = 1e5 + 4 * np.outer(x, x) + 0.49 * np.equal.outer(g, g) + 0.09 * kernel(t)
    gain = np.linalg.solve(prior[:n, :n] + 0.25 * np.eye(n), prior[:n, n:]).T
    mean, covariance = gain @ DATA.y, prior[n:, n:] - gain @ prior[:n, n:]
    sd = np.sqrt(np.diag(covariance))
    found = fit.predict(NEW, exceedance=0.5)
    np.testing.assert_allclose(found[["mean", "sd"]], np.c_[mean, sd], atol=1e-4)
    np.testing.assert_allclose(found["P(>0.5)"], stats.norm.sf(0.5, mean, sd), atol=1e-4)
    np.testing.assert_allclose(fit.predict(NEW, "observation")["sd"], np.hypot(sd, 0.5), atol=1e-4)
    draws = fit.sample(20_000, data=NEW)
    assert np.abs((draws.mean() - mean) / sd).max() < 0.03
    assert np.abs((draws.cov().to_numpy() - covariance) / np.outer(sd, sd)).max() < 0.04


def test_counts_match_quadrature_and_follow_the_seed(counts):
    found = counts.predict(NEW, "observation", exceedance=[0, 3])
    predictor = counts._state.predictor(None)
    targets = predictor.targets(counts._assembly.layout, predictor.observations.frame_of(NEW, {}))
    for place, (label, row) in enumerate(found.iterrows()):
        rate = counts._posterior.targets(targets).marginal(place).transform(np.exp)
        exposure = NEW.e[label]
        assert abs(row["mean"] - exposure * rate.mean) < 0.015 * row["sd"]
        for threshold in (0, 3):
            exact = rate.expect(lambda value, k=threshold, e=exposure: stats.poisson.sf(k, e * value))
            assert row[f"P(>{threshold})"] == pytest.approx(exact, abs=0.005)
    assert (found[[*BAND, "mode"]] % 1 == 0).all(axis=None)
    assert found.equals(counts.predict(NEW, "observation", exceedance=[0, 3]))
    assert not found["mean"].equals(counts.predict(NEW, "observation", seed=5)["mean"])


def test_overrides_and_terms(counts):
    by_name = counts.predict(NEW.rename(columns={"e": "people"}), "observation", exposure="people")
    assert by_name.equals(counts.predict(NEW, "observation"))
    link = counts.predict(NEW, "link")
    np.testing.assert_allclose(counts.predict(NEW, "link", offset=2.0)["mean"], link["mean"] + 2)
    np.testing.assert_allclose(counts.predict(NEW)[BAND], np.exp(link[BAND]))
    parts = [counts.predict(NEW, "link", terms=name)["mean"] for name in ("fixed", "g")]
    np.testing.assert_allclose(sum(parts), link["mean"], atol=1e-10)
    alone = counts.predict(pd.DataFrame({"g": [3]}), "link", terms="g")
    np.testing.assert_allclose(alone.iloc[0], counts.random["g"].loc[3], atol=2e-3)


def test_trials_and_precision_weights():
    data = DATA.assign(n=20, k=DATA["count"].clip(upper=20))
    fit = inlavb.fit("k ~ x", data, family="binomial", trials="n")
    np.testing.assert_allclose(
        fit.predict(NEW, "observation", trials=50)["mean"], 50 * fit.predict(NEW)["mean"], rtol=0.01
    )
    assert fit.predict(NEW, exceedance=[-1, 0, 1, 2]).iloc[0, -4:].tolist() == [1, 1, 0, 0]
    with pytest.raises(InlavbError, match="column 'n'"):
        fit.predict(NEW, "observation")
    with pytest.raises(InlavbError, match="trials are impossible"):
        fit.predict(NEW, "observation", trials=2.5)
    fit = inlavb.fit("y ~ x", DATA, inlavb.families.Gaussian(weights="e"), priors={"gaussian.sd": p.Fixed(2)})
    np.testing.assert_allclose(fit.predict(NEW, "observation")["sd"] ** 2, fit.predict(NEW)["sd"] ** 2 + 4 / NEW.e)
    with pytest.raises(InlavbError, match="not positive"):
        fit.predict(NEW.assign(e=0), "observation")


def test_ordinal_classes():
    fit = inlavb.fit("grade ~ x", DATA, family="ordinal")
    found = fit.predict(NEW, "probability")["mean"].unstack()
    assert found.columns.tolist() == [10, 20, 30]
    np.testing.assert_allclose(found.sum(axis=1), 1)
    draws = fit.sample(20_000)
    lowest = special.expit(draws["ordinal.cut1"].to_numpy()[:, None] - np.outer(draws["x"], NEW.x))
    np.testing.assert_allclose(found[10], lowest.mean(axis=0), atol=0.004)
    np.testing.assert_allclose(fit.predict(NEW, "observation", exceedance=20)["P(>20)"], found[30], atol=0.006)


def test_empty_rows_and_geometry(counts):
    import geopandas

    gappy = NEW.reindex(["a", "gap", "b"])
    for scale in ("link", "observation"):
        found = counts.predict(gappy, scale, exceedance=1)
        assert found.notna().all(axis=1).tolist() == [True, False, True]
        assert counts.predict(NEW.iloc[:0], scale, exceedance=1).shape == (0, 7)
    places = geopandas.GeoDataFrame(NEW, geometry=geopandas.points_from_xy(NEW.u, NEW.v), crs=3857)
    places = places.set_axis([1, 1, 0, 0]).rename_geometry("spot")
    found = counts.predict(places)
    assert found.crs == places.crs and found.geometry.equals(places.geometry)
    np.testing.assert_array_equal(found["mean"], counts.predict(NEW)["mean"])


def test_many_rows_in_chunks(counts):
    many = NEW.iloc[[0, 0, 0]].assign(x=[-1, 0, 1]).iloc[np.arange(21_000) % 3]
    found = counts.predict(many, "observation")
    exact = counts.predict(many.iloc[:3])["mean"].to_numpy()[np.arange(21_000) % 3]
    assert np.sqrt(np.mean(((found["mean"] - exact) / found["sd"]) ** 2)) < 0.03


def test_exceedance_of_nodes_and_fitted_values(counts):
    nodes = counts.exceedance(0.1, "g")
    assert nodes[4] == pytest.approx(1 - counts.marginal("g", 4).cdf(0.1), abs=1e-3)
    assert counts.exceedance(counts.fitted["q0.975"][7])[7] == pytest.approx(0.025, abs=2e-3)
    np.testing.assert_allclose(counts.exceedance([2.0]), counts.exceedance([np.log(2)], scale="link"))


def test_a_predictor_can_take_over(counts, monkeypatch):
    def predict(posterior, layout, frame, scale, parts):
        return posterior.nodes(layout.components["g"].first + np.arange(len(frame)))

    monkeypatch.setattr(counts._state.predictor(None), "predict", predict, raising=False)
    np.testing.assert_allclose(counts.predict(NEW), counts.random["g"].iloc[:4], atol=1e-8)


def test_several_responses():
    fit = inlavb.fit(["y ~ x", "count ~ x"], DATA, ["gaussian", "poisson"])
    np.testing.assert_allclose(fit.predict(DATA, response="count"), fit.fitted.loc["count"], atol=1e-6)
    with pytest.raises(InlavbError, match="response="):
        fit.predict(DATA)


def test_draws_of_another_method_agree(counts):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inlavb.InlavbWarning)
        method = MCMC(draws=1000, chains=2)
        sampled = inlavb.fit("count ~ x + kind + (1 | g)", DATA, family="poisson", exposure="e", method=method)
    one, other = (fit.predict(NEW.iloc[:2], "observation") for fit in (counts, sampled))
    assert ((one["mean"] - other["mean"]).abs() < 0.1 * one["sd"]).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NEW.assign(kind="z"), {}, "'z'"),
        (NEW.drop(columns="x"), {}, "no column 'x'"),
        (NEW.assign(x=[1, np.nan, 1, 1]), {}, "row 'b'"),
        (NEW.drop(columns="e"), {"scale": "observation"}, "column 'e'"),
        (NEW.assign(e=-1), {"scale": "observation"}, "negative"),
        (NEW, {"scale": "links"}, "Did you mean 'link'"),
        (NEW, {"scale": "probability"}, "ordinal"),
        (NEW, {"exposure": 2}, "scale='observation'"),
        (NEW, {"scale": "observation", "trials": 2}, "takes no trials"),
        (NEW, {"terms": ["gg"]}, "Did you mean 'g'"),
        (NEW, {"terms": []}, "empty"),
        (NEW, {"exceedance": "high"}, "finite number"),
        (NEW, {"offset": [1, 2]}, "each of the 4 rows"),
        ([1, 2], {}, "frame"),
    ],
)
def test_bad_input(counts, data, options, message):
    with pytest.raises(InlavbError, match=message):
        counts.predict(data, **options)


@given(st.floats(0.05, 0.9), st.floats(-5, 5))
def test_summaries_of_lognormal_draws(spread, centre):
    exact = stats.lognorm(spread, scale=np.exp(centre))
    found = summarise(exact.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000))[0]
    wanted = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.5, 0.975]), np.exp(centre - spread**2)]
    np.testing.assert_allclose(found, wanted, atol=0.02 * exact.std())


def test_ordinal_predictions_do_not_depend_on_a_covariates_zero():
    """Far from zero, the cut points all but decide η, and a class's probability is of their difference."""
    generator = np.random.default_rng(1)
    centred = generator.normal(0, 5, 90)
    data = pd.DataFrame(
        {"age": 65 + centred, "y": np.digitize(0.15 * centred + generator.logistic(size=90), [-2, -0.7, 0.5, 2])}
    )
    new = pd.DataFrame({"age": [60.0, 65.0]})
    far, near = (inlavb.fit(formula, data, "ordinal") for formula in ("y ~ age", "y ~ I(age - 65)"))
    for scale in ("probability", "mean"):
        found, wanted = (fit.predict(new, scale)[["mean", "sd", *BAND]] for fit in (far, near))
        gaps = (found - wanted).div(wanted["sd"], axis=0).abs()
        assert gaps[["mean", "sd"]].max(axis=None) < 0.1
        assert gaps[BAND].max(axis=None) < 0.4  # Each fit may miss a middle class's ends by 0.2.
