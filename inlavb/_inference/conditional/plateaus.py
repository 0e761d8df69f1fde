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
_WIDE = 0.7  # An sd, in a predictor's units. Beside a plateau, so wide a combination opens out like a funnel.
_CANDIDATES = 12  # Of one formula's rows: those whose predictors are least certain.
_MOST = 4  # Each is one more dimension to integrate over.
_ROUNDING = 1e-9  # A variance that counts as 0.


class Plateau(NamedTuple):
    """`weights` on the coefficients of the formula at `place` give a number with an sd of 1 and the mean `centre`."""

    place: int
    weights: Array
    centre: float


def find_plateaus(model: Model, point: Conditional, formulas: Sequence[tuple[Array, Array]]) -> list[Plateau]:
    """Each formula has its coefficients' nodes and their columns, in its units. `point` is a Laplace fit.

    The candidates are rows' predictors, which no coding of the covariates changes. The most skewed is taken, and then
    the most skewed given its shadow, and so on. If too many are needed, none is worth its cost.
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
    free = covariances  # Given the chosen combinations themselves, and not just their shadows.
    blocks = [block.at(point.theta[None]) for block in model.row_blocks]

    found: list[Plateau] = []
    while len(found) <= _MOST:
        sds = np.sqrt(np.vecdot(covariances, candidates) + _ROUNDING)
        moves = np.hstack([block.design.apply(covariances / sds[:, None]) for block in blocks])
        skewness = np.abs(np.nan_to_num((moves * moves * moves) @ point.thirds))
        best = int(np.argmax(skewness))
        if skewness[best] < _TOO_SKEWED:
            variances = np.vecdot(free, candidates) * np.isin(places, [one.place for one in found])
            best = int(np.argmax(variances))
            if variances[best] < _WIDE**2:
                return found
        chosen = candidates[best] / sds[best]
        found.append(Plateau(places[best], chosen[formulas[places[best]][0]], float(chosen @ point.state)))
        shared = covariances[best] / sds[best]
        covariances = covariances - np.outer(candidates @ shared, shared) / (1 + LOOSE_GAP**2)
        free = free - np.outer(free @ chosen, free[best]) / (free[best] @ chosen + _ROUNDING)
    return []


def _least_certain(columns: Array, covariance: Array) -> Array:
    """The mean row, the row with the greatest variance, that with the greatest given it, and so on."""
    rows = [columns.mean(axis=0)]
    for _ in range(min(columns.shape[1], _CANDIDATES)):
        moved = columns @ covariance
        variances = np.vecdot(moved, columns)
        best = np.argmax(variances)
        if not variances[best] > _ROUNDING:
            break
        rows.append(columns[best])
        covariance = covariance - np.outer(moved[best], moved[best]) / variances[best]
    return np.array(rows)
