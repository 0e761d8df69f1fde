"""The term `lags(...)`: ηₜ = Σₖ βₖ xₜ₋ₖ for k = 0…order, where β is a curve in k (Welty and others 2009)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inlavb._assembly.history import HISTORIES, History
from inlavb._assembly.terms import Term
from inlavb._errors import name_rows, suggestion
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText
from inlavb.latent._base import USUAL, Projection, Rows, Table, term_error
from inlavb.latent._compose import build_effect
from inlavb.priors._defaults import Defaults

CUMULATIVE = ".cumulative"  # The suffix of the table of running sums.
_LEAST_ORDERS = {"rw2": 2, "rw1": 1, "ar1": 1, "iid": 1}


class DistributedLags(Term):
    """Its nodes are the lags. No constraint holds them, so a walk leaves their sum to the data."""

    def __init__(self, text: TermText, frame: Frame) -> None:
        self.history: History = frame.scope[HISTORIES][text.text]
        plain = {option: value for option, value in text.options.items() if option not in self.history.by_row}
        super().__init__(replace(text, options=plain), frame)
        self.text = text
        self.by_row = self.history.by_row
        self.options |= {"constrain": False, "history": self.history.columns}
        model = self.given_model
        if not isinstance(model, str) or model not in _LEAST_ORDERS:
            raise term_error(self.name, f"lags() has no model {model!r}. {suggestion(model, _LEAST_ORDERS)}")
        if self.history.order < _LEAST_ORDERS[model]:
            raise term_error(self.name, 'two lags are too few for a curve that bends. Use model="rw1" or "iid".')

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        order = self.history.order
        spread = float(np.std(self.history.lagged(observed)))
        if not spread > 0:
            raise term_error(self.name, "the covariate is constant, so its lags cannot be told apart. Drop the term.")
        self.defaults = replace(defaults, scale=defaults.scale / spread)
        lags = Rows([pd.Series(np.arange(order + 1), name="lag")])
        self.effect = effect = build_effect(
            self.model, self.name, lags, lags, self.defaults, {"constrain": False}, USUAL
        )
        effect.description = f"{self.given_model} on lags 0 to {order}, {self.history.steps.description}"
        effect.labelled_by_rows = False
        effect.structure.hub = True  # type: ignore[attr-defined]
        effect.tables[CUMULATIVE] = Table(effect.tables[""].labels, projection=Projection(None, np.tri(order + 1)))

    def widen(self, frame: Frame) -> None:
        """Any rows need the same lags."""

    def project(self, frame: Frame) -> Projection:
        lagged = self.history.lagged(frame)
        if (short := np.isnan(lagged[:, 0])).any():
            rows = name_rows(frame.labels[short])
            raise term_error(self.name, f"{rows} lack a full history. A row needs {self.history.need}. Add those rows.")
        return Projection(None, lagged)
