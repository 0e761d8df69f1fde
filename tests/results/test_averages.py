"""`effect`, `contrast` and `aggregate`, against sums over the rows of explicit draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb import InlavbError, families
from inlavb._inference.posteriors import field_draws, mixture
from inlavb._results.prediction import averages, joint, tangent


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    group = np.arange(240) % 12
    x = generator.normal(size=240)
    arm = generator.choice(["a", "b"], 240)
    chance = special.expit(x + (arm == "b") + generator.normal(0, 0.7, 12)[group])
    columns = {"x": x, "arm": arm, "g": group, "region": np.array(list("NSE"))[group % 3], "size": 1.0 + group}
    return pd.DataFrame(columns | {"y": generator.binomial(3, chance)}, generator.permutation(240) + 500)


@pytest.fixture(scope="module")
def fit(data):
    return inlavb.fit("y ~ x + arm + (1 | g)", data, "binomial", trials=3)


def chances(fit, rows):
    return fit.sample(6000, data=rows, scale="response", seed=1)


def assert_summarises(row, draws, tolerance=0.12):
    wanted = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(row[["mean", "sd", "q0.025", "q0.975"]], wanted, rtol=0, atol=tolerance * draws.std())


def test_effect_by_a_column_outside_the_formula(fit, data):
    table = fit.effect("x", [-1, 2], by="region")
    assert table.index.names == ["x", "region"]
    assert_summarises(table.loc[2, "S"], chances(fit, data[data.region == "S"].assign(x=2)).mean(axis=1))


def test_contrasts_share_their_draws_even_of_an_unseen_group(fit, data):
    rows = data.head(20).assign(g=99)
    both = chances(fit, pd.concat([rows.assign(arm="b"), rows.assign(arm="a")], ignore_index=True)).to_numpy()
    first, second = both[:, :20].mean(axis=1), both[:, 20:].mean(axis=1)
    assert_summarises(fit.contrast(rows, {"arm": ["b", "a"]}).loc["a"], second - first, 0.2)
    assert_summarises(fit.contrast(rows, {"arm": ["b", "a"]}, ratio=True).loc["a"], second / first, 0.2)


def test_totals_and_exceedance(fit, data):
    totals = (chances(fit, data) * data["size"]).loc[:, data.region == "N"].sum(axis=1)
    table = fit.aggregate("region", "size", total=True, exceedance=totals.quantile(0.7))
    assert_summarises(table.loc["N"], totals)
    assert table.iloc[:, -1]["N"] == pytest.approx(0.3, abs=0.03)
    assert fit.aggregate(["region", "arm"]).index.tolist()[:2] == [("E", "a"), ("E", "b")]


def test_small_batches_factorise_each_of_a_few_points_once(fit, monkeypatch):
    whole = fit.aggregate("region")
    made = []
    factorise = field_draws.factorise_points
    monkeypatch.setattr(field_draws, "factorise_points", lambda *given: made.extend(given[2]) or factorise(*given))
    monkeypatch.setattr(field_draws, "_BATCH_NUMBERS", 0)
    monkeypatch.setattr(mixture, "_FACTORISING_WORK", 0)
    monkeypatch.setattr(mixture, "_FEWEST_FACTORISED", 4)
    monkeypatch.setattr(joint, "_FIELD_NUMBERS", 5000)
    batched = fit.aggregate("region")
    assert len(made) == len(set(made)) <= 4 < len(fit._posterior.integration.points)
    assert ((batched - whole).iloc[:, :5].abs().max(axis=1) < 0.15 * whole["sd"]).all()


def test_the_shortcut_for_many_rows_agrees(fit, monkeypatch):
    exact = fit.effect("x", [-2, 0, 1])
    taken = []
    monkeypatch.setattr(averages, "_QUICK", 0)
    monkeypatch.setattr(averages, "by_tangent", lambda *given: taken.append(tangent.by_tangent(*given)) or taken[-1])
    quick = fit.effect("x", [-2, 0, 1])
    assert any(one is not None for one in taken)
    assert ((quick - exact).iloc[:, :5].abs().max(axis=1) < 0.15 * exact["sd"]).all()


def test_a_lag_models_contrast_is_its_total_impact():
    fit = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', inlavb.datasets.load("columbus"))
    found, wanted = fit.contrast(None, {"INC": [10, 11]}).iloc[0], fit.impacts().loc["total", "INC"]
    np.testing.assert_allclose(found[:5], wanted[:5], atol=0.2 * wanted["sd"])


def test_the_mean_follows_a_parameters_formula(data):
    counts = data.assign(y=np.random.default_rng(1).poisson(5, 240) * (data.y > 1))
    fit = inlavb.fit("y ~ 1", counts, families.ZeroInflatedPoisson(probability="~ x"), method="laplace")
    wanted = fit.predict(pd.DataFrame({"x": [-1.0, 1.0]}), "mean")
    np.testing.assert_allclose(fit.effect("x", [-1, 1], quantity="mean")["mean"], wanted["mean"], rtol=0.02)


@pytest.mark.parametrize(("family", "quantity"), [("ordinal", "probability"), ("categorical", "response")])
def test_each_class_has_its_average_probability(data, family, quantity):
    fit = inlavb.fit("y ~ x", data.assign(y=data.y.clip(1)), family, method="laplace")
    wanted = fit.predict(pd.DataFrame({"x": [-1, 1]}), "probability")["mean"].to_numpy()
    np.testing.assert_allclose(fit.effect("x", [-1, 1], quantity=quantity)["mean"], wanted, atol=0.005)
    table = fit.aggregate("arm", data=data.head(30).assign(x=1), quantity=quantity)
    np.testing.assert_allclose(table.loc["b", "mean"], wanted[3:], atol=0.005)


def test_other_columns_are_not_saved_nor_trusted_after_an_edit(fit, data, tmp_path):
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    with pytest.raises(InlavbError, match=r"by=data\['region'\]"):
        loaded.aggregate("region")
    pd.testing.assert_frame_equal(loaded.aggregate(data.region.sort_index()), fit.aggregate("region"), atol=1e-3)

    own = data.copy()
    edited = inlavb.fit("y ~ x", own)
    own.iloc[:] = own.iloc[::-1].to_numpy()
    with pytest.raises(InlavbError, match="edited"):
        edited.aggregate("region")
    pd.testing.assert_frame_equal(edited.update().fixed, edited.fixed, atol=5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("y"), "Choose from 'x', 'arm', 'g'"),
        (lambda fit: fit.effect("arm", ["c"]), "no level 'c'.*'a', 'b'"),
        (lambda fit: fit.effect("x", ["low"]), "Give numbers"),
        (lambda fit: fit.effect("x", by="regoin"), "Did you mean 'region'"),
        (lambda fit: fit.contrast(None, {"x": [1]}), "at least two"),
        (lambda fit: fit.contrast(None, {"g": [98, 99]}), "no node"),
        (lambda fit: fit.contrast(None, {"x": [0, 1]}, "risk"), "'response'"),
        (lambda fit: fit.contrast(None, {"x": [0, 1]}, times=[3]), "Drop times="),
        (lambda fit: fit.aggregate("region", "x"), "negative"),
        (lambda fit: fit.aggregate("region", np.zeros(240)), "all 0"),
        (lambda fit: fit.aggregate([1, 2, 3]), "each of the 240 rows"),
        (lambda fit: fit.aggregate([None] * 240), "missing in rows"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(InlavbError, match=message):
        call(fit)
