"""Points that fill the unit cube more evenly than independent ones do."""

from itertools import count as count_from

import numpy as np

from inlavb._types import Array


def even_points(count: int, size: int, generator: np.random.Generator) -> Array:
    """Hammersley's set, with each digit permuted at random, so that each point is uniform.

    A lattice would be simpler, but its frequencies can nearly cancel, and it is then far worse than independent points.
    """
    points = generator.random((size, count))
    points[0] = (np.arange(count) + points[0]) / count
    primes = (number for number in count_from(2) if all(number % factor for factor in range(2, number)))
    for row, base in zip(points[1:], primes):
        cells = np.zeros(1)
        width = 1.0
        while len(cells) < count:
            width /= base
            digits = generator.permutation(base)[: -(-count // len(cells))]
            cells = (cells + width * digits[:, None]).ravel()
        row[:] = cells[:count] + width * row
    return points.T
