"""The known way in which coefficients move with a family's parameters, and the model with that taken out.

A Weibull's intercept is about c − shape · log t, for a typical time t. In seconds the two are then correlated beyond
0.999, along a curve, and an approximation that is not exact along it would see the unit of time. So methods run on the
centred field, x − shift(θ). That is the same model, since the change has a Jacobian of 1, but one without units.
"""

from copy import copy
from dataclasses import dataclass
from typing import cast

import numpy as np

from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, Expansion, RowBlock
from inlavb._model.model import Model
from inlavb._types import Array, Values
from inlavb.families._base import Drift, hooks

_TIGHT = 1.0  # A prior precision that keeps a coefficient from following the parameters.


@dataclass(frozen=True)
class Shift:
    """Adding `direction` to the coefficients at `nodes` adds 1 to each predictor of one block, and to no other.

    place: that block's position among the model's.
    first: the drift at the first guess of θ, from where the shift is counted.
    loads: what that adds to each row of the block. It is 1, unless a row combines several predictors.
    """

    place: int
    view: View
    drift: Drift
    first: float
    nodes: Array
    direction: Array
    loads: Array | float

    def of_predictor(self, values: Values) -> Array:
        return self.drift(values) - self.first

    def of_rows(self, values: Values) -> Array:
        """By θ and row."""
        return self.of_predictor(values)[:, None] * self.loads

    def of_nodes(self, theta: Array) -> Array:
        """By θ and node."""
        return self.of_predictor(self.view.values(theta))[:, None] * self.direction


def find_shifts(model: Model) -> list[Shift]:
    shifts = []
    for place, block in enumerate(model.blocks):
        if not isinstance(block, RowBlock) or block.shift or not block.view.coordinates:
            continue
        drift = hooks(block.family).drift(block.response)
        if drift is None or (level := _level_of(model, block)) is None:
            continue
        # The family's own guess, since a pilot moves the search's start and a saved fit does not keep that.
        guess = {name: np.array(hyper.parameter.initial) for name, hyper in block.view.hypers.items()}
        first = float(drift(guess))
        nodes, direction = level
        loads = block.plain.apply(np.bincount(nodes, direction, model.size)[None]) if block.coupled else 1.0
        shifts.append(Shift(place, block.view, drift, first, nodes, direction, loads))
    return shifts


def add_shifts(shifts: list[Shift], theta: Array, fields: Array, sign: float = 1.0) -> None:
    """Turn centred fields, one for each θ, into the model's own. A sign of −1 turns them back."""
    for shift in shifts:
        fields[:, shift.nodes] += sign * shift.of_nodes(theta)


def centred_model(model: Model, shifts: list[Shift]) -> Model:
    centred = copy(model)
    centred.blocks = list(model.blocks)
    for shift in shifts:
        block = cast(RowBlock, copy(model.blocks[shift.place]))
        block.shift = shift.of_rows
        centred.blocks[shift.place] = block
        precisions = _prior_precisions(model)[shift.nodes]
        if precisions.any():
            centred.blocks.append(_ShiftedPrior(shift, model.mean[shift.nodes], precisions))
            centred.blocks[-1].attach(model.pattern)
    centred.row_blocks = [block for block in centred.blocks if isinstance(block, RowBlock) and not block.quadratic]
    return centred


def _prior_precisions(model: Model) -> Array:
    """By node. Those of terms count as infinite."""
    precisions = np.full(model.size, np.inf)
    for part in model.components:
        if part.labels and len(part.structure.data) == part.structure.size:
            precisions[part.nodes] = part.structure.data
    return precisions


def _level_of(model: Model, block: RowBlock) -> tuple[Array, Array] | None:
    """The intercept, or a whole set of dummies, if it is free to move and serves this block alone."""
    design = block.plain.subjects
    usable = _prior_precisions(model) < _TIGHT
    for other in model.blocks:
        if other is not block:
            used = other.plain.subjects.dense_nodes if isinstance(other, RowBlock) else np.r_[other.entries()]
            usable[used] = False
    dense = design.dense[: block.rows_of_eta]
    columns = np.flatnonzero(usable[design.dense_nodes])
    for column in columns:
        if (dense[:, column] == 1).all():
            return design.dense_nodes[[column]], np.ones(1)
    if not len(columns):
        return None
    matrix = dense[:, columns]
    scales = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    direction = np.linalg.lstsq(matrix / scales, np.ones(len(matrix)))[0] / scales
    return (design.dense_nodes[columns], direction) if np.abs(matrix @ direction - 1).max() < 1e-11 else None


class _ShiftedPrior(Block):
    """What the coefficients' normal prior gains when it is of x + shift, and not of x. It is linear in x."""

    def __init__(self, shift: Shift, means: Array, precisions: Array) -> None:
        self.view = shift.view
        self.work = 5 * len(means)
        self._shift = shift
        self._means = means
        self._precisions = precisions

    def entries(self) -> tuple[Array, Array]:
        return self._shift.nodes, self._shift.nodes

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        nodes = self._shift.nodes
        moves = self._shift.of_predictor(values)[:, None] * self._shift.direction
        pull = -self._precisions * moves
        gradient = np.zeros(field.shape)
        gradient[:, nodes] = pull
        return Expansion(np.sum(pull * (field[:, nodes] - self._means + moves / 2), axis=1), gradient)

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        """It has none."""
