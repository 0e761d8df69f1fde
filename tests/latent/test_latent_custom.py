import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from latent_checks import batch, build, check_structure, covariance, lattice, predicted_covariance, rows_of

from inlavb._errors import InlavbError
from inlavb.latent import LatentModel, Parameter
from inlavb.priors import PCSd, Uniform


@given(st.integers(2, 14), st.integers(0, 6), st.integers(0, 10**6), st.booleans(), st.booleans())
def test_generic_finds_the_null_space(rank, nullity, seed, scale, constrain):
    random, size = np.random.default_rng(seed), rank + nullity
    root = np.linalg.qr(random.standard_normal((size, rank)))[0] * random.uniform(0.3, 3, rank)
    effect = build("generic", range(size), precision=root @ root.T, scale=scale, constrain=constrain)
    check_structure(effect.structure, batch(sd=0.7), None if scale else root @ root.T / 0.49)
    assert effect.structure.null.shape[0] == nullity and bool(effect.notes) == bool(nullity)
    if scale and not constrain:
        assert np.log(np.diag(covariance(effect.structure, batch(sd=1)))).mean() == pytest.approx(0, abs=1e-8)


def test_generic_agrees_with_models_that_know_their_null_space():
    models = [build("rw2", range(400), constrain=False), build("besag", [0], graph=lattice(40), constrain=False)]
    models.append(build("rw1", np.arange(400) % 10, replicate=np.arange(400) // 10, constrain=False))
    for known in (model.structure for model in models):
        found = build("generic", [0], precision=known.matrix(batch(sd=1))).structure
        assert found.rank == known.rank
        assert found.log_determinant(batch(sd=2)) == pytest.approx(known.log_determinant(batch(sd=2)), abs=1e-4)


def test_generic_matches_rows_by_label():
    matrix = np.diag([1.0, 2, 3])
    assert build("generic", [3, 1], precision=matrix).project(rows_of([3, 2])).indices.tolist() == [[2], [1]]
    frame = pd.DataFrame(matrix, list("cab"), list("cab"))[list("abc")]
    for options in ({"precision": frame}, {"precision": matrix, "labels": list("cab")}):
        effect = build("generic", ["a"], **options)
        assert predicted_covariance(effect, rows_of(["b"]), batch(sd=1)).item() == pytest.approx(1 / 3)
    with pytest.raises(InlavbError, match="labels="):
        build("generic", [1, 2], precision=matrix)


@pytest.mark.parametrize(
    ("precision", "message"),
    [
        (None, "square matrix"),
        (np.ones((2, 3)), "shape"),
        (1 - np.eye(3), "not an adjacency"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1, np.inf], [np.inf, 1]], "infinite"),
        ([[1, 1 - 1e-13], [1 - 1e-13, 1]], "rank cannot be told"),
        (sparse.kron(sparse.eye_array(300), np.ones((2, 2))), "more than 255"),
    ],
)
def test_bad_precisions(precision, message):
    with pytest.raises(InlavbError, match=f"Term 'x'.*{message}"):
        build("generic", [0, 1], precision=precision)


class Chain(LatentModel):
    """An autoregression that ignores its labels."""

    parameters = [Parameter("sd", PCSd(1, 0.01)), Parameter("rho", Uniform(-1, 1), 0.0, -1, 1)]

    def precision(self, labels, sd, rho):
        size = len(labels)
        root = sparse.diags_array(
            [np.r_[np.sqrt(1 - rho**2), np.ones(size - 1)], np.full(size - 1, -rho)], offsets=[0, -1]
        )
        return root.T @ root / (sd**2 * (1 - rho**2))


class Kernel(LatentModel):
    def __init__(self, length):
        self.length = length

    def precision(self, labels):
        return np.linalg.inv(1 / (1 + (np.subtract.outer(*[labels.to_numpy()] * 2) / self.length) ** 2))


@pytest.mark.parametrize("options", [{}, {"constrain": True}, {"group": [0, 1, 0, 1, 2], "group_model": "rw1"}])
def test_a_users_model_equals_the_built_in_one(options):
    own, built_in = (build(model, [3, 0, 1, 2, 4], **options).structure for model in (Chain, "ar1"))
    values = batch(sd=0.6, rho=-0.7)
    check_structure(own, values, built_in.matrix(values).toarray())


def test_a_users_model_predicts_where_it_is_consistent():
    times = np.array([0, 1, 3, 2.5, -1, 3, 7])
    effect = build(Kernel(1.5), times[:3])
    check_structure(effect.structure, {})
    wanted = 1 / (1 + (np.subtract.outer(times, times) / 1.5) ** 2)
    np.testing.assert_allclose(predicted_covariance(effect, rows_of(times), {}), wanted, atol=1e-9)
    chain = build(Chain, [0, 1, 3])
    assert predicted_covariance(chain, rows_of([3, 4]), batch(sd=1, rho=0.5))[0, 1] == pytest.approx(0.5)
    with pytest.raises(InlavbError, match="another distribution"):
        chain.project(rows_of([2]))


def model_with(precision, parameters=()):
    return type("Mine", (LatentModel,), {"precision": staticmethod(precision), "parameters": parameters})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LatentModel, "has no precision"),
        (Kernel, "Pass an instance"),
        (model_with(lambda labels: np.eye(2)), "2 rows for 3 labels"),
        (model_with(lambda labels: np.ones((3, 3))), "not positive definite"),
        (model_with(lambda labels: None), "missing|no matrix"),
        (model_with(np.eye, ["sd"]), "list of inlavb.latent.Parameter"),
        (model_with(np.eye, [Parameter("a b", Uniform(0, 2))]), "another name"),
        (model_with(np.eye, [Parameter("rho", Uniform(-1, 1), low=-1, high=1)]), "outside its range"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(InlavbError, match=f"Term 'x'.*({message})"):
        build(model, [0, 1, 2])


class Jumping(LatentModel):
    parameters = [Parameter("size", Uniform(0, 100))]

    def precision(self, labels, size):
        return sparse.csr_array(np.eye(3) + (size > 50))


def test_a_pattern_that_changes_is_refused():
    with pytest.raises(InlavbError, match="pattern fixed"):
        build(Jumping, [0, 1, 2]).structure.weights(batch(size=60))


class Correlated(LatentModel):
    parameters = [Parameter("rho", Uniform(0, 1), 0.5, high=1)]

    def precision(self, labels, rho):
        return np.linalg.inv([[1, rho], [rho, 1]])


def test_a_singular_inverse_spoils_only_its_own_member_of_a_batch():
    found = build(Correlated, [0, 1]).structure.log_determinant({"rho": np.array([1.0, 0.6])})
    np.testing.assert_allclose(found, [np.nan, -np.log(0.64)])
