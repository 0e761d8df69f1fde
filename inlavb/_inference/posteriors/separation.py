"""Coefficients that the data bound on one side only, as when a group has no events."""

import numpy as np

from inlavb._inference.conditional.mode import find_mode
from inlavb._inference.posteriors.base import Posterior
from inlavb._model.model import Setting
from inlavb._types import Array

_FAR = 12.0  # A change in the predictor that any row with information on that side would resist.
_SUSPECT_SHARE = 0.004  # Of the prior's variance. Separation leaves more, which spares nearly every fit the search.
_MOST_TRIED = 40  # Coefficients. Each costs a solve and six passes over the rows.
_FLAT = 0.1  # A fall in the log-likelihood that counts as none.
_STEEP = 1  # A fall that shows a bound.


@np.errstate(all="ignore")
def separated(posterior: Posterior) -> Array:
    """The nodes of the coefficients along which the likelihood never falls one way."""
    model = posterior.model
    nodes = model.coefficients
    if model.quadratic or not len(nodes):
        return nodes[:0]
    medians = [posterior.coordinate(index).quantile(0.5) for index in range(model.hypers.size)]
    setting = model.at(np.array([medians]))
    suspects = _suspects(posterior, setting)
    if not len(suspects):
        return nodes[:0]
    mode = find_mode(model, setting, None)
    if mode.problems[0]:
        return nodes[:0]

    hidden = [np.r_[part.nodes] for part in model.components if part.hidden]
    following = np.concatenate([nodes, *hidden])
    found = []
    for node in suspects:
        alone = np.zeros((1, model.size))
        alone[0, node] = 1
        together = np.zeros((1, model.size))  # The other coefficients follow, by their covariances with this one.
        together[0, following] = mode.gaussian.solve(alone)[0, following]
        if any(_one_sided(setting, mode.point.field, direction, node) for direction in (alone, together)):
            found.append(node)
    return np.array(found, dtype=np.int64)


def _suspects(posterior: Posterior, setting: Setting) -> Array:
    """The nodes of the coefficients that keep the largest shares of their prior variances."""
    nodes = posterior.model.coefficients
    variances = posterior.coefficients[:, 1] ** 2
    shares = variances * setting.precision[0, posterior.model.pattern.diagonal[nodes]]
    count = min(np.count_nonzero(shares > _SUSPECT_SHARE), _MOST_TRIED)
    return nodes[np.sort(np.argsort(-shares)[:count])]


def _one_sided(setting: Setting, field: Array, direction: Array, node: int) -> bool:
    """Whether the likelihood is flat for a long way along `direction` on one side, and falls on the other."""
    reach = max(np.abs(block.design.apply(direction)).max() / block.unit for block in setting.row_blocks)
    length = max(_FAR / reach, abs(field[0, node] / direction[0, node]))  # At least back to no effect.
    here, *moved = (_log_likelihood(setting, field + sign * length * direction) for sign in (0, 1, -1))
    changes = np.nan_to_num(np.array(moved) - here, nan=-np.inf)
    return bool(changes.max() > -_FLAT and changes.min() < -_STEEP)


def _log_likelihood(setting: Setting, field: Array) -> float:
    pairs = zip(setting.blocks, setting.values)
    return sum(block.expand(values, field, 1).value[0] for block, values in pairs if block.of_data)
