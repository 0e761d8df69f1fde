"""From points and options, in any form that a user may give them, to a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from inlavb._errors import InlavbError, name_rows, warn
from inlavb._spatial.coordinates import Plane, crs_of, diameter, hull
from inlavb._spatial.meshes.elements import locate
from inlavb._spatial.meshes.planar import Draft
from inlavb._types import Array

if TYPE_CHECKING:
    from inlavb._spatial.meshes.first_vertices import Layout

_EDGES_ACROSS = 25
_OUTER_EDGE_RATIO = 3
_INNER_MARGIN, _OUTER_MARGIN = 0.05, 0.3
_LEAST_HELD = 0.1  # The share of the points that a boundary, with its margin, is expected to reach.
_LEAST_SPAN = 1 / 200  # Of the boundary's diameter. Points that span less all fall in one corner of one triangle.
_VANISHING = 2e-6  # Of the joint diameter. A smaller boundary is lost when the coordinates are rounded.


def draft_mesh(points: Any, **options: Any) -> Draft:
    """`Mesh.build`: a mesh for points in any of the forms that it accepts."""
    labels = points.index if hasattr(points, "iloc") else None
    if not is_geometry(points):
        return _lay_out(read_points(points), Plane(), labels, **options).mesh()
    plane = Plane.of(points.geometry)
    return _lay_out(plane.coordinates(points.geometry), plane, labels, **options).mesh()


def draft_covering(points: Array, cover: Array | None = None, *, plane: Plane | None = None, **options: Any) -> Draft:
    """The mesh of planar `points`, with a further ring of coarse triangles if it misses some of `cover`.

    `plane` is the plane that the points are in; it gives the mesh its CRS and projects a boundary. A point of
    `cover` in one of the boundary's holes stays outside.
    """
    layout = _lay_out(read_points(points), plane or Plane(), None, **options)
    mesh = layout.mesh()
    if cover is None or not len(cover):
        return mesh
    cover = read_points(cover)
    missed = cover[~locate(mesh, cover)[2]]
    if not len(missed):
        return mesh
    layout.enlarge(missed)
    return layout.mesh()


def usual_edge(points: Array, boundary: Any, plane: Plane) -> float:
    """The inner edge of the default mesh."""
    import shapely

    if boundary is not None:
        points = np.vstack([points, shapely.get_coordinates(_read_boundary(boundary, plane))])
    return diameter(points) / _EDGES_ACROSS


def _lay_out(
    points: Array,
    plane: Plane,
    labels: Any,
    *,
    max_edge: Any = None,
    offset: Any = None,
    cutoff: Any = None,
    boundary: Any = None,
    min_angle: Any = 21,
    near_edge: float = np.inf,
    barrier: Any = None,
) -> Layout:
    import shapely

    from inlavb._spatial.meshes.first_vertices import Layout, Sizes

    corners = hull(points)
    if diameter(corners) == 0:
        raise InlavbError(
            "A mesh needs at least two different locations, but "
            f"{'all the points are equal' if len(points) else 'there are no points'}. Check the coordinates."
        )
    region = None if boundary is None else _read_boundary(boundary, plane)
    if region is not None:
        _check_match(region, points, corners)
        corners = hull(np.vstack([corners, shapely.get_coordinates(region)]))
    size = diameter(corners)
    sizes = Sizes(
        diameter=size,
        edges=read_edges(max_edge, size),
        usual_edges=read_edges(None, size),
        margins=read_offset(offset, size, region is not None),
        cutoff=None if cutoff is None else min(read_number(cutoff, "cutoff", np.inf), 2 * size),
        angle=read_number(min_angle, "min_angle", 30),
        near_edge=near_edge,
    )
    return Layout(points, corners, region, sizes, plane, labels, barrier)


def is_geometry(value: Any) -> bool:
    return hasattr(type(value), "geometry") and hasattr(type(value), "to_crs")


def read_points(values: Any, name: str = "points") -> Array:
    forms = "an array of shape (n, 2), a frame of two numeric columns, a GeoSeries or a GeoDataFrame"
    is_frame = hasattr(values, "columns") and hasattr(values, "iloc")
    try:
        points = values.to_numpy(dtype=float, na_value=np.nan) if is_frame else np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InlavbError(f"The mesh's {name} must be numbers. Give {forms}.") from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise InlavbError(f"The mesh's {name} came with shape {points.shape}. Give {forms}.")
    if not np.isfinite(points).all():
        bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise InlavbError(
            f"A coordinate of the mesh's {name} is missing or infinite in "
            f"{name_rows(values.index[bad] if is_frame else bad)}. Correct or drop those rows."
        )
    return points


def _read_boundary(boundary: Any, plane: Plane) -> Any:
    """The boundary as one valid shape in the plane. A shape that cannot carry a CRS shares the points' own."""
    import shapely

    from inlavb._spatial.meshes.zones import polygons

    crs = plane.source
    if is_geometry(boundary):
        shapes, crs = np.array(boundary.geometry.array, dtype=object), crs_of(boundary.geometry)
    elif isinstance(boundary, shapely.Geometry):
        shapes = np.array([shapely.Polygon(boundary) if boundary.geom_type == "LinearRing" else boundary])
    else:
        ring = read_points(boundary, "boundary")
        shapes = np.array([shapely.Polygon(ring if len(ring) > 2 else None)])
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InlavbError("The boundary has a missing or infinite coordinate. Correct it.")
    region = polygons(plane.shapes(shapes, crs)) if (shapely.length(shapes) > 0).any() else None
    if region is None or region.is_empty:
        raise InlavbError("The boundary encloses no area. Give polygons, or a ring of at least three corners.")
    return region


def _check_match(region: Any, points: Array, corners: Array) -> None:
    """A boundary in another system than the points' lies far from them, or has quite another size."""
    import shapely

    outline = hull(shapely.get_coordinates(region))
    own, theirs, joint = diameter(outline), diameter(corners), diameter(np.vstack([outline, corners]))
    shapely.prepare(shell := shapely.Polygon(outline).buffer(_INNER_MARGIN * own))
    held = int(shapely.intersects_xy(shell, *points.T).sum())
    if held >= _LEAST_HELD * len(points) and theirs > _LEAST_SPAN * own:
        return
    spans = ["x from {:.7g} to {:.7g} and y from {:.7g} to {:.7g}".format(*_extent(one)) for one in (outline, corners)]
    message = (
        f"The boundary does not match the points: it has {spans[0]}, and they have {spans[1]}. A bare shape is taken "
        "to be in the points' own system. Check the units and the order of x and y, or give the boundary as "
        "geopandas.GeoSeries([shape], crs=...), which is reprojected."
    )
    if own < _VANISHING * joint:
        raise InlavbError(message)
    warn(message)


def _extent(points: Array) -> Array:
    return np.column_stack([points.min(axis=0), points.max(axis=0)]).ravel()


def read_number(value: Any, name: str, most: float) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 <= value <= most:
        span = "of 0 or more" if np.isinf(most) else f"from 0 to {most:g}"
        raise InlavbError(f"{name}={value!r} is not valid. Give a number {span}.")
    return float(value)


def _read_lengths(value: Any, name: str) -> Array:
    try:
        lengths = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        lengths = np.empty(0)
    if lengths.shape not in {(1,), (2,)} or not np.isfinite(lengths).all():
        raise InlavbError(f"{name}={value!r} is not valid. Give a finite number, or a pair (inner, outer).")
    return lengths


def read_edges(max_edge: Any, size: float) -> tuple[float, float]:
    if max_edge is None:
        return size / _EDGES_ACROSS, _OUTER_EDGE_RATIO * size / _EDGES_ACROSS
    edges = _read_lengths(max_edge, "max_edge")
    if edges.min() <= 0:
        raise InlavbError(f"max_edge={max_edge!r} is not valid. Give positive lengths, in the coordinates' units.")
    return float(edges[0]), float(edges[-1])


def read_offset(offset: Any, size: float, has_boundary: bool) -> tuple[float, float]:
    inner = 0.0 if has_boundary else _INNER_MARGIN * size
    if offset is None:
        return inner, _OUTER_MARGIN * size
    widths = _read_lengths(offset, "offset")
    widths = np.where(widths < 0, -widths * size, widths)
    if len(widths) == 2:
        return float(widths[0]), float(widths[1])
    total = float(widths[0])
    return (inner, total - inner) if total > 2.01 * inner else (total, 0.0)
