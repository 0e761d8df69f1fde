"""The exact means and tail probabilities of some nodes, from few draws.

Let t and ε be a node's x − m and e, in the sds of a point's Gaussian. Stein's identity gives

    E[t] = E[ε]   and   P(t ≤ q) = Φ(q) − E[f(t) ε],   where f(t) = (Φ(min(t, q)) − Φ(t) Φ(q)) / φ(t)

solves Stein's equation (Chen, Goldstein and Shao 2011, lemma 2.2). Their noise is in proportion to ε, so the plain
averages of the draws take over as ε grows.
"""

import numpy as np
from scipy import special

from inlavb._inference.measurement.chains import Position
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._types import Array

_REACH = 12.0  # Of the table of Mills's ratio Φ(t) / φ(t), in sds.
_PER_UNIT = 100  # Its entries. Between them it is good to 0.02% within 4 sds.
_RATIOS = np.sqrt(np.pi / 2) * special.erfcx(np.linspace(_REACH, -_REACH, int(2 * _REACH * _PER_UNIT) + 1) / np.sqrt(2))


class NodeSums:
    """Over the draws so far, by point, group of chains and node. `thresholds` are by level and node."""

    def __init__(self, nodes: Array, mean: Array, sd: Array, thresholds: Array, groups: int) -> None:
        self._nodes = packed(nodes, np.int64)
        self._mean = mean
        self._sd = packed(sd)
        self._scores = packed(((thresholds[:, None] - mean) / sd).transpose(1, 2, 0))
        # Of t, ε and ε², then at each level of 1, Φ(t) ε / φ(t) where t ≤ q, and Φ(−t) ε / φ(t) elsewhere.
        self._sums = np.zeros((len(mean), groups, len(nodes), 1 + len(thresholds), 3))

    def add(self, points: Array, position: Position) -> None:
        _add(points, self._nodes, position.offset, position.residual, self._sd, self._scores, _RATIOS, self._sums)

    def residual_sd(self, draws: Array) -> Array:
        """By point and node, given each point's number of draws."""
        _, mean, square = np.moveaxis(self._sums[:, :, :, 0].sum(axis=1), -1, 0) / draws[:, None]
        return np.sqrt(np.maximum(square - mean**2, 0))

    def estimates(self, draws: Array) -> tuple[Array, Array]:
        """By point and group: the means, and by level the probabilities of being below the thresholds."""
        averages = np.moveaxis(self._sums, -1, 0) * (self._sums.shape[1] / draws)[:, None, None, None]
        t, residual, square = averages[..., 0]
        share, lower, upper = averages[..., 1:]
        trust = 1 / (1 + square.mean(axis=1, keepdims=True))
        mean = self._mean[:, None] + self._sd[:, None] * (trust * residual + (1 - trust) * t)

        normal = special.ndtr(self._scores)[:, None]
        by_stein = normal - lower * special.ndtr(-self._scores)[:, None] - upper * normal
        below = share + trust[..., None] * (by_stein - share)
        return mean, below.swapaxes(2, 3)


@kernel
def _add(
    points: Array, nodes: Array, offset: Array, residual: Array, sd: Array, scores: Array, ratios: Array, sums: Array
) -> None:
    """A chain's group is its position modulo their number, so twins share one."""
    _, groups, count, width, _ = sums.shape
    table, last = pointer(ratios, 0), len(ratios) - 1
    for point in points:
        for chain in range(offset.shape[1]):
            for place in range(count):
                own = pointer(sums, ((point * groups + chain % groups) * count + place) * width * 3)
                t = offset[point, chain, nodes[place]] / sd[point, place]
                error = residual[point, chain, nodes[place]] / sd[point, place]
                own[0] += t
                own[1] += error
                own[2] += error * error

                position = (t + _REACH) * _PER_UNIT
                position = min(position, last - 1e-6) if position > 0 else 0.0  # Also for NaN.
                index = int(position)
                beyond = position - index
                lower = error * (table[index] + beyond * (table[index + 1] - table[index]))
                upper = error * (table[last - index] + beyond * (table[last - index - 1] - table[last - index]))
                for level in range(1, width):
                    if t <= scores[point, place, level - 1]:
                        own[3 * level] += 1
                        own[3 * level + 1] += lower
                    else:
                        own[3 * level + 2] += upper
