"""For each draw of θ a point near it, chosen so that every point gets its own weight's share of the draws.

That is a transport of the draws onto the points, which Sinkhorn's iteration finds (Cuturi 2013).
"""

import numpy as np

from inlavb._types import Array

_BALANCED = 2000  # Draws, by which the shares are balanced.
_SWEEPS = 40
_SOFTNESS = 0.6  # Of the typical squared distance from a draw to its nearest point.
_NARROWEST = 0.15  # A squared distance, in sds. With less, the shares would settle too slowly.
_NUMBERS_AT_ONCE = 200_000


def nearby_owners(theta: Array, joint: Array, points: Array, weights: Array, generator: np.random.Generator) -> Array:
    """A point's position for each row of `theta`. `joint` holds many draws of the same, in any order."""
    balanced = joint[:: -(-len(joint) // _BALANCED)]
    centre = balanced.mean(axis=0)
    scale = balanced.std(axis=0) + 1e-300
    points = (points - centre) / scale

    def squared_distances(draws: Array) -> Array:
        draws = (draws - centre) / scale
        return np.vecdot(draws, draws)[:, None] + np.vecdot(points, points) - 2 * draws @ points.T

    squares = squared_distances(balanced)
    width = max(_SOFTNESS * float(np.median(squares.min(axis=1))), _NARROWEST)
    nearness = _nearness(squares, width)
    appeals = weights
    for _ in range(_SWEEPS):
        appeals = weights / (1 / (nearness @ appeals) @ nearness)

    owners = []
    for part in np.array_split(theta, 1 + len(theta) * len(points) // _NUMBERS_AT_ONCE):
        sums = np.cumsum(_nearness(squared_distances(part), width) * appeals, axis=1)
        owners.append(np.sum(sums[:, :-1] < generator.random((len(part), 1)) * sums[:, -1:], axis=1))
    return np.concatenate(owners)


def _nearness(squares: Array, width: float) -> Array:
    """Never quite 0, so that a point far from all draws can still have its share."""
    return np.exp(np.maximum((squares.min(axis=1, keepdims=True) - squares) / width, -40))
