"""The curvature of the hyperparameters' log posterior, from differences of its exact gradient.

`spans` say what a long way is in each coordinate, so that cut points and log sds can be treated alike.
"""

import numpy as np

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_FLATTEST = 0.02  # The least curvature trusted, in a direction where the posterior is flat or convex.
_BLIND_STEP = 0.02  # Where nothing is known of the curvature.
_STEP = 0.2  # In sds.
_SHORTEST_STEP = 1e-7  # In spans.
_LONGEST_STEP = 0.1
_UNRELATED = 1e-6  # A correlation.
_LEAST_KEPT = 0.2  # Powell's share of the curvature along a step that an update must leave.


def measure_curvature(approximation: Approximation, runner: Runner, point: Conditional, guess: Array | None) -> Array:
    """Where a step fails, a shorter one is tried backwards. Where that fails too, the guess stands."""
    size = len(point.theta)
    spans = approximation.model.hypers.spans
    axes = difference_axes(guess, spans)
    changes = np.zeros((size, size)) if guess is None else axes @ guess
    pending = np.arange(size)
    for length in (1, -0.3):
        found = runner.evaluate(approximation, point.theta + length * axes[pending], [point] * len(pending))
        for axis, other in zip(pending, found):
            if not other.problem:
                changes[axis] = (point.gradient - other.gradient) / length
        pending = pending[[bool(other.problem) for other in found]]
        if not len(pending):
            break
    return from_differences(axes, changes, spans)


def difference_axes(guess: Array | None, spans: Array) -> Array:
    """Steps along a guess's own axes, a row each. Differences along them keep a narrow ridge's digits."""
    if guess is None:
        return _BLIND_STEP * np.eye(len(spans))
    scaled = guess * np.outer(spans, spans)
    # A cross term that is only rounding error would decide which way the axes point.
    scaled[scaled**2 < _UNRELATED**2 * np.outer(scaled.diagonal(), scaled.diagonal())] = 0
    values, vectors = np.linalg.eigh(scaled)
    lengths = np.clip(_STEP / np.sqrt(np.abs(values)), _SHORTEST_STEP, _LONGEST_STEP)
    return (vectors * lengths).T * spans


def from_differences(axes: Array, changes: Array, spans: Array) -> Array:
    """A positive definite curvature from the fall in the gradient along each axis."""
    along_axes = changes @ axes.T
    # Of two estimates of a cross term, the one from the gradient along the flatter axis has the smaller error.
    trust = 1 / (np.abs(np.diag(along_axes)) + 1e-5)
    weighted = along_axes * trust
    symmetric = (weighted + weighted.T) / (trust + trust[:, None])
    back = np.linalg.inv(axes / spans)
    return positive_definite(back @ symmetric @ back.T) / np.outer(spans, spans)


def positive_definite(curvature: Array) -> Array:
    """The nearest curvature that a search can use, in units of spans."""
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(np.abs(values), _FLATTEST)) @ vectors.T


def update_curvature(curvature: Array, step: Array, change: Array) -> Array:
    """BFGS with Powell's damping, which keeps it positive definite (Nocedal and Wright 2006, procedure 18.2)."""
    predicted = curvature @ step
    old = step @ predicted
    new = step @ change
    if new < _LEAST_KEPT * old:
        share = (1 - _LEAST_KEPT) * old / (old - new)
        change = share * change + (1 - share) * predicted
        new = _LEAST_KEPT * old
    return curvature + np.outer(change, change) / new - np.outer(predicted, predicted) / old
