"""Checks on the types and shapes of stored values. The compiled loops check no bounds, so no wrong shape may pass.

Each raises a ValueError, which `load` reports as damage.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import COLUMNS
from inlavb._types import Array


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what!r} has the wrong type, shape or values")


def reals(value: Any, what: str, *shape: int | None, finite: bool = True, single: bool = False) -> Array:
    """An array of doubles, or also of `single` precision. None stands for any length."""
    require(isinstance(value, np.ndarray) and value.dtype.kind == "f", what)
    require(value.itemsize == 8 or (single and value.itemsize == 4), what)
    require(value.ndim == len(shape) and all(one in (None, own) for one, own in zip(shape, value.shape)), what)
    require(not finite or np.isfinite(value).all(), what)
    return value


def positions(value: Any, what: str, size: int) -> Array:
    """A vector of places among `size`."""
    require(isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.ndim == 1, what)
    require(((value >= 0) & (value < size)).all(), what)
    return value


def typed(values: dict[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    """The values that `kinds` names, each of its kind. The kind `list` is one of sentences."""
    for name, kind in kinds.items():
        require(isinstance(values[name], kind), name)
        require(kind is not list or all(isinstance(one, str) for one in values[name]), name)
    return {name: values[name] for name in kinds}


def summary_table(table: Any, what: str, names: Iterable[str] | None = None) -> pd.DataFrame:
    """One whose rows are among `names`. A later release may have more of them."""
    require(type(table) is pd.DataFrame and list(table.columns) == list(COLUMNS), what)
    require(names is None or (table.index.is_unique and set(table.index) <= set(names)), what)
    reals(table.to_numpy(), what, None, len(COLUMNS), finite=False)
    return table
