"""The columns that a formula reads, and the evaluation of its expressions on them."""

import ast
import builtins
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from inlavb._errors import InlavbError, listing, name_rows, suggestion
from inlavb._formula.cleaning import (
    active_geometry,
    gaps_in,
    holds_booleans,
    is_geometry,
    numbers,
    refuse_numbers_as_text,
    tidy_column,
)
from inlavb._formula.logic import remedy_for_logic
from inlavb._formula.names import (
    as_python,
    as_typed,
    calls_in,
    has_stand_in,
    is_plain,
    masked,
    names_in,
    plain_name,
    stand_in,
)
from inlavb._formula.parse import fills_gaps
from inlavb._formula.replay import Replay
from inlavb._formula.splines import natural_spline
from inlavb._labels import warn_of_rounded_ids
from inlavb._types import Array


def _interaction(*columns: pd.Series) -> pd.Series:
    joined = _spelt(columns[0])
    for column in columns[1:]:
        joined = joined + ":" + _spelt(column)
    return pd.Series(joined, dtype=object).where(np.all([column.notna().to_numpy() for column in columns], axis=0))


def _spelt(column: pd.Series) -> Array:
    """Labels as text, in which 1 and 1.0 are the same."""
    warn_of_rounded_ids(column)
    codes, labels = column.factorize(use_na_sentinel=False)
    words = [str(int(label) if isinstance(label, float) and label.is_integer() else label) for label in labels]
    return np.array(words, dtype=object)[codes]


def _categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """formulaic's `C`, which would only warn as it took a value outside `levels` for the reference level."""
    if levels is not None:
        values = pd.Series(getattr(data, "__wrapped__", data)).drop_duplicates()
        listed = set(levels)
        if left_out := [value for value in values if value not in listed]:
            raise InlavbError(f"levels= leaves out {listing(left_out)}. List every level.")
    return C(data, contrasts, levels=levels, **options)


_PROVIDED = {**TRANSFORMS, "C": _categorical, "sqrt": np.sqrt, "_interaction": _interaction}
# These count only where they are called, so a variable of the caller's with such a name can still be read.
_CALLED_ONLY = {"ns": natural_spline}
# The key under which the scope of an untrusted saved fit holds a check, for `Frame.vet`.
VETTER = "(vetter)"
# The key under which that of a fit that the first release misread holds what its transforms had learnt.
FIRST_STATE = "(first state)"
_LITERAL = re.compile(r"""True|False|None|[1-9][0-9]?|(["'])\w*\1""")


def _takes_columns(value: Any) -> bool:
    return callable(value) and getattr(value, "__module__", None) != "math"


def capture(text: str, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables that a formula may read. Keeping only these lets the rest be freed."""
    words = re.findall(r"[^\W\d]\w*", masked(text))
    return {name: scope[name] for name in (*words, *names_in(text), VETTER, FIRST_STATE) if name in scope}


@dataclass(frozen=True)
class Frame:
    """Tidy copies of some columns, under a plain range as their index. `labels` is the user's index.

    available: all the names that the user's frame has, for suggestions.
    geometry: the name of the active geometry.
    booleans: the columns of True and False that are held as floats for as long as they have gaps.
    """

    columns: dict[str, pd.Series]
    labels: pd.Index
    scope: Mapping[str, Any]
    available: tuple[str, ...]
    geometry: str | None = None
    booleans: frozenset[str] = frozenset()

    @classmethod
    def of(cls, data: pd.DataFrame, names: Iterable[str], scope: Mapping[str, Any]) -> "Frame":
        geometry, plain = active_geometry(data), pd.RangeIndex(len(data))
        columns = {}
        booleans = set()
        for name in dict.fromkeys([*names, *filter(None, [geometry])]):
            if name in data.columns:
                given = data[name]
                if given.ndim > 1:
                    raise InlavbError(f"The data has several columns named {name!r}. Rename or drop all but one.")
                columns[name] = tidy_column(given, plain)
                if columns[name].dtype.kind == "f" and holds_booleans(given):
                    booleans.add(name)
            elif name in data.index.names:
                columns[name] = tidy_column(pd.Series(data.index.get_level_values(name)))
        available = tuple(map(str, data.columns.tolist()))
        return cls(columns, data.index.copy(deep=True), scope, available, geometry, frozenset(booleans))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _has_plain_labels(self) -> bool:
        labels = self.labels
        return isinstance(labels, pd.RangeIndex) and (labels.start, labels.step, labels.name) == (0, 1, None)

    def labelled(self, name: str) -> pd.Series:
        """A column under the user's index, for a check that names rows. It may be no copy."""
        column = self.columns[name]
        return column if self._has_plain_labels else column.set_axis(self.labels)

    def with_columns(self, values: Mapping[str, Any]) -> "Frame":
        """Add the user's own arrays, one value a row, so that they follow the rows."""
        added = {name: self._as_column(column, name) for name, column in values.items()}
        return replace(self, columns=self.columns | added)

    def _as_column(self, values: Any, name: str) -> pd.Series:
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and not values.index.equals(self.labels):
            if values.index.is_unique and self.labels.isin(values.index).all():
                values = values.reindex(self.labels)
            elif not values.index.equals(pd.RangeIndex(len(self))):
                raise InlavbError(f"The index of {name!r} is not the data's. Align them, or pass .to_numpy().")
        return self.series(values, name)

    def series(self, values: Any, name: str, labelled: bool = False) -> pd.Series:
        """One value a row as a tidy column, under a plain range or, if `labelled`, the user's index."""
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, list | tuple) and any(map(pd.api.types.is_list_like, values[:1])):
            values = np.array(values, dtype=object)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        if np.ndim(values) != 1 or len(values) != len(self):
            raise InlavbError(
                f"{name!r} needs a value for each of the {len(self):,} rows, but has the shape {np.shape(values)}."
            )
        column = values if isinstance(values, pd.Series) else pd.Series(values)
        tidy = tidy_column(column, self.labels if labelled else pd.RangeIndex(len(self)))
        tidy.name = name
        return tidy

    def take(self, rows: Array) -> "Frame":
        """The rows at increasing positions."""
        if len(rows) == len(self):
            return self
        plain = pd.RangeIndex(len(rows))
        columns = {name: tidy_column(column.iloc[rows], plain) for name, column in self.columns.items()}
        columns |= {name: columns[name].astype(bool) for name in self.booleans if not columns[name].hasnans}
        return replace(self, columns=columns, labels=self.labels[rows])

    def context(self) -> dict[str, Any]:
        """What names that are no columns mean. A variable of the caller's does not hide a transform, as `scale` may."""
        own = {name: value for name, value in self.scope.items() if name not in _PROVIDED or _takes_columns(value)}
        return _PROVIDED | own

    def vet(self, code: str, names: Mapping[str, Any]) -> None:
        """Call this just before formulaic evaluates any Python, with the very text and names that it will get."""
        if VETTER in self.scope:
            self.scope[VETTER](code, names)

    def require(self, text: str) -> None:
        """Refuse a name that is neither a column nor a variable."""
        if re.search(r"\b(lambda|for)\b", masked(text)):  # These bind names of their own.
            return
        for name in names_in(text):
            value = self.scope.get(name, _PROVIDED.get(name, getattr(builtins, name, self)))
            alone = callable(value) and re.search(rf"(^|[-+*:/]|^\w*\()\s*{re.escape(name)}\s*($|[-+*:/)])", text)
            if (
                name not in self.columns
                and (value is self or alone)
                and name not in ("and", "or", "not", "in", "is", "if", "else")
            ):
                raise InlavbError(f"The data has no column {name!r}. {suggestion(name, self.available)}")

    def value(self, expression: str, state: dict | None = None, scope_first: bool = False) -> Any:
        """Evaluate Python. `state` holds what transforms such as `scale` learn, so that they replay on new data."""
        frame = self
        if "**" in expression and "**" in masked(expression):  # Powers of integers overflow without a word.
            whole = [name for name in self.read_by(expression) if self.columns[name].dtype.kind == "i"]
            frame = replace(self, columns=self.columns | {name: self.columns[name].astype(float) for name in whole})
        return frame.evaluate(expression, state, scope_first)

    def evaluate(self, expression: str, state: dict | None = None, scope_first: bool = False) -> Any:
        """As `value`, on the columns in the types that they have. All of a formula's Python runs here."""
        columns = {name: self.columns[name] for name in self.read_by(expression)}
        try:
            code, names = self._bind(expression, columns, scope_first)
            self.vet(code, names)
            if code in names and is_plain(code):  # Most of a term's options are a variable or a word.
                return names[code]
            if _LITERAL.fullmatch(code):
                return ast.literal_eval(code)
            with np.errstate(all="ignore"):
                return stateful_eval(code, names, None, state, None)
        except InlavbError:
            raise
        except Exception as error:
            self.require(expression)
            for name in columns:
                refuse_numbers_as_text(self.labelled(name), "The column", "")
            cause = remedy_for_logic(expression, error) or f"{type(error).__name__}: {as_typed(str(error))}"
            raise InlavbError(f"{expression!r} could not be evaluated: {cause}") from error

    def _bind(self, expression: str, columns: dict[str, pd.Series], scope_first: bool) -> tuple[str, dict[str, Any]]:
        """The expression as plain Python, and what its names stand for."""
        code = as_python(expression)
        context = self.context()
        values = columns | context if scope_first else context | columns
        names = dict(values)
        if has_stand_in(code):
            names |= {stand_in(name): value for name, value in values.items() if not is_plain(name)}
        for name in calls_in(code):
            function = context[name] if callable(context.get(name)) else _CALLED_ONLY.get(name)
            if function is not None and name in values and values[name] is not function:  # As in scale(scale).
                code = _read_as_stand_in(code, name)
                names[stand_in(name)] = values[name]
            if function is not None:
                names[name] = function
        if "Q(" in code:
            names["Q"] = values.__getitem__
        return code, names

    def read_by(self, text: str) -> list[str]:
        """The columns that an expression or formula reads."""
        return [name for name in names_in(text) if name in self.columns]

    def column(self, expression: str, state: dict | None = None) -> pd.Series:
        """An expression's value on each row, under the user's index. `state` keeps the meaning of its first use."""
        name = plain_name(expression)
        if name in self.columns and (name.isidentifier() or expression.strip() == f"`{name}`"):
            column = self.columns[name].copy()
            if not self._has_plain_labels:
                column.index = self.labels
            return column
        self.require(expression)
        self.refuse_foreign(expression)
        if state is not None:
            if not fills_gaps(expression):  # A comparison would turn a missing value into False.
                for read in self.read_by(expression):
                    if not is_geometry(self.columns[read]):
                        refuse_gaps(self.labelled(read), "The column")
            replay = state.setdefault(expression, Replay(expression, self, {}))
            replay.check(self)
            state = replay.state
        return self.series(self.value(expression, state), name, labelled=True)

    def refuse_foreign(self, expression: str) -> None:
        """Refuse a Series from inside an object of the caller's, unless its order must be that of the rows."""
        if self.read_by(expression):
            return
        value = self.value(expression)
        if isinstance(value, pd.Series) and not value.index.equals(self.labels):
            raise InlavbError(
                f"{expression!r} gives a Series whose index is not that of the rows. Make it a column of the data."
            )

    def complete(self, expression: str, role: str, state: dict | None = None) -> pd.Series:
        """As `column`, but refusing missing and infinite values."""
        column = self.column(expression, state)
        if not is_geometry(column):
            refuse_gaps(column, role)
        return column

    def numbers(self, expression: str, role: str, state: dict | None = None) -> Array:
        """An expression as finite numbers."""
        return numbers(self.complete(expression, role, state), role)

    def empty_rows(self, data: pd.DataFrame) -> Array:
        """Which rows of the user's frame hold nothing at all, as the end of a spreadsheet may."""
        empty = np.ones(len(self), dtype=bool)
        for column in self.columns.values():
            empty &= gaps_in(column)
        if empty.any():
            empty[empty] = data[empty].isna().all(axis=1).to_numpy()
        return empty


def _read_as_stand_in(code: str, name: str) -> str:
    """Tell a name that is read from the function of that name."""
    tree = ast.parse(code, mode="eval")
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id == name and node not in called:
            node.id = stand_in(name)
    return ast.unparse(tree)


def refuse_gaps(column: pd.Series, role: str) -> None:
    missing = gaps_in(column)
    if missing.any():
        raise InlavbError(
            f"{role} {column.name!r} is missing in {name_rows(column.index[missing])}. "
            "Fill in the values, or drop those rows: inlavb does neither for you."
        )
    if column.dtype.kind == "f" and np.isinf(column.to_numpy()).any():
        rows = name_rows(column.index[np.isinf(column.to_numpy())])
        raise InlavbError(f"{role} {column.name!r} is infinite in {rows}. Correct the values, or drop those rows.")
