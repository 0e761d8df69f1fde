"""Simulation-based calibration of the default method on five models.

    python benchmarks/calibration.py [bym2] [glmm] [cox] [matern] [sac] [--replicates 500] [--method auto] [--quick]

Each replicate draws the parameters from their priors and data given them, in dense NumPy that shares nothing with
the package, and fits under the same priors. If the posterior is right, its distribution function at the truth is
uniform, so intervals cover at their stated rates. Fits that warn are counted and kept; those that fail are counted.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from _common import heading, row
from scipy import special, stats

import inlavb
from inlavb import families
from inlavb import priors as p


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def lattice(side):
    return np.kron(path(side), np.eye(side)) + np.kron(np.eye(side), path(side))


def intrinsic(adjacency, generator):
    """A draw that sums to zero, with variances whose geometric mean is 1."""
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root @ generator.normal(size=len(values) - 1) / np.exp(np.log(np.sum(root**2, axis=1)).mean() / 2)


def penalised_sd(limit, generator):
    """From PCSd(limit, 0.01)."""
    return generator.exponential(limit / np.log(100))


def regression(count, level, spread, generator):
    """A frame with a covariate, the fixed part of the predictor, the true coefficients, and their priors."""
    data = pd.DataFrame({"x": generator.normal(size=count)})
    truth = {"Intercept": generator.normal(level, spread), "x": generator.normal(0, spread)}
    priors = {"Intercept": p.Normal(level, spread), "x": p.Normal(0, spread)}
    return data, truth["Intercept"] + truth["x"] * data.x.to_numpy(), truth, priors


def bym2(generator):
    data, eta, truth, priors = regression(49, 1, 0.5, generator)
    sd, phi, graph = penalised_sd(2, generator), generator.uniform(), lattice(7)
    effect = sd * (phi**0.5 * intrinsic(graph, generator) + (1 - phi) ** 0.5 * generator.normal(size=49))
    data = data.assign(area=np.arange(49), y=generator.poisson(np.exp(eta + effect)))
    priors |= {"area.sd": p.PCSd(2, 0.01), "area.phi": p.Uniform(0, 1)}
    truth |= {"area.sd": sd, "area.phi": phi, ("area", 24): effect[24]}
    return truth, lambda **options: inlavb.fit(
        'y ~ x + f(area, model="bym2", graph=lattice(7))', data, "poisson", priors=priors, **options
    )


def glmm(generator):
    data, eta, truth, priors = regression(240, -0.5, 1, generator)
    sd, groups = penalised_sd(5, generator), np.arange(240) // 4
    effect = sd * generator.normal(size=60)
    data = data.assign(group=groups, y=generator.random(240) < special.expit(eta + effect[groups]))
    priors |= {"group.sd": p.PCSd(5, 0.01)}
    truth |= {"group.sd": sd, ("group", 0): effect[0]}
    return truth, partial(inlavb.fit, "y ~ x + (1 | group)", data, "binomial", priors=priors)


def cox(generator):
    data, eta, truth, priors = regression(120, -1.7, 0.4, generator)
    sd, roughness, centres = penalised_sd(2, generator), penalised_sd(1, generator), np.arange(120) // 6
    frailty, baseline = sd * generator.normal(size=20), roughness * intrinsic(path(5), generator)
    waits = generator.exponential(np.exp(-(eta + frailty[centres])[:, None] - baseline))
    times = np.where(waits < 1, np.arange(5) + waits, np.inf).min(axis=1)
    data = data.assign(centre=centres, time=np.minimum(times, 5), event=times < 5)
    priors |= {"centre.sd": p.PCSd(2, 0.01), "baseline.sd": p.PCSd(1, 0.01)}
    truth |= {"centre.sd": sd, "baseline.sd": roughness, ("centre", 0): frailty[0]}
    family = families.CoxPH(cuts=[1, 2, 3, 4])
    return truth, partial(inlavb.fit, "Surv(time, event) ~ x + (1 | centre)", data, family, priors=priors)


@cache
def square(side=9):
    """Vertices and triangles on the unit square, with the lumped mass and the stiffness of linear elements."""
    vertices = np.stack(np.divmod(np.arange(side**2), side), axis=1) / (side - 1)
    corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    triangles = np.r_[corners + [0, side, side + 1], corners + [0, side + 1, 1]]
    mass, stiffness, area = np.zeros(side**2), np.zeros((side**2, side**2)), 0.5 / (side - 1) ** 2
    for triangle in triangles:
        slopes = np.linalg.inv(np.c_[np.ones(3), vertices[triangle]])[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * slopes.T @ slopes
    return vertices, triangles, mass, stiffness


def matern(generator):
    data, eta, truth, priors = regression(100, 1, 0.5, generator)
    vertices, triangles, mass, stiffness = square()
    sd, reach = penalised_sd(2, generator), generator.gamma(10, 1 / 16)
    kappa = 8**0.5 / reach
    noise = np.sqrt(4 * np.pi * mass) * kappa * sd * generator.normal(size=len(mass))
    field = np.linalg.solve(kappa**2 * np.diag(mass) + stiffness, noise)
    corners, shares = generator.choice(triangles, 100), generator.dirichlet(np.ones(3), 100)
    data[["east", "north"]] = np.einsum("ij,ijk->ik", shares, vertices[corners])
    data["y"] = generator.poisson(np.exp(eta + np.sum(shares * field[corners], axis=1)))
    priors |= {"space.sd": p.PCSd(2, 0.01), "space.range": p.Gamma(10, 16)}
    truth |= {"space.sd": sd, "space.range": reach, ("space", 40): field[40]}
    formula = 'y ~ x + f(east, north, model="matern", mesh=inlavb.Mesh(*square()[:2]))'
    return truth, lambda **options: inlavb.fit(formula, data, "poisson", priors=priors, **options)


def sac(generator):
    data, eta, truth, priors = regression(100, 0, 2, generator)
    weights = lattice(10) / lattice(10).sum(axis=1, keepdims=True)
    sd, (rho, error_rho) = generator.gamma(4, 1 / 4), generator.uniform(-0.9, 0.9, 2)
    errors = np.linalg.solve(np.eye(100) - error_rho * weights, sd * generator.normal(size=100))
    data = data.assign(area=np.arange(100), y=np.linalg.solve(np.eye(100) - rho * weights, eta + errors))
    priors |= {"gaussian.sd": p.Gamma(4, 4), "area.rho": p.Uniform(-0.9, 0.9), "area.lambda": p.Uniform(-0.9, 0.9)}
    truth |= {"gaussian.sd": sd, "area.rho": rho, "area.lambda": error_rho}
    formula = 'y ~ x + f(area, model="sac", graph=lattice(10))'
    return truth, lambda **options: inlavb.fit(formula, data, priors=priors, **options)


MODELS = {
    "bym2": ("Poisson BYM2", bym2),
    "glmm": ("Binary GLMM, groups of 4", glmm),
    "cox": ("Cox frailty", cox),
    "matern": ("Poisson Matérn", matern),
    "sac": ("SAC", sac),
}


def replicate(model, method, number):
    """The posterior probability below each true value, or None if the fit failed, and the messages raised."""
    truth, fit = MODELS[model][1](np.random.default_rng([list(MODELS).index(model), number]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, ranks = fit(method=method, seed=number, progress=False), {}
            for key, value in truth.items():
                marginal = result.marginal(*key) if isinstance(key, tuple) else result.marginal(key)
                ranks[marginal.name] = float(marginal.cdf(value))
        except inlavb.InlavbError as error:
            return None, [str(error)]
    return ranks, [str(warning.message) for warning in caught]


def coverage(ranks, level):
    """With the Monte Carlo error that a calibrated method would have."""
    return f"{np.mean(np.abs(ranks - 0.5) <= level / 2):.1%} ± {np.sqrt(level * (1 - level) / len(ranks)):.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--quick", action="store_true", help="10 replicates a model")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"no model {unknown.pop()!r}; choose from {', '.join(MODELS)}")
    count = 10 if arguments.quick else arguments.replicates
    os.environ |= dict.fromkeys(["INLAVB_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    heading("Coverage", "Model", "Quantity", "50% interval", "95% interval", "Uniform ranks, Kolmogorov–Smirnov p")
    outcomes = []
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        for model in arguments.models:
            title, start = MODELS[model][0], time.perf_counter()
            results = list(pool.map(partial(replicate, model, arguments.method), range(count), chunksize=5))
            table = pd.DataFrame([ranks for ranks, _ in results if ranks])
            for name, ranks in table.items():
                uniform = stats.kstest(ranks, "uniform").pvalue
                row(title, f"`{name}`", coverage(ranks, 0.5), coverage(ranks, 0.95), f"{uniform:.3f}")
            seconds = time.perf_counter() - start
            warned = sum(bool(ranks and messages) for ranks, messages in results)
            openings = Counter(" ".join(text.split()[:7]) for _, messages in results for text in messages)
            common = "".join(f"{opening}…" for opening, _ in openings.most_common(1))
            outcomes.append([title, count, count - len(table), warned, f"{seconds:.0f}", common])
    heading("Outcomes", "Model", "Replicates", "Failed", "Warned", "Seconds", "Commonest message")
    for cells in outcomes:
        row(*cells)


if __name__ == "__main__":
    main()
