"""Rows whose predictor reaches the edge of what their link allows, as a count's does at 0 under the identity."""

import numpy as np

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.base import Marginals
from inlavb._errors import name_rows, warn
from inlavb._formula.frame import Frame
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._adapted import declared
from inlavb.families._base import hooks
from inlavb.families._links import Link

_OFTEN = 0.025  # A chance of being beyond the edge at which a 95% interval reaches it.


def _chance_beyond(marginals: Marginals, count: int, link: Link) -> Array:
    """That each of `count` predictors lies outside the link's domain."""
    low, high = link.domain
    below = marginals.cdf(np.full(count, low)) if np.isfinite(low) else np.zeros(count)
    return below + (1 - marginals.cdf(np.full(count, high)) if np.isfinite(high) else 0)


def warn_beyond_edge(state: FitState, predictor: Predictor, frame: Frame) -> None:
    """Of rows to predict whose predictor is likelier outside its link's domain than within."""
    link = hooks(predictor.family).link
    if np.isinf(link.domain).all():
        return
    marginals = state.posterior.targets(predictor.targets(state.assembly.layout, frame))
    if (beyond := _chance_beyond(marginals, len(frame), link) > 0.5).any():
        warn(
            f"Under the {link.name} link, the mean is out of range in {name_rows(frame.labels[beyond])}, and is held "
            "at the edge. Predict nearer to the data, or use the family's default link."
        )


def edge_findings(state: FitState) -> list[str]:
    findings = []
    for predictor in state.assembly.predictors.values():
        link, observed = hooks(predictor.family).link, predictor.observations.observed
        if np.isinf(link.domain).all():
            continue
        near = _chance_beyond(state.posterior.targets(predictor.fitted), len(observed), link) > _OFTEN
        if near.any():
            natural = hooks(declared(predictor.family)).links[0]
            findings.append(
                f"Under the {link.name} link, the mean of {predictor.observations.response.name!r} reaches the edge of "
                f"its range in {name_rows(observed.labels[near])}. The edge then limits the effects, and only "
                f"method='mcmc' is accurate. The {natural} link has no edge."
            )
    return findings
