"""The compiled sums over a rule's nodes, for each pair of a θ and a row. `line_integrals.py` has the mathematics.

Pairs are taken a few dozen at a time into a table of fixed width, so that the compiler can take several at once.
"""

import math

import numpy as np

from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array

WIDTH = 64  # Pairs at a time.
# The table's lines. After them come two for each node.
_PRECISION, _PULL, _CUBIC, _CENTRE, _SHIFT, _TOP, _SECOND_TOP, _CAVITY_TOP = range(0, 8 * WIDTH, WIDTH)
_TOTAL, _FIRST, _SECOND, _DOUBLED, _CAVITY, _ODD, _EVEN, _MASS, _BELOW = range(8 * WIDTH, 17 * WIDTH, WIDTH)
FIXED_LINES = 17

_EXP_SERIES = np.array([1 / math.factorial(power) for power in reversed(range(10))])  # Good to 1e-11.
_LOG_TWO = math.log(2)
_UNDERFLOW = -600.0
_LEAST_LOG = -1e150  # Its square is still finite.
_LEAST_PRECISION = 1e-8  # Of a cavity, as a share of the posterior's. Less is lost to rounding.


@kernel
def _exp(power: float) -> float:
    """For a power that is not far above 0. The C library's would take one number at a time."""
    bounded = power if power > _UNDERFLOW else _UNDERFLOW
    halvings = np.int32(2.5 - bounded / _LOG_TWO) - 2
    rest = bounded + np.float64(halvings) * _LOG_TWO
    even, odd = 0.0, 0.0
    for place in range(0, len(_EXP_SERIES), 2):
        odd = odd * rest**2 + _EXP_SERIES[place]
        even = even * rest**2 + _EXP_SERIES[place + 1]
    value = (even + rest * odd) * np.int64((1023 - halvings) << 52).view(np.float64)
    return value if power > _UNDERFLOW else 0.0


@kernel
def _skew(cubic: float, standard: float) -> float:
    """The cubic, damped by a rational tanh where it would overturn the square of the cavity's `standard` score."""
    room = 0.4 * standard * standard + 1
    cubic = cubic if cubic < 3 * room else 3 * room
    cubic = cubic if cubic > -3 * room else -3 * room
    return cubic * (27 * room * room + cubic * cubic) / (27 * room * room + 9 * cubic * cubic)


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
    """Fill in `found` for some rows: E ℓ, Var ℓ, log E exp ℓ, log CPO, PIT, and the square of ℓ's highest terms.

    rule: a row for each node, with its place, its log width, and its weights in those two terms.
    leverage, pull, found: by θ and all the rows. `logs` and `levels` are by node, θ and these rows.
    """
    nodes, pairs = len(rule), len(leverage) * len(rows)
    own = pointer(table, 0)
    for start in range(0, pairs, WIDTH):
        count = min(WIDTH, pairs - start)
        member, place = start // len(rows), start % len(rows)
        for lane in range(count):
            row = rows[place]
            remaining = 1 - leverage[member, row]
            own[_PRECISION + lane] = remaining if remaining > _LEAST_PRECISION else _LEAST_PRECISION
            own[_PULL + lane] = pull[member, row]
            own[_CUBIC + lane] = skewness[row] / 6
            member, place = (member, place + 1) if place + 1 < len(rows) else (member + 1, 0)
        for node in range(nodes):
            given, kept = pointer(logs, node * pairs + start), pointer(own, (FIXED_LINES + 2 * node) * WIDTH)
            for lane in range(count):
                kept[lane] = given[lane] if given[lane] > _LEAST_LOG else _LEAST_LOG
        _sum_posterior(rule, table)
        _sum_cavity(rule, table)
        for node in range(len(levels)):
            given, base = pointer(levels, node * pairs + start), pointer(own, (FIXED_LINES + 2 * node + 1) * WIDTH)
            for lane in range(count):
                chance = _exp(base[lane] - own[_CAVITY_TOP + lane])
                own[_MASS + lane] += chance
                own[_BELOW + lane] += chance * given[lane]

        member, place = start // len(rows), start % len(rows)
        for lane in range(count):
            row = rows[place]
            total = own[_TOTAL + lane]
            mean = own[_FIRST + lane] / total
            found[0, member, row] = own[_CENTRE + lane] + mean
            found[1, member, row] = own[_SECOND + lane] / total - mean * mean
            found[2, member, row] = own[_SECOND_TOP + lane] - own[_TOP + lane] + np.log(own[_DOUBLED + lane] / total)
            log_cpo = own[_TOP + lane] - own[_SHIFT + lane] ** 2 / 2 + np.log(total / own[_CAVITY + lane])
            found[3, member, row] = log_cpo if own[_PRECISION + lane] > _LEAST_PRECISION else np.nan
            found[4, member, row] = own[_BELOW + lane] / own[_MASS + lane] if len(levels) else 1.0
            found[5, member, row] = own[_ODD + lane] ** 2 + own[_EVEN + lane] ** 2
            member, place = (member, place + 1) if place + 1 < len(rows) else (member + 1, 0)


@kernel
def _sum_posterior(rule: Array, table: Array) -> None:
    """The sums of the cavity times the likelihood, and times its square. Each is scaled by its greatest term."""
    own = pointer(table, 0)
    middle = pointer(own, (FIXED_LINES + 2 * (len(rule) // 2)) * WIDTH)
    for lane in range(_TOTAL, FIXED_LINES * WIDTH):
        own[lane] = 0.0
    for lane in range(_TOP, _TOTAL):
        own[lane] = -np.inf
    for lane in range(WIDTH):
        own[_CENTRE + lane] = middle[lane]
        own[_SHIFT + lane] = np.sqrt(own[_PRECISION + lane])  # Until `_sum_cavity`.
    for node in range(len(rule)):
        z, log_width = rule[node, 0], rule[node, 1]
        line = pointer(own, (FIXED_LINES + 2 * node) * WIDTH)
        for lane in range(WIDTH):
            precision, root, slope = own[_PRECISION + lane], own[_SHIFT + lane], own[_PULL + lane]
            cubic = own[_CUBIC + lane] * precision * root * z * (z * z - 3)
            base = log_width - z * (precision * z / 2 + slope) + _skew(cubic, root * z + slope / root)
            line[WIDTH + lane] = base
            once, twice = base + line[lane], base + 2 * line[lane]
            own[_CAVITY_TOP + lane] = base if base > own[_CAVITY_TOP + lane] else own[_CAVITY_TOP + lane]
            own[_TOP + lane] = once if once > own[_TOP + lane] else own[_TOP + lane]
            own[_SECOND_TOP + lane] = twice if twice > own[_SECOND_TOP + lane] else own[_SECOND_TOP + lane]
    for node in range(len(rule)):
        odd, even = rule[node, 2], rule[node, 3]
        line = pointer(own, (FIXED_LINES + 2 * node) * WIDTH)
        for lane in range(WIDTH):
            chance = _exp(line[WIDTH + lane] + line[lane] - own[_TOP + lane])
            centred = line[lane] - own[_CENTRE + lane]
            own[_TOTAL + lane] += chance
            own[_FIRST + lane] += chance * centred
            own[_SECOND + lane] += chance * centred * centred
            own[_ODD + lane] += odd * centred
            own[_EVEN + lane] += even * centred
        for lane in range(WIDTH):
            own[_DOUBLED + lane] += _exp(line[WIDTH + lane] + 2 * line[lane] - own[_SECOND_TOP + lane])


@kernel
def _sum_cavity(rule: Array, table: Array) -> None:
    """The cavity's own integral, less a factor exp(shift² / 2). The same rule is laid out in its standard scores."""
    own = pointer(table, 0)
    for lane in range(WIDTH):
        own[_SHIFT + lane] = own[_PULL + lane] / own[_SHIFT + lane]
    for node in range(len(rule)):
        standard = rule[node, 0]
        log_weight = rule[node, 1] - standard * standard / 2
        for lane in range(WIDTH):
            gap = standard - own[_SHIFT + lane]
            cubic = own[_CUBIC + lane] * gap * (gap * gap - 3 * own[_PRECISION + lane])
            own[_CAVITY + lane] += _exp(log_weight + _skew(cubic, standard))
    for lane in range(WIDTH):
        own[_CAVITY + lane] /= np.sqrt(own[_PRECISION + lane])
