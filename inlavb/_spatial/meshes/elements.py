"""Piecewise linear finite elements on a mesh: their matrices, and their values at points."""

import numpy as np
from scipy import sparse

from inlavb._spatial.meshes.planar import Triangles
from inlavb._types import Array

_PAIRS_AT_ONCE = 50_000  # Small enough for the working arrays to stay in the processor's cache.
_NEAREST = (2, 12, 200)  # On the globe, how many triangles with the nearest centres are tried in each pass.


def lumped_mass(mesh: Triangles, weights: Array | float = 1.0) -> Array:
    """A third of the area of each vertex's triangles, times their `weights`."""
    shares = weights * _areas(_opposite_edges(mesh)) / 3
    return np.bincount(mesh.triangles.T.ravel(), np.tile(shares, 3), len(mesh.vertices))


def stiffness(mesh: Triangles, weights: Array | float = 1.0) -> sparse.csr_array:
    """∫ weight · ∇φᵢ·∇φⱼ. It stores an entry for every edge, even where its value is zero."""
    edges = _opposite_edges(mesh)
    # A basis function's gradient is the opposite edge, turned by a right angle, over twice the area.
    return _assembled(mesh, sum(along[:, None] * along for along in edges) * weights / (4 * _areas(edges)))


def stiffness_by_direction(mesh: Triangles, weights: Array | float = 1.0) -> list[sparse.csr_array]:
    """In a plane, the matrices that Hxx, Hxy and Hyy multiply in ∫ weight · ∇φᵢᵀ H ∇φⱼ."""
    x, y = edges = _opposite_edges(mesh)
    products = y[:, None] * y, -(x[:, None] * y + y[:, None] * x), x[:, None] * x
    return [_assembled(mesh, product * weights / (4 * _areas(edges))) for product in products]


def _assembled(mesh: Triangles, values: Array) -> sparse.csr_array:
    count, triangles = len(mesh.vertices), mesh.triangles.T
    rows, columns = np.broadcast_arrays(triangles[:, None], triangles)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(count, count))


def _areas(edges: Array) -> Array:
    if len(edges) == 3:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1], axis=0), axis=0) / 2
    x, y = edges
    return np.abs(x[0] * y[1] - x[1] * y[0]) / 2


def longest_edges(mesh: Triangles) -> Array:
    """The length of each triangle's longest edge."""
    return np.hypot.reduce(_opposite_edges(mesh)).max(axis=0)


def locate(mesh: Triangles, points: Array) -> tuple[Array, Array, Array]:
    """For each point: the vertices of its triangle, its barycentric weights, and whether the mesh holds it.

    A point on the mesh's edge, to within rounding error, is inside. A point outside has weights of zero.
    """
    if mesh.vertices.shape[1] == 3:
        return _locate_on_globe(mesh, points)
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
        point, rank = expand(counts[start:stop])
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


def _locate_on_globe(mesh: Triangles, points: Array) -> tuple[Array, Array, Array]:
    """A point takes the weights at which the line from the globe's centre meets a triangle."""
    from scipy.spatial import KDTree

    corners = mesh.vertices[mesh.triangles]
    inverses, tree = np.linalg.inv(corners), KDTree(corners.mean(axis=1))
    holder, weights = np.full(len(points), -1), np.zeros((len(points), 3))
    for count in np.minimum(_NEAREST, len(corners)):
        lost = np.flatnonzero(holder < 0)
        for some in np.array_split(lost, 1 + len(lost) * count // _PAIRS_AT_ONCE):
            candidates = tree.query(points[some], range(1, count + 1))[1]
            shares = np.einsum("pi,pcij->pcj", points[some], inverses[candidates])
            best = np.arange(len(some)), shares.min(axis=2).argmax(axis=1)
            holds = shares[best].min(axis=1) > -1e-7
            holder[some[holds]] = candidates[best][holds]
            weights[some[holds]] = np.maximum(shares[best][holds], 0)
    inside = holder >= 0
    weights[inside] /= weights[inside].sum(axis=1, keepdims=True)
    return mesh.triangles[holder], weights, inside


def _opposite_edges(mesh: Triangles) -> Array:
    """The edge that faces each corner, of shape (coordinates, 3, triangles)."""
    start, end = mesh.triangles.T[[1, 2, 0]], mesh.triangles.T[[2, 0, 1]]
    return np.array([along[end] - along[start] for along in mesh.vertices.T])


def _barycentric_maps(x: Array, y: Array, slack: float) -> Array:
    """A row for each triangle: its first corner, the inverse of its edge matrix, and the least weight inside."""
    dx, dy = x[1:] - x[0], y[1:] - y[0]
    inverse = np.array([dy[1], -dx[1], -dy[0], dx[0]]) / (dx[0] * dy[1] - dx[1] * dy[0])
    return np.column_stack([x[0], y[0], *inverse, -slack * np.abs(inverse).sum(axis=0)])


def _weights(maps: Array, points: Array) -> tuple[Array, Array, Array]:
    x, y = points[:, 0] - maps[:, 0], points[:, 1] - maps[:, 1]
    second, third = maps[:, 2] * x + maps[:, 3] * y, maps[:, 4] * x + maps[:, 5] * y
    return 1 - second - third, second, third


def expand(counts: Array) -> tuple[Array, Array]:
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
        triangle, rank = expand(cells)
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
