"""The term `me(x, se=)`: the true covariate's nodes, times a coefficient that is one of the hyperparameters."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from inlavb._assembly.history import ACTUAL
from inlavb._assembly.terms import Term, column_option
from inlavb._errors import InlavbError, name_rows
from inlavb._formula.frame import Frame
from inlavb._formula.measured import FITTED_ROW
from inlavb._formula.parse import TermText
from inlavb._types import Array
from inlavb.latent._base import Projection, Rows, Setting, naming, term_error
from inlavb.latent._measured import Measured
from inlavb.priors._defaults import Defaults


class MeasuredTerm(Term):
    """`spread` is the sd of the measurements."""

    effect: Measured
    among_fixed = True

    def __init__(self, text: TermText, frame: Frame) -> None:
        plain = {option: value for option, value in text.options.items() if option != "se"}
        super().__init__(replace(text, options=plain), frame)
        self.text = text
        self.named = True
        self.by_row = {"se": column_option(text.options["se"], frame)}

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        self.defaults = defaults
        measured, errors = self._read(observed)
        if not np.ptp(measured):
            raise term_error(self.name, "the covariate is constant on the rows with a response. Drop it.")
        self.spread = float(measured.std(ddof=1))
        self._places = np.full(len(everything), -1)
        self._places[observed.columns[FITTED_ROW].to_numpy()] = np.arange(len(observed))
        rows = Rows([pd.Series(measured, observed.labels)])
        self.effect = Measured(Setting(self.name, rows, rows, defaults), measured, errors, observed.labels)

    def _read(self, frame: Frame) -> tuple[Array, Array]:
        """The measurements and their standard errors."""
        covariate, error = self.text.columns[0], self.by_row["se"]
        with naming(self.name):
            measured = frame.numbers(covariate, "The covariate", self._state)
            if any(f"{name}{ACTUAL}" in frame.columns for name in frame.read_by(covariate)):
                return measured, np.zeros(len(frame))  # A contrast or an effect sets the true covariate.
            if not frame.read_by(error) and isinstance(number := frame.value(error), Real):
                errors = np.full(len(frame), float(number))
            else:
                errors = frame.numbers(error, "The standard error", self._state)
            if (bad := ~np.isfinite(errors) | (errors < 0)).any():
                raise InlavbError(
                    f"se={error} is negative or not finite in {name_rows(frame.labels[bad])}. Give 0 for a value that "
                    "is exact."
                )
        return measured, errors

    def widen(self, frame: Frame) -> None:
        raise term_error(self.name, "a covariate in me(...) belongs to its own rows, and cannot be shared.")

    def project(self, frame: Frame) -> Projection:
        fitted = frame.columns.get(FITTED_ROW)
        places = np.full(len(frame), -1) if fitted is None else self._places[fitted.to_numpy()]
        return self.effect.true_values(*self._read(frame), places)
