"""Each subject's course over time, and forecasts for new subjects."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing, name_rows, suggestion
from inlavb._formula.cleaning import as_frame
from inlavb._formula.frame import Frame
from inlavb._formula.names import names_in
from inlavb._hazards.follow_up import repeated
from inlavb._machine import one_blas_thread
from inlavb._results.core import table
from inlavb._results.draw_summaries import summarise
from inlavb._results.forecast.effects import draw_subject
from inlavb._results.forecast.newcomers import Linear, Newcomers, Population, subject_column
from inlavb._results.prediction.new_rows import checked_choice, checked_numbers
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_FEWEST_DRAWS, _MOST_DRAWS = 100, 100_000


def trajectories(
    state: FitState,
    times: Any,
    response: str | None,
    *,
    subjects: Any,
    scale: str,
    time: str | None,
    subject: str | None,
) -> pd.DataFrame:
    """Each fitted subject's marker at some times, in a model of repeated measures.

    Other covariates are as at the subject's last visit. For other values, use `predict`.

    Parameters
    ----------
    times : array_like
        In the units of the time column.
    response : str, optional
        Which marker, if there are several formulas.
    subjects : list, optional
        Some labels, in place of all that the marker's frame has.
    scale : {"response", "link"}
        The inverse link of η, or η.
    time, subject : str, optional
        Their columns, if the model leaves a doubt.

    Returns
    -------
    DataFrame
        Indexed by (subject, time).

    Examples
    --------
    >>> import inlavb
    >>> visits = inlavb.datasets.load("pbcseq").query("id <= 30")
    >>> fit = inlavb.fit("albumin ~ day + (1 | id)", visits, method="laplace")
    >>> fit.trajectories([0, 2000], subjects=[2], time="day")["mean"].round(1).tolist()
    [3.7, 3.2]
    """
    predictor, times = state.predictor(response), _checked_times(times)
    if predictor.observations.response.upper is not None:
        raise InlavbError(f"{response!r} is a survival response. Name a marker, or use forecast() or survival().")
    subject, time = subject_column(state.assembly, subject), _time_column(state, time)
    frame = predictor.observations.everything
    labels, order, owners, _ = _by_subject(frame, subject, time)
    last = order[np.diff(owners, append=-1) != 0]
    if subjects is not None:
        wanted = pd.Index(subjects if pd.api.types.is_list_like(subjects) else [subjects], name=subject)
        if ((places := labels.get_indexer(wanted)) < 0).any() or not len(wanted):
            raise InlavbError(
                f"subjects= must name some of the fit's, which lack {listing(wanted[places < 0]) or 'none'}. "
                "For a new one, use forecast()."
            )
        labels, last = labels[places], last[places]
    with one_blas_thread():
        targets = predictor.targets(state.assembly.layout, _at_times(frame, last, time, times))
        summaries = state.posterior.targets(targets).summary(_inverse_link(predictor, scale))
    return table(summaries, pd.MultiIndex.from_product([labels, times], names=[subject, time]))


def forecast(
    state: FitState,
    visits: Any,
    times: Any,
    response: str | None,
    *,
    alive: Any,
    scale: str,
    time: str | None,
    subject: str | None,
    draws: int,
    seed: int | None,
) -> pd.DataFrame:
    """New subjects' marker or chance of survival at some times, given their visits so far, with no refit.

    Each subject's effects are drawn given that subject's visits and survival, and the population's posterior.

    Parameters
    ----------
    visits : DataFrame
        A row for each visit, with the subject, the time, every marker (NaN where it was not measured) and every
        formula's covariates. These keep the values of the last visit from then on.
    times : array_like
        In the units of the time column.
    response : str, optional
        A marker, for its trajectory; or a survival response, for the chance of no event by each time.
    alive : float or str, optional
        The time to which each subject is known to be free of events, as a number or a column. By default it is that of
        the last visit.
    scale, time, subject : str, optional
        As for `trajectories`.
    draws : int
        The size of the simulation.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by (subject, time).

    References
    ----------
    Rizopoulos (2012), chapter 7.

    Examples
    --------
    >>> import inlavb
    >>> visits = inlavb.datasets.load("pbcseq")
    >>> fit = inlavb.fit("albumin ~ day + (1 | id)", visits.query("id <= 30"), method="laplace")
    >>> fit.forecast(visits.query("id == 31 and day < 400"), [2000], time="day")["mean"].round(1).tolist()
    [3.3]
    """
    predictor, times, data = state.predictor(response), _checked_times(times), as_frame(visits)
    if not isinstance(draws, Integral) or not _FEWEST_DRAWS <= draws <= _MOST_DRAWS:
        raise InlavbError(f"draws={draws!r} must be a whole number from {_FEWEST_DRAWS} to {_MOST_DRAWS:,}.")
    if not len(data):
        raise InlavbError("visits has no row. Give each subject at least one, with NaN for markers not measured.")
    subject, time = subject_column(state.assembly, subject), _time_column(state, time)
    frame = Frame.of(data, [subject, time, *[alive] * isinstance(alive, str)], {})
    labels, order, owners, visited = _by_subject(frame, subject, time)
    last = np.diff(owners, append=-1) != 0
    known = _known_alive(frame, alive, order[last], visited[last])
    data = data.iloc[order].assign(**{time: visited})
    newcomers, generator = Newcomers(state.assembly, subject), state.generator(seed)
    with one_blas_thread():
        history = _history(state, newcomers, data, owners, data[last], known)
        ahead: _Marker | _Survival
        if predictor.observations.response.upper is None:
            rows = _at_times(newcomers.frame(predictor, data), np.flatnonzero(last), time, times)
            targets = predictor.targets(state.assembly.layout, rows)
            ahead = _Marker(Linear(predictor, np.arange(len(labels)).repeat(len(times)), targets), scale)
        else:
            ahead = _Survival(newcomers, predictor, data[last], known, times)
        parts = [*history, *filter(None, [ahead.part])]
        population, summaries = Population(state.posterior, newcomers, parts, draws, generator), []
        for owner, label in enumerate(labels):
            own = [(part, part.rows_of(owner)) for part in history]
            evidence = [population.evidence(part, some) for part, some in own if some.stop > some.start]
            try:
                white = draw_subject(evidence, draws, len(newcomers.nodes), generator)
            except InlavbError as error:
                raise InlavbError(f"For {subject} {listing([label])}, {error}") from None
            summaries.append(summarise(ahead.draws(population, owner, white)))
    index = pd.MultiIndex.from_product([labels, times], names=[subject, time])
    return pd.DataFrame(np.concatenate(summaries), index, COLUMNS)


def _history(
    state: FitState, newcomers: Newcomers, data: pd.DataFrame, owners: Array, latest: pd.DataFrame, known: Array
) -> list[Linear]:
    """All that bears on the new subjects' effects: their markers, and that they have had no event."""
    found: list[Linear] = []
    begun = np.flatnonzero(known > 0)
    for predictor in filter(newcomers.depends, state.assembly.predictors.values()):
        if predictor.observations.response.upper is None:
            found += filter(None, [newcomers.visits(predictor, data, owners)])
        elif len(begun):
            part = newcomers.spells(predictor, latest, begun, np.zeros(len(begun)), known[begun])
            found.append(replace(part, owners=begun[part.owners]))
    return found


def _time_column(state: FitState, given: str | None) -> str:
    """The column that the user named, or else the one that a hazard follows, or the only one with a slope."""
    predictors = state.assembly.predictors.values()
    columns = [name for one in predictors for name in one.observations.everything.columns]
    if given is not None:
        if given not in columns:
            raise InlavbError(f"time={given!r} is no column of the model. {suggestion(given, set(columns))}")
        return given
    slopes = {name for one in predictors for term in one.terms for name in names_in(term.text.effects or "")}
    likely = {share.time for one in predictors for share in one.shares if share.time} or slopes & set(columns)
    if len(likely) != 1:
        raise InlavbError("The model does not show which column is the time. Name it, as in time='t'.")
    return likely.pop()


class _Marker:
    def __init__(self, part: Linear, scale: str) -> None:
        self.part, self._inverse = part, _inverse_link(part.predictor, scale)

    def draws(self, population: Population, owner: int, white: Array) -> Array:
        offset, loadings = population.predictors(self.part, self.part.rows_of(owner))
        eta = offset + (loadings @ white[:, :, None])[:, :, 0]
        return eta if self._inverse is None else self._inverse(eta)


class _Survival:
    """The spells between each subject's known time and the later `times`, whose likelihoods multiply."""

    def __init__(
        self, newcomers: Newcomers, predictor: Predictor, latest: pd.DataFrame, known: Array, times: Array
    ) -> None:
        if times.min() < 0:
            raise InlavbError(f"Survival is counted from time 0, but times has {times.min():g}. Leave it out.")
        self._times, self.part = times, None
        edges = np.maximum(np.r_[0, np.sort(times)], known[:, None])
        owners, steps = np.nonzero(np.diff(edges, axis=1) > 0)
        if len(owners):
            part = newcomers.spells(predictor, latest, owners, edges[owners, steps], edges[owners, steps + 1])
            self.part, self._ends = replace(part, owners=owners[part.owners]), edges[owners, steps + 1][part.owners]

    def draws(self, population: Population, owner: int, white: Array) -> Array:
        if self.part is None or (rows := self.part.rows_of(owner)).start == rows.stop:
            return np.ones((len(white), len(self._times)))
        with np.errstate(over="ignore"):
            logs = np.maximum(population.evidence(self.part, rows).rows(white, 0)[0], -1e3)
        return np.exp(logs @ (self._ends[rows, None] <= self._times))


def _checked_times(given: Any) -> Array:
    times = checked_numbers("times", given)
    if not len(times):
        raise InlavbError("times is empty. Give at least one.")
    return times


def _inverse_link(predictor: Predictor, scale: str) -> Any:
    link = hooks(predictor.family).link
    return None if checked_choice("scale", scale, ("response", "link")) == "link" else link.transform


def _by_subject(frame: Frame, subject: str, time: str) -> tuple[pd.Index, Array, Array, Array]:
    """The subjects, the order of the rows by subject and then time, and in that order each row's subject and time."""
    codes, labels = frame.complete(f"`{subject}`", "The subject").factorize(sort=True)
    times = frame.numbers(f"`{time}`", "The time")
    order = np.lexsort([times, codes])
    return labels, order, codes[order], times[order]


def _at_times(frame: Frame, rows: Array, time: str, times: Array) -> Frame:
    return repeated(frame, rows.repeat(len(times))).with_columns({time: np.tile(times, len(rows))})


def _known_alive(frame: Frame, alive: Any, rows: Array, visited: Array) -> Array:
    if alive is None:
        return visited
    if isinstance(alive, str):
        known = frame.numbers(f"`{alive}`", "alive=")[rows]
    elif len(given := checked_numbers("alive=", alive)) == 1:
        known = np.full(len(rows), given[0])
    else:
        raise InlavbError("alive= must be one number or a column's name. Put each subject's own time in a column.")
    if (early := known < visited).any():
        raise InlavbError(
            f"alive= is before the visit in {name_rows(frame.labels[rows[early]])}. Drop the visits after that time."
        )
    return known
