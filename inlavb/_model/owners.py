"""Draws that each belong to a value of θ, their owner, in batches that share their factorisations."""

from collections.abc import Iterator

import numpy as np

from inlavb._model.new_nodes import ranges
from inlavb._types import Array

_FEWEST_ALONE = 16  # Draws. An owner with more fills the kernels' lanes by itself.
_TURNS = (2, 5, 12)  # The most in a batch, for each class of pieces. Within a class, short ones are padded.
_IN_CACHE = 50_000  # Numbers.


def owner_batches(owners: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """At most `most` owners at a time, and the positions of their draws, in turns.

    A lone owner has all its draws in one turn. Otherwise a turn has one of each member's, and repeats the last of a
    member that has run out. Where `most` is large, a factorisation costs less than a batch does, so an owner with many
    draws stands as several members, each with a piece of them.
    """
    order = np.argsort(owners, kind="stable")
    distinct, starts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    alone = (counts > np.clip(4 * most, _FEWEST_ALONE, 16 * _FEWEST_ALONE)) | (most <= 1) | (len(distinct) == 1)
    for place in np.flatnonzero(alone):
        yield distinct[[place]], order[None, starts[place] : starts[place] + counts[place]]

    pieces = np.where(alone, 0, -(-counts // _TURNS[-1]))
    places, piece = ranges(pieces)
    firsts = starts[places] + piece * counts[places] // pieces[places]
    lengths = starts[places] + (piece + 1) * counts[places] // pieces[places] - firsts
    by_length = np.argsort(lengths, kind="stable")
    for alike in np.split(by_length, np.searchsorted(lengths[by_length], _TURNS[:-1], side="right")):
        for some in (alike[start : start + most] for start in range(0, len(alike), max(most, 1))):
            turns = order[firsts[some] + np.minimum(np.arange(lengths[some].max())[:, None], lengths[some] - 1)]
            yield distinct[places[some]], turns.T if len(some) == 1 else turns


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
