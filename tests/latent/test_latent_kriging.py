"""With Gaussian data and fixed hyperparameters, a fit is kriging, in rows without a response too."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from latent_checks import lattice, structure_matrix
from test_latent_custom import Kernel  # noqa: F401

import inlavb
from inlavb.priors import Fixed

GRAPH = sparse.block_diag([lattice(2), [[0, 1], [1, 0]], [[0]]]).toarray()
LAGS = np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
SPATIAL = np.linalg.pinv(structure_matrix(GRAPH, True), 1e-12)


def check_kriging(term, data, held, covariance, mean=0.0):
    priors = {f"x.{name}": Fixed(value) for name, value in held.items()}
    priors |= {"gaussian.sd": Fixed(0.5), "Intercept": inlavb.priors.Normal(0, 2)}
    fit = inlavb.fit(f"y ~ f(x, model={term})", data, priors=priors)
    seen, covariance, mean = data.y.notna().to_numpy(), covariance + 4, mean + np.zeros(len(data))
    gain = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen] + 0.25 * np.eye(seen.sum()))
    wanted = mean + gain @ (data.y - mean)[seen], np.sqrt(np.diag(covariance - gain @ covariance[seen]))
    np.testing.assert_allclose(fit.linear_predictor[["mean", "sd"]].T, wanted, atol=1e-4)
    return fit


def frame(missing):
    data = pd.DataFrame(itertools.product(range(2), range(5), range(7)), columns=["r", "g", "x"])
    return data.assign(y=np.where(data.eval(missing), np.nan, np.random.default_rng(0).standard_normal(len(data))))


@pytest.mark.parametrize("kind", ["ar1", "exchangeable"])
@pytest.mark.parametrize(
    ("term", "held", "inner"),
    [
        ('"iid"', {"sd": 0.8}, 0.64 * np.eye(7)),
        ('"ar1"', {"sd": 0.8, "rho": -0.6}, 0.64 * (-0.6) ** LAGS),
        ('"ar", order=1', {"sd": 0.8, "pacf1": 0.6}, 0.64 * 0.6**LAGS),
        ('"ou"', {"sd": 0.8, "rate": 0.4}, 0.64 * np.exp(-0.4 * LAGS)),
        ('"bym2", graph=GRAPH', {"sd": 0.8, "phi": 0.7}, 0.64 * (0.7 * SPATIAL + 0.3 * np.eye(7))),
        ("Kernel(1.5)", {}, 1 / (1 + (LAGS / 1.5) ** 2)),
    ],
)
def test_new_labels_groups_and_replicates(term, held, inner, kind):
    data = frame("x in (0, 3, 6) or g in (2, 4) or r == 0")
    outer = 0.5 ** (LAGS[:5, :5] if kind == "ar1" else LAGS[:5, :5] > 0)
    term, covariance = f'{term}, group=g, group_model="{kind}", replicate=r', np.kron(np.eye(2), np.kron(outer, inner))
    fit = check_kriging(term, data, held | {"group_rho": 0.5}, covariance)
    assert fit.random["x"].index.tolist() == list(zip(data.x, data.g, data.r))


def test_constraints_with_a_target():
    data, row, prior = frame("x == 6").head(7), np.array([1.0, 2, 0, 0, -1, 3, 0]), 0.6**LAGS
    gain = prior @ row / (row @ prior @ row)
    term = f'"ar1", constraints=({row[:6].tolist()}, 4)'
    check_kriging(term, data, {"sd": 1, "rho": 0.6}, prior - np.outer(gain, row @ prior), 4 * gain)


MANY = sparse.block_diag([lattice(2)] * 60, format="csr")


def test_components_centred_by_a_penalty():
    data = pd.DataFrame({"x": range(240), "y": np.random.default_rng(0).standard_normal(240)})
    spatial = np.linalg.pinv(structure_matrix(MANY.toarray(), True), 1e-12)
    check_kriging('"bym2", graph=MANY', data, {"sd": 1, "phi": 0.8}, 0.8 * spatial + 0.2 * np.eye(240))
