"""What a grouped term's constraints remove, where no other part of the formula carries it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from inlavb._assembly.terms import Term
from inlavb._errors import warn
from inlavb._formula.cleaning import is_geometry
from inlavb._formula.frame import Frame
from inlavb._formula.names import names_in
from inlavb._types import Array
from inlavb.latent._kronecker import grouping_of


def check_main_effects(terms: Sequence[Term], fixed: str, frame: Frame) -> list[str]:
    """Warn of an interaction that lacks a main effect, and return notes on lesser cases.

    A field that is centred in each of its correlated groups is often meant to stand alone, so it draws only a note.
    """
    notes = []
    for term in terms:
        grouping = grouping_of(getattr(term, "effect", None))
        if grouping is None:
            continue
        rows = term.rows(frame)
        assert rows.group is not None
        others = [other for other in terms if other is not term and other.by_row.get("by") == term.by_row.get("by")]
        label = " and ".join(repr(column.name) for column in rows.columns)
        group = repr(rows.group.name)

        if grouping.centred and not _carried(rows.columns, others, fixed, frame):
            warn(
                f"Term {term.name!r} sums to zero over {group} for each {label}, and the formula has no main effect "
                f"for {label}, so the fit has no lasting differences between them. Add the same term without group= "
                'and under another name=, or use group_model="ar1", which keeps them.'
            )
        if grouping.inner.structure.constraints.shape[0] and not _carried([rows.group], others, fixed, frame):
            lack = (
                f"sums to zero over {label} for each {group}, and the formula has no main effect for {group}, so "
                "only the covariates can give them different levels."
            )
            if grouping.centred:
                warn(f'Term {term.name!r} {lack} Add one, such as f({term.by_row["group"]}, model="rw1").')
            else:
                notes.append(f"{term.name}: it {lack}")
    return notes


def _carried(columns: list[pd.Series], terms: Sequence[Term], fixed: str, frame: Frame) -> bool:
    """By a fixed effect of the column, or by a term that parts the rows in the same way, under whatever name."""
    names = {name for column in columns for name in (column.name, *names_in(str(column.name)))}
    if names & set(names_in(fixed)):
        return True
    own = _parts(columns)
    for term in terms:
        rows = term.rows(frame)
        grouping = grouping_of(getattr(term, "effect", None))
        if grouping is not None and grouping.centred:
            continue
        if names & {column.name for column in rows.columns} or np.array_equal(own, _parts(rows.columns)):
            return True
    return any(_is_factor_for(own, frame, name) for name in names_in(fixed))


def _is_factor_for(own: Array, frame: Frame, name: str) -> bool:
    """Whether a column of the fixed effects gives the same rows other labels."""
    if name not in frame.columns:
        return False
    column = frame.column(f"`{name}`")
    return column.dtype.kind == "O" and np.array_equal(own, _parts([column]))


def _parts(columns: list[pd.Series]) -> Array:
    """A number for each distinct row, in the order in which they first appear."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values = np.asarray(column.array.to_wkb()) if is_geometry(column) else column
        codes = pd.factorize(codes * (len(codes) + 1) + pd.factorize(values)[0])[0]
    return codes
