"""The compiled series against their definitions."""

import numpy as np
import pytest
from scipy import special

from inlavb.families import Tweedie
from inlavb.families._response import Response
from inlavb.families._special import stirling


def test_stirling_remainder_and_its_derivatives():
    x = np.r_[1e-200, np.geomspace(1e-6, 40, 200), 12 - 1e-12, 12]
    value = special.gammaln(x + 1) - (x + 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    first = x * (special.digamma(x + 1) - np.log(x)) - 0.5
    second = first + 0.5 - x + x**2 * special.polygamma(1, x + 1)
    third = second - x + 2 * x**2 * special.polygamma(1, x + 1) + x**3 * special.polygamma(2, x + 1)
    np.testing.assert_allclose(stirling(x, 3), [value, first, second, third], rtol=1e-13, atol=2e-13)


@pytest.mark.parametrize("power", [1.005, 1.012, 1.1, 1.5, 1.9, 1.995])
def test_tweedie_density_is_a_poisson_mixture_of_gammas(power):
    """The amounts and dispersions lie on both sides of the limits of the tabulated sum."""
    y = np.geomspace(0.01, 300, 12)
    dispersion = np.array([[0.05], [0.4], [6.0]])
    values = {"power": np.full((3, 1), power), "dispersion": dispersion}
    found = Tweedie().log_density(Response(y, np.ones(12)), np.tile(np.log(y), (3, 1)), values)

    counts = np.arange(1.0, 9000)[:, None, None]
    rate = y ** (2 - power) / (dispersion * (2 - power))
    shape = counts * (2 - power) / (power - 1)
    ratio = y ** (2 - power) / (dispersion * (power - 1))
    poisson = counts * np.log(rate) - rate - special.gammaln(counts + 1)
    gamma = shape * np.log(ratio) - ratio - special.gammaln(shape) - np.log(y)
    np.testing.assert_allclose(found, special.logsumexp(poisson + gamma, axis=0), rtol=1e-9, atol=1e-7)
