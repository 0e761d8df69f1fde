"""The fixed effects' matrix, by formulaic, with the checks that it leaves out."""

import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.cleaning import is_geometry, refuse_numbers_as_text
from inlavb._formula.frame import Frame, refuse_gaps
from inlavb._formula.parse import names_in
from inlavb._machine import memory_limit
from inlavb._types import Array

_FILLS_GAPS = re.compile(r"fillna|isna|notna|isnull|notnull|isnan|nan_to_num|where")


class FixedColumns:
    """The encoding learnt from the observed rows, which `matrix` replays on others."""

    def __init__(self, text: str, frame: Frame) -> None:
        self.text = text
        frame.require(text)
        try:
            self._spec: Any = formulaic.Formula(text)
            factors = [factor.expr for term in self._spec for factor in term.factors]
        except Exception as error:
            raise InlavbError(f"The fixed effects {text!r} could not be read: {_reason(error)}") from None
        self.main_effects = [term.factors[0].expr for term in self._spec if len(term.factors) == 1]
        self._kinds = {name: _kind(frame.columns[name]) for name in names_in(text) if name in frame.columns}
        for name in filter(self._kinds.__contains__, factors):
            _check_bare(frame.columns[name].set_axis(frame.labels))
        self._refuse_huge(frame, factors)
        built = self._build(frame)
        self._spec, self.names = built.model_spec, list(built.model_spec.column_names)
        self.observed = self._finite(built, frame)
        self._refuse_single_levels()

    def matrix(self, frame: Frame) -> Array:
        frame.require(self.text)
        for name, kind in self._kinds.items():
            if name not in frame.columns:
                raise InlavbError(f"The data has no column {name!r}, which the fit read. Add it.")
            if kind == "numbers" and _kind(frame.columns[name]) == "text":
                refuse_numbers_as_text(frame.columns[name].set_axis(frame.labels), "The covariate", "")
                raise InlavbError(f"The covariate {name!r} held numbers in the fit, but now holds text. Convert it.")
        self._refuse_new_levels(frame)
        return self._finite(self._build(frame), frame)

    def _build(self, frame: Frame) -> Any:
        columns = {name: frame.columns[name] for name in self._kinds}
        for name, column in columns.items():
            if not _FILLS_GAPS.search(self.text) and not is_geometry(column):
                refuse_gaps(column.set_axis(frame.labels), "The covariate")
            if self._kinds[name] != "categories" and _kind(column) == "categories":
                columns[name] = column.astype(column.cat.categories.dtype if self._kinds[name] == "numbers" else object)
            elif self._kinds[name] == "categories" and _kind(column) != "categories":
                columns[name] = column.astype("category")
        data = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
        options = {} if hasattr(self, "names") else {"output": "numpy", "na_action": "ignore", "materializer": "pandas"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self._spec.get_model_matrix(data, context=frame.context(), **options)
        except Exception as error:
            for column in columns.values():
                refuse_numbers_as_text(column.set_axis(frame.labels), "The covariate", "")
            raise InlavbError(f"The fixed effects {self.text!r} could not be evaluated: {_reason(error)}") from error

    def _finite(self, built: Any, frame: Frame) -> Array:
        try:
            matrix = np.array(built, dtype=float, order="C").reshape(len(frame), len(self.names))
        except (TypeError, ValueError) as error:
            raise InlavbError(f"The fixed effects {self.text!r} must give a number for each row: {error}") from None
        bad = ~np.isfinite(matrix)
        if bad.any():
            column = int(bad.any(axis=0).argmax())
            raise InlavbError(
                f"The covariate {self.names[column]!r} is not finite in {name_rows(frame.labels[bad[:, column]])}. "
                "Look for a log of zero or less, a division by zero, or scale() of a constant."
            )
        for expression, _ in self._factors():  # formulaic would encode a missing level as the reference level.
            if expression not in frame.columns and not re.fullmatch(r"C\((\w+|`[^`]*`)(,.*)?\)", expression):
                frame.complete(expression, "The covariate")
        return matrix

    def _factors(self) -> list[tuple[str, list]]:
        states = self._spec.encoder_state.items()
        return [(expression, state["categories"]) for expression, (_, state) in states if "categories" in state]

    def _refuse_new_levels(self, frame: Frame) -> None:
        for expression, levels in self._factors():
            values = frame.complete(f"`{expression}`" if expression in frame.columns else expression, "The covariate")
            new = ~values.isin(levels).to_numpy()
            if new.any():
                raise InlavbError(
                    f"The factor {expression!r} has {listing(values[new].unique())} in {name_rows(frame.labels[new])}, "
                    f"but the rows with a response had only {listing(levels, 10)}. Correct or drop those rows, or "
                    "make it a random effect, which can predict a new group."
                )

    def _refuse_single_levels(self) -> None:
        for expression, levels in self._factors():
            if len(levels) < 2:
                raise InlavbError(
                    f"The covariate {expression!r} is constant ({listing(levels)}), so it has no effect. Drop it."
                )

    def _refuse_huge(self, frame: Frame, factors: list[str]) -> None:
        for name in self._kinds:
            if self._kinds[name] != "numbers" and name in factors or f"C({name})" in factors:
                levels = frame.columns[name].nunique()
                if 32.0 * levels * max(len(frame), 4 * levels) > memory_limit():
                    raise InlavbError(
                        f"The factor {name!r} has {levels:,} levels on {len(frame):,} rows, which is too large for "
                        f"memory as a fixed effect. Use (1 | {name})."
                    )


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    return "numbers" if column.dtype.kind in "iufb" else "text" if column.dtype == object else "other"


def _check_bare(column: pd.Series) -> None:
    name = column.name
    refuse_numbers_as_text(column, "The covariate", f", or write C({name}) if these are categories")
    if _kind(column) == "other" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        raise InlavbError(
            f"The covariate {name!r} is of type {column.dtype}, which has no slope. Turn it into a number, such as "
            f"days since the start, or use it in a term such as f({name}, model=...)."
        )


def _reason(error: Exception) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0] or type(error).__name__
