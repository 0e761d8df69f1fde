"""`fit`: parse, assemble, infer, wrap."""

from typing import Any, NoReturn

from inlavb._errors import InlavbError, suggestion
from inlavb._formula.scope import caller_scope
from inlavb._results.core import Call, checked_seed
from inlavb._results.fit import Fit, fit_of
from inlavb._results.fitting import run_fit
from inlavb.methods._registry import find_method

_R_INLA_ARGUMENTS = {
    "Ntrials": "Use trials=.",
    "E": "Use exposure=.",
    "scale": "For precision weights use family=families.Gaussian(weights=...).",
    "verbose": "Use progress=, or the logger 'inlavb'.",
    "lincomb": "Use fit.combine(...) after the fit.",
    "control": "Options live on the family, term or method that owns them; see the guide from R-INLA.",
}
_FAMILY_OPTIONS = {
    "cure": "Weibull(cure='~ x')",
    "expected": "Weibull(expected='rate')",
    "strata": "CoxPH(strata='centre')",
    "baseline": "CoxPH(baseline='rw2')",
    "intervals": "CoxPH(intervals=15)",
    "cuts": "CoxPH(cuts=[1, 5])",
}
_HINTS = _R_INLA_ARGUMENTS | {
    name: f"It is an option of the family, as in family=inlavb.families.{example}."
    for name, example in _FAMILY_OPTIONS.items()
}


def fit(
    formula: Any,
    data: Any,
    family: Any = "gaussian",
    *,
    trials: Any = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    priors: Any = None,
    defaults: str = "weak",
    method: Any = "auto",
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
    **unknown: NoReturn,
) -> Fit:
    """Fit a latent Gaussian model.

    formula: such as `'y ~ age + f(day, model="rw2")'`. It is run as code, so it must be trusted. A name is looked
        up in the data, then in the caller's scope. For several responses, a list, or a dict that names each.
    data: a pandas, GeoPandas or Polars frame, which is never modified. Rows with no response are predicted.
    family: a name or an object of `inlavb.families`.
    trials, exposure, offset, weights: a column name, or one value a row. `weights` multiply the log-likelihood.
    priors: a dict of `inlavb.priors`, under the names that the summary prints.
    defaults: "weak", or "r-inla" for R-INLA's priors, scaling and Cox baseline.
    method: "auto", "laplace", "vbc", "infvb", "mfvb", "sivi", "mcmc", or an object of `inlavb.methods`.
    seed: for all draws, so that the same call gives the same numbers.
    executor: a `concurrent.futures` executor or a Dask client to run independent work on, in place of threads.
    progress: whether to show a progress bar. By default it appears for long work in a terminal or notebook.

    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> result = fit('SID74 ~ f(id, model="bym2")', counties, family="poisson", exposure="BIR74")
    >>> result.hyper.index.tolist()
    ['id.sd', 'id.phi']
    """
    for name in unknown:
        hint = _HINTS.get(name.partition("_")[0]) or suggestion(name, ["family", *(fit.__kwdefaults__ or ())])
        raise InlavbError(f"fit() has no argument {name!r}. {hint}")
    scope = caller_scope()
    by_row = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
    call = Call(formula, family, by_row, priors, defaults, find_method(method), checked_seed(seed or 0))
    return fit_of(run_fit(call, data, scope, executor, progress))
