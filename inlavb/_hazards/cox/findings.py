"""What a user must be told of a partial likelihood."""

import numpy as np

from inlavb._errors import InlavbError, listing
from inlavb._hazards.cox.partial import PartialLikelihood
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.smooth import Cohort
from inlavb._model.model import Component
from inlavb._types import Array

_NOTABLE_EXCESS = 0.2  # It could make an sd a tenth too small.
_BOUNDLESS = 100.0  # The sd of a log hazard ratio, for one sd of its covariate.


def partial_findings(likelihood: PartialLikelihood, cohort: Cohort, coefficients: Component | None) -> list[str]:
    findings = []
    if likelihood.left > _NOTABLE_EXCESS:
        findings.append(
            "Who is at risk changes so fast that the partial likelihood would not fit in memory whole, and the "
            f"coefficients' sds may be {50 * min(likelihood.left, 1):.0f}% too small, or more. Centre any covariate "
            "that is multiplied by a function of time."
        )
    if coefficients is not None and (names := _unseen(likelihood, cohort, coefficients)):
        findings.append(
            f"At each event, all who are at risk have the same value of {listing(names)}, as for a function of time "
            "or of the stratum. The baseline hazard absorbs such a covariate, so its posterior is only its prior. "
            "Drop it, or keep only its interactions."
        )
    return findings


def refuse_unbounded(sketch: Sketch, cohort: Cohort, coefficients: Component) -> None:
    """Where a covariate orders the events, the likelihood levels off so gently that a search seems to converge."""
    flat = np.flatnonzero(coefficients.structure.data == 0)
    sds = np.linalg.norm(sketch.coefficients[:, coefficients.first + flat], axis=0)
    unbounded = flat[sds * _columns(cohort, coefficients)[:, flat].std(axis=0) > _BOUNDLESS]
    if len(unbounded):
        raise InlavbError(
            f"The partial likelihood does not bound {listing([coefficients.labels[place] for place in unbounded])}, "
            "as when a covariate separates or orders the events, and the prior is flat. Use a proper prior."
        )


def _columns(cohort: Cohort, coefficients: Component) -> Array:
    design = cohort.design
    first = np.argmax(design.dense_nodes == coefficients.first)
    return design.dense[:, first : first + len(coefficients.labels)]


def _unseen(likelihood: PartialLikelihood, cohort: Cohort, coefficients: Component) -> list[str]:
    """The intercept and the strata's levels are meant to be so, since they belong to the smooth baselines."""
    columns = _columns(cohort, coefficients)
    leaders = np.unique(cohort.groups, return_index=True)[1][cohort.groups]
    suspects = np.flatnonzero((columns != columns[leaders]).any(axis=0))
    return [coefficients.labels[place] for place in suspects[likelihood.unseen(columns[:, suspects])]]
