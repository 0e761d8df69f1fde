"""Modes of the field that share a θ, as when Student noise can call either of two crowds of rows the outliers."""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.hyper.search import Peak
from inlavb._model.model import Model
from inlavb._types import Array


@dataclass(frozen=True)
class Rivals:
    """shifts: each mode's field less the first's, a row each.

    pulls, levels: the linear functions of a field whose greatest names the nearest mode, in the first's metric.
    """

    shifts: Array
    pulls: Array
    levels: Array

    @classmethod
    def of(cls, model: Model, peaks: list[Peak]) -> "Rivals":
        fields = np.array([peak.point.state[: model.size] for peak in peaks])
        shifts = fields - fields[0]
        pulls = shifts @ model.pattern.matrix(peaks[0].point.precision_in(model))
        return cls(shifts, pulls, np.vecdot(pulls, fields[0] + shifts / 2))

    def nearest(self, fields: Array) -> Array:
        return np.argmax(fields @ self.pulls.T - self.levels, axis=1)
