"""The nodes and blocks that a partial likelihood adds to a model: its own, and those of its smooth baseline."""

from typing import Any

import numpy as np

from inlavb._assembly.coefficients import IndependentNormals
from inlavb._assembly.layout import Layout
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.cox.partial import PartialLikelihood
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.smooth import Cells, Cohort
from inlavb._hazards.poisson_form import Events
from inlavb._linalg.gaussian import Constraints
from inlavb._model.design.interface import RowDesign
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array
from inlavb.families._response import Response
from inlavb.latent._structure import Structure
from inlavb.priors._defaults import Defaults

_NEARLY_FLAT = 1e-10  # A precision. It is not 0, since a pin's stiffness is a multiple of it.
_FEW_NODES = 64  # So many meet most other nodes. More are small strata, or short spells, and meet few.


class PartialBlocks:
    """The hidden component `name` has a node for each piece's log factor, and then one for each smooth baseline.

    groups: each stratum's smooth baseline.
    linked: whether something flat, such as an intercept, takes up the smooth baselines' levels. If not, they are free.
    log_risks, remainders: the spells' predictors at the last pilot's mode, and its `Cohort.remainders`.
    log_ratios: of each stratum's hazard to its smooth baseline's, which are 0 unless strata share that.
    """

    def __init__(self, name: str, likelihood: PartialLikelihood, groups: Array, linked: bool) -> None:
        self.name = name
        self.likelihood = likelihood
        self._groups = groups
        self._linked = linked
        self._log_risks: Array | None = None
        self._remainders = np.zeros(groups.max() + 1)

    def structure(self) -> Structure:
        """Off the links' plane the intercept cancels the pieces, and a floating baseline its level: hence the pins."""
        steps = self.likelihood.steps
        events = np.add.reduceat(steps.weights, self.likelihood.starts)
        groups = self._groups[steps.strata[self.likelihood.starts]]
        count = len(self._remainders)
        size = len(events) + count
        structure = IndependentNormals(np.zeros(size), np.full(size, _NEARLY_FLAT))
        order = np.lexsort((-events, groups))
        heaviest = order[np.diff(groups[order], prepend=-1) != 0]
        pins = np.r_[heaviest, len(events) + np.arange(count)]
        stiffness = np.r_[events[heaviest], np.bincount(groups, events, count) + 1]
        structure.imposed = Constraints(structure.constraints, pins, stiffness / _NEARLY_FLAT)
        structure.hub = size <= _FEW_NODES  # type: ignore[attr-defined]
        return structure

    def blocks(
        self, cohort: Cohort, baseline: Baseline, layout: Layout, defaults: Defaults
    ) -> tuple[RowBlock, RowBlock]:
        """The partial likelihood's, and the smooth baseline's."""
        if self._log_risks is None:
            self._log_risks = cohort.design.offset
            self._remainders = cohort.mean(cohort.design.offset)
        if self._log_risks.shape != cohort.strata.shape:
            raise ValueError("the saved relative risks do not fit the rows")
        risks, levels = cohort.levelled(self._log_risks)
        self.log_ratios = levels - cohort.mean(levels[cohort.strata])[self._groups]
        first = layout.components[self.name].first

        def block(design: RowDesign, events: Array, guess: Array, weights: Array | None) -> RowBlock:
            counts = Response(events, np.ones(len(events)), cohort.spells.name)
            return RowBlock(Events(guess), counts, design, weights, View({}, {}), defaults)

        rows = self.likelihood.rows(cohort.spells, cohort.strata, cohort.weights, risks, cohort.design, first)
        weights = None if (cohort.weights == 1).all() else cohort.weights[rows.owners]
        own = block(rows.design, rows.events, rows.log_exposure + np.log(risks)[rows.owners], weights)

        # A link holds on the plane through the field's start, at which the hidden node is 0.
        start = np.concatenate([part.structure.start for part in layout.components.values()])
        offsets = cohort.mean_rows @ start + self._remainders - cohort.mean(np.log(risks))
        first_level = first + len(self.likelihood.starts)
        first_smooth = None if baseline.effect is None else layout.components[baseline.name].first
        cells = Cells.of(baseline, cohort, risks)
        design = cells.design(layout.size, first_smooth, first_level, baseline.width, offsets)
        smooth = block(design, cells.events, np.log(cells.exposure), None)
        smooth.links = cohort.links(first_level) if self._linked else None
        smooth.aside = 0 if baseline.effect is None else len(layout.components[baseline.name].view.coordinates)
        return own, smooth

    def follow(self, sketch: Sketch, cohort: Cohort) -> bool:
        """Take the relative risks and the cuts from a pilot fit. True if another pilot would change nothing."""
        assert self._log_risks is not None
        before = cohort.levelled(self._log_risks)[0]
        self._log_risks = cohort.design.predictor(sketch.mode[None])[0]
        self._remainders = cohort.remainders(sketch)
        return self.likelihood.refine(sketch, cohort.design, cohort.levelled(self._log_risks)[0], before)

    def choice(self) -> dict[str, Any]:
        return {"starts": self.likelihood.starts, "log_risks": self._log_risks, "remainders": self._remainders}

    def adopt(self, choice: dict[str, Any]) -> None:
        """From a saved fit, which may be damaged."""
        self.likelihood.adopt(np.array(choice["starts"], np.int64))
        self._log_risks = np.asarray_chkfinite(choice["log_risks"], float)
        self._remainders = np.asarray_chkfinite(choice["remainders"], float).reshape(self._remainders.shape)
