"""Minimum-degree elimination of a small graph, whose links fit in the cache as one bit each."""

from typing import Any

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.compiler.kinds import integer
from inlavb._linalg.compiler.library import Intrinsic
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

MOST_NODES = 2000  # Time and memory grow with the square.

bit_count: Any = Intrinsic(lambda code, word: integer(code.call("i64", "@llvm.ctpop.i64", word.typed)))


def minimum_degree(pattern: Pattern, last: Array) -> Array:
    """The order of the nodes that are not `last`. Those still count as neighbours."""
    # Counting only the links that are still to be made suits meshes, and the plain degree suits crossed terms.
    found = (eliminate(pattern.size, pattern.rows, pattern.columns, packed(last, np.int64), share) for share in (0, 1))
    return min(found, key=lambda pair: pair[1])[0]


def eliminate(size: int, rows: Array, columns: Array, last: Array, discount: int) -> tuple[Array, int]:
    """Take in turn the node with the fewest pairs of neighbours, less `discount` for each pair just linked.

    Also return the operations that this order takes.
    """
    order = np.empty(size - len(last), np.int64)
    return order, _eliminate(size, rows, columns, last, discount, order)


@kernel
def _eliminate(size: int, rows: Array, columns: Array, last: Array, discount: int, order: Array) -> int:
    words = (size + 63) // 64
    links, scores = np.zeros(size * words, np.int64), np.zeros(size, np.int64)
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        links[row * words + (column >> 6)] |= 1 << (column & 63)
        links[column * words + (row >> 6)] |= 1 << (row & 63)
        scores[row] += row != column
        scores[column] += row != column
    for node in range(size):
        scores[node] *= scores[node] - 1
    never = size * size
    for node in last:
        scores[node] = never
    operations = 0
    for step in range(len(order)):
        best = never * size
        for node in range(size):
            best = min(best, scores[node] * size + node)
        order[step] = node = best % size
        own, clique = pointer(links, node * words), -1
        for word in range(words):
            clique += bit_count(own[word])
        scores[node], operations = never, operations + clique * clique
        for word in range(words):
            remaining = own[word]
            while remaining:
                neighbour = word * 64 + bit_count(~remaining & (remaining - 1))
                remaining &= remaining - 1
                if scores[neighbour] < never:
                    other, degree = pointer(links, neighbour * words), -2  # Its own bit and the node's are set.
                    for place in range(words):
                        other[place] |= own[place]
                        degree += bit_count(other[place])
                    other[node >> 6] &= ~(1 << (node & 63))
                    scores[neighbour] = degree * (degree - 1) - discount * (clique - 1) * (clique - 2)
    return operations
