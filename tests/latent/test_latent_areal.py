import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from latent_checks import batch, build, check_structure, covariance, lattice, rows_of, structure_matrix
from scipy.special import expit, logit

from inlavb._errors import InlavbError
from inlavb.latent._mixing import ConvolutionDistance, LerouxDistance
from inlavb.priors import PCMixing, Uniform
from inlavb.priors._hyper import Hyper

sds, shares = st.floats(0.1, 5), st.floats(0.01, 0.99)


@st.composite
def graphs(draw):
    """Sparse enough to have islands and several components."""
    size, random = draw(st.integers(3, 16)), np.random.default_rng(draw(st.integers(0, 10**6)))
    links = np.triu(random.random((size, size)) < draw(st.floats(0, 0.4)), 1)
    links[0, 1] = True
    return (links | links.T).astype(float)


def areal(model, graph, **options):
    return build(model, np.arange(graph.shape[0]), graph=graph, **options)


@given(graphs(), sds, st.booleans(), st.booleans())
def test_besag(graph, sd, scale, constrain):
    structure = areal("besag", graph, scale=scale, constrain=constrain).structure
    check_structure(structure, batch(sd=sd), structure_matrix(graph, scale) / sd**2)
    assert structure.constraints.shape[0] == constrain * structure.null.shape[0]


@given(graphs(), sds, shares, st.booleans())
def test_bym2_splits_the_variance(graph, sd, phi, constrain):
    effect, values = areal("bym2", graph, constrain=constrain), batch(sd=sd, phi=phi)
    check_structure(effect.structure, values)
    if constrain:
        spatial = phi * np.linalg.pinv(structure_matrix(graph, True), 1e-12)
        nodes = np.r_[effect.tables[""].nodes, effect.tables[".structured"].nodes]
        wanted = np.block([[spatial + (1 - phi) * np.eye(len(graph)), spatial], [spatial, spatial]])
        np.testing.assert_allclose(covariance(effect.structure, values)[nodes][:, nodes] / sd**2, wanted, atol=1e-7)


@given(graphs(), sds, sds, st.booleans())
def test_bym_adds_two_effects(graph, sd, iid_sd, r_inla):
    structure, values, size = areal("bym", graph, r_inla=r_inla).structure, batch(sd=sd, iid_sd=iid_sd), len(graph)
    check_structure(structure, values)
    wanted = sd**2 * np.linalg.pinv(structure_matrix(graph, not r_inla), 1e-12) + iid_sd**2 * np.eye(size)
    np.testing.assert_allclose(covariance(structure, values)[:size, :size], wanted, atol=1e-6)


@given(graphs(), sds, shares, st.booleans())
def test_proper_models(graph, sd, share, constrain):
    identity = np.eye(len(graph))
    leroux = ((1 - share) * identity + share * structure_matrix(graph, False)) / sd**2
    check_structure(areal("leroux", graph, constrain=constrain).structure, batch(sd=sd, phi=share), leroux)
    proper = (np.diag(graph.sum(axis=1)) - graph + 3 * share * identity) / sd**2
    check_structure(
        areal("besagproper", graph, constrain=constrain).structure, batch(sd=sd, diagonal=3 * share), proper
    )


@pytest.mark.parametrize("phi", [1e-14, 1e-6, 1 - 1e-6, 1.0])
def test_bym2_can_be_factorised_at_the_ends_of_phi(phi):
    from inlavb.latent._plane import Plane

    structure, values = areal("bym2", lattice(12)).structure, batch(sd=0.7, phi=phi)
    found = Plane(structure, structure.constraints).gaussian(structure.weights(values)).log_determinant
    np.testing.assert_allclose(found, structure.log_determinant(values), atol=1e-3)


def dense_distance(graph, model, phi, with_null=False):
    eigenvalues = np.linalg.eigvalsh(structure_matrix(graph, model == "bym2"))
    nullity, eigenvalues = np.sum(eigenvalues < 1e-9), eigenvalues[eigenvalues > 1e-9]
    phi = np.asarray(phi)[..., None]
    inverse = np.r_[1 / eigenvalues, np.zeros(nullity * with_null)]
    excess = phi * (inverse - 1) if model == "bym2" else phi * (1 - eigenvalues) / (1 - phi + phi * eigenvalues)
    return np.sqrt(np.sum(excess - np.log1p(excess), axis=-1))


def distribution(effect, prior):
    """The prior's distribution function on a grid of logits."""
    logits = np.linspace(-30, 30, 6001)
    density = np.exp(Hyper("phi", effect.parameters[1], prior).log_prior(logits[:, None]))
    return logits, np.r_[0, np.cumsum(density[1:] + density[:-1])] * 0.005


@given(graphs(), st.sampled_from(["bym2", "leroux"]), st.floats(0.1, 0.9), st.floats(0.1, 0.9))
def test_the_mixing_prior_is_exponential_in_the_distance(graph, model, u, a):
    logits, below = distribution(areal(model, graph), PCMixing(u, a))
    assert below[-1] == pytest.approx(1, abs=2e-4)
    assert np.interp(logit(u), logits, below) == pytest.approx(a, abs=2e-4)
    # Equal steps in the distance hold masses in a constant ratio.
    distances = dense_distance(graph, model, expit(logits))
    masses = np.diff(np.interp(np.linspace(0, distances[-1], 5), distances, below))
    np.testing.assert_allclose(masses[1:3] ** 2, masses[:2] * masses[2:], atol=2e-4)


def test_the_mixing_prior_of_r_inla():
    graph = sparse.block_diag([lattice(6), lattice(2), np.zeros((2, 2))]).toarray()
    logits, below = distribution(areal("bym2", graph, r_inla=True), PCMixing(0.5, 2 / 3))
    rate = np.log(3) / dense_distance(graph, "bym2", 0.5, True)
    uncut = -np.expm1(-rate * dense_distance(graph, "bym2", expit([-3.0, 0, 4, 12]), True))
    assert below[-1] == pytest.approx(1, abs=1e-4)
    # R-INLA stops at a logit of 12, where this prior only starts to fade.
    found = np.interp([-3, 0, 4, 12], logits, below)
    np.testing.assert_allclose(found / found[-1], uncut / uncut[-1], atol=1e-4)
    assert found[-1] > 0.99


def test_another_prior_for_phi_tabulates_nothing():
    effect = areal("bym2", lattice(5))
    Hyper("phi", effect.parameters[1], Uniform(0, 1)).log_prior(np.zeros((1, 1)))
    assert "_interpolant" not in vars(effect._neighbours)
    Hyper("phi", effect.parameters[1])
    assert "_interpolant" in vars(effect._neighbours)


def test_many_small_components_need_no_dense_columns():
    graph = sparse.block_diag([lattice(15), *[lattice(2)] * 60], format="csr")
    effect, values = areal("besag", graph), batch(sd=2.0)
    assert effect.structure.constraints.shape[0] == len(effect.structure.pins) == 1
    assert "60 small components" in effect.notes[-1]
    check_structure(effect.structure, values)
    wanted = 4 * np.linalg.pinv(structure_matrix(graph.toarray(), True), 1e-12)
    np.testing.assert_allclose(covariance(effect.structure, values), wanted, atol=2e-6)


def test_labels_notes_and_nodes_without_data():
    graph = {"c": ["a"], "a": ["c"], "skye": [], "d": ["e"], "e": ["d"]}
    effect = build("bym2", ["a", "e", "a"], graph=graph)
    assert effect.tables[".structured"].labels.tolist() == list(graph)
    assert effect.project(rows_of(["skye", "c"])).indices.tolist() == [[2], [0]]
    assert "'skye'" in effect.notes[0] and "2 components" in effect.notes[1]
    with pytest.raises(InlavbError, match="lacks: 'z'"):
        effect.project(rows_of(["z"]))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("besag", {}, "no graph"),
        ("besag", {"graph": np.zeros((3, 3))}, "no area of the graph has a neighbour"),
        ("leroux", {"graph": np.eye(3, k=1)}, "not symmetric"),
        ("bym2", {"graph": 1 - np.eye(3), "scale": False}, "only if scaled"),
        ("besagproper", {"graph": 1 - np.eye(3), "scale": True}, "intrinsic"),
        ("bym", {"grph": 1}, "Did you mean 'graph'"),
        ("bym", {"constrain": "no"}, "True or False"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(InlavbError, match=f"Term 'x'.*{message}"):
        build(model, [0, 1, 2], **options)


@pytest.mark.parametrize("model", ["bym2", "leroux"])
def test_the_distance_holds_far_into_the_tails_of_a_large_graph(model):
    side, logits = 120, np.linspace(-14, 18, 33)
    effect = areal(model, lattice(side))
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    eigenvalues = np.add.outer(line, line).ravel()[1:] * effect._neighbours.matrix[0, 0] / 2
    phi = expit(logits)[:, None]
    change = 1 / eigenvalues - 1 if model == "bym2" else (1 - eigenvalues) / (1 - phi + phi * eigenvalues)
    slope = change if model == "bym2" else change / (1 - phi + phi * eigenvalues)
    distance = np.sqrt(np.sum(phi * change - np.log1p(phi * change), axis=1))
    wanted = np.log(np.sum(slope * phi * change / (1 + phi * change), axis=1) / (2 * distance))
    found = (ConvolutionDistance if model == "bym2" else LerouxDistance)(effect._neighbours)
    np.testing.assert_allclose(found(phi[:, 0])[1] + np.log(found.greatest), wanted, atol=0.05)
