"""Which triangles a barrier blocks, and where places beside it find the field. The mesh need not follow the shore."""

import numpy as np
import scipy.sparse as sparse
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from inlavb._spatial.meshes.planar import Triangles
from inlavb._spatial.sphere import to_degrees
from inlavb._types import Array

_CANDIDATES = 12  # Open triangles, among which a place beside the shore finds its own.


def on_map(points: Array) -> Array:
    """Coordinates as the polygons have them: in the plane, or in degrees."""
    return points if points.shape[-1] == 2 else to_degrees(points)


def covered(parts: Array, points: Array) -> Array:
    """Whether each point lies inside any polygon, and not on its shore."""
    return _related(parts, shapely.points(on_map(points)), "contains")


def _crossed(parts: Array, paths: Array) -> Array:
    """Whether each path, of shape (points, coordinates), meets any polygon."""
    lines = on_map(paths)
    if paths.shape[-1] == 3:
        lines[..., 0] = np.unwrap(lines[..., 0], period=360, axis=1)
    return _related(parts, shapely.linestrings(lines), "intersects")


def _related(parts: Array, shapes: Array, predicate: str) -> Array:
    found = np.zeros(len(shapes), bool)
    if len(shapes) and len(parts):
        found[shapely.STRtree(shapes).query(parts, predicate)[1]] = True
    return found


def blocked_triangles(mesh: Triangles, parts: Array) -> Array:
    """Those whose centres lie in the barrier, and those that would carry the field across a thin part of it.

    Open triangles that share a vertex are tied by it. So each vertex keeps only one fan of them, within which
    each can be reached from the next without crossing the barrier.
    """
    vertices, triangles = mesh.vertices, mesh.triangles
    centres = vertices[triangles].mean(axis=1)
    blocked = covered(parts, centres)
    owner, start, end = np.arange(triangles.size) // 3, triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    keys = np.minimum(start, end) * len(vertices) + np.maximum(start, end)
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other = order[shared], order[shared + 1]  # The two sides of an edge, by the corner at which each starts.
    middles = (vertices[start[one]] + vertices[end[one]]) / 2
    passable = ~_crossed(parts, np.stack([centres[owner[one]], middles, centres[owner[other]]], axis=1))
    one, other = one[passable], other[passable]

    following = np.roll(np.arange(triangles.size).reshape(-1, 3), -1, axis=1).ravel()
    alike = start[one] == start[other]
    partners = np.r_[np.where(alike, other, following[other]), np.where(alike, following[other], other)]
    links = sparse.coo_array((np.ones(len(partners)), (np.r_[one, following[one]], partners)), (triangles.size,) * 2)
    fan = connected_components(links, directed=False)[1]

    corners = np.flatnonzero(~blocked[owner])
    rank = np.bincount(fan)[fan[corners]] * triangles.size + fan[corners]  # The largest fan stays.
    best = np.zeros(len(vertices), np.int64)
    np.maximum.at(best, start[corners], rank)
    blocked[owner[corners[rank < best[start[corners]]]]] = True
    return blocked


class Shores:
    """Moves places that fall in a blocked triangle, or across the barrier from theirs, onto an open one."""

    def __init__(self, mesh: Triangles, blocked: Array, parts: Array) -> None:
        self._mesh, self._parts = mesh, parts
        self._open = mesh.triangles[~blocked]
        self._centres = mesh.vertices[self._open].mean(axis=1)
        self._beside = np.bincount(mesh.triangles[blocked].ravel(), minlength=len(mesh.vertices)) > 0

    def moved(self, points: Array, corners: Array, weights: Array) -> tuple[Array, Array]:
        """From and to each point's three vertices and its weights on them."""
        near = np.flatnonzero(self._beside[corners].any(axis=1))
        own = self._mesh.vertices[corners[near]].mean(axis=1)
        tree = KDTree(self._centres)
        is_open = (self._open[tree.query(own)[1]] == corners[near]).all(axis=1)
        astray = near[~is_open | _crossed(self._parts, np.stack([points[near], own], axis=1))]
        if not len(astray):
            return corners, weights
        places = points[astray, None]
        candidates = tree.query(points[astray], range(1, 1 + min(_CANDIDATES, len(self._open))))[1]
        shares, distances = _nearest_on_edges(places, self._mesh.vertices[self._open[candidates]])
        paths = np.stack(np.broadcast_arrays(places, self._centres[candidates]), axis=2)
        hidden = np.ones(candidates.shape, bool)
        afloat = ~covered(self._parts, points[astray])
        hidden[afloat] = _crossed(self._parts, paths[afloat].reshape(-1, *paths.shape[2:])).reshape(-1, paths.shape[1])
        chosen = np.arange(len(astray)), np.lexsort([distances, hidden])[:, 0]
        # A place that sees no open triangle, as in a small bay, has no better one than its own.
        moves = ~hidden[chosen] | ~np.isin(astray, near[is_open])
        corners, weights = corners.copy(), weights.copy()
        corners[astray[moves]] = self._open[candidates[chosen]][moves]
        weights[astray[moves]] = shares[chosen][moves]
        return corners, weights


def _nearest_on_edges(points: Array, corners: Array) -> tuple[Array, Array]:
    """The weights of the nearest point on each triangle's outline, and the distance to it."""
    sides = np.roll(corners, -1, axis=-2) - corners
    offsets = points[..., None, :] - corners
    along = np.clip(np.vecdot(offsets, sides) / np.vecdot(sides, sides), 0, 1)
    distances = np.linalg.norm(offsets - along[..., None] * sides, axis=-1)
    nearest = np.arange(3) == distances.argmin(axis=-1)[..., None]
    return nearest * (1 - along) + np.roll(nearest * along, 1, axis=-1), distances.min(axis=-1)
