"""The table of survival, cumulative hazard and hazard curves."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing
from inlavb._formula.durations import on_time_scale
from inlavb._hazards.curves import draw_hazards, refuse_changing_hazard
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.prediction.new_rows import NewRows, checked_numbers
from inlavb._results.state import FitState
from inlavb.families._base import hooks

_CURVES = ("survival", "cumulative_hazard", "hazard")
_COLUMNS = [curve + end for curve in _CURVES for end in ("", "_lower", "_upper")]


def survival(
    state: FitState, data: Any, times: Any, *, level: float, response: str | None, seed: int | None
) -> pd.DataFrame:
    predictor = _survival_predictor(state, response)
    refuse_changing_hazard(predictor)
    times = checked_numbers("times", on_time_scale(times, predictor.observations.response))
    if (times < 0).any():
        raise InlavbError(f"times holds {listing(times[times < 0])}. Times count from 0.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InlavbError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    rows, generator = NewRows(predictor, data, {}), state.generator(seed)
    if 32.0 * len(rows.data) * len(times) * len(_COLUMNS) > memory_limit():
        raise InlavbError(f"{len(rows.data):,} rows at {len(times):,} times will not fit in memory. Ask for fewer.")
    values, ends = np.full((len(rows.kept), len(times), len(_COLUMNS)), np.nan), [(1 - level) / 2, (1 + level) / 2]
    drawn = draw_hazards(state.posterior, state.assembly.layout, predictor, rows.frame, times, generator)
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        for part, place, total, rate in drawn if values.size else ():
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
