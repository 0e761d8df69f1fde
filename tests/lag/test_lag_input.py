"""What a lag model refuses, and how its rows meet the weights."""

import numpy as np
import pandas as pd
import pytest
from lag_checks import simulate, standardised, weights

import inlavb

GRAPH = weights("nearest", 12)
LOOPED, OBLONG, EMPTY = GRAPH + np.eye(12), GRAPH[:, :10], 0 * GRAPH
LARGER = weights("symmetric", 13)
PANEL = simulate("sar", standardised(GRAPH), {"rho": 0.4, "sd": 1}, periods=3)
DATA = PANEL[PANEL.t == 0].sort_index()
SAR = 'model="sar", graph=GRAPH'


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ('model="sar", graph=OBLONG', DATA, "square"),
        ('model="mess", graph=LOOPED', DATA, "non-zero diagonal"),
        ('model="sac", graph=GRAPH, error_graph=LOOPED', DATA, "non-zero diagonal"),
        ('model="sar", graph=EMPTY', DATA, "no unit of graph= has a neighbour"),
        ('model="sar"', DATA, "no graph"),
        (SAR, DATA.assign(id=DATA.id.replace(5, 99)), "lacks: 99"),
        (SAR, PANEL, "unit 0 appears more than once, in rows .* replicate="),
        (SAR, DATA.drop(7), "units with no row: 7"),
        (SAR + ", replicate=t", PANEL[PANEL.id != 7], "units with no row: 7"),
        (SAR + ", replicate=t", PANEL.assign(t=PANEL.t.clip(0, 1)), "more than once in the period 1"),
        (SAR + ", error_graph=GRAPH", DATA, "independent errors"),
        ('model="sac", graph=GRAPH, error_graph=LARGER', DATA, "same units, but only one has 12"),
        (SAR + ', durbin=["w"]', DATA, "'w', which is no covariate"),
        (SAR + ", durbin=3", DATA, "True, or a list"),
        (SAR + ', standardize="rows"', DATA, "Did you mean 'row'"),
        (SAR + ', determinant="chebyshev"', DATA, "needs symmetric weights"),
        (SAR + ", by=z", DATA, "takes no by="),
        (SAR + ", constrain=True", DATA, "takes no constrain="),
        (SAR + ', group=t, group_model="ar1"', PANEL, "takes no group="),
        (SAR + ') + f(id, model="sem", graph=GRAPH', DATA, "two lag terms"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(f"y ~ x + f(id, {options})", data)


def test_what_a_family_or_fit_cannot_do():
    with pytest.raises(inlavb.InlavbError, match="needs a Gaussian response"):
        inlavb.fit('n ~ x + f(id, model="mess", graph=GRAPH)', DATA.assign(n=DATA.id % 3), family="poisson")
    with pytest.raises(inlavb.InlavbError, match="no sum over rows"):
        inlavb.fit(f"y ~ x + f(id, {SAR})", DATA, weights=2)
    with pytest.raises(inlavb.InlavbError, match="needs a lag term"):
        inlavb.fit("y ~ x", DATA).impacts()
    with pytest.raises(inlavb.InlavbError, match="no covariate"):
        inlavb.fit(f"y ~ f(id, {SAR})", DATA).impacts()
    with pytest.raises(inlavb.InlavbError, match="one row for every unit"):
        inlavb.fit(f"y ~ x + f(id, {SAR})", DATA).predict(DATA.head(3).assign(x=5.0))


def test_labels_and_not_order_match_rows_and_both_graphs():
    names, order = np.array(list("abcdefghijkl")), np.random.default_rng(0).permutation(12)
    graph, other = inlavb.Graph(GRAPH, names), inlavb.Graph(GRAPH[order][:, order], names[order])  # noqa: F841
    named = DATA.assign(id=names).iloc[::-1]
    fit = inlavb.fit('y ~ x + f(id, model="sac", graph=graph, error_graph=other)', named)
    plain = inlavb.fit('y ~ x + f(id, model="sac", graph=GRAPH)', DATA)
    pd.testing.assert_frame_equal(fit.hyper, plain.hyper, atol=1e-4)


def test_durbin_leaves_out_the_lags_of_unit_and_time_dummies():
    fit = inlavb.fit(f"y ~ x + C(id) + C(t) + f(id, {SAR}, replicate=t, durbin=True)", PANEL)
    assert [name for name in fit.fixed.index if name.startswith("W*")] == ["W*x"]


def test_durbin_takes_a_factor_by_its_name():
    data = PANEL.assign(kind=np.random.default_rng(0).choice(list("abc"), 36))
    fit = inlavb.fit(f'y ~ x + kind + (1 | id) + f(id, {SAR}, replicate=t, durbin=["kind"])', data)
    assert fit.fixed.index[-2:].tolist() == ["W*kind[T.b]", "W*kind[T.c]"]
    assert set(fit.hyper.index) == {"gaussian.sd", "id_iid.sd", "id_sar.rho"}


def test_exceedance_is_that_of_the_fitted_values():
    fit = inlavb.fit(f"y ~ x + f(id, {SAR})", DATA)
    assert fit.exceedance(fit.fitted.loc[3, "q0.5"]).loc[3] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("period", ["replicate=t", "group='t'"])
@pytest.mark.parametrize("stores_period", [True, False], ids=["now", "as release 0.1.0"])
def test_a_saved_panel_loads(period, stores_period, tmp_path):
    fit = inlavb.fit(f"y ~ x + (1 | id) + f(id, {SAR}, {period})", PANEL, method="laplace")
    if not stores_period:
        fit._state.predictor(None).term.by_row.clear()
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").fitted, fit.fitted)
