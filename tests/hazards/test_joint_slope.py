"""A marker's slope in a hazard, and the criteria of joint models."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import inlavb
from inlavb import InlavbError, priors
from inlavb._build import build_model
from inlavb._inference.conditional.directions import find_directions
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.sites import Sites

MARKER = "y ~ t + (1 + t | id)"
BOTH = "current(y, time=t) + slope(y, time=t)"
LEVEL, SLOPE = "death:y.coefficient", "death:y_slope.coefficient"


def cohort(count):
    """The log hazard is -2.5 + 0.6 m(t) + 1.2 m'(t)."""
    generator = np.random.default_rng(0)
    level, slope = generator.normal([[0], [0.2]], [[1], [0.6]], (2, count))
    reach = 1 + 0.6 * slope * generator.exponential(size=count) / np.exp(-2.5 + 0.6 * level + 1.2 * slope)
    time = np.where(reach > 0, np.log(np.abs(reach)) / (0.6 * slope), np.inf)
    patients = pd.DataFrame({"id": range(count), "time": np.minimum(time, 4), "dead": time < 4})
    visits = patients.merge(pd.DataFrame({"t": np.arange(0, 4, 0.5)}), how="cross").query("t < time")
    y = level[visits.id] + slope[visits.id] * visits.t + generator.normal(0, 0.3, len(visits))
    return visits[["id", "t"]].assign(y=y), patients


def build(term, family="exponential", marker=MARKER):
    formulas = {"y": marker, "death": f"Surv(time, dead) ~ {term}"}
    return build_model(formulas, list(cohort(20)), ["gaussian", family], {}, None, "weak", {})


@pytest.fixture(scope="module")
def fit():
    """A last patient has neither visits nor a response."""
    visits, patients = cohort(150)
    patients = pd.concat([patients, pd.DataFrame({"id": [999]}, [150])])
    return inlavb.fit(
        {"y": MARKER, "death": f"Surv(time, dead) ~ {BOTH}"}, [visits, patients], ["gaussian", "exponential"]
    )


def courses(fit, count):
    """Draws by patients of the log hazard at time 0, and of its rate of change."""
    draws = fit.sample(count)
    effects = draws.filter(regex=r"^y:id\[").to_numpy().reshape(count, -1, 2)
    level, slope = np.moveaxis(effects + draws[["y:Intercept", "y:t"]].to_numpy()[:, None], 2, 0)
    start = draws[["death:Intercept"]].to_numpy() + draws[[LEVEL]].to_numpy() * level
    return start + draws[[SLOPE]].to_numpy() * slope, draws[[LEVEL]].to_numpy() * slope


@pytest.mark.parametrize(("term", "family"), [(BOTH, "weibull"), (BOTH, "coxph"), ("slope(y, time=t)", "exponential")])
def test_gradients_equal_finite_differences(term, family):
    model = build(term, family).model
    theta, shifts = model.hypers.initial + 0.1, 1e-3 * np.eye(model.hypers.size)
    for approximation in (Laplace(model), Sites(model, find_directions(model, model.row_blocks[0].plain) or [None])):
        point = approximation(theta[None], None)[0]
        for _ in range(3):
            point = approximation(theta[None], point.state[None])[0]
        above, below = ([one.log_density for one in approximation(theta + sign * shifts, None)] for sign in (1, -1))
        np.testing.assert_allclose(point.gradient, np.subtract(above, below) / 2e-3, atol=0.03, rtol=2e-3)


def test_a_curved_marker_has_its_own_derivative_and_curvature():
    """The step at 4, where many patients leave, adds to the level but has no slope."""
    assembly = build(BOTH, marker="y ~ t + I(t**2) + I(1.0 * ((t >= 4) | (t == 0))) + (1 + t | id)")
    model, parts = assembly.model, assembly.layout.components
    theta = model.hypers.initial[None] + 0.2
    field = np.random.default_rng(0).normal(0, 0.2, (1, model.size))
    own = {name: field[0, part.nodes] for name, part in parts.items()}
    block = model.blocks[1].at(theta)
    level, slope = (block.scaling.view.values(theta)[name.removesuffix(".coefficient")][0] for name in (LEVEL, SLOPE))

    t = block.response.columns["time"]
    effects = own["y:id"].reshape(-1, 2)[assembly.predictors["death"].owners]
    beta = own["y:(coefficients)"]
    marker = beta @ [t**0, t, t**2, t >= 4] + effects[:, 0] + effects[:, 1] * t
    rate = beta[1] + 2 * beta[2] * t + effects[:, 1]
    wanted = own["death:(coefficients)"] + level * marker + slope * rate
    later = t > 1e-4
    np.testing.assert_allclose(block.design.predictor(field)[0, later], wanted[later], atol=1e-5)

    matrix = block.design.apply(np.eye(model.size)).T
    gram = np.zeros((1, len(model.pattern)))
    block.products.add_gram(t[None], gram)
    dense = model.pattern.matrix(gram[0]).toarray()
    np.testing.assert_allclose(dense, matrix.T * t @ matrix, atol=1e-8)
    np.testing.assert_allclose(block.products.variances(gram)[0], np.sum(matrix @ dense * matrix, axis=1))


def test_both_coefficients_are_recovered(fit):
    found = fit.hyper.loc[[LEVEL, SLOPE]]
    assert (abs(found["mean"] - [0.6, 1.2]) < 3 * found["sd"]).all()
    assert (found["sd"] < [0.2, 0.6]).all()


def test_the_linear_predictor_is_that_at_time_zero(fit):
    start, found = courses(fit, 4000)[0], fit.linear_predictor.loc["death"]
    assert np.abs((start.mean(axis=0) - found["mean"]) / found["sd"]).max() < 0.1
    np.testing.assert_allclose(start.std(axis=0), found["sd"], rtol=0.1)


def test_waic_adds_the_closed_form_of_each_death(fit):
    patients = cohort(150)[1]
    start, rate = (part[:, :150] for part in courses(fit, 4000))
    time, dead = patients.time.to_numpy(), patients.dead.to_numpy()
    cumulative = np.exp(start) * np.expm1(rate * time) / rate
    logs = dead * (start + rate * time) - cumulative
    wanted = 2 * (logs.var(axis=0) - special.logsumexp(logs, axis=0, b=1 / len(logs)))

    _, deaths = fit.criteria._scores.rows_with_pit
    assert 2 * np.sum(deaths.variance - deaths.log_mean) == pytest.approx(wanted.sum(), abs=1)
    residuals = fit.residuals("martingale", response="death")[:150]
    # The two means' Monte Carlo error is 0.03 posterior sds.
    assert np.abs((dead - residuals - cumulative.mean(axis=0)) / cumulative.std(axis=0)).max() < 0.12
    assert np.isnan(deaths.pit[~dead]).all()
    left_out = np.sum(special.softmax(-logs, axis=0) * -np.expm1(-cumulative), axis=0)
    assert np.median(np.abs(deaths.pit - left_out)[dead]) < 0.01


def test_a_forecast_equals_quadrature_and_survives_saving(fit, tmp_path):
    """So many visits fix the subject's course."""
    visits = pd.DataFrame({"id": "new", "t": np.linspace(0, 2, 400)}).assign(y=lambda rows: 0.6 * rows.t - 0.5)
    draws = fit.sample(1000)[["death:Intercept", LEVEL, SLOPE]].to_numpy().T
    cumulative = integrate.quad_vec(lambda t: np.exp([1, 0.6 * t - 0.5, 0.6] @ draws), 2, 4)[0]
    found = fit.forecast(visits, [4], "death", draws=1000)
    assert found["mean"].item() == pytest.approx(np.exp(-cumulative).mean(), abs=0.015)
    fit.save(tmp_path / "joint.inlavb")
    pd.testing.assert_frame_equal(
        inlavb.load(tmp_path / "joint.inlavb").forecast(visits, [4], "death", draws=1000), found
    )


def test_the_prior_of_a_slope_follows_the_unit_of_time():
    visits, patients = cohort(20)
    frames = [visits.assign(t=365 * visits.t), patients.assign(time=365 * patients.time)]
    formulas = {"y": MARKER, "death": f"Surv(time, dead) ~ {BOTH}"}
    in_days = build_model(formulas, frames, ["gaussian", "exponential"], {}, None, "weak", {})
    assert in_days.priors[SLOPE].sd == pytest.approx(365 * build(BOTH).priors[SLOPE].sd)


def test_the_callers_own_slope_is_still_a_function(tmp_path):
    def slope(x):
        return 2 * x

    fit = inlavb.fit("y ~ slope(t)", cohort(20)[0], priors={"gaussian.sd": priors.Fixed(1)})
    fit.save(tmp_path / "own.inlavb")
    assert "slope(t)" in inlavb.load(tmp_path / "own.inlavb", context={"slope": slope}).fixed.index


@pytest.mark.parametrize(
    ("term", "marker", "message"),
    [
        ("slope(y)", MARKER, "time="),
        ("slope(y, time=t):id", MARKER, "term of its own"),
        ("slope(y, time=t) + slope(y, time=t, name=again)", MARKER, "use the same effects"),
        (BOTH, "y ~ f(t, model='rw2') + (1 | id)", "smooth course"),
    ],
)
def test_bad_slopes(term, marker, message):
    with pytest.raises(InlavbError, match=message):
        build(term, marker=marker)


def test_a_weibull_hazard_does_not_depend_on_the_unit_of_time():
    visits, patients = cohort(40)
    formulas = {"y": "y ~ t + (1 | id)", "death": "Surv(time, dead) ~ current(y, time=t)"}
    frames = [[visits.assign(t=unit * visits.t), patients.assign(time=unit * patients.time)] for unit in (1, 3e7)]
    years, seconds = (inlavb.fit(formulas, data, ["gaussian", "weibull"], method="laplace").hyper for data in frames)
    assert ((years["q0.5"] - seconds["q0.5"]).abs() / years["sd"]).max() < 0.05
