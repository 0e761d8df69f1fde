"""Draws of the field from its skewed conditionals, at many integration points at once.

Adding Σ Aᵀ(ℓ‴ (u² − v)) / 6 to a Gaussian draw whose predictors are u, of variances v, gives every linear function the
third cumulant of `conditional/skewness.py`. That is a second-order transport.
"""

from functools import lru_cache, partial

import numpy as np

from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.posteriors.covariances import factorise_points
from inlavb._model.model import Model
from inlavb._model.owners import noise_by_owner, owner_batches
from inlavb._tasks import side_by_side
from inlavb._types import Array

_BATCH_NUMBERS = 600_000  # In the factors and rows of the points that are drawn at together.
_IN_CACHE = 60_000  # Draws times rows.
_TURN_NUMBERS = 2_000_000  # Draws times nodes.
# Nanoseconds for a point. With less, threads would wait for Python, and with more, each would hold much memory.
_THREADED_WORK = 5e5, 1e8


class Conditionals:
    """The factorised conditionals at some points."""

    def __init__(self, model: Model, integration: Integration, places: Array) -> None:
        points = [integration.points[place] for place in places]
        self._gaussian = factorise_points(model, integration, places)
        self._mean = np.array([point.mean for point in points])
        self._pulls = []
        if not len(points[0].thirds):
            return
        thirds = np.array([point.thirds for point in points], float) / 6
        covariance = np.array([point.covariance for point in points])
        self._centre = np.zeros(self._mean.shape)
        for block in (block.at(integration.theta[places]) for block in model.row_blocks):
            third, thirds = np.split(thirds, [len(block.design)], axis=1)
            self._pulls.append((block.design, third))
            self._centre -= block.design.transpose(third * block.products.variances(covariance))

    def draw(self, white: Array) -> Array:
        """From a row of noise for each point, or from any number for a lone one."""
        draws = self._gaussian.colour(white)
        if self._pulls:
            pull = np.zeros(draws.shape) + self._centre
            for design, third in self._pulls:
                step = len(draws) if len(third) > 1 else 1 + _IN_CACHE // max(third.size, 1)
                for some in (slice(start, start + step) for start in range(0, len(draws), step)):
                    moves = design.apply(draws[some])
                    moves *= moves
                    moves *= third
                    pull[some] += design.transpose(moves)
            draws += self._gaussian.solve(pull)
        draws += self._mean
        return draws


class FieldDraws:
    """It keeps the last factors, for draws that come point after point in several calls."""

    def __init__(self, model: Model, integration: Integration) -> None:
        self._model = model
        self._conditionals = lru_cache(1)(lambda places: Conditionals(model, integration, np.array(places)))

    def __call__(self, owners: Array, generator: np.random.Generator) -> Array:
        """A field from the conditional at each of these points. The number of threads changes none."""
        model = self._model
        fields, for_pins = noise_by_owner(owners, model.size, len(model.constraints.pins), generator)

        def fill(places: Array, turns: Array) -> None:
            conditionals = self._conditionals(tuple(places))
            if len(places) == 1:
                for rows in np.array_split(turns[0], min(turns.size, 1 + turns.size * model.size // _TURN_NUMBERS)):
                    fields[rows] = conditionals.draw(np.hstack([fields[rows], for_pins[rows]]))
                return
            for rows, white in zip(turns, np.concatenate([fields[turns], for_pins[turns]], axis=2)):
                fields[rows] = conditionals.draw(white)

        lanes = model.analysis.lanes
        most = _BATCH_NUMBERS // (model.analysis.entries + model.row_count) // lanes * lanes
        calls = [partial(fill, *batch) for batch in owner_batches(owners, most)]
        if _THREADED_WORK[0] < model.work < _THREADED_WORK[1]:
            side_by_side(calls)
        else:
            for call in calls:
                call()
        return fields
