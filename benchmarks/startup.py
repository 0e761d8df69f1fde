"""Fixed costs: the import, the first fit ever, a later process, and a read-only install.

    python benchmarks/startup.py [import] [cache] [models] [read-only] [--quick]

Each time is the wall time of a new Python process, on a copy of the package laid out and byte-compiled as pip would.
The fit is `python -m inlavb`, which loads a data set, fits it, prints the summary and saves a map. The read-only copy
has a read-only home too, so it compiles its kernels, and matplotlib lists its fonts, at every start.
`models` gives other kinds of first fit, each with an empty cache of its own, from the import to the printed summary.
"""

import compileall
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import _common as common
from _common import heading, row

SIMULATE = """
import inlavb, numpy as np, pandas as pd
random = np.random.default_rng(0)
data = pd.DataFrame(random.random((300, 3)), columns=["x", "u", "v"]).assign(day=random.integers(60, size=300))
data["y"] = random.poisson(np.exp(data.x + np.sin(data.day / 8) + np.sin(5 * data.u)))
data["time"] = random.exponential(np.exp(data.x))
"""
MODELS = {
    "A logistic mixed model": ("I(y > 2) ~ x + (1 | day)", "binomial"),
    "A random walk": ('y ~ x + f(day, model="rw2")', "poisson"),
    "A Matern field": ('y ~ x + f(u, v, model="matern")', "poisson"),
    "A Cox model": ("Surv(time, y > 0) ~ x", "coxph"),
}


def install(folder):
    source, target = Path(importlib.util.find_spec("inlavb").origin).parent, folder / "site" / "inlavb"
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
    if not (target / "datasets" / "_files").exists():
        shutil.copytree(source.parent / "datasets", target / "datasets" / "_files")
    compileall.compile_dir(target, quiet=1)


def python(folder, *arguments, prefix=(), **variables):
    """Seconds, and what it printed. A variable given as None is unset."""
    environment = os.environ | {"PYTHONPATH": folder / "site", "NUMBA_CACHE_DIR": folder / "cache"} | variables
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    command = [*prefix, sys.executable, *arguments]
    seconds, done = common.timed(
        lambda: subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    )
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return seconds, done.stdout


def imports(folder, repeats):
    statements = "import pandas, formulaic", "import inlavb", "from inlavb import fit"
    rounds = [[python(folder, "-c", statement)[0] for statement in statements] for _ in range(repeats)]
    theirs, ours, whole = map(min, zip(*rounds))
    row("`import pandas, formulaic`", f"{theirs:.2f}")
    row("`import inlavb`", f"{ours:.2f}")
    row("`from inlavb import fit`, which loads the engine", f"{whole:.2f}")


def cache(folder, repeats):
    row("`python -m inlavb`, with an empty cache", f"{python(folder, '-m', 'inlavb')[0]:.2f}")
    later = min(python(folder, "-m", "inlavb")[0] for _ in range(repeats))
    row("`python -m inlavb`, in a later process", f"{later:.2f}")


def models(folder, _):
    for number, (label, (formula, family)) in enumerate(MODELS.items()):
        script = f"{SIMULATE}print(inlavb.fit({formula!r}, data, {family!r}))"
        seconds = python(folder, "-c", script, NUMBA_CACHE_DIR=folder / f"cache{number}")[0]
        row(f"{label}, with an empty cache", f"{seconds:.2f}")


def read_only(folder, _):
    site, label = folder / "site", "`python -m inlavb`, read-only with no cache"
    variables = {"HOME": site} | dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"])
    if os.name == "posix" and os.geteuid() == 0 and shutil.which("setpriv"):
        # File modes bind root only once it gives up this capability.
        variables["prefix"] = "setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"
    modes = {path: path.stat().st_mode for path in (site, *site.rglob("*"))}
    try:
        for path, mode in modes.items():
            path.chmod(mode & ~0o222)
        if python(folder, "-c", "import os; print(os.access('site', os.W_OK))", **variables)[1].strip() == "True":
            row(label, "skipped: file modes do not stop this user from writing")
            return
        seconds = python(folder, "-m", "inlavb", **variables)[0]
    finally:
        for path, mode in modes.items():
            path.chmod(mode)
    row(label, f"{seconds:.2f}" if set(site.rglob("*")) <= set(modes) else "failed: the copy was written to")


def main():
    sections = {"import": imports, "cache": cache, "models": models, "read-only": read_only}
    options = common.parser_for(__doc__, "no repeats, and by default the import alone", sections).parse_args()
    heading("Start-up", "Process", "Seconds")
    for name in dict.fromkeys(options.names or (["import"] if options.quick else sections)):
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary).resolve()
            install(folder)
            origin = python(folder, "-c", "import importlib.util as u; print(u.find_spec('inlavb').origin)")[1]
            if not origin.startswith(str(folder)):
                sys.exit(f"Python imports {origin.strip()} in place of the copy.")
            sections[name](folder, 1 if options.quick else 7)


if __name__ == "__main__":
    main()
