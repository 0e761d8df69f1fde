"""An exposure that is a logarithm already, whose log would be taken again."""

import re

import numpy as np
import pandas as pd

from inlavb._errors import warn
from inlavb._types import Array

# As in log_E, log(E), lnpop and E.log, but not in logged_hours, logins or catalog.
_NAMED_AS_LOG = re.compile(r"(?<![a-z])(log(?![gio]|s\b|s_|book)|ln)")
_LARGEST_LOG = 40  # Of any population or time at risk.
_ROUNDING = 0.006  # Of a log that was kept to two decimals.
_LEAST_SPREAD = 0.1  # Below this, a column could match within rounding by chance.


def warn_of_logged_exposure(exposure: pd.Series, data: pd.DataFrame, log_link: bool) -> None:
    """`exposure` has a value for each row of the user's `data`. Its name may show that it is a log, or a column may."""
    if exposure.dtype.kind != "f":
        return
    values = exposure.to_numpy()
    rows = np.flatnonzero(np.isfinite(values))
    values = values[rows]
    if (values == np.round(values)).all() or values.max() > _LARGEST_LOG:
        return
    if (source := _column_with_log(values, rows, data)) is not None:
        evidence = f"is the log of the column {source!r}"
        remedy = f"Give exposure={source!r}"
    elif _NAMED_AS_LOG.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", str(exposure.name)).lower()):
        evidence = "is named like a logarithm"
        remedy = "If it is one, give the quantity itself"
    else:
        return
    warn(
        f"The exposure {exposure.name!r} {evidence}, but exposure= multiplies the mean as it is, so the rates would "
        f"be per unit of the log. {remedy}{', or give the log as offset=' * log_link}."
    )


def _column_with_log(logs: Array, rows: Array, data: pd.DataFrame) -> object:
    """The name of one whose logs on the `rows` are these. One row rules out nearly all the others."""
    if np.ptp(logs) < _LEAST_SPREAD:
        return None
    low, high = np.exp(logs.max() + np.array([-_ROUNDING, _ROUNDING]))
    for place, value in enumerate(data.iloc[rows[logs.argmax()]].tolist()):
        if isinstance(value, int | float | np.integer | np.floating) and low < value < high:
            column = data.iloc[rows, place]
            with np.errstate(all="ignore"):
                own = np.log(column.to_numpy(dtype=float, na_value=np.nan)) if column.dtype.kind in "iuf" else np.nan
            if (np.abs(own - logs) < _ROUNDING).all():
                return data.columns[place]
    return None
