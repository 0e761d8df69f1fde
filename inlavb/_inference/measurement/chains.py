"""Chains on the exact p(x | θ, y) at one of a fit's points, started from that point's own Gaussian.

With x = m + Rz, where RRᵀ = Σ = H⁻¹, the target is a standard normal density of z times the exponential of

    remainder(z) = log p(x | θ, y) + ½ (x − m)ᵀH(x − m).

Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014) follows the normal part exactly, as a rotation.
A quarter turn gives a nearly independent draw, and no step takes a factorisation.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.log_posterior import dot, expand
from inlavb._model.model import Model
from inlavb._types import Array

_NUMBERS_AT_ONCE = 200_000  # Chains times rows. More would leave the cache, and only cost memory.
_MOST_STEPS = 12
_LOW_ACCEPTANCE = 0.7
_DIVERGENT = 30.0  # An error in the energy.
_FORGOTTEN = 0.03  # How much of their start the chains may remember, times the remainder's sd.
_MOST_BURN_IN = 8  # Moves.


@dataclass
class Position:
    """A row for each chain: z, x − m, the remainder, and its gradient in z."""

    white: Array
    offset: Array
    remainder: Array
    force: Array

    def take(self, chains: Array, other: "Position") -> None:
        self.white[chains] = other.white[chains]
        self.offset[chains] = other.offset[chains]
        self.remainder[chains] = other.remainder[chains]
        self.force[chains] = other.force[chains]


def chains_at_once(model: Model, count: int) -> int:
    """A divisor of `count`, which is a power of two."""
    fitting = _NUMBERS_AT_ONCE / max(model.row_count, model.size, len(model.pattern) / 4)
    return min(count, 2 ** int(np.log2(max(fitting, 1))))


class Chains:
    """`steps` make a quarter turn. `accepted` holds the mean chance of acceptance of each move so far."""

    def __init__(self, model: Model, point: Conditional, count: int, generator: np.random.Generator) -> None:
        self.model = model
        self.mean = point.mean
        self.generator = generator
        self.steps = 1
        self.accepted: list[float] = []

        precision = point.precision_in(model)[None]
        self.gaussian = model.gaussian(model.at(point.theta[None]), precision)
        at_once = chains_at_once(model, count)
        self._precision = precision.repeat(at_once, axis=0)
        self._setting = model.at(point.theta[None].repeat(at_once, axis=0))
        self._parts = count // at_once
        self.position = self._at(generator.standard_normal((count, self.gaussian.noise_size)))

    def burn_in(self) -> None:
        """Shorten the steps until most moves are accepted, and move until the start is forgotten."""
        spread = np.nan_to_num(self.position.remainder.std(), nan=np.inf)
        memory = min(spread, 2.0)
        if spread > 0.5:
            self.steps = 2
        for _ in range(_MOST_BURN_IN):
            log_ratio = self.move()
            acceptance = self.accepted[-1]
            if acceptance < _LOW_ACCEPTANCE:
                self.steps = min(2 * self.steps, _MOST_STEPS)
            # A start can lie up a wall of the likelihood, where every step fails.
            stuck = log_ratio < -_DIVERGENT
            if stuck.any():
                self.position.take(stuck, self._at(self.position.white / 2))
            memory *= 1 - 0.85 * acceptance
            if memory < _FORGOTTEN:
                return

    def move(self) -> Array:
        """One trajectory of each chain. Return the log ratios on which they were accepted or refused."""
        start = end = self.position
        momentum = self.generator.standard_normal(start.white.shape)
        before = _log_density(start, momentum)

        # Unequal steps avoid resonance, and the few far shorter ones leave places that are stiffer than most.
        factor, short = self.generator.random((2, len(momentum), 1))
        angle = np.pi / 2 / self.steps * (0.85 + 0.3 * factor) * np.minimum(0.1 + 25 * short, 1)
        cosine, sine = np.cos(angle), np.sin(angle)
        kick = np.tan(angle / 2)
        for _ in range(self.steps):
            momentum += kick * end.force
            white = cosine * end.white + sine * momentum
            momentum = cosine * momentum - sine * end.white
            end = self._at(white)
            momentum += kick * end.force

        log_ratio = _log_density(end, momentum) - before
        log_ratio[np.isnan(log_ratio)] = -np.inf
        chances = np.exp(np.minimum(log_ratio, 0))
        self.position.take(self.generator.random(len(chances)) < chances, end)
        self.accepted.append(float(chances.mean()))
        return log_ratio

    def residual(self) -> Array:
        """e = x − m + Σ∇log p(x | θ, y), which is 0 wherever the Gaussian is exact."""
        return self.gaussian.colour(self.position.force)

    def _at(self, white: Array) -> Position:
        offset = self.gaussian.colour(white)
        remainders = []
        gradients = []
        for part in np.split(offset, self._parts):
            exact = expand(self.model, self._setting, self.mean + part, 1)
            pull = self.model.pattern.multiply(self._precision, part)
            remainders.append(exact.value + dot(part, pull) / 2)
            gradients.append(exact.gradient + pull)
        return Position(white, offset, np.concatenate(remainders), self.gaussian.whiten(np.concatenate(gradients)))


def _log_density(position: Position, momentum: Array) -> Array:
    return position.remainder - (dot(position.white, position.white) + dot(momentum, momentum)) / 2
