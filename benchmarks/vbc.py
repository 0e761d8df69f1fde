"""What the VBC correction costs on Leuk, and what it gains on Tokyo.

    python benchmarks/vbc.py [--quick]

Leuk: the methods take turns, and each keeps its best warm time, from the call to all its tables.
Tokyo: the paper's model, a scaled cyclic rw2 of precision 1 with no intercept. The exact means are importance sampled
in dense NumPy.
"""

import _common as common
import numpy as np
from _common import heading, row
from scipy import linalg, special

import inlavb
from inlavb import methods, priors

METHODS = {"Laplace": "laplace", "VBC, every node": "vbc", "VBC, coefficients": methods.VBC("fixed")}


def leuk(rounds):
    cases, times = common.reference_module("cases"), {name: [] for name in METHODS}
    for _ in range(rounds + 1):
        for name, method in METHODS.items():
            times[name].append(common.timed(lambda method=method: common.tabulated(cases.leuk(method=method)))[0])
    best = {name: min(seconds[1:]) for name, seconds in times.items()}
    heading(f"Leuk, best of {rounds}", "Method", "Seconds", "Over Laplace's")
    for name, seconds in best.items():
        row(name, f"{seconds:.3f}", "" if name == "Laplace" else f"{seconds / best['Laplace'] - 1:+.0%}")


def exact_means(y, trials, batches):
    """With their mean standard error, from the spread between batches of antithetic draws."""
    size = len(y)
    prior = linalg.circulant(np.r_[6.0, -4, 1, np.zeros(size - 5), 1, -4])
    prior *= np.mean(np.diag(np.linalg.inv(prior + 1 / size))) - 1 / size
    mode = np.zeros(size)
    for _ in range(20):
        curvature = trials * special.expit(mode) * special.expit(-mode)
        mode += np.linalg.solve(prior + np.diag(curvature), y - trials * special.expit(mode) - prior @ mode)
    root = np.linalg.inv(np.linalg.cholesky(prior + np.diag(curvature)))
    generator, shifts, masses = np.random.default_rng(0), [], []
    for _ in range(batches):
        half = generator.normal(size=(5000, size)) @ root
        steps = np.r_[half, -half]
        logs = steps @ (y - prior @ mode) - (np.logaddexp(0, mode + steps) - np.logaddexp(0, mode)) @ trials
        weights = np.exp(logs + steps**2 @ curvature / 2)
        shifts.append(weights @ steps / weights.sum())
        masses.append(weights.sum())
    return mode + np.average(shifts, 0, masses), np.std(shifts, axis=0, ddof=1).mean() / batches**0.5


def tokyo(batches):
    data = common.reference_module("inputs").table("upstream/tokyo/tokyo.csv")
    exact, noise = exact_means(data.y.to_numpy(), data.n.to_numpy(), batches)
    formula, errors = 'y ~ 0 + f(time, model="rw2", cyclic=True)', {}
    heading("Tokyo at fixed precision", "Method", "Mean absolute error of the means", "The paper's")
    for name, paper in (("Laplace", 0.0358), ("VBC, every node", 0.0009)):
        fit = inlavb.fit(
            formula, data, "binomial", trials="n", priors={"time.sd": priors.Fixed(1)}, method=METHODS[name]
        )
        errors[name] = np.abs(fit.random["time"]["mean"].to_numpy() - exact).mean()
        row(name, f"{errors[name]:.5f}", paper)
    gain = errors["Laplace"] / errors["VBC, every node"]
    print(f"\nVBC cuts the error {gain:.0f}-fold. The exact means have a standard error of {noise:.5f}.")


if __name__ == "__main__":
    quick = common.parser_for(__doc__, "one round, and fewer draws").parse_args().quick
    leuk(1 if quick else 9)
    tokyo(4 if quick else 100)
