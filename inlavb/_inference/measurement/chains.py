"""Chains on the exact p(x | θ, y) at some of a fit's points, each started from its point's own Gaussian N(m, Σ).

With H = Σ⁻¹, the target is that Gaussian times the exponential of

    remainder(x) = log p(x | θ, y) + ½ (x − m)ᵀH(x − m).

Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014) follows the normal part exactly, as a rotation of
x − m and a velocity from N(0, Σ). A quarter turn gives a nearly independent draw, and no step takes a factorisation.
The rotation keeps the Gaussian's energy, so only the kicks of the remainder's force need be counted.

Arrays have the axes (points, chains, ...), so that one pass through Python serves all the points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._model.model import Model
from inlavb._types import Array

_IN_CACHE = 30_000  # Chains times rows in one pass of a family, whose temporary tables then stay in the cache.
_MOST_AT_ONCE = 200_000  # The same where a few chains exceed that, since they still share the reading of the design.
_FEW_CHAINS = 4
_MOST_STEPS = 12
_LOW_ACCEPTANCE = 0.7
_DIVERGENT = 30.0  # An error in the energy.
_FORGOTTEN = 0.03  # How much of their start the first draws may remember, times the remainder's sd.
_SAFE_START = 0.1  # A remainder's sd, below which nearly every move is accepted, and the first draws can count.
_MOST_BURN_IN = 7  # Moves.


class Position(NamedTuple):
    """x − m, the remainder, its gradient, and e = Σ · force = x − m + Σ∇log p(x | θ, y), which is 0 for a Gaussian."""

    offset: Array
    remainder: Array
    force: Array
    residual: Array

    def at(self, points: Array | slice) -> "Position":
        return Position(*(table[points] for table in self))

    def take(self, points: Array, taken: Array, other: "Position") -> None:
        """The chains that are `taken` from another, which has only these points."""
        places, chains = np.nonzero(taken)
        for own, table in zip(self, other):
            own[points[places], chains] = table[places, chains]


def passes(model: Model, chains: int) -> list[slice]:
    """The chains that are evaluated together."""
    numbers = max(model.row_count, model.size)
    at_once = max(_IN_CACHE / numbers, min(_MOST_AT_ONCE / numbers, _FEW_CHAINS), 1)
    size = -(-chains // max(round(chains / at_once), 1))
    return [slice(first, first + size) for first in range(0, chains, size)]


class Chains:
    """By point: the `steps` that make a quarter turn, and the chains' mean chance of `acceptance` in the last move."""

    def __init__(self, model: Model, points: list[Conditional], count: int, generator: np.random.Generator) -> None:
        self.model = model
        self.generator = generator
        self.theta = np.array([point.theta for point in points])
        self.mean = np.array([point.mean for point in points])
        self.steps = np.ones(len(points), int)
        self.acceptance = np.ones(len(points))
        self.steps_taken = np.zeros(len(points))  # By all of a point's chains together.

        self.setting = setting = model.at(self.theta)
        precisions = np.array([point.precision_in(model) for point in points])
        self.gaussians = [
            model.gaussian(replace(setting, precision=prior[None]), precision[None])
            for prior, precision in zip(setting.precision, precisions)
        ]
        # The prior's share of the remainder is a quadratic with this slope at m, and this curvature.
        self._prior_slope = packed(model.prior_terms(setting, self.mean)[1])
        self._excess = packed(precisions - setting.precision)
        self._entries = np.flatnonzero(self._excess.any(axis=0))
        everywhere = np.arange(len(points))
        self.position = self._at(everywhere, self._draws(everywhere, count))

    @property
    def count(self) -> int:
        """The chains at each point."""
        return self.position.remainder.shape[1]

    def double(self) -> None:
        """Each chain gains a twin, which needs no burn-in."""
        self.position = Position(*(np.concatenate([table, table], axis=1) for table in self.position))

    def burn_in(self) -> None:
        """Shorten the steps until most moves are accepted, and move until one more move would forget the start."""
        spread = self.position.remainder.std(axis=1, ddof=1)
        memory = np.fmin(spread, 2.0)
        self.steps[memory > 0.5] = 2
        points = np.flatnonzero(memory > _SAFE_START)
        for _ in range(_MOST_BURN_IN):
            if not len(points):
                return
            stuck = self.move(points) < -_DIVERGENT
            acceptance = self.acceptance[points]
            low = points[acceptance < _LOW_ACCEPTANCE]
            self.steps[low] = np.minimum(2 * self.steps[low], _MOST_STEPS)
            # A start can lie up a wall of the likelihood, where every step fails.
            if len(walled := np.flatnonzero(stuck.any(axis=1))):
                some = points[walled]
                self.position.take(some, stuck[walled], self._at(some, self.position.offset[some] / 2))
            kept = 1 - 0.85 * acceptance
            memory[points] *= kept
            points = points[memory[points] * kept >= _FORGOTTEN]

    def move(self, points: Array) -> Array:
        """One trajectory of each chain at these points. Return the log ratios on which they were accepted."""
        order = np.argsort(-self.steps[points], kind="stable")  # Those that are still going then come first.
        points = points[order]
        steps = self.steps[points]
        end = self.position.at(points)
        velocity = self._draws(points, self.count)

        # Unequal steps avoid resonance, and the few far shorter ones leave places that are stiffer than most.
        factor, short, luck = self.generator.random((3, len(points), self.count))
        angle = np.pi / 2 / steps[:, None] * (0.85 + 0.3 * factor) * np.minimum(0.1 + 25 * short, 1)
        kick = np.tan(angle / 2)
        log_ratio = -end.remainder
        for step in range(steps[0]):
            going = slice(np.count_nonzero(steps > step))
            # The kick that ends one step is joined to that which begins the next.
            _kick_and_turn(
                end.offset, velocity, end.force, end.residual, kick * (1 + (step > 0)), angle[going], log_ratio
            )
            self._evaluate(points[going], end.at(going))
        log_ratio += end.remainder
        log_ratio -= kick * np.vecdot(velocity, end.force) + kick**2 / 2 * np.vecdot(end.residual, end.force)

        log_ratio[np.isnan(log_ratio)] = -np.inf
        chances = np.exp(np.minimum(log_ratio, 0))
        self.position.take(points, luck < chances, end)
        self.acceptance[points] = chances.sum(axis=1) / self.count
        return log_ratio[np.argsort(order)]

    def _draws(self, points: Array, count: int) -> Array:
        """From N(0, Σ)."""
        draws = np.empty((len(points), count, self.model.size))
        for place, point in enumerate(points):
            gaussian = self.gaussians[point]
            draws[place] = gaussian.colour(self.generator.standard_normal((count, gaussian.noise_size)))
        return draws

    def _at(self, points: Array, offset: Array) -> Position:
        position = Position(offset, np.empty(offset.shape[:2]), np.empty(offset.shape), np.empty(offset.shape))
        self._evaluate(points, position)
        return position

    def _evaluate(self, points: Array, position: Position) -> None:
        """Fill in all that follows from the offsets."""
        model, pattern = self.model, self.model.pattern
        offset, remainder, force, residual = position
        _quadratic(
            pattern.rows, pattern.columns, self._entries, self._excess, self._prior_slope, points, offset, force,
            remainder, np.empty((2, model.size, offset.shape[1])),
        )  # fmt: skip
        fields = (self.mean[points, None] + offset).reshape(-1, model.size)
        theta = self.theta[points.repeat(offset.shape[1])]
        for part in passes(model, len(fields)):
            for block in model.blocks:
                expansion = block.at(theta[part]).expand(block.view.values(theta[part]), fields[part], 1)
                remainder.reshape(-1)[part] += expansion.value
                force.reshape(fields.shape)[part] += expansion.gradient
        for place, point in enumerate(points):
            residual[place] = self.gaussians[point].solve(force[place])
        self.steps_taken[points] += offset.shape[1]


@kernel
def _kick_and_turn(
    offset: Array, velocity: Array, force: Array, residual: Array, kick: Array, angle: Array, log_ratio: Array
) -> None:
    """For as many points as have an angle. The energy that the kick adds is taken from `log_ratio`."""
    size = offset.shape[2]
    for chain in range(angle.size):
        place, speed = pointer(offset, chain * size), pointer(velocity, chain * size)
        pull, change = pointer(force, chain * size), pointer(residual, chain * size)
        length = pointer(kick, 0)[chain]
        cosine = np.cos(pointer(angle, 0)[chain])
        sine = np.sin(pointer(angle, 0)[chain])
        gained = 0.0
        for node in range(size):
            kicked = speed[node] + length * change[node]
            gained += pull[node] * (speed[node] + kicked)
            speed[node] = cosine * kicked - sine * place[node]
            place[node] = cosine * place[node] + sine * kicked
        pointer(log_ratio, 0)[chain] -= length * gained / 2


@kernel
def _quadratic(
    rows: Array,
    columns: Array,
    entries: Array,
    matrices: Array,
    slopes: Array,
    points: Array,
    vectors: Array,
    gradients: Array,
    values: Array,
    scratch: Array,
) -> None:
    """slopeᵀv + ½ vᵀMv and its gradient, for each point's vectors. In `scratch` the chains lie side by side."""
    _, count, size = vectors.shape
    turned, product = pointer(scratch, 0), pointer(scratch, size * count)
    for place in range(len(points)):
        for chain in range(count):
            vector = pointer(vectors, (place * count + chain) * size)
            for node in range(size):
                turned[node * count + chain] = vector[node]
                product[node * count + chain] = 0.0
        matrix = pointer(matrices, points[place] * len(rows))
        for entry in entries:
            row, column = rows[entry] * count, columns[entry] * count
            value = matrix[entry] / 2 if row == column else matrix[entry]
            for chain in range(count):
                product[row + chain] += value * turned[column + chain]
            for chain in range(count):
                product[column + chain] += value * turned[row + chain]
        slope = pointer(slopes, points[place] * size)
        for chain in range(count):
            vector, gradient = (
                pointer(vectors, (place * count + chain) * size),
                pointer(gradients, (place * count + chain) * size),
            )
            total = 0.0
            for node in range(size):
                gradient[node] = slope[node] + product[node * count + chain]
                total += vector[node] * (slope[node] + gradient[node])
            values[place, chain] = total / 2
