"""A barrier's polygons, from any form and CRS, in a term's plane or in longitude and latitude."""

from typing import Any

import numpy as np
import shapely

from inlavb._crs import crs_name, crs_of
from inlavb._errors import InlavbError, name_rows
from inlavb._spatial.coordinates import Plane, check_both_known, transform
from inlavb._spatial.graphs.meridian import full_turn, unwrapped
from inlavb._spatial.meshes.from_points import is_geometry
from inlavb._spatial.meshes.zones import areas_among, repaired
from inlavb._types import Array

_PIECES = 500  # Across the polygons. An edge that is straight in one system is curved in another.
_PIECES_A_TURN = 3600
_FARTHEST_LONGITUDE = 270  # That a short path reaches when it is drawn across the 180th meridian in one piece.
_MATERIAL = 0.05  # A change in a polygon's area. Mending a digitiser's slips changes far less.
_MOST_CORNERS = 2000  # Of a polygon whose repair is measured. That of a long fringed shore can take minutes.

WITHOUT_CRS = (
    "Either give the data a geometry, as in GeoDataFrame(data, geometry=points_from_xy(x, y), crs=...), for "
    'f(geometry, model="matern", ...) with a barrier in any stated CRS. Or bring the barrier into the coordinates\' '
    "system and drop its label, with barrier.to_crs(...).set_crs(None, allow_override=True)."
)


def read_polygons(given: Any) -> tuple[Array, Any]:
    """Single polygons, which may be invalid, and their CRS if they state one."""
    crs, labels = None, None
    if is_geometry(given):
        shapes, crs, labels = np.array(given.geometry.array, dtype=object), crs_of(given.geometry), given.index
    elif isinstance(given, shapely.Geometry):
        shapes = np.array([given])
    elif isinstance(given, list | tuple | np.ndarray) and all(isinstance(one, shapely.Geometry) for one in given):
        shapes = np.array(given, dtype=object)
    else:
        raise InlavbError(
            f"barrier= is a {type(given).__name__}. Give polygons: a shapely shape, a list of them, a GeoSeries or a "
            "GeoDataFrame."
        )
    labels = np.arange(len(shapes)) if labels is None else labels
    if (thin := np.isin(shapely.get_dimensions(shapes), (0, 1)) & ~shapely.is_empty(shapes)).any():
        raise InlavbError(
            f"the barrier has a point or a line in its {name_rows(labels[thin])}, which encloses no area. Give "
            "polygons: .buffer(width) makes a wall of a line."
        )
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(broken := np.unique(owners[~np.isfinite(points).all(axis=1)])):
        raise InlavbError(f"the barrier has a missing or infinite coordinate in its {name_rows(labels[broken])}.")
    parts = areas_among(shapes)
    if not len(parts):
        raise InlavbError("the barrier has no polygon. Give at least one, or drop barrier=.")
    return parts, crs


def describe_repairs(parts: Array, crs: Any) -> tuple[str | None, bool]:
    """What is wrong with any invalid polygons, and whether mending one changes what it encloses."""
    parts = unwrapped(parts, crs)
    if crs is not None and (turn := full_turn(parts, crs)):  # A ring round a pole crosses itself on this map alone.
        left, _, right, _ = shapely.bounds(parts).T
        parts = parts[right - left < turn / 2]
    invalid = parts[~shapely.is_valid(parts)]
    if not len(invalid):
        return None, False
    plain = invalid[shapely.get_num_coordinates(invalid) <= _MOST_CORNERS]
    areas = shapely.area(repaired(plain))
    changed = plain[np.abs(areas - shapely.area(plain)) > _MATERIAL * areas]
    reason = shapely.is_valid_reason(changed[0] if len(changed) else invalid[0]).replace("[", " at [")
    count = "an invalid polygon" if len(invalid) == 1 else f"{len(invalid):,} invalid polygons"
    return f"the barrier has {count} ({reason})", bool(len(changed))


def in_plane(parts: Array, crs: Any, plane: Plane, bounds: Array) -> Array:
    """The polygons in the plane, or at least what lies within `bounds`. Without a CRS they share the data's."""
    crs = plane.source if crs is None else crs
    if crs is not None and plane.working is None:
        raise InlavbError(
            f"The barrier has a CRS ({crs_name(crs)}), but the locations have none, as plain columns never do. "
            f"{WITHOUT_CRS}"
        )
    check_both_known(crs, plane.working, "The barrier")
    if crs == plane.working:
        return parts
    parts = unwrapped(parts, crs)
    # A map of the data has no place for the far side of the world, or turns a polygon there inside out.
    parts = np.concatenate([clipped(parts, window) for window in _windows(bounds, plane.working, crs)] or [parts])
    return _projected(parts, crs, plane.working) if len(parts) else parts


def on_globe(parts: Array, crs: Any, plane: Plane) -> Array:
    """The polygons in degrees, with copies a turn to the east and west, so that no path meets the map's edge."""
    crs = crs or plane.source or plane.working
    if crs.is_geographic:
        if np.abs(shapely.total_bounds(parts)[1::2]).max() > (full_turn(parts, crs) or 360) / 4 + 1e-6:
            raise InlavbError(
                "the barrier has latitudes beyond 90. Give it as a GeoSeries with its true CRS, or check that x is "
                "the longitude."
            )
        parts = unwrapped(parts, crs)
    if crs != plane.working:
        parts = _projected(parts, crs, plane.working)
    if not crs.is_geographic:
        left, _, right, _ = shapely.bounds(parts).T
        wide = right - left > 180
        parts = areas_among(np.array([*parts[~wide], *map(_in_one_piece, parts[wide])]))
    copies = np.concatenate([shapely.transform(parts, lambda xy, x=x: xy + [x, 0]) for x in (0, -360, 360)])
    left, _, right, _ = shapely.bounds(copies).T
    return copies[(left < _FARTHEST_LONGITUDE) & (right > -_FARTHEST_LONGITUDE)]


def clipped(parts: Array, bounds: Any) -> Array:
    """The polygons' shares of a rectangle."""
    own = shapely.bounds(parts)
    low, high = np.asarray(bounds[:2]), np.asarray(bounds[2:])
    reaching = (own[:, :2] < high).all(axis=1) & (own[:, 2:] > low).all(axis=1)
    within = (own[:, :2] >= low).all(axis=1) & (own[:, 2:] <= high).all(axis=1)
    cut = shapely.intersection(repaired(parts[reaching & ~within]), shapely.box(*bounds))
    return np.concatenate([parts[within], areas_among(cut)])


def _windows(bounds: Array, working: Any, crs: Any) -> list[tuple[float, ...]]:
    """Rectangles in `crs` that hold the `bounds`, or none if it has no place for them."""
    import pyproj

    try:
        transformer: Any = pyproj.Transformer.from_crs(working, crs, always_xy=True)
        left, bottom, right, top = transformer.transform_bounds(*bounds, densify_pts=100)
    except pyproj.exceptions.ProjError:
        return []
    if not np.isfinite([left, bottom, right, top]).all():
        return []
    turn = full_turn(np.zeros(0), crs)
    if turn is None:
        return [(left, bottom, right, top)]
    right += turn * (right < left)
    return [(left + shift, bottom, right + shift, top) for shift in (-turn, 0, turn)]


def _projected(parts: Array, crs: Any, target: Any) -> Array:
    left, bottom, right, top = shapely.total_bounds(parts)
    turn = full_turn(parts, crs)
    piece = min(np.hypot(right - left, top - bottom) / _PIECES, turn / _PIECES_A_TURN if turn else np.inf)
    moved = shapely.transform(shapely.segmentize(repaired(parts), piece), lambda xy: transform(xy, crs, target))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InlavbError(
            f"the barrier cannot be projected to {crs_name(target)}. Check that it really is in {crs_name(crs)}, and "
            "clip it to the region of the data."
        )
    return areas_among(moved)


def _in_one_piece(polygon: Any) -> Any:
    """A projected polygon whose longitudes may jump at the 180th meridian, or run round a pole."""

    def filled(ring: Any) -> Any:
        points = shapely.get_coordinates(ring)
        points[:, 0] = np.unwrap(points[:, 0], period=360)
        if abs(points[-1, 0] - points[0, 0]) > 180:
            pole = np.copysign(90, points[:, 1].mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        return shapely.make_valid(shapely.Polygon(points), method="structure")

    outline, *holes = map(filled, shapely.get_rings(polygon))
    copies = [shapely.transform(holes, lambda xy, x=x: xy + [x, 0]) for x in (0, -360, 360)] if holes else []
    return shapely.difference(outline, shapely.union_all(copies)) if holes else outline
