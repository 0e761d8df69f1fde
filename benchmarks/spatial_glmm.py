"""Spatial GLMMs: accuracy and time by method, scaling to millions of points, and GPBoost.

    python benchmarks/spatial_glmm.py [dense] [basis] [large] [scaling] [gpboost] [--quick] [--methods auto mcmc]

dense, basis: the designs of Lee and Lee's variational methods, with 500 and 25,000 places.
large: the design of the semi-implicit paper, with 50,000 places and five families.
Each keeps a fifth of its rows for prediction. Every fit runs in a process of its own after a small one to warm up,
and is stopped at `--limit` seconds.
"""

import argparse
import importlib.util
import time

import numpy as np
import pandas as pd
from _common import Missing, apart, heading, peak_megabytes, row
from scipy import special, stats

import inlavb
from inlavb import priors as p

METHODS = ["mcmc", "auto", "vbc", "mfvb", "infvb", "sivi"]
FAMILIES = ["gaussian", "binomial", "poisson", "nbinomial", "gamma"]
RANGE = 0.6  # The papers' exponential correlation exp(−d / 0.3).
EIGEN = f'y ~ 0 + a + b + f(u, v, model="basis", rank=50, nu=0.5, range={RANGE})'
MORAN = 'y ~ a + b + f(u, v, model="basis", kind="moran", rank=200)'
DENSE = 'y ~ 0 + a + b + f(u, v, model="gp", nu=0.5)'


def field(points, random):
    """A unit-variance process with exponential correlation, by circulant embedding on a fine grid if n is large."""
    if len(points) <= 1000:
        correlation = np.exp(-2 * np.linalg.norm(points[:, None] - points, axis=2) / RANGE)
        return np.linalg.cholesky(correlation) @ random.standard_normal(len(points))
    side, cells = 2048, 512
    lags = np.minimum(np.arange(side), side - np.arange(side)) / cells
    spectrum = np.fft.rfft2(np.exp(-2 * np.hypot(lags[:, None], lags) / RANGE)).real
    grid = np.fft.irfft2(np.sqrt(np.maximum(spectrum, 0)) * np.fft.rfft2(random.standard_normal((side, side))))
    return grid[tuple((points * cells).astype(int).T)]


def simulate(count, family):
    random = np.random.default_rng(1)
    points, (a, b) = random.uniform(size=(count, 2)), random.uniform(-1, 1, (2, count))
    eta = a + b + field(points, np.random.default_rng(2))
    y = {
        "gaussian": lambda: random.normal(eta, 1),
        "binomial": lambda: random.binomial(1, special.expit(eta)),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "nbinomial": lambda: random.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
    }[family]()
    return pd.DataFrame({"u": points[:, 0], "v": points[:, 1], "a": a, "b": b, "y": y})


def split(count, family, held):
    frame = simulate(count, family)
    return frame[held:], frame[:held]


def auc(y, chance):
    return stats.mannwhitneyu(chance[y == 1], chance[y == 0]).statistic / (y.sum() * (1 - y).sum())


def log_score(y, chance):
    return float(np.mean(np.log(np.where(y == 1, chance, 1 - chance))))


def timed_fit(formula, frame, family, **options):
    """Loading the compiled kernels is not the fit's time."""
    inlavb.fit('y ~ a + f(u, v, model="basis", rank=5)', simulate(1000, family), family)
    start = time.perf_counter()
    fit = inlavb.fit(formula, frame, family, progress=False, **options)
    fit.fixed, fit.hyper  # noqa: B018
    return fit, time.perf_counter() - start


def by_method(formula, count, family, method):
    train, test = split(count, family, count // 5)
    priors = {"*": p.Normal(0, 10), "space.variance": p.InverseGamma(0.1, 0.1)}
    priors |= {"gaussian.variance": p.InverseGamma(0.1, 0.1)} if family == "gaussian" else {}
    priors |= {"space.range": p.Uniform(0, 2 * 2**0.5)} if formula == DENSE else {}
    fit, seconds = timed_fit(formula, train, family, priors=priors, method=method)
    mean, y = fit.predict(test)["mean"].to_numpy(), test.y.to_numpy()
    skill = auc(y, mean) if family == "binomial" else np.sqrt(np.mean((y - mean) ** 2))
    groups = [[fit.marginal(name) for name in table.index] for table in (fit.fixed, fit.hyper)]
    return seconds, skill, groups


def scaled_up(count):
    fit, seconds = timed_fit(MORAN, simulate(count, "binomial"), "binomial")
    return seconds, peak_megabytes() * 2**20 / 1e9, fit.fixed["mean"]["a"]


def ours(formula, count):
    train, test = split(count + count // 10, "binomial", count // 10)
    fit, seconds = timed_fit(formula, train, "binomial")
    return seconds, test.y.to_numpy(), fit.predict(test)["mean"].to_numpy()


def by_gpboost(options, count):
    import gpboost

    train, test = split(count + count // 10, "binomial", count // 10)
    places, new_places = (frame[["u", "v"]].to_numpy() for frame in (train, test))
    columns, new_columns = (np.c_[np.ones(len(frame)), frame.a, frame.b] for frame in (train, test))
    start = time.perf_counter()
    model = gpboost.GPModel(gp_coords=places, cov_function="exponential", likelihood="bernoulli_logit", **options)
    model.fit(y=train.y.to_numpy(), X=columns)
    seconds = time.perf_counter() - start
    chance = model.predict(gp_coords_pred=new_places, X_pred=new_columns, predict_response=True)["mu"]
    return seconds, test.y.to_numpy(), chance


def compare_methods(title, formula, count, families, options):
    from inlavb._results.comparison.accuracy import overlap

    scores = "Least score, coefficients", "Least score, hyperparameters"
    heading(f"{title}, N = {count:,}", "Family", "Method", "Seconds", "RMSPE or AUC", "Against MCMC", *scores)
    for family in (family for family in families if family in options.families):
        exact = None
        for method in (method for method in METHODS if method in options.methods):
            found = apart(options.limit, by_method, formula, count, family, method)
            if isinstance(found, Missing):
                row(family, method, found, *[""] * 4)
                continue
            seconds, skill, groups = found
            against = [""] * 3
            if method == "mcmc":
                exact = skill, groups
            elif exact:
                against = [f"{skill / exact[0] - 1:+.2%}"]
                against += [f"{min(map(overlap, own, other)):.1f}%" for own, other in zip(groups, exact[1])]
            row(family, method, f"{seconds:.2f}", f"{skill:.4f}", *against)


def dense(options):
    compare_methods("Dense process", DENSE, 100 if options.quick else 500, FAMILIES[:3], options)


def basis(options):
    compare_methods("50 eigenvectors", EIGEN, 2000 if options.quick else 25_000, FAMILIES[:3], options)


def large(options):
    compare_methods("50 eigenvectors", EIGEN, 4000 if options.quick else 50_000, FAMILIES, options)


def scaling(options):
    heading("Binary points, 200 Moran functions", "Points", "Seconds", "µs a point", "Peak GB", "Slope (truly 1)")
    for count in (20_000, 40_000) if options.quick else (275_000, 687_500, 1_375_000, 2_748_620):
        found = apart(options.limit, scaled_up, count)
        if isinstance(found, Missing):
            row(f"{count:,}", found, *[""] * 3)
        else:
            row(f"{count:,}", f"{found[0]:.1f}", f"{1e6 * found[0] / count:.1f}", f"{found[1]:.2f}", f"{found[2]:.3f}")


def gpboost(options):
    count = 2000 if options.quick else 100_000
    heading(f"{count:,} binary points, and a tenth as many held out", "Model", "Seconds", "Mean log score", "AUC")
    entrants = {
        "inlavb, 200 eigenvectors": (ours, 'y ~ a + b + f(u, v, model="basis", rank=200, nu=0.5)'),
        "inlavb, 200 Moran functions": (ours, MORAN),
        "inlavb, matern": (ours, 'y ~ a + b + f(u, v, model="matern")'),
        "GPBoost, Vecchia": (by_gpboost, {"gp_approx": "vecchia"}),
        "GPBoost, 200 inducing points": (by_gpboost, {"gp_approx": "fitc", "num_ind_points": 200}),
    }
    for name, (function, argument) in entrants.items():
        absent = function is by_gpboost and not importlib.util.find_spec("gpboost")
        found = Missing("not installed") if absent else apart(options.limit, function, argument, count)
        if isinstance(found, Missing):
            row(name, found, "", "")
        else:
            row(name, f"{found[0]:.1f}", f"{log_score(*found[1:]):.4f}", f"{auc(*found[1:]):.4f}")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (dense, basis, large, scaling, gpboost)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--limit", type=float, default=100, help="seconds for one fit and its predictions")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()!r}")
    for name in options.sections or sections:
        sections[name](options)
