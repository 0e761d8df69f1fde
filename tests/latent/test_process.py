import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

import inlavb
from inlavb import priors as p
from inlavb._spatial.correlation import Correlation
from inlavb.latent._process import _Dense, _NewPlaces

HELD = {"space.range": p.Fixed(0.4), "space.sd": p.Fixed(1.3), "gaussian.sd": p.Fixed(0.3), "*": p.Normal(0, 2)}


def bessel(distances, nu):
    scaled = np.sqrt(8 * nu) * np.maximum(distances, 1e-300)
    with np.errstate(all="ignore"):
        found = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    return np.where(distances == 0, 1.0, found)


def covariance(one, other, nu):
    distances = cdist(one[["u", "v"]], other[["u", "v"]])
    return 1.3**2 * (bessel(distances / 0.4, nu) + 1e-6 * (distances == 0))


def survey(count, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(size=(count, 3)), columns=["u", "v", "a"])
    frame["g"] = random.integers(2, size=count)
    return frame.assign(y=frame.a + np.sin(5 * frame.u) + np.cos(4 * frame.v) + random.normal(0, 0.3, count))


@given(st.sampled_from([0.5, 1.5, 2.5]) | st.floats(0.05, 25))
def test_correlation_is_the_bessel_form(nu):
    distances = np.r_[0, np.geomspace(1e-7, 40, 500)]
    np.testing.assert_allclose(Correlation(nu)(distances), bessel(distances, nu), atol=1e-12, rtol=0)


@pytest.mark.parametrize("nu", [1e6, np.inf])
def test_correlation_tends_to_the_squared_exponential(nu):
    distances = np.linspace(0, 3, 50)
    np.testing.assert_allclose(Correlation(nu)(distances), np.exp(-2 * distances**2), atol=1e-6)


@pytest.mark.parametrize("nu", [0.5, 1.0, 3.7])
def test_precision_and_determinant(nu):
    frame = survey(40)
    structure = _Dense(frame[["u", "v"]].to_numpy(), Correlation(nu))
    values, dense = {"range": np.array([0.4]), "sd": np.array([1.3])}, covariance(frame, frame, nu)
    np.testing.assert_allclose(structure.matrix(values) @ dense, np.eye(40), atol=1e-5)
    assert structure.log_determinant(values)[0] == pytest.approx(-np.linalg.slogdet(dense)[1], abs=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(structure)).weights(values), structure.weights(values))


@pytest.mark.parametrize(("nu", "reach"), [(1.0, 0.3), (20.0, 5.0), (np.inf, 100.0), (0.5, 1e-4)])
def test_differences_in_the_range_are_smooth(nu, reach):
    random = np.random.default_rng(1)
    structure = _Dense(random.uniform(size=(200, 2)), Correlation(nu))
    field = structure.root(reach) @ random.standard_normal(200)

    def density(shift):
        values = {"range": np.array([reach * np.exp(shift)]), "sd": np.ones(1)}
        return (structure.log_determinant(values)[0] - field @ structure.matrix(values) @ field) / 2

    fine, coarse = ((density(step) - density(-step)) / (2 * step) for step in (1e-4, 3e-3))
    assert fine == pytest.approx(coarse, abs=0.01)


@pytest.mark.parametrize("options", ["", ", by=a", ", replicate=g"])
def test_prediction_is_kriging(options):
    frame, new = survey(60), survey(30, 1)
    frame.loc[:9, ["u", "v"]] = frame.loc[10:19, ["u", "v"]].to_numpy() + np.repeat([0, 1e-12], 5)[:, None]
    new.loc[:4, ["u", "v"]] = frame.loc[20:24, ["u", "v"]].to_numpy()
    new = pd.concat([new, new.tail(3)], ignore_index=True)

    def kernel(one, other):
        factor = {
            "": 1,
            ", by=a": np.outer(one.a, other.a),
            ", replicate=g": one.g.to_numpy()[:, None] == other.g.values,
        }
        return covariance(one, other, 1.2) * factor[options] + 4 + 4 * np.outer(one.a, other.a)

    fit = inlavb.fit(f'y ~ a + f(u, v, model="gp", nu=1.2{options})', frame, priors=HELD)
    slopes = np.linalg.solve(kernel(frame, frame) + 0.09 * np.eye(60), kernel(frame, new))
    found = fit.predict(new)
    np.testing.assert_allclose(found["mean"], frame.y @ slopes, atol=1e-5)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(kernel(new, new) - kernel(new, frame) @ slopes), atol=1e-5)
    assert len(fit.random["space"]) == 55 * (1 + ("replicate" in options))


@pytest.mark.parametrize("count", [6, 2100])
def test_draws_at_new_places(count):
    frame, new = survey(15), survey(count, 1)
    new.loc[1, ["u", "v"]] = new.loc[0, ["u", "v"]] + 1e-3
    places = _NewPlaces(_Dense(frame[["u", "v"]].to_numpy(), Correlation(0.5)), new[["u", "v"]].to_numpy())
    values, fields = {"range": np.array([0.4]), "sd": np.array([1.3])}, np.tile(frame.y, (4000, 1))
    draws, new = places.draw(values, fields, np.random.default_rng(0))[:, :6], new.head(6)
    slopes = np.linalg.solve(covariance(frame, frame, 0.5), covariance(frame, new, 0.5))
    expected = covariance(new, new, 0.5) - covariance(new, frame, 0.5) @ slopes
    np.testing.assert_allclose(draws.mean(axis=0), frame.y @ slopes, atol=0.07)
    np.testing.assert_allclose(draws.var(axis=0), np.diag(expected), rtol=0.1)
    joint = 6 if count == 6 else 2
    np.testing.assert_allclose(np.cov(draws.T)[:joint, :joint], expected[:joint, :joint], atol=0.1)


def test_many_new_places_agree_with_a_few():
    fit, new = inlavb.fit('y ~ f(u, v, model="gp")', survey(30), priors=HELD), survey(50_000, 1)
    np.testing.assert_allclose(fit.predict(new).iloc[::5000], fit.predict(new.iloc[::5000]), atol=1e-8)


def test_row_order_and_units_do_not_matter():
    frame = survey(50).assign(y=lambda frame: np.random.default_rng(0).poisson(np.exp(frame.y)))
    moved = frame.sample(frac=1, random_state=0).assign(u=lambda one: 1e3 * one.u + 5e6, v=lambda one: 1e3 * one.v)
    one, other = (inlavb.fit('y ~ a + f(u, v, model="gp")', rows, "poisson") for rows in (frame, moved))
    np.testing.assert_allclose(one.random["space"], other.random["space"], atol=2e-3)
    np.testing.assert_allclose(one.hyper["q0.5"] * [1e3, 1], other.hyper["q0.5"], rtol=2e-3)


def test_rows_without_a_response_are_kriged():
    frame = survey(40)
    gaps = frame.assign(y=frame.y.where(frame.index >= 5))
    with_gaps, without = (inlavb.fit('y ~ f(u, v, model="gp")', rows, priors=HELD) for rows in (gaps, frame[5:]))
    np.testing.assert_allclose(with_gaps.fitted[:5], without.predict(frame[:5]), atol=1e-8)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (survey(1501), "", '1,501 distinct locations.*1,500.*"matern".*"basis"'),
        (survey(9).assign(u=1.0, v=2.0), "", "one place"),
        (survey(9), ", nu=0", "Term 'space': nu=0 is no smoothness"),
        (survey(9), ", nu='1'", "no smoothness"),
        (survey(9), ", nu=float('nan')", "no smoothness"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(f'y ~ f(u, v, model="gp"{options})', frame)
