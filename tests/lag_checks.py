"""Weights, simulated data and dense formulas for the tests of lag models."""

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.linalg import expm

import inlavb

NAMES = {
    "sar": ("rho", None),
    "sem": (None, "lambda"),
    "sac": ("rho", "lambda"),
    "mess": ("alpha", None),
    "mess_error": (None, "tau"),
    "mess11": ("alpha", "tau"),
}


def weights(kind, size, seed=0):
    """ "symmetric", "nearest" (asymmetric), "islands", or "sinks": unequal, with units that are only pointed at."""
    generator = np.random.default_rng(seed)
    matrix = inlavb.Graph.nearest(generator.random((size, 2)), 3, symmetric=kind in ("symmetric", "islands")).weights
    matrix = matrix.toarray() * 1.0
    if kind == "islands":
        matrix[:2], matrix[:, :2] = 0, 0
    if kind == "sinks":
        matrix *= generator.uniform(0.2, 2, matrix.shape)
        matrix[:3] = 0
    return matrix


def standardised(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def lattice(side):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(line, line))


def dense_filter(name, values, matrix):
    if name is None:
        return np.eye(len(matrix))
    return expm(values[name] * matrix) if name in ("alpha", "tau") else np.eye(len(matrix)) - values[name] * matrix


def simulate(model, first, values, second=None, periods=1, seed=1, durbin=0.0):
    """Shuffled rows of y = A⁻¹(1 + 2x − z + durbin Wx + B⁻¹ε). Their index is the position in period-major order."""
    generator, size = np.random.default_rng(seed), len(first)
    outcome, errors = (
        dense_filter(name, values, matrix)
        for name, matrix in zip(NAMES[model], (first, first if second is None else second))
    )
    x, z, noise = generator.standard_normal((3, size, periods))
    y = np.linalg.solve(outcome, 1 + 2 * x - z + durbin * first @ x + values["sd"] * np.linalg.solve(errors, noise))
    data = pd.DataFrame({"id": np.tile(np.arange(size), periods), "t": np.repeat(np.arange(periods), size)})
    return data.assign(x=x.T.ravel(), z=z.T.ravel(), y=y.T.ravel()).sample(frac=1, random_state=seed)
