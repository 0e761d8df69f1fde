"""Each row's predictor and its Gaussian site, at the points of a mixture over θ.

A fit's covariance is that of its last sweep, and its sites are half a sweep newer. That seldom matters. But where a row
has an effect of its own, its site is nearly all of the precision, and the Gaussian is solved afresh from the very sites
that will be removed.
"""

from typing import NamedTuple

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.log_posterior import combine, curvature
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import Expansion, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array, Values

_MOST_LEVERAGE = 0.95  # A site's share of the precision. Beyond, the cavity has over 20 times the covariance's error.


class RowSites(NamedTuple):
    """By θ and row of a block: the predictor's mean and variance, and the slope there and the weight of its site."""

    mean: Array
    variance: Array
    slope: Array
    weight: Array


def row_sites(model: Model, block: RowBlock, points: list[Conditional], afresh: bool) -> RowSites:
    """Unless `afresh`, only the points at which some row needs it are solved again."""
    if afresh and not model.quadratic:
        return _solved(model, block, points)
    sites = _as_fitted(model, block, points)
    if model.quadratic:
        return sites
    delicate = np.flatnonzero(np.max(sites.weight * sites.variance, axis=1) > _MOST_LEVERAGE)
    if len(delicate):
        for part, solved in zip(sites, _solved(model, block, [points[place] for place in delicate])):
            part[delicate] = solved
    return sites


def _as_fitted(model: Model, block: RowBlock, points: list[Conditional]) -> RowSites:
    theta = np.array([point.theta for point in points])
    own = block.at(theta)
    values = block.view.values(theta)
    mean = own.design.predictor(np.array([point.mean for point in points]))
    variance = own.products.variances(np.array([point.covariance for point in points]))
    if block.quadratic:
        _, slope, bend = own.rows(values, mean, 2)
        return RowSites(mean, variance, np.array(slope), -bend)
    eta = own.design.predictor(np.array([point.state[: model.size] for point in points]))
    slope, bend = _derivatives(model, model.row_blocks.index(block), values, points, eta, variance)
    return RowSites(mean, variance, slope + bend * (mean - eta), -bend)


def site_gaussian(model: Model, points: list[Conditional]) -> tuple[Setting, Array, list[Expansion], Gaussian]:
    """The model at some points, their states' fields, each block's sites there, and the Gaussian that those give."""
    setting = model.at(np.array([point.theta for point in points]))
    field = np.array([point.state[: model.size] for point in points])
    covariance = np.array([point.covariance for point in points])
    expansions = []
    for one, values in zip(setting.blocks, setting.values):
        if not isinstance(one, RowBlock) or one.quadratic:
            expansions.append(one.expand(values, field))
            continue
        eta = one.design.predictor(field)
        place = setting.row_blocks.index(one)
        derivatives = _derivatives(model, place, values, points, eta, one.products.variances(covariance))
        expansions.append(one.gather(eta, [eta[:, :0], *derivatives]))
    return setting, field, expansions, model.gaussian(setting, curvature(setting, expansions))


def _solved(model: Model, block: RowBlock, points: list[Conditional]) -> RowSites:
    setting, field, expansions, gaussian = site_gaussian(model, points)
    step = gaussian.solve(combine(model, setting, field, expansions).gradient)

    place = model.blocks.index(block)
    own = setting.blocks[place]
    assert isinstance(own, RowBlock)
    eta = own.design.predictor(field)
    shift = own.design.apply(step)
    slope, bend = own.rows(setting.values[place], eta, 2)[1:] if own.quadratic else expansions[place].derivatives
    return RowSites(eta + shift, own.products.variances(gaussian.selected_covariance()), slope + bend * shift, -bend)


def _derivatives(
    model: Model, place: int, values: Values, points: list[Conditional], eta: Array, variance: Array
) -> tuple[Array, Array]:
    """Of the sites of one of `model.row_blocks`, at the predictors of the points' states."""
    if len(points[0].state) > model.size:  # The state of `Sites` holds them.
        first = model.size + 2 * sum(len(block.design) for block in model.row_blocks[:place])
        stored = np.array([point.state[first : first + 2 * eta.shape[1]] for point in points])
        level, weight = np.split(stored, 2, axis=1)
        return level - weight * eta, -weight
    # Laplace's state holds the mode, where they are the likelihood's own. A corrected mean adds to the slope.
    _, slope, bend, third = model.row_blocks[place].rows(values, eta, 3)
    if any(not np.array_equal(point.mean, point.state) for point in points):
        slope = slope + third * variance / 2
    return slope, bend
