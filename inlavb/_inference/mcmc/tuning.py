"""The sampler's settings, and how warm-up changes them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from inlavb._types import Array

FEW = 8  # Hyperparameters. More than these are moved along gradients.
MOST_DENSE = 60  # The longest z whose whole covariance is learnt.
MOST_STEPS = 128
_MOST_CENTRES = 300


@dataclass
class Kernels:
    """An equal mixture of Student distributions that share a scale matrix, `root` times its transpose."""

    share: float
    centres: Array
    root: Array
    freedom: float

    def __post_init__(self) -> None:
        size, half = len(self.root), self.freedom / 2
        self._inverse = np.linalg.inv(self.root).T
        self._white = (self.centres - self.centres[0]) @ self._inverse
        self._constant = special.gammaln(half + size / 2) - special.gammaln(half) - size * np.log(2 * np.pi * half) / 2
        self._constant += np.log(self.share / len(self.centres)) - np.log(np.diag(self.root)).sum()

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        noise = generator.standard_normal((count, len(self.root))) @ self.root.T
        noise *= np.sqrt(self.freedom / generator.chisquare(self.freedom, (count, 1)))
        return self.centres[generator.integers(len(self.centres), size=count)] + noise

    def log_density(self, theta: Array) -> Array:
        """Including the log of `share`."""
        white = (theta - self.centres[0]) @ self._inverse
        squares = np.sum(white**2, axis=1)[:, None] - 2 * white @ self._white.T + np.sum(self._white**2, axis=1)
        logs = -(self.freedom + len(self.root)) / 2 * np.log1p(squares / self.freedom)
        top = logs.max(axis=1)
        return top + np.log(np.exp(logs - top[:, None]).sum(axis=1)) + self._constant


@dataclass
class Proposal:
    """A heavy-tailed fit to θ's posterior, known up to a constant."""

    parts: list[Kernels]

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        ends = np.cumsum([part.share for part in self.parts])
        which = np.searchsorted(ends, ends[-1] * generator.random(count))
        return np.array([part.draw(count, generator) for part in self.parts])[which, np.arange(count)]

    def log_density(self, theta: Array) -> Array:
        return np.logaddexp.reduce([part.log_density(theta) for part in self.parts])


@dataclass
class Tally:
    """What some iterations of some chains showed, as sums.

    chances: by move, the sum of its acceptance probabilities and their number.
    lost: random walks and trajectories of θ that ended where the posterior cannot be computed.
    first, second: the moments of z.
    """

    chances: dict[str, Array]
    count: int = 0
    divergences: int = 0
    lost: int = 0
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

    peaks: the fixed parts of `proposal`, one for each mode.
    steps: of the integrator, in a quarter turn of z.
    sizes: of the steps in θ, by move.
    shift, scale: z's mean, and the root of its covariance, which is a vector if it is diagonal.
    jumps: how many draws from `proposal` an iteration offers.
    local: the share of iterations with θ's other moves, which add little where jumps are often accepted.
    """

    root: Array
    centred_root: Array
    peaks: list[Kernels]
    proposal: Proposal
    steps: int
    sizes: dict[str, float]
    shift: Array
    scale: Array
    jumps: int = 1
    local: float = 1.0

    def stretch(self, vectors: Array, transposed: bool = False) -> Array:
        return vectors * self.scale if self.scale.ndim == 1 else vectors @ (self.scale if transposed else self.scale.T)

    def standardise(self, white: Array) -> Array:
        centred = white - self.shift
        return centred / self.scale if self.scale.ndim == 1 else centred @ np.linalg.inv(self.scale).T

    def with_steps(self, tally: Tally) -> "Tuning":
        """Steps take only a few values, so that rounding error in one chain cannot spread to the rest through them."""
        rates, steps, sizes = tally.rates, self.steps, dict(self.sizes)
        if "field" in rates:
            # Rejections grow as the square of the step, until they saturate.
            excess = max(-np.log(rates["field"] + 1e-9) / 0.22, 0.4, min(tally.divergences / tally.count / 0.004, 4))
            steps = int(np.clip(np.ceil(steps * min(excess, 6) ** 0.5 - 0.2), 1, MOST_STEPS))
        for move in sizes.keys() & rates.keys():
            wanted, most = (0.35, 4.0) if move == "walk" else (0.7, 1.0)
            change = np.clip(special.ndtri(wanted / 2) / special.ndtri(0.001 + 0.498 * rates[move]), 0.25, 3)
            sizes[move] = min(sizes[move] * 2 ** (np.round(6 * np.log2(change)) / 8), most)
        many = "glide" in sizes  # Those moves cost a dozen jumps.
        easy = rates.get("jump", 0) > (0.12 if many else 0.6)
        return replace(self, steps=steps, sizes=sizes, jumps=4 if easy and many else 1, local=0.15 if easy else 1.0)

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
        width = min(0.36 + 0.07 * size + 3 / worth, 1.0)
        centres = middle + (theta[:: -(-len(theta) // _MOST_CENTRES)] - middle) * np.sqrt(1 - 0.7 * width**2)
        parts = [Kernels(0.8, centres, width * root, 8.0 + size), Kernels(0.15, middle[None], 1.3 * root, 3.0)]
        return replace(self, root=root, proposal=Proposal(parts + self.peaks), shift=shift, scale=scale)


def _beyond_noise(estimate: Array, noise: float) -> Array:
    return np.sign(estimate) * np.maximum(np.abs(estimate) - noise, 0)
