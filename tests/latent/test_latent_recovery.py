"""Every term, fitted to data simulated from its own definition."""

import numpy as np
import pandas as pd
import pytest
from latent_checks import lattice, structure_matrix
from scipy.signal import lfilter
from scipy.special import kv
from test_latent_custom import Chain

import inlavb

SIDE, NOISE = 18, 0.3
SIZE, GRAPH = SIDE**2, lattice(SIDE)
LAGS = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
IDENTITY, LAPLACIAN = np.eye(SIZE), structure_matrix(GRAPH.toarray(), False)


def scaled_inverse(root):
    inverse = np.linalg.pinv(root)
    covariance = inverse @ inverse.T
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def spatial():
    return np.linalg.pinv(structure_matrix(GRAPH.toarray(), True), 1e-12)


def second_order(first, second):
    """The autocorrelations for two partial ones."""
    response = lfilter([1], [1, -first * (1 - second), -second], np.eye(1, 2 * SIZE)[0])
    sums = np.correlate(response, response, "full")[2 * SIZE - 1 :]
    return sums[LAGS] / sums[0]


def draw(random, covariance, copies=1):
    eigenvalues, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
    return root @ random.standard_normal((len(root), copies))


def check_recovery(fit, truth):
    """Each true value is plausible under a posterior that is narrow enough to mean something."""
    for name, value in truth.items():
        mean, sd = fit.hyper.loc[name, ["mean", "sd"]]
        assert abs(mean - value) < 3 * sd < abs(value), name


TERMS = {
    '"iid"': ({"sd": 0.8}, lambda: 0.64 * IDENTITY),
    '"rw1"': ({"sd": 2}, lambda: 4 * scaled_inverse(np.diff(IDENTITY, 1, axis=0))),
    '"rw2"': ({"sd": 10}, lambda: 100 * scaled_inverse(np.diff(IDENTITY, 2, axis=0))),
    '"seasonal", period=6': (
        {"sd": 1.5},
        lambda: 2.25 * scaled_inverse(sum(np.eye(SIZE - 5, SIZE, lag) for lag in range(6))),
    ),
    '"ar1"': ({"sd": 1.2, "rho": -0.7}, lambda: 1.44 * (-0.7) ** LAGS),
    '"ar", order=2': ({"sd": 1.2, "pacf1": 0.7, "pacf2": -0.5}, lambda: 1.44 * second_order(0.7, -0.5)),
    '"ou"': ({"sd": 1.2, "rate": 0.3}, lambda: 1.44 * np.exp(-0.3 * LAGS)),
    '"besag", graph=GRAPH': ({"sd": 0.8}, lambda: 0.64 * spatial()),
    '"bym", graph=GRAPH': ({"sd": 1.2, "iid_sd": 0.8}, lambda: 1.44 * spatial() + 0.64 * IDENTITY),
    '"bym2", graph=GRAPH': ({"sd": 1.2, "phi": 0.7}, lambda: 1.44 * (0.7 * spatial() + 0.3 * IDENTITY)),
    '"leroux", graph=GRAPH': ({"sd": 1.2, "phi": 0.7}, lambda: 1.44 * np.linalg.inv(0.3 * IDENTITY + 0.7 * LAPLACIAN)),
    '"besagproper", graph=GRAPH, replicate=copy': (
        {"sd": 1.5, "diagonal": 0.8},
        lambda: 2.25 * np.linalg.inv(LAPLACIAN + 0.8 * IDENTITY),
    ),
    '"generic", precision=LAPLACIAN, constrain=True': ({"sd": 1.2}, lambda: 1.44 * np.linalg.pinv(LAPLACIAN, 1e-12)),
    "Chain": ({"sd": 1.2, "rho": 0.6}, lambda: 1.44 * 0.6**LAGS),
}


def observe(random, effects):
    """Three noisy rows for each node and copy."""
    copies, nodes = np.divmod(np.arange(3 * effects.size) % effects.size, len(effects))
    response = 1 + effects[nodes, copies] + NOISE * random.standard_normal(len(nodes))
    return pd.DataFrame({"x": nodes, "copy": copies, "y": response})


@pytest.mark.parametrize("term", TERMS)
def test_a_term_recovers_its_parameters(term):
    (truth, covariance), random = TERMS[term], np.random.default_rng(list(term.encode()))
    effects = draw(random, covariance(), 3 if "replicate" in term else 1)
    fit = inlavb.fit(f"y ~ f(x, model={term})", observe(random, effects))
    check_recovery(fit, {f"x.{name}": value for name, value in truth.items()} | {"gaussian.sd": NOISE})
    assert np.std(fit.random["x"]["mean"].to_numpy() - effects.T.ravel()) < NOISE / np.sqrt(3) * 1.15


@pytest.mark.parametrize("kind", ["exchangeable", "ar1"])
def test_groups_recover_their_correlation(kind):
    random, lags = np.random.default_rng(2), LAGS[:4, :4]
    across = 0.6**lags if kind == "ar1" else np.where(lags, 0.6, 1)
    effects = draw(random, 0.64 * spatial(), 4) @ np.linalg.cholesky(across).T
    fit = inlavb.fit(
        f'y ~ f(x, model="besag", graph=GRAPH, group=copy, group_model="{kind}")', observe(random, effects)
    )
    check_recovery(fit, {"x.sd": 0.8, "x.group_rho": 0.6})


def test_a_users_model_gives_the_built_in_answer():
    random = np.random.default_rng(3)
    data = observe(random, draw(random, 0.6 ** LAGS[:60, :60]))
    priors = {"x.sd": inlavb.priors.PCSd(1, 0.01)}
    own, built_in = (inlavb.fit("y ~ f(x, model=model)", data, priors=priors) for model in (Chain, "ar1"))
    np.testing.assert_allclose(own.hyper[["mean", "sd"]], built_in.hyper[["mean", "sd"]], rtol=0.01)


def test_matern_recovers_its_parameters():
    random = np.random.default_rng(4)
    points = random.random((700, 2))
    scaled = np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-12) * np.sqrt(8) / 0.3
    data = pd.DataFrame(points, columns=["east", "north"])
    data["y"] = draw(random, scaled * kv(1, scaled))[:, 0] + NOISE * random.standard_normal(len(data))
    fit = inlavb.fit('y ~ f(east, north, model="matern", max_edge=0.03)', data)
    check_recovery(fit, {"space.range": 0.3, "space.sd": 1, "gaussian.sd": NOISE})


@pytest.mark.parametrize(
    ("in_space", "in_time"), [("iid", "iid"), ("iid", "rw1"), ("besag", "iid"), ("besag", "rw1")], ids=str
)
def test_the_four_interactions_on_ohio(shared, in_space, in_time):
    folder = shared / "data/upstream/ohio"
    data = pd.read_csv(folder / "ohio.csv").groupby(["county", "year"], as_index=False)[["y", "n"]].sum()
    graph = folder / "ohio.graph"  # noqa: F841
    own = ", graph=graph" if in_space == "besag" else ""
    fit = inlavb.fit(
        'y ~ f(county, model="bym2", graph=graph, name="area") + f(year, model="rw1") '
        f'+ f(county, model="{in_space}"{own}, group=year, group_model="{in_time}", name="both")',
        data,
        family="poisson",
        exposure="n",
    )
    table = fit.random["both"]["mean"].unstack()
    assert table.shape == (88, 21)
    assert (table.sum(axis=0).abs().max() < 1e-6) == (in_space == "besag")
    assert (table.sum(axis=1).abs().max() < 1e-6) == (in_time == "rw1")
    assert (fit.fitted["mean"] * data.n).sum() == pytest.approx(data.y.sum(), rel=0.002)
