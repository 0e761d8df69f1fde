"""Every reference case beside R-INLA: time, peak memory, errors, and where our time goes.

    python benchmarks/reference.py [cases or groups] [--no-split] [--quick]

Each case runs in a process of its own. A time runs from the call to all its tables, and is the best of up to five
warm fits. R-INLA's is its recorded one, scaled to this machine by calibrate.py. The peak is that of the whole process
after one fit. The steps after it are each the best of up to three, on a fresh fit: WAIC, DIC and CPO; a prediction for
10,000 rows drawn from the data; and check(). Errors are check.py's, in exact posterior sds, with R-INLA's in brackets.
The last two columns give the largest change when the fit is repeated, and when it runs on one thread.

The split comes from one more fit, on one thread. Each moment belongs to the innermost part running, so a
factorisation counts as one wherever it is needed. Set-up includes reading the data and ordering. Likelihood includes
products with the design, and quadrature over rows. Factorisations are the matrices given to the sparse kernel, priors'
included. The dense algebra of a `gp` prior is under other.
"""

import functools
import inspect
import os
import statistics
import time
from collections import Counter

import _common as common
import numpy as np
from _common import Missing, heading, row

PARTS = ["set-up", "factorisation", "selected inverse", "solves", "likelihood", "summaries", "other"]


class Split:
    """Seconds by part, on one thread."""

    def __init__(self):
        self.seconds, self.factorisations = Counter(), 0
        self._running, self._since = [None], time.perf_counter()

    def _charge(self):
        now = time.perf_counter()
        self.seconds[self._running[-1]] += now - self._since
        self._since = now

    def wrap(self, part, function):
        @functools.wraps(function)
        def wrapped(*arguments, **options):
            # Set-up and summaries use the design too, for ends of their own.
            if part == "likelihood" and self._running[-1] != "other":
                return function(*arguments, **options)
            self._charge()
            self._running.append(part)
            try:
                return function(*arguments, **options)
            finally:
                self._charge()
                self._running.pop()

        return wrapped

    def watch(self, part, owner, names=""):
        """Wrap the named methods, or else all the plain ones, of a class and its subclasses."""
        for name in names.split():
            getattr(owner, name)  # A renamed method must not pass silently into "other".
        for name, member in list(vars(owner).items()):
            wanted = name in names.split() if names else name == "__init__" or not name.startswith("__")
            if wanted and inspect.isfunction(member):
                setattr(owner, name, self.wrap(part, member))
        for subclass in owner.__subclasses__():
            self.watch(part, subclass, names)

    def attach(self):
        """This lasts as long as the process."""
        from inlavb._hazards.runs import RunProducts, Runs
        from inlavb._inference.conditional.clusters import Clusters
        from inlavb._inference.conditional.sites import Variational
        from inlavb._inference.conditional.tilted import Tilted
        from inlavb._linalg.cholesky.analysis import Analysis, Factor
        from inlavb._linalg.cholesky.backends import Backend
        from inlavb._linalg.gaussian import Gaussian
        from inlavb._model.design.matrix import Design
        from inlavb._model.design.products import Products
        from inlavb._model.likelihood.blocks import Block
        from inlavb._results import fitting
        from inlavb.families._base import Family
        from inlavb.methods._base import Method

        factorise = Analysis.factorise

        def counted(analysis, values, *arguments, **options):
            self.factorisations += len(values)
            return factorise(analysis, values, *arguments, **options)

        Analysis.factorise = counted
        self.watch("set-up", Analysis, "__init__")
        self.watch("set-up", Backend, "__init__")
        self.watch("other", Method, "_run")
        self.watch("factorisation", Analysis, "factorise")
        self.watch("selected inverse", Factor, "selected_inverse")
        self.watch("selected inverse", Gaussian, "selected_covariance")
        fitting.urgent_findings = self.wrap("summaries", fitting.urgent_findings)
        for owner in (Factor, Gaussian):
            self.watch("solves", owner, "solve colour whiten")
        for owner in (Block, Family, Design, Products, Runs, RunProducts, Tilted, Variational, Clusters):
            self.watch("likelihood", owner)


def gap(table, other):
    """The largest difference between two fits' tables, in sds."""
    return float((table - other).abs().div(table["sd"], axis=0).max(axis=None))


def measure(case, repeats, with_split):
    check, run = common.reference_module("check"), getattr(common.reference_module("cases"), case)
    exact, peer = (check.read(common.REFERENCE, case, source)[0] for source in ("exact", "r_inla"))

    def tables(fit):
        return check.summaries(fit if peer is None else common.tabulated(fit), peer if exact is None else exact)

    if case in common.SIMULATED:
        common.warm_up(case)
        common.simulation(case)()
    seconds, table = common.timed(lambda: tables(run()))
    found = {"peak": common.peak_megabytes()}
    least, again = common.best_time(lambda: tables(run()), repeats, 2)
    found["seconds"], found["gaps"] = min(seconds, least), [gap(table, again)]
    found["steps"] = np.min([common.step_seconds(common.tabulated(run())) for _ in range(2 + (seconds < 1))], axis=0)
    found["ours"] = check.errors(table, peer, ["q0.5", "sd"]) if exact is None else check.errors(table, exact)
    found["theirs"] = {} if exact is None or peer is None else check.errors(peer, exact)
    found["against"] = "R-INLA" if exact is None else "exact"
    if with_split:
        os.environ["INLAVB_THREADS"] = "1"
        split = Split()
        split.attach()
        found["gaps"].append(gap(table, split.wrap("summaries", tables)(split.wrap("set-up", run)())))
        found["split"], found["factorisations"] = [split.seconds[part] for part in PARTS], split.factorisations
    return found


def show_speed(names, options):
    check, calibrate = common.reference_module("check"), common.reference_module("calibrate")
    columns = "Case", "Fit", *common.STEPS, "R-INLA, scaled", "Speed-up", "Peak MB", "R-INLA's peak MB"
    heading("Seconds and memory", *columns)
    results, calibrations = {}, [calibrate.calibration_seconds() for _ in range(0 if options.quick else 2)]
    for case in names:
        found = common.apart_compiled(None, measure, case, 1 if options.quick else 5, not options.no_split)
        if isinstance(found, Missing):
            row(case, found, width=len(columns))
            continue
        results[case], about, against = found, check.read(common.REFERENCE, case, "r_inla")[1], ["", ""]
        if about:
            calibrations.append(calibrate.calibration_seconds())
            scaled = about["seconds"] * statistics.median(calibrations) / about["calibration_seconds"]
            against = f"{scaled:.2f}", f"{scaled / found['seconds']:.1f}×"
        times = (f"{seconds:.3f}" for seconds in (found["seconds"], *found["steps"]))
        row(case, *times, *against, f"{found['peak']:.0f}", about.get("peak_megabytes", ""))
    return results


def show_errors(results):
    parts = {"fixed": "Coefficients", "hyper": "Hyperparameters", "random": "Random effects", "impact": "Impacts"}
    columns = "Case", "Against", *parts.values(), "Repeated", "On one thread"
    heading("Errors in posterior sds, ours (R-INLA's)", *columns)
    for case, found in results.items():
        cells = {part: f"{error:.2f}" for part, error in found["ours"].items()}
        cells |= {part: f"{cells[part]} ({error:.2f})" for part, error in found["theirs"].items()}
        gaps = [f"{value:.1g}" for value in found["gaps"]]
        row(case, found["against"], *(cells.get(part, "") for part in parts), *gaps, width=len(columns))


def show_split(results):
    heading("Where the time goes, on one thread", "Case", "Seconds", *map(str.capitalize, PARTS), "Factorisations")
    for case, found in results.items():
        total = sum(found["split"])
        row(case, f"{total:.3f}", *(f"{part / total:.0%}" for part in found["split"]), f"{found['factorisations']:,}")


def main():
    groups = common.reference_module("cases").GROUPS
    every = " ".join(groups.values()).split()
    parser = common.parser_for(__doc__, "one warm fit, and by default three cases", [*groups, *every])
    parser.add_argument("--no-split", action="store_true", help="leave out the single-thread fit")
    options = parser.parse_args()
    names = options.names or (["seeds", "tokyo", "boston_sem"] if options.quick else every)
    names = list(dict.fromkeys(case for name in names for case in groups.get(name, name).split()))
    results = show_speed(names, options)
    show_errors(results)
    if not options.no_split:
        show_split(results)
    return len(results) < len(names)


if __name__ == "__main__":
    raise SystemExit(main())
