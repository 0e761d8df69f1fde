"""From geometry in any coordinate system to points in a plane, and distances across them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from inlavb._crs import crs_name, crs_of, unit_of
from inlavb._errors import InlavbError, name_rows, warn
from inlavb._spatial.sphere import EARTH_RADIUS
from inlavb._types import Array

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

_TOLERATED_STRETCH = 0.05


@dataclass(frozen=True)
class Plane:
    """The plane in which a spatial term measures distance.

    `source` is the CRS that the data came in and `working` the plane's own; both are None for bare coordinates.
    `unit` is the unit of distance, if known, and `note` a sentence for the fit's summary.
    """

    source: CRS | None = None
    working: CRS | None = None
    unit: str | None = None
    note: str | None = None

    @classmethod
    def of(cls, geometry: GeoSeries) -> Plane:
        """The geometry's own plane, or a local one in km if it is in longitude and latitude."""
        source = crs_of(geometry)
        if source is None:
            return cls()
        if not source.is_geographic:
            if source.is_geocentric or unit_of(source) == "degrees":
                warn(
                    f"The geometry's CRS ({crs_name(source)}) is neither a map projection nor ordinary longitude and "
                    "latitude, so distances in its x and y are distorted. Convert it with to_crs(4326)."
                )
            return cls(source, source, unit_of(source))
        if not len(geometry):
            raise InlavbError("The geometry has no rows, so there is no place to centre a map on. Give some points.")
        globe = plain_geographic(source)
        longitude, latitude, reach, stretch = _spread(geometry, source)
        if stretch > _TOLERATED_STRETCH:
            warn(
                f"The locations lie up to {reach * EARTH_RADIUS:,.0f} km from their centre, so a flat map stretches "
                f"some distances by {stretch:.0%} and the spatial range is distorted. Fit smaller regions "
                "separately, choose a projection yourself with to_crs(), or use a matern term with sphere=True."
            )
        note = (
            f"Longitude and latitude were projected (azimuthal equidistant about {longitude:.2f}, {latitude:.2f}); "
            "distances are in km."
        )
        return cls(source, _local_projection(globe, longitude, latitude), "km", note)

    @classmethod
    def for_mesh(cls, mesh: Any, geometry: GeoSeries) -> Plane:
        """The plane of a given mesh. One without a CRS is taken to share the geometry's raw coordinates."""
        source = crs_of(geometry)
        working = source if mesh.crs is None else mesh.crs
        if working is None:
            return cls()
        check_both_known(source, working)
        unit, note = unit_of(working), None
        if working.is_geographic:
            note = (
                f"The mesh is in longitude and latitude, so distances are in {unit}, which are shorter east to west "
                "than north to south. Mesh.build(geometry) gives a mesh in km."
            )
        elif source != working:
            note = f"The geometry was projected onto the mesh ({working.name}); distances are in {unit}."
        return cls(source, working, unit, note)

    def coordinates(self, geometry: GeoSeries) -> Array:
        """A row (x, y) in this plane for each geometry; a polygon or line gives its representative point."""
        crs = crs_of(geometry)
        check_both_known(crs, self.working)
        points = _points(geometry)
        if crs is None or crs == self.working:
            return points
        if crs.is_geographic:
            _radians(points, crs, geometry.index)
        points = transform(points, crs, self.working)
        _refuse_rows(
            ~np.isfinite(points).all(axis=1),
            geometry.index,
            f"cannot be projected to {self.working.name}",  # type: ignore[union-attr]
            f"Check that its coordinates really are in {crs_name(crs)}.",
        )
        return points

    def shapes(self, shapes: Array, crs: CRS | None) -> Array:
        """An array of shapely shapes in `crs`, brought whole into this plane."""
        import shapely

        check_both_known(crs, self.working, "The boundary")
        if crs == self.working:
            return shapes
        # An edge that is straight in one system is curved in another.
        left, bottom, right, top = shapely.total_bounds(shapes)
        shapes = shapely.segmentize(shapes, np.hypot(right - left, top - bottom) / 100)

        def project(points: Array) -> Array:
            points = transform(points, crs, self.working)
            if not np.isfinite(points).all():
                raise InlavbError("The boundary cannot be projected onto the points' plane. Check its CRS.")
            return points

        return shapely.transform(shapes, project)


def is_too_wide(geometry: GeoSeries) -> bool:
    """Whether it is in longitude and latitude on the Earth, and a flat map would stretch its distances."""
    source = crs_of(geometry)
    if source is None or not source.is_geographic or source.ellipsoid is None or not len(geometry):
        return False
    on_earth = abs(source.ellipsoid.semi_major_metre / (1000 * EARTH_RADIUS) - 1) < 0.01
    return on_earth and _spread(geometry, source)[3] > _TOLERATED_STRETCH


def _spread(geometry: GeoSeries, source: CRS) -> tuple[float, float, float, float]:
    """As `_centre`, and then the most by which a map about that centre stretches a distance."""
    globe = plain_geographic(source)
    points = Plane(source, globe).coordinates(geometry) if _is_derived(source) else _points(geometry)
    longitude, latitude, reach = _centre(_radians(points, globe, geometry.index))
    return longitude, latitude, reach, 1 / np.sinc(min(reach / np.pi, 0.999)) - 1


def diameter(points: Array) -> float:
    """The largest distance between two of the points."""
    corners = hull(points)
    if len(corners) < 2:
        return 0.0
    # Rotating calipers: the farthest pair are touched by two parallel lines. Summing the turns keeps the edges'
    # directions in order even where rounding error cannot tell them apart.
    places = corners[:, 0] + 1j * corners[:, 1]
    edges = np.roll(places, -1) - places
    headings = np.cumsum(np.abs(np.angle(edges * np.roll(edges, 1).conj())))
    changes = np.sort(np.concatenate([[0, np.pi], headings % np.pi]))
    between = (changes[:-1] + changes[1:]) / 2
    near, far = np.searchsorted(headings, [between, between + np.pi]) % len(places)
    return float(np.abs(places[near] - places[far]).max())


def hull(points: Array) -> Array:
    """The corners of the convex hull, anticlockwise; the two ends if the points lie on a line."""
    import shapely

    points = np.asarray(points, dtype=float)
    if len(points) < 3:
        return points
    shape = shapely.convex_hull(shapely.linestrings(points))  # One line is far cheaper to make than many points.
    corners = shapely.get_coordinates(shapely.orient_polygons(shape))
    return corners[:-1] if shape.geom_type == "Polygon" else corners


def _points(geometry: GeoSeries) -> Array:
    import shapely

    shapes, labels = np.array(geometry.array, dtype=object), geometry.index
    kinds = shapely.get_type_id(shapes)
    remedy = "Give every row a location, or drop those without one."
    _refuse_rows((kinds < 0) | shapely.is_empty(shapes), labels, "is missing or empty", remedy)
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    broken = np.bincount(owner[~np.isfinite(points).all(axis=1)], minlength=len(shapes)) > 0
    _refuse_rows(broken, labels, "has a missing or infinite coordinate", remedy)
    return shapely.get_coordinates(shapely.point_on_surface(shapes)) if kinds.any() else points


def _refuse_rows(bad: Any, labels: Any, problem: str, remedy: str) -> None:
    if bad.any():
        raise InlavbError(f"The geometry {problem} in {name_rows(labels[bad])}. {remedy}")


def check_both_known(given: CRS | None, working: CRS | None, subject: str = "The geometry") -> None:
    if given is None and working is not None:
        raise InlavbError(
            f"{subject} has no CRS, but the locations or mesh that it must match have one ({working.name}). "
            "Say which system its coordinates are in with set_crs()."
        )
    if given is not None and working is None:
        raise InlavbError(
            f"{subject} has a CRS ({given.name}), but the locations that it must match have none. Give them theirs "
            "with set_crs(), or, if the coordinates already agree, drop this one with "
            "set_crs(None, allow_override=True)."
        )


def _radians(points: Array, crs: CRS, labels: Any) -> Array:
    angles = points * crs.axis_info[0].unit_conversion_factor
    _refuse_rows(
        (np.abs(angles) > np.array([2 * np.pi, np.pi / 2]) + 1e-12).any(axis=1),
        labels,
        "is not a valid longitude and latitude",
        f"Its CRS ({crs_name(crs)}) needs x to be the longitude and y the latitude, within 90 degrees: swap them, or "
        "state the true CRS with set_crs(..., allow_override=True).",
    )
    return angles


def _centre(angles: Array) -> tuple[float, float, float]:
    """The central longitude and latitude in degrees, and the angle in radians to the farthest point."""
    longitude, latitude = angles.T
    # Directions in space know no antimeridian, and their extremes ignore the order and repetition of rows.
    directions = np.array(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    middle = directions.min(axis=1) + directions.max(axis=1)
    middle = middle / np.linalg.norm(middle) if middle.any() else np.array([1.0, 0.0, 0.0])
    east, north = np.degrees([np.arctan2(middle[1], middle[0]), np.arctan2(middle[2], np.hypot(*middle[:2]))])
    reach = np.arccos(np.clip((middle @ directions).min(), -1, 1))
    return round(float(east), 2) + 0.0, round(float(north), 2) + 0.0, float(reach)


def plain_geographic(crs: CRS) -> CRS:
    """The longitude and latitude that a CRS rests on. A rotated pole's own angles are not those."""
    globe = crs.geodetic_crs
    while globe is not None and globe.is_derived:
        globe = globe.source_crs
    if globe is None or not globe.is_geographic:
        raise _unusable(crs)
    return globe


def _is_derived(crs: CRS) -> bool:
    return crs.geodetic_crs is not None and crs.geodetic_crs.is_derived


def _unusable(crs: CRS) -> InlavbError:
    return InlavbError(f"The CRS ({crs_name(crs)}) cannot be projected onto a map. Choose one yourself with to_crs().")


def _local_projection(globe: CRS, longitude: float, latitude: float) -> CRS:
    import pyproj
    from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion

    kilometre = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    axes = [
        {"name": "Easting", "abbreviation": "E", "direction": "east", "unit": kilometre},
        {"name": "Northing", "abbreviation": "N", "direction": "north", "unit": kilometre},
    ]
    # Keeping the source's datum lets geometry on another datum be shifted properly later.
    try:
        return pyproj.CRS.from_json_dict(
            {
                "type": "ProjectedCRS",
                "name": f"azimuthal equidistant in km about {longitude:.2f}, {latitude:.2f}",
                "base_crs": globe.to_2d().to_json_dict(),
                "conversion": AzimuthalEquidistantConversion(latitude, longitude).to_json_dict(),
                "coordinate_system": {"subtype": "Cartesian", "axis": axes},
            }
        )
    except pyproj.exceptions.ProjError:
        raise _unusable(globe) from None


@lru_cache(maxsize=16)
def _transformer(source: CRS, target: CRS) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InlavbError(
            f"There is no way to project {crs_name(source)} to {crs_name(target)}. Give all geometry in one CRS."
        ) from None


def transform(points: Array, source: Any, target: Any) -> Array:
    """Rows (x, y) in another CRS, which are infinite where it has no place for them."""
    x, y = points.T
    if len(points) == 1:  # pyproj takes an array of one element for a scalar, which NumPy deprecates.
        x, y = points[0]
    return np.column_stack(_transformer(source, target).transform(x, y))
