"""Independent proposals for θ: draws from a heavy-tailed envelope, thinned by rejection to the shape of an emulator.

A draw costs microseconds and its verdict a factorisation, so it pays to offer only those that are likely to pass.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from inlavb._inference.mcmc.emulator import Emulator, Offers, fit_emulator
from inlavb._inference.mcmc.envelope import Envelope, Mixture, fit_envelope
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_LEAST_RATIO = 0.1  # Of the proposal to the envelope, so that tails which the emulator misjudges are still tried.
_MOST_RATIO = 8.0  # It is also the number of candidates for each draw.
_AT_ONCE = 2048  # Candidates, whose terms then stay in the cache.


@dataclass(frozen=True)
class Proposal:
    """Its density is the envelope's times a ratio, exp(emulator − level) held between a floor and `ceiling`."""

    envelope: Envelope | Mixture
    emulator: Emulator | None = None
    level: float = 0.0
    ceiling: float = 1.0

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Independent draws, and their log densities up to a constant."""
        kept, logs = [], []
        while count > 0:
            theta = self.envelope.draw(min(int(1.2 * self.ceiling * count) + 8, _AT_ONCE), generator)
            envelope = self.envelope.log_density(theta)
            ratio = self._ratio(theta, envelope)
            passed = np.flatnonzero(self.ceiling * generator.random(len(theta)) < ratio)[:count]
            kept.append(theta[passed])
            logs.append(envelope[passed] + np.log(ratio[passed]))
            count -= len(passed)
        return np.concatenate(kept), np.concatenate(logs)

    def log_density(self, theta: Array) -> Array:
        envelope = self.envelope.log_density(theta)
        return envelope + np.log(self._ratio(theta, envelope))

    def _ratio(self, theta: Array, envelope: Array) -> Array:
        if self.emulator is None:
            return np.ones(len(theta))
        # A chain sticks where too little is proposed, and a rough emulator is roughest far out.
        doubt = np.clip(self.emulator.misfit, _LEAST_RATIO, 1)
        floor = np.where(self.emulator.envelope.remote(theta), doubt, _LEAST_RATIO)
        return np.clip(np.exp(self.emulator(theta, envelope) - self.level), floor, self.ceiling)


@np.errstate(all="ignore")
def fit_proposal(hypers: Hyperparameters, theta: Array, offers: Offers, previous: Proposal, modes: Mixture) -> Proposal:
    """From the chains' recent draws, a row each, and the offers that they were made."""
    envelope = fit_envelope(theta, modes)
    if envelope is None:
        return previous
    emulator = fit_emulator(hypers, envelope, offers)
    if emulator is None:
        return Proposal(envelope)
    trial = envelope.draw(_AT_ONCE, np.random.default_rng(0))
    logs = emulator(trial, envelope.log_density(trial))
    level = np.quantile(logs, 0.8)
    for _ in range(8):  # Towards a mean ratio of 1, which a few wild values must not decide.
        level += special.logsumexp(np.minimum(logs - level, np.log(_MOST_RATIO))) - np.log(len(logs))
    highest = np.exp(np.quantile(logs, 0.998) - level)
    proposal = Proposal(envelope, emulator, float(level))
    return replace(proposal, ceiling=float(np.clip(np.ceil(1.5 * highest), 2, _MOST_RATIO)))
