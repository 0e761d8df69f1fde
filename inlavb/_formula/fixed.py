"""The fixed effects' matrix, by formulaic, with the checks that it leaves out."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer

from inlavb._errors import InlavbError, listing, name_rows, suggestion
from inlavb._formula.aliasing import Aliasing, find_aliasing
from inlavb._formula.cleaning import is_geometry, refuse_numbers_as_text, tidy_column, whole_as_integers
from inlavb._formula.doubts.units import warn_of_units
from inlavb._formula.factors import Factors, reason
from inlavb._formula.frame import FIRST_STATE, Frame, refuse_gaps
from inlavb._formula.names import calls_in, names_in, plain_name, with_backticks
from inlavb._formula.parse import fills_gaps
from inlavb._formula.replay import Replay
from inlavb._labels import warn_of_rounded_ids
from inlavb._machine import memory_limit
from inlavb._types import Array
from inlavb.priors._base import Prior

# An expression that may want text: it makes a factor, quotes a label, or calls a method or a conversion.
_TAKES_TEXT = re.compile(r"\bC\(|['\"]|(?<!\bnp)\.[^\W\d]")
_SHIFTS_ROWS = re.compile(r"\b(lag|shift|diff|pct_change|rolling)\(")


class FixedColumns:
    """The encoding learnt from the observed rows, which `matrix` replays on others.

    given_prior: the user's prior for a coefficient, by its name. Only with it are aliased columns left out.
    parsed: the text's factors, if it has been parsed already.
    term_places: the positions among `names` of each term's columns.
    """

    def __init__(
        self,
        text: str,
        frame: Frame,
        given_prior: Callable[[str], Prior | None] | None = None,
        parsed: Factors | None = None,
    ) -> None:
        self.text = text = with_backticks(text, frame.columns)
        self.given_prior = given_prior
        frame.require(text)
        if parsed is None or parsed.text != text:
            parsed = Factors(text)
        self._parsed = parsed
        self._spec: Any = formulaic.ModelSpec(formulaic.Formula(parsed.terms), output="numpy", na_action="ignore")
        self._state: dict = {}
        self.main_effects = [term.factors[0].expr for term in parsed.terms if len(term.factors) == 1]
        self._learn_columns(frame)
        self._check_columns(frame)
        prepared = self._prepare(frame)
        if FIRST_STATE in frame.scope:
            self._state = frame.scope[FIRST_STATE](parsed.computed.values(), prepared)
        built = self._build(prepared)
        self._spec = built.model_spec
        self.names = list(self._spec.column_names)
        self.term_places = {str(term): list(places) for term, places in self._spec.term_indices.items()}
        self.observed = self._finite(built, frame)
        self._refuse_single_levels()
        self._aliasing = self._leave_out_aliased()
        variables = [name for name in parsed.bare if name not in self._kinds]
        replayed = [*parsed.computed.values(), *variables]
        self._replays = [Replay(expression, frame, self._state) for expression in replayed]

    def _learn_columns(self, frame: Frame) -> None:
        """The columns' types and uses, so that those of new rows can be read alike."""
        self._kinds = {name: _kind(frame.columns[name]) for name in frame.read_by(self.text)}
        self._categories = {
            name: frame.columns[name].dtype for name in self._kinds if self._kinds[name] == "categories"
        }
        self._booleans = {name for name in self._kinds if frame.columns[name].dtype.kind == "b"}
        computed = self._parsed.computed.values()
        self._uses = {name: [use for use in computed if name in names_in(use)] for name in self._kinds}
        self._may_be_missing = {
            name for name, uses in self._uses.items() if name not in self._parsed.bare and all(map(fills_gaps, uses))
        }

    def _check_columns(self, frame: Frame) -> None:
        for name in self._parsed.bare:
            _check_bare(name, frame)
        for expression in self._parsed.computed.values():
            if "Q(" not in expression:
                frame.refuse_foreign(expression)
        for name, uses in self._uses.items():
            column = frame.labelled(name)
            wants_numbers = not all(_TAKES_TEXT.search(use) or _calls_own(use, frame) for use in uses)
            if wants_numbers:
                refuse_numbers_as_text(column, "The covariate", "")
            if wants_numbers or name in self._parsed.bare or f"Q({name!r})" in uses:
                warn_of_units(column)
            if any(re.match(rf"C\(`?{re.escape(name)}`?[,)]", use) for use in uses):
                warn_of_rounded_ids(column)
        self._refuse_huge(frame)

    def _leave_out_aliased(self) -> Aliasing | None:
        factors = dict(self._factors())
        terms = [term for term in self._parsed.terms if any(factor.expr in factors for factor in term.factors)]
        if self.given_prior is None or sum(len(term.factors) for term in terms) < 2:
            return None
        places = [place for term in terms for place in self.term_places[str(term)]]
        aliasing = find_aliasing(self.observed, self.names, places, self.given_prior)
        if aliasing is not None:
            new_places = {old: new for new, old in enumerate(aliasing.kept)}
            self.names = [self.names[place] for place in aliasing.kept]
            self.observed = np.ascontiguousarray(self.observed[:, aliasing.kept])
            self.term_places = {
                term: [new_places[place] for place in places if place in new_places]
                for term, places in self.term_places.items()
            }
        return aliasing

    def matrix(self, frame: Frame) -> Array:
        frame.require(self.text)
        for name, kind in self._kinds.items():
            if name not in frame.columns:
                raise InlavbError(f"The data has no column {name!r}, which the fit read. Add it.")
            if kind == "numbers" and _kind(frame.columns[name]) == "text":
                refuse_numbers_as_text(frame.labelled(name), "The covariate", "")
                raise InlavbError(f"The covariate {name!r} held numbers in the fit, but now holds text. Convert it.")
        for replay in self._replays:
            replay.check(frame)
        frame = self._prepare(frame)
        self._refuse_new_levels(frame)
        matrix = self._finite(self._build(frame), frame)
        return matrix if self._aliasing is None else self._aliasing.reduce(matrix, frame.labels)

    def _prepare(self, frame: Frame) -> Frame:
        return replace(frame, columns={name: self._prepared(name, frame) for name in self._kinds})

    def _prepared(self, name: str, frame: Frame) -> pd.Series:
        """A column in the type that the fit had."""
        column, uses = frame.columns[name], self._uses[name]
        if name not in self._may_be_missing and not is_geometry(column):
            refuse_gaps(frame.labelled(name), "The covariate")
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
        values = {name: frame.columns.get(name, frame.scope.get(name)) for name in self._parsed.bare}
        values |= {label: frame.evaluate(code, self._state) for label, code in self._parsed.computed.items()}
        rows = pd.DataFrame(np.empty((len(frame), 0)))
        try:
            with np.errstate(all="ignore"):
                return PandasMaterializer(rows, values).get_model_matrix(self._spec)
        except Exception as error:
            for name in frame.columns:
                refuse_numbers_as_text(frame.labelled(name), "The covariate", "")
            raise InlavbError(f"The fixed effects {self.text!r} could not be evaluated: {reason(error)}") from error

    def _finite(self, built: Any, frame: Frame) -> Array:
        names = self._spec.column_names
        try:
            matrix = np.array(built, dtype=float, order="C").reshape(len(frame), len(names))
        except (TypeError, ValueError) as error:
            raise InlavbError(f"The fixed effects {self.text!r} must give a number for each row: {error}") from None
        bad = ~np.isfinite(matrix)
        if bad.any():
            column = int(bad.any(axis=0).argmax())
            remedy = "Look for a log of zero or less, a division by zero, or scale() of a constant."
            if _SHIFTS_ROWS.search(names[column]) and np.isnan(matrix[:, column]).any():
                remedy = (
                    "A lag or a difference has no value at the end of the rows that it starts from. Compute it as a "
                    "column first, with .shift() on rows in order of time (after .groupby() in a panel), and drop or "
                    "fill the rows that have none."
                )
            rows = name_rows(frame.labels[bad[:, column]])
            raise InlavbError(f"The covariate {names[column]!r} is not finite in {rows}. {remedy}")
        for label, _ in self._factors():  # formulaic would encode a missing level as the reference level.
            if label not in frame.columns and not re.fullmatch(r"C\((\w+|`[^`]*`)(,.*)?\)", label):
                self._levels_of(label, frame)
        return matrix

    def _levels_of(self, label: str, frame: Frame) -> pd.Series:
        if label in self._parsed.bare and label in frame.columns:
            return frame.complete(f"`{label}`", "The covariate")
        values = frame.evaluate(self._parsed.expression(label), self._state)
        column = frame.series(values, plain_name(label), labelled=True)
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

    def _refuse_huge(self, frame: Frame) -> None:
        if _dummy_bytes(len(frame), len(frame)) <= memory_limit():
            return
        for name, kind in self._kinds.items():
            if (kind != "numbers" and name in self._parsed.bare) or f"C({name})" in self._parsed.computed:
                levels = frame.columns[name].nunique()
                if _dummy_bytes(levels, len(frame)) > memory_limit():
                    raise InlavbError(
                        f"The factor {name!r} has {levels:,} levels on {len(frame):,} rows, which is too large for "
                        f"memory as a fixed effect. Use (1 | {name})."
                    )


def _dummy_bytes(levels: int, rows: int) -> float:
    return 32.0 * levels * max(rows, 4 * levels)


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    return "numbers" if column.dtype.kind in "iufb" else "text" if column.dtype == object else "other"


def _calls_own(expression: str, frame: Frame) -> bool:
    return any(callable(frame.scope.get(name)) for name in calls_in(expression))


def _check_bare(name: str, frame: Frame) -> None:
    if name not in frame.columns:
        if getattr(frame.scope.get(name), "ndim", 0) == 2:
            return
        if name.partition(".")[0] in frame.columns:
            raise InlavbError(f"{name} is Python, so write I({name}) for a number, or C({name}) for a factor.")
        raise InlavbError(f"The data has no column {name!r}. {suggestion(name, frame.available)}")
    column = frame.labelled(name)
    refuse_numbers_as_text(column, "The covariate", f", or write C({name}) if these are categories")
    kind = _kind(column)
    if kind == "other" or (kind == "text" and pd.api.types.infer_dtype(column) in ("date", "datetime")):
        raise InlavbError(
            f"The covariate {name!r} is of type {column.dtype}, which has no slope. Turn it into a number, such as "
            f"days since the start, or use it in a term such as f({name}, model=...)."
        )
