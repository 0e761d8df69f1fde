"""The compiled sums of `tilted.py`, over tables of the shape (nodes of t, members, rows or clusters).

`codes` are the rows' clusters. Where each row is its own, in order, the loops skip them and so can be vectorised.
"""

import numpy as np

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.elementary import scalar_exp, scalar_log
from inlavb._types import Array

_NO_CHANCE = 1e-200  # At a node with less, a likelihood may have overflowed.
_LEAST_VARIANCE = 0.05  # Of t. It bounds the change in a site.


@kernel
def fill_chances(
    nodes: Array,
    log_masses: Array,
    codes: Array,
    value: Array,
    loading: Array,
    slope: Array,
    weight: Array,
    chances: Array,
    moments: Array,
) -> None:
    """Each node's share of its cluster's tilted distribution, and that one's log mass and first three raw `moments`."""
    _, batch, count = chances.shape
    rows, grouped = len(codes), False
    for row in range(rows):
        grouped |= codes[row] != row
    for member in range(batch):
        first, step = member * rows, batch * count
        loadings, slopes, weights = pointer(loading, first), pointer(slope, first), pointer(weight, first)
        highest = pointer(moments, member * count)
        sums, squares, cubes = pointer(highest, step), pointer(highest, 2 * step), pointer(highest, 3 * step)
        for cluster in range(count):
            highest[cluster] = -np.inf
            sums[cluster] = 0
        for node in range(len(nodes)):
            own, values = pointer(chances, node * step + member * count), pointer(value, node * loading.size + first)
            log_mass, place = log_masses[node], nodes[node]
            for cluster in range(count):
                own[cluster] = log_mass
            for row in range(rows):
                shift, exact = place * loadings[row], values[row] if values[row] == values[row] else -np.inf
                own[codes[row] if grouped else row] += exact - shift * (slopes[row] - weights[row] * shift / 2)
            for cluster in range(count):
                highest[cluster] = own[cluster] if own[cluster] > highest[cluster] else highest[cluster]
        for node in range(len(nodes)):
            own = pointer(chances, node * step + member * count)
            for cluster in range(count):
                own[cluster] = chance = scalar_exp(own[cluster] - highest[cluster])
                sums[cluster] += chance
        for cluster in range(count):
            highest[cluster] += scalar_log(sums[cluster])
            cubes[cluster] = 1 / sums[cluster]
            sums[cluster] = squares[cluster] = 0
        for node in range(len(nodes)):
            own, place = pointer(chances, node * step + member * count), nodes[node]
            for cluster in range(count):
                own[cluster] *= cubes[cluster]
        for cluster in range(count):
            cubes[cluster] = 0
        for node in range(len(nodes)):
            own, place = pointer(chances, node * step + member * count), nodes[node]
            for cluster in range(count):
                chance = own[cluster]
                sums[cluster] += chance * place
                squares[cluster] += chance * (place * place)
                cubes[cluster] += chance * (place * place * place)


@kernel
def fill_sites(
    nodes: Array,
    codes: Array,
    score: Array,
    loading: Array,
    chances: Array,
    moments: Array,
    value: Array,
    gain: Array,
    sites: Array,
) -> None:
    """Regress each row's score on t and t², for the new `sites`, and make the last two `moments` central.

    By Stein's identity the sites then reproduce t's first three moments.
    """
    _, batch, count = chances.shape
    rows, grouped = len(codes), False
    for row in range(rows):
        grouped |= codes[row] != row
    for member in range(batch):
        first, step = member * rows, batch * count
        logs = pointer(moments, member * count)
        means, variances, thirds = pointer(logs, step), pointer(logs, 2 * step), pointer(logs, 3 * step)
        plains, loadings = pointer(sites, first), pointer(loading, first)
        linears, squares = pointer(plains, loading.size), pointer(plains, 2 * loading.size)
        for node in range(len(nodes)):
            own, scores = pointer(chances, node * step + member * count), pointer(score, node * loading.size + first)
            place = nodes[node]
            for row in range(rows):
                chance, term = own[codes[row] if grouped else row], scores[row]
                term = chance * term if chance > _NO_CHANCE else 0.0
                plains[row] += term
                linears[row] += term * place
                squares[row] += term * (place * place)
        for cluster in range(count):
            mean, second = means[cluster], variances[cluster]
            variance = second - mean * mean
            variances[cluster] = variance = _LEAST_VARIANCE if variance < _LEAST_VARIANCE else variance
            thirds[cluster] = third = thirds[cluster] - mean * (3 * second - 2 * mean * mean)
            value[member] += logs[cluster]
            gain[member] += third * third / (12 * variance * variance * variance)
        for row in range(rows):
            mean, inverse, third, plain = means[codes[row]], 1 / variances[codes[row]], thirds[codes[row]], plains[row]
            linear, scale = linears[row] - mean * plain, inverse / loadings[row]
            square = squares[row] - mean * (2 * linear + mean * plain) - variances[codes[row]] * plain
            plains[row] = plain - linear * mean * inverse
            linears[row] = -linear * scale
            squares[row] = (square - third * inverse * linear) * scale * scale


@kernel
def add_averages(codes: Array, weights: Array, table: Array, found: Array) -> None:
    """Each row's sum over the nodes, with its cluster's weights."""
    nodes, batch, count = weights.shape
    rows, grouped = len(codes), False
    for row in range(rows):
        grouped |= codes[row] != row
    for line in range(nodes * batch):
        own, terms, out = (
            pointer(weights, line * count),
            pointer(table, line * rows),
            pointer(found, line % batch * rows),
        )
        for row in range(rows):
            weight, term = own[codes[row] if grouped else row], terms[row]
            out[row] += weight * term if abs(weight) > _NO_CHANCE else 0.0


@kernel
def fill_score_weights(
    nodes: Array,
    codes: Array,
    score: Array,
    loading: Array,
    slope: Array,
    weight: Array,
    chances: Array,
    means: Array,
    found: Array,
) -> None:
    """Each chance times the slope of the tilted log density there, less the mean that the rule gives that slope."""
    _, batch, count = chances.shape
    rows = len(codes)
    for line in range(len(nodes) * batch):
        place, first = nodes[line // batch], line % batch * rows
        loadings, slopes, weights = pointer(loading, first), pointer(slope, first), pointer(weight, first)
        own, out = pointer(chances, line * count), pointer(found, line * count)
        scores, mean = pointer(score, line * rows), pointer(means, line % batch * count)
        for cluster in range(count):
            out[cluster] = -place
        for row in range(rows):
            out[codes[row]] += loadings[row] * (scores[row] - slopes[row] + weights[row] * loadings[row] * place)
        for cluster in range(count):
            out[cluster] = own[cluster] * out[cluster] if own[cluster] > _NO_CHANCE else 0.0
            mean[cluster] += out[cluster]
    for line in range(len(nodes) * batch):
        own, out = pointer(chances, line * count), pointer(found, line * count)
        mean = pointer(means, line % batch * count)
        for cluster in range(count):
            out[cluster] -= own[cluster] * mean[cluster]
