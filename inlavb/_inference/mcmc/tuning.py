"""The sampler's settings, and how warm-up changes them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._inference.mcmc.envelope import Mixture
from inlavb._inference.mcmc.proposal import Proposal
from inlavb._inference.mcmc.rivals import Rivals
from inlavb._types import Array

FEW = 12  # Hyperparameters. More than these are moved along gradients.
MOST_DENSE = 60  # The longest z whose whole covariance is learnt.
MOST_STEPS = 128
_OPEN_BORDER = 0.02  # The share of trajectories that cross between modes.
_MOST_LEAPS = 6  # In a trajectory of θ.


def leaps(size: float) -> int:
    """How many steps of this size a trajectory of θ takes."""
    return min(int(np.ceil(1.4 / size)), _MOST_LEAPS)


@dataclass
class Tally:
    """What some iterations of some chains showed, as sums.

    chances: by move, the sum of its acceptance probabilities and their number.
    lost: random walks and trajectories of θ that ended where the posterior cannot be computed.
    crossings: trajectories of z that went from one rival mode to another.
    first, second: the moments of z.
    """

    chances: dict[str, Array]
    count: int = 0
    divergences: int = 0
    lost: int = 0
    crossings: int = 0
    first: Array | float = 0.0
    second: Array | float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        moves = {**self.chances, **other.chances}
        chances = {move: self.chances.get(move, np.zeros(2)) + other.chances.get(move, 0) for move in moves}
        return Tally(
            chances, **{key: value + vars(other)[key] for key, value in vars(self).items() if key != "chances"}
        )

    @property
    def rates(self) -> dict[str, float]:
        return {move: float(total / count) for move, (total, count) in self.chances.items()}


@dataclass
class Tuning:
    """root, centred_root: of the covariance of θ, and of θ given the field.

    modes: a part about each mode that the search found.
    rivals: the field at each of them, if it has several modes at one θ.
    steps: of the integrator, in a quarter turn of z.
    sizes: of the steps in θ, by move.
    shift, scale: z's mean, and the root of its covariance, which is a vector if it is diagonal.
    jumps: how many draws from `proposal` an iteration offers.
    local: the share of iterations with θ's other moves, which add little where jumps are often accepted.
    hops: the share with a move between `rivals`. At 1, chains could alternate in step with the thinning.
    """

    root: Array
    centred_root: Array
    modes: Mixture
    rivals: Rivals | None
    proposal: Proposal
    steps: int
    sizes: dict[str, float]
    shift: Array
    scale: Array
    jumps: int = 1
    local: float = 1.0
    hops: float = 0.7

    def stretch(self, vectors: Array, transposed: bool = False) -> Array:
        return vectors * self.scale if self.scale.ndim == 1 else vectors @ (self.scale if transposed else self.scale.T)

    def standardise(self, white: Array) -> Array:
        centred = white - self.shift
        return centred / self.scale if self.scale.ndim == 1 else centred @ self._unscale

    @cached_property
    def _unscale(self) -> Array:
        return np.linalg.inv(self.scale).T

    def with_steps(self, tally: Tally) -> "Tuning":
        """Steps take only a few values, so that rounding error in one chain cannot spread to the rest through them."""
        rates, steps, sizes = tally.rates, self.steps, dict(self.sizes)
        if "field" in rates:
            # Rejections grow as the square of the step, until they saturate.
            excess = max(
                -np.log(rates["field"] + 1e-9) / (0.12 if steps < 3 else 0.18),
                0.2,
                min(tally.divergences / tally.count / 0.004, 4),
            )
            steps = int(np.clip(np.ceil(steps * min(excess, 8) ** 0.4 - 0.1), 1, MOST_STEPS))
        for move in sizes.keys() & rates.keys():
            wanted, most = (0.35, 4.0) if move == "walk" else (0.7, 1.0)
            change = np.clip(special.ndtri(wanted / 2) / special.ndtri(0.001 + 0.498 * rates[move]), 0.25, 3)
            sizes[move] = min(sizes[move] * 2 ** (np.round(6 * np.log2(change)) / 8), most)
        jump, hops = rates.get("jump", 0), 0.7 if rates.get("hop", 1) > 0.01 else 0.1
        if "glide" in sizes:  # Those moves cost a dozen jumps.
            jumps, local = (4, 0.15) if jump > 0.12 else (1, 1.0)
        else:
            jumps = 1 if jump > 0.7 else min(1 + steps // 3, 4)  # A long trajectory of z deserves several tries at θ.
            local = 0.05 if jump > 0.75 else 0.3 if jump > 0.4 else 1.0
        # Modes that trajectories pass between need no hops, and are better served by one stand-in for them all.
        rivals = None if tally.crossings > max(_OPEN_BORDER * tally.count, len(self.modes.centres) * 4) else self.rivals
        return replace(self, steps=steps, sizes=sizes, jumps=jumps, local=local, hops=hops, rivals=rivals)

    def with_shapes(self, theta: Array, tally: Tally) -> "Tuning":
        """From recent draws of θ, a row each, and their tally. Few draws change little."""
        size, worth = theta.shape[1], len(theta) / 4
        shift, scale = self.shift, self.scale
        if np.ndim(tally.first):
            mean, second = np.divide(tally.first, tally.count), np.divide(tally.second, tally.count)
            if scale.ndim == 2:
                trust = worth / (worth + len(scale) ** 2 / 4 + 5)
                shift = shift + trust * (mean - shift)
                scale = np.linalg.cholesky(trust * (second - np.outer(mean, mean)) + (1 - trust) * scale @ scale.T)
            else:
                shift = _beyond_noise(mean, 2 / worth**0.5)
                scale = np.exp(_beyond_noise(np.log(np.maximum(second - mean**2, 0.1)) / 2, 1.5 / worth**0.5))
        if not size:
            return replace(self, shift=shift, scale=scale)
        middle, trust = theta.mean(axis=0), worth / (worth + size**2 + 5)
        spread = (theta - middle).T @ (theta - middle) / len(theta)
        root = np.linalg.cholesky(trust * spread + (1 - trust) * self.root @ self.root.T)
        return replace(self, root=root, shift=shift, scale=scale)

    def unshaped(self) -> "Tuning":
        """For new sites, under which z is again about standard normal."""
        noise = len(self.shift)
        return replace(self, shift=np.zeros(noise), scale=np.eye(noise) if self.scale.ndim == 2 else np.ones(noise))


def _beyond_noise(estimate: Array, noise: float) -> Array:
    return np.sign(estimate) * np.maximum(np.abs(estimate) - noise, 0)
