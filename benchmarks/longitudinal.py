"""Several markers with correlated effects: ten PBC markers, scaling in subjects, and lme4 and glmmTMB.

    python benchmarks/longitudinal.py [pbc] [scaling] [peers] [--quick]

Every fit runs in a process of its own, after a small one to warm up, and is stopped at `--limit` seconds. Times
include the tables of coefficients and hyperparameters. The peers maximise a likelihood, so they give no posterior.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from _common import PACKAGED, Missing, apart, has_r, heading, peak_megabytes, row, run_r
from scipy import special

import inlavb

PBC = PACKAGED / "pbcseq/pbcseq.csv"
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
    return time.perf_counter() - start, peak_megabytes(), table


def cost(found):
    return (found, "") if isinstance(found, Missing) else (f"{found[0]:.2f}", f"{found[1]:.0f}")


def many_markers(options):
    markers = dict(list(MARKERS.items())[:2]) if options.quick else MARKERS
    heading(f"{len(markers)} PBC markers", "Method", "Seconds", "Peak MB", "Largest gap in a mean", "Median sd ratio")
    auto = apart(options.limit, measure, markers, None, "auto")
    row("auto", *cost(auto), "", "")
    found, gaps = apart(options.limit, measure, markers, None, "mfvb"), ["", ""]
    if not isinstance(auto, Missing) and not isinstance(found, Missing):
        gap = ((found[2]["mean"] - auto[2]["mean"]) / auto[2]["sd"]).abs().max()
        gaps = [f"{gap:.2f} of auto's sd", f"{(found[2]['sd'] / auto[2]['sd']).median():.2f}"]
    row("mfvb", *cost(found), *gaps)


def scaling(options):
    heading("Three simulated markers", "Subjects", "Method", "Seconds", "Peak MB")
    for subjects in [100] if options.quick else [100, 1000, 10_000]:
        for method in ("mfvb", "auto"):
            row(f"{subjects:,}", method, *cost(apart(options.limit, measure, THREE, subjects, method)))


def peers(options):
    heading("One PBC marker", "Marker", "Program", "Seconds", "Slope", "sd of intercepts", "sd of slopes")
    for marker in ["log_bili"] if options.quick else ["log_bili", "hepato"]:
        for method in ("auto", "mfvb"):
            found = apart(options.limit, measure, {marker: MARKERS[marker]}, None, method)
            names = [f"{marker}:t", f"id.sd[{marker}:Intercept]", f"id.sd[{marker}:t]"]
            values = [""] * 3 if isinstance(found, Missing) else found[2].loc[names, "mean"].round(3)
            row(marker, f"inlavb {method}", cost(found)[0], *values)
        for package in ("lme4", "glmmTMB"):
            found = Missing("skipped: not installed")
            if has_r(package):
                found = run_r(options.limit, PEER, package, PBC, marker, MARKERS[marker])
            cells = [found] if isinstance(found, Missing) else [round(value, 3) for value in found]
            row(marker, package, *cells, width=6)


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
