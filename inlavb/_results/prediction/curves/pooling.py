"""A few weighted points that stand for many rows in an average, draw by draw.

In one draw, a row's curve is a smooth function of its few coordinates. So the rows are binned on a lattice, and each
cell is replaced by points that have its weight, mean and covariance. The error falls with the fourth power of the
lattice's width, and is measured on some draws before the points are trusted.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from inlavb._inference.posteriors.target_draws import chunks
from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array

_FEWEST_ROWS = 100  # With fewer, pooling saves less than it costs.
_MOST_POINTS = 3000  # For a draw, which bounds their memory.
_PILOT = 8  # Draws.
_TOLERANCE = 0.02  # In posterior sds of the average.
_NEGLIGIBLE = 1e-6  # Of an output's largest value over time.
_HALVINGS = 8
_AT_ONCE = 1_000_000  # Draws times rows.


@dataclass
class Points:
    """`eta` is coordinates by points by draws. `weights` are points by draws, and count rows."""

    eta: Array
    weights: Array


def pooled(
    rows_at: Callable[[Array | slice], Array], rows: int, count: int, total: Callable[[Points, Array], Array]
) -> Points | None:
    """Points for all `count` draws, or None if they would be hardly fewer than the rows.

    rows_at: the rows' coordinates at some draws, by draw, coordinate and row.
    total: the weighted sum over some points that belong to some draws, by output, time and draw.
    """
    if rows < _FEWEST_ROWS:
        return None
    pilot = np.linspace(0, count - 1, _PILOT).astype(int)
    eta = rows_at(pilot)
    most = min(rows // 2, _MOST_POINTS)
    widths = np.clip(2 * eta.std(axis=2).mean(axis=0), 1e-6, 1)
    for _ in range(_HALVINGS):
        coarse = _pool([eta], widths, most)
        if coarse is None:
            return None
        fine = _pool([eta], widths / 4, rows) or Points(eta.transpose(1, 2, 0), np.ones((rows, _PILOT)))
        if _is_close(total(coarse, pilot), total(fine, pilot)):
            return _pool(map(rows_at, chunks(count, _AT_ONCE / eta[0].size)), widths, 2 * len(coarse.weights) + 50)
        widths = widths / 2
    return None


def _is_close(found: Array, right: Array) -> bool:
    found, right = (np.nan_to_num(values, posinf=0) for values in (found, right))
    allowed = _TOLERANCE * right.std(axis=2) + _NEGLIGIBLE * np.abs(right).max(axis=(1, 2))[:, None]
    return bool((np.sqrt(np.mean((found - right) ** 2, axis=2)) <= allowed).all())


def _pool(blocks: Iterable[Array], widths: Array, most: int) -> Points | None:
    """From blocks of draws by coordinates by rows. It gives None if a draw needs more than `most` points."""
    etas = []
    weights = []
    for block in blocks:
        etas.append(np.empty((len(block), len(widths), most)))
        weights.append(np.zeros((len(block), most)))
        if not _pool_draws(packed(block), widths, etas[-1], weights[-1]):
            return None
    shares = np.concatenate(weights)
    used = np.count_nonzero(shares.any(axis=0))
    shares = shares[:, :used]
    eta = np.concatenate([part[..., :used] for part in etas])
    # A draw with fewer points repeats its first, since a weight of 0 would make NaN of an infinite hazard.
    spare = shares == 0
    shares[:, 0] /= 1 + spare.sum(axis=1)
    shares = np.where(spare, shares[:, :1], shares)
    eta = np.where(spare[:, None], eta[..., :1], eta)
    return Points(np.ascontiguousarray(eta.transpose(1, 2, 0)), np.ascontiguousarray(shares.T))


@kernel
def _pool_draws(eta: Array, widths: Array, points: Array, weights: Array) -> bool:
    size = len(widths)
    most = weights.shape[1]
    slots = 4
    while slots < 3 * most:
        slots *= 2
    table = np.empty(slots, np.int64)  # A hash table of the cells.
    keys = np.empty(most, np.int64)
    # A cell's moments are about its first row, so that equal rows have a covariance of exactly 0.
    origins = np.empty((most, size))
    counts = np.empty(most)
    sums = np.empty((most, size))
    squares = np.empty((most, size, size))
    for draw in range(len(eta)):
        table[:] = -1
        cells = 0
        for row in range(eta.shape[2]):
            key = 0
            for axis in range(size):
                key = key * 1_000_003 + int(np.floor(eta[draw, axis, row] / widths[axis]))
            slot = (key * 2_654_435_761 >> 8) & (slots - 1)
            while table[slot] >= 0 and keys[table[slot]] != key:
                slot = (slot + 1) & (slots - 1)
            if table[slot] < 0:
                if cells == most:
                    return False
                table[slot] = cells
                keys[cells] = key
                counts[cells] = 0
                sums[cells] = 0
                squares[cells] = 0
                for axis in range(size):
                    origins[cells, axis] = eta[draw, axis, row]
                cells += 1
            cell = table[slot]
            counts[cell] += 1
            for axis in range(size):
                gap = eta[draw, axis, row] - origins[cell, axis]
                sums[cell, axis] += gap
                for other in range(axis + 1):
                    squares[cell, axis, other] += gap * (eta[draw, other, row] - origins[cell, other])

        used = 0
        for cell in range(cells):
            root = squares[cell]
            rank = _covariance_root(counts[cell], sums[cell], root, widths)
            own = max(2 * rank, 1)
            if used + own > most:
                return False
            for point in range(own):
                weights[draw, used] = counts[cell] / own
                reach = np.sqrt(rank) * (1 - 2 * (point % 2))
                for axis in range(size):
                    mean = origins[cell, axis] + sums[cell, axis] / counts[cell]
                    points[draw, axis, used] = mean + reach * root[axis, point // 2]
                used += 1
    return True


@kernel
def _covariance_root(count: float, sums: Array, squares: Array, widths: Array) -> int:
    """Overwrite the first columns of `squares` with a Cholesky factor of the covariance, and return how many."""
    size = len(sums)
    rank = 0
    for column in range(size):
        for row in range(column, size):
            entry = (squares[row, column] - sums[row] * sums[column] / count) / count
            for earlier in range(rank):
                entry -= squares[row, earlier] * squares[column, earlier]
            squares[row, column] = entry
        variance = squares[column, column]
        if variance > 1e-10 * widths[column] ** 2:
            for row in range(size):
                squares[row, rank] = squares[row, column] / np.sqrt(variance) if row >= column else 0.0
            rank += 1
    return rank
