import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import inlavb
from inlavb import InlavbError, InlavbWarning, priors
from inlavb._build import build_model
from inlavb._inference.conditional.laplace import Laplace
from inlavb.priors._covariance import Covariance, CovarianceParameter

TAGGED = ["a ~ t + (1 + t | p | id)", "b ~ t + (1 | p | id)"]


def visits(subjects=40, seed=0):
    generator = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), generator.integers(1, 9, subjects))
    effects = generator.multivariate_normal(np.zeros(3), [[1, 0.3, 0.6], [0.3, 0.5, 0], [0.6, 0, 1]], subjects)[ids]
    t, noise = generator.uniform(0, 3, len(ids)), generator.standard_normal((2, len(ids)))
    a, b = 1 + t + effects[:, 0] + effects[:, 1] * t + 0.4 * noise[0], effects[:, 2] - t + 0.5 * noise[1]
    data = pd.DataFrame({"id": ids, "t": t, "a": a, "b": b, "n": 4, "k": generator.integers(0, 5, len(ids))})
    return data.assign(a=data.a.where(data.id != 3), b=data.b.where(generator.random(len(ids)) < 0.8))


def build(formula, data, family="gaussian", chosen=None, defaults="weak", **by_row):
    return build_model(formula, data, family, by_row, chosen, defaults, {})


def covariance(order, prior):
    labels = tuple("abcde"[:order])
    return Covariance("g.cov", CovarianceParameter("cov", prior, labels=labels, sds=(1.0,) * order))


@given(st.integers(1, 5), st.integers(0, 1000))
def test_inverse_wishart_density_with_its_jacobian(order, seed):
    generator = np.random.default_rng(seed)
    scale = stats.wishart(order + 2, np.eye(order)).rvs(random_state=seed).reshape(order, order)
    hyper = covariance(order, priors.InverseWishart(order + 1.5, scale))
    theta, shifts = generator.normal(0, 0.7, (1, hyper.size)), 1e-6 * np.eye(hyper.size)
    slopes = (hyper.matrix(theta + shifts) - hyper.matrix(theta - shifts))[:, *np.triu_indices(order)] / 2e-6
    wanted = stats.invwishart(order + 1.5, scale).logpdf(hyper.matrix(theta)[0]) + np.linalg.slogdet(slopes)[1]
    assert hyper.log_prior(theta)[0] == pytest.approx(wanted, abs=1e-5)
    np.testing.assert_allclose(hyper.theta(hyper.matrix(theta)), theta, atol=1e-9)


def test_huang_wand_has_half_t_sds_and_uniform_correlations():
    hyper = covariance(2, priors.HuangWand(2, [3, 0.5]))
    axes = np.linspace(-14, 11, 101), np.linspace(-16, 9, 101), np.linspace(-9, 9, 73)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    density = np.exp(hyper.log_prior(grid.reshape(-1, 3))).reshape(grid.shape[:3]) * 0.25**2
    for axis, scale in enumerate([3, 0.5]):
        sd = np.exp(axes[axis])
        np.testing.assert_allclose(density.sum(axis=(1 - axis, 2)), 2 * stats.t(2, 0, scale).pdf(sd) * sd, atol=1e-4)
    np.testing.assert_allclose(density.sum(axis=(0, 1)), 0.5 / np.cosh(axes[2]) ** 2, atol=1e-4)


def test_gaussian_markers_equal_a_dense_computation():
    data = visits(12)
    frames = [data, data[data.id != 5].sample(frac=1, random_state=1)]
    model = build(TAGGED, frames, chosen={"*": priors.Normal(0, 2)}).model
    theta = model.hypers.initial + np.random.default_rng(0).normal(0, 0.4, model.hypers.size)
    values = {name: hyper.value(theta[None, model.hypers.places[name]])[0] for name, hyper in model.hypers.all.items()}
    first, second = frames[0].dropna(subset="a"), frames[1].dropna(subset="b")
    is_a, t, ids = np.r_[[1] * len(first), [0] * len(second)], np.r_[first.t, second.t], np.r_[first.id, second.id]
    fixed = np.c_[is_a, is_a * t, 1 - is_a, (1 - is_a) * t]
    loadings = fixed[:, :3] @ values["id.cov"]
    total = 4 * fixed @ fixed.T + (ids[:, None] == ids) * (loadings @ loadings.T)
    total += np.diag(np.where(is_a, values["a:gaussian.sd"], values["b:gaussian.sd"]) ** 2)
    wanted = stats.multivariate_normal(cov=total).logpdf(np.r_[first.a, second.b]) + model.hypers.log_prior(theta[None])
    laplace, shifts = Laplace(model), 1e-5 * np.eye(len(theta))
    point = laplace(theta[None], None)[0]
    assert point.log_density == pytest.approx(wanted[0], abs=1e-7)
    above, below = ([one.log_density for one in laplace(theta + sign * shifts, None)] for sign in (1, -1))
    np.testing.assert_allclose(point.gradient, np.subtract(above, below) / 2e-5, atol=1e-4)


def test_names_and_recovery():
    fit = inlavb.fit(TAGGED, visits(250))
    truth = {"a:gaussian.sd": 0.4, "b:gaussian.sd": 0.5, "id.sd[a:Intercept]": 1, "id.sd[a:t]": 0.5**0.5}
    truth |= {"id.sd[b:Intercept]": 1, "id.cor[a:Intercept,a:t]": 0.3 / 0.5**0.5}
    truth |= {"id.cor[a:Intercept,b:Intercept]": 0.6, "id.cor[a:t,b:Intercept]": 0}
    assert fit.hyper.index.tolist() == list(truth)
    assert ((fit.hyper["mean"] - pd.Series(truth)).abs() < 3 * fit.hyper["sd"]).all()
    assert fit.fixed.index.tolist() == ["a:Intercept", "a:t", "b:Intercept", "b:t"]
    effects = fit.random["id"]
    assert effects.loc[(3, "a:t"), "sd"] > effects.xs("a:t", level="effect")["sd"].median()  # It has no marker a.
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).hyper, fit.hyper)


def test_names_without_a_tag_and_with_two():
    data = visits()
    assert list(build({"x": "a ~ (1 + t | id)", "y": "b ~ (1 | id)"}, data).effects) == ["x:id", "y:id"]
    assert list(build([f"{y} ~ (1 | p | id) + (0 + t | q | id)" for y in "ab"], data).effects) == ["id_p", "id_q"]
    assert list(build("a ~ (1 | id) + (0 + t | id)", data).effects) == ["id_iid", "id_t"]


def test_one_slope_equals_the_iid_term():
    data = visits()
    slope = inlavb.fit("a ~ t + (0 + t | id)", data, defaults="r-inla")
    same = inlavb.fit("a ~ t + f(id, by=t)", data, defaults="r-inla")
    np.testing.assert_allclose(slope.hyper.loc["id.sd[t]"][:5], same.hyper.loc["id.sd"][:5], rtol=5e-3)


def test_defaults_do_not_depend_on_units():
    data = visits()
    one, other = (
        inlavb.fit("a ~ t + (1 + t | id)", frame) for frame in (data, data.assign(a=data.a * 1e3, t=data.t / 50))
    )
    np.testing.assert_allclose(other.hyper["q0.5"] / [1e3, 1e3, 5e4, 1], one.hyper["q0.5"], atol=5e-3)


def test_options_go_to_their_formulas():
    data, formulas = visits(), {"a": "a ~ t", "k": "k ~ t"}
    for trials in ("n", [None, "n"], {"k": "n"}, [None, data.n.to_numpy()], data.n.tolist()):
        predictors = build(formulas, data, {"k": "binomial", "a": "gaussian"}, trials=trials).predictors
        assert (predictors["k"].observations.response.trials == 4).all()
        assert (predictors["a"].observations.response.trials == 1).all()


def test_a_singular_covariance_is_reported():
    data = visits(120)
    level, noise = np.random.default_rng(1).standard_normal(120)[data.id], np.random.default_rng(2).normal
    data = data.assign(a=level + noise(0, 0.1, len(data)), b=2 * level + noise(0, 0.1, len(data)))
    with pytest.warns(InlavbWarning, match="'id.cov' is close to singular: the effects 'a:Intercept', 'b:Intercept'"):
        fit = inlavb.fit(["a ~ (1 | p | id)", "b ~ (1 | p | id)"], data)
    assert 0.99 < fit.hyper.loc["id.cor[a:Intercept,b:Intercept]", "q0.025"] < 1
    # Each subject's noise is mirrored about time 0, so that all their slopes are exactly equal.
    mirrored = pd.concat([data, data.assign(t=-data.t)], ignore_index=True)
    with pytest.warns(InlavbWarning, match="the sd of 't' may be 0"):
        inlavb.fit("a ~ t + (1 + t | id)", mirrored)


DATA = visits()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TAGGED, {"family": ["gaussian"] * 3}, "length 2, but family= has length 3"),
        (TAGGED, {"data": [DATA]}, "length 2, but data= has length 1"),
        (TAGGED, {"weights": ["n", None, None]}, "weights= has length 3"),
        (TAGGED, {"family": {"a": "gaussian"}}, "formulas are a list"),
        (TAGGED, {"trials": "n"}, "takes no trials"),
        ({"a": "a ~ t", "b": "b ~ t"}, {"family": {"a": "gaussian"}}, "no entry for the formula 'b'"),
        ({"a": "a ~ t"}, {"weights": {"c": "n"}}, "names no formula"),
        ({"a:b": "a ~ t"}, {}, "no colon"),
        ("a ~ t", {"family": ["gaussian"]}, "one formula"),
        ([], {}, "no formula"),
        (["a ~ t", "a ~ 1"], {}, "Name them in a dict"),
        (["a ~ (1 | p | id)", "b ~ (1 | p | k)"], {}, "tag 'p' is used with the grouping columns 'id', 'k'"),
        (["a ~ (1 | p | id) + (0 + t | p | id)"], {}, "twice in one formula|Two terms"),
        (TAGGED, {"data": DATA.assign(b=np.nan)}, "No row has a value of the response 'b'"),
        (TAGGED, {"data": [DATA, DATA.assign(id=DATA.id.astype(str))]}, "numbers in one frame"),
        ("a ~ (1 + n | id)", {}, "'n' is constant"),
        ("a ~ (0 | id)", {}, "has no effect"),
        ("a ~ (1 + b | id)", {}, "'b' is missing in rows"),
        ("a ~ (0 + C(id) | k)", {}, "limit is 30"),
        (TAGGED, {"priors": {"id.cov": priors.PCSd(1, 0.01)}}, "give HuangWand"),
        (TAGGED, {"priors": {"id.cov": priors.HuangWand(2, [1, 1])}}, "for 2 effects, but there are 3"),
        (TAGGED, {"priors": {"id.cov": priors.InverseWishart(2, 1)}}, "df above 2"),
        (TAGGED, {"priors": {"a:gaussian.sd": priors.HuangWand(2, 1)}}, "for a covariance matrix"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(InlavbError, match=message):
        inlavb.fit(formula, **({"data": DATA} | options))


@pytest.mark.parametrize("scale", [0, "x", [], [1, -1], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.nan])
def test_bad_scales(scale):
    with pytest.raises(InlavbError, match="has scale="):
        priors.InverseWishart(4, scale)
