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
from inlavb._spatial.graphs.labels import as_index, check_labels, match
from inlavb._spatial.graphs.links import Links, link_matrix, relabel
from inlavb._spatial.graphs.shapes import is_shapes, labelled_shapes
from inlavb._spatial.graphs.tables import matrix_links, table_links


def links_from(source: Any, labels: Any = None) -> Links:
    """The links of any source but a `Graph`, under `labels` if given."""
    if is_shapes(source):
        return contiguity_links(labelled_shapes(source, labels))
    if isinstance(source, str | os.PathLike):
        return read_graph_file(path_to_read(source), labels)
    if isinstance(source, pd.Series) and source.index.nlevels == 2:  # Weights by pair, as stack() gives.
        source = source.rename("weight").rename_axis(["from", "to"]).reset_index()
    elif type(source).__module__.split(".")[0] == "polars" and hasattr(source, "get_columns"):
        source = pd.DataFrame(source.to_dict(as_series=False))
    elif isinstance(source, set | frozenset | zip):
        source = list(source)
    if isinstance(source, pd.DataFrame | np.ndarray | list | tuple):
        try:
            return table_links(source, labels)
        except OverflowError:
            raise InlavbError("The graph holds a number too large for a float. Correct it.") from None
    return relabel(_own_links(source), labels)


def _own_links(source: Any) -> Links:
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if sparse.issparse(source):
        return matrix_links(source)
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        return _from_networkx(source)
    if hasattr(source, "unique_ids") and hasattr(source, "adjacency"):  # libpysal's Graph
        table = source.adjacency
        origins, targets = (table.index.get_level_values(level) for level in (0, 1))
        return _from_pairs(source.unique_ids, origins, targets, table.to_numpy())
    if hasattr(source, "id_order") and hasattr(source, "sparse"):  # libpysal's W and WSP
        return relabel(matrix_links(source.sparse), source.id_order)
    raise InlavbError(
        f"Cannot make a graph from a {type(source).__name__}. Pass a path (INLA graph, GAL, GWT, GeoBUGS or CSV), "
        "a libpysal W or Graph, a networkx graph, a dict of neighbours, an edge list, polygons or a square matrix."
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
