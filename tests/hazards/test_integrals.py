"""The numerical pieces of the curves, against dense algebra and sums written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from inlavb._hazards.integrals import areas, occupancy
from inlavb._results.prediction.curves.pooling import Points, pooled

GRID = np.array([0, 0.1, 1, 1.5, 4, 30])
ILLNESS = np.array([[0, 1], [0, 2], [1, 2], [1, 0]])


def cumulative(rates):
    return np.insert(np.cumsum(rates * np.diff(GRID)[:, None], axis=-2), 0, 0, axis=-2)


def test_areas_are_exact_for_constant_pieces():
    totals = cumulative(np.random.default_rng(0).exponential(size=(5, 4)) * [0, 0.01, 0.4, 20])
    wanted = [
        [integrate.quad(lambda t, h=h: np.exp(-np.interp(t, GRID, h)), 0, end, points=GRID[1:2])[0] for h in totals.T]
        for end in GRID[[2, 5]]
    ]
    assert_allclose(areas(totals, GRID, np.array([2, 5])), wanted, rtol=1e-6)
    totals[3:, 0] = np.inf
    assert areas(totals, GRID, np.array([5]))[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("moves", [ILLNESS, ILLNESS[:2]])
def test_states_are_products_of_matrix_exponentials(moves):
    rates = np.random.default_rng(1).exponential(size=(len(moves), 5, 3)) * [0.01, 0.3, 1]
    found = occupancy(cumulative(rates), moves, GRID, np.arange(6))
    for curve in range(3):
        chances = np.eye(3)[0]
        for cell, width in enumerate(np.diff(GRID)):
            matrix = np.zeros((3, 3))
            matrix[tuple(moves.T)] = rates[:, cell, curve] * width
            chances = chances @ linalg.expm(matrix - np.diag(matrix.sum(axis=1)))
            assert_allclose(found[:, cell + 1, curve], chances, atol=1e-8)


def test_a_jump_takes_one_step():
    grid = np.array([0, np.nextafter(1, 0), 1])
    totals = np.zeros((3, 3, 2))
    totals[:, 2] = -np.log1p(-np.array([[0.2, 0.9], [0.3, 0.6], [0.5, 0.5]]))
    found = occupancy(totals, ILLNESS[:3], grid, np.array([2]))
    assert_allclose(found[:, 0].T, [[0.5, 0.2, 0.3], [0, 0.6, 0.4]], atol=1e-9)


@pytest.mark.parametrize(("size", "sharpness"), [(1, 1), (1, 8), (3, 1)])
def test_pooled_rows_give_the_average_of_all(size, sharpness):
    generator = np.random.default_rng(2)
    rows, count = 8000, 30
    eta = generator.gamma(4, 0.4, (size, rows)) - 2 + 0.02 * generator.normal(size=(count, size, 1))
    eta[:, 2:] = eta[:, :1] - eta[:, 1:2] if size > 2 else 0  # A coordinate that the others decide.

    def total(points, _):
        return (np.exp(-np.exp(sharpness * points.eta).sum(axis=0)) * points.weights).sum(axis=0)[None, None]

    points = pooled(eta.__getitem__, rows, count, total)
    wanted = total(Points(eta.transpose(1, 2, 0), 1), None)
    assert len(points.weights) < rows / 5
    assert_allclose(points.weights.sum(axis=0), rows)
    assert_allclose(total(points, None), wanted, atol=0.06 * wanted.std())
