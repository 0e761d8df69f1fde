"""Raising mean field's ELBO to its maximum.

Plain sweeps converge linearly, and very slowly where the factors depend strongly on each other. Anderson's
extrapolation from the last few sweeps is tried first. It is kept only if it raises the ELBO; otherwise the plain
sweep is taken, damped as far as it must be.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from inlavb._inference.mfvb.elbo import MeanField, Parameters, State
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_REMEMBERED = 2e7  # Numbers, over all the sweeps kept.
_SITE_WEIGHT = 0.3  # Sites are many, and settle quickly by themselves.
_STALLED = 0.03  # In sds. Rounding and quadrature error in the ELBO can hide the gain of a step this short.


@dataclass
class Ascent:
    """`remaining` is the estimated distance to the optimum, in the factors' sds."""

    state: State
    trace: list[float]
    converged: bool
    remaining: float


class _Anderson:
    def __init__(self, length: int) -> None:
        depth = int(np.clip(_REMEMBERED / (2 * length + 1), 1, 10))
        self._last: tuple[Array, Array] | None = None
        self._images: deque[Array] = deque(maxlen=depth)
        self._residuals: deque[Array] = deque(maxlen=depth)

    def leap(self, image: Array, residual: Array) -> Array:
        """What to add to a sweep's result, to reach the mixture of recent ones whose residual is least."""
        if self._last is not None:
            self._images.append(image - self._last[0])
            self._residuals.append(residual - self._last[1])
        self._last = image, residual
        if not self._images:
            return np.zeros(len(image))
        changes = np.array(self._residuals)
        gram = changes @ changes.T
        # Older sweeps describe the map at a distance, so they are damped more.
        gram += np.diag(np.diag(gram) * 1e-9 * 4.0 ** np.arange(len(gram))[::-1] + 1e-300)
        shares = np.linalg.solve(gram, changes @ residual)
        return -sum((share * step for share, step in zip(shares, self._images)), np.zeros(len(image)))

    def forget(self, keep: int) -> None:
        while len(self._images) > keep:
            self._images.popleft()
            self._residuals.popleft()


def _trials(old: Parameters, new: Parameters, leap: Array) -> Iterator[Parameters]:
    """Three kinds of step, boldest first. A short enough step in the sites alone always rises."""
    start, end = old.vector, new.vector
    for length in (1, 0.3) if leap.any() else ():
        yield new.moved(end + length * leap)
    for length in (1, 0.5, 0.2):
        yield new.moved(start + length * (end - start))
    for length in (0.5, 0.1, 0.01, 1e-4) if old.sites else ():
        yield Parameters(old.factors, [one + length * (other - one) for one, other in zip(old.sites, new.sites)])


@np.errstate(all="ignore")
def ascend(problem: MeanField, runner: Runner, tolerance: float, most_sweeps: int) -> Ascent:
    state, size = problem.start(), problem.model.hypers.size
    trace, anderson, radius = [state.elbo], _Anderson(len(state.parameters.vector)), 0.5
    for sweep in range(most_sweeps + 1):
        wanted, residual = problem.sweep(state)
        moved = max(np.abs(residual[:size]).max(initial=0), _site_change(state))
        residual[size:] *= _SITE_WEIGHT
        leap = anderson.leap(wanted.vector, residual) if sweep else np.zeros(len(residual))
        spread = np.concatenate([np.zeros(0), *(factor.spread for factor in wanted.factors.values())])
        remaining = max(moved, np.abs(residual[:size] + leap[:size] / spread).max(initial=0))
        if (remaining < tolerance and (sweep > 1 or not size)) or sweep == most_sweeps:
            break
        # Where the ELBO is convex, the extrapolation heads for a minimum, and the way up is the opposite one.
        if residual[:size] @ (residual[:size] + leap[:size] / spread) < -(residual[size:] @ residual[size:]):
            leap = -leap
        reach = np.abs(leap[:size]).max(initial=0)
        leap *= min(1, radius / (reach + 1e-300))
        attempt, trial = _first_rise(problem, state, _trials(state.parameters, wanted, leap), moved)
        if trial is None:
            return Ascent(state, trace, moved < max(_STALLED, tolerance) and remaining < 0.3, remaining)
        if leap.any():
            radius = max(min(radius, reach) / 2, 0.02) if attempt else min(2 * radius, 1.0)
            if attempt > 1:
                anderson.forget(1)
        state = trial
        trace.append(state.elbo)
        runner.advance(1, "sweeps")
    return Ascent(state, trace, remaining < tolerance, remaining)


def _first_rise(
    problem: MeanField, state: State, trials: Iterator[Parameters], moved: float
) -> tuple[int, State | None]:
    """The first trial that does not lower the ELBO by more than rounding error, and how many came before it."""
    for attempt, parameters in enumerate(trials):
        trial = problem.evaluate(parameters, state.moments.mean)
        # Laplace's step aims a little off the ELBO's maximum, so near its end it is judged by its own residual.
        settling = not problem.ascends and trial.elbo > -np.inf and _site_change(trial) < max(moved, 0.3)
        if settling or trial.elbo >= state.elbo - 1e-8 - 1e-13 * abs(state.elbo):
            return attempt, trial
    return 0, None


def _site_change(state: State) -> float:
    """The most that any row's new site would move its own predictor, in sds."""
    return max((np.abs(refit.change).max(initial=0) for refit in state.refits), default=0.0)
