"""`fit.plot("fitted")`: the fitted values on the data's areas."""

from typing import Any

import pandas as pd

from inlavb._assembly.patterns.predictor import PatternPredictor
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.term_areas import graph_shapes, resolved_graph
from inlavb._errors import InlavbError
from inlavb._plots.rows import map_rows
from inlavb._results.pattern_maps import map_intensity
from inlavb._results.prediction import predict
from inlavb._results.prediction.columns import read_column
from inlavb._results.prediction.fitted import fitted
from inlavb._results.prediction.new_rows import FittedRows
from inlavb._results.state import FitState
from inlavb._spatial.graphs.for_term import locate
from inlavb._spatial.graphs.graph import shapes_of_nodes
from inlavb.families._base import hooks

_NEAR_ONE = 2.0  # Observed over expected, in all. Beyond this factor, the exposure is no expected count.


def map_fitted(state: FitState, ax: Any, column: str, geometry: Any, by: Any, exceedance: Any, **style: Any) -> Any:
    if len(state.assembly.predictors) > 1:
        raise InlavbError("The fit has several responses. Map one with plots.choropleth(fit.predict(data, response=)).")
    predictor = state.predictor(None)
    if isinstance(predictor, PatternPredictor):
        if geometry is not None or by is not None:
            raise InlavbError("An intensity is mapped on its window, a panel a pattern. Drop geometry= and by=.")
        return map_intensity(state, predictor, ax, column, exceedance, **style)
    shapes = _shapes(predictor, geometry)
    relative = _is_relative_risk(predictor)
    if exceedance is None:
        predictor.require_one_value()
        values = fitted(state)[column].rename(f"{'relative risk' if relative else 'fitted value'} ({column})")
    else:
        values = predict.exceedance(state, exceedance, None, scale="response", response=None)
    centre = style.pop("centre", 1 if relative and exceedance is None and column != "sd" else None)
    if by is None:
        panels = _periods(predictor)
    else:
        rows = FittedRows(predictor)
        panels = [read_column(predictor, rows, "by", one) for one in (by if isinstance(by, list | tuple) else [by])]
    return map_rows(shapes, values.iloc[predictor.observations.kept], panels, ax, centre, **style)


def _is_relative_risk(predictor: Predictor) -> bool:
    """Whether the exposure is an expected count, as its sum shows."""
    observations = predictor.observations
    exposure = observations.option("exposure", observations.observed)
    if exposure is None or hooks(predictor.family).link.name != "log":
        return False
    return bool(1 / _NEAR_ONE < observations.response.y.sum() / exposure.sum() < _NEAR_ONE)


def _periods(predictor: Predictor) -> list[pd.Series]:
    """The groups and replicates of the first term that has any."""
    frame = predictor.observations.everything
    for term in predictor.terms:
        if copies := [term.by_row[role] for role in ("group", "replicate") if role in term.by_row]:
            return [frame.column(expression) for expression in copies]
    return []


def _shapes(predictor: Predictor, geometry: Any) -> Any:
    """A shape for each row: the user's by the label of its area, or else its own, or else that of the graph."""
    import geopandas

    frame = predictor.observations.everything
    if geometry is None and frame.geometry:
        return geopandas.GeoSeries(frame.columns[frame.geometry])
    for term in predictor.terms:
        if (graph := resolved_graph(term)) is not None:
            areas = term.rows(frame).columns[0]
            shapes = (
                graph_shapes(term) if geometry is None else shapes_of_nodes(graph.labels, geometry, None, areas.name)
            )
            if shapes is None:
                raise InlavbError(f"The fit has no shapes. Give them as geometry=, labelled by {areas.name!r}.")
            return shapes.iloc[locate(graph, areas, term.name)]
    raise InlavbError(
        "The fit has no term on a graph by which to find each row's shape. Join fit.fitted onto a GeoDataFrame, and "
        "map that with plots.choropleth."
    )
