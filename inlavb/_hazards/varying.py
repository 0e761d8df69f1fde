"""`varying(x)`: a log hazard ratio that is a step function of the time at risk.

Follow-up is cut into pieces, and a row's spell into an episode for each piece that it meets. An episode is an ordinary
row with delayed entry, whose design differs from its row's only in the node that `x` multiplies.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.terms import SAVED_CHOICE, Term
from inlavb._errors import InlavbError, listing, suggestion, warn
from inlavb._formula.durations import on_time_scale
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText
from inlavb._hazards.risk_sets import risk_sets
from inlavb._hazards.step_coefficient import ORDERS, StepCoefficient
from inlavb._model.design.matrix import Design
from inlavb._types import Array
from inlavb.families._response import Response
from inlavb.latent._base import Projection, naming
from inlavb.priors._defaults import Defaults

_OPTIONS = ("cuts", "model", "name")
_MOST_CUTS = 200  # A row may become as many episodes.
# Events for each default piece, and the most pieces. Unrelated pieces cannot borrow from each other.
_SMOOTH_PIECES = 12, 10
_FREE_PIECES = 30, 4
_SAME = 1e-8  # Of a column's spread: what other columns leave of it below this is rounding error.


class VaryingTerm(Term):
    """Its projection is that of the first piece, which `at_times` moves on.

    edges: from the first entry, through the cuts, to the last time. The outer pieces extend beyond them.
    origin: the value of a numeric covariate at which the rest of the model gives the hazard.
    """

    effect: StepCoefficient

    def __init__(self, text: TermText, frame: Frame, spells: Response, others: Array) -> None:
        """`others` are the formula's fixed effects on the same rows."""
        for option in text.options.keys() - {*_OPTIONS, SAVED_CHOICE}:
            raise InlavbError(f"{text.text} has no option {option!r}. {suggestion(option, _OPTIONS)}")
        super().__init__(replace(text, options={k: v for k, v in text.options.items() if k != "model"}), frame)
        self.text = text
        with naming(self.name):
            self.given_model = _read_model(text, frame)
            self._columns = FixedColumns(f"1 + {text.columns[0]}", frame)
            self.origin = _origin(self._columns)
            _refuse_repeats(self._columns, others)
            self.edges = _edges(self.options.get("cuts"), self.given_model, spells)
        self.options = {"cuts": self.cuts}  # A saved fit then repeats no choice.

    @property
    def cuts(self) -> Array:
        return self.edges[1:-1]

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        spread = float(np.sqrt(self._columns.observed[:, 1:].var(axis=0, ddof=1).mean()))
        self.defaults = replace(defaults, scale=defaults.scale / spread)
        pieces = pd.IntervalIndex.from_breaks(self.edges, name="time")
        self.effect = StepCoefficient(self.name, self.given_model, pieces, self._columns.names[1:], self.defaults)
        measured = f" The intercept is for {self._columns.names[1]} = {self.origin:.6g}." if self.origin else ""
        self.effect.notes.append(f"{self.name}: fitted values and predict() take its first piece.{measured}")

    def project(self, frame: Frame) -> Projection:
        with naming(self.name):
            weights = self._columns.matrix(frame)[:, 1:] - self.origin
        firsts = (len(self.edges) - 1) * np.arange(weights.shape[1])
        return Projection(np.tile(firsts, (len(weights), 1)), weights)

    def widen(self, frame: Frame) -> None:
        raise self.effect.error("a coefficient that varies over time cannot be shared. Give each formula its own.")


def varying_terms(predictor: Predictor) -> list[VaryingTerm]:
    return [term for term in predictor.terms if isinstance(term, VaryingTerm)]


def warn_of_first_piece(predictor: Predictor, parts: Collection[str] | None = None) -> None:
    """For results that have one value a row, and so no time. `parts` are the terms that they hold, if not all."""
    for term in varying_terms(predictor):
        if parts is None or term.name in parts:
            warn(
                f"The coefficient of {term.name!r} changes over time, and this result holds only for its first piece, "
                f"up to time {term.cuts[0]:g}. For all of follow-up, use fit.survival(data, times), "
                f"fit.contrast(data, values, 'survival', times) or fit.random[{term.name!r}]."
            )


def cuts_of(predictor: Predictor) -> Array:
    """The increasing times at which any of its coefficients changes."""
    return np.unique(np.concatenate([np.zeros(0), *(term.cuts for term in varying_terms(predictor))]))


def at_times(predictor: Predictor, layout: Layout, design: Design, times: Array) -> Design:
    """The design of some rows at time 0, moved to a time for each. Pieces are closed on the right."""
    indices = design.indices
    for term in varying_terms(predictor):
        nodes = layout.components[term.name].nodes
        own = (design.indices >= nodes.start) & (design.indices < nodes.stop)
        indices = indices + own * np.searchsorted(term.cuts, times)[:, None]
    return replace(design, indices=indices)


def split_spells(spells: Response, cuts: Array) -> tuple[Array, Response]:
    """Each episode's spell, and the episodes. The spells have events and right censoring only."""
    entry = np.zeros(len(spells.y)) if spells.entry is None else spells.entry
    pieces = risk_sets(np.r_[-np.inf, cuts, np.inf], entry, spells.y)
    upper = np.where(pieces.is_last, (spells.y if spells.upper is None else spells.upper)[pieces.owners], np.inf)
    return pieces.owners, replace(spells.take(pieces.owners), y=pieces.stops, upper=upper, entry=pieces.starts)


def _read_model(text: TermText, frame: Frame) -> str:
    given = text.options.get("model", "'rw1'")
    model = given if given in ORDERS and given not in frame.scope else frame.value(given, scope_first=True)
    if not isinstance(model, str) or model not in ORDERS:
        raise InlavbError(f"varying() has no model {model!r:.60}. {suggestion(model, ORDERS)}")
    return model


def _origin(columns: FixedColumns) -> float:
    """A baseline that is smooth at one value of x has steps at all others, so that value must not be x's zero.

    It is a factor's reference level, the lower of two values, or else the mean.
    """
    matrix = columns.observed[:, 1:]
    names = columns.names[1:]
    if columns.names[:1] != ["Intercept"] or not names:
        raise InlavbError("varying() takes one covariate or one factor. Give each its own varying(...).")
    for name in np.array(names)[np.ptp(matrix, axis=0) == 0]:
        raise InlavbError(f"{str(name)!r} is constant on the rows with a response. Drop it.")
    if len(names) > 1:
        if not np.isin(matrix, (0, 1)).all():
            raise InlavbError(f"it has the columns {listing(names)}. Give varying() one number a row, or one factor.")
        return 0.0
    two_valued = np.isin(matrix, (matrix.min(), matrix.max())).all()
    return float(matrix.min() if two_valued else matrix.mean())


def _refuse_repeats(columns: FixedColumns, others: Array) -> None:
    own, others = (matrix - matrix.mean(axis=0) for matrix in (columns.observed[:, 1:], others))
    others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
    left = own - others @ np.linalg.lstsq(others, own)[0]
    for name in np.array(columns.names[1:])[left.std(axis=0) < _SAME * own.std(axis=0)]:
        raise InlavbError(
            f"varying() gives the whole coefficient of {str(name)!r}, which the fixed effects or the strata hold too. "
            "Drop it there; for an interaction, write x:z and not x * z."
        )


def _edges(given: Any, model: str, spells: Response) -> Array:
    upper = spells.y if spells.upper is None else spells.upper
    spells.refuse(
        np.isfinite(upper) & (upper > spells.y),
        "is interval censored",
        "varying() must know the piece of each event, so give events and right censoring only.",
    )
    events = np.sort(spells.y[upper == spells.y])
    first = 0.0 if spells.entry is None else spells.entry.min()
    last = spells.y.max()
    fewest = max(ORDERS[model] + 1, 2)
    if given is None:
        per_piece, most = _FREE_PIECES if model == "free" else _SMOOTH_PIECES
        count = int(np.clip(len(events) // per_piece, fewest, most))
        cuts = np.unique(events[np.maximum(np.arange(1, count) * len(events) // count - 1, 0)])
        cuts = cuts[cuts < events[-1]]
        if len(cuts) + 1 < fewest:  # Ties have merged the quantiles.
            cuts = np.unique(events)[:-1][: fewest - 1]
    else:
        cuts = _read_cuts(given, spells)
        # The ends of follow-up are often listed too.
        if (outside := (cuts > last) | ((cuts < first) & (cuts > 0))).any() and np.isfinite(cuts[outside]).any():
            warn(f"varying() leaves out the cuts {listing(cuts[outside])}: follow-up is from {first:g} to {last:g}.")
        cuts = cuts[(cuts > first) & (cuts < last)]
    if len(cuts) + 1 < fewest:
        raise InlavbError(
            f"model={model!r} needs {fewest} pieces of follow-up, which is from {first:g} to {last:g} with events at "
            f"{len(np.unique(events)):,} times. Give cuts= within it, or a constant coefficient."
        )
    edges = np.r_[first, cuts, last]
    empty = np.flatnonzero(np.bincount(np.searchsorted(cuts, events), minlength=len(cuts) + 1) == 0)
    if model == "free" and len(empty):
        warn(
            f"varying() has no event from {edges[empty[0]]:g} to {edges[empty[0] + 1]:g}, so the coefficient there "
            "rests on its prior. Merge that piece with another, or use model='rw1'."
        )
    return edges


def _read_cuts(given: Any, spells: Response) -> Array:
    try:
        times = np.atleast_1d(on_time_scale(given, spells))
        cuts = times.astype(float) if times.dtype.kind in "iufO" else np.full(1, np.nan)
    except (TypeError, ValueError):
        cuts = np.full(1, np.nan)
    if cuts.ndim != 1 or len(cuts) > _MOST_CUTS or not ((cuts >= 0).all() and (cuts[1:] > cuts[:-1]).all()):
        raise InlavbError(f"cuts= must be up to {_MOST_CUTS} increasing times, none of them negative.")
    return cuts
