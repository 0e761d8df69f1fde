"""Weighted sums of the rows' predictions in joint draws: the one route of `aggregate`, `effect` and `contrast`."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._hazards.varying import warn_of_first_piece
from inlavb._inference.posteriors.base import Draws
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.prediction.classes import classes_of
from inlavb._results.prediction.estimable import warn_if_arbitrary
from inlavb._results.prediction.joint import JointRows, batch_size, batches, draw_count, row_cost
from inlavb._results.prediction.new_rows import NewRows
from inlavb._results.prediction.tangent import by_tangent
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

SCALES = ("response", "mean", "link", "probability")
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
    """By draw, scenario, and group or else (group, class).

    scenarios: versions of the same rows.
    shares: the weights, as groups by rows.
    compared: whether scenarios will be set against each other, draw by draw, which no shortcut may then blur.
    """
    groups, rows = shares.shape
    if (classes := _classes(predictor, scale)) is not None:
        scale = "probability"
        groups *= len(classes)
        rows *= len(classes)
    work = row_cost(predictor) * rows + 10 * groups  # A summary sorts its draws, which is dearer.
    count = draw_count(state, len(scenarios) * work)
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
    warn_of_first_piece(predictor)
    warn_if_arbitrary(state, predictor, (rows.frame for rows in scenarios))
    return sums


def _sums(
    joint: JointRows, draws: Draws, shares: sparse.csr_array, scale: str, generator: np.random.Generator
) -> Array:
    if scale == "probability":
        parts = (joint.probabilities(part, generator) for part in joint.parts(draws))
        sums = np.concatenate([np.stack([one @ shares.T for one in part], axis=-1) for part in parts])
        return sums.reshape(len(sums), -1)
    predict = joint.on_scale(scale)
    if shares.shape[0] == 1:  # A sparse product would first transpose the draws.
        weights = shares.toarray().T
        return np.concatenate([predict(part, generator) @ weights for part in joint.parts(draws)])
    return np.concatenate([predict(part, generator) @ shares.T for part in joint.parts(draws)])


def _classes(predictor: Predictor, scale: str) -> pd.Index | None:
    """Those that have a sum each. As in `predict`, a categorical model's response is its classes' probabilities."""
    by_class = scale == "probability" or (scale == "response" and not hooks(predictor.family).has_predictor)
    if by_class and predictor.observations.response.levels is None:
        raise InlavbError(
            f"quantity='probability' is for ordinal and categorical models, and this family is "
            f"{predictor.family.name!r}. Use quantity='response'."
        )
    return classes_of(predictor) if by_class else None


def entries_of(predictor: Predictor, scale: str, groups: pd.Index | None) -> pd.Index | None:
    """The index of the last axis of `draw_sums`, or None if it has one unnamed group."""
    classes = _classes(predictor, scale)
    return classes if groups is None else crossed(groups, classes)


def crossed(outer: pd.Index, inner: pd.Index | None) -> pd.Index:
    """Each label of `outer` with each of `inner`."""
    if inner is None:
        return outer
    both = outer.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(outer))]
    return pd.MultiIndex.from_arrays([one.get_level_values(level) for one in both for level in range(one.nlevels)])


def group_shares(codes: Array, weights: Array, count: int) -> sparse.csr_array:
    """Groups by rows, from each row's group and weight."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))), (count, len(codes)))


def _check_memory(draws: int, results: int) -> None:
    if 24.0 * draws * results > memory_limit():
        raise InlavbError(
            f"The draws of {results:,} averages will not fit in memory. Ask for fewer levels or values at a time."
        )
