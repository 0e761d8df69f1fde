"""Tilted distributions whose rows are shared out among rules, against fine quadrature of the whole."""

import numpy as np
import pandas as pd
import pytest
from engine_checks import model_of
from scipy import special

from inlavb._distributions.base import normal_rule
from inlavb._inference.conditional import rules, tilted
from inlavb._inference.conditional.clusters import find_clusters
from inlavb._inference.conditional.laplace import Laplace


@pytest.fixture(scope="module")
def counts():
    generator = np.random.default_rng(0)
    group = np.repeat(np.arange(40), generator.integers(1, 12, 40))
    x = generator.standard_t(3, len(group))
    y = generator.poisson(np.exp(0.2 * x + 2 * generator.normal(size=40)[group] - 1))
    data = pd.DataFrame({"y": y, "x": x, "g": group, "w": generator.integers(1, 3, len(y))})
    return model_of("y ~ x + (1 | g)", data, "nbinomial", weights="w")


@pytest.mark.parametrize(("pass_cells", "most_cells"), [(10**9, 10**9), (0, 10**9), (0, 2000)])
def test_masses_weights_and_rises(counts, monkeypatch, pass_cells, most_cells):
    monkeypatch.setattr(rules, "WORTH_A_PASS", pass_cells)
    monkeypatch.setattr(tilted, "WORTH_A_PASS", pass_cells)
    monkeypatch.setattr(rules, "_MOST_CELLS", most_cells)
    theta = counts.hypers.initial + np.linspace(-0.7, 0.8, 4)[:, None]
    points = Laplace(counts)(theta, None)
    block = counts.row_blocks[0]
    (clusters,) = find_clusters(counts, block.plain)
    values = block.view.values(theta)
    part = block.expand(values, np.array([point.state for point in points]))
    slope, weight = part.derivatives[0], -part.derivatives[1]
    covariance = np.array([point.covariance for point in points])
    fit = tilted.Tilted(clusters, block, values, covariance, part.eta, slope, weight)

    places = np.linspace(-9, 9, 181)[:, None, None]
    shift = places * fit.loading
    noise = np.maximum(fit.variance - fit.loading**2, 0)
    nodes, masses = normal_rule(8)

    def smoothed(values, order):
        eta = part.eta + shift + nodes[:, None, None, None] * np.sqrt(noise)
        return np.tensordot(masses, block.rows(values, eta, order)[order], 1)

    by_row = smoothed(values, 0) - slope * shift + weight * (shift**2 + noise) / 2
    logs = by_row @ np.eye(clusters.count)[clusters.codes] - places**2 / 2 + np.log(0.1 / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(fit.value, special.logsumexp(logs, axis=0).sum(axis=1), atol=5e-3)
    chances = special.softmax(logs, axis=0)[:, :, clusters.codes]
    np.testing.assert_allclose(fit.expected_weight(), -np.sum(chances * smoothed(values, 2), axis=0), rtol=0.01)

    other = {"size": 1.001 * values["size"]}
    rise = np.sum(chances * (smoothed(other, 0) - smoothed(values, 0)), axis=(0, 2))
    np.testing.assert_allclose(fit.rises([other], np.sum(chances * shift, axis=0))[0].sum(axis=1), rise, rtol=1e-3)
