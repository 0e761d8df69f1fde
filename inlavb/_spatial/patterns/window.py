"""Where a pattern was observed, in the coordinates of its points. Imported on first use."""

from typing import Any

import numpy as np
import shapely

from inlavb._crs import crs_name, crs_of, unit_of
from inlavb._errors import InlavbError, name_rows, warn
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.meshes.zones import polygons
from inlavb._types import Array

_ROUNDING = 1e-7  # Of the window's size: how far outside it a point on its edge may seem to lie.
_REPAIRED = 0.01  # The change of area, as a share, above which a repair is reported.


def in_crs(shapes: Array, own: Any, wanted: Any, subject: str) -> Array:
    """Shapes in the points' CRS. Those without one are taken to be in it."""
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InlavbError(f"{subject} has a missing or infinite coordinate. Correct it.")
    if own is not None and wanted is None:
        raise InlavbError(
            f"{subject} has a CRS ({crs_name(own)}), but the points have none. Give them theirs with set_crs(), or, "
            "if the coordinates already agree, drop this one with set_crs(None, allow_override=True)."
        )
    check_latitudes(shapely.get_coordinates(shapes), own or wanted, subject)
    if own is None or own == wanted:
        return shapes
    try:
        moved = Plane(own, wanted).shapes(shapes, own)
    except InlavbError:
        raise InlavbError(f"{subject} cannot be projected to {crs_name(wanted)}. Check its CRS.") from None
    if wanted.is_geographic and not own.is_geographic:
        left, _, right, _ = shapely.bounds(shapely.get_parts(moved)).T
        if ((right - left) * _radians_a_unit(wanted) > np.pi).any():
            raise InlavbError(
                f"{subject} crosses the 180th meridian or a pole, where the points' longitudes break. Project the "
                f"points to {crs_name(own)} with to_crs()."
            )
    return moved


def check_latitudes(points: Array, crs: Any, subject: str) -> None:
    if crs is not None and crs.is_geographic and (np.abs(points[:, 1]) * _radians_a_unit(crs) > np.pi / 2 + 1e-9).any():
        raise InlavbError(
            f"{subject} has latitudes beyond 90 degrees in {crs_name(crs)}. Put the longitude first, or state the "
            "true CRS with set_crs(..., allow_override=True)."
        )


def _radians_a_unit(crs: Any) -> float:
    return crs.axis_info[0].unit_conversion_factor


class Window:
    """`shape` is valid, and in the points' `crs`. Lengths are in its units, or in km for longitude and latitude."""

    def __init__(self, given: Any, crs: Any) -> None:
        self.crs = crs
        self.geographic = crs is not None and crs.is_geographic
        self.unit = "km" if self.geographic else crs and unit_of(crs)
        shapes = in_crs(*_read_shapes(given), crs, "The window")
        self.shape = polygons(shapes)
        if not self.shape.area:
            raise InlavbError("The window encloses no area. Give polygons, such as shapely.box(0, 0, 100, 50).")
        broken = shapes[~shapely.is_valid(shapes)]
        if len(broken) and abs(polygons(broken).area - shapely.area(broken).sum()) > _REPAIRED * self.shape.area:
            warn(
                f"The window is an invalid polygon ({shapely.is_valid_reason(broken[0])}), and was repaired. Check "
                "its outline in fit.plot('fitted'), or repair it yourself with shapely.make_valid."
            )
        shapely.prepare(self.shape)
        # The lengths of a unit of x and of y, in the middle.
        self.stretch = self._stretches(np.array([self.shape.centroid.y]))[0]

    def _stretches(self, heights: Array) -> Array:
        if not self.geographic:
            return np.ones((len(heights), 2))
        radians, ellipsoid = _radians_a_unit(self.crs), self.crs.ellipsoid
        latitudes = heights * radians
        eccentric = 1 - (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2
        flattening = 1 - eccentric * np.sin(latitudes) ** 2
        normal = ellipsoid.semi_major_metre / 1000 / np.sqrt(flattening)
        return radians * np.column_stack([normal * np.cos(latitudes), normal * (1 - eccentric) / flattening])

    def areas(self, shapes: Array, centres: Array) -> Array:
        """Of small shapes, on the ellipsoid if they are in longitude and latitude."""
        return shapely.area(shapes) * self._stretches(centres[:, 1]).prod(axis=1)

    def require_inside(self, points: Array, labels: Any) -> None:
        outside = np.flatnonzero(~shapely.intersects_xy(self.shape, *points.T))
        slack = _ROUNDING * np.ptp(np.reshape(self.shape.bounds, (2, 2)), axis=0).max()
        outside = outside[~shapely.dwithin(self.shape, shapely.points(points[outside]), slack)]
        if len(outside) == len(points):
            raise InlavbError(
                f"All {len(points):,} points lie outside the window, which does not overlap them: it has "
                f"{extent(self.shape.bounds)}, and they have {extent([*points.min(axis=0), *points.max(axis=0)])}. "
                "Check the units and the order of x and y. A window without a CRS is taken to be in the points': "
                "give it as geopandas.GeoSeries([shape], crs=...), which is reprojected."
            )
        if len(outside):
            raise InlavbError(
                f"{len(outside):,} of the {len(points):,} points {'lies' if len(outside) == 1 else 'lie'} outside "
                f"the window or in its holes: {name_rows(labels[outside])}. Enlarge the window, or drop those rows, "
                "as with points.clip(window)."
            )


def extent(bounds: Any) -> str:
    left, bottom, right, top = bounds
    return f"x from {left:.7g} to {right:.7g} and y from {bottom:.7g} to {top:.7g}"


def _read_shapes(given: Any) -> tuple[Array, Any]:
    """The shapes, and their CRS."""
    crs = None
    if hasattr(type(given), "to_crs"):
        if getattr(given, "active_geometry_name", "") is None:
            raise InlavbError("window= is a frame without geometry. Name its column with set_geometry().")
        given, crs = given.geometry.to_numpy(), crs_of(given.geometry)
    try:
        if not np.all(shapely.is_geometry(given) | shapely.is_missing(given)):
            given = shapely.Polygon(np.asarray(given, dtype=float))
        shapes = np.array(given, dtype=object, ndmin=1)
    except (TypeError, ValueError):
        raise InlavbError(
            f"window= is a {type(given).__name__}. Give the region that was searched as a shapely polygon, such as "
            "shapely.box(0, 0, 100, 50), a GeoSeries, a GeoDataFrame or a ring of coordinates."
        ) from None
    shapes = shapes[shapely.area(shapely.envelope(shapes)) != 0]
    shapes = shapes[shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)]
    return shapes, crs if len(shapes) else None
