"""The default Cox fit beside lifelines and R's coxph, on ten covariates and distinct times.

    python benchmarks/cox.py [--limit 300] [--quick]

Each fit runs once, in a process of its own, after a small fit has loaded its code. Peak memory is the whole process's,
with the data. "Gap" is the largest distance of a coefficient from coxph's, in its standard errors, and "sds" the
largest relative gap in those. coxph needs Rscript, with the package survival.
"""

import importlib.util
import tempfile
from pathlib import Path

import _common as common
import numpy as np
import pandas as pd
from _common import Missing, heading, row

COVARIATES = [f"x{place}" for place in range(10)]
COXPH = """
library(survival)
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- coxph(Surv(time, event) ~ ., data, timefix = FALSE))[["elapsed"]]
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else NA
cat(format(c(seconds, as.numeric(gsub("[^0-9]", "", status)) / 1024, coef(fit), sqrt(diag(vcov(fit)))), digits = 12))
"""


def simulate(count):
    """A hazard that rises with time, and about a third of the times censored."""
    generator = np.random.default_rng(0)
    covariates = generator.standard_normal((count, len(COVARIATES)))
    risks = np.exp(covariates @ np.linspace(-0.5, 0.5, len(COVARIATES)))
    times = np.sqrt(generator.exponential(1 / risks))
    ends = generator.exponential(2.5, count)
    return pd.DataFrame(covariates, columns=COVARIATES).assign(time=np.minimum(times, ends), event=1 * (times < ends))


def by_inlavb(data):
    import inlavb

    table = inlavb.fit(f"Surv(time, event) ~ {' + '.join(COVARIATES)}", data, "coxph").fixed.loc[COVARIATES]
    return [*table["mean"], *table["sd"]]


def by_lifelines(data):
    from lifelines import CoxPHFitter

    model = CoxPHFitter().fit(data, "time", "event")
    return [*model.params_, *model.standard_errors_]


def measure(fitter, count):
    fitter(simulate(3000))
    data = simulate(count)
    seconds, estimates = common.timed(lambda: fitter(data))
    return [seconds, common.peak_megabytes(), *estimates]


def by_coxph(count, limit):
    if not common.has_r("survival"):
        return Missing("not installed")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        simulate(count).to_csv(path, index=False)
        return common.run_r(limit, COXPH, path)


def gaps(found, reference):
    if isinstance(reference, Missing):
        return []
    (estimates, sds), (wanted, errors) = (np.reshape(one[2:], (2, -1)) for one in (found, reference))
    return [f"{np.abs((estimates - wanted) / errors).max():.3f}", f"{np.abs(sds / errors - 1).max():.1%}"]


def main():
    parser = common.parser_for(__doc__, "10,000 rows only")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one fit")
    arguments = parser.parse_args()
    heading("Cox fits", "Rows", "Tool", "Seconds", "Peak MB", "Gap", "Sds")
    for count in [10_000] if arguments.quick else [100_000, 1_000_000]:
        results = {"inlavb": common.apart_compiled(arguments.limit, measure, by_inlavb, count)}
        results["coxph"] = by_coxph(count, arguments.limit)
        if importlib.util.find_spec("lifelines"):
            results["lifelines"] = common.apart(arguments.limit, measure, by_lifelines, count)
        for tool, found in results.items():
            if isinstance(found, Missing):
                row(f"{count:,}", tool, found, width=6)
            else:
                row(f"{count:,}", tool, f"{found[0]:.2g}", f"{found[1]:.0f}", *gaps(found, results["coxph"]), width=6)


if __name__ == "__main__":
    main()
