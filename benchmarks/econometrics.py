"""Time lag models, with their impacts, beside spreg and R's spatialreg.

    python benchmarks/econometrics.py [--quick]

Each fit runs in a process of its own, so that its peak memory is its own. Times leave out imports and reading data.
They include reading the weights for inlavb, and not for the peers. spreg has no likelihood for SAC, so it gives
its moment estimator there.
"""

import argparse
import contextlib
import importlib.util
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from _common import PACKAGED, Missing, apart, has_r, heading, peak_megabytes, row, run_r

REAL = {
    "Boston": (
        "boston/boston.csv",
        "boston/boston_soi.gal",
        "np.log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + np.log(DIS) + np.log(RAD) + TAX"
        " + PTRATIO + B + np.log(LSTAT)",
    ),
    "house sales": (
        "house/house.csv",
        "house/house_LO.gal",
        "np.log(price) ~ age + I(age**2) + I(age**3) + np.log(lotsize) + rooms + np.log(TLA) + beds + C(syear)",
    ),
}
PATIENCE = 45  # Seconds for a peer.
SPREG = {"sar": "spreg ML", "sem": "spreg ML", "durbin": "spreg ML", "sac": "spreg GMM"}
SPATIALREG = {
    "spatialreg ML": {
        "sar": "lagsarlm(formula, data, weights, method=method)$rho",
        "durbin": "lagsarlm(formula, data, weights, Durbin=TRUE, method=method)$rho",
        "sem": "errorsarlm(formula, data, weights, method=method)$lambda",
        "sac": "sacsarlm(formula, data, weights, method=method)$rho",
        "mess": "lagmess(formula, data, weights)$alpha",
    },
    "spatialreg MCMC": {"sac": 'mean(spBreg_sac(formula, data, weights)[, "rho"])'},
}
R_SCRIPT = """
suppressMessages(library(spatialreg))
data <- read.csv("rows.csv"); links <- read.csv("links.csv"); formula <- reformulate(names(data)[-1], "y")
neighbours <- unname(split(links$to, links$from)); class(neighbours) <- "nb"
neighbours <- structure(neighbours, region.id=as.character(seq_along(neighbours)), sym=TRUE)
weights <- spdep::nb2listw(neighbours); method <- if (nrow(data) > 1000) "Matrix" else "eigen"
seconds <- system.time(estimate <- %s)[["elapsed"]]
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value=TRUE) else "0"
cat("\\n", seconds, as.numeric(gsub("[^0-9]", "", status)) / 1024, estimate, "\\n")
"""


def write_case(name: str, folder: Path) -> int:
    """Save the response, the covariates and the links as every program reads them, and return the rows."""
    if name in REAL:
        import formulaic

        import inlavb

        table, graph, formula = REAL[name]
        data, graph = pd.read_csv(PACKAGED / table), inlavb.Graph(PACKAGED / graph)
        response, design = formulaic.model_matrix(formula, data)
        order = graph.labels.astype(int).get_indexer(data["id"])
        matrix, y, x = graph.weights[order][:, order], response.to_numpy()[:, 0], design.to_numpy()[:, 1:]
    else:
        side, generator = int(name.split()[1]), np.random.default_rng(0)
        line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
        matrix = sparse.csr_array(sparse.kronsum(line, line))
        x, noise = generator.standard_normal((side**2, 3)), generator.standard_normal(side**2)
        y = spread(matrix, 0.5, 1 + x @ [1, -1, 0.5] + spread(matrix, 0.3, noise))
    pd.DataFrame(np.column_stack([y, x]), columns=["y", *(f"x{k}" for k in range(x.shape[1]))]).to_csv(
        folder / "rows.csv", index=False
    )
    origins, targets = matrix.sorted_indices().nonzero()
    pd.DataFrame({"from": origins + 1, "to": targets + 1}).to_csv(folder / "links.csv", index=False)
    return len(y)


def spread(matrix: sparse.csr_array, rho: float, source: np.ndarray) -> np.ndarray:
    result, degrees = source, matrix.sum(axis=1)
    for _ in range(50):
        result = source + rho * (matrix @ result) / degrees
    return result


def run_ours(data: pd.DataFrame, graph: sparse.csr_array, model: str) -> tuple[float, float]:
    import inlavb

    options = 'model="sar", durbin=True' if model == "durbin" else f"model={model!r}"
    formula = f"y ~ {' + '.join(data.columns[1:])} + f(id, {options}, graph=graph)"
    data = data.assign(id=range(len(data)))
    inlavb.fit("y ~ x0", data.head(50))  # Loads the compiled kernels, which is part of importing.
    start = time.perf_counter()
    fit = inlavb.fit(formula, data)
    hyper, *_ = fit.hyper, fit.fixed, fit.impacts()
    return time.perf_counter() - start, hyper.filter(like="id.", axis=0)["mean"].iloc[0]


def run_spreg(data: pd.DataFrame, graph: sparse.csr_array, model: str) -> tuple[float, float]:
    import libpysal
    import spreg

    weights = libpysal.weights.WSP(sparse.csr_matrix(graph)).to_W(silence_warnings=True)
    weights.transform = "r"
    y, x, start = data[["y"]].to_numpy(), data.to_numpy()[:, 1:], time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if model == "sac":
            estimate = spreg.GM_Combo_Hom(y, x, w=weights).betas[-2]
        elif model == "sem":
            estimate = spreg.ML_Error(y, x, weights).lam
        else:
            estimate = spreg.ML_Lag(y, x, weights, slx_lags=int(model == "durbin")).rho
    return time.perf_counter() - start, np.ravel(estimate)[0]


def work(program: str, model: str, folder: Path) -> tuple[float, float, float]:
    data, links = pd.read_csv(folder / "rows.csv"), pd.read_csv(folder / "links.csv") - 1
    graph = sparse.csr_array((np.ones(len(links)), (links["from"], links["to"])), (len(data),) * 2)
    seconds, estimate = (run_ours if program == "inlavb" else run_spreg)(data, graph, model)
    return seconds, peak_megabytes(), estimate


def measure(program: str, model: str, folder: Path) -> list[str]:
    if program in SPATIALREG:
        found = run_r(PATIENCE, R_SCRIPT % SPATIALREG[program][model], folder=folder)
    else:
        found = apart(None if program == "inlavb" else PATIENCE, work, program, model, folder)
    return [found] if isinstance(found, Missing) else list(map(format, found, (".2f", ",.0f", ".3f")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two models on Boston, and a small lattice")
    arguments = parser.parse_args()
    has_spreg = importlib.util.find_spec("spreg") is not None
    has_spatialreg = has_r("spatialreg")
    cases = {"Boston": "sar durbin sem sac mess mess11", "house sales": "sac mess11", "lattice 500": "sac"}
    heading("Lag models", "Data", "Units", "Model", "Program", "Seconds", "Peak MB", "First spatial parameter")
    for name, models in ({"Boston": "sar mess", "lattice 40": "sac"} if arguments.quick else cases).items():
        if name in REAL and not PACKAGED.is_dir():
            row(name, "", "", "skipped: no ../shared", width=7)
            continue
        with tempfile.TemporaryDirectory() as folder:
            units = write_case(name, Path(folder))
            for model in models.split():
                programs = ["inlavb", *([SPREG[model]] if has_spreg and model in SPREG else [])]
                programs += [
                    program
                    for program, calls in SPATIALREG.items()
                    if has_spatialreg and model in calls and (name == "Boston" or "MCMC" not in program)
                ]
                for program in programs:
                    row(name, f"{units:,}", model, program, *measure(program, model, Path(folder)), width=7)
    for peer, present in (("spreg", has_spreg), ("spatialreg", has_spatialreg)):
        if not present:
            print(f"\n{peer} is not installed, so it was skipped.")


if __name__ == "__main__":
    main()
