"""Values on areas, points and meshes, and the meshes and graphs themselves."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from inlavb._crs import crs_of, unit_of
from inlavb._errors import InlavbError
from inlavb._plots.canvas import COLOURS, GREY, axes, legend, one_or_all, panels, plain
from inlavb._types import Array

_MOST_NAMED_ISLANDS = 12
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
    norm = _norm(together.min(), together.max(), centre, style.pop("vmin", None), style.pop("vmax", None))
    scale: dict[str, Any] = {"cmap": "viridis" if centre is None else "RdBu_r", "norm": norm} | style
    width, height = np.maximum(bounds[2:] - bounds[:2], 1e-300)
    drawn = panels(ax, len(values), float(np.clip(height / width, 0.3, 1.3)))
    for one, (title, numbers) in zip(drawn, values.items()):
        paint(one, numbers, scale)
        if title is not None:
            one.set_title(plain(title), fontsize="medium")
        if ax is None and len(drawn) > 1:
            one.set(ylabel=one.get_ylabel() if one.get_subplotspec().is_first_col() else "")
    colours = ScalarMappable(scale["norm"], scale["cmap"])
    # Beside one map, the bar is as tall as the map, whatever its shape.
    beside = (
        {"cax": drawn[0].inset_axes((1.03, 0, 0.035, 1))} if len(drawn) == 1 else {"ax": list(drawn), "shrink": 0.7}
    )
    drawn[0].figure.colorbar(colours, label=plain(quantity), **beside)
    return one_or_all(drawn)


def _norm(low: float, high: float, centre: float | None, vmin: float | None, vmax: float | None) -> Any:
    """The centre takes the middle colour. The scale is even about it, but a ratio's stops at 0."""
    from matplotlib.colors import Normalize, TwoSlopeNorm

    if centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        low, high = max(centre - reach, 0) if centre > 0 and low >= 0 else centre - reach, centre + reach
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    return TwoSlopeNorm(centre, low, high) if centre is not None and low < centre < high else Normalize(low, high)


def paint_shapes(shapes: Any, names: tuple[str, str] | None, ax: Any, values: Array, scale: dict[str, Any]) -> None:
    """A GeoSeries coloured by value. An area with no value is hatched, and a point with none is left out."""
    import shapely

    present = ~(shapes.isna() | shapes.is_empty).to_numpy()
    known, lacking = present & np.isfinite(values), present & ~np.isfinite(values)
    kinds = shapely.get_dimensions(shapes.to_numpy()[present])
    own: dict[str, Any] = {}
    if (kinds == 2).all():
        own = {"edgecolor": GREY, "linewidth": 0.25 if len(shapes) <= 1000 else 0}
    elif (kinds == 0).all():
        own = {"edgecolor": GREY, "linewidth": 0.2 * (len(shapes) <= 1000)}
        own["markersize"] = float(np.clip(15_000 / len(shapes), 2, 36))
    if known.any():
        frame = shapes[known].reset_index(drop=True).to_frame("shape").assign(value=values[known])
        frame.set_geometry("shape").plot("value", ax=ax, aspect=None, **own | scale)
    if lacking.any() and (kinds == 2).all():
        shapes[lacking].plot(ax=ax, aspect=None, facecolor="none", edgecolor=GREY, linewidth=0.25, hatch="////")
    frame_map(ax, crs_of(shapes), names)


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
