"""The outlines of a mesh's zones, and the points that are spread inside them. Imported on first use."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from inlavb._types import Array

_DIRECTIONS = 16
# Of the longest edge. Below sqrt(3)/2, a vertex added anywhere in the lattice makes no edge too long, so splitting
# one edge does not set off a chain of splits.
_LATTICE_SPACING = 0.86


def convex_zone(points: Array, margin: float, edge: float) -> Any:
    """A convex polygon of up to 16 sides, each `margin` beyond the points, for triangles of size `edge`."""
    sides = np.arange(_DIRECTIONS)
    angles = 2 * np.pi * sides / _DIRECTIONS
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = (normals @ points.T).max(axis=1) + margin
    while True:
        pairs = np.column_stack([sides, np.roll(sides, -1)])
        corners = np.linalg.solve(normals[pairs], reach[pairs][..., None])[..., 0]
        # A short side would force small triangles. Dropping it only enlarges the zone, and slightly so as long as
        # its neighbours meet at a right angle or wider.
        lengths = np.hypot(*(corners - np.roll(corners, 1, axis=0)).T)
        lengths[(np.roll(sides, -1) - np.roll(sides, 1)) % _DIRECTIONS > _DIRECTIONS // 4] = np.inf
        if lengths.min() >= edge / 2:
            return shapely.Polygon(corners)
        sides = np.delete(sides, lengths.argmin())


def polygons(shapes: Any) -> Any:
    """The union of the areas among `shapes`, repaired, in a form that does not depend on their order."""
    return shapely.normalize(shapely.union_all(repaired(areas_among(shapes))))


def areas_among(shapes: Any) -> Array:
    """The single polygons."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


def repaired(parts: Array) -> Array:
    return shapely.make_valid(parts, method="structure", keep_collapsed=False)


def smoothed(zone: Any, margin: float, tolerance: float, rounding: float) -> Any:
    """A zone that reaches `margin` beyond `zone`, give or take `tolerance`, and has no finer detail than that.

    It covers `zone` with `rounding` to spare. A plain shape with no margin keeps its corners.
    """
    simple = shapely.simplify(zone, tolerance)
    if not margin and shapely.covers(shapely.buffer(simple, rounding / 2, join_style="mitre"), zone):
        grown = shapely.buffer(simple, rounding, join_style="mitre")
    else:
        # Growing too far and shrinking back closes narrow channels. Simplifying then cuts corners by up to the
        # tolerance, so that much room is left for it.
        grown = shapely.buffer(shapely.simplify(zone, tolerance / 10), margin + rounding + 2.2 * tolerance)
        grown = shapely.simplify(shapely.buffer(grown, -tolerance), tolerance)
    # A bay whose mouth has closed is not one of the user's holes.
    gaps = shapely.get_parts(holes(grown))
    bays = gaps[~shapely.intersects(holes(zone), shapely.point_on_surface(gaps))]
    return shapely.union_all([grown, *bays])


def holes(zone: Any) -> Any:
    """The areas that `zone` encloses but does not cover."""
    filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(zone)))
    return shapely.difference(shapely.union_all(filled), zone)


def outline(zone: Any, edge: float) -> tuple[Array, Array]:
    """The vertices of a zone's rings, at most `edge` apart, and the pairs of them that the rings join."""
    return traced(shapely.get_rings(shapely.get_parts(shapely.segmentize(zone, 0.999 * edge))))


def traced(lines: Array) -> tuple[Array, Array]:
    """The distinct vertices of some lines, and the pairs of them that the lines join."""
    points, ring = shapely.get_coordinates(lines, return_index=True)
    vertices, number = np.unique(points, axis=0, return_inverse=True)
    segments = np.column_stack([number.ravel()[:-1], number.ravel()[1:]])[ring[:-1] == ring[1:]]
    return vertices, segments[segments[:, 0] != segments[:, 1]]


def well_inside(zone: Any, points: Array, clearance: float) -> Array:
    """The points at least `clearance` inside the zone."""
    core = shapely.buffer(zone, -clearance)
    shapely.prepare(core)
    return points[shapely.contains_xy(core, *points.T)]


def lattice(zone: Any, edge: float, taken: Array | None = None) -> Array:
    """The corners of equilateral triangles that fill the zone, clear of its outline and of the `taken` points."""
    spacing = _LATTICE_SPACING * edge
    left, bottom, right, top = zone.bounds
    x, y = np.meshgrid(np.arange(left, right, spacing), np.arange(bottom, top, spacing * np.sqrt(0.75)))
    x[::2] += spacing / 2
    points = well_inside(zone, np.column_stack([x.ravel(), y.ravel()]), spacing / 2)
    if taken is None or not len(taken):
        return points
    return points[np.isinf(KDTree(taken).query(points, distance_upper_bound=spacing / 2)[0])]


def merged(points: Array, cutoff: float) -> Array:
    """Some of the points, no two within `cutoff`, whatever the order of the rows. Coordinates are whole numbers."""
    whole = points.astype(np.int64)
    x, y = whole[:, 0] - whole[:, 0].min(), whole[:, 1] - whole[:, 1].min()
    # First keep one point of each cell that has the cutoff as its diagonal, which leaves few pairs to compare.
    side = int(np.clip(cutoff / np.sqrt(2), 1, 1 << 22))
    (column, across), (row, up) = np.divmod(x, side), np.divmod(y, side)
    cell = column * (row.max() + 1) + row
    order = np.argsort((cell * side + across) * side + up)
    points = points[order[np.diff(cell[order], prepend=-1) != 0]]

    points = scrambled(points)
    return points[winners(len(points), *KDTree(points).query_pairs(cutoff, output_type="ndarray").T)]


def scrambled(points: Array) -> Array:
    """In an order in which `winners` needs few rounds."""
    return points[np.argsort(np.arange(len(points)) * 0.6180339887498949 % 1, kind="stable")]


def winners(count: int, better: Array, worse: Array) -> Array:
    """Which to keep, so that no pair of rivals stays: in rounds, each that outranks all its undecided rivals."""
    kept = np.ones(count, dtype=bool)
    while len(better):
        outranked = np.bincount(worse, minlength=count) > 0
        kept[worse[~outranked[better]]] = False
        undecided = kept[better] & kept[worse]
        better, worse = better[undecided], worse[undecided]
    return kept
