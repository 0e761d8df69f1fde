"""From a user's weights on coefficients and nodes to targets."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError, suggestion
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._results.term_tables import Entries, TermTables
from inlavb._types import Array

_MOST_NODES = 2000  # The nodes of one combination become a dense block of the factor.
_MOST_DENSE = 200


def combined(
    combinations: Any, coefficients: Mapping[str, tuple[int, float]], random: TermTables, size: int
) -> Targets:
    nested = isinstance(combinations, Mapping) and all(hasattr(one, "items") for one in combinations.values())
    if not nested or not combinations:
        raise InlavbError("combine() takes a dict of named combinations, such as {'a - b': {'a': 1, 'b': -1}}.")
    entries, offset = cache(random.entries), np.zeros(len(combinations))
    totals: dict[tuple[int, int], float] = defaultdict(float)
    for row, (name, weights) in enumerate(combinations.items()):
        if not len(weights):
            raise InlavbError(f"The combination {name!r} is empty. Give it weights, or drop it.")
        for key, weight in weights.items():
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise InlavbError(f"The combination {name!r} gives {key!r} the weight {weight!r}. Give a number.")
            if isinstance(key, tuple) and len(key) >= 2:
                nodes, shares = _nodes(entries(key[0]), key[0], key[1] if len(key) == 2 else key[1:])
            elif key in coefficients:
                node, held = coefficients[key]
                nodes, shares = np.array([max(node, 0)]), np.array([float(node >= 0)])
                offset[row] += weight * held
            else:
                hint = f"Name a node as ({key!r}, label)." if key in random else suggestion(key, coefficients, 60)
                raise InlavbError(f"The combination {name!r} uses {key!r}, which is no coefficient. {hint}")
            for node, share in zip(nodes.tolist(), shares.tolist()):
                totals[row, node] += weight * share
    matrix = sparse.csr_array((list(totals.values()), tuple(np.array(list(totals)).T)), (len(offset), size))
    widths = np.diff(matrix.indptr)
    if widths.max() > _MOST_NODES:
        raise InlavbError(
            f"The combination {list(combinations)[widths.argmax()]!r} has {widths.max():,} nodes, and the limit is "
            f"{_MOST_NODES:,}. Combine the columns of sample() instead."
        )
    return Targets(_design(matrix, offset))


def _nodes(entries: Entries, term: str, label: Any) -> tuple[Array, Array]:
    """The nodes and weights that make one row of a term's table."""
    place = entries.place(term, label)
    if place < len(entries.nodes) or entries.projected is None:
        return entries.nodes[place : place + 1], np.ones(1)
    row, design = place - len(entries.nodes), entries.projected.design.multiplied_out()
    if any(extension.design.weights[row].any() for extension in entries.projected.extensions):
        raise InlavbError(
            f"The label {label!r} of {term!r} had no response, so the fit holds no node for it. Combine the columns "
            "of sample() instead."
        )
    return np.r_[design.indices[row], design.dense_nodes], np.r_[design.weights[row], design.dense[row]]


def _design(matrix: sparse.csr_array, offset: Array) -> Design:
    count, size = matrix.shape
    used = np.unique(matrix.indices).astype(np.int64)
    if len(used) <= _MOST_DENSE:
        nothing = np.zeros((count, 0), np.int64), np.zeros((count, 0))
        return Design(size, *nothing, used, matrix[:, used].toarray(), offset)
    # A short row repeats its last node with no weight.
    places = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max())
    inside, places = places < matrix.indptr[1:, None], np.minimum(places, matrix.indptr[1:, None] - 1)
    indices, weights = matrix.indices[places].astype(np.int64), matrix.data[places] * inside
    return Design(size, indices, weights, used[:0], np.zeros((count, 0)), offset)
