"""Draws of a hazard along a grid of times, as a function of the rows' predictors.

Here `eta` is coordinates by rows by draws, and a result is times by rows by draws. Callers keep the rows few.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from inlavb._linalg.elementary import exp
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._links import Link

ALMOST_ZERO = 1e-100  # A time.


class Course(Protocol):
    def take(self, places: Array | slice, draws: Array | slice) -> "Course":
        """At some of the times and draws."""

    def cumulative(self, eta: Array, places: Array | None = None) -> Array:
        """The cumulative hazard at every time. Or at one time for each row and draw, given by its place."""

    def with_hazard(self, eta: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the hazard."""


@dataclass(frozen=True)
class ProductCourse:
    """exp(η − `reference`) times a baseline, whose cumulative hazard and hazard are times by draws."""

    totals: Array
    rates: Array
    reference: Array | None = None

    def take(self, places: Array | slice, draws: Array | slice) -> "ProductCourse":
        reference = None if self.reference is None else self.reference[draws]
        return ProductCourse(self.totals[places][:, draws], self.rates[places][:, draws], reference)

    def cumulative(self, eta: Array, places: Array | None = None) -> Array:
        totals = self.totals[:, None] if places is None else np.take_along_axis(self.totals, places, axis=0)
        return totals * self.risk(eta)

    def with_hazard(self, eta: Array) -> tuple[Array, Array]:
        risk = self.risk(eta)
        return self.totals[:, None] * risk, self.rates[:, None] * risk

    def risk(self, eta: Array) -> Array:
        return exp(eta[0] if self.reference is None else eta[0] - self.reference)


@dataclass(frozen=True)
class FamilyCourse:
    """Any family's, by its `log_survival`. `values` holds its hyperparameters by draw.

    links: those of the parameters that have a formula, whose predictors are the coordinates after η.
    """

    family: Family
    times: Array
    values: Values
    links: dict[str, Link]

    def take(self, places: Array | slice, draws: Array | slice) -> "FamilyCourse":
        values = {name: value[draws] for name, value in self.values.items()}
        return replace(self, times=self.times[places], values=values)

    def cumulative(self, eta: Array, places: Array | None = None) -> Array:
        return 0.0 - self._logs(self.times[:, None, None] if places is None else self.times[places], eta)[0]

    def with_hazard(self, eta: Array) -> tuple[Array, Array]:
        log_survival, log_hazard = self._logs(self.times[:, None, None], eta)
        hazard = np.exp(np.broadcast_to(log_hazard, log_survival.shape))
        if not self.times[0]:
            hazard[0] = limit_at_start(hazard[0], np.exp(self._logs(np.full((1, 1), ALMOST_ZERO), eta)[1]))
        return 0.0 - log_survival, hazard

    def _logs(self, times: Array, eta: Array) -> tuple[Array, Array]:
        by_row = {name: link.inverse(own) for (name, link), own in zip(self.links.items(), eta[1:])}
        return hooks(self.family).log_survival(times, eta[0], self.values | by_row)


def limit_at_start(hazard: Array, just_after: Array) -> Array:
    """A hazard starts as a power of time, so its limit there is 0 or infinite, unless it is constant."""
    return np.where(np.isclose(hazard, just_after, rtol=1e-9, atol=0), hazard, np.where(hazard > just_after, np.inf, 0))


def product_form(course: FamilyCourse, eta: Array) -> Course:
    """The same course as a product, which is far cheaper, if its hazards prove to be proportional to exp(η).

    `eta` is one row's coordinates by draws. The family's class cannot tell, since an option may undo the proportion.
    """
    if len(eta) > 1:
        return course
    totals, rates = course.with_hazard(eta[:, None])
    raised = course.cumulative(eta[:, None] + 1)
    if not np.allclose(raised, totals * np.exp(1), rtol=1e-9, atol=1e-300) or not (totals[-1] > 0).all():
        return course
    return ProductCourse(totals[:, 0], rates[:, 0], eta[0])
