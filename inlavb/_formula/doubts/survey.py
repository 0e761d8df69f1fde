"""Which of a formula's expressions and columns each doubt applies to."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from inlavb._errors import listing, name_rows, warn
from inlavb._formula.binomial import successes_and_failures
from inlavb._formula.doubts.comparisons import warn_of_futile_comparisons
from inlavb._formula.doubts.missing_codes import warn_of_missing_codes
from inlavb._formula.doubts.outputs import warn_of_output_arguments
from inlavb._formula.doubts.truths import warn_of_added_truths, warn_of_inverted_integers, warn_of_unbracketed_condition
from inlavb._formula.factors import Factors
from inlavb._formula.frame import Frame
from inlavb._formula.measured import is_measured
from inlavb._formula.names import calls_in, masked, plain_name
from inlavb._formula.parse import ON_A_LINE, Formula, TermText, arguments_of, as_column, is_survival
from inlavb.families._response import Response

# An expression that makes classes of a column, or replaces some of its values, may be dealing with a code.
_HANDLES_CODES = re.compile(r"^C\(|\b(where|mask|clip|replace|map|minimum|maximum|cut|digitize|select)\(")
# One that looks at other rows, such as a lag of the response, is a fair covariate.
_READS_OTHER_ROWS = re.compile(r"@|\[|\b(lag|shift|roll\w*|ewm|expanding|cum\w+|groupby|dot|mean|median|r_)\b")
# One whose levels are a column's own labels.
_MAKES_LEVELS = re.compile(r"\w+|C\(\w+(,.*)?\)|_interaction\([\w, ]*\)")


class Survey:
    """quantities: the expressions on the right whose values count as numbers. The `labels` only tell groups apart."""

    def __init__(self, formula: Formula, frame: Frame) -> None:
        self._formula = formula
        self._frame = frame
        self.quantities = [*formula.factors.expressions, *formula.offsets]
        self.labels: list[str] = []
        for term in formula.terms:
            (self.quantities if self._has_axis(term) else self.labels).extend(term.columns)
            self.quantities += Factors(term.effects).expressions if term.effects else []
            self.quantities += [as_column(term.options["by"])] if "by" in term.options else []
            self.labels += [as_column(term.options[role]) for role in ("group", "replicate") if role in term.options]

    def _has_axis(self, term: TermText) -> bool:
        model = term.options.get("model", "")
        model = self._frame.scope.get(model, model.strip("\"'"))
        return len(term.columns) > 1 or is_measured(term) or (isinstance(model, str) and model in ON_A_LINE)

    def warn_of_comparisons(self, frame: Frame) -> None:
        """On the fit's own rows, or on new ones whose columns may have changed their type."""
        fitted = frame is self._frame
        for expression in dict.fromkeys([self._formula.response] * fitted + self.quantities + self.labels):
            if fitted or any(self._changed_type(name, frame) for name in frame.read_by(expression)):
                warn_of_futile_comparisons(expression, frame, fitted)

    def warn_of_conditions(self) -> None:
        formula = self._formula
        typed = [formula.response, formula.fixed, *formula.offsets]
        for term in formula.terms:
            typed += [*term.columns, term.effects or "", *term.options.values()]
        for code in dict.fromkeys(typed):
            warn_of_unbracketed_condition(code)
        for expression in dict.fromkeys([formula.response, *self.quantities, *self.labels]):
            warn_of_output_arguments(expression, self._frame)
            warn_of_added_truths(expression, self._frame)
            warn_of_inverted_integers(expression, self._frame)

    def warn_of_blank_labels(self, strata: Iterable[str]) -> None:
        """Stata, SPSS and R's read.csv leave missing text as "", which would be a level, and the reference at that."""
        frame = self._frame
        grouping = [text for text in (*self.quantities, *self.labels) if _MAKES_LEVELS.fullmatch(masked(text))]
        for name in dict.fromkeys([*strata, *(name for text in grouping for name in frame.read_by(text))]):
            column = frame.columns.get(name)
            if column is None or not (column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype)):
                continue
            if blanks := [label for label in column.unique() if isinstance(label, str) and not label.strip()]:
                warn(
                    f"The column {name!r} is blank text in {name_rows(frame.labels[column.isin(blanks).to_numpy()])}, "
                    "which counts as a label of its own. If it is missing, fill it in or drop those rows. If it is a "
                    "class, give it a name."
                )

    def _changed_type(self, name: str, frame: Frame) -> bool:
        return name in self._frame.columns and frame.columns[name].dtype != self._frame.columns[name].dtype

    def warn_of_codes(self, observed: Frame, options: Iterable[str]) -> None:
        """`options` name the columns of trials, exposures and weights, which like the response matter if observed."""
        frames = dict.fromkeys([*self._measured([self._formula.response], observed), *options], observed)
        frames |= dict.fromkeys(self._measured(self.quantities, self._frame), self._frame)
        for name, frame in frames.items():
            if name in frame.columns:
                column = frame.labelled(name)
                warn_of_missing_codes(column if column.name == name else column.rename(name), self._formula.code)

    def _measured(self, expressions: list[str], frame: Frame) -> list[str]:
        plain = [text for text in expressions if not (_HANDLES_CODES.search(masked(text)) or _calls_own(text, frame))]
        return [name for text in plain for name in frame.read_by(text)]

    def warn_of_exp10(self) -> None:
        """formulaic's `exp10` has its base and its power swapped. Saved fits hold what it gave, so it stays."""
        calls = calls_in(self._formula.code)
        if "exp10" in calls and self._frame.context()["exp10"] is TRANSFORMS["exp10"] and TRANSFORMS["exp10"](2) != 100:
            warn("In a formula, exp10(x) gives x**10, through a fault in formulaic. For 10**x, write I(10**x).")

    def warn_of_response_among_covariates(self) -> None:
        """A part of a response may be a covariate, as the baseline of a change is. All of it may not."""
        frame = self._frame
        by_row = [
            text
            for text in (*self.quantities, *self.labels)
            if not (_READS_OTHER_ROWS.search(masked(text)) or _calls_own(text, frame))
        ]
        covariates = list(dict.fromkeys(name for text in by_row for name in frame.read_by(text)))
        for outcome in _outcomes(self._formula.response):
            read = frame.read_by(outcome)
            if read and set(read) <= set(covariates):
                problem = f"The response's {listing(read)} is also on the right of the formula"
            elif copies := [name for name in covariates if _is_copy(name, plain_name(outcome), frame)]:
                problem = f"The covariate {copies[0]!r} is a copy of the response {read[0]!r}"
            else:
                continue
            warn(f"{problem}, so it explains itself and the other effects mean little. Take it out of the covariates.")


def _calls_own(expression: str, frame: Frame) -> bool:
    """NumPy's functions under their own names, as in `from numpy import log`, hold no surprise."""
    functions = [frame.scope.get(name) for name in calls_in(expression)]
    return any(callable(function) and not isinstance(function, np.ufunc) for function in functions)


def _outcomes(response: str) -> list[str]:
    """The parts of a response that are modelled: neither an entry time nor a number of trials is."""
    if parts := successes_and_failures(response):
        return parts[:1]
    if not is_survival(response) or not response.endswith(")"):
        return [response]
    positional, keywords = arguments_of(response)
    return [*positional[-2:], *(text for role, text in keywords.items() if role != "entry")]


def _is_copy(name: str, response: str, frame: Frame) -> bool:
    if response not in frame.columns or not frame.columns[name].dtype.kind == frame.columns[response].dtype.kind != "O":
        return False
    # In a few rows, or with a few values, two columns may agree by chance.
    return frame.columns[name].equals(frame.columns[response]) and frame.columns[name].nunique() > 5


def warn_of_blank_failures(response: Response) -> None:
    """For a binomial response on all rows, whose trials are all 1."""
    blank = np.isnan(response.y)
    if blank.any() and not blank.all() and (response.y[~blank] == 1).all():
        warn(
            f"The response {response.name!r} is 1 wherever it is given, and blank in "
            f"{name_rows(response.labels[blank])}, which are left out. If a blank means 0, fill it in with .fillna(0)."
        )
