"""What the benchmarks share: arguments, Markdown tables, separate processes, R, and the reference cases."""

import argparse
import contextlib
import importlib
import multiprocessing
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE, PACKAGED = SHARED / "reference", SHARED / "data" / "packaged"
# Each simulated reference case has its function of inputs.py, and arguments that make it small.
SIMULATED = {
    "large_areal": ("lattice_counts", {"side": 20}),
    "large_spde": ("point_presence", {"n": 2000, "side": 20}),
    "large_cox": ("registry_survival", {"n": 1000}),
    "large_crossed": ("crossed_counts", {"n": 6000}),
}
STEPS = "Criteria", "Prediction", "check()"


class Missing(str):
    """Why there is no result."""


def parser_for(description, quick, choices=()):
    """With `--quick` and, given choices, any number of them as `names`."""

    def chosen(name):
        if name not in choices:
            raise argparse.ArgumentTypeError(f"there is no {name!r}; choose from {', '.join(choices)}")
        return name

    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help=quick)
    if choices:
        parser.add_argument("names", nargs="*", type=chosen, help=", ".join(choices))
    return parser


def row(*cells, width=0):
    """One line of a table, filled with empty cells up to `width`."""
    print("|", " | ".join(map(str, [*cells, *[""] * (width - len(cells))])), "|", flush=True)


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def timed(function):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_time(function, repeats, patience):
    """The least of several times, and the last result. No call starts after `patience` seconds."""
    times = []
    while not times or (len(times) < repeats and sum(times) < patience):
        result = None  # Frees the last one first.
        seconds, result = timed(function)
        times.append(seconds)
    return min(times), result


def peak_megabytes():
    # On Linux, getrusage would count the parent's peak too.
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def _answer(connection, function, arguments):
    try:
        with contextlib.redirect_stdout(sys.stderr):  # A peer's messages would break the table.
            connection.send(function(*arguments))
    except Exception as error:  # One broken case must not hide the others.
        connection.send(Missing(" ".join(f"failed: {type(error).__name__}: {error}".replace("|", "/").split())[:300]))


def apart(limit, function, *arguments):
    """A function's result from a new process, or `Missing` if it fails or runs past `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            return Missing(f"stopped after {limit:g} s")
        result = receiver.recv()
        process.join(2)
        return result
    except EOFError:
        process.join()
        return Missing(f"failed: the process ended with code {process.exitcode}")
    finally:
        process.kill()
        process.join()


def _noting_compilation(function, *arguments):
    from inlavb._linalg.compiler import notice

    before = notice._WAIT.seconds
    return function(*arguments), notice._WAIT.seconds > before


def apart_compiled(limit, function, *arguments):
    """As `apart`, but again if a kernel was compiled, which would count as the fit's time and memory."""
    for _ in range(3):
        found = apart(limit, _noting_compilation, function, *arguments)
        if isinstance(found, Missing):
            return found
        if not found[1]:
            return found[0]
    return Missing("failed: kernels were compiled in every process, so their cache is not being kept")


@cache
def has_r(package):
    probe = ["Rscript", "-e", f'quit(status=!nzchar(system.file(package="{package}")))']
    return shutil.which("Rscript") is not None and not subprocess.run(probe, check=False).returncode


def run_r(limit, script, *arguments, folder=None):
    """The numbers on the last line that an R script prints, or `Missing`."""
    command = ["Rscript", "-", *map(str, arguments)]
    try:
        done = subprocess.run(command, input=script, cwd=folder, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return Missing(f"stopped after {limit:g} s")
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return Missing("failed")
    return [float(word.replace("NA", "nan")) for word in done.stdout.strip().splitlines()[-1].split()]


def reference_module(name):
    """`cases`, `check`, `inputs` or `calibrate` of ../shared/reference."""
    if not REFERENCE.is_dir():
        sys.exit(f"This benchmark needs the reference cases in {REFERENCE}.")
    if str(REFERENCE) not in sys.path:
        sys.path.append(str(REFERENCE))
    return importlib.import_module(name)


def tabulated(fit):
    """The fit, with the tables that R-INLA's time includes."""
    _ = fit.fixed, fit.hyper, list(fit.random.values()), fit.linear_predictor
    return fit


def step_seconds(fit, new_rows=10_000):
    """Those of each of `STEPS`, on a fit that has not yet been asked for any."""
    from inlavb._results.fit import state_of
    from inlavb._results.fitted_data import fitted_data

    data = fitted_data(state_of(fit).assembly.all_predictors[0].observations)
    rows = data.sample(new_rows, replace=True, random_state=0, ignore_index=True)
    steps = lambda: (fit.criteria.waic, fit.criteria.dic, fit.criteria.cpo), lambda: fit.predict(rows), fit.check
    return [timed(step)[0] for step in steps]


def on_input(case, data):
    """A simulated case's fit to other data."""
    inputs, name = reference_module("inputs"), SIMULATED[case][0]
    original = getattr(inputs, name)
    setattr(inputs, name, lambda: data)
    try:
        return getattr(reference_module("cases"), case)()
    finally:
        setattr(inputs, name, original)


def simulation(case):
    return getattr(reference_module("inputs"), SIMULATED[case][0])


def warm_up(case):
    """Load a simulated case's compiled kernels by a small fit of the same model."""
    step_seconds(tabulated(on_input(case, simulation(case)(**SIMULATED[case][1]))), 100)
