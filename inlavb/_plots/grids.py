"""Values on the cells of a grid."""

import re
from typing import Any

import numpy as np
import pandas as pd

from inlavb._plots.canvas import plain
from inlavb._types import Array

_UPRIGHT = re.compile(r"(row|lat|north|y$|i$)", re.IGNORECASE)  # Names of a first axis that belongs up the page.


class GridPainter:
    """`cells` has the two labels of each value. Cells without a value stay blank."""

    def __init__(self, cells: pd.MultiIndex) -> None:
        order = (1, 0) if _UPRIGHT.match(str(cells.names[0])) else (0, 1)
        self._names = [str(cells.names[level]) for level in order]
        self._codes, self._lines = zip(*(cells.get_level_values(level).factorize(sort=True) for level in order))
        self._numeric = all(lines.dtype.kind in "iuf" for lines in self._lines)
        spans = [np.ptp(lines.to_numpy()) if self._numeric else len(lines) for lines in self._lines]
        self.bounds = np.array([0, 0, *spans], dtype=float)

    def __call__(self, ax: Any, values: Array, scale: dict[str, Any]) -> None:
        across, up = (lines if lines.dtype.kind in "iufM" else lines.astype(str) for lines in self._lines)
        table = np.full((len(up), len(across)), np.nan)
        table[self._codes[1], self._codes[0]] = values
        ax.pcolormesh(np.asarray(across), np.asarray(up), table, **{"shading": "nearest", "rasterized": True} | scale)
        ax.set(xlabel=plain(self._names[0]), ylabel=plain(self._names[1]))
        if self._numeric:
            ax.set_aspect("equal")
