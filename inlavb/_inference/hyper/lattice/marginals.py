"""Each hyperparameter's marginal from a lattice: p(θⱼ | y) = ∫ p(θ | y) dθ₋ⱼ, on a cubic interpolant of log p."""

from itertools import product

import numpy as np

from inlavb._distributions.marginal import Marginal, marginal_from_logs
from inlavb._inference.hyper.lattice.geometry import Table, distinct, unwarp, warp
from inlavb._inference.hyper.lattice.interpolant import Interpolant
from inlavb._types import Array

_FEWEST_SLICES = 33
_MOST_SLICES = 132


def lattice_marginals(table: Table) -> list[Marginal]:
    interpolant = Interpolant(table.indices, table.values - table.values.max(), table.slopes, table.geometry.steps)
    return [_marginal(table, interpolant, coordinate) for coordinate in range(table.geometry.size)]


def _marginal(table: Table, interpolant: Interpolant, coordinate: int) -> Marginal:
    """Sum the interpolant where each slice of θ crosses a bundle of lines, which run most nearly along θⱼ."""
    geometry = table.geometry
    row = geometry.axes[coordinate]
    along = int(np.argmax(np.abs(row)))
    lines = _lines(table.indices, along)
    offsets = _slices(table, row, along)

    z = np.repeat(geometry.z(lines).T[:, None], len(offsets), axis=1)
    z[along] = (offsets[:, None] - geometry.z(lines) @ row) / row[along]
    logs = interpolant(z.reshape(geometry.size, -1)).reshape(len(offsets), -1)
    density = np.exp(logs + geometry.log_volumes(lines)).sum(axis=1)

    first, last = np.flatnonzero(density)[[0, -1]]
    kept = slice(first, last + 1)
    return marginal_from_logs(geometry.centre[coordinate] + offsets[kept], np.log(density[kept] + 1e-300))


def _lines(indices: Array, along: int) -> Array:
    """Where lines along one axis start, at half the lattice's spacing in the others."""
    size = indices.shape[1]
    halves = np.array(list(product(*([0] if axis == along else [-1, 0, 1] for axis in range(size)))))
    across = distinct(indices * (np.arange(size) != along))
    return distinct((2 * across[:, None] + halves).reshape(-1, size)) / 2


def _slices(table: Table, row: Array, along: int) -> Array:
    """Offsets of θⱼ from the centre that span the lattice's cells, at least two to a step."""
    scale = np.linalg.norm(row)
    corners = np.concatenate([table.indices + np.sign(row) / 2, table.indices - np.sign(row) / 2])
    ends = unwarp(table.geometry.z(corners) @ row / scale)
    count = np.clip(int(2 * np.ptp(ends) / table.geometry.steps[along]), _FEWEST_SLICES, _MOST_SLICES)
    return scale * warp(np.linspace(ends.min(), ends.max(), count))
