"""Starts for new values of θ, kriged from the states that an approximation reached at earlier ones.

A mode, or a set of sites, is a smooth function of θ. A neighbour's state plus the kriged change from its θ is often
close enough to need no second factorisation. The change is a sum of differences of states, so constraints still hold.
"""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._types import Array

_RANGE = 2.0  # Of the Matérn correlation, in θ. Its coordinates are logs and logits, whatever the data's units.
_NUGGET = 1e-8
_MOST_BYTES = 32e6
_LONGEST_MOVE = 3.0  # Over what the known states' spread suggests. Beyond, two of them must be at different modes.


class Trail:
    """The latest states of one approximation, which its `lineage` identifies."""

    def __init__(self, lineage: tuple, first: Conditional) -> None:
        self.lineage = lineage
        size = len(first.theta)
        room = max(2, int(min(32 + 16 * size, 160, _MOST_BYTES / first.state.nbytes)))
        self._theta = np.empty((room, size))
        self._states = np.empty((room, len(first.state)))
        self._added = 0
        self._spread = 0.0  # The largest change in any number of a state.
        self._first = first.state

    def add(self, points: list[Conditional]) -> None:
        for point in points[-len(self._theta) :]:
            place = self._added % len(self._theta)
            self._theta[place] = point.theta
            self._states[place] = point.state
            self._added += 1
        latest = np.array([point.state for point in points])
        self._spread = max(self._spread, np.abs(latest - self._first).max())

    def starts(self, theta: Array, origins: Array, states: Array) -> Array:
        """For each row of `theta`, from the state at its origin."""
        known = self._theta[: self._added]
        if len(known) < 2 or states.shape[1] != self._states.shape[1]:
            return states
        table = self._states[: len(known)]
        places = np.concatenate([known, theta, origins]) - known[0]
        squares = np.vecdot(places, places)
        distances = squares[: len(known), None] + squares - 2 * places[: len(known)] @ places.T
        distances = np.sqrt(np.maximum(distances, 0)) / _RANGE
        covariances = 1 + (1 + distances + distances * distances / 3) * np.exp(-distances)
        among = covariances[:, : len(known)]
        among.flat[:: len(known) + 1] += _NUGGET
        weights = np.linalg.solve(among, covariances[:, len(known) : -len(theta)] - covariances[:, -len(theta) :]).T
        moves = weights @ table - weights.sum(axis=1, keepdims=True) * states

        steps = theta - origins
        reach = np.sqrt(np.vecdot(steps, steps)) / (_RANGE * distances[:, : len(known)].max() + 1e-300)
        usual = _LONGEST_MOVE * (1 + reach) * self._spread
        return np.where((np.abs(moves).max(axis=1) <= usual)[:, None], states + moves, states)
