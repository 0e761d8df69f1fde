"""Columns of 0 and 1: a binary response, or the events of a survival time."""

import re

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.cleaning import nearly_whole, numbers
from inlavb._formula.frame import Frame
from inlavb._formula.names import masked, names_in
from inlavb._formula.parse import fills_gaps
from inlavb._types import Array

_ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "true": 1.0, "false": 0.0}


def keep_gaps(values: Array, expression: str, frame: Frame) -> Array:
    """A comparison turns a missing value into False, which would count as a failure or as censoring."""
    compares = re.search(r"[<>]|[=!]=|\.(isin|eq|ne|gt|ge|lt|le|between|astype\(bool)\b", masked(expression))
    names = [name for name in names_in(expression) if name in frame.columns]
    if not compares or not names or fills_gaps(expression) or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return values
    missing = np.array([frame.columns[name].isna().to_numpy() for name in names])
    if (partly := missing.any(axis=0) & ~missing.all(axis=0) & ~np.isnan(values)).any():
        name = names[missing[:, partly].any(axis=1).argmax()]
        raise InlavbError(
            f"{expression!r} reads {name!r}, which is missing in {name_rows(frame.labels[partly])}. Compute it as a "
            "column of the data first, with NaN where it is unknown."
        )
    return np.where(missing.all(axis=0), np.nan, values)


def yes_or_no(column: pd.Series, role: str) -> Array:
    if column.dtype.kind != "O":
        return numbers(column, role)
    codes, labels = column.factorize()
    answers = [_ANSWERS.get(str(label).strip().casefold(), np.nan) for label in labels]
    if not np.isnan(answers).any():
        return np.append(answers, np.nan)[codes]
    if len(labels) == 2 and all(isinstance(label, str) and not label.strip().isdigit() for label in labels):
        raise InlavbError(
            f"{role} {column.name!r} holds {listing(labels)}, and nothing says which counts as 1. "
            f"Write ({column.name} == {labels[0]!r}) or ({column.name} == {labels[1]!r})."
        )
    return numbers(column, role)


def read_events(column: pd.Series) -> Array:
    event = nearly_whole(yes_or_no(column, "The event"))
    odd = ~np.isin(event, (0, 1)) & ~np.isnan(event)
    if odd.any():
        codes, name = np.unique(event[~np.isnan(event)]), column.name
        if set(codes) <= {1, 2}:
            raise InlavbError(
                f"The event {name!r} is coded 1 and 2, but must be 1 for an event and 0 for censoring. "
                f"If 2 is the event, write Surv(..., {name} == 2)."
            )
        raise InlavbError(
            f"The event {name!r} must be 1 for an event and 0 for censoring, but has {listing(codes)} "
            f"({name_rows(column.index[odd])}). Say which is the event, as in Surv(..., {name} == {codes[-1]:g})."
        )
    return event
