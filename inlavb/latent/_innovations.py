"""New periods of a walk as the fitted ones carried forward, plus noise of their own.

As nodes, the new periods of an interaction would depend on every area's last one, and each of those would cost a
solve. In this form a row takes its own area's last nodes directly, and the new nodes depend on none.
"""

import numpy as np
import scipy.sparse as sparse

from inlavb.latent._base import Projection
from inlavb.latent._structure import Scaled, Structure


def as_innovations(projection: Projection, walk: Structure) -> Projection:
    """The same rows, where θ does not change the new nodes' regression on those of the fitted `walk`."""
    extended, indices, weights = projection.extended, projection.indices, projection.weights
    if not isinstance(extended, Scaled) or indices is None:
        return projection
    unit = {"sd": np.ones(1)}
    fitted = walk.size
    matrix = extended.matrix(unit)
    boundary = np.unique(matrix[fitted:, :fitted].indices)
    if not len(boundary):
        return projection
    own = matrix[fitted:, fitted:]
    slopes = -np.linalg.solve(own.toarray(), matrix[fitted:, boundary].toarray())

    new = indices >= fitted
    carried = np.einsum("ij,ijk->ik", weights * new, slopes[np.where(new, indices - fitted, 0)])
    # An unused slot points at a node that its row uses already, so as to add nothing to the pattern.
    nodes = np.where(carried != 0, boundary, indices[:, :1])
    apart = Scaled(sparse.block_diag([walk.matrix(unit), own]), 0.0)
    return Projection(np.c_[indices, nodes], np.c_[weights, carried], apart)
