"""The course of a hazard whose ratio to the baseline changes at some cuts.

With η_k the predictor in piece k, and Λ the baseline's cumulative hazard, H(t) = Σ_k exp(η_k) Λ(piece k up to t).
"""

from dataclasses import dataclass

import numpy as np

from inlavb._hazards.courses import Course
from inlavb._types import Array


@dataclass(frozen=True)
class SteppedCourse:
    """A row has a coordinate for each piece. The baseline is the hazard where they all equal `reference`.

    pieces: each time's piece.
    totals, rates: by time and draw, the baseline's integral from the start of that piece, and its hazard.
    wholes: by piece and draw, its integral over each piece but the last.
    """

    pieces: Array
    totals: Array
    rates: Array
    wholes: Array
    reference: Array

    @classmethod
    def of(cls, steady: Course, grid: Array, times: Array, cuts: Array, reference: Array) -> "SteppedCourse":
        """`steady` is the course of a constant predictor on a `grid` that holds the times and the cuts."""
        totals, rates = (part[:, 0] for part in steady.with_hazard(reference[None, None]))
        at_starts = np.r_[np.zeros((1, len(reference))), totals[np.searchsorted(grid, cuts)]]
        places = np.searchsorted(grid, times)
        pieces = np.searchsorted(cuts, times)
        return cls(pieces, totals[places] - at_starts[pieces], rates[places], np.diff(at_starts, axis=0), reference)

    def take(self, places: Array | slice, draws: Array | slice) -> "SteppedCourse":
        totals, rates = (part[places][:, draws] for part in (self.totals, self.rates))
        return SteppedCourse(self.pieces[places], totals, rates, self.wholes[:, draws], self.reference[draws])

    def cumulative(self, eta: Array, places: Array | None = None) -> Array:
        if places is None:
            return self.with_hazard(eta)[0]
        risks, before = (np.take_along_axis(part, self.pieces[places][None], axis=0)[0] for part in self._by_piece(eta))
        return before + risks * np.take_along_axis(self.totals, places, axis=0)

    def with_hazard(self, eta: Array) -> tuple[Array, Array]:
        risks, before = (part[self.pieces] for part in self._by_piece(eta))
        return before + risks * self.totals[:, None], risks * self.rates[:, None]

    def _by_piece(self, eta: Array) -> tuple[Array, Array]:
        """The relative risks, and the cumulative hazards at the pieces' starts."""
        risks = np.exp(eta - self.reference)
        before = np.zeros(risks.shape)
        np.cumsum(risks[:-1] * self.wholes[:, None], axis=0, out=before[1:])
        return risks, before
