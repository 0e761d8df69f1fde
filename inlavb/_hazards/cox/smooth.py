"""The smooth baseline of a partial-likelihood fit. It is fitted to the events, given the relative risks at the mode.

The field reaches it through one number for each baseline: the events' mean predictor, which is a hidden node. The
intercept, which the partial likelihood cannot see, is free to set that number. So the intercept plus the smooth
baseline is the log hazard at covariates of zero, and neither moves the other coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._hazards.baseline import Baseline
from inlavb._hazards.cox.partial import greatest_by, relative_risks
from inlavb._hazards.cox.range_sums import covering_totals
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.steps import has_event
from inlavb._model.design.matrix import Design
from inlavb._types import Array
from inlavb.families._response import Response

_NO_EVENTS = 0.5  # What a baseline without events counts, as under Jeffreys's prior. Its level needs a lower bound.
_WIDEST = 2.0  # A predictor's variance, beyond which half of it no longer gives its mean relative risk.


@dataclass(frozen=True)
class Cohort:
    """Spells at risk, with their rows of the design, weights and strata. Those of a group share a smooth baseline.

    scaled: the nodes that enter times a hyperparameter, which the hidden node cannot follow.
    """

    spells: Response
    design: Design
    weights: Array
    strata: Array
    groups: Array
    scaled: Array

    @cached_property
    def events(self) -> Array:
        """By spell."""
        events = self.weights * has_event(self.spells, self.weights)
        empty = self.total(events)[self.groups] == 0
        return np.where(empty, _NO_EVENTS / np.bincount(self.groups)[self.groups], events)

    def total(self, values: Array) -> Array:
        return np.bincount(self.groups, values)

    def mean(self, values: Array) -> Array:
        """For each group, over its events."""
        return self.total(self.events * values) / self.total(self.events)

    @cached_property
    def mean_rows(self) -> Array:
        """The same of the design, as groups by nodes."""
        totals = self.total(self.events)
        shares = (self.events * (self.groups == group) / total for group, total in enumerate(totals))
        rows = np.vstack([self.design.transpose(share[None]) for share in shares])
        rows[:, self.scaled] = 0
        return rows

    def remainders(self, sketch: Sketch) -> Array:
        """What `mean_rows` leave out of each group's log mean risk: offsets, shared terms, and the risks' spread."""
        variances = np.zeros(len(self.groups))
        for draw in sketch.terms:
            change = self.design.apply(draw[None])[0]
            variances += (change - self.mean(change)[self.groups]) ** 2
        predictors = self.design.predictor(sketch.mode[None])[0]
        return self.mean(predictors + np.minimum(variances, _WIDEST) / 2) - self.mean_rows @ sketch.mode

    def links(self, first_level: int) -> sparse.csr_array:
        """The constraints that make the hidden nodes equal to `mean_rows` times the field."""
        count, size = self.mean_rows.shape
        return sparse.csr_array(np.eye(count, size, first_level) - self.mean_rows)

    def levelled(self, log_risks: Array) -> tuple[Array, Array]:
        """The spells' hazards under the constant baseline that would give each stratum its events, and its logs."""
        assert self.spells.entry is not None
        risks = relative_risks(log_risks, self.strata)
        expected = np.bincount(self.strata, self.weights * risks * (self.spells.y - self.spells.entry))
        events = np.bincount(self.strata, self.events)
        rates = np.where(events > 0, events, _NO_EVENTS) / np.where(expected > 0, expected, 1)
        return risks * rates[self.strata], np.log(rates) - greatest_by(self.strata, log_risks)


@dataclass(frozen=True)
class Cells:
    """The intervals of each baseline in which anyone is at risk, as places in the term `baseline`."""

    places: Array
    events: Array
    exposure: Array

    @classmethod
    def of(cls, baseline: Baseline, cohort: Cohort, risks: Array) -> "Cells":
        spells = cohort.spells
        assert spells.entry is not None
        edges = baseline.edges
        count = baseline.width * (cohort.groups.max() + 1)
        first = np.searchsorted(edges, spells.entry, side="right") - 1
        last = np.searchsorted(edges, spells.y, side="left") - 1
        shift = cohort.groups * baseline.width
        # A stratum without events says nothing of the shape of a baseline that it shares.
        risks = cohort.weights * risks * (np.bincount(cohort.strata, cohort.events) > 0)[cohort.strata]
        inner = covering_totals(risks[:, None], shift + first + 1, shift + last, count)[:, 0]
        exposure = inner * np.resize(np.diff(edges), count)
        exposure += np.bincount(shift + first, risks * (np.minimum(edges[first + 1], spells.y) - spells.entry), count)
        exposure += np.bincount(shift + last, risks * (spells.y - edges[last]) * (last > first), count)
        events = np.bincount(shift + last, cohort.events, count)
        places = np.flatnonzero(exposure > 0)
        return cls(places, events[places], exposure[places])

    def design(self, size: int, first_smooth: int | None, first_level: int, width: int, offsets: Array) -> Design:
        """`offsets` are by group, and `first_smooth` is None if there is a single interval."""
        groups = self.places // width
        indices = (first_level + groups)[:, None]
        if first_smooth is not None:
            indices = np.c_[first_smooth + self.places, indices]
        design = Design.of(size, indices, np.ones(indices.shape))
        return replace(design, offset=np.log(self.exposure) + offsets[groups])
