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
    parts: list[tuple] = [
        ("fixed", state.fixed.index, None, state.fixed),
        ("hyper", state.hyper.index, None, state.hyper),
    ]
    parts += [("random", key, list(rows.index), rows) for key, rows in state.terms.items()]
    frames = [
        rows.reset_index(drop=True).assign(
            part=part, term=term, label=pd.Series(labels or [None] * len(rows), dtype=object)
        )
        for part, term, labels, rows in parts
        if len(rows)
    ]
    return pd.concat(frames, ignore_index=True)[["part", "term", "label", *COLUMNS]]


def marginal(state: FitState, name: str, label: Any) -> Marginal:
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
    return impact_table(state.assembly, state.posterior, state.coefficients, state.call.seed)


def is_intercept(name: str) -> bool:
    return name.rpartition(":")[2] == "Intercept"
