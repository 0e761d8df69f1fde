"""Draws that each belong to a value of θ, their owner, in batches that factorise each owner once."""

from collections.abc import Iterator

import numpy as np

from inlavb._types import Array

_MANY_DRAWS = 16  # An owner with more fills the kernels' lanes by itself.
_IN_CACHE = 50_000  # Numbers.


def owner_batches(owners: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """At most `most` distinct owners at a time, and the positions of their draws, in turns.

    A lone owner has all its draws in one turn. Otherwise a turn has one of each owner's, and repeats the last of an
    owner that has run out.
    """
    order = np.argsort(owners, kind="stable")
    distinct, starts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    classes = np.where((counts > _MANY_DRAWS) | (most <= 1), -1, np.ceil(np.log2(counts)))
    for kind in np.unique(classes):
        alike = np.flatnonzero(classes == kind)
        alike = alike if kind < 0 else alike[np.argsort(counts[alike], kind="stable")]
        size = 1 if kind < 0 else most
        for some in (alike[start : start + size] for start in range(0, len(alike), size)):
            turns = order[starts[some] + np.minimum(np.arange(counts[some].max())[:, None], counts[some] - 1)]
            yield distinct[some], turns.T if len(some) == 1 else turns


def noise_by_owner(owners: Array, size: int, pins: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Standard normal numbers for each draw's nodes and for its pins. The generator gives them owner after owner."""
    for_nodes = np.empty((len(owners), size))
    for_pins = np.empty((len(owners), pins))
    order = np.argsort(owners, kind="stable")
    step = 1 + _IN_CACHE // (size + pins)
    for rows in (order[start : start + step] for start in range(0, len(order), step)):
        noise = generator.standard_normal((len(rows), size + pins))
        for_nodes[rows] = noise[:, :size]
        for_pins[rows] = noise[:, size:]
    return for_nodes, for_pins
