"""The mode of the field given θ, by Newton's method on a whole batch."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import Expansion
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_MOST_STEPS = 80
_MOST_HALVINGS = 40
_STALE = 0.015  # It leaves an error of under 0.004 in the log density, and of about 1% in an sd.


@dataclass
class Point:
    """The log posterior at a field, less `model.log_normaliser`."""

    field: Array
    value: Array
    gradient: Array
    expansions: list[Expansion]


@dataclass
class Mode:
    """The last point expanded, its curvature, the small step that remains, and why any member failed.

    `allowed` is the squared error, in sds, that each member's use tolerates.
    """

    point: Point
    precision: Array
    gaussian: Gaussian
    step: Array
    problems: list[str]
    allowed: Array


@dataclass
class Slack:
    """The rows' variances at θ's own mode, and that mode's log density less each member's `log_normaliser`."""

    variances: list[Array]
    top: Array


def combine(model: Model, setting: Setting, field: Array, expansions: list[Expansion]) -> Point:
    value, gradient = model.prior_terms(setting, field)
    for expansion in expansions:
        value += expansion.value
        gradient += expansion.gradient
    return Point(field, value, gradient, expansions)


def expand(model: Model, setting: Setting, field: Array, order: int = 2) -> Point:
    expansions = [block.expand(values, field, order) for block, values in zip(setting.blocks, setting.values)]
    return combine(model, setting, field, expansions)


def curvature(setting: Setting, expansions: list[Expansion]) -> Array:
    precision = setting.precision.copy()
    for block, values, expansion in zip(setting.blocks, setting.values, expansions):
        block.add_curvature(values, expansion, precision)
    return precision


def dot(left: Array, right: Array) -> Array:
    return np.vecdot(left, right)


def allowance(fall: Array) -> Array:
    """How many times the usual error a point may have, whose log density is `fall` below the highest."""
    return np.exp(np.minimum(np.maximum(fall - 1, 0), 3.5))


def find_mode(model: Model, setting: Setting, start: Array | None, slack: Slack | None = None) -> Mode:
    """Members step together until all have converged or failed.

    With `slack` it stops as soon as the remaining step would hardly change the curvature.
    """
    point = _first_point(model, setting) if start is None else expand(model, setting, start, 3)
    tolerance = 1e-4 * (1 + model.size / 2000)
    allowed = np.full(len(setting.theta), tolerance / 10)
    problems = ["" if np.isfinite(value) else "the likelihood overflows. Check the response." for value in point.value]
    for remaining in reversed(range(_MOST_STEPS)):
        precision, gaussian, repaired = _factorise(model, setting, point)
        step = gaussian.solve(point.gradient)
        decrement = dot(step, point.gradient)
        for member in np.flatnonzero(~np.isfinite(gaussian.log_determinant + decrement)):
            problems[member] = problems[member] or _singular(model, gaussian, int(member))
        alive = np.array([not problem for problem in problems])
        step[~alive] = 0
        if model.quadratic:
            if np.any(decrement[alive] > 1e6):  # From so far away the peak's height would lose its digits.
                point = expand(model, setting, point.field + step)
                step = np.where(alive[:, None], gaussian.solve(point.gradient), 0)
            break
        active = alive & ((decrement > tolerance) | repaired)
        if slack is not None and not repaired.any():
            fall = slack.top - (point.value + decrement / 2 - gaussian.log_determinant / 2)
            allowed = _STALE * allowance(fall)
            if active.any() and (_staleness(setting, point, step, slack.variances) < allowed)[alive].all():
                break
        if not active.any():
            # A likelihood that only flattens out has a vanishing decrement too, but steps that never shrink.
            active = alive & (largest_move(setting, step) > 0.05)
        if not active.any():
            break
        if not remaining:
            for member in np.flatnonzero(active):
                problems[member] = _unbounded(model, step[member])
            break
        point, stuck = _climb(model, setting, point, step, decrement)
        for member in np.flatnonzero(stuck & active):
            problems[member] = "no step improves the field. Rescale extreme covariates, or use tighter priors."
        point = _reuse_factor(model, setting, point, gaussian, decrement * alive, tolerance)
    return Mode(point, precision, gaussian, step, problems, allowed)


def _first_point(model: Model, setting: Setting) -> Point:
    field = np.tile(model.start, (len(setting.theta), 1))
    plain = expand(model, setting, field, 3)
    if model.quadratic:
        return plain
    openings = [block.opening(values, field) for block, values in zip(setting.blocks, setting.values)]
    gaussian = model.gaussian(setting, curvature(setting, openings))
    step = np.nan_to_num(gaussian.solve(combine(model, setting, field, openings).gradient))
    moved = expand(model, setting, field + step, 3)
    better = (moved.value > plain.value) | ~np.isfinite(plain.value)
    return moved if better.all() else expand(model, setting, field + step * better[:, None], 3)


def _factorise(model: Model, setting: Setting, point: Point) -> tuple[Array, Gaussian, Array]:
    """Where a likelihood that is not log-concave leaves no maximum, step with its rows' absolute curvatures."""
    precision = curvature(setting, point.expansions)
    gaussian = model.gaussian(setting, precision)
    failed = np.isnan(gaussian.log_determinant)
    if not failed.any():
        return precision, gaussian, failed
    safe = [
        replace(part, derivatives=(part.derivatives[0], -np.abs(part.derivatives[1]))) if part.derivatives else part
        for part in point.expansions
    ]
    gaussian.adopt(np.flatnonzero(failed), model.gaussian(setting, curvature(setting, safe)))
    return precision, gaussian, failed


def _climb(model: Model, setting: Setting, point: Point, step: Array, decrement: Array) -> tuple[Point, Array]:
    """Halve each member's step until it rises. Also return which never did."""
    length = np.ones(len(step))
    # Near the mode a true rise can be smaller than the value's rounding error.
    slack = np.where(decrement < 0.05, 0.05, 0) + 1e-12 * np.abs(point.value)
    for halving in range(_MOST_HALVINGS + 1):
        trial = expand(model, setting, point.field + length[:, None] * step, 3)
        rose = trial.value >= point.value + 1e-4 * length * decrement - slack
        fell = ~(rose & np.isfinite(trial.gradient).all(axis=1)) & step.any(axis=1) & (length > 0)
        if not fell.any():
            break
        length[fell] *= 0 if halving == _MOST_HALVINGS - 1 else 0.5 if halving < 4 else 0.2
    return trial, length == 0


def _reuse_factor(
    model: Model, setting: Setting, point: Point, gaussian: Gaussian, decrement: Array, tolerance: float
) -> Point:
    """Take steps with the last factor while they converge quickly: they cost far less than a new one."""
    if model.work < 2 * sum(block.work for block in model.blocks):
        return point
    for _ in range(6):
        step = gaussian.solve(point.gradient)
        previous, decrement = decrement, dot(step, point.gradient)
        quick = (decrement < 0.1 * previous) & (decrement > tolerance / 2)
        if not quick.any():
            break
        point = _climb(model, setting, point, np.where(quick[:, None], step, 0), decrement)[0]
    return point


def _staleness(setting: Setting, point: Point, step: Array, variances: list[Array]) -> Array:
    """A bound on the sum of squared relative changes that a step makes to the covariance's eigenvalues."""
    total, parts = (
        np.zeros(len(step)),
        [part for block, part in zip(setting.blocks, point.expansions) if not block.quadratic],
    )
    for block, part, variance in zip(setting.row_blocks, parts, variances):
        move = block.design.apply(step)
        change = np.abs(part.derivatives[2] * move)
        total += dot(change * variance, change / (np.abs(part.derivatives[1]) + change + 1e-300))
        total += np.abs(dot(part.derivatives[2], move * move * move)) / 6
        total += np.abs(move).max(axis=1) > block.unit  # Beyond this the third derivatives say little.
    return total


def largest_move(setting: Setting, step: Array) -> Array:
    blocks = setting.row_blocks
    return np.max([np.abs(block.design.apply(step)).max(axis=1) / block.unit for block in blocks], axis=0)


def _singular(model: Model, gaussian: Gaussian, member: int) -> str:
    node = gaussian.factor.failed[member]
    flat = [part.name for part in model.components if len(part.structure.pins)]
    subject = model.describe(node) if node >= 0 or not flat else f"the level or trend of {' or '.join(map(repr, flat))}"
    return (
        f"neither the data nor the priors determine {subject}. It may repeat another term, as a covariate with a "
        "flat prior repeats the trend of an rw2. Drop or constrain one of them, or give it a proper prior."
    )


def _unbounded(model: Model, step: Array) -> str:
    return (
        f"the search for {model.describe(int(np.abs(step).argmax()))} did not converge. If its prior is flat, the "
        "data may not bound it, as when there are no events or they separate perfectly: give it a proper prior."
    )
