"""Piecewise linear finite elements on a mesh: their matrices, and their values at points."""

import numpy as np
from scipy import sparse

from inlavb._spatial.meshes.planar import Triangles
from inlavb._types import Array

_PAIRS_AT_ONCE = 50_000  # Small enough for the working arrays to stay in the processor's cache.


def finite_elements(mesh: Triangles) -> tuple[Array, sparse.csr_array]:
    """The diagonal of the lumped mass matrix, and the stiffness matrix.

    The stiffness matrix stores an entry for every edge, even where its value is zero.
    """
    count, triangles = len(mesh.vertices), mesh.triangles.T
    x, y = _opposite_edges(mesh)
    area = np.abs(x[0] * y[1] - x[1] * y[0]) / 2
    mass = np.bincount(triangles.ravel(), np.tile(area / 3, 3), count)
    # A basis function's gradient is the opposite edge, turned by a right angle, over twice the area.
    values = (x[:, None] * x + y[:, None] * y) / (4 * area)
    rows, columns = np.broadcast_arrays(triangles[:, None], triangles)
    return mass, sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(count, count))


def longest_edges(mesh: Triangles) -> Array:
    """The length of each triangle's longest edge."""
    return np.hypot(*_opposite_edges(mesh)).max(axis=0)


def locate(mesh: Triangles, points: Array) -> tuple[Array, Array, Array]:
    """For each point: the vertices of its triangle, its barycentric weights, and whether the mesh holds it.

    A point on the mesh's edge, to within rounding error, is inside. A point outside has weights of zero.
    """
    points = np.asarray(points, dtype=float).reshape(-1, 2)
    x, y = mesh.vertices[:, 0][mesh.triangles.T], mesh.vertices[:, 1][mesh.triangles.T]
    slack = 1e-11 * max(np.ptp(x), np.ptp(y)) + 8 * np.finfo(float).eps * np.abs(mesh.vertices).max()
    maps = _barycentric_maps(x, y, slack)
    buckets = _Buckets(x, y, slack)
    first, counts = buckets.look_up(points)

    holder = np.full(len(points), -1)
    ends = np.cumsum(counts)
    cuts = np.searchsorted(ends, np.arange(_PAIRS_AT_ONCE, counts.sum(), _PAIRS_AT_ONCE))
    for start, stop in zip([0, *cuts], [*cuts, len(points)]):
        point, rank = _expand(counts[start:stop])
        point += start
        triangle = buckets.triangles[first[point] + rank]
        candidates = maps.take(triangle, axis=0)
        a, b, c = _weights(candidates, points.take(point, axis=0))
        holds = np.flatnonzero(np.minimum(np.minimum(a, b), c) >= candidates[:, 6])
        holder[point[holds]] = triangle[holds]

    inside = holder >= 0
    holder[~inside] = 0
    weights = np.array(_weights(maps.take(holder, axis=0), np.where(inside[:, None], points, 0)))
    weights[weights < 1e-14] = 0
    weights *= inside / weights.sum(axis=0)
    return mesh.triangles.take(holder, axis=0), np.ascontiguousarray(weights.T), inside


def _opposite_edges(mesh: Triangles) -> tuple[Array, Array]:
    """The x and y of the edge that faces each corner, each of shape (3, triangles)."""
    start, end = mesh.triangles.T[[1, 2, 0]], mesh.triangles.T[[2, 0, 1]]
    x, y = mesh.vertices.T
    return x[end] - x[start], y[end] - y[start]


def _barycentric_maps(x: Array, y: Array, slack: float) -> Array:
    """A row for each triangle: its first corner, the inverse of its edge matrix, and the least weight inside."""
    dx, dy = x[1:] - x[0], y[1:] - y[0]
    inverse = np.array([dy[1], -dx[1], -dy[0], dx[0]]) / (dx[0] * dy[1] - dx[1] * dy[0])
    return np.column_stack([x[0], y[0], *inverse, -slack * np.abs(inverse).sum(axis=0)])


def _weights(maps: Array, points: Array) -> tuple[Array, Array, Array]:
    x, y = points[:, 0] - maps[:, 0], points[:, 1] - maps[:, 1]
    second, third = maps[:, 2] * x + maps[:, 3] * y, maps[:, 4] * x + maps[:, 5] * y
    return 1 - second - third, second, third


def _expand(counts: Array) -> tuple[Array, Array]:
    """All pairs (i, k) with k below counts[i]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class _Buckets:
    """A grid whose cells list the triangles that may reach them.

    Its lines are quantiles of the triangles' positions, so cells are small where triangles are.
    """

    def __init__(self, x: Array, y: Array, slack: float) -> None:
        count = x.shape[1]
        spans = [(values.min(axis=0) - slack, values.max(axis=0) + slack) for values in (x, y)]
        centres = [np.sort(low + high) / 2 for low, high in spans]
        step = max(1, int(np.sqrt(count)))
        while True:
            self._lines = [centre[step::step] for centre in centres]
            (left, right), (bottom, top) = (np.searchsorted(lines, span) for lines, span in zip(self._lines, spans))
            heights = top - bottom + 1
            cells = (right - left + 1) * heights
            if cells.sum() <= 64 * count:  # Long slivers cross so many cells that they need a coarser grid.
                break
            step *= 2
        self._side = len(self._lines[0]) + 1
        triangle, rank = _expand(cells)
        across, up = np.divmod(rank, heights[triangle])
        cell = (left[triangle] + across) * self._side + bottom[triangle] + up
        self.triangles = np.sort(cell * count + triangle) % count
        self._counts = np.bincount(cell, minlength=self._side**2)

    def look_up(self, points: Array) -> tuple[Array, Array]:
        """Where each point's candidates start in `triangles`, and how many there are."""
        x, y = points.T
        cell = np.searchsorted(self._lines[0], x) * self._side + np.searchsorted(self._lines[1], y)
        first = np.cumsum(self._counts) - self._counts
        return first[cell], self._counts[cell] * (np.isfinite(x) & np.isfinite(y))
