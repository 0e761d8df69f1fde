"""The compiled exponentials and logarithms against the C library's."""

import numpy as np
import pytest

from inlavb._linalg import elementary
from inlavb._linalg.compiled import kernel
from inlavb._linalg.elementary import scalar_log

SIZES = np.r_[np.geomspace(1e-300, 708, 4000), np.linspace(0, 3, 4000)]
EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 710, -750, 1e300, -1e300, -1, -2])


@pytest.mark.parametrize("name", ["exp", "expm1", "log1p"])
def test_arrays_keep_their_digits_and_their_limits(name):
    x = np.r_[EDGES, SIZES, -SIZES, EDGES].reshape(2, -1).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(getattr(elementary, name)(x), getattr(np, name)(x), rtol=1e-15)


def test_the_logarithm_of_any_number():
    @kernel
    def log(x):
        return scalar_log(x)

    x = np.r_[EDGES, SIZES, 1 + SIZES, 5e-324, 1e-310, 1.7e308]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([log(one) for one in x], np.log(x), rtol=1e-15)
