"""Effective draws a second: method="mcmc" beside NumPyro's NUTS, on the same models and priors.

    python benchmarks/sampler.py [rare_events] [bacteria] [epil] [--quick]

The effective size is the least, bulk or tail, over the coefficients and hyperparameters, by the same code for both.
Times include warm-up. NumPyro's effects are non-centred, it runs 4 chains in parallel in double precision, and its
compilation is timed apart, as a first call less a second. The gap is the largest difference between the two samplers'
means, in posterior sds.
"""

import argparse
import time

import numpy as np
import pandas as pd
from _common import PACKAGED, heading, row
from formulaic import model_matrix

import inlavb
from inlavb import priors as p
from inlavb._inference.mcmc.convergence import convergence
from inlavb.methods._mcmc import MCMC

SLOPE_SD, CHAINS = 1000**0.5, 4
# The table, the rows used, the fixed effects, the family, and each iid term with the u of its PCSd(u, 0.01).
CASES = {
    "rare_events": ("pbc", 60, "ascites ~ scale(age) + scale(albumin)", "binomial", {}),
    "bacteria": ("bacteria", None, "y ~ trt + week", "binomial", {"ID": 5}),
    "epil": ("epil", None, "y ~ lbase * trt + lage + V4", "poisson", {"subject": 1, "visit": 1}),
}


def least_effective(draws):
    return convergence(draws)[1:].min()


def ours(data, fixed, family, terms, quick):
    """Seconds, the least effective size, divergences, and the table of what was counted."""
    formula = fixed + "".join(f" + (1 | {term})" for term in terms)
    priors = {"Intercept": p.Flat(), "*": p.Normal(0, SLOPE_SD)}
    priors |= {f"{term}.sd": p.PCSd(limit, 0.01) for term, limit in terms.items()}
    inlavb.fit(formula, data, family, priors=priors, method="vbc")  # Loads the compiled kernels.
    start = time.perf_counter()
    fit = inlavb.fit(formula, data, family, priors=priors, method=MCMC(effective=1000) if quick else "mcmc")
    table, seconds = pd.concat([fit.fixed, fit.hyper]), time.perf_counter() - start
    figures, nodes = fit.diagnostics, [node for node, _ in fit._state.coefficients.values()]
    sizes = [np.r_[figures[f"theta_ess_{kind}"], figures[f"field_ess_{kind}"][nodes]] for kind in ("bulk", "tail")]
    return seconds, np.min(sizes), figures["divergences"], table


def nuts(data, fixed, family, terms, quick):
    """Seconds, those of compilation, the least effective size, divergences, and the means."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    response, design = model_matrix(fixed, data)
    y, slopes = response.to_numpy(float)[:, 0], design.to_numpy(float)[:, 1:]
    codes = {term: pd.factorize(data[term])[0] for term in terms}

    def model():
        eta = numpyro.sample("Intercept", distributions.ImproperUniform(distributions.constraints.real, (), ()))
        eta += slopes @ numpyro.sample("slopes", distributions.Normal(0, SLOPE_SD).expand([slopes.shape[1]]))
        for term, limit in terms.items():
            sd = numpyro.sample(f"{term}.sd", distributions.Exponential(np.log(100) / limit))
            eta += sd * numpyro.sample(term, distributions.Normal().expand([int(codes[term].max()) + 1]))[codes[term]]
        binary = family == "binomial"
        numpyro.sample(
            "y", distributions.Bernoulli(logits=eta) if binary else distributions.Poisson(jax.numpy.exp(eta)), obs=y
        )

    def chain(key):
        # NumPyro's own driver compiles again at each call, which would be counted against it.
        warmup, count = (200, 200) if quick else (1000, 2000)
        sampler = infer.MCMC(infer.NUTS(model), num_warmup=warmup, num_samples=count, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples(), sampler.get_extra_fields()["diverging"]

    run, times = jax.pmap(chain), []
    for seed in range(2):
        start = time.perf_counter()
        samples, diverging = jax.block_until_ready(run(jax.random.split(jax.random.PRNGKey(seed), CHAINS)))
        times.append(time.perf_counter() - start)
    draws = np.dstack([samples[name] for name in ("Intercept", "slopes", *(f"{term}.sd" for term in terms))])
    means = pd.Series(draws.mean(axis=(0, 1)), [*design.columns, *(f"{term}.sd" for term in terms)])
    return times[1], times[0] - times[1], least_effective(draws), int(diverging.sum()), means


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="shorter chains")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    try:
        import numpyro

        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
    except ImportError:
        numpyro = None
        print("NumPyro is not installed, so it is skipped.\n")
    heading(
        "Samplers", "Case", "Sampler", "Seconds", "Compilation", "Effective draws", "A second", "Divergences", "Gap"
    )
    for case in arguments.cases:
        name, rows, *model = CASES[case]
        data = pd.read_csv(PACKAGED / name / f"{name}.csv").iloc[:rows].reset_index(names="visit")
        seconds, size, divergences, table = ours(data, *model, arguments.quick)
        row(case, "inlavb", f"{seconds:.2f}", "", f"{size:,.0f}", f"{size / seconds:,.0f}", divergences, "")
        if numpyro:
            seconds, compiling, size, divergences, means = nuts(data, *model, arguments.quick)
            gap = ((means - table["mean"]) / table["sd"]).abs().max(skipna=False)
            figures = f"{seconds:.2f}", f"{compiling:.1f}", f"{size:,.0f}", f"{size / seconds:,.0f}"
            row(case, "NumPyro NUTS", *figures, divergences, f"{gap:.2f}")


if __name__ == "__main__":
    main()
