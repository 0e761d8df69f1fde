"""How the constraints of a Kronecker product are met, when each is repeated along the other factor.

An interaction sums to zero over the periods in each of thousands of areas. Such short sums are met by a sparse basis,
Z_outer ⊗ Z_inner. Only the long ones, such as that over the mainland in each period, take a dense column.
"""

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.entries import repeated_block
from inlavb._linalg.gaussian import Constraints
from inlavb._linalg.subspace import null_basis
from inlavb.latent._structure import Structure

_FEW = 20  # Constraints. Fewer cost less as dense columns than a basis does in a wider pattern.
# A basis links the nodes of a sum, so it serves an island group: up to so many nodes, and this share of the map.
_SMALL_SUM, _SMALL_SHARE = 64, 0.1


def repeated_constraints(outer: Structure, inner: Structure) -> Constraints | None:
    """For outer ⊗ inner, where any constraints of `outer` are a walk's null space. None if all should be dense."""
    over_copies = outer.constraints.shape[0]
    if over_copies and over_copies * inner.size < _FEW:
        return None
    within = _short_sums_absorbed(inner.imposed, outer.size)
    # A walk's pinned copies follow from the others, and so do their constraints.
    copies = np.setdiff1d(np.arange(outer.size), outer.pins if over_copies else [])
    matrix = repeated_block(within.matrix, outer.size, copies)
    pins = np.add.outer(copies * inner.size, within.pins).ravel()
    basis = None
    if over_copies:
        basis = sparse.kron(null_basis(outer.constraints.toarray()), within.span, "csr")
    elif within.basis is not None:
        basis = repeated_block(within.basis, outer.size)
    return Constraints(matrix, pins, np.tile(within.pin_scales, len(copies)), basis)


def _short_sums_absorbed(own: Constraints, copies: int) -> Constraints:
    """The same constraints, with a basis in place of the short rows that share no node with another."""
    if own.basis is not None or own.rows * copies < _FEW:
        return own
    matrix = own.matrix.copy()
    matrix.eliminate_zeros()
    size = matrix.shape[1]
    lengths = np.diff(matrix.indptr)
    shared = np.bincount(matrix.indices, minlength=size) > 1
    longest = max(copies, min(_SMALL_SUM, _SMALL_SHARE * size))
    short = (lengths > 1) & (lengths <= longest) & (abs(matrix) @ shared == 0)
    if short.sum() * copies < _FEW:
        return own

    sums = matrix[np.flatnonzero(short)]
    others = np.setdiff1d(np.arange(size), sums.indices)
    blocks = [null_basis(weights[None]) for weights in np.split(sums.data, sums.indptr[1:-1])]
    stacked = sparse.csr_array(sparse.block_diag([*blocks, sparse.eye_array(len(others))], format="csr"))
    basis = stacked[np.argsort(np.r_[sums.indices, others])]
    pinned = np.isin(own.pins, others) & ~short.all()
    return Constraints(matrix[np.flatnonzero(~short)], own.pins[pinned], own.pin_scales[pinned], basis)
