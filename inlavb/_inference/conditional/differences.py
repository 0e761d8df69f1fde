"""The derivatives of a block's expected log-likelihood in its family's parameters.

Each step costs the likelihood at every node of a quadrature. So the differences are forward ones, and parameters that
reach different rows, as every other cut point does, share a step.
"""

from collections.abc import Callable

import numpy as np

from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import hooks

_STEP = 1e-6  # In θ. Its bias is under a thousandth of an sd, for any sd above 0.001.

Step = dict[int, Array | None]  # Its coordinates, and the rows that each reaches, unless that is all of them.


def add_forward_differences(
    block: RowBlock, rises: Callable[[list[Values]], Array], theta: Array, gradient: Array
) -> None:
    """`rises` gives the rise in each row's expectation at each of some other hyperparameters."""
    coordinates = block.view.coordinates
    batch, size = theta.shape
    moves = _STEP * (np.array([-1, *coordinates])[:, None, None] == np.arange(size))
    constants = block.constant(block.view.values((theta + moves).reshape(-1, size))) + np.zeros(len(moves) * batch)
    gradient[:, coordinates] += (constants[batch:].reshape(-1, batch) - constants[:batch]).T / _STEP

    if not (steps := _shared_steps(block)):
        return
    others = [block.view.values(theta + _STEP * np.bincount(list(step), minlength=size)) for step in steps]
    for step, by_row in zip(steps, rises(others)):
        for coordinate, rows in step.items():
            gradient[:, coordinate] += (by_row.sum(axis=1) if rows is None else by_row @ rows) / _STEP


def _shared_steps(block: RowBlock) -> list[Step]:
    reaches = {} if block.coupled or block.shift else hooks(block.family).reaches(block.response)
    by_coordinate: Step = dict.fromkeys(block.view.coordinates)
    places = [block.view.places[name].start for name in block.view.hypers if block.view.hypers[name].size]
    if len(set(places)) == len(places):  # No two parameters are tied together.
        for name, rows in reaches.items():
            if name in block.view.hypers and block.view.hypers[name].size:
                by_coordinate[block.view.places[name].start] = rows

    steps: list[Step] = []
    for coordinate, reach in by_coordinate.items():
        if reach is not None and not reach.any():
            continue
        free = (step for step in steps if all(_apart(reach, other) for other in step.values()))
        if (step := next(free, None)) is None:
            steps.append({coordinate: reach})
        else:
            step[coordinate] = reach
    return steps


def _apart(rows: Array | None, others: Array | None) -> bool:
    return rows is not None and others is not None and not (rows & others).any()
