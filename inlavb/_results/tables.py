"""The fit's tables and marginals."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import COLUMNS, Marginal, attach_prior, point_mass
from inlavb._errors import InlavbError, suggestion
from inlavb._lag.impacts import impact_table
from inlavb._results.prior_density import prior_density
from inlavb._results.state import FitState, once
from inlavb._results.term_tables import RandomTables
from inlavb.priors._hyper import POWERS, addresses


def tidy(state: FitState) -> pd.DataFrame:
    """Coefficients, hyperparameters and latent terms in one long frame.

    Returns
    -------
    DataFrame
        Before the usual columns, `part` is "fixed", "hyper" or "random", `term` is the name, and `label` is the node of
        a latent term.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.tidy()[["part", "term"]]
        part         term
    0  fixed    Intercept
    1  fixed          INC
    2  fixed        HOVAL
    3  hyper  gaussian.sd
    """
    parts = ["fixed"] * len(state.fixed) + ["hyper"] * len(state.hyper)
    terms = [*state.fixed.index, *state.hyper.index]
    labels: list[Any] = [None] * len(terms)
    summaries = [state.fixed.to_numpy(), state.hyper.to_numpy()]
    for key, rows in state.terms.items():
        parts += ["random"] * len(rows)
        terms += [key] * len(rows)
        labels += rows.index.tolist()
        summaries.append(rows.to_numpy())
    names = {"part": parts, "term": terms, "label": pd.Series(labels, dtype=object)}
    return pd.DataFrame(names | dict(zip(COLUMNS, np.vstack(summaries).T)))


def marginal(state: FitState, name: str, label: Any) -> Marginal:
    """The posterior of a coefficient, a hyperparameter, or one node of a term.

    Parameters
    ----------
    name : str
        As in `fixed`, `hyper` or `random`. An sd such as "time.sd" also answers to "time.variance" and
        "time.precision".
    label : optional
        The node of the term `name`, as in `fit.marginal("time", 17)`.

    Returns
    -------
    Marginal


    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> round(float(fit.marginal("HOVAL").cdf(-0.2)), 1)
    0.8
    """
    if label is not None:
        found = state.terms.marginal(name, label)
    elif name in state.coefficients:
        node, held = state.coefficients[name]
        found = point_mass(held) if node < 0 else state.posterior.nodes(np.array([node])).marginal(0)
    elif name in state.measured:
        found = state.measured[name]
    else:
        found = _hyper_marginal(state, name)
    found.name = name if label is None else f"{name}[{label}]"
    attach_prior(found, prior_density(state.assembly, name) if label is None else None)
    return found


def _hyper_marginal(state: FitState, name: str) -> Marginal:
    known = state.hyper_marginals | {name: point_mass(value) for name, value in state.held_hypers.items()}
    keys = {key: (base, POWERS[quantity]) for base in known for key, quantity in addresses(base).items()}
    if name in state.terms:
        raise InlavbError(f"{name!r} is a term. Name one of its nodes too, as in marginal({name!r}, label).")
    if name not in keys:
        raise InlavbError(f"The fit has nothing named {name!r}. {suggestion(name, [*state.coefficients, *keys], 60)}")
    base, power = keys[name]
    return known[base] if power == 1 else known[base].transform(lambda sd: sd**power)


@once
def random(state: FitState) -> RandomTables:
    return RandomTables(state.terms)


@once
def impacts(state: FitState) -> pd.DataFrame:
    r"""The average effects of each covariate in a lag model.

    In a spatial autoregression, with θ the coefficient of any Durbin term, raising a covariate acts through

    .. math:: S = (I - \rho W)^{-1} (\beta I + \theta W).

    The "direct" impact is the mean of the diagonal of S: the effect of a unit's covariate on that unit, feedback
    included. The "total" is the mean row sum: the effect on a unit of raising the covariate everywhere. The "indirect"
    one is the difference. They are on the scale of the link, or for a spatial probit with `classical=True` on that of
    the probability.

    Returns
    -------
    DataFrame
        Indexed by (impact, term).

    References
    ----------
    LeSage and Pace (2009).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', areas)
    >>> fit.impacts()["q0.5"].round(1).to_dict()
    {('direct', 'INC'): -1.6, ('indirect', 'INC'): -0.9, ('total', 'INC'): -2.5}
    """
    return impact_table(state.assembly, state.posterior, state.coefficients, state.call.seed)


def is_intercept(name: str) -> bool:
    return name.rpartition(":")[2] == "Intercept"
