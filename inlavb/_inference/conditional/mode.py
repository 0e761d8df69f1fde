"""The mode of the field given θ, by Newton's method on a whole batch (Rue and Held 2005, section 4.4.1).

Each step solves H · step = g, for the log posterior's curvature H and gradient g. The decrement stepᵀg is the squared
distance to the mode in posterior sds, so one tolerance suits any units.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from inlavb._inference.conditional.log_posterior import Point, combine, curvature, dot, expand, row_expansions
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_MOST_STEPS = 80
_MOST_HALVINGS = 40
_MOST_REUSES = 6  # Steps with one factor.
_TOLERANCE = 1e-4  # Of the decrement: a hundredth of an sd.
_NODES_PER_TOLERANCE = 2000  # A large field shares its distance among many nodes.
_FAR = 1e6  # A decrement from which the peak's height would lose its digits.
_NEAR = 0.05  # A decrement below which a true rise can be smaller than the value's rounding error.
_SETTLED = 0.05  # The largest last step of a predictor, in its family's units.
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the rise that the gradient promises.
_STALE = 0.015  # It leaves an error of under 0.004 in the log density, and of about 1% in an sd.
_GREATEST_EASING = 3.5  # In logs, of the error allowed at a point of little weight.

_OVERFLOW = "the likelihood overflows. Check the response."
_STUCK = "no step improves the field. Rescale extreme covariates, or use tighter priors."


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

    @property
    def field(self) -> Array:
        return self.point.field + self.step

    @property
    def alive(self) -> Array:
        return without_problem(self.problems)


@dataclass
class Slack:
    """The rows' variances at θ's own mode, and that mode's log density less each member's `log_normaliser`.

    stale: the error allowed at a point as high as that.
    """

    variances: list[Array]
    top: Array
    stale: float = _STALE


def find_mode(model: Model, setting: Setting, start: Array | None, slack: Slack | None = None) -> Mode:
    """Members step together until all have converged or failed.

    With `slack` it stops as soon as the remaining step would hardly change the curvature.
    """
    point = _first_point(model, setting) if start is None else expand(model, setting, start, 3)
    tolerance = _TOLERANCE * size_factor(model)
    allowed = np.full(len(setting.theta), tolerance / 10)
    problems = ["" if math.isfinite(value) else _OVERFLOW for value in point.value.tolist()]
    for remaining in reversed(range(_MOST_STEPS)):
        precision, gaussian, repaired = _factorise(model, setting, point)
        step = gaussian.solve(point.gradient)
        decrement = dot(step, point.gradient)
        for member in (~np.isfinite(gaussian.log_determinant + decrement)).nonzero()[0]:
            problems[member] = problems[member] or _singular(model, gaussian, int(member))
        alive = without_problem(problems)
        step[~alive] = 0

        if model.quadratic:  # One step is exact.
            if np.any(decrement[alive] > _FAR):
                point = expand(model, setting, point.field + step)
                step = np.where(alive[:, None], gaussian.solve(point.gradient), 0)
            break

        active = alive & ((decrement > tolerance) | repaired)
        if slack is not None and not repaired.any():
            height = point.value + decrement / 2 - gaussian.log_determinant / 2
            allowed = slack.stale * allowance(slack.top - height)
            if active.any() and (_staleness(setting, point, step, slack.variances) < allowed)[alive].all():
                break
        if not active.any():
            # A likelihood that only flattens out has a vanishing decrement too, but steps that never shrink.
            active = alive & (largest_move(setting, step) > _SETTLED)
        if not active.any():
            break
        if not remaining:
            for member in np.flatnonzero(active):
                problems[member] = _unbounded(model, step[member])
            break

        point, stuck = _climb(model, setting, point, step, decrement)
        for member in (stuck & active).nonzero()[0]:
            problems[member] = _STUCK
        point = _reuse_factor(model, setting, point, gaussian, decrement * alive, tolerance)
        del gaussian  # Or two factors would be in memory at once.
    return Mode(point, precision, gaussian, step, problems, allowed)  # noqa: F821 (the last step always breaks)


def without_problem(problems: list[str]) -> Array:
    return np.array([not problem for problem in problems])


def size_factor(model: Model) -> float:
    """How much a tolerance on a sum over the nodes grows with their number."""
    return 1 + model.size / _NODES_PER_TOLERANCE


def allowance(fall: Array) -> Array:
    """How many times the usual error a point may have, whose log density is `fall` below the highest."""
    return np.exp(np.minimum(np.maximum(fall - 1, 0), _GREATEST_EASING))


def largest_move(setting: Setting, step: Array) -> Array:
    """The most that a step changes any predictor, in its family's units."""
    moves = [np.abs(block.design.apply(step)).max(axis=1) / block.unit for block in setting.row_blocks]
    return reduce(np.maximum, moves)


def _first_point(model: Model, setting: Setting) -> Point:
    """The model's own start, or if better the fit to each row's guess at its predictor."""
    field = np.tile(model.start, (len(setting.theta), 1))
    plain = expand(model, setting, field, 3)
    if model.quadratic:
        return plain
    openings = [block.opening(values, field) for block, values in zip(setting.blocks, setting.values)]
    gaussian = model.gaussian(setting, curvature(setting, openings))
    gradient = combine(model, setting, field, openings).gradient
    step = np.nan_to_num(gaussian.solve(gradient))
    moved = expand(model, setting, field + step, 3)
    better = (moved.value > plain.value) | ~np.isfinite(plain.value)
    if better.all():
        return moved
    return expand(model, setting, field + step * better[:, None], 3)


def _factorise(model: Model, setting: Setting, point: Point) -> tuple[Array, Gaussian, Array]:
    """The curvature, its factor, and the members whose factor had to be repaired.

    Where a likelihood that is not log-concave leaves no maximum, the step takes its rows' absolute curvatures.
    """
    precision = curvature(setting, point.expansions)
    gaussian = model.gaussian(setting, precision)
    failed = np.isnan(gaussian.log_determinant)
    if failed.any():
        concave = curvature(setting, [one.made_concave(own) for one, own in zip(setting.blocks, point.expansions)])
        gaussian.adopt(np.flatnonzero(failed), model.gaussian(setting, concave))
    return precision, gaussian, failed


def _climb(model: Model, setting: Setting, point: Point, step: Array, decrement: Array) -> tuple[Point, Array]:
    """Shorten each member's step until it rises. Also return which never did."""
    length = np.ones(len(step))
    rounding = np.where(decrement < _NEAR, _NEAR, 0) + 1e-12 * np.abs(point.value)
    for halving in range(_MOST_HALVINGS + 1):
        trial = expand(model, setting, point.field + length[:, None] * step, 3)
        rose = trial.value >= point.value + _SUFFICIENT_RISE * length * decrement - rounding
        rose &= np.isfinite(trial.gradient).all(axis=1)
        if rose.all():
            break
        fell = ~rose & step.any(axis=1) & (length > 0)
        if not fell.any():
            break
        if halving == _MOST_HALVINGS - 1:
            length[fell] = 0
        else:
            length[fell] *= 0.5 if halving < 4 else 0.2  # A step that fails four halvings is wildly long.
    return trial, length == 0


def _reuse_factor(
    model: Model, setting: Setting, point: Point, gaussian: Gaussian, decrement: Array, tolerance: float
) -> Point:
    """Take steps with the last factor while each gains a digit: they cost far less than a new factor."""
    row_work = sum(block.work for block in model.blocks)
    if model.work < 2 * row_work:
        return point
    for _ in range(_MOST_REUSES):
        previous = decrement
        step = gaussian.solve(point.gradient)
        decrement = dot(step, point.gradient)
        quick = (decrement < 0.1 * previous) & (decrement > tolerance / 2)
        if not quick.any():
            break
        point, _ = _climb(model, setting, point, np.where(quick[:, None], step, 0), decrement)
    return point


def _staleness(setting: Setting, point: Point, step: Array, variances: list[Array]) -> Array:
    """A bound on the sum of squared relative changes that a step makes to the covariance's eigenvalues."""
    total = np.zeros(len(step))
    for block, expansion, variance in zip(setting.row_blocks, row_expansions(setting, point.expansions), variances):
        _, bend, third = expansion.derivatives
        move = block.design.apply(step)
        change = third * move
        size = np.abs(move, out=move)
        far = size.max(axis=1) > block.unit  # Beyond this the third derivatives say little.
        total += np.abs(dot(change, np.square(size, out=size))) / 6
        np.abs(change, out=change)
        share = np.abs(bend, out=size)
        share += change
        share += 1e-300
        np.divide(change, share, out=share)
        change *= variance
        total += dot(change, share)
        total[far] = np.inf
    return total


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
