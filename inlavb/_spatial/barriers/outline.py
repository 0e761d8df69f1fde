"""A barrier at the resolution of a mesh: one valid shape, with no detail that the triangles could not follow."""

from typing import Any

import numpy as np
import shapely

from inlavb._spatial.barriers.reading import clipped
from inlavb._spatial.meshes.zones import areas_among, repaired
from inlavb._types import Array

# Lengths, as shares of the mesh's edge.
_TOLERANCE = 1 / 6  # How far the shore may move.
_HAIR = 1 / 1000  # The barrier grows by this, which closes the cracks between neighbouring polygons.
_SMALLEST = 1 / 2  # Across an island or an empty lake that is kept.
_PIXEL = 1 / 4
# Corners left by simplifying, for each square of the mesh's edge that a shore visits. More make a fringe of spikes.
_MOST_CORNERS, _FEW_CORNERS = 8, 300


def simplified(parts: Array, bounds: Array, edge: float, points: Array) -> Any:
    """What lies within `bounds`. Thin walls and narrow channels stay, and so does any lake that holds a point."""
    parts = parts[shapely.intersects(shapely.envelope(parts), shapely.box(*bounds))]
    for place in np.flatnonzero(shapely.get_num_coordinates(parts) > _FEW_CORNERS):
        if _is_fringed(parts[place], edge):
            parts[place] = _from_pixels(parts[place], bounds, _PIXEL * edge)
    parts = clipped(repaired(areas_among(parts)), bounds)
    grown = shapely.buffer(shapely.simplify(parts, _HAIR * edge / 2), _HAIR * edge, join_style="mitre")
    parts = areas_among(shapely.union_all(grown))
    parts = _without_ponds(parts[_across(parts) > _SMALLEST * edge], _SMALLEST * edge, points)
    return shapely.normalize(shapely.simplify(shapely.normalize(shapely.MultiPolygon(list(parts))), _TOLERANCE * edge))


def _across(shapes: Array) -> Array:
    left, bottom, right, top = shapely.bounds(shapes).T
    return np.hypot(right - left, top - bottom)


def _is_fringed(polygon: Any, edge: float) -> bool:
    rings = shapely.get_rings(polygon)
    lines = shapely.simplify(rings[_across(rings) > _SMALLEST * edge], _TOLERANCE * edge, preserve_topology=False)
    corners = shapely.get_coordinates(lines)
    squares = len(np.unique(np.floor(corners / edge), axis=0))
    return len(corners) > max(_MOST_CORNERS * squares, _FEW_CORNERS)


def _from_pixels(polygon: Any, bounds: Array, side: float) -> Any:
    """The pixels that lie mostly on land, with their neighbours."""
    from scipy import ndimage

    low = np.maximum(polygon.bounds[:2], bounds[:2]) - 2 * side
    high = np.minimum(polygon.bounds[2:], bounds[2:]) + 2 * side
    x, y = (np.arange(start, stop, side) for start, stop in zip(low, high))
    shapely.prepare(polygon)
    land = ndimage.gaussian_filter(shapely.contains_xy(polygon, x, y[:, None]).astype(float), 1.5) > 0.5
    rows, columns = np.nonzero(np.diff(land, axis=1, prepend=False, append=False))
    runs = shapely.union_all(shapely.box(columns[::2], rows[::2], columns[1::2], rows[::2] + 1))
    return shapely.transform(shapely.simplify(runs, 1.0), lambda pixels: low + (pixels - 0.5) * side)


def _without_ponds(parts: Array, smallest: float, points: Array) -> Array:
    holed = np.flatnonzero(shapely.get_num_interior_rings(parts))
    tree = shapely.STRtree(shapely.points(points)) if len(holed) else None
    for place in holed:
        rings = shapely.get_rings(parts[place])
        kept = _across(rings) > smallest
        kept[tree.query(shapely.polygons(rings), "intersects")[0]] = True  # type: ignore[union-attr]
        parts[place] = shapely.Polygon(rings[0], list(rings[1:][kept[1:]]))
    return parts
