"""What the curves ask of a Cox model's baseline: its draws, jointly with the field.

A row's cumulative hazard is exp(η) times its stratum's, where η is `predictor.targets`. The steps are:

    source = baseline_source(predictor, layout)  # Of cox/step_draws.py.
    strata = np.unique(source.strata_of(frame))
    values = ...  # Joint draws of `source.targets(strata)` and of the rows' predictors.
    cumulative, hazard = source.draws(strata, values, generator).at(strata[0], times)
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._formula.frame import Frame
from inlavb._hazards.baseline import Baseline
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._types import Array


class BaselineDraws(Protocol):
    """Draws of the baselines of some strata."""

    def at(self, stratum: int, times: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the hazard, each as draws by times.

        The times increase from 0 or later, up to the stratum's last time. The cumulative hazard is continuous from the
        right: it includes a jump at t, and `np.nextafter(t, 0)` gives its value before that jump. Each stratum is asked
        once, for all the times that are needed, so this may draw whatever the nodes leave open.
        """


class BaselineSource(Protocol):
    """A stratum is named by its position among the fit's strata, and is 0 if there are none."""

    def strata_of(self, frame: Frame) -> Array:
        """Each row's stratum."""

    def last_time(self, stratum: int) -> float:
        """The end of follow-up, beyond which nothing is known of the hazard."""

    def breaks(self, stratum: int) -> Array:
        """The increasing times at which the cumulative hazard jumps or bends, thinned to a few hundred at most.

        Between two of them it is taken for a straight line, wherever a summary needs the whole curve.
        """

    def targets(self, strata: Array) -> Targets:
        """What must be drawn with the field for these strata, which are distinct and increasing."""

    def draws(self, strata: Array, values: Array, generator: np.random.Generator) -> BaselineDraws:
        """`values` holds draws by rows of `targets(strata)`."""


class PiecewiseSource:
    """A hazard that is constant within intervals. Its targets are each stratum's log hazards, interval by interval.

    entries: each stratum's first entry, before which nobody is at risk and no hazard accrues.
    """

    def __init__(self, baseline: Baseline, layout: Layout, entries: Array) -> None:
        self._entries = entries
        self._baseline = baseline
        self._layout = layout

    def strata_of(self, frame: Frame) -> Array:
        return self._baseline.first_nodes(frame) // self._baseline.width

    def last_time(self, stratum: int) -> float:
        return float(self._baseline.edges[-1])

    def breaks(self, stratum: int) -> Array:
        times = np.union1d(self._baseline.edges[:-1], self._entries[stratum])
        return times[(times > 0) & (times >= self._entries[stratum])]

    def targets(self, strata: Array) -> Targets:
        baseline = self._baseline
        size = self._layout.size
        if baseline.effect is None:  # One interval, whose log hazard is all in the predictor.
            return Targets(Design.of(size, np.zeros((len(strata), 1), np.int64), np.zeros((len(strata), 1))))
        firsts = self._layout.components[baseline.name].first + strata * baseline.width
        nodes = (firsts[:, None] + np.arange(len(baseline.edges) - 1)).reshape(-1, 1)
        return Targets(Design.of(size, nodes, np.ones(nodes.shape)))

    def draws(self, strata: Array, values: Array, generator: np.random.Generator) -> BaselineDraws:
        log_rates = values.reshape(len(values), len(strata), -1)
        return _PiecewiseDraws(self._baseline.edges, self._entries, strata, log_rates)


@dataclass(frozen=True)
class _PiecewiseDraws:
    """`log_rates` is draws by strata by intervals."""

    edges: Array
    entries: Array
    strata: Array
    log_rates: Array

    def at(self, stratum: int, times: Array) -> tuple[Array, Array]:
        rates = np.exp(self.log_rates[:, np.searchsorted(self.strata, stratum)])
        at_edges = np.zeros((len(rates), len(self.edges)))
        entry = self.entries[stratum]
        edges = np.maximum(self.edges, entry)
        np.cumsum(rates * np.diff(edges), axis=1, out=at_edges[:, 1:])
        # Intervals are closed on the right.
        intervals = np.maximum(np.searchsorted(self.edges, times) - 1, 0)
        hazard = rates[:, intervals] * (times >= entry)
        return at_edges[:, intervals] + hazard * (times - edges[intervals]), hazard
