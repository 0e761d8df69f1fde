"""The best refinement of Laplace's approximation for a model, and how much it changes."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.clusters import Clusters, find_clusters
from inlavb._inference.conditional.coupled import Line
from inlavb._inference.conditional.directions import find_directions
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.conditional.tilted import Tilted
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._types import Array

_INTERVAL_END = 1.96  # In sds.
_FEWEST_NODES = 10  # What a row costs, in evaluations, with the sums over its table.
_FEWEST_GROUPED_NODES = 25


@dataclass(frozen=True)
class Errors:
    """How far an approximation is from the refined one at the mode, in posterior sds.

    field: in the ends of 95% intervals, by the worst coefficient or the worst term's root mean square.
    theta: in the mode of the worst hyperparameter.
    """

    field: float
    theta: float

    @property
    def worst(self) -> float:
        return max(self.field, self.theta)


def refinement(model: Model, point: Conditional) -> Sites:
    """For each block, whichever of its rows or one term's clusters capture the most skewness at a Laplace fit."""
    return refinement_with_start(model, point)[0]


def refinement_with_start(model: Model, point: Conditional) -> tuple[Sites, Conditional]:
    """Also the point with the sites that the choice refitted, which spare a sweep and a factorisation at its θ."""
    chosen: list[Clusters | None] = []
    state = [point.state[: model.size]]
    missed = 0.0
    nodes = _FEWEST_NODES
    for block in model.at(point.theta[None]).row_blocks:
        if block.coupled:
            clusters, share = _coupled_clusters(model, block, point)
            chosen.append(clusters)
            missed = max(missed, share)
            continue
        groupings = find_clusters(model, block.plain) + find_directions(model, block.plain)
        options: list[Clusters | None] = [None, *(one for one in groupings if one.count < len(block.design))]
        gains, cells, refitted = zip(*(_try_grouping(model, block, point, option) for option in options))
        if len(options) == 1 and len(block.design) > DEFAULT.many_rows:
            chosen.append(None)
            state.append(refitted[0])
            continue
        scores = np.array(gains)
        scores[0] += DEFAULT.slight_gain
        best = int(np.argmax(scores))
        chosen.append(options[best])
        state.append(refitted[best])
        runner_up = np.delete(scores, [0, best]).max(initial=0)
        missed = max(missed, runner_up / scores[best])
        nodes = max(nodes, cells[best], _FEWEST_GROUPED_NODES * bool(best))
    grouped = any(clusters and not block.coupled for clusters, block in zip(chosen, model.row_blocks))
    joined = np.concatenate(state)
    start = point if model.coupled or not np.isfinite(joined).all() else replace(point, state=joined)
    return Sites(model, chosen, missed, nodes, within_groups=grouped), start


@np.errstate(all="ignore")
def _coupled_clusters(model: Model, block: RowBlock, point: Conditional) -> tuple[Clusters | None, float]:
    """The term whose clusters have the most skewness, if that matters, and the next one's as a share of it."""
    values = block.view.values(point.theta[None])
    covariance = point.covariance[None]
    moments = block.design.predictor(point.mean[None]), block.products.variances(covariance)
    options = find_clusters(model, block.plain)
    gains = np.nan_to_num([Line(one, block, values, covariance, *moments).gain[0] for one in options])
    if gains.max(initial=0) < DEFAULT.slight_gain:
        return None, 0.0
    best = int(np.argmax(gains))
    runner_up = np.delete(gains, best).max(initial=0)
    return options[best], float(runner_up / gains[best]) if runner_up > DEFAULT.slight_gain else 0.0


@np.errstate(all="ignore")
def _try_grouping(
    model: Model, block: RowBlock, point: Conditional, clusters: Clusters | None
) -> tuple[float, int, Array]:
    """What its skewness adds to the log density, how many times it evaluates a row, and the sites that it refits."""
    values = block.view.values(point.theta[None])
    expansion = block.expand(values, point.state[None, : model.size])
    assert expansion.eta is not None
    slope, bend = expansion.derivatives
    fit = Tilted(clusters, block, values, point.covariance[None], expansion.eta, slope, -bend)
    sites = np.concatenate([fit.slope + fit.weight * expansion.eta, fit.weight], axis=None)
    return float(np.nan_to_num(fit.gain[0])), fit.cells, sites


def compare(model: Model, point: Conditional, curvature: Array, refined: Conditional) -> Errors:
    """The errors of a point at the mode of θ, where θ's posterior has this curvature."""
    if refined.problem:
        return Errors(np.inf, np.inf)
    sd = _node_sds(model, refined)
    gaps = (np.abs(point.mean - refined.mean) + _INTERVAL_END * np.abs(_node_sds(model, point) - sd)) / sd
    by_component = [
        gaps[part.nodes].max() if part.labels else np.sqrt(np.mean(gaps[part.first + free] ** 2))
        for part in model.components
        if not part.hidden and len(free := part.structure.free_nodes)
    ]
    covariance = np.linalg.inv(curvature)
    newton_step = covariance @ (refined.gradient - point.gradient)
    shifts = np.abs(newton_step) / np.sqrt(np.diag(covariance))
    return Errors(float(max(by_component)), float(np.max(shifts, initial=0)))


def _node_sds(model: Model, point: Conditional) -> Array:
    return np.sqrt(np.maximum(point.covariance[model.pattern.diagonal], 1e-300))


def error_bound(model: Model, point: Conditional) -> float:
    """A rough bound on what `compare` would find, from the rows' variances on the scale of their nonlinearity."""
    setting = model.at(point.theta[None])
    total = 0.0
    leverage = 0.0
    for block in setting.row_blocks:
        _, bend, third = block.expand(block.view.values(setting.theta), point.state[None], 3).derivatives
        variance = block.products.variances(point.covariance[None])
        weight = np.abs(bend)
        own_leverage = np.sum(weight * variance)
        nonlinearity = max(block.unit**-2, (np.sum(np.abs(third) * variance) / own_leverage) ** 2)
        total += nonlinearity * np.sum(weight * variance**2)
        leverage += own_leverage
    return float(total / np.sqrt(leverage) / 2)
