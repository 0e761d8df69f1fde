"""The mode of the hyperparameters' posterior, by a trust region on exact gradients (Nocedal and Wright 2006).

Each step maximises gᵀs − ½ sᵀCs within a radius, for the gradient g and the curvature C. The decrement gᵀC⁻¹g is the
squared distance to the mode in posterior sds.
"""

import logging
from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.curvature import difference_axes, from_differences, measure_curvature, update_curvature
from inlavb._inference.hyper.scoring import NEAR_ENOUGH, informed, score
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_LOGGER = logging.getLogger("inlavb")
_CHEAP = 2.5e6  # Nanoseconds. Below this a batch of differences costs little more than one point.
_MANY = 30  # Hyperparameters, beyond which a measured curvature is worth its cost only at the mode.
_OTHER_STARTS = (-1.5, 1.5, -4, 4)  # Added to every coordinate, if the model's own guess fails.
_FARTHEST = 27.0  # From the start. No proper posterior lies e²⁷ from a guess in the data's own units.
_FIRST_RADIUS = 2.0
_LEAST_RADIUS = 1e-7
_LONGEST_STEP = 3.0  # In spans.
_CHEAP_TOLERANCE = 0.02  # Of the decrement.
_TOLERANCE = 0.04
_CONFIRMED = 0.1  # The decrement allowed once the curvature has been measured afresh.
_CLOSE = 0.5  # A decrement, or a rise, within which an approximation's own noise may show.


@dataclass
class Peak:
    point: Conditional
    curvature: Array  # Positive definite.

    @property
    def log_mass(self) -> float:
        """By a normal approximation, up to a constant."""
        return float(self.point.log_density - np.linalg.slogdet(self.curvature)[1] / 2)

    def distance(self, theta: Array) -> float:
        """In sds."""
        gap = theta - self.point.theta
        return float(np.sqrt(gap @ self.curvature @ gap))


def is_dear(approximation: Approximation) -> bool:
    """Whether the usual search and rules of integration would take so long that each point must be made to count."""
    size = approximation.model.hypers.size
    if not 1 < size < DEFAULT.many_hyperparameters:
        return False
    return approximation.work > (DEFAULT.dear_draw if size > DEFAULT.lattice_size else DEFAULT.dear_point)


def find_peak(approximation: Approximation, runner: Runner, start: Peak | None = None) -> Peak:
    """Search from the model's own guess, or from the peak of another approximation."""
    if start is None and isinstance(approximation, Laplace) and is_dear(approximation):
        laplace = informed(approximation)
        point, curvature = score(laplace, runner, first_point(laplace, runner, None))
        return climb(approximation, runner, point) if curvature is None else Peak(point, curvature)
    if start is None and _is_cheap(approximation) and (first := _first_with_curvature(approximation, runner)):
        return climb(approximation, runner, first.point, first.curvature)
    point = first_point(approximation, runner, start)
    if start is not None:
        return climb(approximation, runner, point, start.curvature)
    if len(point.theta) <= _MANY:
        return climb(approximation, runner, point)
    steepness = max(1.0, float(np.sqrt(np.mean(point.gradient**2))))
    peak = climb(approximation, runner, point, steepness * np.eye(len(point.theta)))
    return Peak(peak.point, measure_curvature(approximation, runner, peak.point, peak.curvature))


def _is_cheap(approximation: Approximation) -> bool:
    return approximation.work * approximation.model.hypers.size < _CHEAP


def _first_with_curvature(approximation: Approximation, runner: Runner) -> Peak | None:
    """At the model's own guess, in one batch. None if any of it fails."""
    hypers = approximation.model.hypers
    if not hypers.size:
        return None
    axes = difference_axes(None, hypers.spans)
    theta = hypers.initial + np.r_[np.zeros((1, hypers.size)), axes]
    point, *beside = runner.evaluate(approximation, theta, [None] * len(theta))
    curvature = _curvature_beside(point, beside, axes, hypers.spans)
    return None if curvature is None else Peak(point, curvature)


def _curvature_beside(point: Conditional, beside: list[Conditional], axes: Array, spans: Array) -> Array | None:
    if any(one.problem for one in (point, *beside)):
        return None
    return from_differences(axes, point.gradient - np.array([other.gradient for other in beside]), spans)


def first_point(approximation: Approximation, runner: Runner, start: Peak | None) -> Conditional:
    origin = approximation.model.hypers.initial if start is None else start.point.theta
    point = runner.evaluate(approximation, origin[None], [start.point if start else None])[0]
    if not point.problem:
        return point
    for shift in _OTHER_STARTS if len(origin) else ():
        other = runner.evaluate(approximation, origin[None] + shift, [None])[0]
        if not other.problem:
            return other
    raise InlavbError(f"The fit failed: {point.problem}")


def climb(approximation: Approximation, runner: Runner, point: Conditional, curvature: Array | None = None) -> Peak:
    """Newton's method where differences of the gradient are cheap, and otherwise BFGS from one such curvature."""
    hypers = approximation.model.hypers
    size = len(point.theta)
    if not size:
        return Peak(point, np.zeros((0, 0)))
    spans = hypers.spans
    cheap = _is_cheap(approximation)
    dear = is_dear(approximation)
    tolerance = _CHEAP_TOLERANCE if cheap else NEAR_ENOUGH if dear else _TOLERANCE
    trusted = size > _MANY or dear  # Whether the last curvature will do without being measured afresh.
    measured = curvature is None  # Whether the curvature is that of this very point.
    if curvature is None:
        curvature = measure_curvature(approximation, runner, point, None)
    radius = _FIRST_RADIUS
    problem = ""
    confirmed_at = None
    for _ in range(200 + 5 * size):
        step = _bounded_step(curvature, point.gradient, radius)
        if _has_arrived(point, curvature, step, tolerance):
            # On a plateau the measured curvature sends the search away each time. The chords then know better.
            if measured or trusted or confirmed_at is point:
                return Peak(point, curvature)
            curvature = measure_curvature(approximation, runner, point, curvature)
            if _decrement(point, curvature) < _CONFIRMED:
                return Peak(point, curvature)
            measured = True
            confirmed_at = point
            radius = 1.0
            continue
        if radius < _LEAST_RADIUS or np.abs((point.theta - hypers.initial) / spans).max() > _FARTHEST:
            break

        axes = difference_axes(curvature, spans) if cheap else np.zeros((0, size))
        theta = point.theta + step + np.r_[np.zeros((1, size)), axes]
        trial, *beside = runner.evaluate(approximation, theta, [point] * len(theta))
        _LOGGER.debug("Log density %.4f at %s", trial.log_density, trial.theta)
        problem = trial.problem or problem

        promised = point.gradient @ step - step @ curvature @ step / 2
        rise = _rise(point, trial, step, promised)
        radius = _next_radius(radius, step, spans, rise < 0.1 * promised)
        if not trial.problem:
            curvature = update_curvature(curvature, step, point.gradient - trial.gradient)
            measured = False
        if rise > 0:
            point = trial
            if cheap and (fresh := _curvature_beside(point, beside, axes, spans)) is not None:
                curvature = fresh
                measured = True
    raise _still_rising(hypers, point, curvature, problem)


def _decrement(point: Conditional, curvature: Array) -> float:
    return float(point.gradient @ np.linalg.solve(curvature, point.gradient))


def _has_arrived(point: Conditional, curvature: Array, step: Array, tolerance: float) -> bool:
    decrement = _decrement(point, curvature)
    # An approximation that is itself iterated has a little noise, which can stall the last hundredths of an sd.
    stalled = decrement < _CLOSE and step @ curvature @ step < 1e-4
    return bool(decrement < tolerance or stalled)


def _bounded_step(curvature: Array, gradient: Array, radius: float) -> Array:
    """(C + λI)⁻¹g for the least λ that keeps it within the radius (Moré and Sorensen 1983)."""
    values, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ gradient
    ridge = 0.0
    for _ in range(30):
        step = along / (values + ridge)
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        ridge += (length / radius - 1) * length**2 / np.sum(step**2 / (values + ridge))
    return vectors @ step


def _rise(point: Conditional, trial: Conditional, step: Array, promised: float) -> float:
    rise = trial.log_density - point.log_density
    if not trial.problem and abs(rise) < _CLOSE and promised < _CLOSE:
        return float((point.gradient + trial.gradient) @ step / 2)  # Here gradients are more exact than values.
    return rise


def _next_radius(radius: float, step: Array, spans: Array, disappointed: bool) -> float:
    length = float(np.linalg.norm(step))
    if disappointed:
        return length / 3
    growth = min(2, _LONGEST_STEP / float(np.linalg.norm(step / spans)))
    return max(radius, length * growth)


def _still_rising(hypers: Hyperparameters, point: Conditional, curvature: Array, problem: str) -> InlavbError:
    steepest = np.argmax(np.abs(point.gradient) / np.sqrt(np.diag(curvature)))
    name = hypers.names[int(steepest)]
    cause = f" Just beyond, {problem}" if problem else ""
    return InlavbError(
        f"The search for the hyperparameters did not converge: the posterior still rises in {name!r} at "
        f"{hypers.describe(point.theta)}.{cause} The data may not bound {name!r}, as when a model fits every row "
        "exactly. Give it a tighter prior, or hold it with priors.Fixed."
    )
