"""The strata of a Cox model: which one each row is in, and the coefficients for their levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.linalg

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._machine import memory_limit
from inlavb._types import Array
from inlavb.latent._iid import Levels

_ROUNDING = 1e-9  # Of a column's largest value: what varies by less within strata is constant there.


class Strata:
    """The combinations of some columns' labels that the fitted rows have, in order. Several are labelled "a:b"."""

    def __init__(self, columns: Sequence[str], frame: Frame) -> None:
        self.columns = list(columns)
        self._levels = [Levels(column) for column in self._read(frame)]
        self._combinations = self._codes(frame).unique().sort_values()
        self.labels = self._levels[0].labels if len(columns) == 1 else self._joined_labels()

    def _read(self, frame: Frame) -> list[pd.Series]:
        return [frame.complete(f"`{name}`", "The stratum") for name in self.columns]

    def _codes(self, frame: Frame) -> pd.MultiIndex:
        codes = [levels.locate(column)[0] for levels, column in zip(self._levels, self._read(frame))]
        return pd.MultiIndex.from_arrays(codes)

    def _joined_labels(self) -> pd.Index:
        parts = [levels.labels[self._combinations.get_level_values(place)] for place, levels in enumerate(self._levels)]
        labels = pd.Index([":".join(map(str, row)) for row in zip(*parts)])
        if not labels.is_unique:  # The labels hold colons themselves.
            labels = pd.Index([":".join(map(repr, row)) for row in zip(*parts)])
        return labels.rename(":".join(self.columns))

    def locate(self, frame: Frame) -> Array:
        """Each row's position among the `labels`."""
        places = self._combinations.get_indexer(self._codes(frame))
        if (new := places < 0).any():
            values = [column[new] for column in self._read(frame)]
            unknown = values[0] if len(values) == 1 else [":".join(map(str, row)) for row in zip(*values)]
            raise InlavbError(
                f"The stratum {listing(list(dict.fromkeys(unknown)))} in {name_rows(frame.labels[new])} had no data "
                "in the fit, so it has no baseline. Drop it."
            )
        return places


def with_levels(fixed: FixedColumns, strata: Strata, frame: Frame) -> FixedColumns:
    """Each stratum's baseline sums to zero, so its level must be a coefficient. This adds those that `fixed` lacks."""
    if len(strata.labels) < 2:
        return fixed
    if len(strata.columns) > 1:
        extended = _WithIndicators(fixed, strata, frame)
        return extended if len(extended.names) > len(fixed.names) else fixed
    (name,) = strata.columns
    present = {effect.replace("`", "") for effect in fixed.main_effects}
    is_factor = len(strata.labels) == 2 or frame.columns[name].dtype.kind == "O"
    if f"C({name})" in present or (name in present and is_factor):
        return fixed
    return FixedColumns(f"{fixed.text} + C(`{name}`)", frame, fixed.given_prior)


class _WithIndicators(FixedColumns):
    """Some fixed effects, and then an indicator for each stratum whose level they cannot make."""

    def __init__(self, fixed: FixedColumns, strata: Strata, frame: Frame) -> None:
        vars(self).update(vars(fixed))
        self._fixed = fixed
        self._strata = strata
        count = len(strata.labels)
        if 32.0 * count * max(len(frame), 4 * count) > memory_limit():
            raise InlavbError(
                f"strata={strata.columns} makes {count:,} strata on {len(frame):,} rows, which is too large for "
                f"memory. Use fewer columns, or a frailty such as (1 | {strata.labels.name})."
            )
        codes = strata.locate(frame)
        self._own = np.setdiff1d(np.arange(count), _reference_strata(fixed.observed, codes))
        self.names = [*fixed.names, *(f"C({strata.labels.name})[T.{label}]" for label in strata.labels[self._own])]
        self.observed = np.hstack([fixed.observed, codes[:, None] == self._own])

    def matrix(self, frame: Frame) -> Array:
        return np.hstack([self._fixed.matrix(frame), self._strata.locate(frame)[:, None] == self._own])


def _reference_strata(matrix: Array, codes: Array) -> Array:
    """One stratum for each combination of the columns that is constant within strata, such as the intercept."""
    if not matrix.shape[1]:
        return np.zeros(0, np.int64)
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    means = pd.DataFrame(scaled).groupby(codes).mean().to_numpy()
    _, spreads, directions = np.linalg.svd(np.linalg.qr(scaled - means[codes], mode="r"))
    varying = np.count_nonzero(spreads > _ROUNDING * np.sqrt(len(codes)))
    levels = scipy.linalg.orth(means @ directions[varying:].T, _ROUNDING)
    # Pivoting takes the largest row first. The slight tilt breaks ties in favour of the earliest stratum.
    tilted = levels.T * np.linspace(1 + 1e-6, 1, len(levels))
    return scipy.linalg.qr(tilted, mode="r", pivoting=True)[1][: levels.shape[1]]
