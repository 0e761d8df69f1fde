"""The compiled sums over a rule's nodes, for each pair of a θ and a row. `line_integrals.py` has the mathematics.

Pairs are taken a few dozen at a time into a table of fixed width, so that the compiler can take several at once.
"""

import numpy as np

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.elementary import scalar_exp, scalar_log
from inlavb._types import Array

WIDTH = 72  # Pairs at a time. With a power of two, the table's lines would compete for the cache.
# Where the table's lines start. Two for each node follow: the log-likelihood, and the cavity's log mass.
_PRECISION, _PULL, _CUBIC, _ROOT, _SHIFT, _CENTRE = range(0, 6 * WIDTH, WIDTH)
_TOP, _DOUBLED_TOP, _CAVITY_TOP = range(6 * WIDTH, 9 * WIDTH, WIDTH)
_TOTAL, _FIRST, _SECOND, _DOUBLED, _CAVITY, _ODD, _EVEN, _MASS, _BELOW = range(9 * WIDTH, 18 * WIDTH, WIDTH)
_NODES = 18 * WIDTH

LEAST_PRECISION = 1e-8  # Of a cavity, as a share of the posterior's. Less is lost to rounding.
_LEAST_LOG = -1e150  # Its square is still finite.
_ROOT_OF_TWO_PI = float(np.sqrt(2 * np.pi))


def new_table(nodes: int) -> Array:
    return np.zeros(_NODES + 2 * nodes * WIDTH)


@kernel
def sum_nodes(
    rule: Array,
    rows: Array,
    leverage: Array,
    pull: Array,
    skewness: Array,
    logs: Array,
    levels: Array,
    table: Array,
    found: Array,
) -> None:
    """Fill in `found` for some rows: E ℓ, Var ℓ, log E exp ℓ, log CPO, PIT, and ℓ's roughness.

    rule: a row for each node, with its place, its log width, and its weights in the two terms of the roughness.
    leverage, pull, found: by θ and all the rows. `logs` and `levels` are by node, θ and these rows.
    """
    pairs = len(leverage) * len(rows)
    own = pointer(table, 0)
    for start in range(0, pairs, WIDTH):
        count = min(WIDTH, pairs - start)
        skewed = False
        member, place = start // len(rows), start % len(rows)
        for lane in range(count):
            row = rows[place]
            own[_PRECISION + lane] = 1 - leverage[member, row]
            own[_PULL + lane] = pull[member, row]
            own[_CUBIC + lane] = skewness[row] / 6
            skewed |= skewness[row] != 0
            member, place = (member, place + 1) if place + 1 < len(rows) else (member + 1, 0)
        for node in range(len(rule)):
            given, kept = pointer(logs, node * pairs + start), pointer(own, _NODES + 2 * node * WIDTH)
            for lane in range(count):
                kept[lane] = given[lane] if given[lane] > _LEAST_LOG else _LEAST_LOG

        _lay_cavity(rule, table, skewed)
        _sum_posterior(rule, table)
        for node in range(len(levels)):
            given, base = pointer(levels, node * pairs + start), pointer(own, _NODES + (2 * node + 1) * WIDTH)
            for lane in range(count):
                chance = scalar_exp(base[lane] - own[_CAVITY_TOP + lane])
                own[_MASS + lane] += chance
                own[_BELOW + lane] += chance * given[lane]

        member, place = start // len(rows), start % len(rows)
        for lane in range(count):
            row = rows[place]
            found[0, member, row] = own[_FIRST + lane]
            found[1, member, row] = own[_SECOND + lane]
            found[2, member, row] = own[_DOUBLED + lane]
            found[3, member, row] = own[_TOTAL + lane]
            found[4, member, row] = own[_BELOW + lane] / own[_MASS + lane] if len(levels) else 1.0
            found[5, member, row] = own[_ODD + lane] ** 2 + own[_EVEN + lane] ** 2
            member, place = (member, place + 1) if place + 1 < len(rows) else (member + 1, 0)


@kernel
def _skew(cubic: float, standard: float) -> float:
    """The cubic, damped by a rational tanh where it would overturn the square of the cavity's `standard` score."""
    room = 0.4 * standard * standard + 1
    cubic = cubic if cubic < 3 * room else 3 * room
    cubic = cubic if cubic > -3 * room else -3 * room
    return cubic * (27 * room * room + cubic * cubic) / (27 * room * room + 9 * cubic * cubic)


@kernel
def _lay_cavity(rule: Array, table: Array, skewed: bool) -> None:
    """Its log mass at each node, and its integral in its own standard scores, for which the same rule serves."""
    own = pointer(table, 0)
    for lane in range(_TOP, _TOTAL):
        own[lane] = -np.inf
    for lane in range(_TOTAL, _NODES):
        own[lane] = 0.0
    for lane in range(WIDTH):
        precision = own[_PRECISION + lane] if own[_PRECISION + lane] > LEAST_PRECISION else LEAST_PRECISION
        own[_PRECISION + lane] = precision
        own[_ROOT + lane] = np.sqrt(precision)
        own[_SHIFT + lane] = own[_PULL + lane] / np.sqrt(precision)
        own[_CAVITY + lane] = 0.0 if skewed else _ROOT_OF_TWO_PI
    for node in range(len(rule)):
        z, log_width = rule[node, 0], rule[node, 1]
        base = pointer(own, _NODES + (2 * node + 1) * WIDTH)
        for lane in range(WIDTH):
            base[lane] = log_width - z * (own[_PRECISION + lane] * z / 2 + own[_PULL + lane])
        if not skewed:
            continue
        for lane in range(WIDTH):
            cubic = own[_CUBIC + lane] * own[_PRECISION + lane] * own[_ROOT + lane] * (z * (z * z - 3))
            base[lane] += _skew(cubic, own[_ROOT + lane] * z + own[_SHIFT + lane])
        for lane in range(WIDTH):
            gap = z - own[_SHIFT + lane]
            cubic = own[_CUBIC + lane] * gap * (gap * gap - 3 * own[_PRECISION + lane])
            own[_MASS + lane] = log_width - z * z / 2 + _skew(cubic, z)
        for lane in range(WIDTH):
            own[_CAVITY + lane] += scalar_exp(own[_MASS + lane])
            own[_MASS + lane] = 0.0


@kernel
def _sum_posterior(rule: Array, table: Array) -> None:
    """The sums of the cavity times the likelihood, and times its square. The results then take the sums' places."""
    own = pointer(table, 0)
    middle = pointer(own, _NODES + 2 * (len(rule) // 2) * WIDTH)
    for lane in range(WIDTH):
        own[_CENTRE + lane] = middle[lane]
    for node in range(len(rule)):
        odd, even = rule[node, 2], rule[node, 3]
        line = pointer(own, _NODES + 2 * node * WIDTH)
        for lane in range(WIDTH):
            base = line[WIDTH + lane]
            once, twice = base + line[lane], base + 2 * line[lane]
            own[_CAVITY_TOP + lane] = base if base > own[_CAVITY_TOP + lane] else own[_CAVITY_TOP + lane]
            own[_TOP + lane] = once if once > own[_TOP + lane] else own[_TOP + lane]
            own[_DOUBLED_TOP + lane] = twice if twice > own[_DOUBLED_TOP + lane] else own[_DOUBLED_TOP + lane]
            own[_ODD + lane] += odd * line[lane]
            own[_EVEN + lane] += even * line[lane]
    for node in range(len(rule)):
        line = pointer(own, _NODES + 2 * node * WIDTH)
        for lane in range(WIDTH):
            chance = scalar_exp(line[WIDTH + lane] + line[lane] - own[_TOP + lane])
            centred = line[lane] - own[_CENTRE + lane]
            own[_TOTAL + lane] += chance
            own[_FIRST + lane] += chance * centred
            own[_SECOND + lane] += chance * centred * centred
        for lane in range(WIDTH):
            own[_DOUBLED + lane] += scalar_exp(line[WIDTH + lane] + 2 * line[lane] - own[_DOUBLED_TOP + lane])
    for lane in range(WIDTH):
        share = 1 / own[_TOTAL + lane]
        mean = own[_FIRST + lane] * share
        own[_FIRST + lane] = own[_CENTRE + lane] + mean
        own[_SECOND + lane] = own[_SECOND + lane] * share - mean * mean
        own[_DOUBLED + lane] = own[_DOUBLED_TOP + lane] - own[_TOP + lane] + scalar_log(own[_DOUBLED + lane] * share)
    for lane in range(WIDTH):
        ratio = own[_TOTAL + lane] * own[_ROOT + lane] / own[_CAVITY + lane]
        log_cpo = own[_TOP + lane] - own[_SHIFT + lane] ** 2 / 2 + scalar_log(ratio)
        own[_TOTAL + lane] = log_cpo if own[_PRECISION + lane] > LEAST_PRECISION else np.nan
