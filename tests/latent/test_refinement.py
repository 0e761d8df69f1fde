"""The automatic mesh follows the fitted range, and no term sees the rows' order or a column's units."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import spatial, special

import inlavb
from inlavb import InlavbWarning
from inlavb import priors as p
from inlavb._spatial.meshes.refinement import lost_variance
from inlavb.latent import _matern

FIELD = 'y ~ f(u, v, model="matern"{})'
NOISE = {"gaussian.sd": p.Fixed(0.2)}


def correlation(one, other, reach):
    distance = np.maximum(np.sqrt(8) / reach * spatial.distance_matrix(one, other), 1e-9)
    return distance * special.k1(distance)


def hamlets(reach=3.0):
    generator = np.random.default_rng(0)
    places = generator.uniform(0, 100, (8, 2)).repeat(15, axis=0) + generator.normal(0, 1.2, (120, 2))
    field = np.linalg.cholesky(correlation(places, places, reach) + 1e-9 * np.eye(120)) @ generator.normal(size=120)
    return pd.DataFrame({"u": places[:, 0], "v": places[:, 1], "y": field + generator.normal(0, 0.2, 120)})


def vertices(fit):
    return len(fit.random["space"])


def gap(one, other):
    columns = ["mean", "q0.025", "q0.975"]
    return np.abs(one[columns].to_numpy() - other[columns].to_numpy()) / other[["sd"]].to_numpy()


@pytest.fixture(scope="module")
def refined():
    return inlavb.fit(FIELD.format(""), hamlets(), priors=NOISE)


def test_the_lost_variance_is_that_of_the_interpolation_error():
    corners, weights = np.array([[0.0, 0], [2, 0], [0, 1]]), np.array([0.5, 0.3, 0.2])
    places = np.vstack([corners, weights @ corners])
    contrast = np.r_[weights, -1]
    found = lost_variance(inlavb.Mesh(corners, [[0, 1, 2]]), places[3:], 3.0)
    assert found == pytest.approx(contrast @ correlation(places, places, 3.0) @ contrast)


def test_a_refined_mesh_gives_the_dense_process(refined):
    data = hamlets()
    dense = inlavb.fit('y ~ f(u, v, model="gp")', data, priors=NOISE)
    with pytest.warns(InlavbWarning, match="too coarse"):
        first = inlavb.fit(FIELD.format(", mesh=inlavb.Mesh.build(data[['u', 'v']])"), data, priors=NOISE)
    assert gap(refined.fitted, dense.fitted).mean() < 0.1 < 0.3 < gap(first.fitted, dense.fitted).mean()
    assert "the mesh was refined" in str(refined) and "refined" not in str(first)
    assert vertices(first) < vertices(refined) < 2300


@pytest.mark.parametrize("options", ["max_edge=5", "cutoff=1", "offset=20", "constraints=np.ones(count)"])
def test_a_mesh_that_the_user_sized_stays(options):
    data = hamlets()
    count = len(inlavb.Mesh.build(data[["u", "v"]]).vertices)
    with pytest.warns(InlavbWarning, match="too coarse"):
        fit = inlavb.fit(FIELD.format(f", {options}"), data, priors=NOISE | {"space.range": p.Fixed(3)})
    assert "refine" not in str(fit) and (vertices(fit) == count or "constraints" not in options)


def test_a_long_range_or_no_field_keeps_the_first_mesh():
    noise = hamlets().assign(y=np.random.default_rng(1).normal(0, 0.2, 120))
    for data in (hamlets(200), noise):
        fit = inlavb.fit(FIELD.format(""), data, priors=NOISE)
        assert vertices(fit) == len(inlavb.Mesh.build(data[["u", "v"]]).vertices)


def test_the_limit_on_vertices_draws_a_warning_that_a_saved_fit_keeps(monkeypatch, tmp_path):
    monkeypatch.setattr(_matern, "_VERTICES", 1100)
    monkeypatch.setattr(_matern, "_VERTICES_A_PLACE", 0)
    with pytest.warns(InlavbWarning, match="limit of automatic refinement. Refit with max_edge="):
        fit = inlavb.fit(FIELD.format(""), hamlets(), priors=NOISE)
    assert vertices(fit) <= 1100
    fit.save(tmp_path / "fit.inlavb")
    assert list(inlavb.load(tmp_path / "fit.inlavb").check()) == list(fit.check())


def test_a_saved_fit_keeps_its_refined_mesh(refined, tmp_path):
    refined.save(tmp_path / "fit.inlavb")
    loaded, new = inlavb.load(tmp_path / "fit.inlavb"), hamlets()[:5] + 0.3
    assert str(loaded) == str(refined)
    assert_allclose(loaded.predict(new), refined.predict(new))


@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")  # So short a run does not converge.
@pytest.mark.parametrize("method", ["laplace", inlavb.methods.MCMC(draws=20, warmup=20, chains=2)])
def test_every_method_gets_the_same_mesh(refined, method):
    assert vertices(inlavb.fit(FIELD.format(""), hamlets(), priors=NOISE, method=method)) == vertices(refined)


def test_refinement_goes_with_a_boundary_replicates_and_far_rows():
    data = pd.concat([hamlets().assign(g=0), hamlets().assign(g=1), pd.DataFrame({"u": [170], "v": [50], "g": [0]})])
    land = shapely.box(-10, -10, 110, 110)  # noqa: F841
    fit = inlavb.fit(FIELD.format(", boundary=land, replicate=g"), data, priors=NOISE | {"space.range": p.Fixed(6)})
    assert "the mesh was refined" in str(fit) and np.isfinite(fit.fitted.to_numpy()).all()


TERMS = [
    'f(u, v, model="matern")',
    'f(u, v, model="gp")',
    *(f'f(u, v, model="basis", kind="{kind}", rank=20)' for kind in ("eigen", "moran", "bisquare")),
    'f(u, model="rw1")',
    'f(u, model="rw2")',
    'f(u, model="rw2", bins=11)',
    'f(u, model="ou")',
]


def layout(kind, generator):
    """Places in the unit square. A grid has ties in every distance, and values on the edges of bins."""
    if kind == "grid":
        return np.mgrid[:12, :12].reshape(2, -1).T / 11
    if kind == "long grid":
        return np.c_[generator.integers(0, 1001, 150) / 1000, generator.integers(0, 5, 150) / 4]
    return generator.random((6, 2)).repeat(20, axis=0) + generator.normal(0, 0.02, (120, 2))


@pytest.mark.parametrize("kind", ["grid", "long grid", "clusters"])
@pytest.mark.parametrize("term", TERMS)
def test_order_units_and_origin_change_nothing(term, kind):
    generator = np.random.default_rng(len(term))
    places = layout(kind, generator)
    y = np.sin(30 * places[:, 0]) + np.cos(9 * places[:, 1]) + generator.normal(0, 0.2, len(places))

    def fitted(unit, origin, order):
        data = pd.DataFrame(origin + unit * places, columns=["u", "v"]).assign(y=y).iloc[order]
        priors = NOISE | {"t.sd": p.Fixed(1)}
        priors |= {"t.range": p.Fixed(0.1 * unit)} if "matern" in term or "gp" in term else {}
        priors |= {"t.rate": p.Fixed(5 / unit)} if '"ou"' in term else {}
        return inlavb.fit(f'y ~ {term[:-1]}, name="t")', data, priors=priors).fitted.sort_index()

    first = fitted(1.0, 0.0, np.arange(len(y)))
    for _ in range(3):
        unit = np.exp(generator.uniform(-7, 11))
        origin = unit * generator.uniform(-100, 100, 2)
        assert gap(fitted(unit, origin, generator.permutation(len(y))), first).max() < 1e-3


def test_a_range_far_beyond_the_mesh_keeps_its_digits():
    """Then the field is a thin plate whose roughness is sd / range, and its level is the intercept's."""
    data = hamlets(200)
    near, far = (
        inlavb.fit(FIELD.format(""), data, priors=NOISE | {"space.range": p.Fixed(reach), "space.sd": p.Fixed(sd)})
        for reach, sd in ((1e3, 5), (1e6, 5e3))
    )
    assert gap(far.fitted, near.fitted).max() < 0.01
