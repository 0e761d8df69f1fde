"""A batch of Markov chains on (θ, z), and their moves. Each move leaves the exact posterior unchanged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.log_posterior import dot, expand, sensitivity
from inlavb._inference.mcmc.surrogate import Surrogate
from inlavb._inference.mcmc.tuning import FEW, Tally, Tuning
from inlavb._model.model import Setting
from inlavb._types import Array

_DIVERGENT = 1000.0  # An error in the energy, as in Stan.
_MOST_LEAPS = 6  # In a trajectory of θ.


@dataclass
class State:
    """All that a batch of chains carries from one round to the next."""

    theta: Array
    white: Array
    generator: np.random.Generator


@dataclass
class Round:
    """Draws of shape (iterations, chains, ...): all those of θ and the watched nodes, and the fields asked for."""

    state: State
    tally: Tally
    theta: Array
    watched: Array
    fields: list[Array]


@np.errstate(all="ignore")
def run_round(surrogate: Surrogate, tuning: Tuning, state: State, kept: Array, watched: Array, stage: str) -> Round:
    """An iteration for each of `kept`, which says whether to keep its field. `stage` is "early", "late" or "done"."""
    chains, theta, values, fields = Chains(surrogate, tuning, state), [], [], []
    for keep in kept:
        chains.iterate(stage)
        theta.append(chains.frame.theta.copy())
        values.append(chains.field[:, watched])
        if keep:
            fields.append(chains.field.copy())
    state = State(chains.frame.theta, chains.white, chains.generator)
    return Round(state, chains.tally, np.array(theta), np.array(values), fields)


def leaps(size: float) -> int:
    """How many steps of this size a trajectory of θ takes."""
    return min(int(np.ceil(1.4 / size)), _MOST_LEAPS)


class Chains:
    def __init__(self, surrogate: Surrogate, tuning: Tuning, state: State) -> None:
        self.surrogate, self.model, self.tuning, self.generator = surrogate, surrogate.model, tuning, state.generator
        self.count, self.tally, self.white = len(state.theta), Tally({}), state.white.copy()
        self.frame = surrogate.at(self.model.at(state.theta))

    def iterate(self, stage: str) -> None:
        tuning, size = self.tuning, self.frame.theta.shape[1]
        if self.model.quadratic:
            self.white = self.generator.standard_normal(self.white.shape)
            self.field, self.remainder = self.frame.field(self.white), np.zeros(self.count)
        else:
            self._move_field(stage == "early")
        local = self.generator.random() < tuning.local
        if size > FEW and local:
            self._glide()
            self._move_centred()
        for _ in range(tuning.jumps if size else 0):
            theta = tuning.proposal.draw(self.count, self.generator)
            old, new = tuning.proposal.log_density(np.r_[self.frame.theta, theta]).reshape(2, -1)
            self._offer("jump", theta, old - new)
        if 0 < size <= FEW and (local or stage != "done"):
            noise = self.generator.standard_normal((self.count, size))
            # Steps of nearly one length go further than normal ones, for the same chance of acceptance.
            noise *= tuning.sizes["walk"] * self._jitter() / np.linalg.norm(noise, axis=1, keepdims=True)
            self._offer("walk", self.frame.theta + noise @ tuning.root.T, 0.0)
        self.tally.count += self.count
        if stage != "done" and not self.model.quadratic:
            self.tally.first += self.white.sum(axis=0)
            self.tally.second += self.white.T @ self.white if tuning.scale.ndim == 2 else np.sum(self.white**2, axis=0)

    def _jitter(self) -> Array:
        """A factor for each chain's step. A few are far shorter, to leave places that are stiffer than most."""
        factor, short = self.generator.random((2, self.count, 1))
        return (0.7 + 0.6 * factor) * np.minimum(0.1 + 9 * short, 1)

    def _accept(self, move: str, log_ratio: Array) -> Array:
        chances = np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0))
        self.tally.chances[move] = self.tally.chances.get(move, 0) + np.array([chances.sum(), self.count])
        return np.flatnonzero(self.generator.random(self.count) < chances)

    def _move_field(self, rescue: bool) -> None:
        """Hamiltonian Monte Carlo on z. The Gaussian part is a rotation, so only the remainder limits the step."""
        tuning, frame, setting = self.tuning, self.frame, self.model.at(self.frame.theta)

        def evaluate(position: Array) -> tuple[Array, Array, Array, Array]:
            white = tuning.shift + tuning.stretch(position)
            field = frame.field(white)
            remainder, gradient = self.surrogate.remainder(setting, frame, field, 1)
            return white, field, remainder, position + tuning.stretch(frame.gaussian.whiten(gradient) - white, True)

        position, momentum = tuning.standardise(self.white), self.generator.standard_normal(self.white.shape)
        _, self.field, self.remainder, force = evaluate(position)
        before = self.remainder - (dot(self.white, self.white) + dot(momentum, momentum)) / 2
        angle = np.pi / 2 / tuning.steps * self._jitter()
        cosine, sine, kick = np.cos(angle), np.sin(angle), np.tan(angle / 2)
        for _ in range(tuning.steps):
            momentum += kick * force
            position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
            white, field, remainder, force = evaluate(position)
            momentum += kick * force
        change = remainder - (dot(white, white) + dot(momentum, momentum)) / 2 - before
        moved, divergent = self._accept("field", change), ~(change > -_DIVERGENT)
        self.white[moved], self.field[moved], self.remainder[moved] = white[moved], field[moved], remainder[moved]
        self.tally.divergences += int(divergent.sum())
        if rescue and divergent.any():  # A start can lie up a wall of the likelihood, where every step fails.
            self.white[divergent] /= 2
            self.field = frame.field(self.white)
            self.remainder = self.surrogate.remainder(setting, frame, self.field, 0)[0]

    def _setting(self, theta: Array) -> Setting:
        """Families and terms need not cope with a θ that is not a number."""
        return self.model.at(np.where(np.isfinite(theta), theta, self.frame.theta))

    def _offer(self, move: str, theta: Array, log_ratio: Array | float) -> None:
        """A Metropolis move of θ at fixed z, which carries the field along."""
        setting = self._setting(theta)
        frame = self.surrogate.at(setting)
        field = frame.field(self.white)
        remainder = self.surrogate.remainder(setting, frame, field, 0)[0]
        moved = self._accept(move, frame.log_density + remainder - self.frame.log_density - self.remainder + log_ratio)
        self.frame.put(moved, frame)
        self.field[moved], self.remainder[moved] = field[moved], remainder[moved]
        if move != "jump":
            near = np.abs(theta - self.frame.theta).max(axis=1) < 3
            self.tally.lost += int(np.sum(near & np.isinf(frame.log_density)))

    def _trajectory(self, force: Callable[[Setting], Array], root: Array, size: float) -> tuple[Array, Array]:
        """Leapfrog steps of θ, and the kinetic energy that they lose. Any force that depends on θ alone is valid."""
        theta, step = self.frame.theta, size * self._jitter()
        momentum = self.generator.standard_normal(theta.shape)
        before, push = dot(momentum, momentum), force(self._setting(theta)) @ root
        for _ in range(leaps(size)):
            momentum += step / 2 * push
            theta = theta + step * momentum @ root.T
            push = force(self._setting(theta)) @ root
            momentum += step / 2 * push
        return theta, (before - dot(momentum, momentum)) / 2

    def _glide(self) -> None:
        """θ at fixed z, along the stand-in's gradient, which is the exact one in a quadratic model."""

        def force(setting: Setting) -> Array:
            frame = self.surrogate.at(setting)
            gradient = sensitivity(self.model, setting, frame.mean, frame.gaussian.selected_covariance())
            return np.where(np.isfinite(frame.log_density)[:, None], gradient, np.nan)

        self._offer("glide", *self._trajectory(force, self.tuning.root, self.tuning.sizes["glide"]))

    def _move_centred(self) -> None:
        """θ at a fixed field, after which z is drawn given both: under constraints many z give one field."""
        model, field, tuning = self.model, self.field, self.tuning
        theta, log_ratio = self._trajectory(
            lambda setting: sensitivity(model, setting, field, None), tuning.centred_root, tuning.sizes["centred"]
        )
        settings = self._setting(self.frame.theta), self._setting(theta)
        old, new = (expand(model, setting, field, 1).value + model.log_normaliser(setting) for setting in settings)
        frame = self.surrogate.at(settings[1])
        moved = self._accept("centred", np.where(np.isfinite(frame.log_density + new), new - old + log_ratio, -np.inf))
        white = self.generator.standard_normal(self.white.shape)
        white += frame.gaussian.whiten(model.pattern.multiply(frame.precision, field - frame.field(white)))
        self.frame.put(moved, frame)
        self.white[moved] = white[moved]
        self.remainder[moved] = self.surrogate.remainder(settings[1], frame, field, 0)[0][moved]
