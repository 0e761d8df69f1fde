"""A Cox model as a Poisson one: its baseline term, and a row for each interval that a subject is at risk in."""

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.frame import Frame
from inlavb._hazards.runs import Runs, expand_runs
from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array
from inlavb.families._cox import CoxPH, interval_edges
from inlavb.families._poisson import Poisson
from inlavb.families._response import Response
from inlavb.latent._base import Effect, Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._iid import Levels
from inlavb.latent._registry import find_model
from inlavb.priors._defaults import Defaults


class Baseline:
    """`edges` are the intervals' ends. Stratum s and interval k have the node s · `width` + k of `effect`.

    A single interval needs no term, and `effect` is then None.
    """

    def __init__(
        self, name: str, family: CoxPH, response: Response, frame: Frame, defaults: Defaults, carries_level: bool
    ) -> None:
        self.name, self.edges = name, interval_edges(family, response, defaults.r_inla)
        self.strata = None if family.strata is None else f"`{family.strata}`"
        self._levels = Levels(frame.complete(self.strata, "The stratum")) if self.strata else None
        # R-INLA has a node on every edge, at its real time. Otherwise intervals are one step apart.
        positions = self.edges if defaults.r_inla else np.arange(len(self.edges) - 1)
        self.width = len(positions)
        self.effect: Effect | None = None
        if self.width == 1:
            return
        model = "rw1" if family.baseline == "rw2" and self.width < 3 else family.baseline
        rows = Rows([pd.Series(positions, name="interval")])
        if self._levels is not None:
            labels = self._levels.labels
            strata = pd.Series(pd.Categorical(labels.repeat(self.width), labels), name=labels.name)
            rows = Rows([pd.Series(np.tile(positions, len(labels)), name="interval")], replicate=strata)
        options = {"constrain": not (carries_level and model != "iid")}
        self.effect = effect = build_effect(find_model(model, name), name, rows, rows, defaults, options)
        if effect.structure.size != len(rows.columns[0]):
            raise InlavbError("CoxPH's cuts= are too uneven for R-INLA's baseline. Merge the shortest intervals.")
        effect.labelled_by_rows, effect.labelled_by_nodes = False, True
        steps = pd.RangeIndex(self.width, name="interval")
        if self._levels is not None:
            steps = pd.MultiIndex.from_product([self._levels.labels, steps]).swaplevel()
        effect.tables[""].labels = steps
        effect.description = f"log baseline hazard on {len(self.edges) - 1} intervals, {effect.description}"

    def first_nodes(self, frame: Frame) -> Array:
        """Within the term, the first node of each row's stratum."""
        if self._levels is None or self.strata is None:
            return np.zeros(len(frame), np.int64)
        codes, new = self._levels.locate(frame.complete(self.strata, "The stratum"))
        if len(new):
            rows = name_rows(frame.labels[codes >= len(self._levels.labels)])
            raise InlavbError(
                f"The stratum {listing(new)} in {rows} had no data in the fit, so it has no baseline. Drop it."
            )
        return codes * self.width

    def block(
        self,
        response: Response,
        frame: Frame,
        subjects: Design,
        weights: Array | None,
        first_node: int,
        view: View,
        defaults: Defaults,
    ) -> RowBlock:
        assert response.entry is not None
        subjects = subjects.multiplied_out()
        first = np.searchsorted(self.edges, response.entry, side="right") - 1
        counts = np.searchsorted(self.edges, response.y, side="left") - first
        owners, intervals = expand_runs(first, counts)
        ends = np.minimum(self.edges[intervals + 1], response.y[owners])
        log_time = np.log(ends - np.maximum(self.edges[intervals], response.entry[owners]))
        events = np.zeros(len(owners))
        events[np.cumsum(counts) - 1] = response.upper == response.y
        weights = None if weights is None else weights[owners]
        design: Design | Runs
        if self.effect is None:
            design = Design(
                subjects.size,
                subjects.indices,
                subjects.weights,
                subjects.dense_nodes,
                subjects.dense,
                subjects.offset + log_time,
            )
        else:
            design = Runs(subjects, first_node + self.first_nodes(frame) + first, counts, log_time)
        # An event's density is the Poisson probability over the time at risk in its interval.
        log_jacobian = -float(np.sum(events * log_time * (1 if weights is None else weights)))
        counts_as_response = Response(events, np.ones(len(events)), response.name)
        return RowBlock(
            _Events(events.sum() / np.exp(log_time).sum(), log_time),
            counts_as_response,
            design,
            weights,
            view,
            defaults,
            log_jacobian,
        )


class _Events(Poisson):
    """Counts of 0 and 1 say little one by one, so the search starts from the overall rate."""

    def __init__(self, rate: float, log_time: Array) -> None:
        self._guess = np.log(rate) + log_time

    def _start(self, response: Response) -> Array:
        return self._guess
