"""Where to measure: a few of a fit's points that stand for all of them, and the nodes to watch there."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.measurement.tilt import normal_scores
from inlavb._model.model import Model
from inlavb._types import Array

_WIDENING = 0.2  # It widens one coordinate's sd by 30%, since the ends of intervals lie in the tails.
_FRINGE = 0.005  # The mass of the lightest points, which are never chosen.
_MOMENTS = np.array([2.0, 1.0, 0.25, 0.06])  # How much each Hermite polynomial's mean matters.
_NUMBERS_AT_ONCE = 100_000
_NODES_OF_A_TERM = 24  # Enough for a root mean square to about 15%.


@dataclass(frozen=True)
class Placement:
    """Places among the points. With `shares` they stand for a widened posterior, and with `weights` for its own."""

    places: Array
    shares: Array
    weights: Array


@np.errstate(all="ignore")
def choose_points(integration: Integration, count: int, model: Model | None = None) -> Placement:
    """At most `count`, by herding (Chen, Welling and Smola 2010): each brings their moments nearest to all points'.

    An approximation's error gathers where the rows are skewed, which may be one corner. With the `model`, the points
    also match in that skewness and in its trend, so that the corner is neither missed nor overrated.
    """
    if len(integration.points) == 1:
        return Placement(np.zeros(1, int), np.ones(1), np.ones(1))
    scores = normal_scores(integration.marginals, integration.theta)
    widening = _WIDENING * np.sum(scores**2, axis=1) / np.sqrt(scores.shape[1])
    order = np.argsort(integration.weights, kind="stable")
    candidates = order[np.cumsum(integration.weights[order]) > _FRINGE]
    wanted = special.softmax(np.log(integration.weights[candidates]) + widening[candidates])
    if len(candidates) <= count:
        places, shares = candidates, wanted
    else:
        features = (hermevander(scores[candidates], len(_MOMENTS))[..., 1:] * _MOMENTS).reshape(len(candidates), -1)
        if model is not None and len(integration.points[0].thirds):
            skewness = _squared_skewness(model, [integration.points[place] for place in candidates])
            skewness -= wanted @ skewness
            skewness = np.nan_to_num(skewness / np.sqrt(wanted @ skewness**2), posinf=0, neginf=0)
            features = np.c_[features, skewness, skewness[:, None] * scores[candidates] / 2]
        places, repeats = np.unique(candidates[_herd(features - wanted @ features, count)], return_counts=True)
        shares = repeats / count
    return Placement(places, shares, special.softmax(np.log(shares) - widening[places]))


def _squared_skewness(model: Model, points: list[Conditional]) -> Array:
    """At each point, the sum over the rows of (ℓ‴)² var(η)³."""
    totals = []
    at_once = max(_NUMBERS_AT_ONCE // max(model.row_count, len(model.pattern)), 1)
    for first in range(0, len(points), at_once):
        some = points[first : first + at_once]
        theta = np.array([point.theta for point in some])
        covariance = np.array([point.covariance for point in some])
        variances = np.hstack([block.at(theta).products.variances(covariance) for block in model.row_blocks])
        cumulants = variances * np.array([point.thirds for point in some])
        totals.append(np.vecdot(cumulants * variances, cumulants))
    return np.concatenate(totals)


def _herd(features: Array, count: int) -> list[int]:
    """Rows whose sum is near 0, with a slight dislike of taking one twice."""
    chosen: list[int] = []
    total = np.zeros(features.shape[1])
    squares = np.sum(features**2, axis=1)
    for _ in range(count):
        costs = 2 * features @ total + squares
        costs[chosen] += np.median(squares) / 2
        chosen.append(int(np.argmin(costs)))
        total += features[chosen[-1]]
    return chosen


def choose_nodes(model: Model) -> dict[str, Array]:
    """A few of each term's nodes, by the term's name."""
    return {
        part.name: np.sort(model.spread_nodes(part, _NODES_OF_A_TERM))
        for part in model.components
        if len(part.structure.free_nodes) and not (part.labels or part.hidden)
    }
