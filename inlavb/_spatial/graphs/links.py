"""The one form that every source of a graph is brought to, and the checks on it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from inlavb._errors import InlavbError, listing
from inlavb._spatial.graphs.labels import given_labels
from inlavb._types import Array


class Links(NamedTuple):
    """Weights between labelled nodes, not yet checked."""

    weights: sparse.csr_array
    labels: pd.Index
    # Nobody chose the labels 0..n-1, so the data may as well call these nodes 1..n.
    bare: bool = False
    # A GWT file's third column held differing values, which were not read as weights.
    dropped_values: bool = False
    # The source named each pair once, and its links were taken to run both ways.
    mirrored: bool = False
    # The source was an edge list, which easily leaves out the islands.
    from_edges: bool = False


def relabel(links: Links, labels: Any) -> Links:
    """The same links with the user's labels, if any, in place of the source's own."""
    return links if labels is None else links._replace(labels=given_labels(labels, len(links.labels)), bare=False)


def mirror_if_listed_once(links: Links) -> Links:
    """If no link has a reverse, the source lists pairs of neighbours, and each link gets one."""
    back = sparse.csr_array(links.weights.T - sparse.diags_array(links.weights.diagonal()))
    back.eliminate_zeros()
    if not back.nnz or links.weights.multiply(back).count_nonzero():
        return links
    return links._replace(weights=(links.weights + back).sorted_indices(), mirrored=True)


def link_matrix(count: int, origins: Array, targets: Array, values: Array | None = None) -> sparse.csr_array:
    """Weights from pairs of positions. A repeated pair adds its values, or without values counts once."""
    entries = np.ones(len(origins)) if values is None else values
    weights = sparse.csr_array((entries, (origins, targets)), shape=(count, count), dtype=float)
    if values is None:
        weights.data[:] = 1.0
    weights.eliminate_zeros()
    return weights


def name_link(weights: sparse.csr_array, labels: pd.Index, chosen: Array) -> tuple[str, str]:
    """The two ends of the first stored entry that `chosen` marks."""
    entry = int(chosen.argmax())
    origin = np.searchsorted(weights.indptr, entry, side="right") - 1
    return listing([labels[origin]]), listing([labels[weights.indices[entry]]])


def check_weights(weights: sparse.csr_array, labels: pd.Index) -> None:
    """Refuse weights that are not finite, are negative, or link a node to itself."""
    for wrong in (~np.isfinite(weights.data), weights.data < 0):
        if wrong.any():
            origin, target = name_link(weights, labels, wrong)
            raise InlavbError(
                f"The graph's weight from {origin} to {target} is {weights.data[wrong][0]:g}. "
                "Weights must be finite and not negative; use 0 where there is no link."
            )
    looped = np.flatnonzero(weights.diagonal())
    if len(looped):
        raise InlavbError(
            f"The graph has a non-zero diagonal: it makes {listing(labels[looped])} a neighbour of itself. "
            "Set the diagonal to zero, or remove the self links."
        )


def off_diagonal(weights: sparse.csr_array) -> sparse.csr_array:
    """The weights between different nodes. A structure matrix, degrees minus adjacency, gives its adjacency."""
    origins = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    diagonal = origins == weights.indices
    if not diagonal.any():
        return weights
    between = weights.copy()
    between.data[diagonal] = 0.0
    between.eliminate_zeros()
    return -between if (between.data < 0).all() else between


def adjacency(weights: sparse.csr_array, labels: pd.Index) -> sparse.csr_array:
    """The 0/1 pattern of the weights, which must be symmetric."""
    pattern = sparse.csr_array((np.ones(weights.nnz), weights.indices, weights.indptr), shape=weights.shape)
    difference = pattern - pattern.T.tocsr()
    if difference.nnz:
        origin, target = name_link(difference, labels, difference.data > 0)
        raise InlavbError(
            f"The graph is not symmetric: {origin} has the neighbour {target}, but {target} does not have {origin} "
            f"(one-way links: {difference.nnz // 2:,}). This model needs mutual neighbours. Correct the graph, "
            "use Graph.nearest(..., symmetric=True), or add the reverse links with "
            "Graph(g.weights + g.weights.T, g.labels), where g = Graph(source)."
        )
    return pattern
