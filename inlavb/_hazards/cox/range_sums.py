"""Sums over ranges of places, by a binary tree.

Differences of running totals would be shorter, but lose every digit where relative risks span more than e³⁶, as they do
for a covariate times a function of time. The tree only ever adds.
"""

import numpy as np

from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array


def range_totals(values: Array, first: Array, stop: Array) -> Array:
    """For each range, the sum of `values[first:stop]`."""
    size = _leaves(len(values))
    tree = np.zeros((2 * size, 1))
    tree[size : size + len(values), 0] = values
    for width in size >> np.arange(1, size.bit_length()):
        tree[width : 2 * width] = tree[2 * width : 4 * width : 2] + tree[2 * width + 1 : 4 * width : 2]
    codes, first, stop = _merged(first, stop, len(values))
    totals = np.zeros((len(first), 1))
    _meet_ranges(first, stop, totals, tree, False)
    return totals[codes, 0]


def covering_totals(values: Array, first: Array, stop: Array, count: int) -> Array:
    """For each of `count` places, the sum of the rows of `values` whose ranges hold it."""
    size = _leaves(count)
    tree = np.zeros((2 * size, values.shape[1]))
    codes, first, stop = _merged(first, stop, count)
    sums = np.zeros((len(first), values.shape[1]))
    _add_rows(codes, packed(values), sums)
    _meet_ranges(first, stop, sums, tree, True)
    for width in 1 << np.arange(size.bit_length() - 1):
        tree[2 * width : 4 * width] += np.repeat(tree[width : 2 * width], 2, axis=0)
    return tree[size : size + count]


def _merged(first: Array, stop: Array, count: int) -> tuple[Array, Array, Array]:
    """Each range's code among fewer ranges, and their ends.

    Most ranges that stop together also start together. They then meet the tree once, and in order, within the cache.
    """
    stops = np.arange(count + 1, dtype=np.int64)
    usual = stops.copy()
    usual[stop] = first
    others = np.flatnonzero(usual[stop] != first)
    codes = np.array(stop, np.int64)
    codes[others] = len(stops) + np.arange(len(others))
    return codes, np.concatenate([usual, first[others]]), np.concatenate([stops, stop[others]])


@kernel
def _add_rows(codes: Array, values: Array, sums: Array) -> None:
    for row in range(len(codes)):
        for column in range(values.shape[1]):
            sums[codes[row], column] += values[row, column]


def _leaves(count: int) -> int:
    """A power of two, with a spare leaf at which the last range may stop."""
    return 1 << int(count).bit_length()


@kernel
def _meet_ranges(first: Array, stop: Array, by_range: Array, tree: Array, to_tree: bool) -> None:
    """A range is the union of at most two nodes on each level. Add its row to theirs, or theirs to its row."""
    size = len(tree) // 2
    for row in range(len(first)):
        low = first[row] + size
        high = stop[row] + size
        while low < high:
            for node, used in ((low, low & 1), (high - 1, high & 1)):
                for column in range(tree.shape[1] if used else 0):
                    if to_tree:
                        tree[node, column] += by_range[row, column]
                    else:
                        by_range[row, column] += tree[node, column]
            low = (low + 1) >> 1
            high >>= 1
