"""A hazard whose predictor changes during follow-up, as rows at the nodes of a quadrature rule."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.excess import Counts, with_expected
from inlavb._hazards.risk_sets import risk_sets
from inlavb._hazards.runs import expand_runs
from inlavb._hazards.varying import at_times, cuts_of, split_spells
from inlavb._linalg.elementary import exp
from inlavb._model.extension import Targets
from inlavb._types import Array, Values
from inlavb.families._base import Drift, Family, hooks
from inlavb.families._poisson import poisson_terms
from inlavb.families._response import Response
from inlavb.latent._base import Projection

_PIECES = 12  # No piece of a Cox model's time is longer than this share of the whole.
_NODES = 16  # For a smooth baseline.
_GRADING = 4  # Time is this power of the rule's variable, which tames a hazard that is infinite at 0.


class Hazard(Counts):
    """A row adds y · log h(time) − width · h(time), where h is e^η times the `baseline` family's hazard at η = 0."""

    name, link = "hazard", "log"

    def __init__(self, baseline: Family | None, level: float) -> None:
        self._baseline, self._level = baseline, level

    def log_baseline(self, response: Response, values: Values) -> Array | float:
        if self._baseline is None:
            return 0.0
        return hooks(self._baseline).log_survival(response.columns["time"], np.zeros(1), values)[1]

    def _drift(self, response: Response) -> Drift | None:
        events = response.columns["time"][response.y > 0]
        return None if self._baseline is None else hooks(self._baseline).drift(Response(events, np.ones(len(events))))

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        return self._expected(response, eta, 0.0, values, order)

    def _expected(
        self, response: Response, mean: Array, variance: Array | float, values: Values, order: int
    ) -> list[Array]:
        if self._baseline is not None:
            mean = mean + self.log_baseline(response, values)
        return poisson_terms(response.y, mean, response.columns["width"] * exp(mean + variance / 2), order)

    def _start(self, response: Response) -> Array:
        return np.full(len(response.y), self._level)


@dataclass
class RiskRows:
    """The likelihood of some spells at risk. Row i belongs to the spell `owners[i]`, and these do not fall."""

    owners: Array
    targets: Targets
    family: Family
    response: Response


@cache
def _radau(count: int) -> tuple[Array, Array]:
    """Gauss's rule on (0, 1] with a node at 1, so that an event needs no row of its own."""
    nodes, weights = special.roots_jacobi(count - 1, 1, 0)
    return np.r_[nodes + 1, 2] / 2, np.r_[weights / (1 - nodes), 2 / count**2] / 2


def _graded(entry: Array, end: Array) -> tuple[Array, Array, Array]:
    (nodes, weights), length = _radau(_NODES), (end - entry)[:, None]
    times, widths = entry[:, None] + length * nodes**_GRADING, length * weights * _GRADING * nodes ** (_GRADING - 1)
    return np.repeat(np.arange(len(end)), _NODES), times.ravel(), widths.ravel()


def _piecewise(edges: Array, entry: Array, end: Array) -> tuple[Array, Array, Array, Array]:
    """Two nodes in each piece and three in a spell's last. Also each row's interval of the baseline."""
    parts = np.ceil(np.diff(edges) / edges[-1] * _PIECES).astype(np.int64)
    intervals, steps = expand_runs(np.zeros(len(parts), np.int64), parts)
    finer_edges = np.r_[edges[intervals] + np.diff(edges)[intervals] * steps / parts[intervals], edges[-1]]
    pieces = risk_sets(finer_edges, entry, end)

    plain = leggauss(2)
    nodes = np.where(pieces.is_last[:, None], _radau(3)[0], np.r_[(plain[0] + 1) / 2, 0])
    weights = np.where(pieces.is_last[:, None], _radau(3)[1], np.r_[plain[1] / 2, 0])
    rows, columns = np.nonzero(weights)
    lengths = (pieces.stops - pieces.starts)[rows]
    times = pieces.starts[rows] + lengths * nodes[rows, columns]
    return pieces.owners[rows], times, lengths * weights[rows, columns], intervals[pieces.intervals][rows]


def repeated(frame: Frame, rows: Array) -> Frame:
    """The rows at any positions."""
    columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in frame.columns.items()}
    return replace(frame, columns=columns, labels=frame.labels[rows])


def risk_rows(
    predictor: Predictor, layout: Layout, frame: Frame, spells: Response, baseline: Baseline | None
) -> RiskRows:
    """Each of the frame's rows is at risk from `spells.entry` to a later `spells.y`, where it may have an event."""
    cuts = cuts_of(predictor)
    if not len(cuts):
        return _episode_rows(predictor, layout, frame, spells, baseline)
    owners, episodes = split_spells(spells, cuts)
    rows = _episode_rows(predictor, layout, repeated(frame, owners), episodes, baseline)
    design = at_times(predictor, layout, rows.targets.design, episodes.y[rows.owners])
    return replace(rows, owners=owners[rows.owners], targets=replace(rows.targets, design=design))


def _episode_rows(
    predictor: Predictor, layout: Layout, frame: Frame, spells: Response, baseline: Baseline | None
) -> RiskRows:
    """For spells in which no coefficient changes."""
    entry, end = spells.entry, spells.y
    assert entry is not None and spells.upper is not None
    if baseline is None and not predictor.follows_time:
        return RiskRows(np.arange(len(frame)), predictor.targets(layout, frame), predictor.family, spells)
    if baseline is None:
        owners, times, widths = _graded(entry, end)
    elif end.max() > baseline.edges[-1]:
        raise InlavbError(
            f"A Cox model says nothing past the last time, {baseline.edges[-1]:.6g}, but {end.max():.6g} "
            "is needed. Use earlier times, or the family 'weibull'."
        )
    else:
        owners, times, widths, intervals = _piecewise(baseline.edges, entry, end)
    projections, offset = predictor.projections(repeated(frame, owners), predictor.parts, times)
    if baseline is not None and baseline.effect is not None:
        projections[baseline.name] = Projection.onto(baseline.first_nodes(frame)[owners] + intervals)
    events = (np.diff(owners, append=-1) != 0) & (spells.upper[owners] == end[owners])
    response = Response(
        events.astype(float), np.ones(len(owners)), spells.name, columns={"time": times, "width": widths}
    )
    if baseline is None:
        family = Hazard(
            predictor.family, float(np.mean(hooks(predictor.family).start(predictor.observations.response)))
        )
    else:
        family = Hazard(None, float(np.log(max(events.sum(), 1) / widths.sum())))
    targets = predictor.combine(layout, projections, offset)
    return RiskRows(owners, targets, *with_expected(family, response, spells, owners))
