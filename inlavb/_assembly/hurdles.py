"""Coefficients that only a hurdle's zeros would determine, which say nothing about them."""

import numpy as np
import pandas as pd

from inlavb._errors import listing, name_rows, warn
from inlavb._types import Array

_NONE = 1e-10  # A share of a sum of squares that is only rounding.
_INVOLVED = 1e-4  # A share of a direction's largest entry.


def warn_of_unseen(matrix: Array, names: list[str], informative: Array, labels: pd.Index) -> None:
    """`matrix` has the coefficients' columns, and only its `informative` rows depend on them."""
    if informative.all() or not matrix.size:
        return
    basis, sizes, axes = np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300), full_matrices=False)
    spanned = sizes > _NONE * sizes[0]
    seen = basis[informative][:, spanned]
    shares, directions = np.linalg.eigh(seen.T @ seen)
    unseen = directions[:, shares < _NONE]
    if not unseen.size:
        return
    rows = _involved(basis[:, spanned] @ unseen)
    columns = _involved(axes[spanned].T / sizes[spanned] @ unseen)
    warn(
        f"The response is 0 in {name_rows(labels[rows])}, and no other row is like them, as when a level has only "
        f"zeros. A hurdle's zeros say nothing about the size of its other values, so only the prior decides "
        f"{listing([names[place] for place in np.flatnonzero(columns)], 10)}, and the predicted mean of such rows. "
        "Merge levels, or make the factor a group effect."
    )


def _involved(directions: Array) -> Array:
    sizes = np.linalg.norm(directions, axis=1)
    return sizes > _INVOLVED * sizes.max()
