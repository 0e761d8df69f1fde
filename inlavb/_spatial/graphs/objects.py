"""Bringing each kind of graph source to `Links`. libpysal and networkx are known by their attributes alone."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from inlavb._errors import InlavbError, listing
from inlavb._files import path_to_read
from inlavb._spatial.graphs.contiguity import contiguity_links
from inlavb._spatial.graphs.files import read_graph_file
from inlavb._spatial.graphs.labels import as_index, check_labels, given_labels, match
from inlavb._spatial.graphs.links import Links, link_matrix
from inlavb._spatial.graphs.shapes import is_shapes, labelled_shapes


def links_from(source: Any, labels: Any = None) -> Links:
    """The links of any source but a `Graph`, under `labels` if given."""
    if is_shapes(source):
        return contiguity_links(labelled_shapes(source, labels))
    return relabel(_own_links(source), labels)


def relabel(links: Links, labels: Any) -> Links:
    """The same links with the user's labels, if any, in place of the source's own."""
    return links if labels is None else links._replace(labels=given_labels(labels, len(links.labels)), bare=False)


def _own_links(source: Any) -> Links:
    if isinstance(source, str | os.PathLike):
        return read_graph_file(path_to_read(source))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if sparse.issparse(source) or isinstance(source, np.ndarray | list | tuple):
        return _from_matrix(source)
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        return _from_networkx(source)
    if hasattr(source, "unique_ids") and hasattr(source, "adjacency"):  # libpysal's Graph
        table = source.adjacency
        origins, targets = (table.index.get_level_values(level) for level in (0, 1))
        return _from_pairs(source.unique_ids, origins, targets, table.to_numpy())
    if hasattr(source, "id_order") and hasattr(source, "sparse"):  # libpysal's W and WSP
        return relabel(_from_matrix(source.sparse), source.id_order)
    raise InlavbError(
        f"Cannot make a graph from a {type(source).__name__}. Pass a path (INLA graph, GAL, GWT or GeoBUGS), "
        "a libpysal W or Graph, a networkx graph, a dict of neighbours, polygons or a square matrix."
    )


def _from_matrix(matrix: Any) -> Links:
    try:
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InlavbError(
                f"A graph's matrix must be square, but this one has the shape {matrix.shape}. "
                "Give it one row and one column for each node, or pass lists of neighbours as a dict."
            )
        if matrix.dtype.kind == "c":
            raise TypeError("it is complex")
        # The copy keeps the tidying below, and later changes by the user, apart.
        weights = sparse.csr_array(matrix.astype(float, copy=sparse.issparse(matrix)))
    except (TypeError, ValueError) as error:
        raise InlavbError(
            f"A graph's matrix must be a square table of real numbers ({error}). "
            "Use 0 where there is no link, or pass lists of neighbours as a dict."
        ) from error
    weights.sum_duplicates()
    weights.eliminate_zeros()
    return Links(weights, pd.RangeIndex(weights.shape[0]), bare=True)


def _from_frame(frame: pd.DataFrame) -> Links:
    if frame.shape[0] != frame.shape[1]:
        raise InlavbError(
            f"A graph's table must be square, but this one has {frame.shape[0]:,} rows and {frame.shape[1]:,} "
            "columns. If a column holds the labels, make it the index with set_index."
        )
    weights, positions = _from_matrix(frame.to_numpy())[:2]
    rows, columns = as_index(frame.index), as_index(frame.columns)
    check_labels(rows)
    check_labels(columns)
    # A CSV file read back has numbers down the side and the same numbers as text along the top.
    order = match(columns, rows)
    if np.array_equal(np.sort(order), positions):
        bare = rows.name is None and rows.equals(positions) and np.array_equal(order, positions)
        return Links(weights[:, order].sorted_indices(), rows, bare)
    if rows.equals(positions) or columns.equals(positions):
        return Links(weights, columns if rows.equals(positions) else rows)
    raise InlavbError(
        f"The graph's table has rows without a column of their own: {listing(rows[order < 0] if -1 in order else rows)}"
        ". Give the rows and the columns the same labels."
    )


def _from_mapping(neighbours: Mapping[Any, Any]) -> Links:
    origins: list[Any] = []
    targets: list[Any] = []
    values: list[Any] = []
    for node, row in neighbours.items():
        if not pd.api.types.is_list_like(row):
            raise InlavbError(
                f"The graph gives {row!r} as the neighbours of {listing([node])}. "
                "Give a list of labels, which may be empty, or a dict from labels to weights."
            )
        try:
            weights = row if isinstance(row, Mapping) else dict.fromkeys(row, 1.0)
        except TypeError as error:
            raise InlavbError(f"The neighbours of {listing([node])} are nested. Give a flat list of labels.") from error
        origins += [node] * len(weights)
        targets += weights.keys()
        values += weights.values()
    return _from_pairs(list(neighbours), origins, targets, values)


def _from_networkx(graph: Any) -> Links:
    edges = list(graph.edges(data="weight", default=1.0))
    if not graph.is_directed():
        edges += [(target, origin, value) for origin, target, value in edges if origin != target]
    origins, targets, values = ([edge[part] for edge in edges] for part in range(3))
    return _from_pairs(list(graph), origins, targets, values)


def _from_pairs(nodes: Any, origins: Any, targets: Any, values: Any) -> Links:
    nodes, targets = as_index(nodes), as_index(targets)
    check_labels(nodes)
    columns = match(nodes, targets)
    if (columns < 0).any():
        raise InlavbError(
            f"The graph names neighbours that are not among its nodes: {listing(targets[columns < 0].unique())}. "
            "Correct them, or give each its own entry."
        )
    try:
        values = np.fromiter(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InlavbError(f"The graph's weights are not all numbers ({error}). Give one number a link.") from error
    return Links(link_matrix(len(nodes), nodes.get_indexer(as_index(origins)), columns, values), nodes)
