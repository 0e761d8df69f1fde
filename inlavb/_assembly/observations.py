"""A formula's rows: which have a response, and their trials, exposures, offsets and weights."""

import re
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.classes import warn_of_empty_classes
from inlavb._assembly.history import HISTORIES, History, with_full_history
from inlavb._errors import InlavbError, name_rows, silenced
from inlavb._formula.binomial import successes_and_failures, total_trials
from inlavb._formula.censored import within_trials
from inlavb._formula.cleaning import as_frame, nearly_whole, numbers
from inlavb._formula.doubts.exposures import warn_of_logged_exposure
from inlavb._formula.doubts.offsets import warn_of_missing_log
from inlavb._formula.doubts.survey import Survey, warn_of_blank_failures
from inlavb._formula.frame import Frame, capture, refuse_gaps
from inlavb._formula.lags import is_lags
from inlavb._formula.measured import FITTED_ROW, is_measured
from inlavb._formula.names import names_in, with_backticks
from inlavb._formula.options import option_formulas
from inlavb._formula.parameters import merged, read_parameter_formulas
from inlavb._formula.parse import Formula, TermText
from inlavb._formula.respelling import read_formula
from inlavb._formula.response import read_response, takes_counts
from inlavb._labels import warn_of_near_labels
from inlavb._types import Array
from inlavb.families._adapted import declared
from inlavb.families._as_fitted import as_fitted
from inlavb.families._base import Family, hooks
from inlavb.families._cure import with_cure
from inlavb.families._response import Response
from inlavb.families._tweedie import Tweedie

_ROLES = {"trials": "The number of trials", "exposure": "The exposure", "offset": "The offset", "weights": "The weight"}
_TERM_ROLES = ("by", "group", "replicate", "time", "within")  # The options of a term that name columns.
_NO_EXPOSURE = 1e-300  # In place of 0, so that a predictor stays finite and its mean is 0 to any printed digit.


class Observations:
    """The reading of one formula's columns, from the fitted data or from new data.

    index: the user's whole index.
    kept: the positions in it of the rows of `everything`: all but the wholly empty ones, and any that lack the
        history for a `lags(...)`.
    seen: the positions in `everything` of the rows of `observed`: those with a response that carries information.
    response, weights, log_exposure: of the observed rows.
    parameter_formulas: those of the family's parameters, by name. The frames hold their columns too.
    given_family: the family before any wrapper, such as that for a cured share, was put around it.
    source: a view of the user's whole frame, for results that name a column which the model did not read. It is
        never saved.
    """

    parameter: str | None = None  # The parameter whose formula this is, if it is not the response's.

    def __init__(
        self, formula: Any, data: Any, family: Family, by_row: Mapping[str, Any], scope: Mapping[str, Any]
    ) -> None:
        data = as_frame(data)
        available = {*data.columns.tolist(), *data.index.names}
        formula, family = read_formula(formula, family, available, scope)
        self.formula: Formula = formula
        self.given_family = family
        self.family = family = with_cure(family)
        self.parameter_formulas = read_parameter_formulas(formula, family, available, scope)
        formula = merged(formula, self.parameter_formulas.values())
        self.index = data.index.copy(deep=True)
        self.source = data.copy(deep=False)
        check_roles(family, by_row)
        self._cbind = successes_and_failures(formula.response)
        if self._cbind and by_row.get("trials") is not None:
            raise InlavbError(f"The response {formula.response} gives the trials already. Drop trials=.")
        given = {role: value for role, value in by_row.items() if value is not None}
        given |= {f"{family.name} {name}": value for name, value in hooks(family).columns().items()}
        _refuse_expressions(given, data)
        # Arrays belong to the fitted rows alone, so only names and single numbers serve for new data.
        self.options = {role: value if isinstance(value, str | Real) else None for role, value in given.items()}
        by_row_texts = [term.options.get(role, "") for term in formula.terms for role in _TERM_ROLES]
        by_row_texts += [text for term in formula.terms for text in (*term.columns, term.effects or "")]
        by_row_texts += [term.options["se"] for term in formula.terms if is_measured(term)]
        inner = [with_backticks(text, data.columns) for text in option_formulas(formula, scope)]
        own = names_in(" + ".join([formula.response, formula.fixed, *formula.offsets, *by_row_texts, *inner]))
        scope = capture(" + ".join([formula.code, *inner]), scope)
        named = [*self.options.values(), *hooks(family).label_columns(), *scope.values()]
        named += [text.strip("\"'") for text in by_row_texts]
        options = names_in(" + ".join(text for term in formula.terms for text in term.options.values()))
        self.names = [*own, *options, *(name for name in named if isinstance(name, str))]
        vectors = {name: scope.pop(name) for name in own if name not in data.columns and _by_row(scope.get(name), data)}
        for name in own:
            if name not in data.columns and isinstance(scope.get(name), pd.DataFrame) and len(scope[name]) == len(data):
                raise InlavbError(
                    f"The formula reads the frame {name!r}, whose rows may not be in the data's order. Name columns "
                    "of the data alone, or put a Series in a variable, which is matched by its index."
                )
        self.scope = {
            # Predictions must not follow a later change to the caller's knots or levels.
            name: deepcopy(value) if name in own and isinstance(value, list | dict | set | np.ndarray) else value
            for name, value in scope.items()
            if name not in data.columns or name in options or callable(value)
        }

        frame = self.frame_of(data, {role: value for role, value in given.items() if self.options[role] is None})
        frame = frame.with_columns(vectors)
        self.kept = np.flatnonzero(~frame.empty_rows(data))
        self.everything = frame.take(self.kept)
        if lagged := list(filter(is_lags, formula.terms)):
            self._keep_full_histories(lagged)
        if any(map(is_measured, formula.terms)):
            self.everything = self.everything.with_columns({FITTED_ROW: np.arange(len(self.everything))})
        for name in filter(self.everything.columns.__contains__, dict.fromkeys(self.names)):
            warn_of_near_labels(self.everything.columns[name])
        self._survey = Survey(formula, self.everything)
        self._survey.warn_of_conditions()
        self._survey.warn_of_comparisons(self.everything)
        self._survey.warn_of_blank_labels(hooks(family).label_columns())
        self.seen, response = self.informative(self.everything)
        if not len(self.seen):
            raise InlavbError(f"No row has a value of the response {response.name!r}. Give at least one.")
        self.observed = self.everything.take(self.seen)
        self.response = self.describe(response.take(self.seen), self.observed)
        family.validate(self.response)
        self.family = as_fitted(family, self.response)
        self._survey.warn_of_codes(self.observed, [str(name or f"{role}=") for role, name in self.options.items()])
        self._survey.warn_of_response_among_covariates()
        self._survey.warn_of_exp10()
        if hooks(family).takes_trials and (self.response.trials == 1).all():
            warn_of_blank_failures(response)
        if response.levels is not None and response.ends is None:
            classes = data[response.name] if response.name in data else self.everything.value(formula.response)
            warn_of_empty_classes(classes, self.response, ordered=hooks(family).has_predictor)
        self._doubt_exposure(given.get("exposure"), frame, data)
        self.weights = self.option("weights", self.observed)
        self.log_exposure = self.exposure_of(self.observed)
        if takes_counts(family) and hooks(family).link.name == "log":
            with silenced():  # The predictor reads the offsets again.
                offsets = self._offsets(self.observed, None)
            for offset in offsets:
                warn_of_missing_log(offset, self.response.y)

    def for_parameter(self, name: str, family: Family) -> "Observations":
        """The same rows under a parameter's formula, which has none of the fit's offset= and exposure=."""
        own = copy(self)
        own.formula = self.parameter_formulas[name]
        own.parameter_formulas = {}
        own.parameter = name
        own.family = family
        own.options = {}
        own.log_exposure = np.zeros(len(self.seen))
        return own

    def _keep_full_histories(self, terms: list[TermText]) -> None:
        """A row without a response may be there only as history, so it is left out without a warning."""
        frame = self.everything
        self.scope[HISTORIES] = {term.text: History(term, frame, self.kept) for term in terms}
        with silenced():  # The rows that stay are read again.
            responding = np.isin(np.arange(len(frame)), self.informative(frame)[0])
        full = with_full_history(frame, responding, "are left out")[0]
        self.kept = self.kept[full]
        self.everything = frame.take(full)

    def borrow(self, data: Any, source: "Observations") -> None:
        """Also read the columns of a formula that this one shares a part of."""
        self.names += source.names
        columns = Frame.of(as_frame(data), source.names, source.scope).take(self.kept).columns
        self.everything = replace(self.everything, columns=columns | self.everything.columns)
        self.observed = self.everything.take(self.seen)

    def frame_of(self, data: pd.DataFrame, by_row: Mapping[str, Any]) -> Frame:
        """`by_row` replaces the fit's trials, exposure or offset: each a column name, a number, or one value a row."""
        _refuse_expressions(by_row, data)
        frame = Frame.of(data, [*self.names, *(name for name in by_row.values() if isinstance(name, str))], self.scope)
        for role, value in by_row.items():
            if isinstance(value, str):
                value = frame.column(f"`{value}`")
            frame = frame.with_columns({f"{role}=": np.full(len(frame), value) if isinstance(value, Real) else value})
        if hasattr(self, "observed"):
            self._survey.warn_of_comparisons(frame)
            self._doubt_exposure(by_row.get("exposure"), frame, data)
        return frame

    def _doubt_exposure(self, given: Any, frame: Frame, data: pd.DataFrame) -> None:
        """`frame` has all the rows of `data`."""
        column = frame.columns.get(given if isinstance(given, str) else "exposure=")
        if column is not None:
            # np.log(data["E"]) keeps the name "E", which would mislead.
            if isinstance(given, pd.Series) and given.name is not None and given.name not in data.columns:
                column = column.rename(given.name)
            warn_of_logged_exposure(column, data, hooks(self.family).link.name == "log")

    def option(self, role: str, frame: Frame, gaps: bool = False) -> Array | None:
        """The values of `trials=` or the like on a frame's rows, or None if the fit had none."""
        name = f"{role}=" if f"{role}=" in frame.columns else self.options.get(role)
        if name is None and role not in self.options:
            return None
        if isinstance(name, Real):
            frame, name = frame.with_columns({f"{role}=": np.full(len(frame), name)}), f"{role}="
        if name is None or (name not in frame.columns and hasattr(self, "observed")):
            source = "as an array" if name is None else f"from the column {name!r}, which these data lack"
            remedy = f"Pass {role}= here." if role in _ROLES else "Fit with a column's name, and add that column."
            raise InlavbError(f"The fit took {role}= {source}. {remedy}")
        subject = _ROLES.get(role, f"The {role}")
        values = numbers(frame.column(f"`{name}`"), subject) if gaps else frame.numbers(f"`{name}`", subject)
        return nearly_whole(values) if role == "trials" else values

    def offset_of(self, frame: Frame, state: dict) -> Array:
        """The sum of the offsets. `state` is for their transforms."""
        total = np.zeros(len(frame))
        for part in self._offsets(frame, state):
            if self._takes_log_zero:
                part = part.mask(part == -np.inf, np.log(_NO_EXPOSURE))
            refuse_gaps(part, "The offset")
            total = total + part.to_numpy()
        return total

    def _offsets(self, frame: Frame, state: dict | None) -> list[pd.Series]:
        """Each offset as floats, which may be missing or infinite."""
        parts = [frame.column(text, state) for text in self.formula.offsets]
        parts = [pd.Series(numbers(part, "The offset"), frame.labels, name=part.name) for part in parts]
        given = None if self.parameter else self.option("offset", frame, gaps=True)
        if given is not None:
            name = self.options.get("offset")
            parts.insert(0, pd.Series(given, frame.labels, name=name if isinstance(name, str) else "offset="))
        return parts

    @property
    def _takes_log_zero(self) -> bool:
        """Whether an offset of log 0 makes the response 0 for certain."""
        return takes_counts(self.family) or isinstance(declared(self.family), Tweedie)

    def informative(self, frame: Frame) -> tuple[Array, Response]:
        """The positions of the rows that have a response and some weight, trials and exposure; and all responses."""
        response = read_response(self.formula.response, frame, self.family)
        seen = ~np.isnan(response.y) & (response.trials != 0)
        for part in self._offsets(frame, None) if self._takes_log_zero else ():
            nobody = (part == -np.inf).to_numpy()
            problem = f"is above 0 though the offset {part.name!r} is the log of 0"
            response.refuse(nobody & (response.y > 0), problem, "With nobody at risk there is no case: correct one.")
            seen &= ~(nobody & (response.y == 0))
        for role in self.options:
            values = self.option(role, frame, gaps=True)
            if role in ("trials", "exposure", "weights") and values is not None:
                if (negative := seen & (values < 0)).any():
                    rows, name = name_rows(frame.labels[negative]), self.options[role] or f"{role}="
                    logged = " If it is a logarithm, give the quantity itself." * (role == "exposure")
                    raise InlavbError(f"{_ROLES[role]} {name!r} is negative in {rows}. Give values from 0 up.{logged}")
                if role != "weights":
                    response.refuse(
                        seen & (values == 0) & (response.y > 0), f"is above 0 with no {role}", "Correct one of them."
                    )
                seen &= values != 0
        return np.flatnonzero(seen), response

    def describe(self, response: Response, frame: Frame) -> Response:
        """A response on a frame's rows, with its trials, its exposure and the family's own columns."""
        trials = self.option("trials", frame)
        if trials is None and self._cbind:
            trials = self._summed_trials(frame, *self._cbind)
        columns = {name: self.option(f"{self.family.name} {name}", frame) for name in hooks(self.family).columns()}
        response = replace(response, trials=response.trials if trials is None else trials, columns=columns)  # type: ignore[arg-type]
        response = replace(response, site=self._sites(frame))
        if "exposure" in self.options or "exposure=" in frame.columns:
            response = replace(response, log_exposure=self.exposure_of(frame))
        return within_trials(response) if hooks(self.family).takes_trials else response

    def _sites(self, frame: Frame) -> Array | None:
        """Among new rows, one without a label is a site of its own."""
        name = hooks(self.family).site_column()
        if name is None or (name not in frame.columns and hasattr(self, "response")):
            return None
        codes, labels = frame.column(f"`{name}`").factorize()
        return np.where(codes < 0, len(labels) + np.cumsum(codes < 0) - 1, codes)

    def _summed_trials(self, frame: Frame, successes: str, failures: str) -> Array:
        try:
            trials = total_trials(successes, failures, frame)
            refuse_gaps(pd.Series(trials, frame.labels, name=self.formula.response), "The total of")
        except InlavbError as error:
            raise InlavbError(f"The fit took its trials from {self.formula.response}. Pass trials=. {error}") from None
        return trials

    def exposure_of(self, frame: Frame) -> Array:
        """The log exposure, which is 0 if there is none."""
        exposure = self.option("exposure", frame)
        if exposure is not None and (exposure < 0).any():
            raise InlavbError(f"The exposure is negative in {name_rows(frame.labels[exposure < 0])}. Correct it.")
        return np.zeros(len(frame)) if exposure is None else np.log(np.maximum(exposure, _NO_EXPOSURE))


def _by_row(value: Any, data: pd.DataFrame) -> bool:
    return isinstance(value, pd.Series) or (
        isinstance(value, np.ndarray | pd.Index | list) and np.ndim(value) == 1 and len(value) == len(data)
    )


def _refuse_expressions(by_row: Mapping[str, Any], data: pd.DataFrame) -> None:
    for role, text in by_row.items():
        if not isinstance(text, str) or text in data.columns or text in data.index.names:
            continue
        if re.search(r"[-+*/(]", text) and any(name in data.columns for name in names_in(text)):
            if role == "exposure" and re.match(r"\s*(\w+\.)?(log\w*|ln)\s*\(", text):
                raise InlavbError(
                    f"The data has no column {text!r}, and exposure= takes a column's name. It multiplies the mean, so "
                    f"name the quantity itself, without a log. Or write + offset({text}) in the formula."
                )
            in_formula = f", or write + offset({text}) in the formula" if role == "offset" else ""
            raise InlavbError(
                f"The data has no column {text!r}, and {role}= takes a column's name, not an expression. "
                f"Compute it as a column first{in_formula}."
            )


def check_roles(family: Family, by_row: Mapping[str, Any]) -> None:
    if by_row.get("trials") is not None and not hooks(family).takes_trials:
        raise InlavbError(f"The family {family.name!r} takes no trials=. Use family='binomial', or drop trials=.")
    if by_row.get("exposure") is not None and not hooks(family).takes_exposure:
        raise InlavbError(f"The family {family.name!r} takes no exposure=. Use a count family, or an offset.")
