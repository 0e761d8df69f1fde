"""Maps of the globe, whose left and right edges are one meridian."""

from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._spatial.coordinates import plain_geographic, transform
from inlavb._types import Array

# An edge that spans more of the globe than this was meant to go the short way round.
_LONGEST_EDGE = 0.75
# In metres. A projected map that is narrower cannot reach from one edge of the world to the other.
_WORLD_WIDTH = 1e7


def full_turn(geometries: Array, crs: Any) -> float | None:
    """360 degrees in the units of x, if that is a longitude. Without a CRS, it is one if it runs from -180 to 180."""
    import shapely

    if crs is not None:
        return float(np.round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 9)) if crs.is_geographic else None
    left, bottom, right, top = shapely.total_bounds(geometries)
    return 360.0 if (left, right) == (-180, 180) and -90 <= bottom <= top <= 90 else None


def unwrapped(geometries: Array, crs: Any) -> Array:
    """With each polygon that jumps from one edge of the map to the other, as to_crs leaves it, in one piece."""
    import shapely

    turn = None if crs is None else full_turn(geometries, crs)
    if turn is None:
        return geometries
    geometries = geometries.copy()
    for place in _jumping(geometries, turn):
        points = shapely.get_coordinates(geometries[place])
        east = points[:, 0]
        east[east < east.min() + turn / 2] += turn
        if np.ptp(east) < turn / 2:  # A ring round a pole has no side to go to.
            geometries[place] = shapely.transform(geometries[place], lambda _, points=points: points)
    return geometries


def _jumping(geometries: Array, turn: float) -> Array:
    import shapely

    left, _, right, _ = shapely.bounds(geometries).T
    wide = np.flatnonzero(np.isfinite(left) & np.isfinite(right) & (right > left + _LONGEST_EDGE * turn))
    parts, owners = shapely.get_parts(geometries[wide], return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    steps = np.abs(np.diff(points[:, 0])) / turn
    # A step of the whole turn runs along a parallel, as Antarctica's edge at the pole does.
    jumps = (np.diff(ring_of) == 0) & (steps > _LONGEST_EDGE) & (steps < 1 - 1e-9)
    return wide[np.unique(owners[part_of[ring_of[1:][jumps]]])]


def with_copies(polygons: Array, crs: Any, reach: float) -> tuple[Array, Array]:
    """The polygons, then those at the western edge again a turn further east; and the original of each."""
    import shapely

    owners = np.arange(len(polygons))
    turn = full_turn(polygons, crs)
    if turn is None:
        return polygons, owners
    left, _, right, _ = shapely.bounds(polygons).T
    western = np.flatnonzero(left + turn <= right.max() + reach)
    copies = shapely.transform(polygons[western], lambda points: points + [turn, 0])
    return np.concatenate([polygons, copies]), np.concatenate([owners, western])


def on_the_globe(polygons: Array, crs: Any) -> tuple[Array, Array, Any] | None:
    """For a projected map of the world: the positions of the polygons that have longitudes, those, and their CRS."""
    import shapely

    if crs is None or not crs.is_projected:
        return None
    left, _, right, _ = shapely.total_bounds(polygons)
    if (right - left) * crs.axis_info[0].unit_conversion_factor < _WORLD_WIDTH:
        return None
    try:
        globe = plain_geographic(crs)
        moved = shapely.transform(polygons, lambda points: transform(points, crs, globe))
    except InlavbError:
        return None
    kept = np.flatnonzero(np.isfinite(shapely.bounds(moved)).all(axis=1))
    moved = unwrapped(moved[kept], globe)
    whole = np.delete(np.arange(len(kept)), _jumping(moved, full_turn(moved, globe) or np.inf))
    moved = shapely.make_valid(moved[whole], method="structure", keep_collapsed=False)
    solid = shapely.area(moved) > 0
    return (kept[whole][solid], moved[solid], globe) if solid.any() else None
