"""Columns of factors that are empty or follow from earlier ones, as those of states within regions do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._types import Array
from inlavb.priors._base import Prior
from inlavb.priors._standard import Fixed, Flat

_UNEXPLAINED = 1e-10  # The share of a column's sum of squares below which earlier columns account for all of it.
_TWINS = 1 - 1e-13  # The correlation from which two columns are one.
_SLACK = 1e-6  # How far, as a share of its size, a column that was left out may stray from its relation.


@dataclass(frozen=True)
class Aliasing:
    """On the fitted rows, the columns `left_out` are the columns `kept` times `relation`."""

    kept: Array
    left_out: Array
    relation: Array
    sizes: Array
    names: list[str]

    def reduce(self, matrix: Array, labels: pd.Index) -> Array:
        """The kept columns of other rows. The fit says nothing of a row that breaks the relation."""
        kept, implied = matrix[:, self.kept], matrix[:, self.left_out]
        broken = np.abs(implied - kept @ self.relation) > _SLACK * (self.sizes + np.abs(implied))
        if broken.any():
            names = [name for name, used in zip(self.names, broken.any(axis=0)) if used]
            raise InlavbError(
                f"The combination of levels in {name_rows(labels[broken.any(axis=1)])} needs {listing(names, 3)}, "
                "which the rows with a response could not estimate. Correct or drop those rows, or use random effects."
            )
        return np.ascontiguousarray(kept)


def find_aliasing(
    matrix: Array, names: list[str], of_factors: Sequence[int], given_prior: Callable[[str], Prior | None]
) -> Aliasing | None:
    """Leave out, from left to right as R does, the columns `of_factors` that add nothing to those before them.

    That is done only if the model could not be fitted whole: a column is empty or repeats one other, or the priors
    are flat. Otherwise the priors tell the coefficients apart, and all of them stay.
    """
    priors = [given_prior(name) for name in names]
    free = np.flatnonzero([not isinstance(prior, Fixed) for prior in priors])
    products, lengths, basis = _products(matrix[:, free])
    dependent = _dependent(products) & ~basis & np.isin(free, of_factors)
    if not dependent.any():
        return None
    slopes = [priors[place] for place in np.intersect1d(free[~dependent], of_factors)]
    flat = all(isinstance(prior, Flat) for prior in slopes) and all(
        isinstance(priors[place], Flat | None) for place in free[dependent]
    )
    twins = (np.abs(np.triu(products, 1)) > _TWINS).any()
    if not (twins or flat or (lengths[dependent] == 0).any()):
        return None
    left_out = free[dependent]
    kept = np.setdiff1d(np.arange(len(names)), left_out)
    sizes = np.abs(matrix).max(axis=0)
    scaled = matrix[:, free[~dependent]] / np.where(sizes, sizes, 1)[free[~dependent]]
    relation = np.zeros((len(names), len(left_out)))
    relation[free[~dependent]] = scipy.linalg.lstsq(scaled, matrix[:, left_out], lapack_driver="gelsy")[0]
    relation /= np.where(sizes, sizes, 1)[:, None]
    gone = [names[place] for place in left_out]
    warn(
        f"The columns {listing(gone, 4)} are empty or follow from earlier ones, as when one factor is nested in "
        "another, so they are left out. The fitted values are the same, but the factors' other coefficients take up "
        "their effects. To tell the levels apart, drop the outer factor, or use random effects such as (1 | a/b)."
    )
    return Aliasing(kept, left_out, relation[kept], sizes[left_out], gone)


def _products(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' correlations and lengths, about their means if one is a constant; and which one that is."""
    constant = (np.ptp(matrix, axis=0) == 0) & (matrix[0] != 0)
    basis = constant & (np.cumsum(constant) == 1)
    centred = np.where(constant, 0, matrix - matrix.mean(axis=0)) if constant.any() else matrix
    products = centred.T @ centred
    lengths = np.sqrt(np.diag(products))
    units = np.where(lengths, lengths, 1)
    return products / np.outer(units, units), lengths, basis


def _dependent(products: Array) -> Array:
    """Which columns follow from those before them: a Cholesky factorisation that passes over each such column."""
    root = np.zeros_like(products)
    dependent = np.ones(len(products), dtype=bool)
    for place in range(len(products)):
        rest = products[place:, place] - root[place:, :place] @ root[place, :place]
        if rest[0] > _UNEXPLAINED:
            root[place:, place] = rest / np.sqrt(rest[0])
            dependent[place] = False
    return dependent
