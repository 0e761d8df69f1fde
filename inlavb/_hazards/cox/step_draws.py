"""Draws of the baseline of a partial-likelihood fit, which jumps at each event.

Given the field, the jumps are independent gamma variables (Kalbfleisch 1978). The field holds each piece's total, and
the shares of that total are Dirichlet, whatever the field is. So the band at a time is that of the events up to it.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._formula.frame import Frame
from inlavb._hazards.baseline_draws import BaselineDraws, BaselineSource, PiecewiseSource
from inlavb._hazards.cox.blocks import PartialBlocks
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._hazards.runs import expand_runs
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._types import Array

_MOST_BREAKS = 400


def baseline_source(predictor: CoxPredictor, layout: Layout) -> BaselineSource:
    smooth = PiecewiseSource(predictor.baseline, layout, predictor.follow_up(predictor.groups)[0])
    return smooth if predictor.partial is None else StepSource(predictor, predictor.partial, smooth, layout)


class StepSource:
    """Its targets are the strata's pieces, and then their smooth baselines.

    Those give the hazard, and carry a stratum's curve on from its own last time to the last time of all.
    """

    def __init__(
        self, predictor: CoxPredictor, partial: PartialBlocks, smooth: PiecewiseSource, layout: Layout
    ) -> None:
        self.partial = partial.likelihood
        self.log_ratios = partial.log_ratios
        self._first_node = layout.components[partial.name].first
        self.ends = predictor.follow_up(predictor.stratum_codes)[1]
        self.first_pieces = np.searchsorted(self.partial.starts, self.partial.steps.bounds)
        self._predictor = predictor
        self._smooth = smooth

    def strata_of(self, frame: Frame) -> Array:
        strata = self._predictor.strata
        return np.zeros(len(frame), np.int64) if strata is None else strata.locate(frame)

    def last_time(self, stratum: int) -> float:
        return self._smooth.last_time(self.group_of(stratum))

    def group_of(self, stratum: int) -> int:
        return 0 if self._predictor.pools_strata else stratum

    def breaks(self, stratum: int) -> Array:
        steps = self.partial.steps
        times = np.unique(steps.times[steps.bounds[stratum] : steps.bounds[stratum + 1]])
        if len(times) > _MOST_BREAKS:
            # Half are evenly spaced in events and half in time, so that no gap is long in either.
            by_events = np.linspace(0, len(times) - 1, _MOST_BREAKS // 2).astype(np.int64)
            by_time = np.searchsorted(times, np.linspace(times[0], times[-1], _MOST_BREAKS // 2))
            times = times[np.union1d(by_events, by_time)]
        end = self.ends[stratum]
        later = np.r_[end, self._smooth.breaks(self.group_of(stratum))]
        return np.union1d(times, later[(later >= end) & (later < self.last_time(stratum))])

    def _groups(self, strata: Array) -> Array:
        return np.zeros(1, np.int64) if self._predictor.pools_strata else strata

    def _pieces(self, strata: Array) -> Array:
        return expand_runs(self.first_pieces[strata], np.diff(self.first_pieces)[strata])[1]

    def targets(self, strata: Array) -> Targets:
        smooth = self._smooth.targets(self._groups(strata)).design
        nodes = self._first_node + self._pieces(strata)[:, None]
        return Targets(
            Design.of(smooth.size, np.r_[nodes, smooth.indices], np.r_[np.ones(nodes.shape), smooth.weights])
        )

    def draws(self, strata: Array, values: Array, generator: np.random.Generator) -> BaselineDraws:
        pieces = self._pieces(strata)
        smooth = self._smooth.draws(self._groups(strata), values[:, len(pieces) :], generator)
        return _StepDraws(self, pieces, values[:, : len(pieces)], smooth, generator)


@dataclass(frozen=True)
class _StepDraws:
    """`log_factors` is draws by the `pieces`."""

    source: StepSource
    pieces: Array
    log_factors: Array
    smooth: BaselineDraws
    generator: np.random.Generator

    def at(self, stratum: int, times: Array) -> tuple[Array, Array]:
        end = self.source.ends[stratum]
        marked = np.union1d(times, end)
        smooth, hazard = self.smooth.at(self.source.group_of(stratum), marked)
        places = np.searchsorted(marked, times)
        beyond = np.maximum(smooth[:, places] - smooth[:, np.searchsorted(marked, [end])], 0)
        ratio = np.exp(self.source.log_ratios[stratum])
        return self._jumped(stratum, times) + ratio * beyond, ratio * hazard[:, places]

    def _jumped(self, stratum: int, times: Array) -> Array:
        """The steps fall into segments, between the pieces' ends and the times."""
        partial = self.source.partial
        steps = partial.steps
        first, stop = self.source.first_pieces[stratum : stratum + 2]
        count = len(self.log_factors)
        if first == stop:
            return np.zeros((count, len(times)))
        passed = steps.passed(stratum, times)
        bounds = np.union1d(partial.bounds[first : stop + 1], passed)
        own = slice(bounds[0], bounds[-1])
        events = np.add.reduceat(steps.weights[own], bounds[:-1] - bounds[0])
        jumps = np.add.reduceat(partial.jumps[own], bounds[:-1] - bounds[0])
        openers = np.searchsorted(bounds, partial.starts[first:stop])
        owners = np.searchsorted(openers, np.arange(len(events)), side="right") - 1

        gammas = self.generator.standard_gamma(events, (count, len(events))) + np.finfo(float).tiny
        factors = np.exp(self.log_factors[:, np.searchsorted(self.pieces, np.arange(first, stop))])
        factors *= np.add.reduceat(events, openers) / np.add.reduceat(gammas, openers, axis=1)
        totals = np.zeros((count, len(bounds)))
        np.cumsum(gammas * (jumps / events) * factors[:, owners], axis=1, out=totals[:, 1:])
        return totals[:, np.searchsorted(bounds, passed)]
