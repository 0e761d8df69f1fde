"""A run of the sampler: its chains, their warm-up, and the draws that they leave."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from inlavb._inference.mcmc.chains import run_round
from inlavb._inference.mcmc.cost import Cost
from inlavb._inference.mcmc.emulator import Offers
from inlavb._inference.mcmc.modes import Modes
from inlavb._inference.mcmc.proposal import fit_proposal
from inlavb._inference.mcmc.sites import learn_sites, lesson_size
from inlavb._inference.mcmc.start import begin, first_state
from inlavb._inference.mcmc.tuning import MOST_STEPS, Tally
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.draws import SampledPosterior, Trace
from inlavb._model.model import Model
from inlavb._types import Array

_ROUND_WORK = 4e8  # Of one group between two returns to the caller, who may have been interrupted.
_WINDOWS = np.array([0.04, 0.08, 0.13, 0.24, 0.38, 0.56, 0.8, 1.0])  # Where warm-up adapts, as shares of its length.
_EARLY = 0.15  # The share of warm-up in which the chains only settle.
_LAST_LESSON = 0.6  # The share after which the sites stay, so that z's shape can be learnt under them.
_POOR_SITES = 0.6  # An emulator's misfit. Beyond it, θ's moves depend much on z.
_GOOD_JUMPS = 0.94  # An acceptance rate at which the proposal is left as it is.
_GROUP_WORK = 4e6  # Of an iteration, from which a group's own overhead is slight.
_WATCHED = 12  # Nodes of each term.


class Run:
    """Chains in fixed groups, each with its own random numbers, so that it does not matter where a group runs.

    spent: the work so far, warm-up included.
    """

    def __init__(self, model: Model, runner: Runner, modes: Modes, chains: int, room: int) -> None:
        self.model, self.runner, self.chains, self._room = model, runner, chains, room
        self.surrogate, self.tuning = begin(model, runner, modes)
        self._cost, self.spent = Cost.of(model), modes.work
        work = chains * self._cost.plain
        lanes = model.analysis.lanes if chains % model.analysis.lanes == 0 and work < 25 * _GROUP_WORK else 1
        groups = min(chains // lanes, 4 if work > 4 * _GROUP_WORK else 2 if work > _GROUP_WORK else 1)
        seeds = np.random.SeedSequence(runner.seed).spawn(groups)
        members = np.array_split(np.arange(chains).reshape(-1, lanes), groups)  # Part of a set of lanes costs a whole.
        self._states = [
            first_state(self.surrogate, self.tuning, some.ravel(), np.random.default_rng(seed))
            for some, seed in zip(members, seeds)
        ]
        spaced = [model.spread_nodes(part, 500 if part.labels else _WATCHED) for part in model.components]
        self._watched = np.sort(np.concatenate(spaced))
        self._offers: list[Offers] = []
        self._last_fields: list[Array] = []
        self._forget()

    def _forget(self) -> None:
        self.length, self.tally, self._thinning = 0, Tally({}), 1
        self._theta: list[Array] = []
        self._values: list[Array] = []
        self._fields: list[Array] = []

    @property
    def work(self) -> float:
        """Of one iteration of all the chains."""
        return self.work_of(self.chains)

    def work_of(self, chains: int) -> float:
        return self._cost.iteration(self.tuning, chains, len(self._states))

    def extend(self, count: int, stage: str = "done", room: int | None = None) -> None:
        """`room` is for the fields of each chain."""
        stop, room = self.length + count, self._room if room is None else room
        while room and stop > room * self._thinning:
            self._fields, self._thinning = self._fields[::2], 2 * self._thinning
        at_once = max(4, int(_ROUND_WORK * len(self._states) / self.work))
        for first in range(self.length, stop, at_once):
            kept = (np.arange(first, min(first + at_once, stop)) % self._thinning == 0) & (room > 0)
            tasks = [(self.surrogate, self.tuning, state, kept, self._watched, stage) for state in self._states]
            rounds = self.runner.map(run_round, tasks, 40 * len(self._states[0].theta) * self.model.analysis.entries)
            self._states, self.tally = [one.state for one in rounds], sum((one.tally for one in rounds), self.tally)
            self._theta.append(np.concatenate([one.theta for one in rounds], axis=1))
            self._values.append(np.concatenate([one.watched for one in rounds], axis=1))
            self._fields += [np.concatenate(parts) for parts in zip(*(one.fields for one in rounds))]
            self._offers += [offers for one in rounds for offers in one.offers]
            self._last_fields = [one.last_field for one in rounds]
            self.spent += (len(kept) + 0.5) * self.work
            self.runner.advance(len(kept) * self.chains, "draws")
        self.length = stop

    def warm_up(self, length: int) -> None:
        """Shapes are learnt from the last two windows. The final one changes nothing that the steps depend on."""
        earlier, tally = np.zeros((0, self.model.hypers.size)), Tally({})
        ends = np.unique(np.r_[0, np.round(_WINDOWS * length)].astype(int))
        for start, end in zip(ends, ends[1:]):
            early = end <= _EARLY * length
            lesson = 0 if early or end > _LAST_LESSON * length else lesson_size(self.model) // self.chains
            self.extend(end - start, "early" if early else "late", lesson)
            steps, self.tuning = self.tuning.steps, self.tuning.with_steps(self.tally)
            if end == length:  # No window is left in which to try a longer step.
                self.tuning = replace(self.tuning, steps=max(steps, self.tuning.steps))
            if early:
                self.tuning = replace(self.tuning, local=1.0)
            else:
                theta = np.concatenate(self.trace()[0])
                recent, earlier = np.r_[earlier, theta], theta
                self._learn_proposal(recent)
                if end < length:
                    self.tuning, tally = self.tuning.with_shapes(recent, tally + self.tally), self.tally
                if lesson and self._learn_sites():
                    tally = Tally({})
            self._forget()

    def _learn_proposal(self, theta: Array) -> None:
        if self._offers and self.tally.rates.get("jump", 0) < _GOOD_JUMPS:
            self._offers, tuning = [Offers.joined(self._offers)], self.tuning
            with suppress(np.linalg.LinAlgError):  # Chains that have hardly moved keep the proposal that they have.
                proposal = fit_proposal(self.model.hypers, theta, self._offers[0], tuning.proposal, tuning.modes)
                self.tuning = replace(tuning, proposal=proposal)

    def _learn_sites(self) -> bool:
        """Return whether they changed."""
        emulator = self.tuning.proposal.emulator
        if emulator is None or emulator.misfit < _POOR_SITES or self.tuning.rivals is not None:
            return False
        theta = np.concatenate(self.trace()[0][:, :: self._thinning])
        sites = learn_sites(self.model, self.surrogate.sites, theta, np.concatenate(np.stack(self._fields, axis=1)))
        if sites is self.surrogate.sites:
            return False
        surrogate = replace(self.surrogate, sites=sites)
        with np.errstate(all="ignore"):
            if not all(np.isfinite(surrogate.at(state.theta).log_density).all() for state in self._states):
                return False
        self.surrogate, self.tuning = surrogate, self.tuning.unshaped()
        self._states = [replace(state, field=field) for state, field in zip(self._states, self._last_fields)]
        return True

    def repeat_with_shorter_steps(self) -> None:
        """Divergences can be too rare for a window of warm-up to show. The draws so far then become warm-up too."""
        length, self.tuning = self.length, replace(self.tuning, steps=min(2 * self.tuning.steps, MOST_STEPS))
        self._forget()
        self.extend(length)

    def branch(self, copies: int, parting: int) -> None:
        """Go on with so many copies of each chain. The draws so far become warm-up, as do `parting` more."""
        self._states = [
            replace(state, theta=np.tile(state.theta, (copies, 1)), white=np.tile(state.white, (copies, 1)))
            for state in self._states
        ]
        self.chains *= copies
        self._room //= copies
        self._forget()
        self.extend(parting, room=0)
        self._forget()

    def trace(self) -> list[Array]:
        """Every draw of θ, and of the watched nodes, with the shape (chains, iterations, ...)."""
        return [np.concatenate(parts).transpose(1, 0, 2) for parts in (self._theta, self._values)]

    def posterior(self, warmup: int) -> SampledPosterior:
        theta, values = self.trace()
        fields, self._fields = np.stack(self._fields, axis=1), []
        description = f"MCMC, {self.chains} chain{'s' * (self.chains > 1)} of {self.length:,} draws"
        trace = Trace(np.concatenate(theta), self._watched, np.concatenate(values))
        thinned = np.concatenate(theta[:, :: self._thinning])
        posterior = SampledPosterior(self.model, thinned, fields.reshape(-1, self.model.size), description, trace=trace)
        posterior.diagnostics |= {
            "chains": self.chains,
            "draws": self.length,
            "warmup": warmup,
            "thinning": self._thinning,
            "steps": 0 if self.model.quadratic else self.tuning.steps,
        }
        return posterior
