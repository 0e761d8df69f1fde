"""Whether an expression means on new rows what it meant in the fit. `scale(x)` does, and `x - x.mean()` does not."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.names import names_in
from inlavb._types import Array


class Rows(Protocol):
    """What a replay needs of a `Frame`, which itself keeps replays."""

    @property
    def columns(self) -> dict[str, pd.Series]: ...

    def __len__(self) -> int: ...

    def value(self, expression: str, state: dict | None = None) -> Any: ...


class Replay:
    """`state` is what the expression's transforms learn from the rows of `fitted`."""

    def __init__(self, expression: str, fitted: Rows, state: dict) -> None:
        self.expression, self._fitted, self.state = expression, fitted, state
        self._names = [name for name in names_in(expression) if name in fitted.columns]

    def check(self, frame: Rows) -> None:
        fitted = self._fitted
        if frame is fitted or self._goes_by_row:
            return
        if self._names and all(fitted.columns[name].equals(frame.columns.get(name)) for name in self._names):
            return
        raise InlavbError(
            f"{self.expression!r} does not follow from each row alone, so it would mean something else on new rows "
            "or on rows without a response. Compute it as a column of the data first, or use center(), scale(), "
            "poly() or bs(), which remember the fit."
        )

    @cached_property
    def _goes_by_row(self) -> bool:
        """Evaluate it on parts of the fitted rows. Its two extremes, each alone, expose a mean, a rank or a cut."""
        if ".codes" in self.expression:  # These count the categories that happen to be present.
            return False
        count = len(self._fitted)
        try:
            whole = self._on(np.arange(count))
            order = whole[:, 0] if whole.dtype.kind == "f" else pd.factorize(whole[:, 0])[0]
            for rows in (np.full(2, order.argmin()), np.full(2, order.argmax()), np.arange(count)[::-2]):
                part, wanted = self._on(rows), whole[rows]
                if part.shape != wanted.shape:
                    return False
                numeric = whole.dtype.kind == part.dtype.kind == "f"
                slack = 1e-9 * np.abs(whole).max(axis=0) if numeric else 0
                if not (np.abs(part - wanted) <= slack if numeric else part == wanted).all():
                    return False
        except (InlavbError, IndexError):
            return False
        return True

    def _on(self, rows: Array) -> Array:
        columns = {name: self._fitted.columns[name].iloc[rows].reset_index(drop=True) for name in self._names}
        frame = replace(self._fitted, columns=columns, labels=pd.RangeIndex(len(rows)))  # type: ignore[type-var]
        return _table(frame.value(self.expression, deepcopy(self.state)))


def _table(value: Any) -> Array:
    value = getattr(value, "__wrapped__", value)
    table = np.column_stack(list(value.values()) if isinstance(value, Mapping) else [np.asarray(value)])
    return table.astype(float if table.dtype.kind in "iufb" else object)
