"""Efron's partial likelihood as a Poisson likelihood of rows, which every method and correction can take.

The steps are grouped into a few pieces. Within a piece the baseline hazard has the jumps that Efron's estimator gives
at the posterior mode, all times one free factor. A row's exposure in a piece is the sum of the jumps that it meets.

At the mode the gradient is then the partial likelihood's own, however few the pieces are. The curvature is too large
by the excess of `pieces.py`, which is measured, and cut down to a tolerance. With a piece for each step, integrating
the factors out gives the partial likelihood exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._hazards.cox.pieces import Marks, cut_further, even_starts, excess
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.steps import AtRisk, Steps
from inlavb._hazards.runs import Runs, expand_runs
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._types import Array
from inlavb.families._response import Response

TOLERANCE = 0.03  # Of the excess, summed over directions of one posterior sd. No sd is then 1.5% too small.
_PIECES_FOR_TERMS = 8  # A frailty's sd changes the baseline's shape, even if it is small at the mode.
_ROWS_FOR_TERMS = 8  # For each spell. Frailties leave a slight excess in very many directions, which never ends.
_MOST_ROWS = 2e7  # About 2 GB.
_DIRECTIONS_AT_ONCE = 8
_GLANCE = 1000  # Spells.
_ROUNDING = 1e-12  # Of a squared value.
_INFLATED = 0.25  # An excess at which the pilot's own sds were too small to judge the cuts by.
_SETTLED = 0.3  # Posterior sds from the pilot's mode to the true one. Following it leaves that times the excess.
_WIDEST = 300.0  # Of log relative risks within a stratum, so that their sums stay finite.
_ROWS_WRITTEN_OUT = 2  # For each spell. Beyond, storing a spell's covariates once saves more than it costs.


@dataclass(frozen=True)
class PieceRows:
    """A row for each spell in each piece that it meets. An event counts in parts if a cut divides its tie."""

    design: RowDesign
    owners: Array
    events: Array
    log_exposure: Array


class PartialLikelihood:
    """starts: the first step of each piece.

    jumps: of the cumulative baseline hazard at each step, in the last `rows`.
    left: the excess in the coefficients that the cuts have left.
    """

    def __init__(self, steps: Steps, has_terms: bool) -> None:
        self.steps = steps
        self._marks = Marks.among(steps)
        self.starts = even_starts(steps, self._marks, _PIECES_FOR_TERMS if has_terms else 1)
        self.left = 0.0
        self._at_risk: AtRisk | None = None

    @property
    def bounds(self) -> Array:
        """Piece p has the steps from `bounds[p]` up to `bounds[p + 1]`."""
        return np.append(self.starts, len(self.steps))

    def piece_of(self, steps: Array) -> Array:
        return np.repeat(np.arange(len(self.starts)), np.diff(self.bounds))[steps]

    def rows(
        self, times: Response, strata: Array, weights: Array, risks: Array, spells: Design, first_node: int
    ) -> PieceRows:
        at_risk = self._at_risk = self._at_risk or AtRisk(self.steps, times, strata, weights)  # It never changes.
        self.jumps = at_risk.jumps(risks)
        used = np.flatnonzero(at_risk.stop > at_risk.first)
        first = self.piece_of(at_risk.first[used])
        counts = self.piece_of(at_risk.stop[used] - 1) + 1 - first
        runs, pieces = expand_runs(first, counts)
        owners = used[runs]
        accrued, events = at_risk.within(owners, pieces, self.bounds, self.jumps)
        exposure = np.log(accrued)
        spells = spells.multiplied_out()
        if len(owners) > _ROWS_WRITTEN_OUT * len(used):
            subjects = spells if len(used) == len(spells) else spells.take(used)
            return PieceRows(Runs(subjects, first_node + first, counts, exposure), owners, events, exposure)
        # Small strata come here, and quadrature over groups, which they need, finds only the nodes of a plain design.
        design = spells.take(owners)
        indices = np.c_[design.indices, first_node + pieces]
        weights = np.c_[design.weights, np.ones(len(owners))]
        design = replace(design, indices=indices, weights=weights, offset=design.offset + exposure)
        return PieceRows(design, owners, events, exposure)

    def refine(self, sketch: Sketch, spells: Design, risks: Array, before: Array) -> bool:
        """Cut further, by a pilot whose jumps came from the risks `before`. True if it was close to the true mode."""
        marks = self._marks
        at_risk = self._at_risk
        assert at_risk is not None
        totals = at_risk.totals(np.c_[risks, before], marks.steps)

        def means(directions: Array) -> Array:
            parts = np.split(directions, range(_DIRECTIONS_AT_ONCE, len(directions), _DIRECTIONS_AT_ONCE))
            sums = [at_risk.totals((spells.apply(part) * risks).T, marks.steps) for part in parts if len(part)]
            return np.hstack([totals[:, :0], *sums]) / totals[:, :1]

        of_coefficients = means(sketch.coefficients)
        of_terms = means(sketch.terms)
        inflation = excess(marks, self.starts, of_coefficients)
        overall = min(max(inflation, excess(marks, self.starts, of_terms)), 1)
        # The pilot's gradient was off by the excess times the change in the predictors.
        error = np.sqrt(overall * excess(marks, self.starts, np.log(totals[:, :1] / totals[:, 1:])))

        rows = at_risk.counts()[marks.steps]  # A cut adds one for each spell that is at risk there.
        usual = _ROWS_FOR_TERMS * len(spells)
        self.starts = cut_further(marks, self.starts, of_coefficients, TOLERANCE, rows, max(_MOST_ROWS, usual), 1)
        self.starts = cut_further(marks, self.starts, of_terms, TOLERANCE, rows, usual, marks.steady)
        self.left = excess(marks, self.starts, of_coefficients)
        return inflation < _INFLATED and error < _SETTLED

    def adopt(self, starts: Array) -> None:
        firsts = even_starts(self.steps, self._marks, 1)
        if not np.array_equal(starts, np.union1d(firsts, np.clip(starts, 0, len(self.steps) - 1))):
            raise ValueError("the pieces do not fit the events")
        self.starts = starts

    def unseen(self, columns: Array) -> Array:
        """Whether each column is the same for all who are at risk at each step, so that no event tells of it."""
        at_risk = self._at_risk
        assert at_risk is not None
        # Most columns show at once that they vary, among a few spells that are at risk together.
        step = np.argmax(at_risk.counts())
        together = np.flatnonzero((at_risk.first <= step) & (step < at_risk.stop))[:_GLANCE]
        unseen = np.ptp(columns[together], axis=0) == 0
        for place in np.flatnonzero(unseen):
            centred = columns[:, place] - columns[:, place].mean()
            count, first, second = at_risk.totals(centred[:, None] ** np.arange(3), self._marks.steps).T
            unseen[place] = np.max(second / count - (first / count) ** 2) <= _ROUNDING * np.max(centred**2)
        return unseen


def relative_risks(log_risks: Array, groups: Array) -> Array:
    """Relative to the greatest in each group."""
    return np.exp(np.maximum(log_risks - greatest_by(groups, log_risks)[groups], -_WIDEST))


def greatest_by(groups: Array, values: Array) -> Array:
    greatest = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(greatest, groups, values)
    return greatest
