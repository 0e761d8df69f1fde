"""Every family and every term, crossed by a seeded design, through all that a user does with a fit.

The families and terms come from the registries, so a new one fails here until it has a line below.
"""

import warnings
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse, special

import inlavb
from inlavb import families, methods
from inlavb._results.prediction import joint
from inlavb.families._registry import FAMILIES
from inlavb.latent._registry import _MODELS

COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975", "mode"]
SIDE, PERIODS = 4, 6
STRUCTURE = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(SIDE**2, SIDE**2))

RESPONSES = {
    "gaussian": "y",
    "student": "y",
    "poisson": "count",
    "nbinomial": "spread",
    "zip": "zeros",
    "zinb": "zeros",
    "hurdle_poisson": "zeros",
    "hurdle_nbinomial": "zeros",
    "binomial": "hits",
    "betabinomial": "hits",
    "beta": "share",
    "gamma": "size",
    "lognormal": "size",
    "tweedie": "amount",
    "ordinal": "grade",
    "exponential": "Surv(time, event)",
    "weibull": "Surv(time, event)",
    "gompertz": "size",
    "loglogistic": "Surv(time, event)",
    "coxph": "Surv(time, event)",
}
TERMS = {
    **{name: f'f(t, model="{name}")' for name in ["rw1", "rw2", "ar1", "ou"]},
    **{name: f'f(area, model="{name}")' for name in ["iid", "besag", "bym", "bym2", "leroux", "besagproper"]},
    "seasonal": 'f(t, model="seasonal", period=3)',
    "ar": 'f(t, model="ar", order=2)',
    "matern": 'f(u, v, model="matern", mesh=mesh)',
    "gp": 'f(u, v, model="gp")',
    "basis": 'f(u, v, model="basis", rank=6, mesh=mesh)',
    "generic": 'f(area, model="generic", precision=STRUCTURE)',
    "slopes": "(1 + x | area)",
    "by": 'f(t, model="rw1", by=x)',
    "replicate": 'f(t, model="ar1", replicate=half)',
    "group": 'f(area, model="besag", group=half, group_model="iid")',
}
LAGS = ["sar", "sem", "sac", "mess", "mess_error", "mess11"]


@dataclass
class Case:
    """by_rows: whether the likelihood is a sum over rows, which the criteria need.

    draws_rows: whether `sample` takes `data=`.
    """

    formula: Any
    family: Any = "gaussian"
    options: dict = field(default_factory=dict)
    data: str = "panel"
    by_rows: bool = True
    draws_rows: bool = True
    has_pit: bool = True


def crossed():
    """Each family and each term at least once, with the Gaussian family left to the cases of its own."""
    generator = np.random.default_rng(0)
    names = generator.permutation([name for name in RESPONSES if name != "gaussian"]).tolist()
    terms = generator.permutation(list(TERMS)).tolist()
    # The work grows fast with the hyperparameters, so the costliest families meet terms with one.
    names.sort(
        key=lambda name: name not in ("ordinal", "zinb", "hurdle_nbinomial", "tweedie", "student", "coxph", "beta")
    )
    terms.sort(key=lambda term: term not in ("iid", "rw1", "rw2", "besag", "seasonal", "generic", "by"))
    for term, family in zip(terms, chain(names, reversed(names))):
        options = {"trials": "n"} if RESPONSES[family] == "hits" else {}
        options |= {"exposure": "n"} if family == "poisson" else {}
        yield f"{family}-{term}", Case(f"{RESPONSES[family]} ~ x + {TERMS[term]}", family, options)


MARKERS = [f"{name} ~ x + (1 | p | area)" for name in ("y", "second")]
JOINT = {"marker": "y ~ t + (1 | area)", "death": 'Surv(end, event) ~ x + current("marker", time=t)'}
CASES = {
    **dict(crossed()),
    "zib-plain": Case("I(hits * (zeros > 0)) ~ x", "zib", {"trials": "n"}),
    "hurdle_gamma-plain": Case("amount ~ x", "hurdle_gamma"),
    "hurdle_lognormal-plain": Case("amount ~ x", "hurdle_lognormal"),
    "poisson-rw2d": Case('count ~ x + f(u, v, model="rw2d")', "poisson"),
    "gev-plain": Case("y ~ x", "gev"),
    "gaussian-censored": Case("Censored(np.floor(y), np.floor(y) + 1) ~ x + (1 | area)"),
    "gaussian-known-errors": Case("y ~ x + (1 | area)", families.Gaussian(se=0.5)),
    "poisson-root": Case("count ~ x", families.Poisson(link="sqrt"), {"exposure": "n"}),
    "poisson-measured": Case("count ~ me(x, se=0)", "poisson"),
    "zip-formula": Case("zeros ~ x", families.ZeroInflatedPoisson(probability="~ (1 | half)"), {"method": "vbc"}),
    "gaussian-formula": Case("y ~ x + (1 | area)", families.Gaussian(sd="~ x")),
    "occupancy-visits": Case("I(hits > 3) ~ u", families.Occupancy(site="area", detection="~ x"), {"method": "vbc"}),
    "nmixture-visits": Case("birds ~ u", families.NMixture(site="area", detection="~ x"), {"method": "laplace"}),
    "gaussian-plain": Case("y ~ x + C(half)"),
    "gaussian-no-coefficient": Case('y ~ 0 + f(t, model="rw1")'),
    "gaussian-held": Case(
        "y ~ x", options={"priors": {"gaussian.sd": inlavb.priors.Fixed(1), "x": inlavb.priors.Fixed(0.5)}}
    ),
    "gaussian-readme": Case(f'y ~ x + {TERMS["matern"]} + f(t, model="rw2", cyclic=True)'),
    "gaussian-anisotropic": Case('y ~ x + f(u, v, model="matern", mesh=mesh, anisotropy=True, sd="~ u")'),
    "gaussian-six-variances": Case("y ~ x + (1 | area) + (1 | t) + (1 | a) + (1 | b) + (1 | c)"),
    "gaussian-aliased": Case('y ~ f(t, model="rw2") + f(u, model="rw2") + f(I(t - u), model="rw2")'),
    "gaussian-unstructured": Case('y ~ half + f(area, model="besag", group=half, group_model="unstructured")'),
    "two-gaussian-responses": Case(MARKERS),
    "shared-term": Case({"A": "count ~ x + (1 | area)", "B": 'hits ~ shared("A:area")'}, ["poisson", "nbinomial"]),
    "cox-strata": Case("Surv(time, event) ~ x", families.CoxPH(intervals=4, strata="half")),
    "cox-intervals": Case("Surv(time, upper=later) ~ x + (1 | area)", families.CoxPH(cuts=[0.3], strata="half")),
    "cox-excess": Case("Surv(time, event) ~ x", families.CoxPH(intervals=4, expected=0.3), has_pit=False),
    "weibull-excess": Case("Surv(time, event) ~ x", families.Weibull(expected=0.3), has_pit=False),
    "cox-varying": Case('Surv(time, event) ~ half + varying(x, model="free")', "coxph"),
    "gamma-censored": Case("Surv(time, event) ~ x + (1 | area)", "gamma"),
    "joint": Case(JOINT, ["gaussian", "exponential"], {}, "joint"),
    **{
        f"gaussian-{lag}": Case(f'y ~ x + f(area, model="{lag}")', data="map", by_rows=False, draws_rows=False)
        for lag in LAGS
    },
    "poisson-sar": Case('count ~ x + f(area, model="sar", durbin=True)', "poisson", {"method": "laplace"}, "map"),
    "binomial-classical": Case(
        'I(y > 0) ~ x + f(area, model="sar", classical=True)',
        families.Binomial(link="probit"),
        data="map",
        by_rows=False,
        has_pit=False,
        draws_rows=False,
    ),
    "binomial-sem": Case('hits ~ x + f(area, model="sem")', "binomial", {"trials": "n", "method": "laplace"}, "map"),
    **{
        f"method-{name}": Case("count ~ x + (1 | area)", "poisson", {"method": method})
        for name, method in {
            "vbc": "vbc",
            "infvb": "infvb",
            "mcmc": methods.MCMC(draws=100, warmup=50, chains=4),
            "sivi": methods.SIVI(iterations=60, draws=500),
        }.items()
    },
    "method-mfvb": Case("y ~ x + (1 + x | area)", options={"method": "mfvb"}),
}


def simulated(side, periods):
    """Squares over time, with one predictor behind every kind of response."""
    generator = np.random.default_rng(1)
    count = side**2 * periods
    t, area = np.divmod(np.arange(count), side**2)
    u, v = np.divmod(area, side)
    x = generator.normal(size=count)
    factors = {name: generator.integers(0, 8, count) for name in "abc"}
    eta = 0.5 * x + 0.5 * np.sin(u + v) + 0.4 * np.sin(1.2 * t) + generator.normal(0, 0.3, side**2)[area]
    rate = np.exp(1 + eta)
    time = generator.exponential(1 / rate)
    columns = {
        "y": eta + generator.normal(0, 0.5, count),
        "second": eta + generator.normal(0, 0.5, count),
        "count": generator.poisson(rate),
        "spread": generator.poisson(rate * generator.gamma(3, 1 / 3, count)),
        "zeros": generator.poisson(2 * rate * generator.gamma(5, 1 / 5, count)) * (generator.random(count) > 0.25),
        "hits": generator.binomial(6, special.expit(eta + generator.normal(0, 0.4, count))),
        "share": generator.beta(8 * special.expit(eta), 8 * special.expit(-eta)),
        "size": generator.gamma(4, rate / 4),
        "amount": generator.gamma(2 * generator.poisson(rate / 2), 1),
        "grade": np.digitize(eta + generator.logistic(size=count), [-0.7, 0.7]),
        "time": np.minimum(time, 0.8),
        "event": time < 0.8,
        "birds": generator.binomial(generator.poisson(2, side**2)[area], special.expit(x)),
        "later": np.where(time < 0.8, time + 0.2 * (area % 3), np.inf),
    }
    frame = pd.DataFrame({"area": area, "t": t, "u": u, "v": v, "x": x, "n": 6, "half": t % 2, **factors, **columns})
    return gpd.GeoDataFrame(frame, geometry=shapely.box(u, v, u + 1, v + 1)).set_axis(np.arange(count) + 100)


@pytest.fixture(scope="module")
def frames():
    panel = simulated(SIDE, PERIODS)
    missing = panel.index.isin([130, 175])
    panel = panel.assign(
        **{name: panel[name].mask(missing) for name in {*RESPONSES.values(), "time", "later"} & set(panel)}
    )
    visits = simulated(7, 3)
    subjects = visits[visits.t == 0].assign(end=lambda rows: 10 * rows.time)
    visits = visits[visits.t < subjects.end.to_numpy()[visits["area"]]]
    return {"panel": panel, "map": simulated(7, 1), "joint": [visits, subjects]}


def assert_sound(table):
    """Finite, with a spread that is not negative and quantiles in order."""
    assert np.isfinite(table[COLUMNS].to_numpy(dtype=float)).all()
    assert (table["sd"] >= 0).all()
    assert (np.diff(table[["q0.025", "q0.5", "q0.975"]].to_numpy(), axis=1) >= 0).all()


def assert_drawn(axes):
    for one in np.ravel(axes):
        assert one.has_data() and np.isfinite([*one.get_xlim(), *one.get_ylim()]).all()
    plt.close("all")


def assert_verbs_work(fit, name, response):
    """Each gives sound numbers, but for the reasons that it states."""
    family = fit._state.predictor(response).family.name
    seen = fit._state.predictor(response).observations.response
    if CASES[name].has_pit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", inlavb.InlavbWarning)
            residuals = fit.residuals()
        assert residuals.index.equals(fit.fitted.index) and residuals.isna().sum() <= 4
        assert 0.6 < residuals.std() < 1.6 and abs(residuals.mean()) < 0.4
    else:
        with pytest.raises(inlavb.InlavbError, match="quantile residuals"):
            fit.residuals()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance())), fit.fixed["sd"])
    assert_sound(fit.aggregate("area", response=response) if "area" in str(fit) else fit.fixed)
    if name == "poisson-sar":
        with pytest.raises(inlavb.InlavbError, match="impacts"):
            fit.effect("x", [0, 1])
    elif "x" in fit.fixed.index:
        assert_sound(fit.contrast(None, {"x": [0, 1]}))
    if seen.upper is not None and name != "joint":
        assert_curves_work(fit, response, np.median(seen.y))
    if family == "coxph":
        with pytest.raises(inlavb.InlavbError, match="cannot draw"):
            fit.simulate()
        return
    assert fit.simulate(3, response=response).notna().all(axis=None)
    if not seen.censored.any():
        assert_sound(fit.r2(response=response))
        assert fit.residuals("pearson", response=response).count() == len(seen.y)


def assert_curves_work(fit, response, time):
    rows = pd.DataFrame(fit._state.predictor(response).observations.observed.columns)[:2]
    area = fit.restricted_mean(rows, time, response=response)
    assert_sound(area)
    chance = fit.survival(rows, time, average=True, response=response)["survival"].item()
    assert chance * time < area["mean"].mean() < time
    assert fit.incidence(rows, time, average=True)["mean"].item() == pytest.approx(1 - chance, abs=0.02)


def test_the_design_holds_every_family_and_term():
    names = [name.split("-") for name in CASES]
    # With no one value a row, most results differ for classes. They are in families/test_parameter_formulas.py.
    # A point process has no response, and its results are in families/test_point_process.py.
    assert set(FAMILIES) - {"categorical", "pointprocess"} <= {name[0] for name in names}
    assert set(_MODELS) <= {name[-1] for name in names}


@pytest.mark.filterwarnings("ignore:The coefficient of 'x' changes over time")
@pytest.mark.parametrize("name", CASES)
def test_every_result(name, frames, tmp_path, monkeypatch):
    case = CASES[name]
    data = frames[case.data]
    mesh = inlavb.Mesh.build(frames["panel"][["u", "v"]].to_numpy(), max_edge=1, offset=1)  # noqa: F841
    with warnings.catch_warnings(record=True) as caught:  # Short runs and single rows may be doubted, and say so.
        warnings.simplefilter("always", inlavb.InlavbWarning)
        fit = inlavb.fit(case.formula, data, case.family, **case.options)
        findings = [str(one.message) for one in caught if one.category is inlavb.InlavbWarning]
        totals = {key: fit.criteria[key] for key in fit.criteria if key not in ("cpo", "pit")}
        pit = fit.criteria.pit.dropna() if case.by_rows and case.has_pit else None
    several = not isinstance(case.formula, str)
    response = fit.fitted.index[0][0] if several else None
    rows = (data[0] if case.data == "joint" else data).iloc[:: 1 if case.data == "map" else 30]

    # Printing, and tables.
    text = str(fit)
    assert all(label in text for label in [*fit.fixed.index, *fit.hyper.index])
    assert fit._repr_html_().count("<table") >= 3
    tidy = fit.tidy()
    assert_sound(tidy)
    assert len(tidy) == len(fit.fixed) + len(fit.hyper) + sum(map(len, fit.random.values()))
    assert_sound(fit.fitted)

    # Predictions on fitted rows are the fitted values.
    predicted = fit.predict(rows, response=response)
    fitted = fit.predict(response=response).loc[rows.index]
    np.testing.assert_allclose(predicted[COLUMNS[:5]].to_numpy(dtype=float), fitted[COLUMNS[:5]], rtol=1e-4, atol=1e-6)
    above = fit.predict(response=response, exceedance=1)["P(>1)"]
    np.testing.assert_allclose(above, fit.exceedance(1, response=response), atol=1e-6)

    # Criteria.
    assert len(totals) == (6 if case.by_rows else 1) and "Log marginal likelihood" in repr(fit.criteria)
    assert [key for key, value in totals.items() if not np.isfinite(value)] == (
        ["log_marginal_likelihood"] if name == "method-mcmc" else []
    )
    assert pit is None or (len(pit) and pit.between(0, 1).all())

    # Draws agree with the tables.
    draws = fit.sample(400, data=rows if case.draws_rows else None, columns=["fixed", "hyper"], response=response)
    assert np.isfinite(draws.to_numpy()).all()
    for label, row in pd.concat([table for table in (fit.fixed, fit.hyper) if len(table)]).iterrows():
        if label.endswith(".angle"):  # Its draws lie in [0, 180), and its summary on the half turn about its centre.
            draws[label] = row["q0.5"] + (draws[label] - row["q0.5"] + 90) % 180 - 90
        assert abs(draws[label].median() - row["q0.5"]) <= 0.1 * (row["q0.975"] - row["q0.025"]), label

    if case.draws_rows and "cox" not in name:
        assert np.isfinite(fit.sample(20, data=rows, scale="observation", response=response).to_numpy()).all()

    check = fit.check()
    assert check.error >= 0 and check.ok == ("No problems found" in repr(check))
    assert set(findings) <= set(check)

    assert_drawn(fit.plot())

    # A loaded fit gives the same.
    fit.save(tmp_path / "fit.inlavb")
    loaded = inlavb.load(tmp_path / "fit.inlavb")
    assert str(loaded) == text
    pd.testing.assert_frame_equal(loaded.tidy(), tidy)
    pd.testing.assert_frame_equal(loaded.predict(rows, response=response), predicted, atol=1e-4, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.sample(5), fit.sample(5), atol=1e-4, rtol=1e-4)

    monkeypatch.setattr(joint, "_MOST_DRAWS", 50)
    assert_verbs_work(loaded, name, response)
