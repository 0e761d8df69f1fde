"""The mode of the hyperparameters' posterior, and its curvature, from exact gradients."""

import logging
from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_LOGGER = logging.getLogger("inlavb")
_CHEAP = 2.5e6  # Nanoseconds. Below this a batch of differences costs little more than one point.
_MANY = 30
_FLATTEST = 0.02  # The least curvature trusted, in a direction where the posterior is flat or convex.
_FARTHEST = 27.0  # From the start. No proper posterior lies e²⁷ from a guess in the data's own units.


@dataclass
class Peak:
    point: Conditional
    curvature: Array  # Positive definite.


def find_peak(approximation: Approximation, runner: Runner, start: Peak | None = None) -> Peak:
    """Search from the model's own guess, or from the peak of another approximation."""
    hypers = approximation.model.hypers
    origin = hypers.initial if start is None else start.point.theta
    point = runner.evaluate(approximation, origin[None], [start.point if start else None])[0]
    for shift in (-1.5, 1.5, -4, 4) if hypers.size else ():
        if point.problem:
            other = runner.evaluate(approximation, origin[None] + shift, [None])[0]
            point = point if other.problem else other
    if point.problem:
        raise InlavbError(f"The fit failed: {point.problem}")
    if start is not None or hypers.size <= _MANY:
        return climb(approximation, runner, point, start.curvature if start else None)
    # So large a Hessian is worth its cost only at the mode.
    guess = max(1.0, float(np.sqrt(np.mean(point.gradient**2)))) * np.eye(hypers.size)
    peak = climb(approximation, runner, point, guess)
    return Peak(peak.point, _hessian(approximation, runner, peak.point, peak.curvature))


def climb(approximation: Approximation, runner: Runner, point: Conditional, curvature: Array | None = None) -> Peak:
    """Newton's method where differences of the gradient are cheap, and otherwise BFGS from one such Hessian."""
    hypers, size = approximation.model.hypers, len(point.theta)
    if not size:
        return Peak(point, np.zeros((0, 0)))
    cheap, spans = approximation.work * size < _CHEAP, hypers.spans
    fresh, radius, problem = curvature is None, 2.0, ""
    curvature = _hessian(approximation, runner, point, None) if curvature is None else curvature
    refreshed = None
    for _ in range(200 + 5 * size):
        step = _bounded_step(curvature, point.gradient, radius)
        decrement = point.gradient @ np.linalg.solve(curvature, point.gradient)
        # An approximation that is itself iterated has a little noise, which can stall the last hundredths of an sd.
        if decrement < (4e-3 if cheap else 0.04) or (decrement < 0.5 and step @ curvature @ step < 1e-4):
            # On a plateau the local Hessian sends the search away each time. The chords then know better.
            if fresh or size > _MANY or refreshed is point:
                return Peak(point, curvature)
            curvature, fresh, refreshed = _hessian(approximation, runner, point, curvature), True, point
            if point.gradient @ np.linalg.solve(curvature, point.gradient) < 0.1:
                return Peak(point, curvature)
            radius = 1.0
            continue
        if radius < 1e-7 or np.abs((point.theta - hypers.initial) / spans).max() > _FARTHEST:
            break
        axes = _axes(curvature, spans) if cheap else np.zeros((0, size))
        theta = point.theta + step + np.r_[np.zeros((1, size)), axes]
        trial, *beside = runner.evaluate(approximation, theta, [point] * len(theta))
        _LOGGER.debug("Log density %.4f at θ = %s", trial.log_density, trial.theta)
        expected = point.gradient @ step - step @ curvature @ step / 2
        rise, problem = trial.log_density - point.log_density, trial.problem or problem
        if not trial.problem:
            curvature, fresh = update_curvature(curvature, step, point.gradient - trial.gradient), False
            if abs(rise) < 0.5 and expected < 0.5:  # Here the gradients are more exact than the values.
                rise = (point.gradient + trial.gradient) @ step / 2
        length = float(np.linalg.norm(step))
        radius = length / 3 if rise < 0.1 * expected else max(radius, length * min(2, 3 / np.linalg.norm(step / spans)))
        if rise > 0:
            point = trial
            if cheap and not any(other.problem for other in beside):
                changes = point.gradient - np.array([other.gradient for other in beside])
                curvature, fresh = _from_differences(axes, changes, spans), True
    name = hypers.names[int(np.argmax(np.abs(point.gradient) / np.sqrt(np.diag(curvature))))]
    cause = f" Just beyond, {problem}" if problem else ""
    raise InlavbError(
        f"The search for the hyperparameters did not converge: the posterior still rises in {name!r} at "
        f"{hypers.describe(point.theta)}.{cause} The data may not bound {name!r}, as when a model fits every row "
        "exactly. Give it a tighter prior, or hold it with priors.Fixed."
    )


def _axes(guess: Array, spans: Array) -> Array:
    """Steps along a guess's own axes, a fifth of an sd long. Differences along them keep a narrow ridge's digits."""
    values, vectors = np.linalg.eigh(guess * np.outer(spans, spans))
    return (vectors * np.clip(0.2 / np.sqrt(np.abs(values)), 1e-7, 0.1)).T * spans


def _hessian(approximation: Approximation, runner: Runner, point: Conditional, guess: Array | None) -> Array:
    size, spans = len(point.theta), approximation.model.hypers.spans
    axes = 0.02 * np.eye(size) if guess is None else _axes(guess, spans)
    rows = np.zeros((size, size)) if guess is None else axes @ guess
    pending = np.arange(size)
    for sign in (1, -0.3):
        found = runner.evaluate(approximation, point.theta + sign * axes[pending], [point] * len(pending))
        for axis, other in zip(pending, found):
            if not other.problem:
                rows[axis] = (point.gradient - other.gradient) / sign
        pending = pending[[bool(other.problem) for other in found]]
        if not len(pending):
            break
    return _from_differences(axes, rows, spans)


def _from_differences(axes: Array, changes: Array, spans: Array) -> Array:
    rows, back = changes @ axes.T, np.linalg.inv(axes / spans)
    # Of two estimates of a cross term, the one from the gradient along the flatter axis has the smaller error.
    trust = 1 / (np.abs(np.diag(rows)) + 1e-5)
    values, vectors = np.linalg.eigh(back @ ((rows * trust + (rows * trust).T) / (trust + trust[:, None])) @ back.T)
    return (vectors * np.maximum(np.abs(values), _FLATTEST)) @ vectors.T / np.outer(spans, spans)


def _bounded_step(curvature: Array, gradient: Array, radius: float) -> Array:
    values, vectors = np.linalg.eigh(curvature)
    along, shift = vectors.T @ gradient, 0.0
    for _ in range(30):
        step = along / (values + shift)
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        shift += (length / radius - 1) * length**2 / np.sum(step**2 / (values + shift))
    return vectors @ step


def update_curvature(curvature: Array, step: Array, change: Array) -> Array:
    """BFGS with Powell's damping, which keeps the curvature positive definite."""
    pushed = curvature @ step
    old, new = step @ pushed, step @ change
    if new < 0.2 * old:
        share = 0.8 * old / (old - new)
        change, new = share * change + (1 - share) * pushed, 0.2 * old
    return curvature + np.outer(change, change) / new - np.outer(pushed, pushed) / old


def other_peaks(approximation: Approximation, runner: Runner, peak: Peak, drop: float) -> list[Peak]:
    """Modes where a prior's own mode lies far from the data's, as with R-INLA's default for a precision."""
    hypers, best = approximation.model.hypers, peak.point
    covariance, probes = np.linalg.inv(peak.curvature), []
    for hyper in hypers.free:
        place = hypers.places[hyper.name].start
        if hyper.size == 1:
            grid = best.theta[place] + np.linspace(-20, 20, 161)
            with np.errstate(all="ignore"):
                prior = np.nan_to_num(hyper.log_prior(grid[:, None]), nan=-np.inf, posinf=-np.inf)
            # The likelihood can only be lower there, so the prior must make up for it.
            if (
                prior.max() > prior[80] + 3
                and abs(grid[prior.argmax()] - grid[80]) > 2 * covariance[place, place] ** 0.5
            ):
                probes.append(np.where(np.arange(hypers.size) == place, grid[prior.argmax()], best.theta))
    peaks = [peak]
    for probe in runner.evaluate(approximation, np.array(probes), [best] * len(probes)) if probes else []:
        if probe.problem or probe.log_density + probe.gradient @ covariance @ probe.gradient < best.log_density - drop:
            continue
        try:
            other = climb(approximation, runner, probe)
        except InlavbError:
            continue
        gaps = [other.point.theta - known.point.theta for known in peaks]
        if all(gap @ known.curvature @ gap > 1 for gap, known in zip(gaps, peaks)):
            peaks.append(other)
    return peaks[1:]
