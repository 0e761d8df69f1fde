"""Censored rows that would be left out, or counted as events."""

import re

import numpy as np
import pandas as pd

from inlavb._errors import listing, name_rows, warn
from inlavb._formula.frame import Frame
from inlavb._formula.names import plain_name
from inlavb._types import Array
from inlavb.families._response import Response

_CENSORED = re.compile(r"(?i)0(\.0)?$|n$|no|false|cens|alive|living|lost|surviv|ongoing|active")
# With causes 1 and 2 and no 0, a few blanks are unknown causes, but many are the rows without an event.
_MANY_BLANKS = 0.1


def warn_of_lost_censoring(response: Response, event: Array, expression: str, frame: Frame) -> None:
    """`response.y` holds the times of all rows, and `event` is what the `expression` gave."""
    timed = ~np.isnan(response.y)
    blank = timed & np.isnan(event)
    censored = event == 0
    columns = [frame.columns[name] for name in frame.read_by(expression)]
    if blank.any() and not np.isnan(event).all():
        many = blank.sum() > _MANY_BLANKS * timed.sum()
        if not (censored & timed).any() or (many and len(columns) == 1 and not _names_censoring(columns[0])):
            warn(
                f"The event {plain_name(expression)!r} is blank in {name_rows(frame.labels[blank])}, and none of its "
                "values stands for censoring. Those rows are left out, which makes survival look too short. If a "
                "blank means no event, fill it in with .fillna(0)."
            )
    elif censored.any() and not (censored & timed).any() and timed.any():
        warn(
            f"The time {response.name!r} is blank in every censored row ({name_rows(frame.labels[censored])}). Those "
            "rows are left out, which makes survival look too short. Give them the last time that they were seen."
        )
    elif (event == 1).all() and len(columns) == 1 and _is_one_and_two(columns[0]):
        warn(
            f"The event {plain_name(expression)!r} holds in every row, as {columns[0].name!r} is "
            f"{listing(sorted(columns[0].unique()))} and never 0. If 1 is censoring, write {columns[0].name} == 2."
        )


def _names_censoring(column: pd.Series) -> bool:
    return any(_CENSORED.match(str(label).strip()) for label in column.dropna().unique())


def _is_one_and_two(column: pd.Series) -> bool:
    """R's other coding of censoring and an event."""
    return column.dtype.kind in "iuf" and set(column.unique()) == {1, 2}
