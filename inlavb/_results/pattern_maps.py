"""Maps of a point pattern: its intensity, and its window around a field."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.patterns.predictor import PatternPredictor
from inlavb._errors import InlavbError
from inlavb._formula.names import plain_name
from inlavb._machine import one_blas_thread
from inlavb._plots.canvas import MOST_PANELS, text
from inlavb._plots.maps import plot_maps
from inlavb._plots.windows import TilePainter, draw_window
from inlavb._results.prediction.predict import predict
from inlavb._results.state import FitState
from inlavb._results.term_plots import TermPlot

_WIDE = 100  # The ratio of the greatest intensity to the least, beyond which the colours follow its logarithm.


def map_intensity(
    state: FitState, predictor: PatternPredictor, ax: Any, column: str, exceedance: Any, **style: Any
) -> Any:
    """On the tiles, with the points on top, and a panel for each pattern."""
    from matplotlib.colors import LogNorm

    from inlavb._assembly.patterns.places import require_geometry

    pattern = predictor.observations
    places, marks = pattern.places, list(pattern.index.names[2:])
    kinds = pattern.index.droplevel([0, 1]).unique() if marks else [None]
    if len(kinds) > MOST_PANELS:
        raise InlavbError(
            f"There are {len(kinds):,} patterns, and a figure holds {MOST_PANELS} maps. Map some of them from "
            "fit.predict(grid), with plots.choropleth."
        )
    unused: dict[str, Any] = dict.fromkeys(["parameter", "terms", "response", "exposure", "trials", "offset", "seed"])
    with one_blas_thread():
        table = predict(state, pattern.source, "response", exceedance=exceedance, **unused)
    quantity = f"points per square {places.window.unit or 'unit'} ({column})"
    if exceedance is not None:
        column, quantity = f"P(>{exceedance:.12g})", f"P(intensity > {exceedance:g})"
    by_pattern = table[column].to_numpy().reshape(len(kinds), -1)
    titles = [f"{', '.join(marks)} = {text(kind)}" if marks else None for kind in kinds]

    points = places.coordinates(require_geometry(pattern.points, places.axes, "The data"))
    owners = np.zeros(len(points), int)
    if marks:
        owners = pd.Index(kinds).get_indexer(pd.DataFrame(pattern.points[marks]).set_index(marks).index)
    centres = np.column_stack([pattern.index.get_level_values(axis)[: by_pattern.shape[1]] for axis in (0, 1)])
    window = places.window
    painter = TilePainter(window.shape, window.crs, centres, [points[owners == kind] for kind in range(len(kinds))])
    centre = style.pop("centre", None)
    is_wide = exceedance is None and by_pattern.max() > _WIDE * by_pattern.min() > 0
    if is_wide and centre is None and not {"norm", "vmin", "vmax"} & set(style):
        style["norm"] = LogNorm(by_pattern.min(), by_pattern.max())
    return plot_maps(painter, painter.bounds, dict(zip(titles, by_pattern)), ax, quantity, centre, **style)


def with_window(drawn: Any, term: TermPlot) -> Any:
    """The axes of a term, with the window on them if they map a pattern's field."""
    places = getattr(term.effect, "places", None)
    if not isinstance(term.predictor, PatternPredictor) or places is None:
        return drawn
    pattern = term.predictor.observations
    axes = [pattern.coordinates.get(plain_name(column)) for column in term.term.text.columns]
    on_mesh = term.table.index.names[0] == "vertex"
    if axes not in ([None], [0, 1]) or (on_mesh and term.effect.mesh.vertices.shape[1] != 2):
        return drawn  # The map is not of the window's plane.
    window = pattern.places.window
    shape = window.shape
    if on_mesh and places.plane.working is not None:
        (shape,) = places.plane.shapes(np.array([shape]), window.crs)
    for ax in np.ravel(drawn):
        draw_window(ax, shape)
    return drawn
