"""A barrier on a map of a field, and a field on the globe."""

from collections.abc import Callable
from typing import Any

import numpy as np

from inlavb._plots.canvas import GREY
from inlavb._plots.maps import Painter
from inlavb._plots.polygons import polygon_paths
from inlavb._types import Array

_LAND = "#D9D9D9"
_PIXELS = 520  # Across the map.
_WHOLE_WORLD = 80  # Degrees from the data's centre. Data that reach farther get a map of the world.
_GRATICULE_STEPS = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30])


def with_barrier(paint: Painter, polygons: Array, ax: Any, values: Array, scale: dict[str, Any]) -> None:
    """Paint a map, and the polygons over it."""
    from matplotlib.collections import PathCollection

    paint(ax, values, scale)
    if len(polygons):
        land = PathCollection(polygon_paths(polygons, 1), facecolor=_LAND, edgecolor=GREY, linewidth=0.5, gid="barrier")
        ax.add_collection(land, autolim=False)


class GlobeMap:
    """An equal-area map: Mollweide's of the world, or Lambert's of a cap with this `centre` and `reach` in degrees.

    degrees: the longitude and latitude of each pixel that `shown` marks.
    """

    def __init__(self, centre: Array, reach: float) -> None:
        import pyproj

        self._is_world = reach > _WHOLE_WORLD
        self._centre = centre if not self._is_world or reach < 120 else np.zeros(2)
        self._reach = reach
        longitude, latitude = self._centre
        kind = {"proj": "moll"} if self._is_world else {"proj": "laea", "lat_0": latitude}
        self._projection = pyproj.Proj(**kind, lon_0=longitude, R=1000)
        width = 1000 * (8**0.5 if self._is_world else 2 * np.sin(np.radians(reach) / 2))
        height = width / 2 if self._is_world else width
        self.bounds = np.array([-width, -height, width, height])
        counts = (_PIXELS, _PIXELS // 2) if self._is_world else (2 * _PIXELS // 3,) * 2
        x, y = np.meshgrid(*((2 * np.arange(count) + 1) / count - 1 for count in counts))
        self.shown = x**2 + y**2 < 1
        self.degrees = np.column_stack(self._projection(width * x[self.shown], height * y[self.shown], inverse=True))

    def paint(
        self, at_pixels: Callable[[Array], Array], land: Array | None, ax: Any, values: Array, scale: dict[str, Any]
    ) -> None:
        """`at_pixels` takes the values to the shown pixels, of which `land` marks those in a barrier."""
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Ellipse

        frame = {"origin": "lower", "extent": self.bounds[[0, 2, 1, 3]]}
        ax.imshow(self._image(at_pixels(values)), **frame | scale)
        if land is not None:
            ax.imshow(self._image(np.where(land, 1, np.nan)), cmap=ListedColormap([_LAND]), gid="barrier", **frame)
        rim = ax.add_patch(Ellipse((0, 0), *2 * self.bounds[2:], fill=False, edgecolor=GREY, linewidth=0.8))
        step = _GRATICULE_STEPS[np.abs(_GRATICULE_STEPS - self._reach / 2.5).argmin()]
        ax.plot(*self._graticule(step), color=GREY, linewidth=0.3, scalex=False, scaley=False)[0].set_clip_path(rim)
        longitude, latitude = self._centre
        where = f"Mollweide about {longitude:.0f} E" if self._is_world else f"about {longitude:.4g} E, {latitude:.3g} N"
        ax.set(xticks=[], yticks=[], frame_on=False, xlabel=f"{where}; parallels every {step:g} degrees")

    def _image(self, values: Array) -> Array:
        image = np.full(self.shown.shape, np.nan)
        image[self.shown] = values
        return image

    def _graticule(self, step: float) -> tuple[Array, Array]:
        """Meridians and parallels as one line with gaps."""
        longitude = self._centre[0]
        east = (self.degrees[:, 0] - longitude + 180) % 360 - 180 + longitude
        spans = [(along.min(), along.max()) for along in (east, self.degrees[:, 1])]
        steps = max(step, 30 * (np.ptp(east) > 180)), step  # Meridians crowd at a pole.
        ticks = [one * np.arange(np.ceil(low / one), high / one) for one, (low, high) in zip(steps, spans)]
        fine = [np.r_[np.linspace(*span, 120), np.nan] for span in spans]
        meridians = np.broadcast_arrays(ticks[0][:, None], fine[1])
        parallels = np.broadcast_arrays(fine[0], ticks[1][:, None])
        x, y = self._projection(*(np.r_[one.ravel(), other.ravel()] for one, other in zip(meridians, parallels)))
        return np.where(np.isfinite(x), x, np.nan), np.where(np.isfinite(y), y, np.nan)
