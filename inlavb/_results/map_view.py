"""What a map shows of a table."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, suggestion


@dataclass(frozen=True)
class View:
    """One `column`, perhaps as `ratios`, or else the chance of an `exceedance`, which a table holds as "above"."""

    column: str = "mean"
    ratios: bool = False
    exceedance: float | None = None

    def __post_init__(self) -> None:
        if self.column not in COLUMNS:
            raise InlavbError(f"The table has no column {self.column!r}. {suggestion(self.column, COLUMNS)}")
        if self.exceedance is not None:
            if not isinstance(self.exceedance, Real) or not (0 if self.ratios else -np.inf) < self.exceedance < np.inf:
                raise InlavbError(f"exceedance={self.exceedance!r:.40} must be one number, and as a ratio above 0.")
            if self.column != "mean":
                raise InlavbError("column= and exceedance= both say what to map. Give one of them.")
        if self.ratios and self.column in ("sd", "mode"):
            raise InlavbError(f"Only quantiles carry over to ratios, and column={self.column!r} is none. Use 'q0.5'.")

    @property
    def option(self) -> str:
        return "exceedance=" if self.exceedance is not None else "ratios=" if self.ratios else "column="

    @property
    def level(self) -> float | None:
        """The threshold on the scale of the link."""
        return np.log(self.exceedance) if self.ratios and self.exceedance is not None else self.exceedance

    @property
    def centre(self) -> float | None:
        return None if self.exceedance is not None or self.column == "sd" else float(self.ratios)

    def values(self, table: pd.DataFrame) -> pd.Series:
        if self.exceedance is not None:
            return table["above"].clip(0, 1)
        return np.exp(table[self._quantile]) if self.ratios else table[self.column]

    def label(self, key: str) -> str:
        quantity = f"{'ratio for' if self.ratios else 'effect of'} {key}"
        if self.exceedance is not None:
            return f"P({quantity} > {self.exceedance:g})"
        return f"{quantity} ({self._quantile if self.ratios else self.column})"

    @property
    def _quantile(self) -> str:
        """The exponential of a mean is no mean, so the median stands in."""
        return "q0.5" if self.column == "mean" else self.column
