"""A Cox model's log baseline hazard, as a latent term with a node for each interval and stratum."""

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._hazards.strata import Strata
from inlavb._types import Array
from inlavb.latent._base import Effect, Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._registry import find_model
from inlavb.priors._defaults import Defaults


class Baseline:
    """`edges` are the intervals' ends. Stratum s and interval k have the node s · `width` + k of `effect`.

    A single interval needs no term, and `effect` is then None.
    """

    def __init__(
        self, name: str, model: str, edges: Array, strata: Strata | None, defaults: Defaults, carries_level: bool
    ) -> None:
        self.name = name
        self.edges = edges
        self.strata = strata
        # R-INLA has a node on every edge, at its real time. Otherwise intervals are one step apart.
        positions = edges if defaults.r_inla else np.arange(len(edges) - 1)
        self.width = len(positions)
        self.effect = self._make_effect(model, positions, defaults, carries_level) if self.width > 1 else None

    def _make_effect(self, model: str, positions: Array, defaults: Defaults, carries_level: bool) -> Effect:
        model = "rw1" if model == "rw2" and self.width < 3 else model
        rows = Rows([pd.Series(positions, name="interval")])
        steps = pd.RangeIndex(self.width, name="interval")
        if self.strata is not None:
            labels = self.strata.labels
            strata = pd.Series(pd.Categorical(labels.repeat(self.width), labels), name=labels.name)
            rows = Rows([pd.Series(np.tile(positions, len(labels)), name="interval")], replicate=strata)
            steps = pd.MultiIndex.from_product([labels, steps]).swaplevel()

        options = {"constrain": not (carries_level and model != "iid")}
        effect = build_effect(find_model(model, self.name), self.name, rows, rows, defaults, options)
        if effect.structure.size != len(steps):
            raise InlavbError("CoxPH's cuts= are too uneven for R-INLA's baseline. Merge the shortest intervals.")
        effect.labelled_by_rows = False
        effect.labelled_by_nodes = True
        effect.tables[""].labels = steps
        effect.description = f"log baseline hazard on {len(self.edges) - 1} intervals, {effect.description}"
        return effect

    def first_nodes(self, frame: Frame) -> Array:
        """Within the term, the first node of each row's stratum."""
        if self.strata is None:
            return np.zeros(len(frame), np.int64)
        return self.strata.locate(frame) * self.width
