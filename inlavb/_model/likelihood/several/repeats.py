"""Rows with the same response and the same predictors, as factors and counts leave many. One stands for them all."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from inlavb._model.design.matrix import Design
from inlavb._types import Array
from inlavb.families._response import Response

_WORTH_MERGING = 0.9  # The share of the rows that are distinct.
_STEPS = 2.0**40  # In a column's largest value. Rounding error must not part rows, or a saved fit's would differ.


def first_of_kind(response: Response, designs: Sequence[Design]) -> Array:
    """For each row, the first that is like it. Where few repeat, that is itself."""
    count = len(response.y)
    kinds = np.zeros(count, np.int64)
    for column in _columns(response, designs):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kinds, distinct = pd.factorize(kinds * len(values) + codes)
        if len(distinct) > _WORTH_MERGING * count:
            return np.arange(count)
    return np.unique(kinds, return_index=True)[1][kinds]


def _columns(response: Response, designs: Sequence[Design]) -> Iterator[Array]:
    for name, part in [*vars(response).items(), *enumerate(response.columns.values())]:
        if isinstance(part, np.ndarray) and name != "labels":
            yield from part.reshape(len(part), -1).T
    for design in designs:
        tables = [design.dense, design.offset[:, None], design.indices, design.weights]
        if design.factored:
            tables += [design.factored.indices, design.factored.weights]
        for column in (column for table in tables for column in table.T):
            if np.ptp(column):
                yield np.rint(column * (_STEPS / np.abs(column).max()))
