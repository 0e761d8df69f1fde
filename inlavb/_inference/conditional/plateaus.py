"""The combinations of coefficients that are too skewed for three moments, as where a likelihood levels off.

Each is to get a loose shadow, which `_model/likelihood/several/shadows.py` explains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.skewness import Skewness
from inlavb._model.likelihood.several.shadows import LOOSE_GAP
from inlavb._model.model import Model
from inlavb._types import Array

_TOO_SKEWED = 0.35  # From here a level likelihood puts an interval's end over 0.15 sd beyond what three moments give.
_CANDIDATES = 12  # Of one formula's rows: those whose predictors are least certain.
_MOST = 4


class Plateau(NamedTuple):
    """`weights` on the coefficients of the formula at `place` give a number with an sd of 1 and the mean `centre`."""

    place: int
    weights: Array
    centre: float


def find_plateaus(model: Model, point: Conditional, formulas: Sequence[tuple[Array, Array]]) -> list[Plateau]:
    """Each formula has its coefficients' nodes and their columns. `point` is a Laplace fit with third derivatives.

    The candidates are rows' predictors, which no coding of the covariates changes. The most skewed is taken, and then
    the most skewed given its shadow, and so on.
    """
    gaussian = Skewness(model, point).gaussian
    places, rows = [], []
    for place, (nodes, columns) in enumerate(formulas):
        picks = np.zeros((len(nodes), model.size))
        picks[np.arange(len(nodes)), nodes] = 1
        least_certain = _least_certain(columns, gaussian.solve(picks)[:, nodes])
        places += [place] * len(least_certain)
        rows.append(least_certain @ picks)
    candidates = np.vstack(rows)
    covariances = gaussian.solve(candidates)
    blocks = [block.at(point.theta[None]) for block in model.row_blocks]

    found: list[Plateau] = []
    while len(found) < _MOST and len(candidates):
        sds = np.sqrt(np.vecdot(covariances, candidates))
        moves = np.hstack([block.design.apply(covariances / sds[:, None]) for block in blocks])
        skewness = np.abs(np.nan_to_num((moves * moves * moves) @ point.thirds))
        best = int(np.argmax(skewness))
        if skewness[best] < _TOO_SKEWED:
            break
        chosen = candidates[best] / sds[best]
        found.append(Plateau(places[best], chosen[formulas[places[best]][0]], float(chosen @ point.state)))
        shared = covariances[best] / sds[best]
        covariances = covariances - np.outer(candidates @ shared, shared) / (1 + LOOSE_GAP**2)
    return found


def _least_certain(columns: Array, covariance: Array) -> Array:
    """Some of the rows, whose variances differ and are not 0."""
    variances = np.vecdot(columns @ covariance, columns)
    distinct, firsts = np.unique(variances.astype(np.float32), return_index=True)
    return columns[firsts[distinct > 0][-_CANDIDATES:]]
