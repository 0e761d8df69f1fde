"""A formula's latent terms: their names, options and inputs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.cleaning import as_declared, is_geometry, refuse_numbers_as_text
from inlavb._formula.frame import Frame
from inlavb._formula.names import plain_name
from inlavb._formula.options import read_covariates
from inlavb._formula.parse import ON_A_LINE, TermText, as_column, column_name
from inlavb.latent._base import Choice, Effect, Projection, Rows, naming, term_error
from inlavb.latent._compose import build_effect
from inlavb.latent._registry import find_model
from inlavb.priors._defaults import Defaults

SAVED_CHOICE = "saved_choice"  # The option by which a loaded fit hands a term its earlier choice of nodes.
_BY_ROW = ("by", "group", "replicate")


class Term:
    """One `f(...)`. `build` makes its `effect`, once its name is settled."""

    effect: Effect
    among_fixed = False  # Whether it counts as one of the "fixed" parts of the predictor.

    def __init__(self, text: TermText, frame: Frame) -> None:
        self.text, self._state = text, {}  # type: ignore[var-annotated]
        self.name = "space" if len(text.columns) == 2 else column_name(text.columns[0])
        model = text.options.get("model", "")
        if model.isidentifier() and model not in frame.scope:
            raise term_error(
                self.name, f'there is no variable {model}. Put a model\'s name in quotes: model="{model}".'
            )
        with naming(self.name):
            self.options: dict[str, Any] = {
                option: frame.value(expression, scope_first=True)
                for option, expression in text.options.items()
                if option not in _BY_ROW
            }
        self.by_row = {
            role: column_option(text.options[role], frame)
            for role in _BY_ROW
            if text.options.get(role, "None") != "None"
        }
        self._choice: Choice | None = self.options.pop(SAVED_CHOICE, None)
        if self._choice is None and self.options.get("constraints") is not None:
            self._choice = {}  # They have a column for each of the usual nodes.
        self._free = self._choice is None
        self.named = "name" in self.options
        self.name = self.options.pop("name", self.name)
        if not isinstance(self.name, str) or not self.name:
            raise InlavbError(f"In {text.text}, name= must be text.")
        self.given_model = self.options.pop("model", "iid")
        self.model = find_model(self.given_model, self.name)
        if len(text.columns) > 1 + self.model.spatial:
            wanted = "two coordinates or a geometry" if self.model.spatial else "one column"
            raise term_error(self.name, f"this model takes {wanted}. Name the options, as in f(x, model='rw2', by=z).")

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        options = {"constrain": False} | self.options if carries_level else self.options
        if "by" in self.by_row:
            size = float(np.sqrt(np.mean(self._by(observed) ** 2)))
            if not size:
                raise term_error(self.name, f"by={self.by_row['by']} is 0 on every row with a response. Drop the term.")
            defaults = replace(defaults, scale=defaults.scale / size)
        if "slopes" not in (self._choice or {}):
            given = [option for option in self.model.formula_options if options.get(option) is not None]
            with naming(self.name):
                options = options | {option: read_covariates(option, options[option], observed) for option in given}
        rows = self.rows(observed)
        all_rows = rows if everything is observed else self.rows(everything)
        self._inputs, self.defaults, self._options = (rows, all_rows), defaults, options
        self._build()

    def _build(self) -> None:
        self.effect = build_effect(self.model, self.name, *self._inputs, self.defaults, self._options, self._choice)
        if "by" in self.by_row:
            self.effect.description += f", by {plain_name(self.by_row['by'])}"

    @property
    def provisional(self) -> bool:
        """Whether its nodes await a pilot fit."""
        return self._free and self.effect.provisional

    def rebuild(self, choice: Choice) -> None:
        self._choice = choice
        self._build()

    def widen(self, frame: Frame) -> None:
        """Add the nodes that the rows of another formula, which shares this term, need."""
        more = self.rows(frame)
        if self.effect.project(more).extended is not None:
            with naming(self.name):
                self._inputs = _stacked(self._inputs[0], more), _stacked(self._inputs[1], more)
            self._build()

    def rows(self, frame: Frame) -> Rows:
        geometry = frame.column(f"`{frame.geometry}`") if frame.geometry else None
        with naming(self.name):
            columns = [self._column(expression, frame, geometry) for expression in self.text.columns]
            copies = {
                role: frame.complete(expression, f"The {role}", self._state)
                for role, expression in self.by_row.items()
                if role != "by"
            }
        return Rows(columns, geometry=geometry, **copies)

    def _column(self, expression: str, frame: Frame, geometry: pd.Series | None) -> pd.Series:
        name, alone = plain_name(expression), len(self.text.columns) == 1
        if self.model.spatial and alone and name.isidentifier() and name not in frame.columns:
            if geometry is None:
                raise InlavbError(
                    f"{name!r} is no column, and the data has no geometry for it to stand for. Use a GeoDataFrame, "
                    "or name two coordinates, as in f(x, y, model=...)."
                )
            return geometry
        column = frame.complete(expression, "The coordinate" if self.model.spatial else "The column", self._state)
        if not alone or self.given_model in ON_A_LINE:
            refuse_numbers_as_text(column, "The column" if alone else "The coordinate", "")
        if self.model.spatial and alone and not is_geometry(column) and not self.model.also_labels:
            raise InlavbError(f"the column {name!r} is not geometry. Name two coordinates, as in f(x, y, model=...).")
        if not self.model.spatial and is_geometry(column):
            raise InlavbError(f"this model takes a column of labels or numbers, but {name!r} is geometry. Name one.")
        if not alone and is_geometry(column):
            raise InlavbError(f"{name!r} is geometry, which gives both coordinates. Name it alone.")
        return column

    def _by(self, frame: Frame) -> np.ndarray:
        with naming(self.name):
            column = frame.complete(self.by_row["by"], "The covariate", self._state)
            refuse_numbers_as_text(column, "The covariate", "")
            if column.dtype.kind not in "iufb":
                raise InlavbError(f"by={column.name} must be numeric. For an effect in each level, use replicate=.")
        return column.to_numpy(dtype=float)

    def project(self, frame: Frame) -> Projection:
        projection = self.effect.project(self.rows(frame))
        if "by" in self.by_row:
            projection = replace(projection, weights=projection.weights * self._by(frame)[:, None])
        return projection


def joined(columns: Sequence[pd.Series]) -> pd.Series:
    """One column from several frames, end to end."""
    kinds = [getattr(column.dtype, "categories", column).dtype.kind in "iufb" for column in columns]
    if len(set(kinds)) > 1:
        raise InlavbError(
            f"the column {columns[0].name!r} holds numbers in one frame and not in another. Give it one type."
        )
    return pd.concat(columns, ignore_index=True)


def _stacked(first: Rows, second: Rows) -> Rows:
    def both(one: Any, other: Any) -> Any:
        return None if one is None or other is None else joined([as_declared(one), as_declared(other)])

    columns = [both(*pair) for pair in zip(first.columns, second.columns)]
    rest = (both(getattr(first, role), getattr(second, role)) for role in ("group", "replicate", "geometry"))
    return Rows(columns, *rest)


def column_option(expression: str, frame: Frame) -> str:
    """A variable of the caller's may hold the column's name."""
    named = frame.scope.get(expression) if expression not in frame.columns else None
    return f"`{named}`" if isinstance(named, str) else as_column(expression)


def settle_names(terms: Sequence[Term], prefix: str, reserved: Sequence[str]) -> None:
    """Terms on one column take their model's name too."""
    counts = Counter(term.name for term in terms if not term.named)
    for term in terms:
        if not term.named and counts[term.name] > 1:
            model = (
                term.given_model
                if isinstance(term.given_model, str)
                else getattr(term.given_model, "__name__", type(term.given_model).__name__)
            )
            term.name = f"{term.name}_{model}"
    for name, count in Counter([*reserved, *(term.name for term in terms)]).items():
        if count > 1:
            raise InlavbError(f"Two terms are named {name!r}. Give one of them another, with f(..., name='...').")
    for term in terms:
        term.name = prefix + term.name
