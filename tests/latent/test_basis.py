import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sparse
from scipy import special, stats
from scipy.spatial.distance import cdist

import inlavb
from inlavb import priors as p
from inlavb._results.comparison.choose_rank import choose_rank
from inlavb._spatial.basis_functions import mesh_adjacency, moran_functions

KINDS = ["eigen", "moran", "bisquare"]
HELD = {"space.sd": p.Fixed(1.3), "gaussian.sd": p.Fixed(0.3), "*": p.Normal(0, 2)}


def survey(count, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(size=(count, 3)), columns=["u", "v", "a"])
    frame["eta"] = frame.a + np.sin(5 * frame.u) * np.cos(4 * frame.v)
    noisy = frame.eta + random.normal(0, 0.3, count)
    return frame.assign(y=noisy, events=random.poisson(np.exp(frame.eta)), g=random.integers(30, size=count))


def lattice(width, height):
    one, other = (sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1) for size in (width, height))
    return sparse.csr_array(sparse.kronsum(one, other))


def waves(u, v):
    return np.column_stack([np.sin(5 * u) * np.cos(4 * v), u, v * v])


def functions_and_prior(fit):
    """The basis on the fitted rows, and its coefficients' covariance at an sd of 1."""
    design = fit._assembly.predictors[""].fitted.design
    part = fit._assembly.layout.components["space"]
    return design.matrix()[:, part.nodes], np.linalg.inv(part.structure.matrix({"sd": np.ones(1)}).toarray())


@pytest.mark.parametrize("constrain", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_gaussian_fit_is_the_dense_one(kind, constrain):
    frame = survey(3000)
    term = f'f(u, v, model="basis", kind="{kind}", rank=24, constrain={constrain})'
    fit = inlavb.fit(f"y ~ a + {term}", frame, priors=HELD)
    assert fit._assembly.predictors[""].fitted.design.factored is not None
    functions, prior = functions_and_prior(fit)
    assert np.mean(np.sum(functions @ prior * functions, axis=1)) == pytest.approx(1)
    assert np.allclose(functions.mean(axis=0), 0) == constrain
    design = np.c_[functions, np.ones(3000), frame.a]
    covariance = np.linalg.inv(
        scipy.linalg.block_diag(np.linalg.inv(1.69 * prior), np.eye(2) / 4) + design.T @ design / 0.09
    )
    mean = covariance @ design.T @ frame.y / 0.09
    np.testing.assert_allclose(fit.random["space"]["mean"], mean[:24], atol=1e-7)
    for table, rows in ((fit.fitted, design), (fit.predict(frame.head(9)), design[:9])):
        np.testing.assert_allclose(table["mean"], rows @ mean, atol=1e-7)
        np.testing.assert_allclose(table["sd"] ** 2, np.sum(rows @ covariance * rows, axis=1), rtol=1e-6)


def test_eigen_functions_are_the_correlation_matrix_s():
    frame = survey(800)
    fit = inlavb.fit('y ~ f(u, v, model="basis", rank=15, nu=1.5, range=0.5)', frame, priors=HELD)
    functions, prior = functions_and_prior(fit)
    scaled = np.sqrt(12) * cdist(frame[["u", "v"]], frame[["u", "v"]]) / 0.5
    values, vectors = scipy.linalg.eigh((1 + scaled) * np.exp(-scaled), subset_by_index=(785, 799))
    expected = vectors * values @ vectors.T * 800 / values.sum()
    assert np.linalg.norm(functions @ prior @ functions.T - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", ["small", "square", "mesh", "split"])
def test_moran_functions_are_the_centred_adjacency_s(shape):
    adjacency = {
        "small": lambda: lattice(7, 5),
        "square": lambda: lattice(25, 25),  # Its eigenvalues come in pairs.
        "mesh": lambda: mesh_adjacency(inlavb.Mesh.build(survey(50)[["u", "v"]])),
        "split": lambda: sparse.block_diag([lattice(16, 15), lattice(16, 15), [[0]]], "csr"),
    }[shape]()
    size = adjacency.shape[0]
    operator = (np.eye(size) - 1 / size) @ adjacency @ (np.eye(size) - 1 / size)
    values = np.linalg.eigvalsh(operator)[::-1][:12]
    functions, precision = moran_functions(adjacency, 12)
    np.testing.assert_allclose(operator @ functions, functions * values, atol=1e-7)
    np.testing.assert_allclose(functions.T @ functions / size, np.eye(12), atol=1e-9)
    assert np.linalg.cond(precision) < 1e3


@pytest.mark.parametrize("kind", KINDS)
def test_it_predicts_whatever_the_order_and_units(kind):
    def moved(frame):
        return frame.assign(u=1e3 * frame.u + 5e5, v=1e3 * frame.v)

    frame, new, formula = survey(3000), survey(200, 1), f'events ~ a + f(u, v, model="basis", kind="{kind}", rank=30)'
    fit = inlavb.fit(formula, frame, "poisson")
    other = inlavb.fit(formula, moved(frame.sample(frac=1, random_state=0)), "poisson")
    np.testing.assert_allclose(fit.random["space"], other.random["space"], atol=1e-3)
    found = fit.predict(new, "link")
    np.testing.assert_allclose(found, other.predict(moved(new), "link"), atol=1e-3)
    assert np.std(found["mean"] - new.eta) < 0.3 * np.std(new.eta - new.a)
    assert pickle.loads(pickle.dumps(fit._assembly.model)).work == fit._assembly.model.work


def test_every_way_to_give_a_basis_agrees():
    frame = survey(80).assign(site=lambda frame: "s" + frame.index.astype(str), number=np.arange(80))
    matrix = waves(frame.u, frame.v)
    named = pd.DataFrame(1e3 * matrix, frame.site, ["wave", "east", "north"]).iloc[::-1]  # noqa: F841
    thin, shuffled = sparse.csr_array(np.c_[matrix, frame.a]), pd.DataFrame(matrix).iloc[::-1]  # noqa: F841
    prior = 1.69 * matrix @ matrix.T / np.mean(np.sum(matrix**2, axis=1)) + 4
    mean = prior[:, 10:] @ np.linalg.solve(prior[10:, 10:] + 0.09 * np.eye(70), frame.y[10:])
    scale = np.mean(np.sum(matrix[10:] ** 2, axis=1)) / np.mean(np.sum(matrix**2, axis=1))
    held, gaps = HELD | {"space.sd": p.Fixed(1.3 * scale**0.5)}, frame.assign(y=frame.y.where(frame.index >= 10))
    for term in [
        "u, v, basis=waves",
        "u, v, basis=matrix",
        "u, v, basis=shuffled",
        "site, basis=named",
        "number, basis=thin, rank=3",
    ]:
        fit = inlavb.fit(f'y ~ f({term}, model="basis", name="space")', gaps, priors=held)
        np.testing.assert_allclose(fit.fitted["mean"], mean, atol=1e-8)
        np.testing.assert_allclose(fit.predict(frame[::-7])["mean"], mean[::-7], atol=1e-8)
        assert fit.random["space"].index[0] == ("wave" if "named" in term else 0)


def test_moran_functions_on_areas():
    graph, random = lattice(9, 7), np.random.default_rng(0)
    frame = pd.DataFrame({"area": np.r_[0, random.integers(63, size=299)]})
    frame["y"] = np.sin(frame.area % 9 / 2) + random.normal(0, 0.3, 300)
    fit = inlavb.fit('y ~ f(area, model="basis", kind="moran", graph=graph, rank=8, name="space")', frame, priors=HELD)
    vectors = np.linalg.eigh((np.eye(63) - 1 / 63) @ graph @ (np.eye(63) - 1 / 63))[1][:, -8:]
    laplacian = np.diag(graph.sum(axis=1)) - graph.toarray()
    prior = (vectors @ np.linalg.solve(vectors.T @ laplacian @ vectors, vectors.T))[np.ix_(frame.area, frame.area)]
    marginal = stats.multivariate_normal(cov=1.69 * prior / prior.diagonal().mean() + 4 + 0.09 * np.eye(300))
    assert fit.criteria.log_marginal_likelihood == pytest.approx(marginal.logpdf(frame.y), abs=1e-6)


@pytest.mark.parametrize(("response", "family"), [("events", "poisson"), ("Surv(time, events > 0)", "coxph")])
def test_it_joins_other_terms(response, family, monkeypatch):
    frame = survey(3000).assign(time=lambda frame: special.expit(-frame.y))
    terms = (
        'f(u, v, model="basis", rank=6) + f(u, v, model="basis", kind="moran", rank=4, by=a, name="slope") + (1 | g)'
    )
    held = {name: p.Fixed(0.5) for name in ("space.sd", "slope.sd", "g.sd")}
    factored = inlavb.fit(f"{response} ~ a + {terms}", frame, family, priors=held, method="vbc")
    monkeypatch.setattr("inlavb._assembly.layout._ROWS_A_VERTEX", np.inf)
    dense = inlavb.fit(f"{response} ~ a + {terms}", frame, family, priors=held, method="vbc")
    for term in ("space", "slope", "g"):
        np.testing.assert_allclose(factored.random[term], dense.random[term], atol=2e-3)


def test_geometry_and_points_on_a_line():
    import geopandas

    frame = survey(300).assign(v=0.0)
    points = geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame.u, frame.v), crs=3857)
    one = inlavb.fit('y ~ a + f(space, model="basis", rank=20)', points)
    other = inlavb.fit('y ~ a + f(u, v, model="basis", rank=20)', frame)
    np.testing.assert_allclose(one.fitted, other.fitted, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("u, v, kind='morran'", "Did you mean 'moran'"),
        ("u, v, rank=0", "whole number from 1"),
        ("u, v, rank=2.5", "whole number from 1"),
        ("u, v, rank=10**6", "whole number from 1 to 2,000"),
        ("u, v, mesh=square, rank=5", "above what the mesh, where it has data, supports, which is 4"),
        ("u, v, mesh=square, rank=5, kind='bisquare'", "above what the mesh supports"),
        ("u, v, mesh=square, kind='moran'", "above what the mesh supports, which is 0"),
        ("u, v, mesh=3", "must be an inlavb.Mesh"),
        ("u + 1, v, mesh=square, rank=2", "outside the mesh"),
        ("u, v, range=-1", "positive distance"),
        ("u, v, nu=-1", "no smoothness"),
        ("u, v, kind='moran', nu=1", "nu= does not go with"),
        ("u, v, graph=graph", "graph= does not go with"),
        ("0 * u, 0 * v", "one place"),
        ("g", "column of labels"),
        ("g, graph=graph, labels=range(30), rank=25", "above what the graph supports"),
        ("u, v, basis=np.ones((7, 2))", "7 rows and the data has 60"),
        ("u, v, basis=np.zeros((60, 2))", "zero on every row"),
        ("u, v, basis=np.full((60, 2), np.nan)", "missing or infinite"),
        ("u, v, basis='text'", "numbers only"),
        ("u, v, basis=waves, rank=4", "above what the matrix supports, which is 3"),
        ("u, v, basis=waves, kind='eigen'", "kind= does not go with"),
        ("g, g, basis=np.eye(60)", "differs between rows at one place"),
        ("u, v, rank=3, replicate=g", "cannot take replicate="),
    ],
)
def test_bad_input(term, message):
    square = inlavb.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])  # noqa: F841
    graph = lattice(6, 5)  # noqa: F841
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(f'y ~ f({term}, model="basis")', survey(60))


def test_a_matrix_says_that_it_cannot_reach_new_places():
    frame = survey(60)
    matrix = waves(frame.u, frame.v)  # noqa: F841
    with pytest.raises(inlavb.InlavbError, match="no values for the place in rows 0, 1"):
        inlavb.fit('y ~ f(u, v, model="basis", basis=matrix)', frame).predict(survey(2, 1))


def test_choose_rank_scores_the_held_out_folds():
    frame = survey(120)
    formula, labels = 'y ~ f(u, v, model="basis")', frame.g % 3
    with ThreadPoolExecutor(2) as pool:
        table = choose_rank(formula, frame, ranks=[2, 15], folds=labels, priors=HELD, executor=pool)
    assert table.index.tolist() == [15, 2]
    functions, prior = functions_and_prior(inlavb.fit(formula[:-1] + ", rank=2)", frame, priors=HELD))
    covariance = 1.69 * functions @ prior @ functions.T + 4 + 0.09 * np.eye(120)

    def density(rows):
        return stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)]).logpdf(frame.y[rows])

    expected = sum(density(labels >= 0) - density(labels != fold) for fold in range(3))
    assert table.loc[2, "log_density"] == pytest.approx(expected, abs=1e-5)
    assert table.loc[2, "difference"] > 2 * table.loc[2, "difference_se"] > 0


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {}, "it has 0"),
        ('y ~ f(u, v, model="basis", rank=3)', {}, "it has 0"),
        ('y ~ f(u, v, model="basis")', {"ranks": 5}, "must list whole numbers"),
        ('y ~ f(u, v, model="basis")', {"folds": 1}, "folds=1 must be"),
    ],
)
def test_choose_rank_refuses(formula, options, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        choose_rank(formula, survey(30), **options)


@pytest.mark.parametrize("kind", KINDS)
def test_functions_that_are_handed_back_are_used(kind):
    frame, term = survey(200), f'f(u, v, model="basis", kind="{kind}", rank=5'
    fit = inlavb.fit(f"y ~ {term})", frame, priors=HELD)
    functions = fit._assembly.effects["space"].functions
    flipped = functions._replace(matrix=-functions.matrix)  # noqa: F841
    other = inlavb.fit(f"y ~ {term}, basis=flipped)", frame, priors=HELD)
    np.testing.assert_allclose(other.random["space"]["mean"], -fit.random["space"]["mean"], atol=1e-9)
