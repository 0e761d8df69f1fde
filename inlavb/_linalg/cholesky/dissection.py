"""Nested dissection (George 1973), for platforms without METIS.

A part is cut along a level of the graph distance from its far ends, and the cut is then shortened by moving single
nodes (Fiduccia and Mattheyses 1982). Both halves come before their separator. Small parts go by minimum degree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from inlavb._linalg.cholesky.minimum_degree import eliminate
from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array

_SMALL_PART = 200  # Nodes. Below this, minimum degree does as well as further cuts.
_LARGE_SHARE = 1 / 12  # Of all nodes. The cuts of larger parts make most of the work, so more are tried.
_LEAST_SHARE = 0.15  # Of a part's nodes, on the smaller side of a cut that has been moved.
_MOST_PASSES = 10
_SEPARATOR = 2  # The sides are 0 and 1.


class Links(NamedTuple):
    """The neighbours of node i are `targets[starts[i] : starts[i + 1]]`."""

    starts: Array
    targets: Array


def dissect(graph: sparse.csr_array) -> Array:
    """The elimination order of a symmetric graph without loops."""
    whole = Links(packed(graph.indptr, np.int64), packed(graph.indices, np.int64))
    places = np.full(graph.shape[0], -1, np.int64)
    waiting = [np.arange(graph.shape[0], dtype=np.int64)]
    backwards = []
    while waiting:
        nodes = waiting.pop()
        if len(nodes) <= _SMALL_PART:
            backwards.append(nodes[_by_minimum_degree(whole, nodes, places)])
            continue
        part = Links(*_restrict(*whole, nodes, places, False)[:2])
        distances = _distances(*part, 0)
        if distances.min() < 0:
            waiting += [nodes[group] for group in _unlinked_groups(part)]
            continue
        sides = _separate(part, _heights(part, distances, len(nodes) > _LARGE_SHARE * len(places)))
        backwards.append(nodes[sides == _SEPARATOR])
        waiting += [nodes[sides == side] for side in (0, 1)]
    return np.concatenate(backwards[::-1])


def _by_minimum_degree(whole: Links, nodes: Array, places: Array) -> Array:
    """The separators around the part count as neighbours, since they fill in too."""
    starts, targets, size = _restrict(*whole, nodes, places, True)
    rows = np.repeat(np.arange(len(nodes)), np.diff(starts))
    once = rows < targets
    return eliminate(size, rows[once], targets[once], np.arange(len(nodes), size), 1)[0]


def _unlinked_groups(part: Links) -> list[Array]:
    """The connected components, with small ones gathered so that many islands cost few steps."""
    size = len(part.starts) - 1
    labels = connected_components(sparse.csr_array((np.ones(len(part.targets)), *part[::-1]), (size, size)))[1]
    ends = np.cumsum(np.bincount(labels))
    # A component that reaches across a multiple of the small size stands alone.
    across = np.flatnonzero(np.diff(ends // _SMALL_PART, prepend=0))
    cuts = np.unique(np.r_[ends[across], ends[across[across > 0] - 1]])
    return np.split(np.argsort(labels, kind="stable"), cuts[cuts < size])


def _separate(part: Links, candidates: Iterator[Array]) -> Array:
    """Each node's side. A part that is all but complete has no good cut, and is all separator."""
    best = np.full(len(part.starts) - 1, _SEPARATOR, np.int64)
    least = np.inf
    for heights in candidates:
        sides = _cut_at_best_level(part, heights)
        if sides is not None:
            for count in range(_MOST_PASSES):
                if not _shorten(*part, sides, count % 2, int(_LEAST_SHARE * len(sides))) and count:
                    break
            if (cost := float(_cost(*np.bincount(sides, minlength=3)))) < least:
                best = sides
                least = cost
    return best


def _heights(part: Links, distances: Array, thorough: bool) -> Iterator[Array]:
    """Distances from an end make arcs around it, and their differences make straight cuts."""
    one = _distances(*part, int(distances.argmax()))
    other = _distances(*part, int(one.argmax()))
    third = _distances(*part, int(np.minimum(one, other).argmax()))
    fourth = _distances(*part, int(third.argmax()))
    yield from (one - other, third - fourth)
    if thorough:
        yield from (one, other, third, fourth, one - third, one - fourth, other - third, other - fourth)


def _cost(first: Array, second: Array, separator: Array) -> Array:
    """The separator's size for each pair of nodes that it parts."""
    return separator / np.maximum(first * second.astype(float), 1e-9)


def _cut_at_best_level(part: Links, heights: Array) -> Array | None:
    """The separator at a level is the nodes from it up that have a neighbour below it."""
    heights = heights - heights.min()
    lowest = np.empty_like(heights)
    _fill_lowest_around(*part, heights, lowest)
    levels = heights.max() + 1
    below = np.cumsum(np.bincount(heights, minlength=levels))
    reached = np.cumsum(np.bincount(lowest, minlength=levels))
    level = _cost(below, len(heights) - reached, reached - below + (reached == len(heights))).argmin()
    if reached[level] == len(heights):
        return None
    return np.where(heights <= level, 0, np.where(lowest <= level, _SEPARATOR, 1))


def _restrict(starts: Array, targets: Array, nodes: Array, places: Array, around: bool) -> tuple[Array, Array, int]:
    """The links of some nodes, renumbered, and the count of numbers. With `around`, outer neighbours get numbers too.

    `places` is work space, which holds -1 before and after.
    """
    own = Links(np.zeros(len(nodes) + 1, np.int64), np.empty((starts[nodes + 1] - starts[nodes]).sum(), np.int64))
    size = _fill_links(Links(starts, targets), nodes, places, around, own)
    return own.starts, own.targets[: own.starts[-1]], size


@kernel
def _fill_links(whole: Links, nodes: Array, places: Array, around: bool, own: Links) -> int:
    starts, targets = whole
    size = len(nodes)
    for place in range(size):
        places[nodes[place]] = place
    filled = 0
    for place in range(len(nodes)):
        for link in range(starts[nodes[place]], starts[nodes[place] + 1]):
            if around and places[targets[link]] < 0:
                places[targets[link]] = size
                size += 1
            if places[targets[link]] >= 0:
                own.targets[filled] = places[targets[link]]
                filled += 1
        own.starts[place + 1] = filled
    for node in nodes:
        places[node] = -1
        if around:
            for link in range(starts[node], starts[node + 1]):
                places[targets[link]] = -1
    return size


def _distances(starts: Array, targets: Array, origin: int) -> Array:
    """In links, or -1 for a node that cannot be reached."""
    distances = np.full(len(starts) - 1, -1, np.int64)
    _fill_distances(starts, targets, origin, distances)
    return distances


@kernel
def _fill_distances(starts: Array, targets: Array, origin: int, distances: Array) -> None:
    queue = np.zeros(len(distances), np.int64)
    distances[origin] = 0
    queue[0] = origin
    done, queued = 0, 1
    while done < queued:
        node = queue[done]
        done += 1
        for link in range(starts[node], starts[node + 1]):
            if distances[targets[link]] < 0:
                distances[targets[link]] = distances[node] + 1
                queue[queued] = targets[link]
                queued += 1


@kernel
def _fill_lowest_around(starts: Array, targets: Array, heights: Array, lowest: Array) -> None:
    for node in range(len(heights)):
        least = heights[node]
        for link in range(starts[node], starts[node + 1]):
            least = min(least, heights[targets[link]])
        lowest[node] = least


@kernel
def _shorten(starts: Array, targets: Array, sides: Array, growing: int, fewest: int) -> bool:
    """Push the separator into the side that is not `growing`, and keep the best state on the way.

    A node that leaves the separator pulls into it its neighbours on that side, so the one with the fewest goes first.
    Return whether the separator improved.
    """
    size = len(sides)
    shrinking = 1 - growing
    front = np.zeros(size, np.int64)  # Its first `width` are the separator.
    pulls = np.zeros(size, np.int64)
    # The step at which each node joined the separator, and that at which it left.
    joined, left = np.zeros(size, np.int64), np.zeros(size, np.int64)
    width = remaining = 0
    for node in range(size):
        remaining += sides[node] == shrinking
        if sides[node] == _SEPARATOR:
            front[width] = node
            width += 1
            for link in range(starts[node], starts[node + 1]):
                pulls[node] += sides[targets[link]] == shrinking
    least = width / (remaining * float(size - remaining - width))
    step = best_step = 0
    patience = 3 * width
    while width and remaining > fewest and step - best_step < patience:
        step += 1
        chosen = 0
        for place in range(width):
            if pulls[front[place]] <= pulls[front[chosen]]:
                chosen = place
        node = front[chosen]
        width -= 1
        front[chosen] = front[width]
        sides[node] = growing
        left[node] = step
        for link in range(starts[node], starts[node + 1]):
            pulled = targets[link]
            if sides[pulled] == shrinking:
                sides[pulled] = _SEPARATOR
                joined[pulled] = step
                front[width] = pulled
                width += 1
                remaining -= 1
                for onward in range(starts[pulled], starts[pulled + 1]):
                    pulls[pulled] += sides[targets[onward]] == shrinking
                    pulls[targets[onward]] -= sides[targets[onward]] == _SEPARATOR
        cost = width / (remaining * float(size - remaining - width))
        if cost < least:
            least = cost
            best_step = step
    for node in range(size):
        if joined[node] > best_step:
            sides[node] = shrinking
        elif left[node] > best_step:
            sides[node] = _SEPARATOR
    return best_step > 0
