"""What a term knows of its areas: their graph, and their shapes."""

from typing import Any

import pandas as pd

from inlavb._errors import InlavbError
from inlavb._spatial.graphs.graph import Graph, polygons_of, shapes_of_nodes
from inlavb._spatial.graphs.shapes import is_shapes
from inlavb.latent._kronecker import Copies


def innermost(term: Any) -> Any:
    """A term's model without its groups, replicates or periods."""
    effect = getattr(term, "lag", term.effect)
    while isinstance(effect, Copies):
        effect = effect.inner
    return effect


def resolved_graph(term: Any) -> Graph | None:
    """The graph under the labels of the term's column, if it has one."""
    effect = innermost(term)
    holder = getattr(effect, "_locator", effect)
    return getattr(holder, "_graph", None) or getattr(holder, "graph", None)


def graph_shapes(term: Any) -> Any:
    """A GeoSeries with a shape for each node of the term's graph, if graph= was made from shapes."""
    source, graph = term.options.get("graph"), resolved_graph(term)
    # Resolving a graph may rename its nodes, but keeps their order.
    if graph is not None and isinstance(source, Graph) and polygons_of(source) is not None:
        return polygons_of(source).set_axis(graph.labels)
    if graph is not None and is_shapes(source):
        return shapes_of_nodes(graph.labels, source, term.options.get("labels"), graph.labels.name)
    return None


def data_shapes(column: pd.Series, geometry: Any, labels: pd.Index) -> Any:
    """The shape of each label's rows, with gaps. None if rows that share a label differ, as places within it do."""
    if geometry is None:
        return None
    present = ~(geometry.isna() | geometry.is_empty).to_numpy()
    try:
        return shapes_of_nodes(labels, geometry[present], column[present].to_numpy())
    except InlavbError:
        return None
