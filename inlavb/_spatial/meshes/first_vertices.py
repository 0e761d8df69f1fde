"""Laying out a mesh: its zones, its first vertices and the limit on its size. Imported on first use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from inlavb._errors import InlavbError, name_rows
from inlavb._spatial.coordinates import Plane, hull
from inlavb._spatial.meshes import zones
from inlavb._spatial.meshes.planar import VERTEX_LIMIT, Draft
from inlavb._spatial.meshes.triangulation import Limits, Triangulation, restored, triangulate
from inlavb._types import Array

# All work is on coordinates rounded to whole steps, so that other units or another origin give the very same
# numbers. The count is irrational so that gridded data do not fall halfway between two steps.
_STEPS_ACROSS = 1e6 * np.pi / 3
_SAFETY = 2.0  # Steps by which the inner zone grows, so that rounding leaves no point outside it.
_CUTOFFS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)  # Of the inner edge.
_VERTICES_PER_SQUARE_EDGE = 1.6
_FINEST_SHORE = 1 / 4  # Of the inner edge. A narrower wall or channel gets slender triangles, not many small ones.


@dataclass(frozen=True)
class Sizes:
    """What the user asked for, in the coordinates' units. Pairs are (inner, outer).

    `near_edge` is the longest edge beside a point, if that is to be shorter than the inner one.
    """

    diameter: float
    edges: tuple[float, float]
    usual_edges: tuple[float, float]
    margins: tuple[float, float]
    cutoff: float | None
    angle: float
    near_edge: float = np.inf


class Layout:
    """A mesh of `points` and an optional boundary `region`, whose joint hull has the given `corners`.

    Its edges follow the shore of any `barrier`, which is a valid shape with no needless detail.
    """

    def __init__(
        self, points: Array, corners: Array, region: Any, sizes: Sizes, plane: Plane, labels: Any, barrier: Any = None
    ) -> None:
        self._sizes, self._plane, self._extent = sizes, plane, np.ptp(corners, axis=0)
        self._origin, self._step = corners.min(axis=0), sizes.diameter / _STEPS_ACROSS
        self._inner_edge, self._outer_edge = map(self._length, sizes.edges)
        self._inner_margin, self._outer_margin = map(self._length, sizes.margins)
        cutoff = None if sizes.cutoff is None else self._length(sizes.cutoff)
        # A thin region counts as a broad one here, so that an edge in the wrong units is refused whatever the shape.
        self._check_size(_STEPS_ACROSS**2 / 3, 0)

        points = self._rounded(points)
        corners = hull(points)  # Anew, since rounding error can decide which points are corners.
        self._inner = self._around(corners) if region is None else self._within(region, cutoff)
        self._holes = zones.holes(self._inner)
        outer = self._outer_outline(corners)
        self._domain = self._inner if outer is None else shapely.difference(outer, self._holes)
        self._check_size(self._inner.area, self._domain.area - self._inner.area)
        if region is not None:
            self._check_held(points, labels)

        seeds, cutoff = _seeds(points, cutoff, self._inner.area, self._inner_edge)
        shared_edge = self._inner_edge if outer is None else min(self._inner_edge, self._outer_edge)
        self._limits = Limits(self._inner_edge, self._outer_edge, sizes.angle, min(cutoff, shared_edge) / 50)
        if sizes.near_edge < sizes.edges[0]:
            near_edge = self._length(sizes.near_edge)
            self._limits = replace(self._limits, near_edge=near_edge, near=KDTree(zones.merged(points, near_edge / 8)))
        # A point beside an outline would force slivers; the outline's own vertices serve it as well.
        seeds = zones.well_inside(self._inner, seeds, min(cutoff, self._inner_edge / 2) + _SAFETY)
        vertices, segments = zones.outline(self._inner, shared_edge)
        vertices = np.vstack([vertices, seeds, zones.lattice(self._inner, self._inner_edge, seeds)])
        self._shore = None
        barrier = shapely.transform(barrier, self._scaled)
        if shapely.intersects(barrier, self._domain):
            if region is None and outer is not None:  # The inner outline is then no edge of anything, and gives way.
                segments = segments[:0]
            vertices, segments = self._follow(barrier, vertices, segments, min(cutoff, self._inner_edge / 3))
        self._result = self._triangulate(vertices, segments, self._inner, outer)

    def _follow(self, barrier: Any, vertices: Array, segments: Array, clearance: float) -> tuple[Array, Array]:
        """Add the shore. It stops short of the other outlines, since crossing them at a slant would leave slivers."""
        outlines = shapely.boundary([self._domain, self._inner] if len(segments) else [self._domain])
        room = shapely.difference(self._domain, shapely.union_all(shapely.buffer(outlines, self._inner_edge / 4)))
        shore = shapely.intersection(shapely.boundary(barrier), room)
        lines = shapely.get_parts(shapely.line_merge(shore))
        lines = lines[shapely.length(lines) > self._inner_edge / 4]
        if not len(lines):
            return vertices, segments
        self._shore = shapely.multilinestrings(lines)
        shapely.prepare(self._shore)
        kept = self._is_clear(vertices, clearance + _SAFETY)
        kept[segments] = True
        edges = np.where(shapely.intersects(self._inner, lines), self._inner_edge, self._outer_edge)
        along, links = zones.traced(shapely.transform(shapely.segmentize(lines, 0.999 * edges), np.rint))
        least = min(_FINEST_SHORE * self._inner_edge, self._limits.near_edge / 4)
        self._limits = replace(self._limits, shortest_edge=max(self._limits.shortest_edge, least))
        return np.vstack([vertices[kept], along]), np.vstack([(np.cumsum(kept) - 1)[segments], links + kept.sum()])

    def _is_clear(self, points: Array, clearance: float) -> Array:
        if self._shore is None:
            return np.ones(len(points), bool)
        return ~shapely.dwithin(self._shore, shapely.points(points), clearance)

    def mesh(self) -> Draft:
        """The mesh in the user's coordinates."""
        vertices = self._result.vertices * self._step + self._origin
        return Draft(vertices, self._result.triangles, crs=self._plane.working)

    def enlarge(self, points: Array) -> None:
        """Add a ring that holds the points, around the vertices that are already there."""
        points = self._rounded(points)
        points = points[~shapely.contains_xy(self._holes, *points.T)]
        if not len(points):
            return
        # The new points get the same margin as the data; the old outline needs only room for a triangle.
        meshed, edge = self._domain, min(self._outer_edge, _STEPS_ACROSS)
        reach = shapely.get_coordinates([meshed, zones.convex_zone(hull(points), self._outer_margin + _SAFETY, edge)])
        outer = zones.convex_zone(hull(reach), 0.8 * edge, edge)
        self._extent = np.ptp(np.vstack([points, shapely.get_coordinates(self._inner)]), axis=0) * self._step
        remedy = "Some rows lie very far from those with a response: check their coordinates, or raise max_edge."
        self._check_size(self._inner.area, outer.area - self._inner.area, remedy)
        self._domain = shapely.difference(outer, self._holes)
        before = self._result
        after = self._triangulate(before.vertices, before.segments, meshed, outer)
        self._result = restored(after, before, self._inner)

    def _rounded(self, points: Array) -> Array:
        return np.rint(self._scaled(points)) + 0.0

    def _scaled(self, points: Array) -> Array:
        return (points - self._origin) / self._step

    def _length(self, length: float) -> float:
        return float(np.floor(length / self._step))

    def _around(self, corners: Array) -> Any:
        """The inner zone when there is no boundary."""
        edge = min(self._inner_edge, _STEPS_ACROSS)
        zone = zones.convex_zone(corners, self._inner_margin + _SAFETY, edge)
        if zone.area < zone.length * edge / 20:  # Points on a line, with next to no margin.
            return zones.convex_zone(corners, edge / 3, edge)
        return zone

    def _within(self, region: Any, cutoff: float | None) -> Any:
        """The inner zone that a boundary gives."""
        zone = zones.polygons(shapely.transform(region, self._rounded))
        if zone.is_empty:
            raise InlavbError(
                "The boundary is too thin or too small to mesh, beside the distance across it and the points. Check "
                "that both are in the same units and coordinate system."
            )
        edge = min(self._inner_edge, _STEPS_ACROSS / 10)
        tolerance = edge / 5 if cutoff is None else np.clip(cutoff, 4 * _SAFETY, edge) / 2
        return zones.smoothed(zone, self._inner_margin, tolerance, _SAFETY)

    def _outer_outline(self, corners: Array) -> Any:
        if not self._outer_margin:
            return None
        reach = hull(np.vstack([corners, shapely.get_coordinates(self._inner)]))
        thinnest = min(self._inner_edge, self._outer_edge, _STEPS_ACROSS / 10) / 4  # A thinner ring holds only slivers.
        return zones.convex_zone(reach, max(self._outer_margin, thinnest), self._outer_edge)

    def _triangulate(self, vertices: Array, segments: Array, meshed: Any, outer: Any) -> Triangulation:
        """Triangulate the vertices, with coarse ones added between the `meshed` area and the `outer` outline."""
        if outer is not None:
            ring, links = zones.outline(outer, self._outer_edge)
            filling = zones.lattice(shapely.difference(self._domain, meshed), self._outer_edge)
            filling = filling[self._is_clear(filling, self._outer_edge / 3)]
            vertices, segments = np.vstack([vertices, ring, filling]), np.vstack([segments, links + len(vertices)])
        return triangulate(vertices, segments, self._domain, self._inner, self._limits)

    def _check_size(self, inner_area: float, outer_area: float, remedy: str | None = None) -> None:
        squares = inner_area / max(self._inner_edge, 1) ** 2 + outer_area / max(self._outer_edge, 1) ** 2
        estimate = _VERTICES_PER_SQUARE_EDGE * squares
        if estimate <= VERTEX_LIMIT:
            return
        (inner, outer), (width, height) = self._sizes.edges, self._extent
        given = f"{inner:.4g}" if inner == outer else f"({inner:.4g}, {outer:.4g})"
        unit = f" {self._plane.unit}" if self._plane.unit else ""
        usual = ", ".join(f"{edge:.3g}" for edge in self._sizes.usual_edges)
        remedy = remedy or f"Give max_edge and offset in the same units: try max_edge=({usual}), or leave both out."
        raise InlavbError(
            f"max_edge={given} is too small for coordinates that span {width:.6g} by {height:.6g}{unit}: the mesh "
            f"could need {estimate:,.0f} vertices, and the limit is {VERTEX_LIMIT:,}. {remedy}"
        )

    def _check_held(self, points: Array, labels: Any) -> None:
        shapely.prepare(self._domain)
        missed = np.flatnonzero(~shapely.intersects_xy(self._domain, *points.T))
        if len(missed):
            raise InlavbError(
                f"The mesh would miss {name_rows(missed if labels is None else labels[missed])}: in a hole of the "
                "boundary, or beyond it with no outer zone. Correct the points, fill the hole, or raise offset."
            )


def _seeds(points: Array, cutoff: float | None, area: float, edge: float) -> tuple[Array, float]:
    """The points that become vertices, and the cutoff that chose them."""
    if cutoff is not None:
        cutoff = max(cutoff, 10)  # Closer points differ by little more than the rounding.
        seeds = zones.merged(points, cutoff)
        if 2 * len(seeds) > VERTEX_LIMIT:  # Mending the angles between scattered points about doubles their number.
            raise InlavbError(
                f"The cutoff leaves {len(seeds):,} separate points, so the mesh would pass the limit of "
                f"{VERTEX_LIMIT:,} vertices. Raise cutoff, or leave it out."
            )
        return seeds, cutoff
    edge = min(edge, _STEPS_ACROSS)
    points = zones.merged(points, _CUTOFFS[0] * edge)
    # Merge more until the points are too few to swell the mesh much beyond what max_edge asks for.
    for fraction in _CUTOFFS:
        seeds = zones.merged(points, fraction * edge)
        if len(seeds) <= 0.8 * area / edge**2:
            break
    return seeds, fraction * edge
