"""Terms and coefficients whose flat directions cancel, as those of age, period and cohort do."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import inlavb
from inlavb import priors

APC = "f(age, model='rw2') + f(t, model='rw2') + f(cohort, model='rw2')"


def make_data():
    generator = np.random.default_rng(3)
    data = pd.DataFrame({"t": np.arange(192) % 24, "age": np.arange(192) // 24, "x": generator.random(192)})
    data["cohort"] = data.t - data.age
    eta = 0.2 * data.age + 0.3 * np.sin(data.t / 4) + 0.3 * np.cos(data.cohort / 5)
    return data.assign(
        sex=generator.integers(2, size=192),
        y=eta + 0.5 * generator.normal(size=192),
        count=generator.poisson(5 * np.exp(eta)),
        grade=np.digitize(eta + generator.logistic(size=192), [0, 1.5]),
        time=generator.exponential(np.exp(-eta)),
    )


DATA = make_data()


def summary(fit):
    return " ".join(str(fit).split())


def test_the_predictor_is_that_of_dense_algebra_and_the_cohorts_have_no_trend():
    sds = {"age": 0.05, "t": 0.1, "cohort": 0.02}
    held = {f"{name}.sd": priors.Fixed(sd) for name, sd in sds.items()} | {"gaussian.sd": priors.Fixed(0.5)}
    fit = inlavb.fit("y ~ " + APC.replace("')", "', scale=False)"), DATA, priors=held)
    designs = [pd.get_dummies(DATA[name]).to_numpy(float) for name in sds]
    bends = [np.diff(np.eye(one.shape[1]), 2, axis=0) / sd for one, sd in zip(designs, sds.values())]
    design = np.hstack(designs)
    precision = design.T @ design / 0.25 + block_diag(*(one.T @ one for one in bends))
    covariance = design @ np.linalg.pinv(precision, 1e-12, hermitian=True) @ design.T
    np.testing.assert_allclose(fit.fitted["mean"], covariance @ DATA.y / 0.25, atol=1e-6)
    np.testing.assert_allclose(fit.fitted["sd"], np.sqrt(np.diag(covariance)), rtol=1e-5)
    cohorts = fit.random["cohort"]
    np.testing.assert_allclose(np.polyfit(cohorts.index, cohorts["mean"], 1), 0, atol=1e-8)
    assert "cohort: its linear trend is not identified, since it is aliased with 'age', 't'" in summary(fit)


def test_the_order_of_the_terms_moves_only_trends_and_a_saved_fit_keeps_them(tmp_path):
    fit = inlavb.fit(f"count ~ {APC}", DATA, "poisson", method="laplace")
    other = inlavb.fit("count ~ " + " + ".join(APC.split(" + ")[::-1]), DATA, "poisson", method="laplace")
    later = pd.DataFrame({"t": [24, 27], "age": [0, 3], "cohort": 24})
    np.testing.assert_allclose(other.hyper["q0.5"][::-1], fit.hyper["q0.5"], rtol=0.02)
    np.testing.assert_allclose(other.predict(later, "link"), fit.predict(later, "link"), atol=0.01)
    assert max(table["sd"].max() for table in fit.random.values()) < 0.3

    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.sample(3), fit.sample(3), atol=1e-6)


SEASONS = "f(t, model='seasonal', period=4) + f(t, model='seasonal', period=8, name='long')"
CHAIN = np.eye(8, k=1) + np.eye(8, k=-1)
BY_SEX = APC.replace("')", "', replicate=sex)")


@pytest.mark.parametrize(
    ("formula", "family", "given", "note"),
    [
        (f"y ~ {SEASONS}", "gaussian", {}, "long: its seasonal pattern is not identified"),
        ("y ~ f(t, model='rw1', constrain=False)", "gaussian", {}, "its level is not identified"),
        ("grade ~ f(t, model='rw1', constrain=False)", "ordinal", {}, "aliased with the cut points"),
        ("y ~ t + f(t, model='rw2', name='bend')", "gaussian", {"t": priors.Flat()}, "A constraint holds it"),
        ("y ~ t + f(t, model='rw2', name='bend')", "gaussian", {}, "Only the coefficients' priors"),
        ("y ~ f(x, model='rw2') + f(I(1 - 2 * x), model='rw2', name='z')", "gaussian", {}, "z: its linear trend"),
        (f"y ~ t + {APC}", "gaussian", {}, "cohort: its linear trend is not identified"),
        (f"y ~ {APC} + f(age, model='sar', graph=CHAIN, replicate=t)", "gaussian", {}, "cohort: its linear trend"),
        (f"y ~ 0 + {APC}", "gaussian", {}, "cohort: its linear trend"),
        (f"y ~ sex + {BY_SEX}", "gaussian", {}, "cohort: its linear trend"),
        (f"Surv(time, time > 0) ~ {APC}", "exponential", {}, "cohort: its linear trend"),
    ],
)
def test_other_aliases_are_settled_without_a_warning(formula, family, given, note):
    fit = inlavb.fit(formula, DATA, family, priors=given, method="laplace")
    assert note in summary(fit)
    assert fit.linear_predictor["sd"].max() < 1  # A vague prior would give about 10.


def test_terms_that_the_data_tell_apart_get_no_note():
    fit = inlavb.fit("y ~ x + f(age, model='rw2') + f(cohort, model='rw2')", DATA, method="laplace")
    assert "identified" not in summary(fit)
