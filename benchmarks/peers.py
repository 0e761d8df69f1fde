"""The reference models by GPBoost, glmmTMB, mgcv, lifelines and NumPyro, in one run.

    python benchmarks/peers.py [cases] [--peers GPBoost mgcv] [--limit 15] [--quick]

Each peer runs in a process of its own, stopped at `--limit` seconds, imports included, but never sooner than 5 s past
our time. A time is the better of two fits, unless the first takes over 3 s. NumPyro runs once, and its compilation is
left out. Peers get the design matrix ready made and keep their default settings. Our time includes reading the data
and making every table.

NumPyro has our priors, and runs 2 chains of 500 warm-up steps and 1,000 draws. The others have no priors, so expect
their estimates to differ from a posterior mean where the data are few. Where a peer has only a near model, the table
says how it differs. lifelines has no random effects, so two Cox cases are also fitted without them. large_areal is not
here: each of these peers would need its graph as a dense matrix. econometrics.py and longitudinal.py run peers on the
lag and joint cases.
"""

import importlib.util
import tempfile
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import _common as common
import numpy as np
import pandas as pd
from _common import Missing, heading, row
from scipy.sparse import csgraph

PATIENCE = 3
DENSE_ROWS = 5000  # Beyond which GPBoost takes its Vecchia approximation.
RETURNS = {
    "GPBoost": "point estimate",
    "glmmTMB": "point estimate, standard errors",
    "mgcv": "point estimate, Gaussian posterior given the smoothing",
    "lifelines": "point estimate, standard errors",
    "NumPyro": "posterior draws",
}


@dataclass
class Case:
    source: str  # A table under shared/data, or a function of inputs.py.
    fixed: str
    family: str
    key: str  # The coefficient to compare.
    peers: str
    groups: dict = field(default_factory=dict)  # Each iid term, with the u of its PCSd(u, 0.01).
    columns: dict = field(default_factory=dict)  # Further columns, under the names that the peers know.
    smoothness: float = 0  # Of a Matérn field.
    graph: str = ""  # Under shared/data. The column `area` numbers its nodes, and `year` makes them an AR(1) in time.
    rows: int | None = None
    reference: bool = True  # Whether cases.py has the model.


NO_MGCV = "GPBoost glmmTMB NumPyro"  # mgcv refuses more coefficients than rows.
MIXED, LEUK = f"{NO_MGCV} mgcv", "cens ~ scale(age) + scale(wbc) + scale(tpi)"
TIME = {"time": "time"}
# fmt: off
CASES = {
    "epil": Case("packaged/epil/epil.csv", "y ~ lbase * trt + lage + V4", "poisson", "lbase", NO_MGCV,
                 {"subject": 1, "visit": 1}),
    "seeds": Case("packaged/seeds/seeds.csv", "y ~ seed * root", "binomial", "root[T.CUCUMBER]", NO_MGCV, {"plate": 1},
                  {"trials": "n"}),
    "tokyo": Case("upstream/tokyo/tokyo.csv", "y ~ 1", "binomial", "Intercept", "mgcv",
                  columns={"trials": "n", "day": "time"}),
    "germany": Case("packaged/germany_oral/germany_oral.csv", "Y ~ 1", "poisson", "Intercept", "mgcv NumPyro",
                    columns={"area": "id", "exposure": "E"}, graph="packaged/germany_oral/germany.graph"),
    "scotland": Case("upstream/scotland/scotland.csv", "Counts ~ I(X / 10)", "poisson", "I(X / 10)", "mgcv NumPyro",
                     columns={"area": "Region", "exposure": "E"}, graph="upstream/scotland/scotland_islands.graph"),
    "glasgow": Case("upstream/glasgow/glasgow.csv", "observed ~ pm10 + jsa + price", "poisson", "pm10", "NumPyro",
                    columns={"area": "id", "exposure": "expected", "year": "year"},
                    graph="upstream/glasgow/glasgow.graph"),
    "drivers": Case("packaged/drivers/drivers.csv", "np.sqrt(drivers) ~ law", "gaussian", "law", "mgcv",
                    columns={"step": "visit", "day": "month"}),
    "kidney": Case("packaged/kidney/kidney.csv", "status ~ age + C(sex)", "weibull", "C(sex)[T.2]", "NumPyro",
                   {"id": 1}, TIME),
    "salamanders": Case("packaged/salamanders/salamanders.csv", "count ~ spp + mined", "nbinomial", "mined[T.yes]",
                        MIXED, {"site": 1}),
    "bacteria": Case("packaged/bacteria/bacteria.csv", "y ~ trt + week", "binomial", "week", MIXED, {"ID": 5}),
    "ascites": Case("packaged/pbcseq/pbcseq.csv", "ascites ~ I(day / 365) + scale(age)", "binomial", "scale(age)",
                    MIXED, {"id": 5}),
    "rare_events": Case("packaged/pbc/pbc.csv", "ascites ~ scale(age) + scale(albumin)", "binomial", "scale(albumin)",
                        "glmmTMB mgcv NumPyro", rows=60),
    "spdetoy": Case("upstream/spdetoy/spdetoy.csv", "y ~ 1", "gaussian", "Intercept", "GPBoost",
                    columns={"east": "s1", "north": "s2"}, smoothness=1),
    "meuse_zinc": Case("packaged/meuse/meuse.csv", "np.log(zinc) ~ np.sqrt(dist)", "gaussian", "np.sqrt(dist)",
                       "GPBoost mgcv", columns={"east": "x", "north": "y"}, smoothness=1.5),
    "leuk": Case("upstream/leuk/leuk.csv", LEUK, "cox", "scale(age)", "mgcv",
                 columns=TIME | {"east": "xcoord", "north": "ycoord"}, smoothness=1),
    "leuk_no_field": Case("upstream/leuk/leuk.csv", LEUK, "cox", "scale(age)", "mgcv lifelines", columns=TIME,
                          reference=False),
    "large_cox_no_frailty": Case("registry_survival", "event ~ a + b + c", "cox", "a", "mgcv lifelines", columns=TIME,
                                 reference=False),
    "large_cox": Case("registry_survival", "event ~ a + b + c", "cox", "a", "mgcv", {"centre": 1}, TIME),
    "large_spde": Case("point_presence", "y ~ x", "binomial", "x", "GPBoost mgcv",
                       columns={"east": "sx", "north": "sy"}, smoothness=1),
    "large_influenza": Case("influenza", "cases ~ 1", "nbinomial", "Intercept", "mgcv",
                            columns={"area": "id", "exposure": "E", "step": "t", "day": "week"},
                            graph="packaged/flu_bybw/flu_bybw.gal"),
    "large_crossed": Case("crossed_counts", "y ~ x", "poisson", "x", "GPBoost glmmTMB", {"user": 1, "item": 1}),
}
# fmt: on
R_SCRIPT = """
arguments <- commandArgs(TRUE); package <- arguments[1]; kind <- arguments[3]; key <- arguments[4]
suppressMessages(library(package, character.only = TRUE))
d <- read.csv(arguments[2]); groups <- grep("^g", names(d), value = TRUE); d[groups] <- lapply(d[groups], factor)
terms <- grep("^x", names(d), value = TRUE); mgcv <- package == "mgcv"
terms <- if (kind == "cox") terms[-1] else c("0", terms)
terms <- c(terms, sprintf(if (mgcv) "s(%s, bs = 're')" else "(1 | %s)", groups), if (!is.null(d$east)) "s(east, north)")
if (!is.null(d$day)) terms <- c(terms, "s(day, bs = 'cc', k = min(30, max(d$day)))")
if (!is.null(d$step)) terms <- c(terms, "s(step, k = 30)")
if (!is.null(d$exposure)) terms <- c(terms, "offset(log(exposure))")
if (!is.null(d$area)) {
  d$area <- factor(d$area); penalty <- as.matrix(read.table("laplacian.txt"))
  dimnames(penalty) <- list(levels(d$area), levels(d$area))
  terms <- c(terms, "s(area, bs = 'mrf', xt = list(penalty = penalty), k = min(100, nlevels(d$area) %/% 2))")
}
model <- as.formula(paste(switch(kind, cox = "time", binomial = "cbind(y, trials - y)", "y"), "~",
                          paste(terms, collapse = " + ")))
family <- function() switch(kind, cox = cox.ph(), nbinomial = if (mgcv) nb() else nbinom2(), get(kind)())
d$w <- if (kind == "cox") d$y else 1
run <- function() {
  if (mgcv) gam(model, family(), d, weights = w, method = "REML") else glmmTMB(model, d, family())
}
seconds <- system.time(fit <- run())[["elapsed"]]
if (seconds < as.numeric(arguments[5])) seconds <- min(seconds, system.time(fit <- run())[["elapsed"]])
spread <- if (!length(groups)) NA else if (mgcv) fit$sp[[1]]^-0.5 else attr(VarCorr(fit)$cond$g0, "stddev")
cat("\\n", seconds, (if (mgcv) coef(fit) else fixef(fit)$cond)[[key]], spread, "\\n")
"""


def read(case):
    inputs = common.reference_module("inputs")
    data = inputs.table(case.source) if "/" in case.source else getattr(inputs, case.source)()
    data = data[0] if isinstance(data, tuple) else data  # Without its mesh.
    return data.iloc[: case.rows].reset_index(names="visit")


def laplacian(case):
    import inlavb

    return csgraph.laplacian(inlavb.Graph(common.SHARED / "data" / case.graph).weights).toarray()


def structured_root(case):
    """Columns whose standard normal sum is the scaled Besag field: each component sums to zero, and islands are iid."""
    precision, parts = laplacian(case), []
    count, labels = csgraph.connected_components(precision != 0)
    for inside in labels == np.arange(count)[:, None]:
        values, vectors = np.linalg.eigh(precision[np.ix_(inside, inside)])
        root = vectors[:, 1:] / np.sqrt(values[1:]) if inside.sum() > 1 else vectors
        parts.append(np.eye(len(labels))[:, inside] @ root / np.exp(np.log(np.sum(root**2, axis=1)).mean() / 2))
    return np.hstack(parts)


def prepared(case):
    """The response y, the design x0, x1, … and the groups g0, g1, …, with the key coefficient's column."""
    from formulaic import model_matrix

    data = read(case)
    data = data.dropna(subset=data.columns.intersection([case.fixed.split()[0]])).reset_index(drop=True)
    response, design = model_matrix(case.fixed, data, context={"np": np})
    columns = {"y": response.to_numpy(float)[:, 0], "trials": 1}
    columns |= {f"x{place}": column for place, column in enumerate(design.to_numpy(float).T)}
    columns |= {f"g{place}": pd.factorize(data[name])[0] for place, name in enumerate(case.groups)}
    columns |= {name: data[source] for name, source in case.columns.items()}
    return pd.DataFrame(columns), list(design.columns).index(case.key)


def by_inlavb(name, case):
    import inlavb

    def run():
        if case.reference:
            return getattr(common.reference_module("cases"), name)()
        event, terms = case.fixed.split(" ~ ")
        return inlavb.fit(f"Surv(time, {event}) ~ {terms}", read(case), "coxph")

    patience = np.inf  # The first fit loads the kernels.
    if name in common.SIMULATED:
        common.warm_up(name)
        patience = PATIENCE
    seconds, fit = common.best_time(lambda: common.tabulated(run()), 2, patience)
    spread = fit.hyper["mean"][f"{next(iter(case.groups))}.sd"] if case.groups else np.nan
    return seconds, fit.fixed["mean"][case.key], spread


def by_gpboost(case, data, key):
    import gpboost

    y, options, weights = data.y.to_numpy(), {}, {}
    likelihood = {"binomial": "bernoulli_logit", "nbinomial": "negative_binomial"}.get(case.family, case.family)
    if "trials" in case.columns:
        likelihood, y, weights = "binomial_logit", y / data.trials.to_numpy(), {"weights": data.trials.to_numpy(float)}
    if case.groups:
        options = {"group_data": data.filter(regex="^g").to_numpy()}
    if case.smoothness:
        places = data[["east", "north"]].to_numpy(float)
        options = {"gp_coords": places, "cov_function": "matern", "cov_fct_shape": case.smoothness}
        options["gp_approx"] = "none" if len(data) <= DENSE_ROWS else "vecchia"

    def run():
        model = gpboost.GPModel(likelihood=likelihood, **options, **weights)
        model.fit(y=y, X=data.filter(regex="^x").to_numpy())
        return model

    seconds, model = common.best_time(run, 2, PATIENCE)
    spread = np.asarray(model.get_cov_pars()).flat[0] ** 0.5 if case.groups else np.nan
    return seconds, np.asarray(model.get_coef()).flat[key], spread


def by_lifelines(case, data, key):
    from lifelines import CoxPHFitter

    data = data.drop(columns=["x0", "trials"])
    seconds, model = common.best_time(lambda: CoxPHFitter().fit(data, "time", "y"), 2, PATIENCE)
    return seconds, model.params_[f"x{key}"], np.nan


def by_numpyro(case, data, key):
    import jax
    import numpyro
    from numpyro import distributions, infer, sample

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    slopes = data.filter(regex="^x").to_numpy()[:, 1:]
    root = structured_root(case) if case.graph else None

    def areal():
        area, sd = data.area.to_numpy() - 1, sample("sd", distributions.Exponential(np.log(100)))
        if "year" not in data:
            phi = sample("phi", distributions.Uniform())
            field = root @ sample("structured", distributions.Normal().expand([root.shape[1]]))
            own = sample("own", distributions.Normal().expand([len(root)]))
            return sd * (phi**0.5 * field + (1 - phi) ** 0.5 * own)[area]
        year, rho = (
            pd.factorize(data.year, sort=True)[0],
            jax.numpy.tanh(sample("rho", distributions.Normal(0, 0.15**-0.5)) / 2),
        )
        first, *later = (
            sample("structured", distributions.Normal().expand([int(year.max()) + 1, root.shape[1]])) @ root.T
        )
        fields = accumulate(later, lambda last, new: rho * last + (1 - rho**2) ** 0.5 * new, initial=first)
        return sd * jax.numpy.stack(list(fields))[year, area]

    def model():
        eta = sample("intercept", distributions.ImproperUniform(distributions.constraints.real, (), ()))
        if slopes.size:
            eta += slopes @ sample("slopes", distributions.Normal(0, 1000**0.5).expand([slopes.shape[1]]))
        if case.graph:
            eta += areal() + np.log(data.exposure.to_numpy())
        for place, limit in enumerate(case.groups.values()):
            codes, sd = (
                data[f"g{place}"].to_numpy(),
                sample(f"sd{place}", distributions.Exponential(np.log(100) / limit)),
            )
            eta += sd * sample(f"g{place}", distributions.Normal().expand([int(codes.max()) + 1]))[codes]
        if case.family == "weibull":
            shape, times = sample("shape", distributions.Gamma(2, 1)), data.time.to_numpy() / 100
            log_cumulative = eta + shape * np.log(times)
            log_hazard = log_cumulative + jax.numpy.log(shape / times)
            numpyro.factor("y", data.y.to_numpy() @ log_hazard - jax.numpy.exp(log_cumulative).sum())
            return
        if case.family == "binomial":
            single = "trials" not in case.columns
            law = (
                distributions.BernoulliLogits(eta) if single else distributions.BinomialLogits(eta, data.trials.values)
            )
        elif case.family == "poisson":
            law = distributions.Poisson(jax.numpy.exp(eta))
        else:
            law = distributions.NegativeBinomial2(jax.numpy.exp(eta), sample("size", distributions.Gamma(1, 0.1)))
        sample("y", law, obs=data.y.to_numpy(int))

    @jax.pmap
    def chains(seed):
        sampler = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        sampler.run(seed)
        return sampler.get_samples()

    seeds = jax.random.split(jax.random.PRNGKey(0), 2)
    compiled = chains.lower(seeds).compile()
    seconds, draws = common.timed(lambda: jax.block_until_ready(compiled(seeds)))
    coefficient = draws["slopes"][..., key - 1] if key else draws["intercept"]
    return seconds, float(coefficient.mean()), float(draws["sd0"].mean()) if case.groups else np.nan


def by_peer(peer, case, data, key, limit):
    """Seconds, the key coefficient and the first group's sd, or `Missing`."""
    in_python = {"GPBoost": by_gpboost, "lifelines": by_lifelines, "NumPyro": by_numpyro}
    if not (importlib.util.find_spec(peer.lower()) if peer in in_python else common.has_r(peer)):
        return Missing("skipped: not installed")
    if peer in in_python:
        return common.apart(limit, in_python[peer], case, data, key)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        if case.graph:
            np.savetxt(Path(folder) / "laplacian.txt", laplacian(case), "%g")
        return common.run_r(limit, R_SCRIPT, peer, path, case.family, f"x{key}", PATIENCE, folder=folder)


def difference(peer, case, rows):
    notes = ["partial likelihood"] if case.family == "cox" else []
    if case.smoothness and peer == "mgcv":
        notes.append("thin-plate spline for the field")
    elif case.smoothness == 1:
        notes.append("dense Matérn, with no mesh" if rows <= DENSE_ROWS else "Vecchia's approximation, with no mesh")
    if case.graph and peer == "mgcv":
        notes.append("low-rank Besag field for BYM2")
    if "day" in case.columns:
        notes.append("splines for the terms in time")
    return ", ".join(notes)


def estimates(found):
    return ["" if np.isnan(value) else f"{value:.3f}" for value in found[1:]]


def main():
    parser = common.parser_for(__doc__, "by default two cases", CASES)
    parser.add_argument("--peers", nargs="+", choices=RETURNS, default=RETURNS)
    parser.add_argument("--limit", type=float, default=15, help="seconds for one peer on one case")
    options = parser.parse_args()
    columns = "Seconds", "Over ours", "Key coefficient", "First group's sd", "Returns", "The model differs by"
    heading("Peers", "Case", "Program", *columns)
    for name in options.names or (["seeds", "leuk_no_field"] if options.quick else CASES):
        case = CASES[name]
        (data, key), ours = prepared(case), by_inlavb(name, case)
        row(f"{name}, `{case.key}`", "inlavb", f"{ours[0]:.3f}", "", *estimates(ours), "posterior", "")
        for peer in (peer for peer in case.peers.split() if peer in options.peers):
            found = by_peer(peer, case, data, key, max(options.limit, round(ours[0]) + 5))
            if isinstance(found, Missing):
                row("", peer, found, width=8)
            else:
                times = f"{found[0]:.3f}", f"{found[0] / ours[0]:.2f}×"
                row("", peer, *times, *estimates(found), RETURNS[peer], difference(peer, case, len(data)))


if __name__ == "__main__":
    main()
