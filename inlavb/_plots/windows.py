"""A point pattern's window on a map, and its intensity."""

from typing import Any

import numpy as np

from inlavb._plots.maps import frame_map
from inlavb._plots.polygons import polygon_paths
from inlavb._types import Array

_PIXELS = 500  # Along the longer side of a map of the intensity.
_MOST_POINTS = 20_000  # More would hide the colours.


def draw_window(ax: Any, window: Any) -> None:
    """Outline a polygon in the axes' coordinates, and hide the colours that lie outside it."""
    from matplotlib.patches import PathPatch

    (path,) = polygon_paths(np.array([window]), 1)
    outline = ax.add_patch(PathPatch(path, facecolor="none", edgecolor="black", linewidth=0.8, zorder=3))
    for artist in (*ax.collections, *ax.images):
        if artist.get_gid() != "barrier":
            artist.set_clip_path(outline)
    left, bottom, right, top = window.bounds
    margin = 0.02 * max(right - left, top - bottom)
    ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))


class TilePainter:
    """Colours each pixel by the nearest of the tiles' `centres`. `points` has an array for each panel in turn."""

    def __init__(self, window: Any, crs: Any, centres: Array, points: list[Array]) -> None:
        from scipy.spatial import KDTree

        self._window, self._crs, self._points = window, crs, iter(points)
        self.bounds = np.array(window.bounds)
        spans = self.bounds[2:] - self.bounds[:2]
        counts = np.ceil(_PIXELS * spans / spans.max()).astype(int)
        lines = [low + span * (np.arange(count) + 0.5) / count for low, span, count in zip(self.bounds, spans, counts)]
        self._nearest = KDTree(centres).query(np.stack(np.meshgrid(*lines), axis=-1))[1]

    def __call__(self, ax: Any, values: Array, scale: dict[str, Any]) -> None:
        ax.imshow(values[self._nearest], **{"origin": "lower", "extent": self.bounds[[0, 2, 1, 3]]} | scale)
        points = next(self._points)
        if 0 < len(points) <= _MOST_POINTS:
            size = float(np.clip(60 / np.sqrt(len(points)), 0.7, 3))
            ax.plot(*points.T, "o", color="white", markeredgecolor="black", markeredgewidth=size / 6, markersize=size)
        draw_window(ax, self._window)
        frame_map(ax, self._crs)
