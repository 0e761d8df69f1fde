"""The tail of a skewed coefficient, by Laplace's method with that coefficient held (Tierney and Kadane 1986).

A mixture's likelihood levels off, as it does once the chance of an extra zero is negligible. The tail is then the
prior's. Three moments do not show it, and short chains seldom reach it.
"""

from dataclasses import replace

import numpy as np

from inlavb._distributions.marginal import LEVELS
from inlavb._distributions.mixture import Mixture
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.log_posterior import dot
from inlavb._inference.conditional.mode import find_mode
from inlavb._inference.measurement.placement import choose_points
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, Expansion
from inlavb._model.model import Model
from inlavb._types import Array, Values

_KNOTS = np.array([-3.5, -2, -1, 0, 1, 2.2, 4, 7, 12, 20])  # Conditional sds, towards the long tail.
_SLACK = 0.05  # The sd within which the coefficient is held, in its own. It widens the marginal by 0.1%.
_POINTS = 5  # Of θ.
_FINE = 400  # Values at which each density is interpolated.
_MOST_WORK = 1e8  # Nanoseconds of a Newton step, of which this takes a few hundred.


class _Held(Block):
    """A narrow normal density on one node, with a centre for each member of a batch."""

    def __init__(self, model: Model, node: int, centres: Array, sd: float) -> None:
        self.view = View({}, {})
        self._node = node
        self._place = model.pattern.diagonal[node]
        self._centres = centres
        self._precision = sd**-2

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        gap = field[:, self._node] - self._centres
        gradient = np.zeros(field.shape)
        gradient[:, self._node] = -self._precision * gap
        return Expansion(-self._precision * gap**2 / 2, gradient)

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        precision[:, self._place] += self._precision


@np.errstate(all="ignore")
def tail_error(posterior: MixedPosterior) -> tuple[int, float] | None:
    """The most skewed coefficient's position, and the error of its interval's ends in the fit's sds, if it can be had.

    The ends are measured from the median, since the fit corrects a bias in the level that Laplace's method has.
    """
    from scipy import interpolate  # Slow to import, and few fits come this far.

    model, marginals = posterior.model, posterior.coefficient_marginals
    if model.work > _MOST_WORK or not isinstance(marginals, Mixture):
        return None
    skewness = marginals.skewness.mean(axis=0)
    position = int(np.argmax(np.abs(skewness)))
    node = int(model.coefficients[position])
    placement = choose_points(posterior.integration, _POINTS)
    places = placement.places

    values, masses = [], []
    for place, weight in zip(places, placement.weights):
        point = posterior.integration.points[place]
        knots, logs = _profile(model, point, node, np.sign(skewness[position]) or 1.0)
        if len(knots) <= len(_KNOTS) // 2:
            return None
        fine = np.linspace(knots[0], knots[-1], _FINE)
        values.append(fine)
        masses.append(np.log(weight * (fine[1] - fine[0])) + interpolate.Akima1DInterpolator(knots, logs)(fine))
    order = np.argsort(values, axis=None)
    weights = np.exp(np.ravel(masses) - np.max(masses))[order]
    found = np.interp(LEVELS, (np.cumsum(weights) - weights / 2) / weights.sum(), np.ravel(values)[order])

    at_places = replace(
        marginals,
        weights=placement.weights,
        mean=marginals.mean[places],
        sd=marginals.sd[places],
        anchors=marginals.anchors[places],
    )
    shifts = found - at_places.summary()[position, 2:5]
    error = np.abs(shifts - shifts[1]).max() / posterior.coefficients[position, 1]
    return (position, float(error)) if np.isfinite(error) else None


def _profile(model: Model, point: Conditional, node: int, side: float) -> tuple[Array, Array]:
    """Increasing values of a node, and its joint log density there with the point's θ, less the point's own."""
    unit = np.zeros((1, model.size))
    unit[0, node] = 1
    gaussian = model.gaussian(model.at(point.theta[None]), point.precision_in(model)[None])
    covariances = gaussian.solve(unit)[0]
    sd = float(np.sqrt(covariances[node]))
    starts = point.mean + np.sort(side * _KNOTS)[:, None] * covariances / sd
    knots = starts[:, node].copy()

    setting = model.at(point.theta[None].repeat(len(knots), axis=0))
    held = _Held(model, node, knots, _SLACK * sd)
    mode = find_mode(model, replace(setting, blocks=[*setting.blocks, held], values=[*setting.values, {}]), starts)
    height = mode.point.value + dot(mode.step, mode.point.gradient) / 2
    logs = height - mode.gaussian.log_determinant / 2 + model.log_normaliser(setting) - np.log(sd) - point.log_density
    usable = mode.alive & np.isfinite(logs)
    return knots[usable], logs[usable]
