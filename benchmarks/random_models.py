"""The default method against MCMC on random analyses: its error, its time, and how well check() knows the error.

Each seed's result is appended to a file, and seeds that the file holds are skipped. So a run can be stopped and
resumed, and processes with different --part can share one file. The tables cover the seeds of the range that it holds.

python benchmarks/random_models.py --seeds 0 199 --part 1 2 &
python benchmarks/random_models.py --seeds 0 199 --part 2 2
python benchmarks/random_models.py --seeds 0 199 --report
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

os.environ.setdefault("INLAVB_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np
import pandas as pd
from _common import heading, parser_for, row
from random_analyses.study import Study, errors, parameters

NOISIEST = 0.14  # Posterior sds. A run of MCMC with a larger error of its own judges nothing.
MOST_RHAT = 1.02
SERIOUS = 0.25  # Posterior sds. From here on check() must object.
NOISE_ALLOWED = 2  # Times MCMC's own error.
CLAIMS = [0, 0.05, 0.1, SERIOUS, np.inf]
FIELDS = ["seconds", "check_seconds", "claimed", "content", "error", "term_error", "noise", "rhat", "failure", "worst"]


def measure(seed):
    """A failure of the default is a result. One of MCMC leaves the seed unjudged."""
    study = Study(seed)
    result = {"seed": seed, "study": str(study)}
    try:
        start = time.process_time()
        fit = study.fit()
        table = parameters(fit)
        result["seconds"] = time.process_time() - start
        check = fit.check()
        result["check_seconds"] = time.process_time() - start - result["seconds"]
        result |= {"claimed": float(check.error), "content": check.ok}
    except Exception as error:
        return result | {"failure": f"{type(error).__name__}: {error}"}
    try:
        exact = study.fit(method="mcmc", seed=1)
    except Exception as error:
        return result | {"mcmc_failure": f"{type(error).__name__}: {error}"}
    gaps = errors(table, parameters(exact))
    nodes = [errors(fit.random[name], exact.random[name]).mean() for name in fit.random]
    return result | {
        "error": float(gaps.max()),
        "worst": gaps.idxmax(),
        "term_error": float(max(nodes, default=np.nan)),
        "noise": float(exact.check().error),
        "rhat": float(np.max(exact.diagnostics["theta_rhat"], initial=1)),
    }


def read(path):
    """By seed. A line that an interrupted run left unfinished is skipped."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {result["seed"]: result for result in (json.loads(line) for line in lines if line.endswith("}"))}


def spread(values):
    values = values.dropna()
    return [f"{value:.2f}" for value in (values.median(), values.quantile(0.9), values.max())]


def report(results):
    table = pd.DataFrame(results).reindex(columns=["seed", "study", *FIELDS])
    judged = table[(table.noise < NOISIEST) & (table.rhat < MOST_RHAT)]
    failed = table[table.failure.notna()]
    title = f"{len(table)} random analyses: {len(failed)} failed, and MCMC judged {len(judged)}"
    heading(title, "", "Median", "90th percentile", "Worst")
    row("Largest error in a coefficient or hyperparameter, in posterior sds", *spread(judged.error))
    row("Mean error in the nodes of the worst term", *spread(judged.term_error))
    row("MCMC's own error, which those include", *spread(judged.noise))
    row("`check().error`", *spread(judged.claimed))
    row("CPU seconds for the fit", *spread(table.seconds))
    row("CPU seconds for `check()`", *spread(table.check_seconds))

    beyond = np.fmax(judged.error, judged.term_error) - NOISE_ALLOWED * judged.noise
    columns = [
        "Analyses",
        "Median error",
        "90th percentile",
        "Worst",
        f"Over {SERIOUS} beyond noise",
        "With no finding",
    ]
    heading("The error against MCMC, by what check() said", "`check().error`", *columns)
    for low, high in zip(CLAIMS, CLAIMS[1:]):
        group = judged[(judged.claimed >= low) & ((judged.claimed < high) | (high == np.inf))]
        if len(group):
            serious = group[beyond[group.index] > SERIOUS]
            span = f"{low} to {high}" if high < np.inf else f"{low} or more"
            row(span, len(group), *spread(group.error), len(serious), int(serious.content.sum()))

    heading("The largest errors, and any failures", "Seed", "Analysis", "Error", "`check().error`", "Where")
    for one in judged.astype({"error": float}).nlargest(5, "error").itertuples():
        row(one.seed, one.study, f"{one.error:.2f}", f"{one.claimed:.2f}", f"`{one.worst}`")
    for one in failed.itertuples():
        row(one.seed, one.study, "", "", one.failure[:200])


def main():
    parser = parser_for(__doc__, "only the first three seeds")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 199], metavar=("FIRST", "LAST"))
    parser.add_argument("--part", type=int, nargs=2, default=[1, 1], metavar=("K", "OF"), help="take every OF-th seed")
    parser.add_argument("--results", type=Path, default=Path("random_models.jsonl"), help="the file to append to")
    parser.add_argument("--report", action="store_true", help="print the tables, and fit nothing")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)[: 3 if arguments.quick else None]
    part, parts = arguments.part
    if not 1 <= part <= parts:
        parser.error("--part K OF needs K from 1 to OF")
    done = read(arguments.results)
    waiting = [] if arguments.report else [seed for seed in seeds[part - 1 :: parts] if seed not in done]

    warnings.simplefilter("ignore")
    if waiting:  # So that the first seed does not pay for loading the kernels.
        Study(0, "nbinomial", ["iid"], 64).fit().check()
    for seed in waiting:
        line = json.dumps(measure(seed))
        print(line, file=sys.stderr, flush=True)
        with arguments.results.open("a") as file:
            file.write(f"\n{line}\n")
    results = [result for seed, result in sorted(read(arguments.results).items()) if seed in seeds]
    if not results:
        parser.error(f"{arguments.results} holds none of these seeds")
    report(results)


if __name__ == "__main__":
    main()
