"""The covariates along which a Matérn field's log sd or log range varies, at the vertices of its mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, name_rows, warn
from inlavb._types import Array, Values
from inlavb.priors._base import Parameter
from inlavb.priors._standard import Normal

_ROUNDING = 1e-9  # Relative. Values that differ by less are the same.
_NOTABLE = 0.01  # Of a covariate's sd: a difference between rows at one place that draws a warning.
_TIE = 1e-4  # Relative. A vertex as near to several places as this takes their mean, so that rounding decides nothing.


@dataclass(frozen=True, eq=False)
class Slopes:
    """log quantity(s) = log quantity + Σ slope · covariate(s), where each covariate is centred on the data's places.

    names: of the slopes, such as "sd:depth".
    matrix: a row of centred covariates for each vertex.
    spreads: their sds over the data's places.
    """

    names: list[str]
    matrix: Array
    spreads: Array

    @classmethod
    def of(cls, option: str, covariates: pd.DataFrame, points: Array, vertices: Array) -> "Slopes":
        """Each vertex takes the covariates of the nearest of the `points`, which have a row of them each."""
        from scipy.spatial import KDTree

        places, codes = np.unique(points, axis=0, return_inverse=True)
        means = covariates.groupby(codes.ravel()).mean().to_numpy()
        spreads = means.std(axis=0)
        for column, name in enumerate(covariates):
            if spreads[column] <= _ROUNDING * np.abs(means[:, column]).max():
                raise InlavbError(f"{name!r} in {option}= is the same at every place, so it has no slope. Drop it.")
            gaps = np.abs(covariates[name].to_numpy() - means[codes.ravel(), column])
            if (unequal := gaps > _NOTABLE * spreads[column]).any():
                warn(
                    f"The covariate {name!r} in a field's {option}= differs between rows at one place, as in "
                    f"{name_rows(covariates.index[unequal])}. The field has one {option} there, so it takes their "
                    "mean. Give a covariate of the place alone."
                )
        distances, nearest = KDTree(places).query(vertices, range(1, 1 + min(4, len(places))))
        tied = (distances <= distances[:, :1] * (1 + _TIE))[:, :, None]
        matrix = (means[nearest] * tied).sum(axis=1) / tied.sum(axis=1) - means.mean(axis=0)
        return cls([f"{option}:{name}" for name in covariates], matrix, spreads)

    @classmethod
    def from_saved(cls, saved: Any, vertices: int) -> "Slopes":
        names = [str(name) for name in saved["names"]]
        matrix = np.asarray(saved["matrix"], float).reshape(vertices, len(names))
        return cls(names, matrix, np.asarray(saved["spreads"], float).reshape(len(names)))

    @property
    def parameters(self) -> list[Parameter]:
        """A priori, one sd of a covariate changes the quantity by a factor of about e."""
        units = (1 / self.spreads).tolist()
        return [Parameter(name, Normal(0, unit), 0.0, -np.inf, _unit=unit) for name, unit in zip(self.names, units)]

    def slopes(self, values: Values) -> Array:
        return np.column_stack([values[name] for name in self.names])

    def logs(self, values: Values) -> Array:
        """The log of the factor at each vertex, of shape (batch, vertices)."""
        return self.slopes(values) @ self.matrix.T

    def total(self, values: Values) -> Array:
        """The sum of `logs` over the vertices."""
        return self.slopes(values) @ self.matrix.sum(axis=0)
