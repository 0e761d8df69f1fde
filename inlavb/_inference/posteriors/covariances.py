"""Entries of the field's covariance at the integration points, whether or not the fit has kept them."""

import numpy as np

from inlavb._inference.hyper.weighted_points import Integration
from inlavb._linalg.gaussian import AnyAnalysis, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.model import Model
from inlavb._types import Array

NUMBERS_AT_ONCE = 2_000_000
_FEWEST_SOLVES = 40  # A selected inverse on a wider pattern costs this many solves, and more if its columns are long.


def factorise_points(
    model: Model, integration: Integration, members: Array | slice, analysis: AnyAnalysis | None = None
) -> Gaussian:
    """The Gaussians at some of the points, on the model's pattern or a wider one."""
    places = np.arange(len(integration.points))[members]
    precision = np.array([integration.points[place].precision_in(model) for place in places])
    if analysis is not None:
        wider = np.zeros((len(precision), len(analysis.pattern)))
        wider[:, analysis.pattern.positions(model.pattern.rows, model.pattern.columns)] = precision
        precision = wider
    return model.gaussian(model.at(integration.theta[places]), precision, analysis)


def covariance_columns(gaussian: Gaussian, size: int, nodes: Array) -> Array:
    """By member, node and each of `nodes`."""
    units = np.zeros((len(gaussian.log_determinant), size, len(nodes)))
    units[:, nodes, np.arange(len(nodes))] = 1
    return gaussian.solve(units)


class Covariances:
    """Between pairs of nodes. Those outside the model's pattern take a factorisation at each point.

    Most often they all lie in a few columns, such as the coefficients' or a last period's, which take a solve each.
    Otherwise they come from the selected inverse on a wider pattern.
    """

    def __init__(self, model: Model, integration: Integration, rows: Array, columns: Array) -> None:
        self._model = model
        self._integration = integration
        own = model.pattern
        low = np.minimum(rows, columns)
        high = np.maximum(rows, columns)
        self._positions = own.positions(low, high)
        self._missing = np.flatnonzero((own.rows[self._positions] != low) | (own.columns[self._positions] != high))
        self.kept = not len(self._missing)
        self._wider: AnyAnalysis | None = None
        if self.kept:
            return
        low, high = low[self._missing], high[self._missing]
        degrees = np.bincount(np.r_[low, high])
        ends = np.where(degrees[low] > degrees[high], low, high)
        self._others = low + high - ends
        self._solved, self._sides = np.unique(ends, return_inverse=True)
        if len(self._solved) > _FEWEST_SOLVES + model.analysis.operations / (3 * model.analysis.entries):
            self._wider = model.analyse(Pattern(own.size, np.r_[own.rows, low], np.r_[own.columns, high]))
            self._sides = self._wider.pattern.positions(low, high)

    @property
    def numbers(self) -> int:
        """How many a point needs in memory."""
        return len(self._positions) + (0 if self.kept else 4 * (self._wider or self._model.analysis).entries)

    def at(self, places: Array) -> Array:
        """By point and pair."""
        found = np.empty((len(places), len(self._positions)))
        for row, place in zip(found, places):
            row[:] = self._integration.points[place].covariance.take(self._positions)
        if self.kept:
            return found
        gaussian = factorise_points(self._model, self._integration, places, self._wider)
        if self._wider is not None:
            found[:, self._missing] = gaussian.selected_covariance()[:, self._sides]
            return found
        step = max(8, NUMBERS_AT_ONCE // (len(places) * self._model.size))
        for start in range(0, len(self._solved), step):
            columns = covariance_columns(gaussian, self._model.size, self._solved[start : start + step])
            some = np.flatnonzero(self._sides // step == start // step)
            found[:, self._missing[some]] = columns[:, self._others[some], self._sides[some] - start]
        return found
