"""Several markers with correlated effects: ten PBC markers, scaling in subjects, and lme4 and glmmTMB.

    python benchmarks/longitudinal.py [pbc] [scaling] [peers] [--quick]

Every fit runs in a process of its own, after a small one to warm up, and is stopped at `--limit` seconds. Times
include the tables of coefficients and hyperparameters. The peers maximise a likelihood, so they give no posterior.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import inlavb

PBC = Path(__file__).resolve().parents[2] / "shared/data/packaged/pbcseq/pbcseq.csv"
LOGGED = ["bili", "albumin", "alk.phos", "chol", "ast", "protime"]
MARKERS = {f"log_{name.replace('.', '_')}": "gaussian" for name in LOGGED}
MARKERS |= {"platelet": "poisson", "ascites": "binomial", "hepato": "binomial", "spiders": "binomial"}
THREE = {"normal": "gaussian", "count": "poisson", "binary": "binomial"}
PEER = """
arguments <- commandArgs(TRUE); suppressMessages(library(arguments[1], character.only = TRUE))
d <- read.csv(arguments[2]); d$t <- d$day / 365.25; d$log_bili <- log(d$bili)
model <- as.formula(paste(arguments[3], "~ t + (1 + t | id)")); family <- arguments[4]
run <- function() {
  if (arguments[1] == "glmmTMB") glmmTMB(model, d, family = family)
  else if (family == "gaussian") lmer(model, d) else glmer(model, d, family = family)
}
invisible(run()); seconds <- system.time(fit <- run())[["elapsed"]]
part <- function(x) if (arguments[1] == "glmmTMB") x$cond else x
cat(seconds, part(fixef(fit))[["t"]], attr(part(VarCorr(fit))$id, "stddev"))
"""


def pbc():
    data = pd.read_csv(PBC)
    return data.assign(t=data.day / 365.25, **{key: np.log(data[name]) for key, name in zip(MARKERS, LOGGED)})


def simulate(subjects):
    """From 5 to 10 visits a subject, with all six effects correlated by 0.3."""
    random = np.random.default_rng(0)
    ids, sds = np.repeat(np.arange(subjects), random.integers(5, 11, subjects)), np.array([1, 0.5, 0.7, 0.4, 1.2, 0.8])
    effects = random.multivariate_normal(np.zeros(6), (0.7 * np.eye(6) + 0.3) * np.outer(sds, sds), subjects)[ids]
    t = random.uniform(-1, 1, len(ids))
    eta = ([0.5, 1, 0] + effects[:, ::2] + (0.5 + effects[:, 1::2]) * t[:, None]).T
    draws = random.normal(eta[0], 0.5), random.poisson(np.exp(eta[1])), random.binomial(1, special.expit(eta[2]))
    return pd.DataFrame({"id": ids, "t": t, **dict(zip(THREE, draws))})


def fit_markers(markers, data, method):
    formulas = [f"{name} ~ t + (1 + t | p | id)" for name in markers]
    fit = inlavb.fit(formulas, data, list(markers.values()), method=method, progress=False)
    return pd.concat([fit.fixed, fit.hyper])


def measure(markers, subjects, method):
    warnings.simplefilter("ignore", inlavb.InlavbWarning)
    fit_markers({"count": "poisson"}, simulate(20), method)
    data = pbc() if subjects is None else simulate(subjects)
    start = time.perf_counter()
    table = fit_markers(markers, data, method)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), table


def apart(limit, *arguments):
    """Seconds, peak megabytes and the table, or None past the limit."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(measure, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(title, *cells):
    print(f"\n### {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def cost(found, limit):
    return (f"over {limit:g}", "") if found is None else (f"{found[0]:.2f}", f"{found[1]:.0f}")


def many_markers(options):
    markers = dict(list(MARKERS.items())[:2]) if options.quick else MARKERS
    header(f"{len(markers)} PBC markers", "Method", "Seconds", "Peak MB", "Largest gap in a mean", "Median sd ratio")
    auto = apart(options.limit, markers, None, "auto")
    row("auto", *cost(auto, options.limit), "", "")
    found, gaps = apart(options.limit, markers, None, "mfvb"), ["", ""]
    if auto and found:
        gap = ((found[2]["mean"] - auto[2]["mean"]) / auto[2]["sd"]).abs().max()
        gaps = [f"{gap:.2f} of auto's sd", f"{(found[2]['sd'] / auto[2]['sd']).median():.2f}"]
    row("mfvb", *cost(found, options.limit), *gaps)


def scaling(options):
    header("Three simulated markers", "Subjects", "Method", "Seconds", "Peak MB")
    for subjects in [100] if options.quick else [100, 1000, 10_000]:
        for method in ("mfvb", "auto"):
            row(f"{subjects:,}", method, *cost(apart(options.limit, THREE, subjects, method), options.limit))


def peers(options):
    header("One PBC marker", "Marker", "Program", "Seconds", "Slope", "sd of intercepts", "sd of slopes")
    for marker in ["log_bili"] if options.quick else ["log_bili", "hepato"]:
        for method in ("auto", "mfvb"):
            found = apart(options.limit, {marker: MARKERS[marker]}, None, method)
            names = [f"{marker}:t", f"id.sd[{marker}:Intercept]", f"id.sd[{marker}:t]"]
            values = found[2].loc[names, "mean"].round(3) if found else [""] * 3
            row(marker, f"inlavb {method}", cost(found, options.limit)[0], *values)
        for package in ("lme4", "glmmTMB"):
            command = ["Rscript", "-e", PEER, package, str(PBC), marker, MARKERS[marker]]
            done = subprocess.run(command, capture_output=True, text=True) if shutil.which("Rscript") else None
            if done is None or done.returncode:
                row(marker, package, "skipped: not installed, or it failed", "", "", "")
            else:
                row(marker, package, *(round(float(value), 3) for value in done.stdout.split()))


def main():
    parts = {"pbc": many_markers, "scaling": scaling, "peers": peers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--limit", type=float, default=90)
    options = parser.parse_args()
    if not set(options.parts) <= set(parts):
        parser.error(f"choose among {', '.join(parts)}")
    for name in options.parts or parts:
        if name == "scaling" or PBC.exists():
            parts[name](options)
        else:
            print(f"\nSkipped {name}: it needs {PBC}.")


if __name__ == "__main__":
    main()
