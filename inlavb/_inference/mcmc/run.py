"""Exact sampling of any model: the chains' starts, their warm-up, when they stop, and whether to trust them."""

from dataclasses import replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.log_posterior import sensitivity
from inlavb._inference.hyper.other_modes import other_peaks
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.mcmc.chains import State, leaps, run_round
from inlavb._inference.mcmc.convergence import convergence
from inlavb._inference.mcmc.surrogate import Surrogate, best_fit
from inlavb._inference.mcmc.tuning import FEW, MOST_DENSE, MOST_STEPS, Kernels, Proposal, Tally, Tuning
from inlavb._inference.mcmc.verdict import MOST_DIVERGENT, judge
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.draws import SampledPosterior, Trace
from inlavb._machine import memory_limit
from inlavb._model.model import Model
from inlavb._types import Array

EFFECTIVE = 4000
_MOST_WORK = 4e10  # Nanoseconds, as `model.work` counts them, for that many effective draws.
_ROUND_WORK = 2e8  # Of one group between two returns to the caller, who may have been interrupted.
_WINDOWS = np.array([0.06, 0.12, 0.2, 0.32, 0.5, 0.8, 1.0])  # Where warm-up adapts, as shares of its length.
_FEWEST_DRAWS = 200  # Of each chain.
_STORED_NUMBERS = 6_000_000
_WATCHED = 12  # Nodes of each term.


def sample_posterior(
    model: Model,
    runner: Runner,
    *,
    effective: int = EFFECTIVE,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    peak: Peak | None = None,
    most_work: float | None = None,
) -> SampledPosterior:
    """Take `draws` from each chain, or else go on until there are `effective` draws or `most_work` is spent.

    peak: that of the Laplace approximation, if it is already known.
    """
    many = model.hypers.size > FEW
    # More chains hide Python's overhead, but each must warm up, and be long enough for its R-hat to mean something.
    chains = chains or int(np.clip(min(effective / 250, (2e6 if many else 1e7) / model.work) // 4 * 4, 4, 64))
    # Stored fields are thinned to between half of this many a chain and all of it.
    room = min(np.clip(_STORED_NUMBERS / model.size, 2000, 1e6), memory_limit() / (64 * model.size)) // chains
    needed = 8.0 * chains * (8 * model.size + model.analysis.entries + (draws or 0) * (model.hypers.size + 1))
    if room < 16 or needed > memory_limit() / 4:
        raise InlavbError(f"The draws of {chains:,} chains do not fit in memory. Ask for fewer chains or draws.")
    peak, findings = (peak, []) if peak else _laplace_peak(model, runner)
    run = Run(model, runner, peak, chains, int(room))
    warmup = (200 if many else 120) if warmup is None else warmup
    run.warm_up(warmup)
    run.extend(draws or int(np.clip(effective / chains, _FEWEST_DRAWS / 2, _FEWEST_DRAWS)))
    for _ in range(0 if draws else 3):
        if run.tally.divergences < MOST_DIVERGENT / 2 * run.tally.count:
            break
        warmup += run.length
        run.repeat_with_shorter_steps()
    most_work = _MOST_WORK * max(effective / EFFECTIVE, 1) if most_work is None else most_work
    most, capped = max(_FEWEST_DRAWS, int(most_work / run.work(chains))), False
    while draws is None:
        rhat, bulk, tail = convergence(np.concatenate(run.trace(), axis=2))
        least = np.fmin.reduce(np.r_[bulk, tail], initial=np.inf)
        shortfall = max(effective / least, (np.fmax.reduce(rhat, initial=1) - 1) / 0.01)
        capped = shortfall > 1
        if not capped or run.length >= most:
            break
        # In coarse steps, so that the run's length does not follow the last digits of its diagnostics.
        growth = np.clip(np.ceil(4 * (shortfall - 1)) / 4, 0.25, 3)
        run.extend(min(int(run.length * growth), most - run.length))
    posterior = run.posterior(warmup)
    posterior.findings += findings
    judge(posterior, chains, run.tally, effective if capped else None)
    return posterior


def _laplace_peak(model: Model, runner: Runner) -> tuple[Peak, list[str]]:
    """A search that a rough Laplace approximation defeats need not stop the sampler, which only starts from it."""
    laplace = Laplace(model)
    try:
        return find_peak(laplace, runner), []
    except InlavbError as error:
        point = runner.evaluate(laplace, model.hypers.initial[None], [None])[0]
        if model.quadratic or point.problem:
            raise
        finding = f"The chains started from a guess, and the posterior may be improper. {error}"
        return Peak(point, 4 * np.eye(model.hypers.size)), [finding]


class Run:
    """Chains in fixed groups, each with its own random numbers, so that it does not matter where a group runs."""

    def __init__(self, model: Model, runner: Runner, peak: Peak, chains: int, room: int) -> None:
        self.model, self.runner, self.chains, self._room = model, runner, chains, room
        others = other_peaks(Laplace(model), runner, peak) if 0 < model.hypers.size <= FEW else []
        approximation, peak = best_fit(model, runner, peak)
        self.surrogate = Surrogate(approximation, runner, peak)
        self.tuning = self._first_tuning([peak, *others])
        groups = min(chains, 4 if chains * model.work > 8e6 else 2 if chains * model.work > 1.5e6 else 1)
        seeds = np.random.SeedSequence(runner.seed).spawn(groups)
        members = np.array_split(np.arange(chains), groups)
        self._states = [self._start(len(some), np.random.default_rng(seed)) for some, seed in zip(members, seeds)]
        spaced = [
            np.linspace(part.first, part.nodes.stop - 1, min(part.structure.size, 500 if part.labels else _WATCHED))
            for part in model.components
        ]
        self._watched = np.unique(np.concatenate(spaced).round().astype(np.int64))
        self._forget()

    def _forget(self) -> None:
        self.length, self.tally, self._thinning = 0, Tally({}), 1
        self._theta: list[Array] = []
        self._values: list[Array] = []
        self._fields: list[Array] = []

    def _first_tuning(self, peaks: list[Peak]) -> Tuning:
        model, root = self.model, self.surrogate.root
        noise = model.size + len(model.constraints.pins)
        roots = [np.linalg.cholesky(np.linalg.inv(peak.curvature)) for peak in peaks]
        parts = [Kernels(0.05, peak.point.theta[None], 1.2 * own, 4.0) for peak, own in zip(peaks, roots)]
        sizes = {"walk": 1.5} if len(root) <= FEW else {"glide": 0.3, "centred": 0.3}
        centred = root if len(root) <= FEW else self._centred_root(peaks[0])
        scale = np.eye(noise) if noise <= MOST_DENSE else np.ones(noise)
        return Tuning(root, centred, parts, Proposal(parts), 4, sizes, np.zeros(noise), scale)

    @np.errstate(all="ignore")
    def _centred_root(self, peak: Peak) -> Array:
        """From the expected curvature in θ at a fixed field, which is at least the marginal curvature."""
        point, root, gradients = peak.point, self.surrogate.root, []
        shifted = point.theta + 1e-2 * np.r_[root.T, -root.T]
        for theta in np.array_split(shifted, min(len(shifted), 1 + len(shifted) * int(self.model.work) // 10**7)):
            held = (np.tile(part, (len(theta), 1)) for part in (point.mean, point.covariance))
            gradients.append(sensitivity(self.model, self.model.at(theta), *held))
        above, below = np.split(np.concatenate(gradients) @ root, 2)
        bend = np.nan_to_num((below - above) / 2e-2, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        return root @ np.linalg.cholesky((vectors / np.maximum(values, 1)) @ vectors.T)

    @np.errstate(all="ignore")
    def _start(self, count: int, generator: np.random.Generator) -> State:
        """Over-dispersed, about every mode. In many dimensions a little is enough to leave the typical set."""
        centre, noise = self.surrogate.centre, len(self.tuning.shift)
        white = generator.standard_normal((count, noise)) * (1 + noise**-0.5)
        peaks = [self.tuning.peaks[member % len(self.tuning.peaks)] for member in range(count)]
        theta = np.array([peak.centres[0] for peak in peaks])
        shifts = np.array([peak.root @ generator.standard_normal(len(centre)) for peak in peaks])
        theta += np.clip(shifts * (1 + 0.7 / max(len(centre), 1) ** 0.5), -3, 3)
        for _ in range(40):
            setting = self.model.at(theta)
            frame = self.surrogate.at(setting)
            bad = ~np.isfinite(frame.log_density + self.surrogate.remainder(setting, frame, frame.field(white), 0)[0])
            if not bad.any():
                return State(theta, white, generator)
            theta[bad], white[bad] = (theta[bad] + centre) / 2, white[bad] / 2
        raise InlavbError(
            "The sampler found no start at which the posterior can be computed. Rescale extreme covariates, or use "
            "tighter priors."
        )

    def work(self, chains: int) -> float:
        """Roughly the nanoseconds of one iteration, with Python's own share."""
        model, size = self.model, self.model.hypers.size
        local = 1 if size <= FEW else sum(3 * leaps(step) + 3 for step in self.tuning.sizes.values())
        frames = (self.tuning.jumps + self.tuning.local * local) * bool(size)
        gradient = 30 * model.row_count + 3 * model.analysis.entries
        gradients = 1 if model.quadratic else self.tuning.steps + 1
        overhead = 1e5 * (len(model.components) + len(model.blocks) + 2)
        return frames * (chains * model.work + overhead) + gradients * (chains * (gradient + 40 * model.size) + 1e5)

    def extend(self, count: int, stage: str = "done") -> None:
        stop = self.length + count
        while stop > self._room * self._thinning:
            self._fields, self._thinning = self._fields[::2], 2 * self._thinning
        at_once = max(1, int(_ROUND_WORK / self.work(len(self._states[0].theta))))
        for first in range(self.length, stop, at_once):
            kept = (np.arange(first, min(first + at_once, stop)) % self._thinning == 0) & (stage == "done")
            tasks = [(self.surrogate, self.tuning, state, kept, self._watched, stage) for state in self._states]
            rounds = self.runner.map(run_round, tasks, 40 * len(self._states[0].theta) * self.model.analysis.entries)
            self._states, self.tally = [one.state for one in rounds], sum((one.tally for one in rounds), self.tally)
            self._theta.append(np.concatenate([one.theta for one in rounds], axis=1))
            self._values.append(np.concatenate([one.watched for one in rounds], axis=1))
            self._fields += [np.concatenate(parts) for parts in zip(*(one.fields for one in rounds))]
            self.runner.advance(len(kept) * self.chains, "draws")
        self.length = stop

    def warm_up(self, length: int) -> None:
        """Shapes are learnt from the last two windows. The final window tunes only the steps that suit them."""
        previous: tuple[Array, Tally] = np.zeros((0, self.model.hypers.size)), Tally({})
        ends = np.unique(np.r_[0, np.round(_WINDOWS * length)].astype(int))
        for start, end in zip(ends, ends[1:]):
            early = end <= length / 5
            self.extend(end - start, "early" if early else "late")
            self.tuning = self.tuning.with_steps(self.tally)
            if not early and end < length:
                theta = np.concatenate(self.trace()[0])
                self.tuning = self.tuning.with_shapes(np.r_[previous[0], theta], previous[1] + self.tally)
                previous = theta, self.tally
            self._forget()

    def repeat_with_shorter_steps(self) -> None:
        """Divergences can be too rare for a window of warm-up to show. The draws so far then become warm-up too."""
        length, self.tuning = self.length, replace(self.tuning, steps=min(2 * self.tuning.steps, MOST_STEPS))
        self._forget()
        self.extend(length)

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
