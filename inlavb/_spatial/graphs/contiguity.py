"""Neighbours from geometry: polygons that touch, and the nearest points."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real

import numpy as np

from inlavb._errors import InlavbError, listing, suggestion
from inlavb._spatial.graphs.gaps import hairlines, warn_of_gaps
from inlavb._spatial.graphs.labels import sorted_order
from inlavb._spatial.graphs.links import Links, link_matrix
from inlavb._spatial.graphs.meridian import on_the_globe, with_copies
from inlavb._spatial.graphs.shapes import Shapes
from inlavb._types import Array

_RULES = ("queen", "rook")
# As a share of the typical polygon's size: 1 mm for a polygon of 1 km.
_ROUNDING = 1e-6
# What arithmetic may do to a coordinate, in units of its last binary place.
_NOISE = 16


def contiguity_links(shapes: Shapes, contiguity: str = "queen", snap: float = 0.0) -> Links:
    """Links between polygons that share a point (queen) or a stretch of border (rook), to within `snap`."""
    import shapely

    if contiguity not in _RULES:
        raise InlavbError(f"Unknown contiguity {contiguity!r}. {suggestion(contiguity, _RULES)}")
    if not isinstance(snap, Real) or not 0 <= snap < np.inf:
        raise InlavbError(f"snap={snap!r} is not a distance. Give 0 or more, in the units of the coordinates.")
    polygons = shapes.geometries
    flat = shapely.get_dimensions(polygons) != 2
    if flat.any():
        raise InlavbError(
            f"Contiguity needs polygons, but the shapes of {listing(shapes.labels[flat])} have no area. "
            "For points, build the graph with inlavb.Graph.nearest(points, k)."
        )
    tolerance = max(float(snap), _tolerance(polygons))
    first, second = _neighbours(shapes, contiguity, tolerance, watch_gaps=not snap)
    if (world := on_the_globe(polygons, shapes.crs)) is not None:
        # A projection cuts the globe open, and puts the neighbours along the cut at opposite edges of the map.
        kept, moved, globe = world
        one, other = _neighbours(Shapes(moved, shapes.labels[kept], False, globe), contiguity, _tolerance(moved), False)
        one, other = kept[one], kept[other]
        with _prepared(polygons):
            parted = ~shapely.dwithin(polygons[one], polygons[other], np.ptp(shapely.bounds(polygons)[:, ::2]) / 4)
        first, second = np.r_[first, one[parted]], np.r_[second, other[parted]]
    return Links(link_matrix(len(polygons), np.r_[first, second], np.r_[second, first]), shapes.labels, shapes.bare)


def _tolerance(polygons: Array) -> float:
    """The gap that rounding alone may leave."""
    import shapely

    bounds = shapely.bounds(polygons)
    size = np.median(np.hypot(*(bounds[:, 2:] - bounds[:, :2]).T))
    return max(_ROUNDING * size, _NOISE * np.spacing(np.abs(bounds).max()))


def _neighbours(shapes: Shapes, contiguity: str, tolerance: float, watch_gaps: bool) -> tuple[Array, Array]:
    """The positions of each pair of neighbours, in one direction."""
    import shapely

    reach = np.maximum(tolerance, watch_gaps * hairlines(shapes.geometries))
    polygons, owners = with_copies(shapes.geometries, shapes.crs, reach.max())
    reach = reach[owners]
    bounds = shapely.bounds(polygons)
    tree = shapely.STRtree(polygons)
    pairs = tree.query(shapely.box(*(bounds + np.outer(reach, [-1, -1, 1, 1])).T))
    # Putting each pair in an order of its own keeps borderline cases from depending on the order of the rows.
    rank = np.argsort(np.lexsort((shapely.area(polygons), *bounds.T)))
    wanted = (rank[pairs[0]] < rank[pairs[1]]) & (owners[pairs[0]] != owners[pairs[1]])
    first, second = pairs[:, wanted & (pairs.min(axis=0) < len(shapes.labels))]
    gaps = _gaps(polygons[first], polygons[second], np.minimum(reach[first], reach[second]))
    linked = gaps <= tolerance
    close = ~linked & np.isfinite(gaps)
    if close.any():
        warn_of_gaps(tree, shapes.labels[owners], first[close], second[close], gaps[close])
    if contiguity == "rook":
        linked[linked] = _share_border(polygons[first[linked]], polygons[second[linked]], tolerance)
    return owners[first[linked]], owners[second[linked]]


def _gaps(first: Array, second: Array, reach: Array) -> Array:
    """The distance within each pair, or infinity if it is beyond their `reach`."""
    import shapely

    with _prepared(first):
        gaps = np.where(shapely.intersects(first, second), 0.0, np.inf)
        apart = np.flatnonzero(gaps)
        close = apart[shapely.dwithin(first[apart], second[apart], reach[apart])]
        gaps[close] = shapely.length(shapely.shortest_line(first[close], second[close]))
    return gaps


@contextmanager
def _prepared(polygons: Array) -> Iterator[None]:
    import shapely

    # Preparing indexes the edges, without which a pair costs the product of its vertex counts. It changes a
    # geometry in place, so the user's own are put back as they were.
    unprepared = polygons[~shapely.is_prepared(polygons)]
    shapely.prepare(unprepared)
    try:
        yield
    finally:
        shapely.destroy_prepared(unprepared)


def _share_border(first: Array, second: Array, tolerance: float) -> Array:
    import shapely

    # Boxes that meet in a point, like a lattice's diagonal neighbours, need no closer look.
    boxes = shapely.bounds(first), shapely.bounds(second)
    common = np.minimum(boxes[0][:, 2:], boxes[1][:, 2:]) - np.maximum(boxes[0][:, :2], boxes[1][:, :2])
    possible = common.max(axis=1) > _NOISE * np.spacing(np.abs(boxes[0]).max(axis=1))
    relations = np.full(len(first), "F" * 9)
    relations[possible] = shapely.relate(first[possible], second[possible])
    interiors, borders = relations.view("U1").reshape(-1, 9).T[[0, 4]]
    shared = borders == "1"
    # Snapping each to the other closes gaps and gives a T-junction's vertex to both sides.
    doubtful = np.flatnonzero(possible & ~shared)
    one, other = shapely.boundary(first[doubtful]), shapely.boundary(second[doubtful])
    one = shapely.snap(one, other, tolerance)
    other = shapely.snap(other, one, tolerance)
    shared[doubtful] = shapely.length(shapely.intersection(one, other)) > tolerance
    # Carelessly drawn neighbours overlap without a common line.
    overlapping = np.flatnonzero(~shared & (interiors == "2"))
    overlap = shapely.intersection(first[overlapping], second[overlapping])
    shared[overlapping] = shapely.area(overlap) > tolerance**2
    return shared


def nearest_links(shapes: Shapes, k: int, symmetric: bool) -> Links:
    """Links from each shape's centre to the `k` nearest other centres, and back if `symmetric`."""
    from scipy.spatial import KDTree

    count = len(shapes.labels)
    if not isinstance(k, Integral) or isinstance(k, bool) or not 1 <= k < count:
        raise InlavbError(f"k={k!r} neighbours cannot be found. Give a whole number from 1 to {count - 1:,}.")
    centres = _centres(shapes)
    # The tree breaks ties by position, so it gets the points in an order that owes nothing to the rows'.
    order = np.lexsort((np.argsort(sorted_order(shapes.labels)), *centres.T))
    found = KDTree(centres[order]).query(centres[order], k=k + 1)[1]
    # Among coincident points, a point need not come first in its own answer, or be in it at all.
    itself = found == np.arange(count)[:, None]
    itself[~itself.any(axis=1), -1] = True
    origins, targets = np.repeat(order, k), order[found[~itself]]
    if symmetric:
        origins, targets = np.r_[origins, targets], np.r_[targets, origins]
    return Links(link_matrix(count, origins, targets), shapes.labels, shapes.bare)


def _centres(shapes: Shapes) -> Array:
    """Centroids; under a geographic CRS as unit vectors, whose chords rank as great-circle distances do."""
    import shapely

    if shapes.crs is None or not shapes.crs.is_geographic:
        return shapely.get_coordinates(shapely.centroid(shapes.geometries))
    # Averaging the parts on the sphere keeps an area cut at the 180th meridian on its own side of the globe.
    parts, owners = shapely.get_parts(shapes.geometries, return_index=True)
    parts, owners = parts[~shapely.is_empty(parts)], owners[~shapely.is_empty(parts)]
    radians = shapes.crs.axis_info[0].unit_conversion_factor
    longitude, latitude = shapely.get_coordinates(shapely.centroid(parts)).T * radians
    outside = np.abs(latitude) > np.pi / 2 + 1e-9
    if outside.any():
        raise InlavbError(
            f"The CRS is geographic, but the latitudes of {listing(shapes.labels[np.unique(owners[outside])])} lie "
            "beyond the poles. Put longitude first, or declare the right CRS with set_crs."
        )
    vectors = np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    areas = shapely.area(parts) * np.cos(latitude)
    centres = np.zeros((len(shapes.labels), 3))
    np.add.at(centres, owners, vectors * np.where(areas > 0, areas, 1.0)[:, None])
    return centres / np.linalg.norm(centres, axis=1, keepdims=True)
