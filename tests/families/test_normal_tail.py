"""The compiled normal tail against SciPy's."""

import numpy as np
from scipy import special

from inlavb.families._normal_tail import normal_tail


def test_both_tails_keep_their_digits():
    z = np.r_[-np.geomspace(1e-9, 1e9, 3000), np.linspace(-8, 30, 3000)]
    value, slope = normal_tail(z)
    np.testing.assert_allclose(value, special.log_ndtr(z), rtol=1e-12)
    np.testing.assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2)), rtol=1e-12)


def test_its_limits():
    found = normal_tail(np.array([np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(found, [[0, -np.inf, np.nan], [0, np.inf, np.nan]])
