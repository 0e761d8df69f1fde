"""The formula language: what it means, what replays on new rows, and what it refuses."""

import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inlavb
from inlavb import InlavbError
from inlavb import priors as p
from inlavb._build import build_model

_generator = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": _generator.poisson(4, 48),
        "x": _generator.normal(size=48),
        "z": _generator.uniform(1, 3, 48),
        "k": np.arange(48) % 4 + 1,
        "g": np.repeat(["a", "b", "c"], 16),
        "o": pd.Categorical(_generator.choice(["low", "mid", "high"], 48), ["low", "mid", "high"], ordered=True),
        "e": _generator.integers(0, 2, 48),
    }
)


def quick(terms, data=DATA):
    return inlavb.fit(f"y ~ {terms}", data, "poisson", method="laplace")


def means(table):
    return table["mean"].to_numpy()


@pytest.mark.parametrize(
    "terms",
    [
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, Treatment('b')) * x",
        "C(o, contr.poly) + C(k, Sum)",
        "o + I(x * (o > 'low'))",
        "bs(x, df=4) + poly(z, 2)",
        "cr(x, df=3, constraints='center')",
        "scale(x) + center(z) + offset(scale(z))",
        "pd.cut(x, [-9, 0, 9]) + C(np.where(z > 2, 'far', 'near'))",
        "Q('x') + log(Q('z'))",
        "0 + g/x",
        "(1 | g/k)",
        "f(scale(x), model='rw1', bins=4) + f(g, by=center(z))",
    ],
)
def test_transforms_replay_on_part_of_the_rows(terms):
    fit = quick(terms)
    for rows in ([20], np.flatnonzero((DATA.g == "b") & (DATA.o != "low"))[::-1]):
        new = DATA.iloc[rows]
        for frame in (new, new.astype({"o": object, "g": "category", "k": float})):
            assert_allclose(means(fit.predict(frame)), means(fit.fitted)[rows], rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.mean())",
        "I(x > np.median(x))",
        "x.rank()",
        "C(pd.qcut(x, 3, labels=False))",
        "I(x - x.groupby(g).transform('mean'))",
        "I(o.cat.codes)",
        "offset(z / z.max())",
        "f(k - k.min(), model='rw1')",
        "f(g, by=x - x.mean())",
    ],
)
def test_what_would_be_refitted_on_new_rows_is_refused(terms):
    fit = quick(terms)
    assert_allclose(means(fit.predict(DATA)), means(fit.fitted), rtol=1e-6)
    with pytest.raises(InlavbError, match="each row alone"):
        fit.predict(DATA.iloc[1::2])


@pytest.mark.parametrize("terms", ["g", "C(g)", "C(g, Treatment('b'))", "g.str.upper()", "x:g + z.fillna(0)"])
@pytest.mark.parametrize("level", ["new", None])
def test_no_level_becomes_the_reference(terms, level):
    with pytest.raises(InlavbError, match="row 3"):
        quick(terms).predict(DATA.assign(g=DATA.g.mask(DATA.index == 3, level)))


@pytest.mark.parametrize("terms", ["I(x > 0)", "np.where(x > 0, 1, 0)", "f(x > 0)", "f(g, by=x > 0)", "offset(x > 0)"])
def test_a_comparison_hides_no_missing_value(terms):
    with pytest.raises(InlavbError, match="'x' is missing in row 3"):
        quick(terms, DATA.assign(x=DATA.x.mask(DATA.index == 3)))


@pytest.mark.parametrize(
    ("response", "family"),
    [("final == 1", "binomial"), ("np.where(final > 0, 1, 0)", "binomial"), ("Surv(z, final == 1)", "exponential")],
)
def test_a_compared_response_stays_missing(response, family):
    data = DATA.assign(final=DATA.e.mask(DATA.index < 9))
    assert_allclose(*(inlavb.fit(f"{response} ~ x", frame, family).fixed for frame in (data, data.iloc[9:])))
    with pytest.raises(InlavbError, match="'final'.*rows 0, 1"):
        inlavb.fit("(final == 1) | (k == 1) ~ x", data, "binomial")


def test_filling_gaps_in_the_formula():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5))
    assert_allclose(quick("x.fillna(0)", data).fixed, quick("x", data.fillna({"x": 0})).fixed)


def test_powers_of_large_integers_do_not_overflow():
    data = DATA.assign(people=DATA.k * 3_000_000)
    for terms in ("I(people**3)", "offset(log(people**3) / 9)"):
        assert_allclose(quick(terms, data).fixed, quick(terms, data.astype({"people": float})).fixed)


def test_nesting_is_an_effect_for_each_combination():
    both = DATA.assign(pair=DATA.g + ":" + DATA.k.astype(str))
    nested, by_hand = quick("(1 | g/k)"), quick("(1 | g) + (1 | pair)", both)
    assert_allclose(nested.random["g:k"], by_hand.random["pair"])
    assert nested.random["g:k"].index.tolist() == by_hand.random["pair"].index.tolist()


def test_spellings_of_one_formula():
    expected = quick("0 + g + x").fixed
    for terms in ("g + x - 1", "-1 + g + x", "g + x + -1", "\n g  # the subject's group\n + x\n - 1\n"):
        assert_allclose(quick(terms).fixed, expected)


def test_the_callers_variables():
    scale, C, x, time, knots, outside = 2, 3, "hidden", 4, [0.0], DATA.z.to_numpy()  # noqa: F841

    class Analysis:
        def run(self, power):
            return inlavb.fit("y ~ I(z**power)", DATA, "poisson", method="laplace")

    assert_allclose(Analysis().run(2).fixed, quick("I(z**2)").fixed)
    fit = inlavb.fit("y ~ scale(x) + C(k) + outside", DATA, "poisson", method="laplace")
    assert_allclose(means(fit.fitted), means(quick("scale(x) + C(k) + z").fitted))
    with pytest.raises(InlavbError, match="no column 'outside'"):
        fit.predict(DATA)
    with pytest.raises(InlavbError, match="no column 'time'"):
        inlavb.fit("y ~ time", DATA)
    fit = inlavb.fit("y ~ I(x - knots[0])", DATA, priors={"*": p.Flat()})
    knots[0] = 5.0
    assert_allclose(means(fit.predict(DATA)), means(fit.fitted))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ f(k, model='rw1', scale.model=TRUE)", "scale=True"),
        ("y ~ f(k, constr=FALSE)", "constrain="),
        ("y ~ f(k, hyper=list(prec=list(prior='pc.prec', param=c(1, 0.01))))", "priors="),
        ("y ~ f(k, group=g, control.group=list(model='ar1'))", "group_model="),
        ("y ~ f(inla.group(x), model='rw2')", "bins="),
        ("y ~ f(k, model='iid2d', n=8)", "(1 + t | group)"),
        ("y ~ f(k, model=rw1)", 'model="rw1"'),
        ("inla.surv(z, e) ~ x", "Surv(time, event)"),
        ("y ~ x + cluster(g)", "(1 | g)"),
        ("y ~ d$x", "x alone"),
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x**2", "I(x**2)"),
        ("y ~ log(z)^2", "I(x**2)"),
        ("y ~ I(k^2)", "I(x**2)"),
        ("y^2 ~ x", "x**2"),
        ("y ~ (1 | k + e)", "(1 | a:b)"),
        ("y ~ .", "Name them"),
    ],
)
def test_habits_get_our_spelling(formula, remedy):
    with pytest.raises(InlavbError, match=re.escape(remedy)):
        inlavb.fit(formula, DATA)


def test_crossing_is_still_a_power_of_terms():
    assert quick("(x + z)^2").fixed.index.tolist() == ["Intercept", "x", "z", "x:z"]


SEEDS = [
    "y ~ x * g + C(k, Treatment(2)) - 1",
    "log(z) ~ bs(x, df=4) + offset(z) + (1 | g/k)",
    "y ~ f(k, model='rw2', cyclic=True, period=4, by=x) + (1 + x | p | g)",
    "Surv(z, e == 1, entry=z / 2) ~ poly(x, 2) + f(x, model='rw1', bins=[-9, 0, 9], name='a')",
    "e ~ I(x > 0):o + f(k, model='ar1', group=g, group_model='iid', constrain=True) + `z`",
    "y ~ scale(x) + f(g, replicate=e) + {z + 1}",
]
# A formula is code, so these call nothing but transforms, and cannot build a large number.
_WORDS = """
y x z k g o e 0 1 2 0.5 ~ + - * / : | ^ , = == ( ) ( ) [ ] { } ` ' " . # $ % \\ é True None '' 'g' 'rw1'
f( C( I( Q( log( scale( bs( offset( Surv( shared( current( model= by= group= bins= name= period=
"""
TOKENS = _WORDS.split()


def test_any_formula_gives_a_model_or_our_error():
    chance, built = random.Random(0), 0
    for _ in range(1200):
        seed = chance.choice(SEEDS)
        tokens = re.findall(r"'[^']*'|\w+\(|\w+=(?!=)|==|[\w.]+|\S", seed)
        if chance.random() < 0.15:
            tokens[2:] = chance.choices(TOKENS, k=chance.randint(1, 6))
        for _ in range(chance.randint(0, 2)):
            place = chance.randrange(len(tokens) + 1)
            tokens[place : place + chance.randint(0, 2)] = chance.choices(TOKENS, k=chance.randint(0, 1))
        formula = " ".join(tokens).replace("` z `", "`z`")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                build_model(formula, DATA, "weibull" if "Surv" in seed else "gaussian", {}, None, "weak", {})
            built += 1
        except InlavbError:
            pass
        except Exception as error:
            raise AssertionError(formula) from error
    assert 200 < built < 1000
