"""Coefficients that change over follow-up, against the same models on rows that are split beforehand."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb._build import build_model
from inlavb._hazards.step_coefficient import StepCoefficient
from inlavb.priors._defaults import Defaults

FREE = 'Surv(entry, time, event) ~ z + varying(x, cuts=[1, 2], model="free")'


def cohort(count=240):
    """The log hazard ratio of x is 1 up to time 1, and 0 afterwards. Some events fall on the cuts."""
    generator = np.random.default_rng(0)
    x = np.arange(count) % 2
    z = generator.normal(size=count)
    amount = generator.exponential(size=count) / (0.4 * np.exp(0.5 * z))
    time = np.ceil(10 * np.where(amount < np.exp(x), amount / np.exp(x), 1 + amount - np.exp(x))) / 10
    data = pd.DataFrame({"id": range(count), "x": x, "z": z, "time": np.minimum(time, 4), "event": time <= 4})
    return data.assign(
        entry=data.time * (data.id % 5 == 0) / 2, w=1 + data.id % 3 / 2, arm=np.array(list("abc"))[data.id % 3]
    )


DATA = cohort()
SPLIT = pd.concat(
    DATA.assign(entry=DATA.entry.clip(start), time=DATA.time.clip(None, end), event=DATA.event & (DATA.time <= end))
    .assign(first=DATA.x * (end == 1), second=DATA.x * (end == 2), third=DATA.x * (end == 4))
    .query("entry < time")
    for start, end in [(0, 1), (1, 2), (2, 4)]
).reset_index(drop=True)


@pytest.fixture(scope="module")
def exponential():
    return inlavb.fit(FREE, DATA, "exponential")


@pytest.mark.parametrize("family", ["coxph", "weibull", families.CoxPH(cuts=[0.5, 1.5])], ids=str)
def test_free_pieces_equal_split_rows(family):
    fit = inlavb.fit(FREE, DATA, family, weights="w")
    split = inlavb.fit("Surv(entry, time, event) ~ z + first + second + third", SPLIT, family, weights="w")
    wanted = split.fixed.loc[["first", "second", "third"]]
    assert fit.random["x"].index.right.tolist() == [1, 2, 4]
    np.testing.assert_allclose((fit.random["x"]["mean"].to_numpy() - wanted["mean"]) / wanted["sd"], 0, atol=0.05)
    np.testing.assert_allclose(fit.random["x"]["sd"], wanted["sd"], rtol=0.03)
    by_subject = split.residuals("martingale").groupby(SPLIT.id).sum()
    np.testing.assert_allclose(fit.residuals("martingale"), by_subject, rtol=0.03, atol=0.01)
    assert fit.criteria.dic == pytest.approx(split.criteria.dic, abs=1)
    assert len(fit.criteria.cpo) == len(DATA)

    # The curve of a row with x = 1 is the product of one for each piece.
    rows = pd.DataFrame(np.eye(3), columns=["first", "second", "third"]).assign(z=0.3, x=1)
    parts = split.survival(rows, [0.7, 1, 2, 3.5])["cumulative_hazard"].unstack().to_numpy()
    totals = parts[0, 0], parts[0, 1] + parts[1, 2] - parts[1, 1] + parts[2, 3] - parts[2, 2]
    np.testing.assert_allclose(fit.survival(rows[:1], [0.7, 3.5])["cumulative_hazard"], totals, rtol=0.02)


def test_summaries_of_curves_equal_their_closed_form(exponential):
    draws = exponential.sample(4000)
    rates = np.exp(draws[["Intercept"]].to_numpy() + draws.filter(like="x[").to_numpy())
    grid = np.linspace(0, 6, 601)
    curves = np.exp(-rates @ np.clip(grid - np.array([[0], [1], [2]]), 0, [[1], [1], [np.inf]]))
    row = pd.DataFrame({"x": [1], "z": 0.0})
    area = exponential.restricted_mean(row, 6).iloc[0]
    assert area["mean"] == pytest.approx(np.trapezoid(curves, grid).mean(), abs=0.1 * area["sd"])
    time = exponential.survival_time(row, 0.75).iloc[0]
    assert time["q0.5"] == pytest.approx(np.median(grid[np.argmax(curves < 0.25, axis=1)]), abs=0.15 * time["sd"])
    np.testing.assert_allclose(exponential.survival(row, [1, 1.01])["hazard"], rates.mean(axis=0)[:2], rtol=0.02)
    each = exponential.survival(DATA, [3])["survival"].mean()
    assert exponential.survival(DATA, [3], average=True)["survival"].item() == pytest.approx(each, abs=0.003)


def test_criteria_and_residuals_count_subjects(exponential):
    draws = exponential.sample(4000)
    effects = np.c_[np.ones(len(SPLIT)), SPLIT[["z", "first", "second", "third"]]] @ draws.to_numpy().T
    by_episode = SPLIT[["event"]].to_numpy() * effects - (SPLIT.time - SPLIT.entry).to_numpy()[:, None] * np.exp(
        effects
    )
    logs = pd.DataFrame(by_episode).groupby(SPLIT.id).sum()
    wanted = 2 * (logs.var(axis=1) - np.log(np.exp(logs).mean(axis=1))).sum()
    assert exponential.criteria.waic == pytest.approx(wanted, abs=0.6)
    assert exponential.residuals().std() == pytest.approx(1, abs=0.2)
    assert exponential.cross_validate(3)["rows"].tolist() == [80, 80, 80]
    assert exponential.proportional_hazards().index.tolist() == ["z"]


def test_results_without_a_time_warn_of_the_first_piece(exponential):
    for call in (
        lambda: exponential.predict(),
        lambda: exponential.predict(DATA, terms=["x"]),
        lambda: exponential.exceedance(1),
        lambda: exponential.effect("x"),
        lambda: exponential.aggregate("x"),
        lambda: exponential.contrast(DATA, {"x": [0, 1]}, ratio=True),
    ):
        with pytest.warns(InlavbWarning, match="'x' changes over time"):
            call()
    assert len(exponential.predict(DATA, terms=["z"])) == len(DATA)


def test_predict_gives_the_first_piece_and_times_are_refused(exponential):
    with pytest.warns(InlavbWarning, match="only for its first piece, up to time 1"):
        found = exponential.predict(pd.DataFrame({"x": [0, 1], "z": 0.0}), "link")["mean"]
    assert found[1] - found[0] == pytest.approx(exponential.random["x"]["mean"].iloc[0])
    assert "first piece" in str(exponential)
    assert exponential.marginal("x", 1.5).quantile(0.5) == pytest.approx(exponential.random["x"]["q0.5"].iloc[1], 1e-3)
    with pytest.raises(InlavbError, match="fit.survival"):
        exponential.predict(DATA, "observation")


@pytest.mark.parametrize("family", ["coxph", "exponential"])
def test_units_and_zeros_do_not_matter(family):
    moved = DATA.assign(z=1000 + 50 * DATA.z, time=DATA.time * 365)
    plain, other = (inlavb.fit("Surv(time, event) ~ x + varying(z)", data, family) for data in (DATA, moved))
    gaps = (50 * other.random["z"].to_numpy() - plain.random["z"].to_numpy()) / plain.random["z"][["sd"]].to_numpy()
    assert np.abs(gaps[:, :5]).max() < 0.05
    assert np.ptp(plain.random["z"]["mean"]) < 0.3  # The true coefficient is constant.


def test_a_factor_is_drawn_and_saved(tmp_path):
    formula = "Surv(time, event) ~ varying(arm, model='rw2', cuts=[0.5, 1, 2]) + varying(x)"
    held = {name: inlavb.priors.Fixed(0.3) for name in ("arm.sd", "baseline.sd")}
    fit = inlavb.fit(formula, DATA, "coxph", priors=held)
    assert fit.random["arm"].index[4] == (pd.Interval(0.0, 0.5), "arm[T.c]")
    assert fit.random["x"]["mean"].iloc[0] > fit.random["x"]["mean"].iloc[-1] + 0.2
    line = fit.plot("x").lines[0]
    np.testing.assert_allclose(line.get_xdata()[1:], fit.random["x"].index.right)
    fit.save(tmp_path / "varying.inlavb")
    loaded = inlavb.load(tmp_path / "varying.inlavb")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    pd.testing.assert_frame_equal(loaded.scores([1, 3]), fit.scores([1, 3]), atol=1e-4)


def test_a_joint_hazard_changes_at_the_cuts():
    visits = DATA[["id"]].merge(pd.DataFrame({"t": [0, 2.0]}), how="cross").assign(y=lambda rows: np.sin(rows.index))
    formulas = {"y": "y ~ t + (1 | id)", "death": f"{FREE} + current(y, time=t)"}
    assembly = build_model(formulas, [visits, DATA], ["gaussian", "exponential"], {}, None, "weak", {})
    field = np.zeros((1, assembly.model.size))
    field[0, assembly.layout.components["death:x"].nodes] = steps = [0.5, -0.3, 0.2]
    block = assembly.model.blocks[1].at(assembly.model.hypers.initial[None])
    effects = SPLIT[["first", "second", "third"]] @ steps
    wanted = np.sum(SPLIT.event * effects - (SPLIT.time - SPLIT.entry) * np.exp(effects))
    assert block.expand({}, field).value[0] == pytest.approx(wanted)


@pytest.mark.parametrize("model", ["free", "rw1", "rw2"])
def test_the_prior_is_proper(model):
    effect = StepCoefficient("x", model, pd.RangeIndex(6), ["a", "b"], Defaults(False, 0.2))
    values = {"sd": np.array([0.7])}
    matrix = effect.structure.matrix(values).toarray()
    assert effect.structure.log_determinant(values)[0] == pytest.approx(np.linalg.slogdet(matrix)[1])
    mean = np.r_[np.full(6, 1 / 6), np.zeros(6)]
    assert mean @ np.linalg.solve(matrix, mean) == pytest.approx(4 / 6 if model == "free" else 4)


@pytest.mark.parametrize(
    ("terms", "family", "message"),
    [
        ("x + varying(x)", "coxph", "whole coefficient"),
        ("varying(x) + strata(x)", "coxph", "whole coefficient"),
        ("varying(x)", "lognormal", "Use the family"),
        ("varying(x, model='ar1')", "coxph", "no model 'ar1'"),
        ("varying(x, knots=[1])", "coxph", "no option 'knots'"),
        ("varying(x, cuts=[2, 1])", "coxph", "increasing"),
        ("varying(x, cuts='early')", "coxph", "increasing"),
        ("varying(x, cuts=[1], model='rw2')", "coxph", "needs 3 pieces"),
        ("varying(x, z)", "coxph", "one covariate"),
        ("varying(bs(z, df=4))", "coxph", "one number a row"),
        ("varying(0 * x)", "coxph", "constant"),
        ("z:varying(x)", "coxph", "term of its own"),
    ],
)
def test_bad_terms(terms, family, message):
    with pytest.raises(InlavbError, match=message):
        build_model(f"Surv(time, event) ~ {terms}", DATA, family, {}, None, "weak", {})


@pytest.mark.parametrize(("cuts", "message"), [([1, 9], "leaves out the cuts 9"), ([1.01, 1.02], "no event from 1.01")])
def test_doubtful_cuts(cuts, message):
    with pytest.warns(InlavbWarning, match=message):
        build_model(f"Surv(time, event) ~ varying(x, cuts={cuts}, model='free')", DATA, "weibull", {}, None, "weak", {})
