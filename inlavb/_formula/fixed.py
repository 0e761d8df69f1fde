"""The fixed effects' matrix, by formulaic, with the checks that it leaves out."""

import re
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows, suggestion
from inlavb._formula.cleaning import is_geometry, refuse_numbers_as_text, tidy_column, whole_as_integers
from inlavb._formula.frame import Frame, is_awkward, refuse_gaps
from inlavb._formula.parse import fills_gaps, masked, names_in, plain_name
from inlavb._formula.replay import Replay
from inlavb._machine import memory_limit
from inlavb._types import Array

# An expression that may want text: it makes a factor, quotes a label, or calls a method or a conversion.
_TAKES_TEXT = re.compile(r"\bC\(|['\"]|(?<!\bnp)\.[^\W\d]")


class FixedColumns:
    """The encoding learnt from the observed rows, which `matrix` replays on others."""

    def __init__(self, text: str, frame: Frame) -> None:
        self.text = text
        frame.require(text)
        try:
            self._spec: Any = formulaic.Formula(text)
            parts = {factor.expr: factor.eval_method.value for term in self._spec for factor in term.factors}
        except Exception as error:
            _refuse_awkward(text, frame)
            raise InlavbError(f"The fixed effects {text!r} could not be read: {_reason(error)}") from None
        self.main_effects = [term.factors[0].expr for term in self._spec if len(term.factors) == 1]
        self._kinds = {name: _kind(frame.columns[name]) for name in names_in(text) if name in frame.columns}
        self._categories = {
            name: frame.columns[name].dtype for name in self._kinds if self._kinds[name] == "categories"
        }
        bare = [name for name, method in parts.items() if method == "lookup"]
        computed = [expression for expression, method in parts.items() if method == "python"]
        self._computed = computed
        for name in bare:
            _check_bare(name, frame)
        for expression in computed:
            if "Q(" not in expression:
                frame.refuse_foreign(expression)
        self._booleans = {name for name in self._kinds if frame.columns[name].dtype.kind == "b"}
        self._uses = {name: [use for use in computed if name in names_in(use)] for name in self._kinds}
        self._may_be_missing = {
            name for name, uses in self._uses.items() if name not in bare and all(map(fills_gaps, uses))
        }
        for name, uses in self._uses.items():
            if not all(_TAKES_TEXT.search(use) or _calls_own(use, frame) for use in uses):
                refuse_numbers_as_text(frame.columns[name].set_axis(frame.labels), "The covariate", "")
        self._refuse_huge(frame, list(parts))
        built = self._build(self._prepare(frame))
        self._spec, self.names = built.model_spec, list(built.model_spec.column_names)
        self.observed = self._finite(built, frame)
        self._refuse_single_levels()
        replayed = [*computed, *(name for name in bare if name not in self._kinds)]
        self._replays = [Replay(expression, frame, self._spec.transform_state) for expression in replayed]

    def matrix(self, frame: Frame) -> Array:
        frame.require(self.text)
        for name, kind in self._kinds.items():
            if name not in frame.columns:
                raise InlavbError(f"The data has no column {name!r}, which the fit read. Add it.")
            if kind == "numbers" and _kind(frame.columns[name]) == "text":
                refuse_numbers_as_text(frame.columns[name].set_axis(frame.labels), "The covariate", "")
                raise InlavbError(f"The covariate {name!r} held numbers in the fit, but now holds text. Convert it.")
        for replay in self._replays:
            replay.check(frame)
        frame = self._prepare(frame)
        self._refuse_new_levels(frame)
        return self._finite(self._build(frame), frame)

    def _prepare(self, frame: Frame) -> Frame:
        return replace(frame, columns={name: self._prepared(name, frame) for name in self._kinds})

    def _prepared(self, name: str, frame: Frame) -> pd.Series:
        """A column in the type that the fit had."""
        column, uses = frame.columns[name], self._uses[name]
        if name not in self._may_be_missing and not is_geometry(column):
            refuse_gaps(column.set_axis(frame.labels), "The covariate")
        if name in self._categories:
            known = column.dropna().isin(self._categories[name].categories).all()
            return column.astype(object).astype(self._categories[name] if known else "category")
        if _kind(column) == "categories":
            column = tidy_column(column.astype(object))
        if name in self._booleans and column.isin((0, 1)).all():
            return column.astype(bool)
        if column.dtype.kind == "b":
            column = column.astype(np.int64)
        if any(use.startswith("C(") for use in uses):
            return whole_as_integers(column)
        # Products of integers overflow without a word.
        return column.astype(float) if column.dtype.kind == "i" and any("*" in use for use in uses) else column

    def _build(self, frame: Frame) -> Any:
        columns = frame.columns
        data = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
        options = {} if hasattr(self, "names") else {"output": "numpy", "na_action": "ignore", "materializer": "pandas"}
        try:
            with np.errstate(all="ignore"):
                for code in self._computed:
                    frame.vet(code, frame.context() | columns)
                return self._spec.get_model_matrix(data, context=frame.context(), **options)
        except Exception as error:
            if isinstance(error.__cause__, InlavbError):
                raise InlavbError(f"In {self.text!r}, {error.__cause__}") from None
            _refuse_awkward(self.text, frame)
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
                self._levels_of(expression, frame)
        return matrix

    def _levels_of(self, expression: str, frame: Frame) -> pd.Series:
        if expression in frame.columns:
            return frame.complete(f"`{expression}`", "The covariate")
        values = frame.value(expression, self._spec.transform_state)
        column = frame.series(values, plain_name(expression)).set_axis(frame.labels)
        refuse_gaps(column, "The covariate")
        return column

    def _factors(self) -> list[tuple[str, list]]:
        states = self._spec.encoder_state.items()
        return [(expression, state["categories"]) for expression, (_, state) in states if "categories" in state]

    def _refuse_new_levels(self, frame: Frame) -> None:
        for expression, levels in self._factors():
            values = self._levels_of(expression, frame)
            # As strict as formulaic's own matching, which takes what it does not find for the reference level.
            new = pd.Index(list(levels)).get_indexer(pd.Index(values.to_numpy()).infer_objects()) < 0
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


def _calls_own(expression: str, frame: Frame) -> bool:
    return any(callable(frame.scope.get(name)) for name in _called(expression))


def _called(text: str) -> list[str]:
    return re.findall(r"(?<![\w.])(\w+)\s*\(", masked(text))


def _refuse_awkward(text: str, frame: Frame) -> None:
    for name in filter(frame.columns.__contains__, names_in(text)):
        in_call = re.search(rf"\w\([^)]*(?<!\w){re.escape(name)}(?!\w)", text)
        if (is_awkward(name) and in_call) or name in _called(text):
            raise InlavbError(f"In {text!r}, the name of the column {name!r} clashes with Python or a call. Rename it.")


def _check_bare(name: str, frame: Frame) -> None:
    if name not in frame.columns:
        if getattr(frame.scope.get(name), "ndim", 0) == 2:
            return
        if name.partition(".")[0] in frame.columns:
            raise InlavbError(f"{name} is Python, so write I({name}) for a number, or C({name}) for a factor.")
        raise InlavbError(f"The data has no column {name!r}. {suggestion(name, frame.available)}")
    column = frame.columns[name].set_axis(frame.labels)
    refuse_numbers_as_text(column, "The covariate", f", or write C({name}) if these are categories")
    if _kind(column) == "other" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        raise InlavbError(
            f"The covariate {name!r} is of type {column.dtype}, which has no slope. Turn it into a number, such as "
            f"days since the start, or use it in a term such as f({name}, model=...)."
        )


def _reason(error: Exception) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0] or type(error).__name__
