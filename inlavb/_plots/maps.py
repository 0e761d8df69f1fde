"""Values on areas, points and meshes, and the meshes and graphs themselves."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from inlavb._crs import crs_of, unit_of
from inlavb._errors import InlavbError
from inlavb._plots.canvas import COLOURS, GREY, axes, legend, one_or_all, panels, plain, small_multiples
from inlavb._plots.polygons import polygon_paths
from inlavb._plots.scales import colour_scale
from inlavb._types import Array

_MOST_NAMED_ISLANDS = 12
_MOST_FRAMED = 3  # Panels that each keep their axes. More are small multiples.
_MOST_OUTLINED = 1000  # Shapes in a map that fills the figure, beyond which outlines would hide the colours.
_MOST_AS_VECTORS = 10_000  # Polygons in a figure. More are pixels in a PDF or SVG, which would otherwise be huge.
_HATCHED: dict[str, Any] = {"facecolor": "none", "edgecolor": GREY, "linewidth": 0.25, "hatch": "////"}
Painter = Callable[[Any, Array, dict[str, Any]], None]


def plot_maps(
    paint: Painter,
    bounds: Array,
    values: Mapping[Any, Array],
    ax: Any,
    quantity: str,
    centre: float | None,
    counted: Array | None = None,
    **style: Any,
) -> Any:
    """A panel for each set of values, titled by its key, on one colour scale that diverges if it has a `centre`.

    `counted` marks the values that set the scale, if not all do.
    """
    from matplotlib.cm import ScalarMappable

    together = np.concatenate([one if counted is None else one[counted] for one in values.values()])
    together = together[np.isfinite(together)]
    if not len(together):
        raise InlavbError(f"No place has a value of {quantity}, so there is nothing to map. Check the labels.")
    scale, bar = colour_scale(together, quantity, centre, style)
    width, height = np.maximum(bounds[2:] - bounds[:2], 1e-300)
    aspect = float(np.clip(height / width, 0.3, 1.3))
    small = ax is None and len(values) > _MOST_FRAMED
    drawn = small_multiples(len(values), aspect) if small else panels(ax, len(values), aspect)
    for one, (title, numbers) in zip(drawn, values.items()):
        paint(one, numbers, scale)
        if title is not None:
            one.set_title(plain(title), fontsize="medium")
        if small:
            one.set_axis_off()
        elif ax is None and len(drawn) > 1:
            one.set(ylabel=one.get_ylabel() if one.get_subplotspec().is_first_col() else "")
    colours = ScalarMappable(scale["norm"], scale["cmap"])
    # Beside one map, the bar is as tall as the map, whatever its shape.
    beside = (
        {"cax": drawn[0].inset_axes((1.03, 0, 0.035, 1))} if len(drawn) == 1 else {"ax": list(drawn), "shrink": 0.7}
    )
    drawn[0].figure.colorbar(colours, label=plain(quantity), **beside, **bar).minorticks_off()
    return one_or_all(drawn)


class ShapePainter:
    """Colours a GeoSeries by value, in each of so many panels.

    An area with no value is hatched, and a point with none is left out.
    """

    def __init__(self, shapes: Any, names: tuple[str, str] | None, panels: int) -> None:
        import shapely

        self._present = ~(shapes.isna() | shapes.is_empty).to_numpy()
        self._shapes = shapes[self._present].reset_index(drop=True)
        self._names = names
        self._panels = panels
        self._kinds = shapely.get_dimensions(self._shapes.to_numpy())
        self._only_polygons = bool(self._shapes.geom_type.isin(["Polygon", "MultiPolygon"]).all())
        self._bounds = self._shapes.total_bounds

    @cached_property
    def _paths(self) -> list[Any]:
        return polygon_paths(self._shapes.to_numpy(), self._panels)

    def __call__(self, ax: Any, values: Array, scale: dict[str, Any]) -> None:
        from matplotlib.collections import PathCollection

        values = values[self._present]
        known = np.isfinite(values)
        count = len(values)
        own: dict[str, Any] = {}
        if (self._kinds == 2).all():
            own = {"edgecolor": GREY, "linewidth": 0.25 if count * self._panels**0.5 <= _MOST_OUTLINED else 0}
        elif (self._kinds == 0).all():
            own = {"edgecolor": GREY, "linewidth": 0.2 * (count <= _MOST_OUTLINED)}
            own["markersize"] = float(np.clip(15_000 / count, 2, 36))
        # GeoPandas makes every path afresh in each panel, but it draws any shape, and has keywords of its own.
        if self._only_polygons and all(hasattr(PathCollection, f"set_{option}") for option in scale):
            self._paint_polygons(ax, values, known, own, scale)
        else:
            self._paint_any(ax, values, known, own | scale)
        frame_map(ax, crs_of(self._shapes), self._names)

    def _paint_polygons(self, ax: Any, values: Array, known: Array, own: dict[str, Any], scale: dict[str, Any]) -> None:
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.collections import PathCollection
        from matplotlib.path import Path

        many = len(values) * self._panels > _MOST_AS_VECTORS
        style = own | normalize_kwargs(scale, PathCollection)
        filled = PathCollection(list(compress(self._paths, known)), array=values[known])
        # Without outlines, smoothed edges would let the background show between neighbours.
        filled.set(**{"rasterized": many, "antialiased": bool(np.any(style["linewidth"]))} | style)
        ax.add_collection(filled, autolim=False)
        if not known.all():
            lacking = Path.make_compound_path(*compress(self._paths, ~known))
            hatched = _HATCHED | {"linewidth": own["linewidth"], "rasterized": many}
            ax.add_collection(PathCollection([lacking], **hatched), autolim=False)
        ax.update_datalim(self._bounds.reshape(2, 2))
        ax.autoscale_view()

    def _paint_any(self, ax: Any, values: Array, known: Array, style: dict[str, Any]) -> None:
        if known.any():
            frame = self._shapes[known].to_frame("shape").assign(value=values[known])
            frame.set_geometry("shape").plot("value", ax=ax, aspect=None, **style)
        if not known.all() and (self._kinds == 2).all():
            self._shapes[~known].plot(ax=ax, aspect=None, **_HATCHED)


def paint_field(
    mesh: Any, names: tuple[str, str] | None, bounds: Array | None, ax: Any, values: Array, scale: dict[str, Any]
) -> None:
    """Values at a mesh's vertices, within `bounds` (left, bottom, right, top)."""
    ax.tripcolor(*mesh.vertices.T, mesh.triangles, values, **{"shading": "gouraud", "rasterized": True} | scale)
    if bounds is not None:
        ax.set(xlim=bounds[::2], ylim=bounds[1::2])
    frame_map(ax, mesh.crs, names)


def frame_map(ax: Any, crs: Any, names: tuple[str, str] | None = None) -> None:
    """Label a map's axes, and give equal distances equal lengths."""
    from matplotlib import rcParams

    geographic = crs is not None and crs.is_geographic
    unit = "" if crs is None or not unit_of(crs) else f" ({unit_of(crs)})"
    x, y = names or (("longitude", "latitude") if geographic else (f"x{unit}", f"y{unit}"))
    latitude = np.clip(np.mean(ax.get_ylim()), -80, 80) if geographic else 0
    ax.set_xlabel(plain(x), fontsize=rcParams["axes.labelsize"])  # GeoPandas sets a smaller size.
    ax.set_ylabel(plain(y), fontsize=rcParams["axes.labelsize"])
    ax.set_aspect(1 / np.cos(np.radians(latitude)))
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))


def plot_mesh(mesh: Any, points: Array | None, ax: Any, **style: Any) -> Any:
    ax = axes(ax)
    ax.triplot(*mesh.vertices.T, mesh.triangles, **{"color": GREY, "linewidth": 0.4} | style)
    if points is not None:
        ax.plot(*points.T, ".", color=COLOURS[1], markersize=3)
    frame_map(ax, mesh.crs)
    return ax


def plot_graph(graph: Any, shapes: Any, ax: Any, **style: Any) -> Any:
    """`shapes` is a GeoSeries with one for each node, in order."""
    import shapely
    from matplotlib.collections import LineCollection
    from scipy import sparse

    left, bottom, right, top = shapes.total_bounds
    ax = panels(ax, 1, float(np.clip((top - bottom) / (right - left or 1), 0.3, 1)))[0]
    areas = shapely.get_dimensions(shapes.to_numpy()) == 2
    if areas.any():
        shapes[areas].plot(ax=ax, aspect=None, facecolor="#F2F2F2", edgecolor="#BBBBBB", linewidth=0.4)
    points = shapely.get_coordinates(shapely.point_on_surface(shapes.to_numpy()))
    links = sparse.triu(abs(graph.weights) + abs(graph.weights.T), 1, format="coo")
    segments = np.stack([points[links.row], points[links.col]], axis=1)
    ax.add_collection(LineCollection(segments, **{"color": COLOURS[0], "linewidth": 0.7} | style))  # type: ignore[arg-type]
    alone = graph.labels.isin(graph.islands)
    ax.plot(*points[~alone].T, "o", color=COLOURS[0], markersize=float(np.clip(35 / len(points) ** 0.5, 0.5, 4)))
    if alone.any():
        legend(ax, ax.plot(*points[alone].T, "D", color=COLOURS[1], markersize=6), ["island (no neighbour)"])
    if alone.sum() <= _MOST_NAMED_ISLANDS:
        for label, point in zip(graph.islands, points[alone]):
            ax.annotate(plain(label), point, xytext=(5, 5), textcoords="offset points", fontsize="small")
    ax.autoscale_view()
    frame_map(ax, crs_of(shapes))
    return ax
