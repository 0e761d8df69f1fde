"""The accuracy of MFVB and INFVB against exact posteriors, as Markdown tables. It measures no times."""

import argparse

import numpy as np
import pandas as pd
from _common import REFERENCE, heading, reference_module, row

from inlavb.methods import INFVB, MFVB

cases, check = reference_module("cases"), reference_module("check")

# Wu's scores against MCMC, for the coefficients, the spatial parameters and the variance. Some are one joint range.
PAPER = {
    ("boston_sac", "mfvb"): "70–99; 13 and 58; 96",
    ("boston_sac", "infvb"): "92–99",
    ("boston_mess", "mfvb"): "did not converge",
    ("boston_mess", "infvb"): "97–99",
}
METHODS = {
    "INFVB": INFVB(),
    "INFVB, classic": INFVB(conditionals="classic"),
    "MFVB": MFVB(),
    "MFVB, classic": MFVB(conditionals="classic"),
}


def show(title, header, rows):
    heading(title, *header)
    for cells in rows:
        row(*cells)


def span(values, digits):
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low}–{high}"


def scores(fit, case):
    """100 (1 − total variation) for each tabulated marginal. The fit's mass beyond the table counts against it."""
    found = {}
    for name, rows in pd.read_csv(REFERENCE / "values" / f"{case}.density.csv").groupby("name", sort=False):
        x, marginal = rows.x.to_numpy(), fit.marginal(name)
        beyond = 1 - np.ptp(marginal.cdf(x))
        found[name] = 100 * (1 - (np.trapezoid(abs(marginal.pdf(x) - rows.density), x) + beyond) / 2)
    return pd.Series(found)


def boston(names):
    for case in names:
        for method in ("mfvb", "infvb"):
            fit = getattr(cases, case)(method=method)
            found = scores(fit, case)
            fixed, spatial = found.index.isin(fit.fixed.index), found.index.str.startswith("id.")
            lags = ", ".join(f"{name.removeprefix('id.')} {score:.1f}" for name, score in found[spatial].items())
            cells = span(found[fixed], 1), lags, span(found[~fixed & ~spatial], 1)
            yield [case.removeprefix("boston_").upper(), method.upper(), *cells, PAPER.get((case, method), "")]


def pbc():
    exact = check.read(REFERENCE, "pbc", "exact")[0]
    found = check.summaries(cases.pbc(method="mfvb"), exact)
    names, error = exact.index.get_level_values("name"), (found["mean"] - exact["mean"]) / exact["sd"]
    binary, fixed = names.str.contains("hepato"), exact.index.get_level_values("part") == "fixed"
    kinds = {"Coefficients": fixed, "Effects' sds": names.str.startswith("id.sd")}
    kinds |= {"Correlations": names.str.startswith("id.cor"), "Residual sd": names.str.endswith("gaussian.sd")}
    for kind, rows in kinds.items():
        for markers, some in (("Gaussian, Poisson", rows & ~binary), ("binary", rows & binary)):
            if some.any():
                worst = error[some].iloc[np.argmax(np.abs(error[some]))]
                yield [kind, markers, f"{worst:+.2f}", span((found["sd"] / exact["sd"])[some], 2)]


def ordinary(names):
    for case in names:
        exact, cells = check.read(REFERENCE, case, "exact")[0], []
        for method in METHODS.values():
            errors = check.errors(check.summaries(getattr(cases, case)(method=method), exact), exact)
            cells.append(f"{errors['fixed']:.2f} / {errors['hyper']:.2f}")
        yield [case, *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer cases")
    count = 1 if parser.parse_args().quick else None
    header = ["Model", "Method", "Coefficients", "Spatial parameters", "Residual", "Wu's scores"]
    show("Accuracy scores on Boston", header, list(boston(cases.GROUPS["lag"].split()[:count])))
    show(
        "MFVB on PBC",
        ["Quantity", "Markers", "Worst error of a mean, in exact sds", "sd over the exact sd"],
        list(pbc()),
    )
    show(
        "Errors of coefficients / hyperparameters",
        ["Case", *METHODS],
        list(ordinary(["seeds", "epil", "tokyo", "germany", "bacteria", "ascites"][:count])),
    )


if __name__ == "__main__":
    main()
