"""An order of the nodes that follows from the data, and not from what the levels or areas are called.

Random numbers go to nodes in the order of elimination, which breaks its ties by this one. So renaming labels leaves
whatever is sampled or measured as it was.

A node's colour is a sum over its rows. It is then mixed with its neighbours' colours, which parts nodes that have equal
rows or none (Weisfeiler and Leman 1968). Colours are whole numbers, so the order of a sum cannot change it.
"""

import numpy as np

from inlavb._linalg.pattern import Pattern
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._types import Array

# Larger models are seldom sampled, and an order that scatters neighbours would slow their analysis.
_MOST_NODES = 5000
_MOST_ROWS = 50_000
_ROUNDS = 3
_MODULUS = 2**31 - 1  # A prime whose square fits in 64 bits.
_RESOLUTION = 1e6 * np.pi  # Of a column's span. It is irrational, so that no simple fraction rounds either way.


def ranks_by_data(pattern: Pattern, blocks: list[Block], labelled: list[slice]) -> Array | None:
    """Each node's place, where only the `labelled` runs are reordered. None if all keep their own."""
    with_rows = [block for block in blocks if isinstance(block, RowBlock) and block.of_data]
    if not labelled or pattern.size > _MOST_NODES or sum(len(block.plain) for block in with_rows) > _MOST_ROWS:
        return None
    colours = np.arange(pattern.size, dtype=float)
    for nodes in labelled:
        colours[nodes] = nodes.start
    for block in with_rows:
        colours += _from_rows(block, pattern.size)
    for _ in range(_ROUNDS):
        colours = _mixed(colours)
        below = np.bincount(pattern.rows, colours[pattern.columns])
        above = np.bincount(pattern.columns, colours[pattern.rows])
        colours = below + above

    ranks = np.arange(pattern.size)
    for nodes in labelled:
        ranks[nodes.start + np.argsort(colours[nodes], kind="stable")] = np.arange(nodes.start, nodes.stop)
    return ranks


def _from_rows(block: RowBlock, size: int) -> Array:
    """By node, the sum of its rows' colours. Those come from the response and the covariates, in any units."""
    subjects = block.plain.subjects
    owners = np.arange(len(subjects))[block.plain.owners]
    by_row = _graded(subjects.dense).sum(axis=1)[owners]
    response = block.response.y[: len(by_row)]
    by_row[: len(response)] += _mixed(_graded(response))
    by_subject = np.bincount(owners, _mixed(by_row), len(subjects))
    return np.bincount(subjects.indices.ravel(), (by_subject[:, None] * (subjects.weights != 0)).ravel(), size)


def _graded(columns: Array) -> Array:
    """Whole numbers that are the same whatever each column's unit and zero."""
    above_least = columns - columns.min(axis=0, initial=np.inf)
    return np.rint(_RESOLUTION * above_least / above_least.max(axis=0, initial=1e-300))


def _mixed(colours: Array) -> Array:
    """A hash. It must not be linear, or neighbours with the same sum would look alike."""
    whole = colours.astype(np.int64) % _MODULUS
    return ((whole + 1) * whole % _MODULUS * whole % _MODULUS).astype(float)
