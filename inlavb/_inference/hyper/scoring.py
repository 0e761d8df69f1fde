"""The approach to θ's mode where each point is dear: Fisher's scoring, with the average information.

From a far start the curvature changes a thousandfold, which BFGS takes some twenty points to learn. Here each point
brings its own.
"""

import logging
from dataclasses import replace

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.information import Information
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.curvature import positive_definite, update_curvature
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_LOGGER = logging.getLogger("inlavb")
_MOST_STEPS = 20
_MOST_SETBACKS = 3
_LONGEST_STEP = 2.5  # In spans, for each coordinate.
_LOCAL = 25.0  # A step's squared length in sds, within which its chord says more than the information does.
_FAR = 10.0  # A decrement.
_ROUGHNESS = 0.1  # The error allowed in the curvature of a far point's field, over the decrement.
NEAR_ENOUGH = 0.25  # The decrement: half an sd. The rules of integration use the gradient that remains.


def informed(laplace: Laplace) -> Laplace:
    """The same approximation, whose points hold their information."""
    return replace(laplace, information=Information(laplace.model))


def score(laplace: Laplace, runner: Runner, point: Conditional) -> tuple[Conditional, Array | None]:
    """The highest point found by an `informed` approximation, and its curvature if it is near enough to the mode."""
    spans = laplace.model.hypers.spans
    reach = _LONGEST_STEP * spans
    curvature = _curvature(point, spans)
    setbacks = 0
    rough = False
    for _ in range(_MOST_STEPS):
        if curvature is None or setbacks > _MOST_SETBACKS:
            break
        gradient = point.gradient
        decrement = float(gradient @ np.linalg.solve(curvature, gradient))
        if decrement < NEAR_ENOUGH and not rough:
            return point, curvature
        # Each coordinate is damped by its own gradient, so that a steep one does not hold the others back.
        step = np.linalg.solve(curvature + np.diag(np.abs(gradient) / reach), gradient)
        step /= max(1, np.abs(step / reach).max())
        # Far from the mode a rough gradient shows the way as well, and takes one factorisation in place of two.
        relaxed = laplace.relaxed(point)
        far = decrement > _FAR and not setbacks
        if far and relaxed.near is not None:
            relaxed.near = replace(relaxed.near, top=np.array(-np.inf), stale=_ROUGHNESS * decrement)
        (trial,) = runner.evaluate(relaxed, (point.theta + step)[None], [point])
        _LOGGER.debug("Log density %.4f at %s", trial.log_density, trial.theta)

        local = step @ curvature @ step < _LOCAL
        # A rough point's height cannot be compared with that of a close neighbour.
        if trial.log_density > point.log_density or (rough and not far and not trial.problem):
            point = trial
            rough = far
            curvature = _curvature(point, spans)
            reach = np.minimum(2 * reach, _LONGEST_STEP * spans)
        else:
            setbacks += 1
            reach = spans * np.abs(step / spans).max() / 2
        if local and curvature is not None and not trial.problem:
            curvature = update_curvature(curvature, step, gradient - trial.gradient)
    if rough:  # The search that takes over compares heights closely.
        (exact,) = runner.evaluate(laplace, point.theta[None], [point])
        point = point if exact.problem else exact
    return point, None


def _curvature(point: Conditional, spans: Array) -> Array | None:
    if point.information is None or not np.isfinite(point.information).all():
        return None
    return positive_definite(point.information * np.outer(spans, spans)) / np.outer(spans, spans)
