"""Exact sampling of any model: how many chains, how long a warm-up, and when to stop."""

from typing import NamedTuple

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.hyper.search import Peak
from inlavb._inference.mcmc.convergence import convergence
from inlavb._inference.mcmc.cost import Cost
from inlavb._inference.mcmc.modes import find_modes
from inlavb._inference.mcmc.run import Run
from inlavb._inference.mcmc.tuning import FEW
from inlavb._inference.mcmc.verdict import MOST_DIVERGENT, judge
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._machine import memory_limit
from inlavb._model.model import Model
from inlavb._types import Array


class Goal(NamedTuple):
    """Go on until there are `effective` draws and R-hat is this low, unless the whole run's `work` is spent."""

    effective: int
    rhat: float
    work: float


# Many draws where they are cheap, and more patience for the few that any conclusion needs.
_GOALS = Goal(20_000, 1.01, 1.2e10), Goal(2000, 1.01, 1.8e10), Goal(600, 1.02, 2.8e10)
_WORK_PER_DRAW = 1e7  # The cap for each effective draw that is asked for,
_LEAST_CAP = 6e10  # unless this is more.
_PATIENCE = 3  # Times the work, for hyperparameters so many that their moves need gradients.
_FEWEST_DRAWS = 200  # Of each chain.
_MOST_CHAINS = 32
_MOST_COPIES = 4  # Of each chain, once they are seen to mix well.
_EFFECTIVE_EACH = 150  # Effective draws of each copy. With fewer, chance alone would keep R-hat above 1.01.
_PARTING = 5  # Autocorrelation times, after which copies count as independent.
_WARMUP_SHARE = 0.15  # Of the first goal's work.
_TRIAL = 60  # Iterations that show how well they mix.
_AGREED = 1.05  # An R-hat after those.
_FEWEST_STORED = 16  # Fields of each chain.
_STORED_NUMBERS = 6_000_000


def sample_posterior(
    model: Model,
    runner: Runner,
    *,
    effective: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    peak: Peak | None = None,
    most_work: float | None = None,
) -> SampledPosterior:
    """Take `draws` from each chain, or else go on until there are `effective` draws or `most_work` is spent.

    peak: that of the Laplace approximation, if it is already known.
    """
    cost, size = Cost.of(model), model.hypers.size
    goals = [goal._replace(work=goal.work * (_PATIENCE if size > FEW else 1)) for goal in _GOALS]
    if effective or most_work:
        effective = effective or goals[0].effective
        goals = [Goal(effective, 1.01, most_work or max(_LEAST_CAP, _WORK_PER_DRAW * effective))]
    # More chains hide Python's overhead, but each must warm up, and be long enough for its R-hat to mean something.
    most_chains = min(
        16 if draws or size > FEW else goals[0].effective / 250, min(goals[0].work, _GOALS[0].work) / 2500 / cost.plain
    )
    may_branch = not (chains or draws)
    chains = chains or int(np.clip(most_chains // 4 * 4, 4, _MOST_CHAINS))
    # Stored fields are thinned to between half of this many a chain and all of it.
    room = min(np.clip(_STORED_NUMBERS / model.size, 2000, 1e6), memory_limit() / (64 * model.size)) // chains
    needed = 8.0 * chains * (8 * model.size + model.analysis.entries + (draws or 0) * (size + 1))
    if room < _FEWEST_STORED or needed > memory_limit() / 4:
        raise InlavbError(f"The draws of {chains:,} chains do not fit in memory. Ask for fewer chains or draws.")
    if warmup is None:
        affordable = _WARMUP_SHARE * min(goals[0].work, _GOALS[0].work) / (chains * cost.plain + 3 * cost.call)
        warmup = (
            200
            if size > FEW
            else int(
                np.clip(affordable // 20 * 20, 120, max(120, (60 + 40 * size) * 24 / min(chains, 24) * bool(size)))
            )
        )

    modes = find_modes(model, runner, peak, search=size <= FEW)
    run = Run(model, runner, modes, chains, int(room))
    run.warm_up(warmup)
    length = draws or int(np.clip(goals[0].effective / chains, _FEWEST_DRAWS / 2, _FEWEST_DRAWS))
    if may_branch and chains == _MOST_CHAINS:
        run.extend(_TRIAL)
        if plan := _branching(run, goals[0], room):
            warmup += _TRIAL + plan.parting
            run.branch(plan.copies, plan.parting)
            length = plan.length
    run.extend(length - run.length)
    for _ in range(0 if draws else 3):
        if run.tally.divergences < MOST_DIVERGENT / 2 * run.tally.count:
            break
        warmup += run.length
        run.repeat_with_shorter_steps()
    table, missed = (_convergence(run), None) if draws else _pursue(run, goals)
    posterior = run.posterior(warmup)
    posterior.findings += modes.findings
    judge(posterior, run.chains, table, run.tally, missed)
    return posterior


def _convergence(run: Run) -> Array:
    """Of θ, and then of the watched nodes."""
    return convergence(np.concatenate(run.trace(), axis=2))


def _worst(table: Array) -> tuple[float, float]:
    """The least effective size and the greatest R-hat."""
    return np.fmin.reduce(table[1:], axis=None, initial=np.inf), np.fmax.reduce(table[0], initial=1)


class _Branching(NamedTuple):
    copies: int
    parting: int
    length: int


def _branching(run: Run, goal: Goal, room: float) -> _Branching | None:
    """An iteration of a small model is mostly Python's time, so copies of chains that mix well are nearly free.

    The chains that started apart have by now agreed, which copies could not show.
    """
    least, greatest = _worst(_convergence(run))
    if not np.isfinite(least) or greatest > _AGREED or run.tally.divergences > MOST_DIVERGENT / 2 * run.tally.count:
        return None
    time = run.chains * run.length / least  # The draws that make one effective draw.
    parting = _PARTING * int(np.ceil(time))
    alone = (goal.effective * time / run.chains - run.length) * run.work
    for copies in range(min(_MOST_COPIES, int(room / _FEWEST_STORED)), 1, -1):
        chains = copies * run.chains
        work = run.work_of(chains)
        length = min(goal.effective * time / chains, (goal.work - run.spent) / work - parting)
        if length >= max(_FEWEST_DRAWS, _EFFECTIVE_EACH * time) and (length + parting) * work < alone:
            # The least of many rough sizes is too low, so a little less will often do. Tens do not follow last digits.
            return _Branching(copies, parting, max(int(0.08 * length) * 10, _FEWEST_DRAWS))
    return None


def _pursue(run: Run, goals: list[Goal]) -> tuple[Array, int | None]:
    """Extend the run. Return its last table, and the first goal's effective size if the cap on work came before it."""
    while True:
        table = _convergence(run)
        least, greatest = _worst(table)
        shortfalls = [max(goal.effective / least, (greatest - 1) / (goal.rhat - 1)) for goal in goals]
        if shortfalls[0] <= 1:
            return table, None
        more = 0
        for goal, shortfall in zip(goals, shortfalls):
            left = max(int((goal.work - run.spent) / run.work), _FEWEST_DRAWS - run.length)
            # In coarse steps, so that the run's length does not follow the last digits of its diagnostics.
            growth = np.clip(np.ceil(8 * (1.05 * shortfall - 1)) / 8, 0.125, 7)
            more = more or (max(min(int(run.length * growth), left), 0) if shortfall > 1 else 0)
        if not more:
            return table, goals[0].effective
        run.extend(more)
