"""Sparse matrices taken apart and put together by their arrays, at a tenth of the overhead of the general routines."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array

_NO_ROWS = sparse.csr_array((0, 1))


def entries_of(matrix: sparse.sparray) -> tuple[Array, Array, Array]:
    """The rows, columns and values that it stores. They may be no copies."""
    if matrix.format == "csr":
        return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data
    listed = matrix.tocoo()
    return listed.row, listed.col, listed.data


def from_rows(values: Array, columns: Array, lengths: Array, width: int) -> sparse.csr_array:
    """From the entries, row after row, and how many each row has."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return sparse.csr_array((values, columns, starts), (len(lengths), width))


def without_rows(width: int) -> sparse.csr_array:
    matrix = copy(_NO_ROWS)
    matrix.resize((0, width))
    return matrix


def from_dense(table: Array) -> sparse.csr_array:
    rows, columns = np.nonzero(table)
    return from_rows(table[rows, columns], columns, np.bincount(rows, minlength=len(table)), table.shape[1])


def block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Blocks may have no rows."""
    blocks = [block.tocsr() for block in blocks]
    firsts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    if not any(block.shape[0] for block in blocks):
        return without_rows(int(firsts[-1]))
    values = np.concatenate([block.data for block in blocks], dtype=float)
    columns = np.concatenate([first + block.indices for first, block in zip(firsts, blocks)])
    return from_rows(values, columns, np.concatenate([np.diff(block.indptr) for block in blocks]), int(firsts[-1]))


def repeated_block(block: sparse.csr_array, count: int, copies: Array | None = None) -> sparse.csr_array:
    """I ⊗ block for an identity of size `count`, or for only its rows `copies`."""
    block = block.tocsr()
    copies = np.arange(count) if copies is None else copies
    columns = np.add.outer(copies * block.shape[1], block.indices).ravel()
    lengths = np.tile(np.diff(block.indptr), len(copies))
    return from_rows(np.tile(block.data, len(copies)).astype(float), columns, lengths, count * block.shape[1])
