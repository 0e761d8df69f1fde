"""Several survival responses together: as competing causes, or as the transitions of a multi-state model."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing, name_rows, suggestion, warn
from inlavb._results.prediction.curves.readings import Occupancy
from inlavb._results.prediction.curves.requests import (
    checked_times,
    cohort_of,
    curve_table,
    summarised,
    survival_predictors,
)
from inlavb._results.state import FitState
from inlavb._types import Array

_EXAMPLE = "such as {'relapse': ('well', 'ill'), 'death': ('ill', 'dead')}"
_LEAST_SHARED = 0.6  # Of two causes' time at risk. Some rows may be left out of one, as for a missing covariate.


def incidence(state: FitState, data: Any, times: Any, *, average: bool, seed: int | None) -> pd.DataFrame:
    r"""The chance of each event by each time, where the fit's survival formulas are competing causes.

    .. math:: F_k(t) = \int_0^t S(u) \, d\Lambda_k(u),

    with Λ the cause's cumulative hazard, and S the chance of no event of any cause.

    Parameters
    ----------
    data : DataFrame
        The covariates of every formula, a row for each set of curves.
    times : array_like
        Where to read the curves.
    average : bool
        Whether to give one standardised result, from the mean of the rows' curves, in place of one for each row.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by (response, row, time), or with `average` by (response, time). `plots.incidence` draws it.

    References
    ----------
    Aalen and Johansen (1978).

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> causes = {"transplant": "Surv(time, status == 1) ~ 1", "death": "Surv(time, status == 2) ~ 1"}
    >>> fit = inlavb.fit(causes, pbc, "exponential")
    >>> fit.incidence(pbc.head(1), [3000])["mean"].round(1).tolist()
    [0.1, 0.4]
    """
    causes, moves = competing_causes(state)
    tables = _tables(state, list(causes.values()), moves, data, times, average, seed)
    return pd.concat(tables[1:], keys=list(causes), names=["response"])


def states(
    state: FitState, data: Any, times: Any, transitions: Any, start: Any, *, average: bool, seed: int | None
) -> pd.DataFrame:
    r"""The chance of being in each state of a Markov multi-state model.

    .. math:: dp(t) = p(t) \, dA(t),

    where the row p holds the chances, and A holds the transitions' cumulative hazards, with rows that add up to 0.

    Parameters
    ----------
    data : DataFrame
        The covariates of every formula, a row for each set of curves.
    times : array_like
        Where to read the curves.
    transitions : dict
        For each survival response, the states that its event leads from and to. All are on one clock, so a transition
        out of a later state is fitted with delayed entry: `Surv(entered, left, event)`.
    start : optional
        The state at time 0. By default it is the one that no transition enters.
    average : bool
        Whether to give one standardised result, from the mean of the rows' curves, in place of one for each row.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by (state, row, time), or with `average` by (state, time). `plots.states` draws it.

    References
    ----------
    Aalen and Johansen (1978).

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> causes = {"transplant": "Surv(time, status == 1) ~ 1", "death": "Surv(time, status == 2) ~ 1"}
    >>> fit = inlavb.fit(causes, pbc, "exponential")
    >>> moves = {"transplant": ("waiting", "grafted"), "death": ("waiting", "dead")}
    >>> fit.states(pbc.head(1), [3000], moves, average=True)["mean"].round(1).to_dict()
    {('waiting', 3000.0): 0.5, ('grafted', 3000.0): 0.1, ('dead', 3000.0): 0.4}
    """
    predictors = _checked_transitions(survival_predictors(state, "states()"), transitions)
    ends = {name: tuple(pair) for name, pair in transitions.items()}
    names = list(dict.fromkeys(name for pair in ends.values() for name in pair))
    start = _checked_start(start, names, ends)
    _refuse_different_clocks(predictors)
    _warn_of_reset_clocks(predictors, ends, start)
    for source in names:
        _warn_of_no_competition({name: one for name, one in predictors.items() if ends[name][0] == source})
    order = sorted(names, key=lambda name: name != start)
    moves = np.array([[order.index(name) for name in pair] for pair in ends.values()])
    tables = _tables(state, list(predictors.values()), moves, data, times, average, seed)
    return pd.concat([tables[order.index(name)] for name in names], keys=names, names=["state"])


def competing_causes(state: FitState) -> tuple[dict[str, Predictor], Array]:
    """The survival responses by name, and their moves: each leads from state 0 to one of its own."""
    causes = survival_predictors(state, "incidence()")
    _refuse_different_clocks(causes)
    _warn_of_no_competition(causes)
    return causes, np.array([[0, place + 1] for place in range(len(causes))])


def _tables(
    state: FitState, predictors: list[Predictor], moves: Array, data: Any, times: Any, average: bool, seed: int | None
) -> list[pd.DataFrame]:
    """One for each state."""
    times = checked_times("times", times, predictors[0])
    rows, cohort = cohort_of(state, predictors, data, average, len(times) * (moves.max() + 1))
    values = summarised(cohort, partial(Occupancy, moves=moves), times, average, state.generator(seed))
    return [curve_table(rows, own, COLUMNS, pd.Index(times, name="time"), average) for own in values]


def _checked_transitions(known: dict[str, Predictor], transitions: Any) -> dict[str, Predictor]:
    if not isinstance(transitions, Mapping) or not transitions:
        raise InlavbError(f"transitions= must be a dict of each response's source and target states, {_EXAMPLE}.")
    for name, pair in transitions.items():
        if name not in known:
            raise InlavbError(
                f"transitions= names {name!r}, which is none of the fit's survival responses. {suggestion(name, known)}"
            )
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not all(map(pd.api.types.is_scalar, pair)) or pd.isna(list(pair)).any():
            raise InlavbError(f"The transition {name!r} is {pair!r:.80}. Give the names of two states, {_EXAMPLE}.")
        if pair[0] == pair[1]:
            raise InlavbError(f"The transition {name!r} leads from {pair[0]!r} to itself. Give two different states.")
    return {name: known[name] for name in transitions}


def _checked_start(start: Any, names: list[Any], ends: dict[str, tuple]) -> Any:
    entered = {target for _, target in ends.values()}
    roots = [name for name in names if name not in entered]
    if start is None and len(roots) != 1:
        cause = f"No transition enters {listing(roots)}" if roots else "Every state has a transition into it"
        raise InlavbError(f"{cause}, so the state at time 0 is not clear. Name it with start=.")
    start = roots[0] if start is None else start
    if not pd.api.types.is_scalar(start) or start not in names:
        raise InlavbError(f"start={start!r:.80} is not a state of the transitions. {suggestion(start, names)}")
    if start in roots and len(roots) > 1:
        warn(
            f"No transition enters the state {listing([name for name in roots if name != start])}, so those out of it "
            f"play no part from {start!r}. Check the spelling among {listing(names, 20)}, or leave them out."
        )
    return start


def _refuse_different_clocks(predictors: dict[str, Predictor]) -> None:
    responses = {name: one.observations.response for name, one in predictors.items()}
    for first, second in combinations(responses, 2):
        if responses[first].origin != responses[second].origin:
            origins = [responses[name].origin or "time 0" for name in (first, second)]
            raise InlavbError(
                f"The times of {first!r} count from {origins[0]}, and those of {second!r} from {origins[1]}, so they "
                "are not on one clock. Subtract one date from the dates of both, and fit again."
            )


def _warn_of_no_competition(predictors: dict[str, Predictor]) -> None:
    """Causes that compete are fitted to the same rows, of which each can end in only one."""
    for first, second in combinations(predictors, 2):
        one, other = predictors[first].observations, predictors[second].observations
        both = np.intersect1d(_rows_with_events(one), _rows_with_events(other))
        if len(both) and one.index.equals(other.index):
            warn(
                f"{first!r} and {second!r} are taken to compete, but both have an event in "
                f"{name_rows(one.index[both])}. Censor each at the first event, and give what follows it a "
                "transition of its own in states()."
            )
        elif (shared := _shared_time_at_risk(one, other)) < _LEAST_SHARED:
            warn(
                f"{first!r} and {second!r} are taken to compete, but they were not fitted to the same people: their "
                f"numbers at risk over time overlap by only {shared:.0%}. If one can only follow another event, the "
                "chances are wrong: use states(), with each transition's own source state."
            )


def _shared_time_at_risk(*causes: Observations) -> float:
    """The area under the least of their numbers at risk, over that under the greatest. Splitting rows leaves it."""
    responses = [cause.response for cause in causes]
    if any(one.upper is not None and (np.isfinite(one.upper) & (one.upper > one.y)).any() for one in responses):
        return 1.0  # Nobody knows when an interval-censored row left.
    entries = [np.zeros(len(one.y)) if one.entry is None else one.entry for one in responses]
    times = np.unique(np.concatenate([*entries, *(one.y for one in responses)]))
    at_risk = []
    for cause, entry in zip(causes, entries):
        entered = np.bincount(np.searchsorted(times, entry), cause.weights, len(times))
        left = np.bincount(np.searchsorted(times, cause.response.y), cause.weights, len(times))
        at_risk.append(np.cumsum(entered - left)[:-1])
    widths = np.diff(times)
    either = np.max(at_risk, axis=0) @ widths
    return float(max(np.min(at_risk, axis=0) @ widths, 0) / either) if either > 0 else 1.0


def _rows_with_events(observations: Observations) -> Array:
    """Their positions in the user's frame."""
    upper = observations.response.upper
    return observations.kept[observations.seen if upper is None else observations.seen[np.isfinite(upper)]]


def _warn_of_reset_clocks(predictors: dict[str, Predictor], ends: dict[str, tuple], start: Any) -> None:
    entered = {target for _, target in ends.values()} - {start}
    for name, predictor in predictors.items():
        entry = predictor.observations.response.entry
        source = ends[name][0]
        if source in entered and (entry is None or not entry.any()) and predictor.family.name != "exponential":
            warn(
                f"The transition {name!r} leaves {source!r}, which is reached during follow-up, yet all its rows are "
                f"at risk from time 0. states() reads every time on one clock: fit it as Surv(entered, left, event), "
                f"where entered is the time of reaching {source!r}."
            )
