"""Which quadrature rule each member of a batch, and each cluster of rows, gets for its tilted distribution.

One member far out in a tail can need fifty times the others' nodes, and one group with no events five times. But each
rule in use costs a pass through Python, so those that would save little take the next larger.
"""

from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._types import Array

# The number of nodes for a predictor's sd of up to each width, on the scale over which its likelihood bends.
_WIDTHS = np.array([0.3, 0.6, 1.1, 1.45, 2.0, 2.4, 3.0, 5.0, 9.0, 16.0])
_NODES = (7, 11, 17, 23, 31, 41, 51, 85, 151, 271, 501)
_MOST_GAUSSIAN = 31  # Beyond, the likelihood is nearly a step, which evenly spaced nodes resolve better.
WORTH_A_PASS = 15_000  # Cells of a table.
_MOST_CELLS = 100_000  # In a table whose rows can be divided. It bounds the memory of a likelihood's working.
_ALL = slice(None)


class Share(NamedTuple):
    """Some members and rows, those rows' clusters counted from 0, how many clusters that is, and their nodes."""

    members: Array | slice
    rows: Array | slice
    codes: Array
    clusters: int
    nodes: int


@cache
def rule(count: int) -> tuple[Array, Array]:
    """Nodes for a standard normal number, and the logs of their masses."""
    if count <= _MOST_GAUSSIAN:
        nodes, masses = normal_rule(count)
    else:
        nodes = np.linspace(-6.5, 6.5, count)
        masses = np.exp(-(nodes**2) / 2)
    return np.array(nodes), np.log(masses / masses.sum())


def widest(widths: Array, axis: int | None) -> Array:
    """A member that has failed has none."""
    return np.fmax.reduce(widths, axis, initial=0)


def share_out(widths: Array, codes: Array, count: int, divisible: bool) -> list[Share]:
    """From the widths by member and row, and each row's code among `count` clusters."""
    levels = _WIDTHS.searchsorted(widest(widths, 1))
    most = _NODES[max(levels.tolist())]
    if (most - _NODES[0]) * widths.size < WORTH_A_PASS and most * widths.size < _MOST_CELLS:
        return [Share(_ALL, _ALL, codes, count, most)]
    if len(levels) > 1:
        levels = _merged(levels, widths.shape[1])[levels]
    distinct = sorted(set(levels.tolist()))
    shares = []
    for level in distinct:
        members = _ALL if len(distinct) == 1 else np.flatnonzero(levels == level)
        whole = Share(members, _ALL, codes, count, _NODES[level])
        shares += _by_clusters(whole, widths[members]) if divisible else [whole]
    return shares


def _merged(levels: Array, rows_each: int) -> Array:
    """For each level, the one that serves it at the least cost in all. Each of `levels` stands for so many rows."""
    counts = (rows_each * np.bincount(levels)).tolist()
    below = [0, *accumulate(counts)]
    plans: list[tuple[int, list[int]]] = [(0, [])]  # The best for the levels below each.
    for top in range(len(counts)):
        cost, first = min(
            (plans[first][0] + WORTH_A_PASS + _NODES[top] * (below[top + 1] - below[first]), first)
            for first in range(top + 1)
        )
        plans.append((cost, plans[first][1] + [top] * (top + 1 - first)))
    return np.array(plans[-1][1])


def _by_clusters(whole: Share, widths: Array) -> list[Share]:
    codes = whole.codes
    of_clusters = np.zeros(whole.clusters)
    np.maximum.at(of_clusters, codes, widest(widths, 0))
    levels = _WIDTHS.searchsorted(of_clusters)
    levels = _merged(levels[codes], len(widths))[levels]

    shares = []
    for level in np.flatnonzero(np.bincount(levels)).tolist():
        chosen = levels == level
        rows = np.flatnonzero(chosen[codes])
        places = chosen.cumsum() - 1
        share = Share(whole.members, rows, places[codes[rows]], int(places[-1]) + 1, _NODES[level])
        shares += _pieces(share, -(-len(rows) * len(widths) * share.nodes // _MOST_CELLS))
    return shares if len(shares) > 1 else [whole]


def _pieces(share: Share, count: int) -> list[Share]:
    """About so many, with equal numbers of clusters."""
    if count < 2:
        return [share]
    assert isinstance(share.rows, np.ndarray)
    size = -(-share.clusters // count)
    order = np.argsort(share.codes, kind="stable")
    rows = share.rows[order]
    codes = share.codes[order]
    pieces = []
    for first in range(0, share.clusters, size):
        own = slice(*codes.searchsorted([first, first + size]))
        clusters = min(size, share.clusters - first)
        pieces.append(share._replace(rows=rows[own], codes=codes[own] - first, clusters=clusters))
    return pieces
