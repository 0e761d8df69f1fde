"""Dense inverses, in lanes and by LAPACK, against NumPy's."""

import numpy as np
import pytest

from inlavb._linalg.dense_inverses import DenseInverses


@pytest.mark.parametrize("size", [2, 37, 150, 230])
def test_each_number_is_inverted_once_and_a_bad_one_spoils_no_other(size):
    places = np.random.default_rng(size).random(size)
    upper, asked = np.triu_indices(size), []

    def matrix(number):
        return np.exp(-np.abs(places[:, None] - places)) + number * np.eye(size)

    def matrices(numbers):
        asked.extend(numbers)
        return np.array([matrix(number)[upper] for number in numbers])

    inverses = DenseInverses(size)
    for numbers in [0.5, 1.0], [1.0, -2.0, 3.0, np.nan, 3.0, 0.1, 0.2, 0.5]:
        for number, found in zip(numbers, inverses.of(matrices, np.array(numbers)), strict=True):
            if number > 0:
                np.testing.assert_allclose(found.entries, np.linalg.inv(matrix(number))[upper], atol=1e-10)
                assert found.log_determinant == pytest.approx(-np.linalg.slogdet(matrix(number))[1])
            else:
                assert np.isnan(found.entries).all() and np.isnan(found.log_determinant)
    assert len(asked) == 7
