"""Which row of the data is which unit in which period, and so which rows are neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse

from inlavb._spatial.weights.filters import Filters
from inlavb._types import Array
from inlavb.latent._lag import Lag


@dataclass(frozen=True)
class Panel:
    """A cross-section is a panel of one period.

    cells: by unit and period, the position of that row, or -1 if there is none.
    rows: the same positions, in columns that the `filters` act on one at a time. These are the periods if the panel
        is balanced. Otherwise each period has weights of its own, and one column holds all the periods.
    """

    cells: Array
    rows: Array
    filters: Filters

    @classmethod
    def of(cls, cells: Array, lag: Lag) -> "Panel":
        """A unit that a period lacks is nobody's neighbour in that period."""
        present = cells >= 0
        if present.all():
            return cls(cells, cells, lag.filters)
        places = np.full(cells.shape, -1)
        places.T[present.T] = np.arange(present.sum())
        return cls(cells, cells.T[present.T][:, None], lag.filters_after(partial(_within_periods, places)))

    @property
    def is_balanced(self) -> bool:
        return self.rows.size == self.cells.size

    def spread(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The weights of one of the `filters`, as weights between the rows of the data."""
        return _within_periods(self.rows, matrix)

    def apply(self, function: Callable[[Array], Array], columns: Array) -> Array:
        """Apply a function of the columns that the `filters` take to columns over the rows of the data."""
        stacked = columns[self.rows]
        result = np.empty(columns.shape)
        result[self.rows] = function(stacked.reshape(len(stacked), -1)).reshape(stacked.shape)
        return result


def _within_periods(cells: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    """Weights between units, as weights between the positions that each period has."""
    links = matrix.tocoo()
    rows = cells[links.row].ravel()
    columns = cells[links.col].ravel()
    weights = np.repeat(links.data, cells.shape[1])
    kept = (rows >= 0) & (columns >= 0)
    size = np.count_nonzero(cells >= 0)
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (size, size))
