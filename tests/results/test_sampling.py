import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import inlavb
from inlavb import InlavbError
from inlavb import priors as p

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"x": RNG.normal(size=600), "g": np.arange(600) % 250, "t": RNG.integers(0, 15, 600)})
DATA["y"] = DATA.x + RNG.normal(size=250)[DATA.g] + RNG.normal(size=600)
DATA["count"] = RNG.poisson(np.exp(0.3 * DATA.x + np.sin(DATA.t / 2) - 1))
HELD = {"gaussian.sd": p.Fixed(1), "g.sd": p.Fixed(1), "*": p.Normal(0, 1)}


@pytest.fixture(scope="module")
def walk():
    later = pd.DataFrame({"x": [0.0], "t": [17]}, index=[600])
    return inlavb.fit('count ~ x + f(t, model="rw1")', pd.concat([DATA, later]), family="poisson")


@pytest.fixture(scope="module")
def exact():
    design = np.c_[np.ones(600), DATA.x, np.eye(250)[DATA.g]]
    covariance = np.linalg.inv(design.T @ design + np.eye(252))
    return inlavb.fit("y ~ x + (1 | g)", DATA, priors=HELD), covariance @ design.T @ DATA.y, covariance


def test_moments_match_the_tables(walk):
    draws = walk.sample(20_000)
    table = pd.concat([walk.fixed, walk.hyper, walk.random["t"].rename(index="t[{}]".format)])
    assert draws.columns.tolist() == table.index.tolist() and "t[17]" in draws
    assert ((draws.mean() - table["mean"]).abs() < 0.035 * table["sd"]).all()
    np.testing.assert_allclose(draws.std(), table["sd"], rtol=0.04)
    for level in (0.025, 0.975):
        assert ((draws.quantile(level) - table[f"q{level}"]).abs() < 0.12 * table["sd"]).all()
    np.testing.assert_allclose(draws[[f"t[{t}]" for t in range(15)]].sum(axis=1), 0, atol=1e-8)


def test_new_rows_are_joint_with_the_parameters(walk):
    new = pd.DataFrame({"x": [2.0, np.nan], "t": [3, np.nan]}, index=["a", "gap"])
    draws = walk.sample(50, columns=["fixed"], data=new.iloc[:1].assign(t=3))
    nodes = walk.sample(50)
    np.testing.assert_allclose(draws["a"], draws["Intercept"] + 2 * draws["x"] + nodes["t[3]"])
    rates = walk.sample(50, data=new, scale="response")
    np.testing.assert_allclose(rates["a"], np.exp(draws["a"]))
    assert rates["gap"].isna().all()
    counts = walk.sample(20_000, data=new, scale="observation")["a"]
    assert counts.mean() == pytest.approx(walk.predict(new)["mean"]["a"], rel=0.03) and (counts % 1 == 0).all()


def test_seed_and_columns(walk):
    assert walk.sample(5).equals(walk.sample(5)) and not walk.sample(5).equals(walk.sample(5, seed=1))
    assert walk.sample(1, columns=["hyper", "x"]).columns.tolist() == ["x", "t.sd"]
    held = inlavb.fit("y ~ x", DATA, priors={"x": p.Fixed(0.7)})
    assert (held.sample(5)["x"] == 0.7).all()
    assert held.combine({"c": {"x": 2, "Intercept": 1}})["mean"]["c"] == pytest.approx(1.4 + held.fixed["mean"].iloc[0])


@given(st.lists(st.integers(1, 251), min_size=1, max_size=3), st.integers(0, 1000))
def test_combinations_match_a_dense_computation(exact, widths, seed):
    fit, mean, covariance = exact
    keys, rng = ["Intercept", "x", *(("g", label) for label in range(250))], np.random.default_rng(seed)
    matrix = np.array([rng.permutation((np.arange(252) < width) * rng.normal(size=252)) for width in widths])
    found = fit.combine({at: {key: w for key, w in zip(keys, row) if w} for at, row in enumerate(matrix)})
    np.testing.assert_allclose(found["mean"], matrix @ mean, atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(matrix @ covariance @ matrix.T), rtol=1e-7)


def test_contrasts_match_draws(walk):
    found = walk.combine({"rise": {("t", 3): 1, ("t", 9): -1}}).iloc[0]
    draws = walk.sample(20_000, columns="t")
    rise = draws["t[3]"] - draws["t[9]"]
    wanted = [rise.mean(), rise.std(), *rise.quantile([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(found.iloc[:5], wanted, atol=0.07 * found["sd"])
    frame = pd.DataFrame({"x": [1.0]}, index=["slope"])
    np.testing.assert_allclose(walk.combine(frame).iloc[0], walk.fixed.loc["x"], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.sample(0), "whole number"),
        (lambda fit: fit.sample(10**12), "GB"),
        (lambda fit: fit.sample(5, seed=-1), "seed"),
        (lambda fit: fit.sample(5, columns="xx"), "Did you mean 'x'"),
        (lambda fit: fit.sample(5, scale="response"), "data="),
        (lambda fit: fit.sample(5, columns="t", data={"x": [0], "t": [18]}), "jointly"),
        (lambda fit: fit.combine({"x": 1}), "dict of named"),
        (lambda fit: fit.combine({"a": {}}), "empty"),
        (lambda fit: fit.combine({"a": {"t": 1}}), r"\('t', label\)"),
        (lambda fit: fit.combine({"a": {("t", 99): 1}}), "no node 99"),
        (lambda fit: fit.combine({"a": {("t", 17): 1}}), "no response"),
        (lambda fit: fit.combine({"a": {"x": np.nan}}), "weight"),
    ],
)
def test_bad_input(walk, call, message):
    with pytest.raises(InlavbError, match=message):
        call(walk)
