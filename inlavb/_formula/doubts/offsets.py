"""An expected count or a population that is given as an offset without its log."""

import numpy as np
import pandas as pd

from inlavb._errors import warn
from inlavb._types import Array

_WIDE = 10  # Between the ends of a true offset, this is a ratio of 22,000.
_UNFOLLOWED = 5  # How many times the spread of the log counts an offset's must be.


def warn_of_missing_log(offset: pd.Series, counts: Array) -> None:
    """A true offset moves the log counts about as far as it moves itself."""
    values = offset.to_numpy()
    if not (np.isfinite(values).all() and np.isfinite(counts).all()) or values.min() < 0 or np.ptp(values) < _WIDE:
        return
    if np.ptp(values) > _UNFOLLOWED * max(np.ptp(np.log1p(counts)), 1):
        warn(
            f"The offset {offset.name!r} runs from {values.min():.4g} to {values.max():.4g}, and is added to the log "
            "of the mean as it is. If it is an expected count or a population, take its log, or give it as exposure=."
        )
