"""Groups with a free covariance."""

import numpy as np
import pandas as pd
import pytest
from latent_checks import batch, build, check_structure, covariance, lattice, predicted_covariance, rows_of

import inlavb
from inlavb import priors

SIGMA = np.array([[0.25, 0.3, -0.1], [0.3, 1.0, 0.0], [-0.1, 0.0, 0.5]])
COV = {"cov": np.linalg.cholesky(SIGMA)[None]}
GRAPH = {"graph": lattice(3)}


@pytest.mark.parametrize(
    ("model", "options", "own"),
    [
        ("iid", {}, {}),
        ("rw2", {}, {}),
        ("ar1", {}, {"rho": 0.6}),
        ("seasonal", {"period": 3}, {}),
        ("besag", GRAPH, {}),
        ("bym", GRAPH, {"iid_sd": 0.7}),
        ("bym2", GRAPH, {"phi": 0.3}),
    ],
)
def test_the_covariance_is_a_kronecker_product(model, options, own):
    nodes = np.tile(np.arange(9), 3)
    effect = build(model, nodes, np.repeat(list("abc"), 9), group_model="unstructured", **options)
    assert [one.name for one in effect.parameters] == [*own, "cov"]
    values = batch(**own) | COV
    check_structure(effect.structure, values)
    alone = covariance(build(model, nodes, **options).structure, batch(sd=1, **own))
    np.testing.assert_allclose(covariance(effect.structure, values), np.kron(SIGMA, alone), atol=1e-7)


def test_replicates_and_new_times_keep_the_covariance():
    times, groups, replicates = np.indices((4, 3, 2)).reshape(3, -1)
    effect = build("ar1", times, groups, replicates, group_model="unstructured")
    found = predicted_covariance(effect, rows_of([6, 6, 3, 6], [0, 1, 2, 1], [0, 0, 0, 1]), batch(rho=0.5) | COV)
    np.testing.assert_allclose(found[0], [SIGMA[0, 0], SIGMA[0, 1], SIGMA[0, 2] / 8, 0], atol=1e-9)


def test_too_many_groups_and_new_ones_are_refused():
    with pytest.raises(inlavb.InlavbError, match="limit is 30 groups"):
        build("iid", np.arange(62) % 2, np.arange(62) // 2, group_model="unstructured")
    effect = build("iid", [0, 1, 0, 1], list("aabb"), group_model="unstructured")
    with pytest.raises(inlavb.InlavbError, match=r"group 'c' of row 1 has no response"):
        effect.project(rows_of([0, 0], list("ac")))


def two_outcomes():
    generator = np.random.default_rng(0)
    effects = generator.multivariate_normal([0, 0], SIGMA[:2, :2], 60)
    unit, outcome = np.indices((60, 2, 2)).reshape(3, -1)[:2]
    y = effects[unit, outcome] + 0.2 * generator.normal(size=240)
    return pd.DataFrame({"unit": unit, "outcome": np.array(["a", "b"])[outcome], "y": y})


@pytest.mark.parametrize("method", ["auto", "mfvb"])
def test_independent_units_are_correlated_random_effects(method):
    data = two_outcomes()
    given = {"unit.cov": priors.HuangWand(2, 2)}
    term = 'f(unit, group=outcome, group_model="unstructured")'
    fit = inlavb.fit(f"y ~ outcome + {term}", data, priors=given, method=method)
    bars = inlavb.fit("y ~ outcome + (0 + outcome | unit)", data, priors=given, method=method)
    assert {"unit.sd[a]", "unit.sd[b]", "unit.cor[a,b]"} < set(fit.hyper.index)
    np.testing.assert_allclose(fit.hyper[["mean", "sd"]], bars.hyper[["mean", "sd"]], atol=0.01)


def test_mfvb_says_which_terms_it_cannot_fit():
    with pytest.raises(inlavb.InlavbError, match="no closed form for unstructured"):
        inlavb.fit('y ~ f(unit, model="ar1", group=outcome, group_model="unstructured")', two_outcomes(), method="mfvb")


def test_a_term_that_refines_its_nodes_reads_the_largest_sd():
    generator = np.random.default_rng(1)
    data = pd.DataFrame({"x": generator.random(120), "outcome": np.arange(120) % 2})
    data["truth"] = np.sin(6 * data.x + data.outcome) * (1 + data.outcome)
    data["y"] = data.truth + 0.1 * generator.normal(size=120)
    formula = 'y ~ outcome + f(x, model="rw2", group=outcome, group_model="unstructured")'
    fit = inlavb.fit(formula, data, priors={"gaussian.sd": priors.Fixed(0.1)}, method="laplace")
    assert (fit.fitted["mean"] - data.truth).std() < 0.06
