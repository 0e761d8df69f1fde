"""A fill-reducing elimination order."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from inlavb._linalg.cholesky.minimum_degree import MOST_NODES, minimum_degree
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_NARROW_BAND = 32  # Below this mean bandwidth a band order beats dissection and costs far less to find.
_LEAF_DEGREE = 100  # Eliminating a leaf links all its neighbours, so the work grows with its degree squared.


def elimination_order(pattern: Pattern, last: Array, ranks: Array | None = None) -> Array:
    """In a large graph: leaves, the core by band or dissection, then `last` and other nodes that touch most others.

    With `ranks`, it is the order that the nodes would have if they were numbered so.
    """
    if ranks is not None:
        renumbered = Pattern(pattern.size, ranks[pattern.rows], ranks[pattern.columns])
        return np.argsort(ranks)[elimination_order(renumbered, np.sort(ranks[last]))]
    if pattern.size <= MOST_NODES:
        return np.concatenate([minimum_degree(pattern, last), last])
    nodes = np.setdiff1d(np.arange(pattern.size), last, assume_unique=True)
    renumber = np.full(pattern.size, -1)
    renumber[nodes] = np.arange(len(nodes))
    rows, columns = renumber[pattern.rows], renumber[pattern.columns]
    kept = (rows >= 0) & (columns >= 0) & (rows != columns)
    if not kept.any():
        return np.concatenate([nodes, last])
    ends = np.concatenate([rows[kept], columns[kept]]), np.concatenate([columns[kept], rows[kept]])
    graph = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (len(nodes), len(nodes)))
    front, back = [], [last]
    for _ in range(3):
        degree = np.diff(graph.indptr)
        if (hub := degree > max(50, 10 * np.sqrt(len(nodes)))).any():
            back.insert(0, nodes[hub][np.argsort(degree[hub], kind="stable")])
            graph, nodes = graph[~hub][:, ~hub], nodes[~hub]
        leaf = _leaves(graph)
        if leaf.sum() <= len(nodes) // 10:
            break
        front.append(nodes[leaf])
        graph, nodes = _eliminate(graph, leaf), nodes[~leaf]
    return np.concatenate([*front, nodes[_core_order(graph)], *back]).astype(np.int64)


def _leaves(graph: sparse.csr_array) -> Array:
    """Nodes with at most half the degree of every neighbour. No two of them are linked."""
    degree = np.diff(graph.indptr)
    least = np.full(len(degree), np.inf)
    if graph.nnz:
        least[degree > 0] = np.minimum.reduceat(degree[graph.indices], graph.indptr[:-1][degree > 0])
    return (2 * degree <= least) & (degree <= _LEAF_DEGREE)


def _eliminate(graph: sparse.csr_array, leaf: Array) -> sparse.csr_array:
    rest = graph[~leaf]
    links = rest[:, leaf]
    filled = (rest[:, ~leaf] + links @ links.T).tocoo()
    off = filled.row != filled.col
    return sparse.csr_array((filled.data[off], (filled.row[off], filled.col[off])), filled.shape)


def _core_order(graph: sparse.csr_array) -> Array:
    size = graph.shape[0]
    if graph.nnz == 0:
        return np.arange(size)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place = np.argsort(order)
    linked = np.diff(graph.indptr) > 0
    reach = place[linked] - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1][linked])
    if np.sum(np.maximum(reach, 0.0) ** 2) <= _NARROW_BAND**2 * size:
        return order
    try:
        import pymetis
    except ImportError:  # It has no wheels for Windows or for Linux on ARM.
        from inlavb._linalg.cholesky.dissection import dissect

        return dissect(graph)
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])
