"""The record of a call to `fit`, and the checks and the table that all results share."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._types import Array

_HEADER = pd.Index(COLUMNS)  # A copy costs far less than inferring its type again.


@dataclass(frozen=True)
class Call:
    """The arguments of `fit`, other than the data and where the work ran."""

    formula: Any
    family: Any
    by_row: dict[str, Any]
    priors: Any
    defaults: str
    method: Any
    seed: int


def checked_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InlavbError(f"seed={seed!r} must be a whole number from 0 up.")
    return int(seed)


def table(summaries: Array, index: Any) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(summaries, (-1, len(COLUMNS))), index, _HEADER.copy(deep=True))


def checked_executor(executor: Any) -> Any:
    if executor is not None and not hasattr(executor, "submit"):
        raise InlavbError(
            f"executor= is a {type(executor).__name__}. Give a concurrent.futures executor or a Dask client."
        )
    return executor


def checked_count(option: str, count: Any, what: str = "") -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InlavbError(f"{option}={count!r} must be a whole number{what} from 1 up.")
    return int(count)


def by_response(parts: dict[str, Any]) -> Any:
    """One frame or series from those of the formulas. With several, the response is the first level of its index."""
    return parts[""] if "" in parts else pd.concat(parts, names=["response"])


class UnknownKey(InlavbError, KeyError):
    """Also a KeyError, so that a mapping's `in` and `get` work."""

    def __str__(self) -> str:
        return str(self.args[0])
