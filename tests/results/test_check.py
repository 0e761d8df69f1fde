"""`fit.check()` gives a verdict and a plain number, however the hyperparameters were integrated."""

import numpy as np
import pandas as pd
import pytest

import inlavb


@pytest.mark.parametrize("factors", ["a", "abc", "abcde"])
def test_gaussian_fits_with_any_number_of_variances_are_checked(factors):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({name: generator.integers(0, 15, 200) for name in factors})
    data["y"] = generator.normal(size=200) + sum(generator.normal(size=15)[data[name]] for name in factors)
    check = inlavb.fit("y ~ " + " + ".join(f"(1 | {name})" for name in factors), data).check()
    assert type(check.error) is float and 0 <= check.error < 0.25
    assert check.ok and "No problems found" in repr(check)
