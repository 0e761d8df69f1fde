import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design, Factored


@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(0, 2), st.integers(1, 3), st.sampled_from([1, 9, 400]))
def test_a_factored_design_is_its_dense_matrix(seed, slots, columns, corners, count):
    random = np.random.default_rng(seed)
    nodes, matrix = np.array([2, 3, 4]), random.normal(size=(7, 3))
    part = Factored(random.integers(7, size=(count, corners)), random.normal(size=(count, corners)), nodes, matrix)
    indices, weights = random.choice([0, 1, 5, 6], (count, slots)), random.normal(size=(count, slots))
    design = Design(
        9, indices, weights, 7 + np.arange(columns), random.normal(size=(count, columns)), np.ones(count), part
    )
    dense = np.zeros((count, 9))
    np.add.at(dense, (np.arange(count)[:, None], indices), weights)
    dense[:, design.dense_nodes] = design.dense
    dense[:, nodes] = np.einsum("ij,ijk->ik", part.weights, matrix[part.indices])

    fields, by_row, root = random.normal(size=(2, 9)), random.normal(size=(2, count)), random.normal(size=(9, 9))
    for form in (design, design.multiplied_out()):
        np.testing.assert_allclose(form.predictor(fields), fields @ dense.T + 1, atol=1e-10)
        np.testing.assert_allclose(form.transpose(by_row), by_row @ dense, atol=1e-10)
        np.testing.assert_allclose(form.take(slice(0, None, 2)).matrix(), dense[::2], atol=1e-10)
        pattern = Pattern(9, *form.entries())
        products, values = form.on(pattern), np.zeros((2, len(pattern)))
        products.add_gram(by_row, values)
        np.testing.assert_allclose(pattern.matrix(values[1]).toarray(), dense.T * by_row[1] @ dense, atol=1e-9)
        variances = products.variances((root @ root.T)[pattern.rows, pattern.columns][None])
        np.testing.assert_allclose(variances[0], np.sum((dense @ root) ** 2, axis=1), atol=1e-9)
