"""The points that a lattice lacks and that may carry mass, as its neighbours' gradients predict."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.lattice.geometry import WARP, Table, keys_of, warp
from inlavb._types import Array

_OFFSETS = np.arange(-2, 3)  # That a move may have along an axis.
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
    rise = np.minimum(tangent - _ASSUMED_BEND * np.abs(moves) ** 1.5 @ steps**2, _GREATEST_RISE)
    log_volumes = np.log(steps[:, None] * np.cosh(WARP * places)).reshape(count, -1) @ chosen
    return rise + log_volumes + (table.values - table.log_masses.max())[:, None]


def extrapolated_starts(table: Table, frontier: Frontier, nodes: int) -> list[Conditional]:
    """Starts from a local quadratic regression of the known modes. Its weights sum to 1, so constraints hold."""
    geometry = table.geometry
    size = geometry.size
    wanted = frontier.indices
    if len(table.points) <= size or any(len(point.state) > nodes for point in table.points):
        return frontier.sources
    first, second = np.triu_indices(size)
    count = min(len(table.points), 3 * (1 + size + len(first)))  # Three neighbours for each coefficient.
    distances = np.sum(((table.indices - wanted[:, None]) * geometry.steps) ** 2, axis=2)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
    distances = np.take_along_axis(distances, nearest, axis=1)

    gaps = (geometry.z(table.indices)[nearest] - geometry.z(wanted)[:, None]) / geometry.widening(wanted)[:, None]
    features = np.concatenate([np.ones((*nearest.shape, 1)), gaps, gaps[..., first] * gaps[..., second]], axis=2)
    weighted = features.mT * ((distances[:, :1] / distances) ** 2)[:, None]
    ridge = np.diag(np.r_[0, np.full(size, 1e-3), np.full(len(first), 1e-2)])
    shares = np.linalg.solve(weighted @ features + ridge, weighted)[:, 0]
    return [
        replace(source, state=own @ np.array([table.points[row].state for row in rows]))
        for source, own, rows in zip(frontier.sources, shares, nearest)
    ]
