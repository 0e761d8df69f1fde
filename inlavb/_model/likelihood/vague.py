"""A vague proper prior for the directions that an intrinsic term leaves flat."""

import numpy as np
import scipy.linalg

from inlavb._linalg.entries import entries_of
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, Expansion
from inlavb._types import Array, Values
from inlavb.latent._structure import Structure

_DEPENDENT = 1e-8  # A unit vector this close to the plane of the constraints lies in it.
_MOST_NULL = 400  # Directions, and
_MOST_NUMBERS = 10_000_000  # their product with the nodes. Beyond, a dense basis would cost more than the fit.


def flat_directions(structure: Structure) -> Array:
    """Orthonormal rows that span the part of the null space that no constraint removes, unless they are too many."""
    constraints, null = structure.constraints, structure.null
    free = structure.size - constraints.shape[0] - structure.rank
    if not free or not 0 < null.shape[0] <= min(_MOST_NULL, _MOST_NUMBERS // structure.size):
        return np.zeros((0, structure.size))
    basis = np.linalg.qr(null.toarray().T)[0]
    rows, _, values = entries_of(constraints)
    lengths = np.sqrt(np.bincount(rows, values**2, constraints.shape[0]))
    # The row of zeros gives the decomposition something to work on when there is no constraint.
    cosines = np.vstack([constraints @ basis / lengths[:, None], np.zeros(basis.shape[1])])
    _, sizes, turns = scipy.linalg.svd(cosines)
    return turns[np.count_nonzero(sizes > _DEPENDENT) :] @ basis.T


class VagueBlock(Block):
    """Independent normals on a term's nodes, each weighted by its leverage in the flat directions.

    A flat level, trend or season then has an sd of about `sd`, however many nodes share it.
    """

    def __init__(self, structure: Structure, first: int, sd: float) -> None:
        self.view = View({}, {})
        self.work = 5 * structure.size
        self._nodes = first + np.arange(structure.size)
        self._mean = structure.mean
        leverages = np.sum(flat_directions(structure) ** 2, axis=0)
        if not leverages.any():  # If the directions are too many to list, each node has their mean.
            leverages += 1 - (structure.constraints.shape[0] + structure.rank) / structure.size
        self._precisions = leverages / sd**2

    def entries(self) -> tuple[Array, Array]:
        return self._nodes, self._nodes

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        centred = field[:, self._nodes] - self._mean
        gradient = np.zeros(field.shape)
        gradient[:, self._nodes] = -self._precisions * centred
        return Expansion(-(centred**2) @ self._precisions / 2, gradient)

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        precision[:, self.pattern.diagonal[self._nodes]] += self._precisions
