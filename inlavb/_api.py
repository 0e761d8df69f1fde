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
    "se": "Gaussian(se='error')",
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
    r"""Fit a latent Gaussian model.

    .. math::

        y_i \sim \text{family}(\eta_i, \theta), \qquad \eta_i = \text{offset}_i + x_i^\top \beta + \sum_k f_k(u_{ik})

    The coefficients β and the latent terms f are Gaussian given the hyperparameters θ.

    Parameters
    ----------
    formula : str, list or dict
        Such as `'y ~ age + (1 | clinic) + f(day, model="rw2")'`. It is run as code, so it must be trusted. A name is
        looked up in the data, then in the caller's scope. For several responses, a list, or a dict that names each.
    data : DataFrame or list of DataFrame
        A pandas, GeoPandas or Polars frame, which is never modified, or one for each formula. Rows with no response are
        predicted. A missing covariate is an error.
    family : str, Family or list
        A name such as "poisson", an object of `inlavb.families`, or one for each formula.
    trials : str or array_like, optional
        A binomial's number of trials. This and the next three are a column name, or one value a row.
    exposure : str or array_like, optional
        What multiplies a count's rate, such as the time at risk or the expected count.
    offset : str or array_like, optional
        What is added to η.
    weights : str or array_like, optional
        What multiplies each row's log-likelihood. For precision weights, use `families.Gaussian(weights=...)`.
    priors : dict, optional
        Objects of `inlavb.priors`, under the names that the summary prints.
    defaults : {"weak", "r-inla"}
        The priors below; or R-INLA's priors, scaling and Cox baseline, to reproduce an analysis.
    method : str or an object of `inlavb.methods`
        "auto", "laplace", "vbc", "infvb", "mfvb", "sivi" or "mcmc".
    seed : int
        For all draws, so that the same call gives the same numbers.
    executor : optional
        A `concurrent.futures` executor or a Dask client to run independent work on, in place of threads.
    progress : bool, optional
        Whether to show a progress bar. By default it appears for long work in a terminal or notebook.
    **unknown
        Any other keyword is an error, which says what to write for one of R-INLA's.

    Returns
    -------
    Fit


    Notes
    -----
    A latent term is `(1 | g)`, `(1 + t | g)`, or `f(column, model=...)` with one of these models:

    - Groups: "iid".
    - Time and smooth curves: "rw1", "rw2", "seasonal", "ar1", "ar" and "ou".
    - Areas: "besag", "bym", "bym2", "leroux" and "besagproper".
    - Places: "matern", "gp", "basis" and "rw2d".
    - Spatial lags: "sar", "sem", "sac", "mess", "mess_error" and "mess11".
    - Your own: "generic", or a subclass of `latent.LatentModel`.

    The weak default priors do not depend on units. With s the response's sd under an identity link, and 1 under a log
    or a logit, they are:

    - Flat for the intercept, and Normal(0, 10 s / sd(x)) for the slope of x.
    - PCSd(3 s, 0.01) for an sd, and HuangWand(2, 3 s) for a covariance matrix.
    - PCRange(diameter / 20, 0.05) for a range, PCMixing(0.5, 0.5) for `phi`, and uniform for a correlation.

    References
    ----------
    Rue, Martino and Chopin (2009); van Niekerk and Rue (2024).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> counties["nonwhite"] = counties["NWBIR74"] / counties["BIR74"]
    >>> fit = inlavb.fit('SID74 ~ nonwhite + f(id, model="besag")', counties, "poisson", exposure="BIR74")
    >>> fit.fixed.loc["nonwhite", ["q0.025", "q0.975"]].round().tolist()
    [1.0, 3.0]
    >>> fit.hyper["q0.5"].round(1).to_dict()
    {'id.sd': 0.3}
    """
    for name in unknown:
        hint = suggestion(name, ["family", *(fit.__kwdefaults__ or ())])
        if str(unknown[name]).lstrip().startswith("~"):
            hint = "A parameter's formula goes in the family, as in families.ZeroInflatedPoisson(probability='~ z')."
        raise InlavbError(f"fit() has no argument {name!r}. {_HINTS.get(name.partition('_')[0], hint)}")
    scope = caller_scope()
    by_row = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
    call = Call(formula, family, by_row, priors, defaults, find_method(method), checked_seed(seed or 0))
    return fit_of(run_fit(call, data, scope, executor, progress))
