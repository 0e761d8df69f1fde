"""From a term's `graph=` and its area column to a graph whose nodes carry the column's labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._labels import warn_of_rounded_ids
from inlavb._spatial.graphs.contiguity import contiguity_links
from inlavb._spatial.graphs.graph import Graph, unchecked_links
from inlavb._spatial.graphs.labels import (
    as_index,
    check_labels,
    describe,
    distinct_labels,
    in_type_of,
    match,
    mismatch_hint,
)
from inlavb._spatial.graphs.links import Links, adjacency, off_diagonal
from inlavb._spatial.graphs.shapes import is_shapes, labelled_shapes
from inlavb._types import Array


def resolve_graph(
    source: Any, column: pd.Series, *, labels: Any = None, geometry: Any = None, term: str, symmetric: bool
) -> Graph:
    """The graph of a term, with a node for every label in `column`, and labels in that column's type.

    Without a `source` it is the queen contiguity of `geometry`, which has one polygon for each row of `column`.
    With `symmetric`, as CAR terms need, the weights are the 0/1 adjacency.
    """
    with _naming(term):
        codes, distinct = distinct_labels(column)
        warn_of_rounded_ids(column)
        links = _term_links(source, column, labels, geometry)
        check_labels(links.labels)
        nodes = _proved_numbering(links.labels, column, distinct) if links.bare else as_index(links.labels)
        positions = _positions(nodes, column, codes, distinct, links.from_edges)
        _check_one_spelling(column, distinct, positions)
        nodes = in_type_of(column, nodes, distinct, positions)
        graph = Graph(Links(off_diagonal(links.weights) if symmetric else links.weights, nodes))
        _warn_of_unused_values(graph, term, symmetric, links)
        return Graph(Links(adjacency(graph.weights, nodes), nodes)) if symmetric else graph


def locate(graph: Graph, values: pd.Series, term: str) -> Array:
    """The position among the graph's nodes of each row's label."""
    with _naming(term):
        codes, distinct = distinct_labels(values)
        if values.dtype.kind == "f" and graph.labels.dtype.kind != "f":  # Otherwise the fit has warned.
            warn_of_rounded_ids(values)
        return _positions(as_index(graph.labels), values, codes, distinct)[codes]


@contextmanager
def _naming(term: str) -> Iterator[None]:
    try:
        yield
    except InlavbError as error:
        raise InlavbError(f"Term {term!r}: {error}") from None


def _term_links(source: Any, column: pd.Series, labels: Any, geometry: Any) -> Links:
    if source is None:
        if geometry is None:
            raise InlavbError(
                "There is no graph, and the data has no polygons to build one from. "
                "Pass graph= (a file, polygons, a dict or a matrix), or use a GeoDataFrame of polygons."
            )
        if labels is not None:
            raise InlavbError("labels= names the nodes of graph=, which is absent. Pass graph=, or drop labels=.")
        return contiguity_links(labelled_shapes(geometry, column).sorted())
    if labels is None and isinstance(source, pd.DataFrame) and column.name in source.columns and is_shapes(source):
        labels = source[column.name]
    return unchecked_links(source, labels)


def _proved_numbering(nodes: pd.Index, column: pd.Series, distinct: pd.Index) -> pd.Index:
    """Nodes that have only positions, numbered from 0 or from 1, whichever the column proves."""
    count = len(nodes)
    numbers = match(pd.RangeIndex(count + 1), distinct)
    has_zero, has_last = (numbers == 0).any(), (numbers == count).any()
    if has_zero and not has_last:
        return nodes
    if has_zero:
        problem = f"holds both 0 and {count}"
    elif not has_last:
        problem = f"holds neither 0 nor {count} (it has {listing(distinct, 3)})"
    elif nodes.is_monotonic_increasing:
        return nodes + 1
    else:
        problem = f"holds {count}, while the shapes' index is a shuffled 0 to {count - 1}"
    raise InlavbError(
        f"{describe(column)} {problem}, so it does not show how to match the graph's {count:,} nodes, which have no "
        f"labels of their own. Pass labels=, one for each node in order, such as labels=range({count}) or "
        f"labels=range(1, {count + 1})."
    )


def _positions(nodes: pd.Index, column: pd.Series, codes: Array, distinct: pd.Index, edges: bool = False) -> Array:
    positions = match(nodes, distinct)
    absent = positions < 0
    if absent.any():
        raise InlavbError(
            f"{describe(column)} has labels that the graph lacks: {listing(distinct[absent], 10)} "
            f"({name_rows(column.index[absent[codes]])}). The graph's labels are {listing(nodes)}. "
            f"{mismatch_hint(nodes, distinct, distinct[absent])}"
            "Correct the labels, add these areas to the graph, or name its nodes with labels=."
            + (" In an edge list, an island needs a row with a blank neighbour." if edges else "")
        )
    return positions


def _check_one_spelling(column: pd.Series, distinct: pd.Index, positions: Array) -> None:
    shared = np.flatnonzero(np.bincount(positions) > 1)
    if len(shared):
        raise InlavbError(
            f"{describe(column)} spells one node of the graph in several ways: "
            f"{listing(distinct[positions == shared[0]])}. Spell each area one way."
        )


def _warn_of_unused_values(graph: Graph, term: str, symmetric: bool, links: Links) -> None:
    weights, count = graph.weights, len(graph.labels)
    if symmetric and count > 4 and weights.nnz == count * (count - 1) and np.ptp(weights.data) > 0:
        warn(
            f"Term {term!r}: every pair of nodes has a weight, as in a table of distances. This model uses only "
            "which weights are non-zero, so all areas are neighbours. Set the weights of non-neighbours to 0."
        )
    if links.dropped_values and not symmetric:
        warn(
            f"Term {term!r}: the GWT file's third column may hold distances, so it is not used and every link has "
            "the weight 1. Pass graph=inlavb.Graph(path) to accept that, or pass the weights as a dict or a matrix."
        )
    if links.mirrored and not symmetric:
        warn(
            f"Term {term!r}: the graph names each pair of areas once, so its links are taken to run both ways. "
            "List both directions to confirm that, or pass links that run one way as a dict."
        )
