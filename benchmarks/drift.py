"""Record the tables of varied fits, or compare with a record, to show that a refactor changes no result.

python benchmarks/drift.py record before.npz     # on the old code
python benchmarks/drift.py compare before.npz    # on the new
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from _common import SHARED

import inlavb
from inlavb import families, methods, priors

TOLERANCE = 1e-8
COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975", "mode"]
MARKERS = [f"{name} ~ t + (1 + t | p | id)" for name in ("logbili", "albumin")]
JOINT = {"marker": "logbili ~ t + (1 + t | id)", "death": 'Surv(years, status == 2) ~ age + current("marker", time=t)'}
BRIEF = methods.MCMC(draws=60, warmup=40, chains=4)

# The data, the formula, and the other arguments of `fit`.
CASES = {
    "linear": ("columbus", "CRIME ~ INC + HOVAL", {}),
    "slopes": ("sleepstudy", "Reaction ~ Days + (1 + Days | Subject)", {}),
    "slopes mfvb": ("sleepstudy", "Reaction ~ Days + (1 + Days | Subject)", {"method": "mfvb"}),
    "student": ("sleepstudy", "Reaction ~ Days + (1 | Subject)", {"family": "student"}),
    "gamma": ("sleepstudy", "Reaction ~ Days + (1 | Subject)", {"family": "gamma"}),
    "binomial": ("seeds", "y ~ seed * root + (1 | plate)", {"family": "binomial", "trials": "n"}),
    "binomial sivi": ("seeds", "y ~ seed + (1 | plate)", {"family": "binomial", "trials": "n", "method": "sivi"}),
    "binomial mcmc": ("seeds", "y ~ seed + (1 | plate)", {"family": "binomial", "trials": "n", "method": BRIEF}),
    "betabinomial": ("cbpp", "incidence ~ C(period)", {"family": "betabinomial", "trials": "size"}),
    "binary": ("bacteria", "y ~ trt + week + (1 | ID)", {"family": "binomial"}),
    "binary infvb": ("bacteria", "y ~ week + (1 | ID)", {"family": "binomial", "method": "infvb"}),
    "binary vbc": ("bacteria", "y ~ week + (1 | ID)", {"family": "binomial", "method": "vbc"}),
    "binary vbc fixed": ("bacteria", "y ~ week + (1 | ID)", {"family": "binomial", "method": methods.VBC("fixed")}),
    "binary laplace": ("bacteria", "y ~ week + (1 | ID)", {"family": "binomial", "method": "laplace"}),
    "poisson": ("epil", "y ~ lbase * trt + (1 | subject)", {"family": "poisson"}),
    "poisson r-inla": ("epil", "y ~ lbase + (1 | subject) + (1 | period)", {"family": "poisson", "defaults": "r-inla"}),
    "nbinomial": ("salamanders", "count ~ mined + (1 | site)", {"family": "nbinomial"}),
    "zip": ("salamanders", "count ~ mined + (1 | site)", {"family": "zip"}),
    "hurdle": ("owls", "SiblingNegotiation ~ FoodTreatment + (1 | Nest)", {"family": "hurdle_poisson"}),
    "ordinal": ("wine", "rating ~ temp + contact", {"family": "ordinal"}),
    "bym2": ("nc_sids", 'SID74 ~ f(id, model="bym2")', {"family": "poisson", "exposure": "BIR74"}),
    "leroux": ("nc_sids", 'SID74 ~ f(id, model="leroux")', {"family": "poisson", "exposure": "BIR74"}),
    "besag": ("columbus", 'CRIME ~ INC + f(POLYID, model="besag")', {}),
    "sar": ("columbus", 'CRIME ~ INC + f(POLYID, model="sar", durbin=True)', {}),
    "sac": ("columbus", 'CRIME ~ INC + f(POLYID, model="sac")', {}),
    "mess grid": (
        "columbus",
        'CRIME ~ INC + f(POLYID, model="mess")',
        {"method": methods.INFVB({"POLYID.alpha": np.linspace(-1.4, 0.4, 25)})},
    ),
    "latent sar": ("columbus", 'CP ~ INC + f(POLYID, model="sar")', {"family": "binomial", "method": "laplace"}),
    "matern": ("meuse", 'log(zinc) ~ sqrt(dist) + f(x, y, model="matern")', {}),
    "gp": ("meuse", 'log(zinc) ~ f(x, y, model="gp")', {"priors": {"gaussian.sd": priors.Fixed(0.25)}}),
    "basis": ("meuse", 'log(zinc) ~ f(x, y, model="basis", rank=20)', {}),
    "walks": ("drivers", 'log(drivers) ~ f(year, model="rw2") + f(month, model="rw1", cyclic=True)', {}),
    "series": ("drivers", 'VanKilled ~ law + f(t, model="ar1")', {"family": "poisson"}),
    "five variances": (
        "salamanders",
        "log(count + 1) ~ mined + (1 | site) + (1 | spp) + (1 | sample) + (1 | pair)",
        {},
    ),
    "weibull": ("kidney", "Surv(time, status) ~ age + (1 | id)", {"family": "weibull"}),
    "lognormal": ("veteran", "Surv(time, status) ~ karno", {"family": "lognormal"}),
    "cox": ("veteran", "Surv(time, status) ~ karno + (1 | celltype)", {"family": "coxph"}),
    "cox strata": ("veteran", "Surv(time, status) ~ karno", {"family": families.CoxPH(intervals=8, strata="trt")}),
    "two markers": ("pbcseq", MARKERS, {}),
    "three markers": ("pbcseq", [*MARKERS, "logast ~ t + (1 + t | p | id)"], {}),
    "joint": ("pbcseq", JOINT, {"family": ["gaussian", "weibull"], "method": "laplace"}),
}


def load(name: str) -> pd.DataFrame:
    if name in ("columbus", "nc_sids"):  # These bring their polygons.
        return inlavb.datasets.load(name)
    data = pd.read_csv(SHARED / "data" / "packaged" / name / f"{name}.csv")
    if name == "pbcseq":
        data = data[data["id"] <= 60]
        logs = {"logbili": np.log(data["bili"]), "logast": np.log(data["ast"])}
        return data.assign(t=data["day"] / 365.25, years=data["futime"] / 365.25, **logs)
    if name == "salamanders":
        return data.assign(pair=data["site"].astype(str) + data["spp"].astype(str))
    return data.assign(t=np.arange(len(data))) if name == "drivers" else data


def tables(case: str) -> dict[str, np.ndarray]:
    """All that the fit offers. A result that the model refuses is left out, so a change in that shows too."""
    name, formula, arguments = CASES[case]
    data = load(name)
    fit = inlavb.fit(formula, [data, data.drop_duplicates("id")] if formula is JOINT else data, **arguments)
    results = {
        "tidy": lambda: fit.tidy()[COLUMNS],
        "fitted": lambda: fit.fitted[COLUMNS],
        "predict": lambda: fit.predict(data.head(12))[COLUMNS],
        "sample": lambda: fit.sample(20),
        "evidence": lambda: fit.criteria.log_marginal_likelihood,
        "criteria": lambda: [fit.criteria.dic, fit.criteria.waic, fit.criteria.log_score],
        "survival": lambda: fit.survival(data.head(3), [30, 200]).select_dtypes("number"),
        "impacts": fit.impacts,
        "summary": lambda: [ord(letter) for letter in str(fit)],
    }
    found = {}
    for result, compute in results.items():
        try:
            found[f"{case}: {result}"] = np.asarray(compute(), dtype=float)
        except inlavb.InlavbError:
            continue
    return found


def drift(old: np.ndarray | None, new: np.ndarray | None) -> float:
    """The largest change, relative for numbers above 1."""
    if old is None or new is None or old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        return np.inf
    return float(np.nanmax(np.abs(new - old) / np.maximum(np.abs(old), 1), initial=0))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("path")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {key: table for case in arguments.cases for key, table in tables(case).items()}
    if arguments.action == "record":
        np.savez_compressed(arguments.path, **found)
        print(f"Recorded {len(found)} tables of {len(arguments.cases)} fits.")
        return 0
    recorded = {key: table for key, table in np.load(arguments.path).items() if key.split(":")[0] in arguments.cases}
    changes = {key: drift(recorded.get(key), found.get(key)) for key in sorted({*recorded, *found})}
    for key, change in changes.items():
        if change > TOLERANCE:
            print(f"{key} changed by {change:.2g}")
    print(f"{len(changes)} tables of {len(arguments.cases)} fits; the largest change is {max(changes.values()):.2g}.")
    return int(max(changes.values()) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
