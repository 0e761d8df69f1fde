"""A batch of Markov chains on (θ, z), and their moves. Each move leaves the exact posterior unchanged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.log_posterior import dot, expand, sensitivity
from inlavb._inference.mcmc.emulator import Offers
from inlavb._inference.mcmc.rivals import Rivals
from inlavb._inference.mcmc.surrogate import Frame, Surrogate
from inlavb._inference.mcmc.tuning import Tally, Tuning, leaps
from inlavb._types import Array

_DIVERGENT = 1000.0  # An error in the energy, as in Stan.


@dataclass
class State:
    """All that a batch of chains carries from one round to the next. Any `field` is to be kept under new sites."""

    theta: Array
    white: Array
    generator: np.random.Generator
    field: Array | None = None


@dataclass
class Round:
    """Draws of shape (iterations, chains, ...): all those of θ and the watched nodes, and the fields asked for."""

    state: State
    tally: Tally
    theta: Array
    watched: Array
    fields: list[Array]
    last_field: Array
    offers: list[Offers]


@np.errstate(all="ignore")
def run_round(surrogate: Surrogate, tuning: Tuning, state: State, kept: Array, watched: Array, stage: str) -> Round:
    """An iteration for each of `kept`, which says whether to keep its field. `stage` is "early", "late" or "done"."""
    chains, theta, values, fields = Chains(surrogate, tuning, state, stage), [], [], []
    count, size = state.theta.shape
    # Early on, chains stay by their own modes. One whose z has not settled would leave a mode of any mass.
    jumps = tuning.jumps if size and (stage != "early" or len(tuning.modes.centres) == 1) else 0
    ends, logs = tuning.proposal.draw(len(kept) * jumps * count, state.generator) if jumps else (np.zeros(0),) * 2
    for keep, *proposed in zip(
        kept, ends.reshape(len(kept), jumps, count, size), logs.reshape(len(kept), jumps, count)
    ):
        chains.iterate(*proposed)
        theta.append(chains.frame.theta.copy())
        values.append(chains.field[:, watched])
        if keep:
            fields.append(chains.field.copy())
    state = State(chains.frame.theta, chains.white, chains.generator)
    return Round(state, chains.tally, np.array(theta), np.array(values), fields, chains.field, chains.offers)


class Chains:
    """`field` and the `remainder` with its `gradient` always belong to `frame` and `white`."""

    def __init__(self, surrogate: Surrogate, tuning: Tuning, state: State, stage: str) -> None:
        self.surrogate, self.model, self.tuning, self.generator = surrogate, surrogate.model, tuning, state.generator
        self.count, self.stage, self.tally = len(state.theta), stage, Tally({})
        self.offers: list[Offers] = []
        self._log_proposal: Array | None = None  # At the present θ, unless a move has changed that.
        self.frame = surrogate.at(state.theta)
        self._place(state.white.copy() if state.field is None else self._white_given(self.frame, state.field))

    def iterate(self, proposals: Array, log_proposals: Array) -> None:
        tuning = self.tuning
        if not self.model.quadratic:
            self._move_field()
        local, hop = self.generator.random(2) < (tuning.local, tuning.hops)
        if local and "glide" in tuning.sizes:
            self._glide()
            self._move_centred()
        elif local and self.frame.theta.size:
            self._walk()
        if hop and tuning.rivals is not None and self.stage != "early":
            self._hop(tuning.rivals)
        for theta, log_proposal in zip(proposals, log_proposals):
            self._jump(theta, log_proposal)
        if self.model.quadratic:
            self._place(self.generator.standard_normal(self.white.shape))
        self.tally.count += self.count
        if self.stage != "done" and not self.model.quadratic and tuning.rivals is None:
            self.tally.first += self.white.sum(axis=0)
            self.tally.second += self.white.T @ self.white if tuning.scale.ndim == 2 else np.sum(self.white**2, axis=0)

    def _evaluate(self, frame: Frame, white: Array) -> tuple[Array, Array, Array]:
        field = frame.field(white)
        return field, *self.surrogate.remainder(self.surrogate.likelihood(frame.theta), frame, field)

    def _place(self, white: Array) -> None:
        self.white = white
        self.field, self.remainder, self.gradient = self._evaluate(self.frame, white)

    def _take(self, moved: Array, white: Array, field: Array, remainder: Array, gradient: Array) -> None:
        self.white[moved], self.field[moved] = white[moved], field[moved]
        self.remainder[moved], self.gradient[moved] = remainder[moved], gradient[moved]

    def _white_given(self, frame: Frame, field: Array) -> Array:
        """A draw of z: under constraints many give one field."""
        white = self.generator.standard_normal((self.count, len(self.tuning.shift)))
        return white + self.surrogate.whitened(frame, field - frame.field(white))

    def _jitter(self) -> Array:
        """A factor for each chain's step. A few are far shorter, to leave places that are stiffer than most."""
        factor, short = self.generator.random((2, self.count, 1))
        return (0.8 + 0.4 * factor) * np.minimum(0.1 + 15 * short, 1)

    def _accept(self, move: str, log_ratio: Array) -> Array:
        chances = np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0))
        self.tally.chances[move] = self.tally.chances.get(move, 0) + np.array([chances.sum(), self.count])
        return self.generator.random(self.count) < chances

    def _move_field(self) -> None:
        """Hamiltonian Monte Carlo on z. The Gaussian part is a rotation, so only the remainder limits the step."""
        tuning, frame = self.tuning, self.frame
        likelihood = self.surrogate.likelihood(frame.theta)

        def force(position: Array, white: Array, gradient: Array) -> Array:
            return position + tuning.stretch(frame.gaussian.whiten(gradient) - white, True)

        position, momentum = tuning.standardise(self.white), self.generator.standard_normal(self.white.shape)
        push = force(position, self.white, self.gradient)
        before = self.remainder - (dot(self.white, self.white) + dot(momentum, momentum)) / 2
        angle = np.pi / 2 / tuning.steps * self._jitter()
        cosine, sine, kick = np.cos(angle), np.sin(angle), np.tan(angle / 2)
        for _ in range(tuning.steps):
            momentum += kick * push
            position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
            white = tuning.shift + tuning.stretch(position)
            field = frame.field(white)
            remainder, gradient = self.surrogate.remainder(likelihood, frame, field)
            push = force(position, white, gradient)
            momentum += kick * push
        change = remainder - (dot(white, white) + dot(momentum, momentum)) / 2 - before
        moved = self._accept("field", change)
        if tuning.rivals is not None:
            self.tally.crossings += int(
                np.sum(moved & (tuning.rivals.nearest(field) != tuning.rivals.nearest(self.field)))
            )
        self._take(moved, white, field, remainder, gradient)
        divergent = ~(change > -_DIVERGENT)
        self.tally.divergences += int(divergent.sum())
        # A start can lie up a wall of the likelihood, where every step fails. A rival mode is far off by right.
        if self.stage == "early" and divergent.any() and tuning.rivals is None:
            self._place(np.where(divergent[:, None], self.white / 2, self.white))

    def _finite(self, theta: Array) -> Array:
        """Families and terms need not cope with a θ that is not a number."""
        return np.where(np.isfinite(theta), theta, self.frame.theta)

    def _offer(self, move: str, frame: Frame, correction: Array, target: Array | None = None) -> Array:
        """A Metropolis move to another θ at a fixed z, which carries the field along.

        If the field has rival modes, z is held about the nearest, and the move must end by that one or by `target`.
        """
        white, rivals = self.white, self.tuning.rivals
        if rivals is not None:
            source = rivals.nearest(self.field)
            target = source if target is None else target
            white = white - self.surrogate.whitened(self.frame, rivals.shifts[source])
            white += self.surrogate.whitened(frame, rivals.shifts[target])
        # Under a Gaussian likelihood θ does not depend on z, which is drawn afresh at the end of the iteration.
        found = None if self.model.quadratic else self._evaluate(frame, white)
        rise = frame.log_density - self.frame.log_density + (found[1] - self.remainder if found else 0)
        if found and rivals is not None:
            rise += (dot(self.white, self.white) - dot(white, white)) / 2
            rise[rivals.nearest(found[0]) != target] = -np.inf
        if self.stage == "late" and move in ("jump", "walk"):
            self.offers.append(Offers(self.frame.theta.copy(), frame.theta.copy(), rise, correction))
        if move in ("walk", "glide"):
            self.tally.lost += int(np.sum(frame.lost & (np.abs(frame.theta - self.frame.theta).max(axis=1) < 3)))
        moved = self._accept(move, rise + correction)
        self.frame, self._log_proposal = self.frame.merged(moved, frame), None
        if found:
            self._take(moved, white, *found)
        return moved

    def _jump(self, theta: Array, new: Array) -> None:
        old = self.tuning.proposal.log_density(self.frame.theta) if self._log_proposal is None else self._log_proposal
        moved = self._offer("jump", self.surrogate.at(theta), old - new)
        self._log_proposal = np.where(moved, new, old)

    def _walk(self) -> None:
        noise = self.generator.standard_normal(self.frame.theta.shape)
        # Steps of nearly one length go further than normal ones, for the same chance of acceptance.
        noise *= self.tuning.sizes["walk"] * self._jitter() / np.linalg.norm(noise, axis=1, keepdims=True)
        self._offer("walk", self.surrogate.at(self.frame.theta + noise @ self.tuning.root.T), np.zeros(self.count))

    def _hop(self, rivals: Rivals) -> None:
        """From one mode of the field to the like place by another. The hop back undoes it, and is as likely."""
        modes, count, source = self.tuning.modes, len(rivals.shifts), rivals.nearest(self.field)
        target = (source + self.generator.integers(1, count, size=self.count)) % count
        maps = modes.roots[target] @ np.linalg.inv(modes.roots[source])
        gaps = self.frame.theta - modes.centres[source]
        frame = self.surrogate.at(modes.centres[target] + (maps @ gaps[:, :, None])[:, :, 0])
        self._offer("hop", frame, np.linalg.slogdet(maps)[1], target)

    def _trajectory(self, force: Callable[[Array], Array], root: Array, size: float) -> tuple[Array, Array]:
        """Leapfrog steps of θ, and the kinetic energy that they lose. Any force that depends on θ alone is valid."""
        theta, step = self.frame.theta, size * self._jitter()
        momentum = self.generator.standard_normal(theta.shape)
        before, push = dot(momentum, momentum), force(theta) @ root
        for _ in range(leaps(size)):
            momentum += step / 2 * push
            theta = theta + step * momentum @ root.T
            push = force(self._finite(theta)) @ root
            momentum += step / 2 * push
        lost = (before - dot(momentum, momentum)) / 2
        return self._finite(theta), np.where(np.isfinite(theta).all(axis=1), lost, -np.inf)

    def _glide(self) -> None:
        """θ at fixed z, along the stand-in's gradient, which is the exact one in a quadratic model."""

        def force(theta: Array) -> Array:
            frame = self.frame if theta is self.frame.theta else self.surrogate.at(theta)
            gradient = sensitivity(self.model, self.model.at(theta), frame.mean, frame.gaussian.selected_covariance())
            return np.where(np.isfinite(frame.log_density)[:, None], gradient, np.nan)

        theta, correction = self._trajectory(force, self.tuning.root, self.tuning.sizes["glide"])
        self._offer("glide", self.surrogate.at(theta), correction)

    def _move_centred(self) -> None:
        """θ at a fixed field, after which z is drawn given both."""
        model, tuning = self.model, self.tuning
        field = self.frame.field(self.white)
        theta, correction = self._trajectory(
            lambda theta: sensitivity(model, model.at(theta), field, None), tuning.centred_root, tuning.sizes["centred"]
        )
        settings = model.at(self.frame.theta), model.at(theta)
        old, new = (expand(model, setting, field, 1).value + model.log_normaliser(setting) for setting in settings)
        frame = self.surrogate.at(theta)
        moved = self._accept("centred", np.where(np.isfinite(frame.log_density + new), new - old + correction, -np.inf))
        white = self._white_given(frame, field)
        self.frame, self._log_proposal = self.frame.merged(moved, frame), None
        self._place(np.where(moved[:, None], white, self.white))
