"""Random walks of the first and second order at given positions, open or on a circle."""

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.entries import from_dense
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array
from inlavb.latent._structure import Scaled


class Walk(Scaled):
    """Its precision is `factor` times `penalty(positions)`, over sd². `variance` is typical of the penalty alone."""

    factor: float
    variance: float


def walk(
    positions: Array,
    order: int,
    *,
    scaled: bool,
    constrain: bool,
    period: float | None = None,
    sd: str | None = "sd",
    factor: float | None = None,
) -> Walk:
    """The walk at increasing positions, of which there must be more than `order`. A `factor` overrides `scaled`."""
    positions = np.asarray(positions, dtype=float) - positions[0]
    size, gaps = len(positions), _gaps(positions, period)
    matrix, widths = penalty(positions, order, period), _widths(gaps, period)
    free = 1 if period else order
    null = np.vander(positions / positions[-1] - np.mean(positions / positions[-1]), free, increasing=True).T
    variances = _cyclic_variances(matrix, gaps, order) if period else _open_variances(positions, widths, null)
    variance = float(np.exp(np.average(np.log(variances), weights=widths)))
    # R-INLA's unscaled cyclic walks take no account of the step's length.
    factor = factor or (variance if scaled else float(gaps.mean() ** (2 * order - 1)) if period else 1.0)
    log_product = _log_product(positions, gaps, widths, order, period) + (size - free) * np.log(factor)
    structure = Walk(matrix, log_product, sd)
    structure.data *= factor
    structure.factor, structure.rank, structure.null = factor, size - free, from_dense(null)
    structure.variance = variance
    structure.pins = np.array([0, size - 1][:free])
    structure.pin_scales = 1 / (matrix.diagonal()[structure.pins] * variance)
    if constrain:
        structure.constraints = from_dense(np.ones((1, size)))
    return structure


def penalty(positions: Array, order: int, period: float | None = None) -> sparse.coo_array:
    """The sum of squared differences (order 1) or changes of slope (order 2), each over the length that it spans."""
    size, gaps = len(positions), _gaps(positions, period)
    if order == 1:
        first, stencils, weights = np.arange(len(gaps)), np.tile([-1.0, 1.0], (len(gaps), 1)), 1 / gaps
    else:
        before, after = (gaps, np.roll(gaps, -1)) if period else (gaps[:-1], gaps[1:])
        first, weights = np.arange(len(before)), 2 / (before + after)
        stencils = np.column_stack([1 / before, -1 / before - 1 / after, 1 / after])
    nodes = (first[:, None] + np.arange(order + 1)) % size
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    data = weights[:, None, None] * stencils[:, :, None] * stencils[:, None, :]
    matrix = sparse.coo_array((data.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    matrix.sum_duplicates()
    return matrix


def _gaps(positions: Array, period: float | None) -> Array:
    return np.diff(positions, append=positions[0] + period) if period else np.diff(positions)


def _widths(gaps: Array, period: float | None) -> Array:
    """The length that each node stands for."""
    padded = np.r_[gaps[-1], gaps] if period else np.r_[gaps[0], gaps, gaps[-1]]
    return (padded[:-1] + padded[1:]) / 2


def _log_product(positions: Array, gaps: Array, widths: Array, order: int, period: float | None) -> float:
    size = len(positions)
    # The first order is a graph's Laplacian, so the matrix-tree theorem applies.
    first = np.log(size) - np.log(gaps).sum() + (np.log(period) if period else 0)
    if order == 1:
        return float(first)
    if period:
        return float(2 * first - np.log(widths).sum() + np.log(period / size))
    return float(2 * first - np.log(widths[1:-1]).sum() + np.log(np.var(positions)))


def _open_variances(positions: Array, widths: Array, null: Array) -> Array:
    """Marginal variances with the null space removed, by cumulative sums: a factorisation would lose digits as n⁴."""
    gaps, order = np.diff(positions), len(null)

    def running(values: Array) -> Array:
        return np.concatenate([np.zeros_like(values[..., :1]), np.cumsum(values, axis=-1)], axis=-1)

    def remaining(values: Array) -> Array:
        return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1][..., 1:]

    # Start the walk at rest. It is then a single or double sum of independent shocks.
    removed = null * widths
    if order == 1:
        started, covariances = positions, running(gaps * remaining(removed))
    else:
        shocks = widths[1:-1]
        slope = running(shocks)
        cross = running(gaps * slope)
        started = running(gaps * (2 * cross[:-1] + gaps * slope))
        covariances = running(gaps * running(shocks * remaining(gaps * remaining(removed))))
    lift = np.linalg.solve(removed @ null.T, null)
    return started + np.sum(lift * ((covariances @ removed.T) @ lift - 2 * covariances), axis=0)


def _cyclic_variances(matrix: sparse.coo_array, gaps: Array, order: int) -> Array:
    size = len(gaps)
    if np.ptp(gaps) < 1e-9 * gaps[0]:
        eigenvalues = (2 * np.sin(np.pi * np.arange(1, size) / size)) ** (2 * order) / gaps[0] ** (2 * order - 1)
        return np.full(size, np.sum(1 / eigenvalues) / size)
    upper = sparse.triu(matrix, format="coo")
    pattern = Pattern(size, upper.row, upper.col)
    values = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))[None]
    constraints = Constraints(sparse.csr_array(_widths(gaps, 1.0)[None]), np.zeros(1, np.int64), np.ones(1))
    stiffness = np.full((1, 1), 100 / gaps.sum() ** (2 * order - 1))
    return Gaussian.of(analyse(pattern), values, constraints, stiffness).selected_covariance()[0, pattern.diagonal]
