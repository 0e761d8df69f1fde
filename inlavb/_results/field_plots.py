"""The map of a field on a mesh. The outer zone only keeps the boundary away, so it stops near the data."""

from functools import partial
from typing import Any

import numpy as np

from inlavb._plots.fields import GlobeMap, with_barrier
from inlavb._plots.maps import Painter, paint_field
from inlavb._spatial import sphere
from inlavb._spatial.meshes.elements import locate
from inlavb._types import Array

_MARGIN = 0.04  # Around the data, as a share of their width.


def field_map(effect: Any, points: Array, names: Any) -> tuple[Painter, Array, Array]:
    """What paints values at the vertices, the map's bounds, and the vertices that set the colour scale."""
    mesh, barrier = effect.mesh, getattr(effect, "barrier", None)
    paint, bounds, near = (
        _on_globe(mesh, barrier, points) if points.shape[1] == 3 else _flat(mesh, barrier, points, names)
    )
    near[locate(mesh, points)[0]] = True
    if barrier is not None:
        near &= np.isin(np.arange(len(near)), mesh.triangles[~barrier.blocked])
    return paint, bounds, near


def _flat(mesh: Any, barrier: Any, points: Array, names: Any) -> tuple[Painter, Array, Array]:
    margin = _MARGIN * np.ptp(points, axis=0).max()
    bounds = np.r_[points.min(axis=0) - margin, points.max(axis=0) + margin]
    near = ((mesh.vertices >= bounds[:2]) & (mesh.vertices <= bounds[2:])).all(axis=1)
    paint: Painter = partial(paint_field, mesh, names, bounds)
    return paint if barrier is None else partial(with_barrier, paint, barrier.parts), bounds, near


def _on_globe(mesh: Any, barrier: Any, points: Array) -> tuple[Painter, Array, Array]:
    centre, reach = sphere.cap_around(points)
    reach *= 1 + 2 * _MARGIN
    globe = GlobeMap(sphere.to_degrees(centre), np.degrees(reach / sphere.EARTH_RADIUS))
    pixels = sphere.to_vectors(globe.degrees)
    corners, weights, inside = locate(mesh, pixels)
    land = None
    if barrier is not None:
        land = barrier.covers(pixels)
        water = inside & ~land
        corners[water], weights[water] = barrier.shores.moved(pixels[water], corners[water], weights[water])

    def at_pixels(values: Array) -> Array:
        return np.where(inside, np.vecdot(weights, values[corners]), np.nan)

    return partial(globe.paint, at_pixels, land), globe.bounds, sphere.arcs(mesh.vertices, centre) <= reach
