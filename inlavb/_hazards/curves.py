"""Posterior draws of the hazard and the cumulative hazard over time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.frame import Frame
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.target_draws import by_draw, chunks, draw_jointly, draw_rows
from inlavb._model.extension import Targets
from inlavb._types import Array
from inlavb.families._base import hooks

_DRAWS = 4000

# Some rows, a time's position, and draws by those rows of the cumulative hazard and the hazard.
Hazards = Iterator[tuple[slice, int, Array, Array]]


def refuse_changing_hazard(predictor: Predictor) -> None:
    if predictor.follows_time:
        raise InlavbError(
            "This hazard follows a marker over time, so one row does not determine it. Use fit.forecast(visits, times)."
        )


def refuse_draws_of_times(predictor: Predictor) -> None:
    refuse_changing_hazard(predictor)
    if isinstance(predictor, CoxPredictor):
        raise InlavbError(
            "A Cox model says nothing of times past the last one, so it cannot draw observations. Use "
            "fit.survival(data, times), or a parametric family such as 'weibull'."
        )


def draw_hazards(
    posterior: Posterior,
    layout: Layout,
    predictor: Predictor,
    frame: Frame,
    times: Array,
    generator: np.random.Generator,
) -> Hazards:
    if isinstance(predictor, CoxPredictor):
        return _cox_hazards(posterior, layout, predictor, frame, times, generator)
    return _parametric_hazards(posterior, layout, predictor, frame, times, generator)


def _parametric_hazards(
    posterior: Posterior,
    layout: Layout,
    predictor: Predictor,
    frame: Frame,
    times: Array,
    generator: np.random.Generator,
) -> Hazards:
    targets = predictor.targets(layout, frame)
    for rows, theta, eta in draw_rows(posterior, targets, _DRAWS, generator):
        values = by_draw(predictor.view, theta)
        for place, time in enumerate(times):
            log_survival, log_hazard = hooks(predictor.family).log_survival(np.array([time]), eta, values)
            if not time:  # The limit is 0 or infinite, unless the hazard is constant there.
                rise = log_hazard - hooks(predictor.family).log_survival(np.array([1e-100]), eta, values)[1]
                log_hazard = np.where(np.abs(rise) < 1e-9, log_hazard, np.copysign(np.inf, rise))
            yield rows, place, 0.0 - log_survival, np.exp(log_hazard)


def _cox_hazards(
    posterior: Posterior,
    layout: Layout,
    predictor: CoxPredictor,
    frame: Frame,
    times: Array,
    generator: np.random.Generator,
) -> Hazards:
    edges = predictor.baseline.edges
    if (late := times > edges[-1]).any():
        warn(
            f"The Cox baseline ends at the last time in the data, {edges[-1]:g}, so the curves are NaN at "
            f"{listing(times[late])}. To extrapolate, use a parametric family such as 'weibull'."
        )
    targets = _log_hazards(predictor, layout, frame)
    count = len(edges) - 1
    intervals, seed = np.maximum(np.searchsorted(edges, times) - 1, 0), generator.integers(2**62)
    for rows in chunks(len(frame), 1e7 / (_DRAWS * count)):
        # Every row meets the same draws, so that differences between curves are not noise.
        some = targets.take(slice(rows.start * count, rows.stop * count))
        logs = draw_jointly(posterior, [some], _DRAWS, np.random.default_rng(seed)).values[0]
        rates = np.exp(logs, out=logs).reshape(_DRAWS, -1, count).transpose(2, 0, 1).copy()
        totals = np.cumsum(rates * np.diff(edges)[:, None, None], axis=0)
        for place in np.flatnonzero(~late):
            interval = intervals[place]
            before = totals[interval - 1] if interval else 0
            yield rows, int(place), before + rates[interval] * (times[place] - edges[interval]), rates[interval]


def _log_hazards(predictor: CoxPredictor, layout: Layout, frame: Frame) -> Targets:
    """Each row's log hazard in each of the baseline's intervals, row after row."""
    baseline = predictor.baseline
    targets = predictor.targets(layout, frame)
    first, count = baseline.first_nodes(frame), len(baseline.edges) - 1
    if baseline.effect is None:
        return targets
    targets = targets.take(np.repeat(np.arange(len(frame)), count))
    nodes = layout.components[baseline.name].first + (first[:, None] + np.arange(count)).ravel()
    design = targets.design
    design = replace(design, indices=np.c_[design.indices, nodes], weights=np.c_[design.weights, np.ones(len(nodes))])
    return replace(targets, design=design)
