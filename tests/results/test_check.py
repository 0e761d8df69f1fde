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


def test_short_chains_are_told_how_many_draws_to_take():
    data = pd.DataFrame({"y": [3, 5, 2, 8, 4]})
    with pytest.warns(inlavb.InlavbWarning):
        fit = inlavb.fit("y ~ 1", data, "poisson", method=inlavb.methods.MCMC(draws=10, warmup=20, chains=4))
    check = fit.check()
    assert check.error > 0.25 and check.worst is None
    assert "Refit with method=inlavb.methods.MCMC(draws=1000)." in check[-1]
