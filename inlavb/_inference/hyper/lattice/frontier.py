"""The points that a lattice lacks and that may carry mass, as its neighbours' gradients predict."""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.lattice.geometry import WARP, Table, keys_of, warp
from inlavb._types import Array

_OFFSETS = np.arange(-3, 4)  # That a move may have along an axis.
_ASSUMED_BEND = 0.4  # A little under a standard normal's ½, so that the guesses err on the high side.
_GREATEST_RISE = 3.0  # A point far down a steep side says little about what lies uphill of it.


@dataclass(frozen=True)
class Frontier:
    """Likeliest first. `guesses` are log masses over the largest, each from the point in `sources`."""

    indices: Array
    guesses: Array
    sources: list[Conditional]

    def take(self, places: Array) -> "Frontier":
        return Frontier(self.indices[places], self.guesses[places], [self.sources[place] for place in places])


def find_frontier(table: Table, moves: Array, drop: float) -> Frontier:
    """The missing points one move from a known one, whose log mass may be within `drop` of the largest."""
    guesses = _guesses(table, moves)
    source, move = np.nonzero(guesses > -drop)
    guesses = guesses[source, move]
    known = keys_of(table.indices)
    wanted = known[source] + (keys_of(moves) - keys_of(0 * moves[:1]))[move]
    known.sort()
    missing = np.flatnonzero(known.take(np.searchsorted(known, wanted), mode="clip") != wanted)
    order = missing[np.argsort(-guesses[missing], kind="stable")]
    best = order[np.sort(np.unique(wanted[order], return_index=True)[1])]
    indices = table.indices[source[best]] + moves[move[best]]
    return Frontier(indices, guesses[best], [table.points[row] for row in source[best]])


def _guesses(table: Table, moves: Array) -> Array:
    """By point and move. Rises and volumes are sums over the axes, so they are tabulated for each axis and offset."""
    steps = table.geometry.steps
    count = len(table.points)
    places = (table.indices[:, :, None] + _OFFSETS) * steps[:, None]
    z = warp(places)
    chosen = (moves[:, :, None] == _OFFSETS).reshape(len(moves), -1).T.astype(float)
    tangent = (table.slopes[:, :, None] * (z - z[:, :, _OFFSETS == 0])).reshape(count, -1) @ chosen
    # A normal density that has fallen by f has the squared slope 2f. One that is flatter, as in a funnel, bends less.
    falls = table.values.max() - table.values
    bends = _ASSUMED_BEND * np.minimum((np.sum(table.slopes**2, axis=1) + 1) / (2 * falls + 1), 1)
    rise = np.minimum(tangent - bends[:, None] * (np.abs(moves) ** 1.5 @ steps**2), _GREATEST_RISE)
    log_volumes = np.log(steps[:, None] * np.cosh(WARP * places)).reshape(count, -1) @ chosen
    return rise + log_volumes + (table.values - table.log_masses.max())[:, None]
