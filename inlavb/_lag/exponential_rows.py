"""The variances that matrix exponentials give white noise, from their rows, which are sparse but for tiny entries."""

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, packed
from inlavb._spatial.weights.filters import Filter
from inlavb._types import Array

_NEGLIGIBLE = 1e-4  # In a row, relative to its largest entry. The variances' interpolation leaves ten times that.


def exponential_variances(filters: list[Filter], points: list[tuple], precisions: Array) -> Array:
    """The diagonal of M diag(1 / precisions) Mᵀ, where M = exp(−αW) exp(−τV), by point, unit and period."""
    size = len(precisions)
    stacked = sparse.vstack([one.weights.matrix for one in filters], format="csr")
    matrices = packed(stacked.indptr, np.int64), packed(stacked.indices, np.int64), packed(stacked.data)
    norms = np.array([abs(one.weights.matrix).sum(axis=1).max() for one in filters])
    found = np.zeros((len(points), *precisions.shape))
    for variances, point in zip(found, points):
        steps = np.ceil(np.abs(point) * norms).astype(np.int64)  # So short that Taylor's terms never cancel.
        lengths = -np.array(point) / np.maximum(steps, 1)
        scratch = np.zeros((3, size)), np.full((2, size), -1, np.int64)
        _sum_squares(*matrices, steps, lengths, packed(1 / precisions), *scratch, variances)
    return found


@kernel
def _sum_squares(
    starts: Array,
    columns: Array,
    weights: Array,
    steps: Array,
    lengths: Array,
    noise: Array,
    vectors: Array,
    lists: Array,
    found: Array,
) -> None:
    """Each unit's row is built by Taylor's series on the units that it has `reached`, and then cleared."""
    size = len(noise)
    row, term, following = vectors[0], vectors[1], vectors[2]
    reached, last_reached_from = lists[0], lists[1]
    for unit in range(size):
        row[unit] = 1.0
        reached[0] = unit
        last_reached_from[unit] = unit
        count = 1
        for matrix in range(len(steps)):
            for _ in range(steps[matrix]):
                least = 0.0
                for place in range(count):
                    term[reached[place]] = row[reached[place]]
                    least = max(least, _NEGLIGIBLE * abs(row[reached[place]]))
                power, spreading = 0, True
                while spreading:
                    power += 1
                    spreading = False
                    for place in range(count):
                        source = reached[place]
                        if not abs(term[source]) > least:
                            continue
                        spreading = True
                        amount = term[source] * lengths[matrix] / power
                        for entry in range(starts[matrix * size + source], starts[matrix * size + source + 1]):
                            target = columns[entry]
                            following[target] += amount * weights[entry]
                            if last_reached_from[target] != unit:
                                last_reached_from[target] = unit
                                reached[count] = target
                                count += 1
                    for place in range(count):
                        target = reached[place]
                        term[target] = following[target]
                        row[target] += following[target]
                        following[target] = 0.0
        for place in range(count):
            target = reached[place]
            for period in range(noise.shape[1]):
                found[unit, period] += row[target] ** 2 * noise[target, period]
            row[target] = 0.0
