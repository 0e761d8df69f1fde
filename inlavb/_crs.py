"""Coordinate reference systems: a geometry's own, and their names and units."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "kilometer": "km", "degree": "degrees", "foot": "ft"}


def crs_of(geometry: GeoSeries) -> CRS | None:
    """The geometry's CRS. A GeoPackage saved without one may come back with a stand-in, which falsely claims metres."""
    crs = geometry.crs
    return None if crs is None or crs.name.casefold() == "undefined cartesian srs" else crs


def crs_name(crs: Any) -> str:
    """A CRS that was given as a PROJ string has no name, and goes by that string."""
    return crs.srs.removesuffix(" +type=crs") if crs.name == "unknown" and crs.srs.startswith("+") else crs.name


def unit_of(crs: CRS) -> str | None:
    name = crs.axis_info[0].unit_name if crs.axis_info else "unknown"
    return None if name == "unknown" else _UNITS.get(name.casefold(), name)
