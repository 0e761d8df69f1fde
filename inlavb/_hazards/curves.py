"""Survival, cumulative hazard and hazard curves."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.frame import Frame
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._model.extension import Targets
from inlavb._results.draws import by_draw, chunks, draw_jointly, draw_rows
from inlavb._results.prediction.new_rows import NewRows, checked_numbers, refuse_changing_hazard
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_CURVES = ("survival", "cumulative_hazard", "hazard")
_COLUMNS = [curve + end for curve in _CURVES for end in ("", "_lower", "_upper")]
_DRAWS = 4000

# Some rows, a time's position, and draws by those rows of the cumulative hazard and the hazard.
Hazards = Iterator[tuple[slice, int, Array, Array]]


def survival(
    state: FitState, data: Any, times: Any, *, level: float, response: str | None, seed: int | None
) -> pd.DataFrame:
    predictor = _survival_predictor(state, response)
    refuse_changing_hazard(predictor)
    times = checked_numbers("times", times)
    if (times < 0).any():
        raise InlavbError(f"times holds {listing(times[times < 0])}. Times count from 0.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InlavbError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    rows, generator = NewRows(predictor, data, {}), state.generator(seed)
    if 32.0 * len(rows.data) * len(times) * len(_COLUMNS) > memory_limit():
        raise InlavbError(f"{len(rows.data):,} rows at {len(times):,} times will not fit in memory. Ask for fewer.")
    values, ends = np.full((len(rows.kept), len(times), len(_COLUMNS)), np.nan), [(1 - level) / 2, (1 + level) / 2]
    hazards = _parametric_hazards if predictor.baseline is None else _cox_hazards
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        for part, place, total, rate in hazards(state, predictor, rows.frame, times, generator) if values.size else ():
            low, high = np.quantile(total, ends, axis=0)
            survival = np.exp(-total).mean(axis=0), np.exp(-high), np.exp(-low)
            hazard = rate.mean(axis=0), *np.quantile(rate, ends, axis=0, method="nearest")
            values[part, place] = np.column_stack([*survival, total.mean(axis=0), low, high, *hazard])
    table = rows.table(values, _COLUMNS, pd.Index(times, name="time"))
    table.attrs["level"] = level  # For the label of `plots.survival`.
    return table


def _survival_predictor(state: FitState, response: str | None) -> Predictor:
    timed = [one for one in state.assembly.predictors.values() if hooks(one.family).survival]
    if response is None and len(timed) == 1:
        return timed[0]
    if not timed or not hooks(state.predictor(response).family).survival:
        raise InlavbError(
            "survival() needs a response with a survival family: 'coxph', 'weibull', 'exponential', 'lognormal' "
            "or 'loglogistic'. For another family, use predict()."
        )
    return state.predictor(response)


def _parametric_hazards(
    state: FitState, predictor: Predictor, frame: Frame, times: Array, generator: np.random.Generator
) -> Hazards:
    targets = predictor.targets(state.assembly.layout, frame)
    for rows, theta, eta in draw_rows(state.posterior, targets, _DRAWS, generator):
        values = by_draw(predictor.view, theta)
        for place, time in enumerate(times):
            log_survival, log_hazard = hooks(predictor.family).log_survival(np.array([time]), eta, values)
            if not time:  # The limit is 0 or infinite, unless the hazard is constant there.
                rise = log_hazard - hooks(predictor.family).log_survival(np.array([1e-100]), eta, values)[1]
                log_hazard = np.where(np.abs(rise) < 1e-9, log_hazard, np.copysign(np.inf, rise))
            yield rows, place, 0.0 - log_survival, np.exp(log_hazard)


def _cox_hazards(
    state: FitState, predictor: Predictor, frame: Frame, times: Array, generator: np.random.Generator
) -> Hazards:
    assert predictor.baseline is not None
    edges, layout = predictor.baseline.edges, state.assembly.layout
    if (late := times > edges[-1]).any():
        warn(
            f"The Cox baseline ends at the last time in the data, {edges[-1]:g}, so the curves are NaN at "
            f"{listing(times[late])}. To extrapolate, use a parametric family such as 'weibull'."
        )
    own = getattr(predictor, "log_hazards", None)
    targets, count = own(layout, frame) if own else log_hazards(predictor, layout, frame), len(edges) - 1
    intervals, seed = np.maximum(np.searchsorted(edges, times) - 1, 0), generator.integers(2**62)
    for rows in chunks(len(frame), 1e7 / (_DRAWS * count)):
        # Every row meets the same draws, so that differences between curves are not noise.
        some = targets.take(slice(rows.start * count, rows.stop * count))
        logs = draw_jointly(state.posterior, [some], _DRAWS, np.random.default_rng(seed)).values[0]
        rates = np.exp(logs, out=logs).reshape(_DRAWS, -1, count).transpose(2, 0, 1).copy()
        totals = np.cumsum(rates * np.diff(edges)[:, None, None], axis=0)
        for place in np.flatnonzero(~late):
            interval = intervals[place]
            before = totals[interval - 1] if interval else 0
            yield rows, int(place), before + rates[interval] * (times[place] - edges[interval]), rates[interval]


def log_hazards(predictor: Predictor, layout: Layout, frame: Frame) -> Targets:
    """Each row's log hazard in each of the baseline's intervals, row after row.

    A predictor whose hazard changes with time in other ways has its own method `log_hazards(layout, frame)`.
    """
    baseline, targets = predictor.baseline, predictor.targets(layout, frame)
    assert baseline is not None
    first, count = baseline.first_nodes(frame), len(baseline.edges) - 1
    if baseline.effect is None:
        return targets
    targets = targets.take(np.repeat(np.arange(len(frame)), count))
    nodes = layout.components[baseline.name].first + (first[:, None] + np.arange(count)).ravel()
    design = targets.design
    design = replace(design, indices=np.c_[design.indices, nodes], weights=np.c_[design.weights, np.ones(len(nodes))])
    return replace(targets, design=design)
