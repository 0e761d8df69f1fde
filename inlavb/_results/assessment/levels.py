"""Sets of rows whose level a term cannot follow, since it sums to zero in each: a graph's components, and its copies.

Each set's predictors are shifted together, with all else held. Twice the gain in log-likelihood is at most a χ² on one
degree of freedom if the model is right, and near 0 if another part of the formula carries that level.
"""

import numpy as np
import pandas as pd
from scipy import special

from inlavb._assembly.predictor import Predictor
from inlavb._assembly.term_areas import innermost, resolved_graph
from inlavb._assembly.terms import Term
from inlavb._errors import listing
from inlavb._results.state import FitState
from inlavb._spatial.graphs.for_term import locate
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.latent._kronecker import grouping_of

_FALSE_ALARMS = 1e-4  # At most, for a term whose constraints the data agree with.
_SHIFTS = np.outer([-1, 1], np.geomspace(0.01, 2.5, 11)).ravel()  # One of these has over 90% of the best one's gain.
_MOST_ROWS = 2000  # Of a set. They show any gap that matters, and keep a national model's test cheap.


def level_findings(state: FitState, copies: bool) -> list[str]:
    """At most one for a response. `copies`: whether to examine each group and replicate apart."""
    findings = []
    for predictor in state.assembly.predictors.values():
        terms = [term for term in predictor.terms if _is_centred(term) and _has_sets(term, copies)]
        if terms and _has_plain_rows(predictor):
            terms.sort(key=lambda term: len(term.by_row))  # A main effect is the likelier cause.
            found = (_finding(state, predictor, term, copies) for term in terms)
            findings.append(next(filter(None, found), None))
    return list(filter(None, findings))


def _has_plain_rows(predictor: Predictor) -> bool:
    family = hooks(predictor.family)
    plain = type(predictor) is Predictor and not predictor.parameters and not predictor.shares
    return plain and family.has_predictor and not family.survival and predictor.row_likelihood().has_lines


def _is_centred(term: Term) -> bool:
    """An interaction is meant to leave the levels to the main effects, and a varying slope has none."""
    if not hasattr(term, "effect") or "by" in term.by_row or not getattr(term.model, "intrinsic", False):
        return False
    grouping = grouping_of(term.effect)
    return bool(innermost(term).structure.constraints.shape[0]) and not (grouping and grouping.centred)


def _has_sets(term: Term, copies: bool) -> bool:
    """Without reading the rows, which most fits can then skip."""
    graph = resolved_graph(term)
    parted = graph is not None and np.count_nonzero(np.bincount(graph.components) > 1) > 1
    return bool(parted or (copies and term.by_row.keys() & {"group", "replicate"}))


def _finding(state: FitState, predictor: Predictor, term: Term, copies: bool) -> str | None:
    rows = term.rows(predictor.observations.observed)
    areas = rows.columns[0]
    graph = resolved_graph(term)
    components = np.zeros(len(areas), int)
    if graph is not None:
        components = graph.components[locate(graph, areas, term.name)]
        components = np.where(np.bincount(graph.components)[components] > 1, components, -1)  # Islands are free.
    centred = np.flatnonzero(components >= 0)
    parted = len(np.unique(components[centred])) > 1
    columns = [column for column in (rows.group, rows.replicate) if copies and column is not None]
    if not (parted or (columns and len(centred))):
        return None

    keys = np.column_stack([components, *(pd.factorize(column)[0] for column in columns)])
    sets = np.unique(np.ravel_multi_index(tuple(keys[centred].T), keys.max(axis=0) + 1), return_inverse=True)[1]
    ratios, shifts = _likelihood_ratios(state, predictor, centred, sets)
    worst = int(ratios.argmax())
    chance = min(len(ratios) * special.chdtrc(1, ratios[worst]), special.chdtrc(len(ratios), ratios.sum()))
    if 2 * chance > _FALSE_ALARMS:
        return None

    members = centred[sets == worst]
    each = ["component of its graph"] * parted + [repr(column.name) for column in columns]
    where = [f"the component of {listing(areas.iloc[members].unique(), 3)}"] * parted
    where += [f"{column.name} {listing(column.iloc[members[:1]])}" for column in columns]
    remedy = "Give the term constrain=False, which frees those levels, or add a factor that tells them apart."
    if not parted:
        remedy = f"Add a factor or a term for {listing([column.name for column in columns])}."
    return (
        f"Term {term.name!r} sums to zero in each {' and each '.join(each)}, but the data differ in level between "
        f"them: in {' and '.join(where)} they lie {np.sqrt(ratios[worst]):.1f} standard errors "
        f"{'above' if shifts[worst] > 0 else 'below'} the fit. Fitted values and totals there are biased. {remedy}"
    )


@np.errstate(all="ignore")
def _likelihood_ratios(state: FitState, predictor: Predictor, rows: Array, sets: Array) -> tuple[Array, Array]:
    """For each set of the observed `rows`, twice the gain of the best shift, and that shift."""
    if np.bincount(sets).max() > _MOST_ROWS:
        order = np.random.default_rng(0).permutation(len(rows))
        chosen = np.sort(order[pd.Series(order).groupby(sets[order]).cumcount().to_numpy() < _MOST_ROWS])
        rows = rows[chosen]
        sets = sets[chosen]
    mean, sd = state.posterior.targets(predictor.fitted.take(rows)).summary()[:, :2].T
    likelihood = predictor.row_likelihood()
    response = likelihood.block.response.take(rows)
    shifts = np.r_[0, _SHIFTS * predictor.defaults.scale]

    gains = []
    for theta in _extremes(state, predictor):
        values = likelihood.values(np.tile(theta, (len(shifts), 1)))
        low, middle, high = (
            predictor.family.log_density(response, eta + shifts[:, None], values)
            for eta in mean + predictor.observations.log_exposure[rows] + np.outer([-1, 0, 1], sd)
        )
        # Laplace's method balances the scores at the mean, and the exact posterior balances their expectations.
        for densities in (middle, (low + high) / 2):
            gains.append([np.bincount(sets, likelihood.weights[rows] * (one - densities[0])) for one in densities])
    least = np.nan_to_num(np.min(gains, axis=0), nan=0, posinf=0)
    return 2 * least.max(axis=0), shifts[least.argmax(axis=0)]


def _extremes(state: FitState, predictor: Predictor) -> Array:
    """Values of θ at both ends of its posterior, so that a gap must stand out whatever the family's noise."""
    if not predictor.view.hypers:
        return state.assembly.model.hypers.initial[None]
    levels = [0.05, 0.95]
    ends = [state.posterior.coordinate(place).quantile(levels) for place in range(state.assembly.model.hypers.size)]
    return np.reshape(ends, (len(ends), len(levels))).T
