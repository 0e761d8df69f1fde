"""Ways in which a disease map can mislead: levels that constraints remove, aliased trends and exposures used twice."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse

import inlavb
from inlavb import InlavbWarning

LINKS = sparse.block_diag([np.eye(20, k=1), np.eye(10, k=1), np.zeros((1, 1))])
GRAPH = inlavb.Graph(sparse.csr_array(LINKS + LINKS.T), labels=range(31))
APC = 'y ~ f(age, model="rw2") + f(period, model="rw2") + f(cohort, model="rw2")'


def two_islands(gap):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"area": range(31), "E": generator.uniform(40, 120, 31)})
    data["east"] = data.area >= 20
    return data.assign(y=generator.poisson(data.E * np.exp(0.1 * np.sin(data.area * np.pi / 5) + gap * data.east)))


def poisson(formula, data, method="vbc"):
    return inlavb.fit(formula, data, "poisson", exposure="E", method=method)


def test_components_of_different_levels_draw_a_warning_whose_remedies_work():
    data = two_islands(0.4)
    with pytest.warns(InlavbWarning, match="sums to zero in each component.*of 20, 21, 22.*above the fit"):
        poisson('y ~ f(area, model="besag", graph=GRAPH)', data)
    for right in ('f(area, model="besag", graph=GRAPH, constrain=False)', 'east + f(area, model="besag", graph=GRAPH)'):
        totals = poisson(f"y ~ {right}", data).aggregate("east", "E", total=True)["mean"]
        np.testing.assert_allclose(totals, data.groupby("east").y.sum(), rtol=0.01)


@pytest.mark.parametrize("method", ["laplace", "vbc"])
def test_components_of_one_level_draw_none(method):
    assert not poisson('y ~ f(area, model="besag", graph=GRAPH)', two_islands(0), method).check()


def test_check_finds_replicates_without_their_main_effect():
    data = two_islands(0.5).assign(time=lambda rows: rows.area % 10)
    term = 'f(time, model="rw1", replicate=east)'
    assert any("Add a factor or a term for 'east'" in finding for finding in poisson(f"y ~ {term}", data).check())
    assert not any("sums to zero" in finding for finding in poisson(f"y ~ east + {term}", data).check())


def test_predictions_that_depend_on_the_order_of_aliased_terms_draw_a_warning():
    data = pd.MultiIndex.from_product([range(6), range(7)], names=["age", "period"]).to_frame(index=False)
    data = data.assign(cohort=data.period - data.age, E=50.0)
    data["y"] = np.random.default_rng(0).poisson(50 * np.exp(0.2 * data.age + 0.2 * np.sin(data.cohort)))
    fit = poisson(APC, data[data.period < 6], "laplace")
    later = data[data.period == 6]
    with pytest.warns(InlavbWarning, match="not identified.*'cohort'"):
        fit.contrast(None, {"age": [1, 4]})
    with pytest.warns(InlavbWarning, match="not identified"):
        fit.predict(later.assign(cohort=0))
    assert fit.predict(later).notna().all(axis=None)
    assert fit.predict(later.assign(cohort=0), terms="age").notna().all(axis=None)
    assert len(fit.aggregate("period", "E")) == 6


def test_an_exposure_that_counts_twice_draws_a_warning():
    data = two_islands(0)
    with pytest.warns(InlavbWarning, match="include the offset"):
        inlavb.fit("y ~ offset(log(E / 1000))", data, "poisson").aggregate("east", "E")
    with pytest.warns(InlavbWarning, match="includes the exposure"):
        poisson("y ~ 1", data).aggregate("east", "E", total=True, quantity="mean")


def test_an_offset_without_its_log_draws_a_warning():
    with pytest.warns(InlavbWarning) as caught:
        inlavb.fit("y ~ 1", two_islands(0), "poisson", offset="E", method="laplace")
    assert "take its log" in str(caught[0].message)


def test_aggregate_over_everything_and_over_a_series_crossed_with_a_name():
    data = two_islands(0)
    fit = poisson("y ~ 1", data)
    assert fit.aggregate(None, "E", total=True).loc["all", "mean"] == pytest.approx(data.y.sum(), rel=0.005)
    assert len(fit.aggregate([data.area % 2, "east"], "E")) == 4


def test_simulate_passes_over_areas_without_an_estimate_or_its_error():
    data = pd.DataFrame({"y": [1, 2, np.nan, 3, np.nan], "se": [1, 1, np.nan, 1, 1]})
    simulated = inlavb.fit("y ~ 1", data, inlavb.families.Gaussian(se="se")).simulate(3)
    assert simulated.isna().any(axis=1).tolist() == [False, False, True, False, False]


def test_update_removes_a_term_by_its_name():
    fit = poisson('y ~ f(area, model="rw1") + f(area, model="iid", name="noise")', two_islands(0), "laplace")
    assert list(fit.update(". ~ . - f(noise)").random) == ["area"]
    assert list(fit.update(". ~ . - f(area)").random) == ["noise"]
