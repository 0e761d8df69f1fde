import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from latent_checks import batch, build, check_structure, covariance, lattice, plane, predicted_covariance, rows_of
from scipy.stats import multivariate_normal, norm

from inlavb._errors import InlavbError
from inlavb._spatial.meshes.mesh import Mesh
from inlavb.latent._base import Projection, Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._iid import Independent
from inlavb.latent._registry import find_model
from inlavb.priors._defaults import Defaults
from inlavb.priors._hyper import Hyper

GRAPH = sparse.block_diag([lattice(2), [[0, 1], [1, 0]], [[0]]]).toarray()
MODELS = {
    "iid": ({}, {}),
    "rw2": ({}, {}),
    "ar1": ({}, {"rho": 0.6}),
    "seasonal": ({"period": 3}, {}),
    "besag": ({"graph": GRAPH}, {}),
    "bym2": ({"graph": GRAPH}, {"phi": 0.7}),
}
YEARS = np.array([2001, 2002, 2004, 2005])


def crossed(*axes):
    """Columns with every combination, the first one fastest."""
    return [np.array(column) for column in zip(*itertools.product(*axes[::-1]))][::-1]


def group_precision(kind, rho):
    if kind in ("rw1", "rw2"):
        return build(kind, YEARS).structure.matrix(batch(sd=1)).toarray()
    lags = np.abs(np.subtract.outer(YEARS, YEARS))
    return np.linalg.inv({"iid": np.eye(4), "exchangeable": np.where(lags, rho, 1), "ar1": rho**lags}[kind])


@pytest.mark.parametrize("constrain", [None, True, False])
@pytest.mark.parametrize("kind", ["iid", "exchangeable", "ar1", "rw1", "rw2"])
@pytest.mark.parametrize("model", MODELS)
def test_groups_are_kronecker_products(model, kind, constrain):
    (options, own), (labels, years) = MODELS[model], crossed(range(7), YEARS)
    effect = build(model, labels, years, group_model=kind, constrain=constrain, **options)
    alone = build(model, labels, constrain=constrain, **options).structure
    values, outer = batch(sd=0.8, group_rho=-0.2, **own), group_precision(kind, -0.2)
    check_structure(effect.structure, values, np.kron(outer, alone.matrix(values).toarray()))
    assert ("group_rho" in [one.name for one in effect.parameters]) == (kind in ("exchangeable", "ar1"))
    if constrain is False:
        assert effect.structure.constraints.shape[0] == 0
    else:
        wanted = np.kron(np.linalg.pinv(outer, 1e-12), covariance(alone, values))
        np.testing.assert_allclose(covariance(effect.structure, values), wanted, atol=1e-8)
        assert any("sum to zero" in note for note in effect.notes) == kind.startswith("rw")


@pytest.mark.parametrize("kind", ["iid", "ar1", "rw1"])
def test_replicates_tables_and_projection(kind):
    labels, years, copies = crossed(range(7), YEARS, ["a", "b"])
    order = np.random.default_rng(0).permutation(len(labels))
    effect = build("bym2", labels[order], years[order], copies[order], graph=GRAPH, group_model=kind)
    check_structure(effect.structure, batch(sd=0.8, phi=0.3, group_rho=0.5))
    table = effect.tables[""]
    assert table.labels.names == ["x", "g", "r"]
    assert table.labels.tolist() == list(zip(labels, years, copies))
    assert effect.project(rows_of(labels, years, copies)).indices.ravel().tolist() == table.nodes.tolist()
    assert effect.tables[".structured"].nodes.tolist() == (table.nodes + 7).tolist()


@pytest.mark.parametrize("kind", ["iid", "exchangeable", "ar1"])
@pytest.mark.parametrize("model", ["iid", "ar1", "besag", "bym2"])
def test_new_labels_groups_and_replicates_follow_the_whole_model(model, kind):
    options, own = MODELS[model]
    values, options = batch(sd=0.8, group_rho=0.4, **own), options | {"group_model": kind}
    fitted = build(model, *crossed(range(7) if "graph" in options else [1, 2, 4], YEARS[:3], ["b"]), **options)
    rows = crossed(range(7), range(2000, 2006), ["a", "b"])
    whole = predicted_covariance(build(model, *rows, **options), rows_of(*rows), values)
    np.testing.assert_allclose(predicted_covariance(fitted, rows_of(*rows), values), whole, atol=1e-8)


@pytest.mark.parametrize("kind", ["rw1", "rw2"])
@pytest.mark.parametrize(("model", "labels"), [("iid", [1, 2, 4]), ("ar1", [1, 2, 4]), ("besag", range(7))])
def test_forecasts_of_walks_over_groups(model, labels, kind):
    options, own = MODELS[model]
    values, years = batch(sd=0.8, **own), [2000, *YEARS, 2003, 2008]
    effect = build(model, *crossed(labels, YEARS), group_model=kind, **options)
    walk = build(kind, YEARS, constrain=False)
    inner = predicted_covariance(build(model, labels, **options), rows_of(range(7)), values)
    wanted = np.kron(predicted_covariance(walk, rows_of(years), batch(sd=1)), inner)
    np.testing.assert_allclose(
        predicted_covariance(effect, rows_of(*crossed(range(7), years)), values), wanted, atol=1e-7
    )


def test_new_groups_stay_valid_under_a_negative_correlation():
    effect, rows = build("iid", [0, 0, 0], [0, 1, 2]), rows_of([0] * 9, range(9))
    assert np.linalg.eigvalsh(predicted_covariance(effect, rows, batch(sd=1, group_rho=-0.45)))[0] > 0


def test_new_rows_without_an_answer():
    labels, years = crossed(range(7), YEARS)
    with pytest.raises(InlavbError, match="replicate of row 1 has no data"):
        build("rw2", labels, replicate=years).project(rows_of([1, 1], replicate=[2001, 1999]))
    with pytest.raises(InlavbError, match="label of row 0 has no data"):
        build("iid", labels, years, group_model="rw1", constrain=False).project(rows_of([9], [2001]))


def test_the_exchangeable_prior_of_r_inla():
    hyper = Hyper("rho", build("iid", [0] * 5, range(5), r_inla=True).parameters[1])
    theta = np.array([[-1.0], [2.0]])
    rho = hyper.value(theta)
    np.testing.assert_allclose(hyper.log_prior(theta), norm.logpdf(np.log((1 + 4 * rho) / (1 - rho)), 0, 5**0.5))


@given(st.sampled_from(list(MODELS)), st.integers(1, 3), st.booleans(), st.integers(0, 10**6))
def test_extra_constraints(model, count, constrain, seed):
    (options, own), random = MODELS[model], np.random.default_rng(seed)
    matrix, point = random.integers(-2, 3, (count, 7)), random.standard_normal(7)
    matrix = np.vstack([matrix, 2 * matrix.sum(axis=0)])
    base = build(model, range(7), constrain=constrain, **options).structure
    if model != "bym2":
        basis = plane(base.constraints.toarray())
        point = basis @ basis.T @ point
    if np.linalg.matrix_rank(np.vstack([base.constraints.toarray()[:, :7], matrix])) == 7:
        return
    effect = build(model, range(7), constrain=constrain, constraints=(matrix, matrix @ point), **options)
    check_structure(effect.structure, batch(sd=0.8, **own))
    np.testing.assert_allclose(matrix @ effect.structure.start[:7], matrix @ point, atol=1e-9)
    np.testing.assert_allclose(base.constraints @ effect.structure.start, 0, atol=1e-9)
    everything = np.vstack([base.constraints.toarray(), matrix @ np.eye(7, base.size)])
    assert effect.structure.constraints.shape[0] == np.linalg.matrix_rank(everything)
    assert "follow from the others" in effect.notes[-1]


def test_a_constrained_density_is_the_conditional_one():
    row, values = np.array([3.0, 0, 4, 0]), batch(sd=1.3, rho=0.6)
    structure = build("ar1", range(4), constraints=(row, 2)).structure
    prior, point = 1.69 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4))), np.array([2, 0.3, -1, 0.5])
    wanted = multivariate_normal(cov=prior).logpdf(point) - norm.logpdf(2 / 5, 0, np.sqrt(row @ prior @ row) / 5)
    found = structure.log_determinant(values) - 3 * np.log(2 * np.pi) - point @ structure.matrix(values) @ point
    assert found / 2 == pytest.approx(wanted)


@pytest.mark.parametrize("model", ["rw1", "rw2"])
def test_one_constraint_across_replicates(model):
    labels, strata = crossed(range(6), "abc")
    effect = build(model, labels, replicate=strata, constrain=False, constraints=np.ones(18))
    check_structure(effect.structure, batch(sd=0.4))
    assert effect.structure.constraints.shape[0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_model": "ar1"}, "needs groups"),
        ({"group": [0, 1, 2], "group_model": "ar"}, "Did you mean 'ar1'"),
        ({"group": [0, 0, 0]}, "only one group"),
        ({"group": list("abc"), "group_model": "ar1"}, "numbers or dates"),
        ({"constraints": np.ones(4)}, "3 columns"),
        ({"constraints": "sum"}, "no matrix"),
        ({"constraints": [1, np.nan, 1]}, "missing"),
        ({"constraints": (np.ones((1, 3)), [1, 2])}, "1 rows in A and 2 in e"),
        ({"constraints": (np.ones((2, 3)), [1, 2])}, "contradict"),
        ({"constraints": (np.zeros(3), 1)}, "contradict"),
        ({"constraints": (np.ones(3), 1), "constrain": True}, "contradict"),
        ({"constraints": np.eye(3)}, "no node free"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InlavbError, match=f"Term 'x'.*{message}"):
        build("iid", [0, 1, 2], **options)


def test_products_past_the_limits_are_refused():
    with pytest.raises(InlavbError, match="entries in the precision"):
        build("iid", range(1000), range(1000))
    with pytest.raises(InlavbError, match="constraints on"):
        build("iid", np.arange(20_000), np.arange(20_000) % 10, group_model="rw1", constraints=np.ones(200_000))


def test_a_space_time_matern_field():
    random, values = np.random.default_rng(0), batch(range=0.5, sd=0.8, group_rho=0.6)
    columns = [pd.Series(random.random(12), name=name) for name in "xy"]
    years = pd.Series(np.arange(12) % 3, name="year")
    mesh = Mesh.build(np.column_stack(columns), max_edge=0.4)

    def field(rows, **options):
        return build_effect(find_model("matern", "x"), "x", rows, rows, Defaults(False), {"mesh": mesh} | options)

    effect = field(Rows(columns, years), group_model="ar1")
    check_structure(effect.structure, values)
    later = 2 * years.to_numpy()
    wanted = predicted_covariance(field(Rows(columns)), Rows(columns), values) * 0.6 ** np.abs(later[:, None] - later)
    np.testing.assert_allclose(predicted_covariance(effect, Rows(columns, 2 * years), values), wanted, atol=1e-8)
    assert effect.tables[""].labels.names == ["vertex", "year"]


class Dense(Independent):
    def project(self, rows):
        return Projection(None, np.eye(3))


def test_a_dense_projection_takes_no_groups():
    rows = rows_of([0, 1, 2], [0, 1, 1])
    with pytest.raises(InlavbError, match="cannot take group="):
        build_effect(Dense, "x", rows, rows, Defaults(False), {}).project(rows)
