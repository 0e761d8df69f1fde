"""Rows whose prediction rests on the constraint that tells aliased terms apart, as age's does with cohort held."""

from collections.abc import Iterable

import numpy as np

from inlavb._assembly.predictor import Predictor
from inlavb._errors import listing, warn
from inlavb._formula.frame import Frame
from inlavb._model.unbounded import coefficient_directions, null_space, searchable
from inlavb._results.state import FitState, once
from inlavb._types import Array
from inlavb.families._base import hooks

_SLIGHT = 1e-3  # Of a typical row's move along one term's part of a direction.


def _is_arbitrary(state: FitState, predictor: Predictor, frame: Frame) -> bool:
    """Whether some row moves along a direction in which no fitted row does."""
    if not state.assembly.removed or not all(map(_is_plain, state.assembly.all_predictors)):
        return False
    directions = _cancelling(state)
    if not len(directions):
        return False
    targets = predictor.targets(state.assembly.layout, frame)
    moves = targets.design.apply(directions)
    for extension in targets.extensions:
        if len(extension.boundary):
            moves = moves + extension.expected(state.assembly.model.hypers.initial, directions)
    return bool(np.abs(moves).max() > _SLIGHT)


def warn_if_arbitrary(state: FitState, predictor: Predictor, frames: Iterable[Frame]) -> None:
    if any(_is_arbitrary(state, predictor, frame) for frame in frames):
        warn(
            f"These predictions are not identified. Other terms can stand in for part of "
            f"{listing(state.assembly.removed)}, and these rows break the tie between their columns, as when age "
            "changes while period and cohort stay. Another order of the terms would give other numbers, which the "
            "intervals do not show. Change the tied columns together in the rows of predict() or aggregate()."
        )


def _is_plain(predictor: Predictor) -> bool:
    """Whether its rows are one fixed matrix times the field."""
    return type(predictor) is Predictor and hooks(predictor.family).has_predictor and not predictor.shares


@once
def _cancelling(state: FitState) -> Array:
    """Fields that move no fitted row, though each of their parts moves the rows by about 1."""
    assembly = state.assembly
    model = assembly.model
    removed = [(assembly.layout.components[name], rows) for name, rows in assembly.removed.items()]
    parts = [*removed, *(searchable(model) or []), *coefficient_directions(model, flat=True)]
    fields = np.vstack([np.pad(rows, ((0, 0), (part.first, model.size - part.nodes.stop))) for part, rows in parts])
    moves = np.hstack([one.fitted.design.apply(fields) for one in assembly.all_predictors])
    sizes = np.sqrt(np.mean(moves**2, axis=1, keepdims=True))
    felt = sizes[:, 0] > 0
    moves = moves[felt] / sizes[felt]
    return null_space(moves @ moves.T / moves.shape[1]).T @ (fields[felt] / sizes[felt])
