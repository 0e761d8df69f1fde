"""Formulas for zero inflation and dispersion, on the Salamanders and Owls data, beside glmmTMB.

    python benchmarks/parameters.py [NAME ...] [--quick]

Each time is the least processor time of several fits in one process, with the tables of coefficients and
hyperparameters. glmmTMB maximises a likelihood, with standard errors. The estimate is the parameter's slope.
"""

import time
import warnings
from typing import NamedTuple

import pandas as pd
from _common import PACKAGED, Missing, apart_compiled, has_r, heading, parser_for, row, run_r

import inlavb
from inlavb import families

LIMIT = 300  # Seconds.
PEER = """
suppressMessages(library(glmmTMB)); arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1]); part <- arguments[4]; own <- as.formula(arguments[5])
run <- function() glmmTMB(as.formula(arguments[2]), d, family = get(arguments[3]),
                          ziformula = if (part == "zi") own else ~0, dispformula = if (part == "disp") own else ~1)
seconds <- Inf
for (repetition in 0:as.integer(arguments[6])) seconds <- min(seconds, sum(system.time(fit <- run())[1:2]))
cat(seconds, fixef(fit)[[part]][[2]])
"""


class Case(NamedTuple):
    data: str
    formula: str
    family: type
    parameter: str
    own_formula: str

    @property
    def path(self):
        return PACKAGED / self.data / f"{self.data}.csv"


COUNTS = "count ~ mined + (1 | site)"
CALLS = "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)"
ZIP, ZINB = families.ZeroInflatedPoisson, families.ZeroInflatedNegativeBinomial
CASES = {
    "salamanders_zip": Case("salamanders", COUNTS, ZIP, "probability", "~ mined"),
    "salamanders_zip_groups": Case("salamanders", COUNTS, ZIP, "probability", "~ mined + (1 | site)"),
    "salamanders_zinb": Case("salamanders", COUNTS, ZINB, "probability", "~ mined"),
    "owls_zinb": Case("owls", f"{CALLS} + SexParent", ZINB, "probability", "~ FoodTreatment"),
    "owls_size": Case("owls", CALLS, families.NegativeBinomial, "size", "~ FoodTreatment"),
}


def ours(name, repeats):
    """Seconds, and the parameter's slope. The first fit only warms up."""
    warnings.simplefilter("ignore", inlavb.InlavbWarning)
    case = CASES[name]
    data = pd.read_csv(case.path)
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        fit = inlavb.fit(case.formula, data, case.family(**{case.parameter: case.own_formula}))
        fixed, _ = fit.fixed, fit.hyper
        times.append(time.process_time() - start)
    return min(times), fixed["q0.5"].filter(like=f"{case.parameter}:").iloc[1]


def peer(name, repeats):
    if not has_r("glmmTMB"):
        return Missing("skipped: not installed")
    case = CASES[name]
    family = "poisson" if case.family is ZIP else "nbinom2"
    part = "zi" if case.parameter == "probability" else "disp"
    return run_r(LIMIT, PEER, case.path, case.formula, family, part, case.own_formula, repeats)


def cells(found):
    return [found, ""] if isinstance(found, Missing) else [f"{value:.2f}" for value in found]


def main():
    options = parser_for(__doc__, "one timed fit of each", CASES).parse_args()
    repeats = 1 if options.quick else 5
    heading("Beside glmmTMB", "Model", "inlavb, s", "Its median", "glmmTMB, s", "Its estimate")
    for name in options.names or CASES:
        row(name, *cells(apart_compiled(LIMIT, ours, name, repeats)), *cells(peer(name, repeats)))


if __name__ == "__main__":
    main()
