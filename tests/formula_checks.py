"""What the tests of formulas share."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import inlavb

ROWS = 72


def clinic():
    generator = np.random.default_rng(3)
    rows = np.arange(ROWS)
    data = pd.DataFrame(
        {
            "x": generator.normal(size=ROWS),
            "z": generator.uniform(1, 3, ROWS),
            "age": generator.integers(20, 70, ROWS),
            "k": rows % 4 + 1,
            "arm": np.array(["a", "b", "c"])[rows % 3],
            "id": rows // 6,
            "n": generator.integers(5, 12, ROWS),
            "days": generator.integers(5, 200, ROWS),
            "event": generator.binomial(1, 0.7, ROWS),
        }
    )
    level = 0.4 * data.x + generator.normal(0, 0.5, 12)[data.id]
    return data.assign(y=generator.poisson(4 * np.exp(level)), hits=generator.binomial(data.n, 0.4))


def quick(formula, data, family="poisson", **options):
    return inlavb.fit(formula, data, family, method="laplace", **options)


def assert_alike(found, wanted, tolerance=1e-6):
    assert_allclose(found[["mean", "sd"]], wanted[["mean", "sd"]], rtol=tolerance, atol=tolerance)


def assert_replays(fit, data, folder):
    """On a few of its rows the fit predicts its own values, and so does a copy that is loaded without trust."""
    fit.save(folder / "fit.inlavb")
    for one in (fit, inlavb.load(folder / "fit.inlavb")):
        assert_alike(one.predict(data.iloc[[7, 2, 40]], "link"), fit.linear_predictor.iloc[[7, 2, 40]])
        assert one.fixed.index.equals(fit.fixed.index)
    return one
