"""Polygons as matplotlib's paths, made once for all the panels of a map."""

from typing import Any

import numpy as np

from inlavb._types import Array

_MANY_VERTICES = 2_000_000  # Over all panels. They take about a second to draw.
_CELLS = 4000  # Across the whole figure: finer than its pixels in print.


def polygon_paths(polygons: Array, panels: int) -> list[Any]:
    """A path for each polygon or multipolygon. Where vertices are many, those too close to tell apart are dropped."""
    import shapely
    from matplotlib.path import Path

    # Matplotlib leaves a hole open only if it winds against its outer ring.
    parts, owners = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    points, of_ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.full(len(points), Path.LINETO, Path.code_type)
    starts = np.flatnonzero(np.diff(of_ring, prepend=-1))
    codes[starts] = Path.MOVETO
    codes[starts - 1] = Path.CLOSEPOLY
    kept = np.ones(len(points), dtype=bool)
    if len(points) * panels > _MANY_VERTICES:
        cells = np.floor(points * (_CELLS / np.sqrt(panels) / np.ptp(points, axis=0).max()))
        kept[1:] = (cells[1:] != cells[:-1]).any(axis=1) | (codes[1:] != Path.LINETO)
    ends = np.cumsum(np.bincount(owners[of_part[of_ring[kept]]], minlength=len(polygons)))[:-1]
    return [Path(*pair) for pair in zip(np.split(points[kept], ends), np.split(codes[kept], ends))]
