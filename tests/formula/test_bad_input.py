"""Each mistake gets its own message, with the column, row or term."""

import re

import numpy as np
import pytest
from engine_checks import simulate

import inlavb
from inlavb import methods
from inlavb import priors as p

DATA = simulate(0, 40).set_axis([f"r{row}" for row in range(40)])
HALF = inlavb.Mesh([[0, 0], [1, 0], [1, 1]], [[0, 1, 2]])


def changed(column, value):
    data = DATA.astype({column: float})
    data.loc["r7", column] = value
    return {"data": data}


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ eest", {}, ["'eest'", "Did you mean 'east'"]),
        ("yy ~ x", {}, ["'yy'", "Did you mean 'y'"]),
        ("y ~ f(dya, model='rw1')", {}, ["'dya'", "Did you mean 'day'"]),
        ("y ~ f(day, model='rw3')", {}, ["'day'", "'rw3'", "Did you mean"]),
        ("y ~ f(day, model='rw2', cylic=True)", {}, ["'cylic'", "Did you mean 'cyclic'"]),
        ("y ~ (1 | g)", {"priors": {"g.sdd": p.Flat()}}, ["'g.sdd'", "Did you mean 'g.sd'", "gaussian.precision"]),
        ("y ~ (1 | g)", {"priors": {"g.sd": p.Flat(), "g.variance": p.Flat()}}, ["one hyperparameter"]),
        ("y ~ x", {"priors": {"x": p.Gamma(1, 1)}}, ["'x'", "Normal"]),
        ("y ~ x", {"family": "gausian"}, ["Did you mean 'gaussian'"]),
        ("y ~ x", {"method": "laplas"}, ["Did you mean 'laplace'"]),
        ("y ~ x", {"method": methods.VBC(["intercept"])}, ["Did you mean 'Intercept'"]),
        ("y ~ x", {"Ntrials": "n"}, ["'Ntrials'", "trials="]),
        ("y ~ x", {"prior": {}}, ["Did you mean 'priors'"]),
        ("y ~ x", {"defaults": "inla"}, ["Did you mean 'r-inla'"]),
        ("y ~ x", changed("x", np.nan), ["'x'", "missing", "'r7'"]),
        ("y ~ scale(x)", changed("x", np.inf), ["'x'", "infinite", "'r7'"]),
        ("y ~ np.log(z)", changed("z", 0), ["np.log(z)", "'r7'"]),
        ("y ~ C(g)", changed("g", np.nan), ["'g'", "missing", "'r7'"]),
        ("y ~ (1 | g)", changed("g", np.nan), ["'g'", "missing", "'r7'"]),
        ("y ~ f(east, north, model='matern')", changed("east", np.nan), ["'east'", "missing", "'r7'"]),
        ("y ~ f(east, north, model='matern')", changed("north", -np.inf), ["'north'", "infinite", "'r7'"]),
        ("y ~ x", changed("y", np.inf), ["'y'", "infinite", "'r7'"]),
        ("count ~ x", changed("count", -1) | {"family": "poisson"}, ["'count'", "negative", "'r7'"]),
        ("count ~ x", changed("count", 1.5) | {"family": "poisson"}, ["'count'", "fractional", "'r7'"]),
        ("count ~ x", changed("n", -1) | {"family": "poisson", "exposure": "n"}, ["'n'", "negative", "'r7'"]),
        ("count ~ x", {"family": "poisson", "exposure": "nn"}, ["'nn'", "Did you mean 'n'"]),
        ("count ~ x", {"family": "poisson", "trials": "n"}, ["takes no trials"]),
        ("y ~ x", {"weights": [1, 2]}, ["weights", "40 rows"]),
        ("hits ~ x", changed("hits", 9) | {"family": "binomial", "trials": "n"}, ["'hits'", "trials", "'r7'"]),
        ("Surv(time, event) ~ x", changed("time", 0) | {"family": "weibull"}, ["'time'", "not positive", "'r7'"]),
        ("Surv(time, event + 1) ~ x", {"family": "coxph"}, ["coded 1 and 2", "== 2"]),
        ("Surv(time, event, entry=z) ~ x", {"family": "coxph"}, ["entry", "'r0'"]),
        ("Surv(time, event) ~ x", {}, ["survival family"]),
        ("y ~ x + one", {"data": DATA.assign(one=3)}, ["'one'", "constant"]),
        ("y ~ x + k", {"data": DATA.assign(k="a")}, ["'k'", "constant"]),
        ("y ~ x + twin", {"data": DATA.assign(twin=2 * DATA.x + 1)}, ["'twin'", "duplicates 'x'"]),
        ("y ~ x", {"data": DATA.rename(columns={"z": "x"})}, ["several columns named 'x'"]),
        ("y ~ f(east, north, model='matern', mesh=HALF)", {}, ["'space'", "outside the mesh", "'r"]),
        ("y ~ f(east, north, model='matern', max_edge=5e-5)", {}, ["'space'", "2,000,000"]),
        ("y ~ f(space, model='matern')", {}, ["'space'", "GeoDataFrame"]),
        ("y ~ f(z, model='rw2', cyclic=True)", {}, ["'z'", "period="]),
        ("y ~ x:f(z, model='rw2')", {}, ["by=x"]),
        ("y ~ f(z, model='rw2'", {}, ["closing )"]),
        ("y + x", {}, ["one ~"]),
        ("I(0 * count) ~ x", {"family": "poisson"}, ["'Intercept'", "did not converge", "proper prior"]),
        ("twice ~ x", {"data": DATA.assign(twice=2 * DATA.x)}, ["'gaussian.sd'", "did not converge"]),
        ("y ~ x", {"data": DATA.assign(y=np.nan)}, ["No row", "'y'"]),
    ],
)
def test_message(formula, options, words):
    with pytest.raises(inlavb.InlavbError) as caught:
        inlavb.fit(formula, **{"data": DATA} | options)
    assert all(word in str(caught.value) for word in words), caught.value


def test_a_model_too_large_for_memory_names_its_term(monkeypatch):
    monkeypatch.setenv("INLAVB_MEMORY_GB", "0.0005")
    with pytest.raises(inlavb.InlavbError, match=r"term 'space', with [\d,]+ nodes"):
        inlavb.fit("y ~ (1 | g) + f(east, north, model='matern')", DATA)


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("I(count * (g > 2)) ~ x + I(g <= 2)", "poisson", "I(g <= 2)"),
        ("I(count * (g > 2)) ~ x + I(g > 2)", "poisson", "I(g > 2)"),
        ("above ~ x", "binomial", "x"),
        ("Surv(time, event * (g > 2)) ~ I(g <= 2)", "coxph", "I(g <= 2)"),
    ],
)
def test_separation_gives_finite_intervals_and_a_warning(formula, family, name):
    with pytest.warns(inlavb.InlavbWarning, match=re.escape(f"The data bound {name!r} on one side only")):
        fit = inlavb.fit(formula, DATA.assign(above=DATA.x > 0), family)
    assert np.isfinite(fit.fixed).all(axis=None)
    assert not fit.check().ok and "one side only" in " ".join(repr(fit).split())
