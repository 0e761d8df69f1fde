"""Sparse matrices that are put together from their arrays, against dense algebra."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from inlavb._linalg.entries import block_diagonal, entries_of, from_dense, repeated_block

TABLE = np.array([[0, 2.0, 0, -1], [0, 0, 0, 0], [3, 0, 4, 0], [0, 0, 0, 0]])


def test_entries_give_the_matrix_back():
    for matrix in (from_dense(TABLE), sparse.csc_array(TABLE), sparse.coo_array(TABLE)):
        rows, columns, values = entries_of(matrix)
        assert np.array_equal(sparse.coo_array((values, (rows, columns)), TABLE.shape).toarray(), TABLE)


def test_blocks_without_rows_keep_their_columns():
    tables = [np.zeros((0, 2)), TABLE, np.zeros((0, 3)), TABLE[:1], np.zeros((0, 1))]
    found = block_diagonal([from_dense(table) for table in tables])
    assert np.array_equal(found.toarray(), scipy.linalg.block_diag(*tables))
    assert block_diagonal([from_dense(table) for table in tables[::2]]).toarray().shape == (0, 6)


def test_a_repeated_block_is_a_kronecker_product():
    block = from_dense(TABLE[:3])
    assert np.array_equal(repeated_block(block, 3).toarray(), np.kron(np.eye(3), TABLE[:3]))
    some = np.array([0, 2])
    assert np.array_equal(repeated_block(block, 4, some).toarray(), np.kron(np.eye(4)[some], TABLE[:3]))
