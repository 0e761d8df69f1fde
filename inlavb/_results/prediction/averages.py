"""Weighted sums of the rows' predictions in joint draws: the one route of `aggregate`, `effect` and `contrast`."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import scipy.sparse as sparse

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.base import Draws
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.prediction.joint import JointRows, batch_size, batches, draw_count
from inlavb._results.prediction.new_rows import NewRows
from inlavb._results.prediction.tangent import by_tangent
from inlavb._results.state import FitState
from inlavb._types import Array

SCALES = ("response", "mean", "link")
_QUICK = 10_000_000  # Draws times rows, for which no shortcut is worth its error.


def draw_sums(
    state: FitState,
    predictor: Predictor,
    scenarios: Sequence[NewRows],
    shares: sparse.csr_array,
    scale: str,
    generator: np.random.Generator,
    compared: bool = False,
) -> Array:
    """By draw, scenario and group. The scenarios are versions of the same rows, and `shares` is groups by rows.

    compared: whether scenarios will be set against each other, draw by draw, which no shortcut may then blur.
    """
    groups, rows = shares.shape
    count = draw_count(state, len(scenarios) * (rows + 10 * groups))  # A summary sorts its draws, which is dearer.
    _check_memory(count, len(scenarios) * groups)

    def prepare(place: int) -> JointRows:
        return JointRows(state, predictor, scenarios[place])

    # With one batch, only one scenario's design is in memory at a time.
    joint_rows = prepare if count <= batch_size(state) else cache(prepare)
    sums = np.empty((count, len(scenarios), groups))
    done = 0
    with one_blas_thread(), np.errstate(over="ignore"):
        for draws in batches(state, count, generator):
            some = slice(done, done + len(draws.theta))
            # An unseen group has the same effect in every scenario.
            seed = generator.integers(2**62)
            for place in range(len(scenarios)):
                joint = joint_rows(place)
                exact = partial(_sums, joint, shares=shares, scale=scale, generator=np.random.default_rng(seed))
                quick = None if compared or count * rows < _QUICK else by_tangent(joint, draws, shares, scale, exact)
                sums[some, place] = exact(draws) if quick is None else quick
            done = some.stop
    return sums


def _sums(
    joint: JointRows, draws: Draws, shares: sparse.csr_array, scale: str, generator: np.random.Generator
) -> Array:
    predict = joint.on_scale(scale)
    if shares.shape[0] == 1:  # A sparse product would first transpose the draws.
        weights = shares.toarray().T
        return np.concatenate([predict(part, generator) @ weights for part in joint.parts(draws)])
    return np.concatenate([predict(part, generator) @ shares.T for part in joint.parts(draws)])


def group_shares(codes: Array, weights: Array, count: int) -> sparse.csr_array:
    """Groups by rows, from each row's group and weight."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))), (count, len(codes)))


def _check_memory(draws: int, results: int) -> None:
    if 24.0 * draws * results > memory_limit():
        raise InlavbError(
            f"The draws of {results:,} averages will not fit in memory. Ask for fewer levels or values at a time."
        )
