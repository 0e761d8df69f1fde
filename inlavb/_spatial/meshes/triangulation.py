"""Constrained Delaunay triangulation, refined until angles and edges meet their limits. Imported on first use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pythoncdt
import shapely
from scipy.spatial import KDTree

from inlavb._errors import InlavbError
from inlavb._spatial.meshes.planar import VERTEX_LIMIT
from inlavb._types import Array

_ROUNDS = 100


@dataclass(frozen=True)
class Limits:
    """The longest edge in each zone, the smallest angle in degrees, and the edge below which angles are let be.

    `near_edge` is a shorter limit for triangles that may hold a point of `near`.
    """

    inner_edge: float
    outer_edge: float
    angle: float
    shortest_edge: float
    near_edge: float = np.inf
    near: KDTree | None = None


@dataclass(frozen=True)
class Triangulation:
    """Vertices, triangles, and the segments between vertices that lie on an outline."""

    vertices: Array
    triangles: Array
    segments: Array


def triangulate(vertices: Array, segments: Array, domain: Any, inner: Any, limits: Limits) -> Triangulation:
    """Triangulate `domain`, given segments that trace it and its `inner` zone and are already short enough."""
    shapely.prepare([domain, inner])
    work: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    work.insert_vertices(np.ascontiguousarray(vertices))
    work.insert_edges(np.ascontiguousarray(segments, dtype=np.uint32))
    for _ in range(_ROUNDS):
        outside = _outside(work, domain)
        room = max(VERTEX_LIMIT - work.vertices_count(), 0)
        criterion = pythoncdt.RefinementCriterion.SMALLEST_ANGLE
        work.refine_triangles(room, criterion, np.radians(limits.angle), outside, limits.shortest_edge)
        if work.vertices_count() >= VERTEX_LIMIT:
            break
        vertices, triangles = _arrays(work)
        so_far = Triangulation(vertices, np.delete(triangles, list(outside), axis=0), _segments(work))
        midpoints = _long_edge_midpoints(so_far, inner, limits)
        if not len(midpoints):
            work.finalize_triangulation(outside)
            return _compacted(*_arrays(work), _segments(work))
        work.insert_vertices(midpoints)
    raise InlavbError(
        f"The mesh could not meet min_angle={limits.angle:g} and max_edge within the limit of {VERTEX_LIMIT:,} "
        "vertices. Raise cutoff or max_edge, lower min_angle, or simplify the boundary."
    )


def restored(after: Triangulation, before: Triangulation, zone: Any) -> Triangulation:
    """`after`, which has added vertices to `before`, with the earlier triangles in a zone that gained none.

    Where four vertices lie on a circle, as on a grid, either diagonal is Delaunay and the two may differ.
    """
    new, old = (shapely.contains_xy(zone, *each.vertices[each.triangles.T].mean(axis=0).T) for each in (after, before))
    if new.sum() != old.sum() or after.triangles[new].max() >= len(before.vertices):
        return after
    return Triangulation(after.vertices, np.vstack([before.triangles[old], after.triangles[~new]]), after.segments)


def _arrays(work: Any) -> tuple[Array, Array]:
    vertices = work.vertices_array()
    return np.column_stack([vertices["x"], vertices["y"]]), work.triangles_array()["vertices"].astype(np.int64)


def _segments(work: Any) -> Array:
    return np.array([(edge.v1, edge.v2) for edge in work.fixed_edges_iter()], dtype=np.int64)


def _outside(work: Any, domain: Any) -> set[int]:
    vertices, triangles = _arrays(work)
    outside = np.flatnonzero(~shapely.contains_xy(domain, *vertices[triangles.T].mean(axis=0).T))
    # Rounding leaves slivers along the hull whose centres may fall on either side, so ask the topology as well.
    return work.collect_outer_triangles() | set(outside.tolist())


def _long_edge_midpoints(mesh: Triangulation, inner: Any, limits: Limits) -> Array:
    """The middle of the longest edge of each triangle that is too large. pythoncdt can bound only areas."""
    corners = mesh.vertices[mesh.triangles.T]
    sides = corners[[1, 2, 0]] - corners
    lengths = np.hypot(sides[..., 0], sides[..., 1])
    longest = lengths.max(axis=0)
    large = np.flatnonzero(longest > min(limits.inner_edge, limits.outer_edge, limits.near_edge))
    centres = corners[:, large].mean(axis=0)
    allowed = np.where(shapely.contains_xy(inner, *centres.T), limits.inner_edge, limits.outer_edge)
    if limits.near is not None:
        # No corner lies farther from the centre than two thirds of the longest edge.
        allowed[limits.near.query(centres)[0] < 2 / 3 * longest[large]] = limits.near_edge
    large = large[longest[large] > allowed]
    side = lengths[:, large].argmax(axis=0)
    ends = np.column_stack([mesh.triangles[large, side], mesh.triangles[large, (side + 1) % 3]])
    middles = mesh.vertices[ends].sum(axis=1) / 2
    # A segment's middle, once rounded, lies beside it and leaves a sliver. The triangle's centre makes it split.
    places = [len(mesh.vertices), 1]
    on_outline = np.isin(np.sort(ends) @ places, np.sort(mesh.segments) @ places)
    middles[on_outline] = corners[:, large[on_outline]].mean(axis=0)
    return np.unique(middles, axis=0)


def _compacted(vertices: Array, triangles: Array, segments: Array) -> Triangulation:
    used = np.bincount(triangles.ravel(), minlength=len(vertices)) > 0
    number = np.cumsum(used) - 1
    segments = np.unique(number[segments[used[segments].all(axis=1)]], axis=0)
    return Triangulation(vertices[used], number[triangles], segments)
