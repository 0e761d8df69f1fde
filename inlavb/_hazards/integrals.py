"""Integrals along cumulative hazards that are known on a grid, and are straight within each of its cells.

They are exact for a piecewise constant hazard, and for a step function whose jumps have cells of their own.
The kernels run over time, with the curves side by side in the inner loops so that those vectorise.
"""

import numpy as np

from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array

_SMALL = 0.5  # Up to here, ten terms of the series for (1 − e⁻ˣ) / x are good to 1e-10.
_ENDLESS = 1e300  # In place of an infinite cumulative hazard, whose increments would be NaN.
_FASTEST = 200.0  # A state's hazard within one cell. More empties it no further, and would only take more steps.
_LAST_TERM = 1e-11


def is_jump(grid: Array) -> Array:
    """For each cell, whether it is one instant."""
    return np.nextafter(grid[1:], 0) == grid[:-1]


def areas(cumulative: Array, grid: Array, places: Array) -> Array:
    """The area under exp(−cumulative) up to each of the increasing `places` of the grid, which is the first axis."""
    found = np.zeros((len(places), *cumulative.shape[1:]))
    flat = packed(cumulative.reshape(len(grid), -1))
    _areas(flat, np.diff(grid), packed(places, np.int64), found.reshape(len(places), -1))
    return found


def occupancy(cumulative: Array, moves: Array, grid: Array, places: Array) -> Array:
    """The chance of each state at the increasing `places`, by state and place, for a Markov chain that starts in 0.

    `cumulative` is by transition and time, and `moves` holds each transition's source and target.

    Within a cell the chances are multiplied by the matrix exponential of the hazards. At a jump they take the one
    step of Aalen and Johansen (1978), in which a transition whose hazard jumps by a has the chance 1 − exp(−a).
    """
    found = np.zeros((moves.max() + 1, len(places), *cumulative.shape[2:]))
    flat = packed(cumulative.reshape(len(moves), len(grid), -1))
    sources, targets = (packed(ends, np.int64) for ends in moves.T)
    chained = bool(np.isin(targets, sources).any())
    wanted = packed(places, np.int64)
    _occupancy(flat, sources, targets, chained, is_jump(grid), wanted, found.reshape(len(found), len(places), -1))
    return found


@kernel
def _increments(before: Array, after: Array, found: Array) -> int:
    """It returns how many are not 0."""
    count = 0
    for curve in range(len(found)):
        found[curve] = min(after[curve], _ENDLESS) - min(before[curve], _ENDLESS)
        count += found[curve] != 0
    return count


@kernel
def _mean_survival(increments: Array, found: Array) -> None:
    """(1 − e⁻ˣ) / x: the mean of the survival over a cell, for those who reach it."""
    large = 0
    for curve in range(len(found)):
        x = increments[curve]
        tail = 1 / 720 - x * (1 / 5040 - x * (1 / 40320 - x * (1 / 362880 - x * (1 / 3628800))))
        found[curve] = 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * tail))))
        large += x > _SMALL
    for curve in range(len(found) if large else 0):
        if increments[curve] > _SMALL:
            found[curve] = -np.expm1(-increments[curve]) / increments[curve]


@kernel
def _areas(cumulative: Array, widths: Array, places: Array, found: Array) -> None:
    count = cumulative.shape[1]
    survival = np.ones(count)
    area = np.zeros(count)
    increments = np.empty(count)
    means = np.empty(count)
    cell = 0
    for wanted in range(len(places)):
        while cell < places[wanted]:
            _increments(cumulative[cell], cumulative[cell + 1], increments)
            _mean_survival(increments, means)
            width = widths[cell]
            for curve in range(count):
                area[curve] += survival[curve] * means[curve] * width
                survival[curve] *= max(1 - means[curve] * increments[curve], 0.0)
            cell += 1
        for curve in range(count):
            found[wanted, curve] = area[curve]


@kernel
def _occupancy(
    cumulative: Array, sources: Array, targets: Array, chained: bool, jumps: Array, places: Array, found: Array
) -> None:
    count = cumulative.shape[2]
    chances = np.zeros((len(found), count))
    chances[0] = 1
    rates = np.empty((len(sources), count))
    scratch = np.empty((3, len(found), count))
    cell = 0
    for wanted in range(len(places)):
        while cell < places[wanted]:
            moving = 0
            for move in range(len(sources)):
                moving += _increments(cumulative[move, cell], cumulative[move, cell + 1], rates[move])
            if moving and chained and not jumps[cell]:
                _exponentiate(chances, rates, sources, targets, scratch)
            elif moving:
                _step(chances, rates, sources, targets, jumps[cell], scratch)
            cell += 1
        for state in range(len(found)):
            for curve in range(count):
                found[state, wanted, curve] = min(max(chances[state, curve], 0.0), 1.0)


@kernel
def _by_source(rates: Array, sources: Array, found: Array) -> None:
    found[:] = 0
    for move in range(len(sources)):
        total = found[sources[move]]
        for curve in range(len(total)):
            total[curve] += rates[move, curve]


@kernel
def _flow(chances: Array, rates: Array, sources: Array, targets: Array, scale: float, found: Array) -> None:
    """The net flow into each state, times `scale`."""
    found[:] = 0
    for move in range(len(sources)):
        held = chances[sources[move]]
        lost = found[sources[move]]
        gained = found[targets[move]]
        for curve in range(len(held)):
            flow = scale * held[curve] * rates[move, curve]
            lost[curve] -= flow
            gained[curve] += flow


@kernel
def _add(change: Array, chances: Array) -> None:
    for state in range(len(chances)):
        for curve in range(chances.shape[1]):
            chances[state, curve] += change[state, curve]


@kernel
def _step(chances: Array, rates: Array, sources: Array, targets: Array, jump: bool, scratch: Array) -> None:
    """Across a cell in which nobody moves twice. The `rates` become the chances of moving."""
    totals = scratch[0]
    means = scratch[1, 0]
    _by_source(rates, sources, totals)
    for move in range(len(sources)):
        _mean_survival(rates[move] if jump else totals[sources[move]], means)
        for curve in range(len(means)):
            rates[move, curve] *= means[curve]
    if jump:  # The chances of simultaneous jumps may add to more than 1 in a row of high risk.
        _by_source(rates, sources, totals)
        for move in range(len(sources)):
            total = totals[sources[move]]
            for curve in range(len(total)):
                rates[move, curve] /= max(total[curve], 1.0)
    _flow(chances, rates, sources, targets, 1.0, scratch[2])
    _add(scratch[2], chances)


@kernel
def _exponentiate(chances: Array, rates: Array, sources: Array, targets: Array, scratch: Array) -> None:
    """By Taylor's series, in steps short enough for it to lose no digits."""
    totals = scratch[0]
    _by_source(rates, sources, totals)
    fastest = 0.0
    for move in range(len(sources)):
        total = totals[sources[move]]
        for curve in range(len(total)):
            rates[move, curve] *= _FASTEST / max(total[curve], _FASTEST)
            fastest = max(fastest, min(total[curve], _FASTEST))
    steps = int(fastest) + 1
    for _ in range(steps):
        term = chances
        order = 1
        bound = 2 * fastest / steps  # On the size of the next term.
        while bound > _LAST_TERM:
            following = scratch[1 + order % 2]
            _flow(term, rates, sources, targets, 1 / (steps * order), following)
            _add(following, chances)
            term = following
            order += 1
            bound *= 2 * fastest / (steps * order)
