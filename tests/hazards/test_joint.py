import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, families, priors
from inlavb._build import build_model
from inlavb._hazards.predictors import baseline_of
from inlavb._inference.conditional.directions import find_directions
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.sites import Sites

MARKER = "y ~ t + x + (1 + t | id)"
CURRENT = "current(y, time=t)"
EFFECTS = 'shared("y:id", effect="Intercept") + shared("y:id", effect="t")'


def cohort(count, seed=0):
    """The hazard is 0.1 exp(0.8 m(t)), for the marker's true value m. Patient 0 has no visit."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal(count)
    level, slope = generator.normal([0.5 * x, np.full(count, 0.3)], [[1], [0.3]])
    reach = 1 + 0.8 * slope * generator.exponential(size=count) / (0.1 * np.exp(0.8 * level))
    time = np.where(reach > 0, np.log(np.abs(reach)) / (0.8 * slope), np.inf)
    patients = pd.DataFrame({"id": range(count), "x": x, "time": np.minimum(time, 6), "dead": time < 6})
    visits = patients[1:].merge(pd.DataFrame({"t": np.arange(0, 6, 0.75)}), how="cross").query("t < time")
    y = level[visits.id] + slope[visits.id] * visits.t + generator.normal(0, 0.4, len(visits))
    return visits[["id", "x", "t"]].assign(y=y), patients


VISITS, PATIENTS = cohort(30)


def formulas(term, response="Surv(time, dead)"):
    return {"y": MARKER, "death": f"{response} ~ x + {term}"}


def build(term, family, patients=PATIENTS, **options):
    return build_model(formulas(term, **options), [VISITS, patients], ["gaussian", family], {}, None, "weak", {})


@pytest.mark.parametrize("family", ["weibull", "coxph"])
@pytest.mark.parametrize("term", [CURRENT, EFFECTS, 'shared("y:id", time=t)'])
def test_gradients_equal_finite_differences(term, family):
    model = build(term, family).model
    theta, shifts = model.hypers.initial + 0.1, 1e-3 * np.eye(model.hypers.size)
    by_rows = [None] * len(model.row_blocks)
    by_groups = [next(iter(find_directions(model, block.plain)), None) for block in model.row_blocks]
    for approximation in (Laplace(model), Sites(model), Sites(model, by_rows), Sites(model, by_groups)):
        point = approximation(theta[None], None)[0]
        for _ in range(3):  # The gradient is exact only once the sites have converged, and each call refines them.
            point = approximation(theta[None], point.state[None])[0]
        above, below = ([one.log_density for one in approximation(theta + sign * shifts, None)] for sign in (1, -1))
        np.testing.assert_allclose(point.gradient, np.subtract(above, below) / 2e-3, atol=0.03, rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "shape"),
    [("weibull", 0.5), ("weibull", 3), ("exponential", 1), ("coxph", 1), (families.CoxPH(intervals=1), 1)],
)
def test_the_hazard_rows_equal_adaptive_quadrature(family, shape):
    patients = PATIENTS.assign(start=PATIENTS.time * (PATIENTS.id % 3) / 4)
    assembly = build(CURRENT, family, patients, response="Surv(time, dead, entry=start)")
    model, parts, baseline = assembly.model, assembly.layout.components, baseline_of(assembly.predictors["death"])
    theta, field = model.hypers.initial[None].copy(), np.random.default_rng(0).normal(0, 0.4, (1, model.size))
    theta[:, model.hypers.places["death:y.coefficient"]] = 1.3
    if family == "weibull":
        name = "death:weibull.shape"
        theta[:, model.hypers.places[name]] = model.hypers.all[name].range.theta(np.array(shape))
    association = model.hypers.all["death:y.coefficient"].value(np.array([[1.3]]))[0]
    own = {name: field[0, part.nodes] for name, part in parts.items()}
    edges = np.array([0, 6]) if baseline is None else baseline.edges

    def hazard(t, row):
        marker = own["y:(coefficients)"] @ [1, t, row.x] + own["y:id"].reshape(-1, 2)[row.id] @ [1, t]
        step = own.get("death:baseline", [0])[np.searchsorted(edges, t) - 1]
        return shape * t ** (shape - 1) * np.exp(own["death:(coefficients)"] @ [1, row.x] + association * marker + step)

    events = sum(np.log(hazard(row.time, row)) for row in patients.itertuples() if row.dead)
    cumulative = sum(
        integrate.quad(hazard, row.start, row.time, (row,), points=edges, limit=200)[0] for row in patients.itertuples()
    )
    block = model.blocks[1].at(theta)
    values = block.view.values(theta)
    assert events - (block.expand(values, field).value + block.constant(values))[0] == pytest.approx(cumulative, 1e-4)


@pytest.fixture(scope="module")
def joint():
    return inlavb.fit(formulas(CURRENT), list(cohort(250)), ["gaussian", "exponential"])


def test_the_association_is_recovered(joint):
    association = joint.hyper.loc["death:y.coefficient"]
    assert abs(association["mean"] - 0.8) < 3 * association["sd"] < 0.3
    assert (0, "t") in joint.random["y:id"].index


def test_a_shared_component_equals_a_dense_computation():
    generator = np.random.default_rng(0)
    men = pd.DataFrame({"area": np.repeat(range(8), 2), "y": generator.standard_normal(16)})
    women = pd.DataFrame({"area": np.arange(3, 11), "y": generator.standard_normal(8)})
    held = {"men:area.sd": 0.9, "men:gaussian.sd": 0.5, "women:gaussian.sd": 0.3, "women:men_area.coefficient": -1.7}
    fit = inlavb.fit(
        {"men": "y ~ (1 | area)", "women": 'y ~ shared("men:area")'},
        [men, women],
        priors={"*": priors.Normal(0, 2)} | {name: priors.Fixed(value) for name, value in held.items()},
    )
    # The last row is a new area's, and has no response.
    areas, female = np.r_[men.area, women.area, 11], np.arange(25) >= 16
    sizes = 0.9 * np.where(female, -1.7, 1)
    prior = (areas[:, None] == areas) * np.outer(sizes, sizes) + 4 * (female[:, None] == female)
    gain = prior[:, :24] @ np.linalg.inv(prior[:24, :24] + np.diag(np.where(female, 0.3, 0.5)[:24] ** 2))
    found = pd.concat([fit.linear_predictor, fit.predict(pd.DataFrame({"area": [11]}), response="women")])
    np.testing.assert_allclose(found["mean"], gain @ np.r_[men.y, women.y], atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(prior - gain @ prior[:24]), atol=1e-6)


def test_a_disease_map_recovers_its_coefficient():
    generator, count = np.random.default_rng(0), 60
    ring = {area: [(area - 1) % count, (area + 1) % count] for area in range(count)}  # noqa: F841
    risk = 0.5 * np.sin(np.arange(count) * 4 * np.pi / count)
    data = pd.DataFrame({"area": range(count), "m": generator.poisson(40 * np.exp(risk))})
    data["w"] = generator.poisson(40 * np.exp(0.5 * risk))
    fit = inlavb.fit(['m ~ f(area, model="besag", graph=ring)', 'w ~ shared("m:area")'], data, "poisson", exposure=40)
    found = fit.hyper.loc["w:m_area.coefficient"]
    assert abs(found["mean"] - 0.5) < 3 * found["sd"] < 0.3


def test_a_new_subject_gets_each_effect_times_its_own_coefficient():
    held = {"death:y_id[Intercept].coefficient": priors.Fixed(0.5), "death:y_id[t].coefficient": priors.Fixed(-2)}
    fit = inlavb.fit(formulas(EFFECTS), [VISITS, PATIENTS], ["gaussian", "exponential"], priors=held)
    parts = ["death:y_id[Intercept]", "death:y_id[t]"]
    found = fit.predict(pd.DataFrame({"id": [99]}), "link", terms=parts, response="death")
    hypers, integration = fit._assembly.model.hypers, fit._posterior.integration
    matrices = hypers.all["y:id.cov"].matrix(integration.theta[:, hypers.places["y:id.cov"]])
    assert found["sd"].item() ** 2 == pytest.approx(integration.weights @ (matrices @ [0.5, -2] @ [0.5, -2]))


def test_trajectories_are_predictions(joint):
    rows = pd.DataFrame({"id": [7, 7, 2, 2], "t": [0.0, 4.0] * 2}).merge(cohort(250)[1][["id", "x"]])
    found = joint.trajectories([0, 4], "y", subjects=[7, 2])
    pd.testing.assert_frame_equal(found, joint.predict(rows, response="y").set_axis(found.index))
    assert found.index.tolist() == [(7, 0), (7, 4), (2, 0), (2, 4)]


NEW = pd.DataFrame({"id": ["b", "a", "b", "b", "a"], "x": [1, 0, 1, 1, 0], "t": [2, 0, 0, 1, 0.5]})
NEW["y"] = [2.5, np.nan, 1, 1.4, -1]


def test_a_forecast_equals_a_refit():
    visits = cohort(150)[0].assign(id=lambda data: data.id.astype(str))
    counts = np.random.default_rng(0).poisson(np.exp(visits.y / 3 + (visits.id.astype(int) % 3 - 1)))
    visits, new = visits.assign(k=counts), NEW.assign(k=[0, 7, 0, np.nan, 4])
    model = {"formula": ["y ~ t + x + (1 + t | p | id)", "k ~ t + (1 | p | id)"], "family": ["gaussian", "poisson"]}
    fit, refit = (inlavb.fit(data=data, **model) for data in (visits, pd.concat([visits, new], ignore_index=True)))
    for marker in ("y", "k"):
        found = fit.forecast(new, [1, 5], marker, scale="link", draws=40_000)
        wanted = refit.trajectories([1, 5], marker, subjects=["a", "b"], scale="link")
        assert (found - wanted).drop(columns="mode").abs().div(wanted["sd"], axis=0).max(axis=None) < 0.2


def test_forecasts_equal_integration_on_a_grid(joint):
    """The oracle holds the population's parameters at their means, which 250 patients fix closely enough."""
    beta, hyper = joint.fixed["mean"], joint.hyper["mean"]
    sds, rho = hyper[["y:id.sd[Intercept]", "y:id.sd[t]"]].to_numpy(), hyper["y:id.cor[Intercept,t]"]
    effects = np.stack(np.meshgrid(*(np.linspace(-5, 5, 201),) * 2), axis=-1).reshape(-1, 2) * sds
    level, slope = (effects + [beta["y:Intercept"] + beta["y:x"], beta["y:t"]]).T
    alpha = hyper["death:y.coefficient"]

    def survival(time):
        start = np.exp(beta["death:Intercept"] + beta["death:x"] + alpha * level)
        return np.exp(-start * np.expm1(alpha * slope * time) / (alpha * slope))

    weights = stats.multivariate_normal(cov=np.outer(sds, sds) * [[1, rho], [rho, 1]]).pdf(effects)
    weights *= stats.norm(level, hyper["y:gaussian.sd"]).pdf(1.0)
    alive, visit = weights * survival(4), NEW[2:3]
    found = joint.forecast(visit, [6, 3, 5], "death", alive=4, draws=10_000)["mean"]
    np.testing.assert_allclose(found, [weights @ survival(time) / alive.sum() for time in (6, 4, 5)], atol=0.015)
    wanted = alive @ (level + 5 * slope) / alive.sum()
    assert wanted < weights @ (level + 5 * slope) / weights.sum() - 0.5  # Survival so far says much.
    assert joint.forecast(visit, 5, "y", alive=4, draws=10_000)["mean"].item() == pytest.approx(wanted, abs=0.06)


@pytest.mark.parametrize(
    ("term", "family", "message"),
    [
        ("current(z, time=t)", "weibull", "names no response"),
        ('shared("id")', "weibull", "Did you mean 'y:id'"),
        ("current(y)", "weibull", "Name the visits' time"),
        ('shared("y:id")', "coxph", "or choose one effect"),
        ("current(y, time=day)", "weibull", "does not depend on 'day'"),
        (CURRENT, "lognormal", "follows time in a hazard"),
        ('shared("y:id", effect=slope)', "weibull", "no such correlated effect"),
        (f'{CURRENT} + shared("y:id", effect=t)', "weibull", "use the same effects"),
        (f"x:{CURRENT}", "weibull", "terms of their own"),
        ("current(y, t)", "weibull", "wrong arguments"),
        ("shared()", "weibull", "wrong arguments"),
    ],
)
def test_bad_shares(term, family, message):
    with pytest.raises(InlavbError, match=message):
        build(term, family)


def test_mistakes_in_the_frames_are_caught():
    with pytest.raises(InlavbError, match="drop_duplicates"):
        build(CURRENT, "weibull", VISITS.merge(PATIENTS))
    with pytest.warns(InlavbWarning, match="one unit"):
        build(CURRENT, "weibull", PATIENTS.assign(time=PATIENTS.time * 365))
    with pytest.raises(InlavbError, match="there is none"):
        inlavb.fit(f"Surv(time, dead) ~ {CURRENT}", PATIENTS, "weibull")


@pytest.mark.parametrize(
    ("visits", "options", "message"),
    [
        (NEW.drop(columns="y"), {}, "no column 'y'"),
        (NEW.assign(x=np.nan), {}, "'x' is missing"),
        (NEW[:0], {}, "no row"),
        (NEW, {"alive": 1}, "before the visit in row 0"),
        (NEW, {"time": "day"}, "no column of the model"),
        (NEW, {"subject": "x"}, "has no effects"),
        (NEW, {"draws": 5}, "whole number from"),
    ],
)
def test_bad_forecasts(joint, visits, options, message):
    with pytest.raises(InlavbError, match=message):
        joint.forecast(visits, [3], "death", **options)
