"""Checks on the matrices that users give."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError, listing


def real_matrix(source: Any, what: str) -> sparse.csr_array:
    """A sparse copy with finite entries. A vector is one row."""
    try:
        given = source if sparse.issparse(source) else np.atleast_2d(np.asarray(source))
        if given.dtype.kind == "c":
            raise TypeError("it is complex")
        matrix = sparse.csr_array(given.astype(float).reshape(1, -1) if given.ndim == 1 else given.astype(float))
    except (TypeError, ValueError) as error:
        raise InlavbError(f"{what} is no matrix of real numbers ({error}). Give a sparse or dense one.") from None
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise InlavbError(f"{what} has missing or infinite entries. Correct them.")
    return matrix


def checked_precision(source: Any) -> sparse.csr_array:
    """A square matrix with a positive diagonal, which is symmetric but for rounding."""
    matrix = real_matrix(source, "the precision matrix")
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InlavbError(f"the precision matrix has the shape {matrix.shape}. Give it a row and a column a node.")
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        raise InlavbError(
            f"the precision matrix's diagonal is not positive at the positions {listing(np.flatnonzero(diagonal <= 0))}"
            ". Give a precision matrix, not an adjacency matrix, and give every node a prior."
        )
    skew = (matrix - matrix.T).tocoo()
    uneven = np.flatnonzero(np.abs(skew.data) > 1e-8 * np.sqrt(diagonal[skew.row]) * np.sqrt(diagonal[skew.col]))
    if len(uneven):
        row, column = skew.row[uneven[0]], skew.col[uneven[0]]
        raise InlavbError(
            f"the precision matrix is not symmetric: the entries ({row}, {column}) and ({column}, {row}) differ. "
            "Give both triangles."
        )
    return sparse.csr_array(matrix / 2 + matrix.T / 2)
