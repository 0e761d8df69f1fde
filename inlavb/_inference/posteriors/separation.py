"""Coefficients that the data bound on one side only, as when a group has no events."""

import numpy as np

from inlavb._inference.conditional.mode import find_mode
from inlavb._inference.posteriors.base import Posterior
from inlavb._model.model import Setting
from inlavb._types import Array

_FAR = 12.0  # A change in the predictor that any row with information on that side would resist.
_MOST_TRIED = 40


@np.errstate(all="ignore")
def separated(posterior: Posterior) -> Array:
    """The nodes of the coefficients along which the likelihood never falls one way."""
    model, size = posterior.model, posterior.model.hypers.size
    nodes = model.coefficients
    if model.quadratic or not len(nodes):
        return nodes[:0]
    setting = model.at(np.array([[posterior.coordinate(index).quantile(0.5) for index in range(size)]]))
    # Separation leaves a good part of the prior's variance, which spares nearly every fit the rest of this.
    shares = posterior.coefficients[:, 1] ** 2 * setting.precision[0, model.pattern.diagonal[nodes]]
    suspects = np.argsort(-shares)[: min(np.count_nonzero(shares > 0.004), _MOST_TRIED)]
    if not len(suspects):
        return nodes[:0]
    mode, found = find_mode(model, setting, None), []
    for node in nodes[np.sort(suspects)] if not mode.problems[0] else ():
        alone, together = np.zeros((2, 1, model.size))
        alone[0, node] = 1
        together[0, nodes] = mode.gaussian.solve(alone)[0, nodes]
        if any(_one_sided(setting, mode.point.field, direction, node) for direction in (alone, together)):
            found.append(node)
    return np.array(found, dtype=np.int64)


def _one_sided(setting: Setting, field: Array, direction: Array, node: int) -> bool:
    reach = max(np.abs(block.design.apply(direction)).max() / block.unit for block in setting.row_blocks)
    length = max(_FAR / reach, abs(field[0, node] / direction[0, node]))  # At least back to no effect.
    here, *moved = (
        sum(
            block.expand(values, field + sign * length * direction, 1).value[0]
            for block, values in zip(setting.blocks, setting.values)
        )
        for sign in (0, 1, -1)
    )
    changes = np.nan_to_num(np.array(moved) - here, nan=-np.inf)
    return bool(changes.max() > -0.1 and changes.min() < -1)
