"""Small data, and a way to reach the assembled model, for the tests of the engine."""

import numpy as np
import pandas as pd

from inlavb._build import build_model


def simulate(seed=0, rows=120):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": generator.normal(size=rows),
            "z": generator.uniform(0, 6, rows),
            "g": generator.integers(0, 12, rows),
            "day": generator.integers(1, 21, rows),
            "east": generator.random(rows),
            "north": generator.random(rows),
            "n": generator.integers(1, 6, rows),
        }
    )
    eta = 0.4 * data.x + 0.5 * np.sin(data.z) + 0.5 * generator.normal(size=12)[data.g] + 0.6 * np.sin(5 * data.east)
    return data.assign(
        y=eta + 0.4 * generator.normal(size=rows),
        count=generator.poisson(np.exp(eta)),
        hits=generator.binomial(data.n, 1 / (1 + np.exp(-eta))),
        time=generator.exponential(np.exp(-eta)),
        event=generator.binomial(1, 0.75, rows),
    )


def model_of(formula, data, family="gaussian", priors=None, defaults="weak", scope=None, **by_row):
    return build_model(formula, data, family, by_row, priors, defaults, scope or {}).model


def gap(table, other):
    """The largest difference between two tables' summaries, in the second's sds."""
    columns = ["mean", "sd", "q0.025", "q0.5", "q0.975"]
    return (table[columns] - other[columns]).abs().div(other["sd"], axis=0).to_numpy().max(initial=0)


def summarise(grid, log_density):
    """The summaries of a density on an increasing grid."""
    density = np.exp(log_density - np.max(log_density))
    cumulative = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2)]
    density, cumulative = density / cumulative[-1], cumulative / cumulative[-1]
    mean = np.trapezoid(grid * density, grid)
    sd = np.sqrt(np.trapezoid((grid - mean) ** 2 * density, grid))
    values = [mean, sd, *np.interp([0.025, 0.5, 0.975], cumulative, grid)]
    return pd.Series(values, ["mean", "sd", "q0.025", "q0.5", "q0.975"])
