"""The coordinates in which the likelihood is kriged: θ's normal scores, but a field's roughness in place of its sd.

Data tell a Matérn field's sd / range^ν far better than either (Zhang 2004), and at a long range they tell nothing else.
The likelihood then has a cliff that runs diagonally in the sd and the range, but straight along this coordinate.
"""

from inlavb._distributions.marginal import marginal_from_draws
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array


class Inputs:
    def __init__(self, hypers: Hyperparameters, scores: Scores, draws: Array) -> None:
        """`draws` are scores that roughly follow the posterior."""
        self._scores = scores
        self._sds, self._ranges, self._powers = hypers.fields
        if len(self._sds):
            self._own = Scores.of([marginal_from_draws(column) for column in self._roughness(draws).T])

    def __call__(self, places: Array) -> Array:
        if not len(self._sds):
            return places
        inputs = places.copy()
        inputs[:, self._sds] = self._own.of_theta(self._roughness(places))
        return inputs

    def slopes(self, places: Array, slopes: Array) -> Array:
        """Those along the inputs, from those along the scores."""
        if not len(self._sds):
            return slopes
        stretches = self._scores.slopes(places)
        by_sd = slopes[:, self._sds] / stretches[:, self._sds]
        slopes = slopes.copy()
        slopes[:, self._sds] = by_sd * self._own.slopes(self(places)[:, self._sds])
        slopes[:, self._ranges] += by_sd * self._powers * stretches[:, self._ranges]
        return slopes

    def _roughness(self, places: Array) -> Array:
        theta = self._scores.theta(places)
        return theta[:, self._sds] - self._powers * theta[:, self._ranges]
