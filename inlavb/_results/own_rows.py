"""The posterior of the predictor on the rows that were fitted."""

from collections.abc import Collection, Iterator
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from inlavb._assembly.layout import Layout
from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.base import Marginals
from inlavb._formula.frame import Frame
from inlavb._inference.posteriors.base import Posterior
from inlavb._results.state import FitState
from inlavb._types import Array


@runtime_checkable
class PredictsItself(Protocol):
    """A predictor whose mean is no fixed linear function of the field, as a lag model's reduced form is not."""

    def predict(
        self, posterior: Posterior, layout: Layout, frame: Frame, scale: str, parts: Collection[str] | None
    ) -> Marginals: ...


def row_marginals(state: FitState, predictor: Predictor, in_parts: bool = False) -> Iterator[tuple[Array, Marginals]]:
    """Positions in the user's data, and the marginals of those rows on the scale of the link.

    The rows with a response come first: all together, or `in_parts` that take little memory.
    """
    predictor.require_one_value()
    observations = predictor.observations
    if isinstance(predictor, PredictsItself):
        frame = observations.everything
        yield observations.kept, predictor.predict(state.posterior, state.assembly.layout, frame, "link", None)
        return
    if (fitted := predictor.fitted) is not None:
        seen = observations.kept[observations.seen]
        parts = state.posterior.parts(len(seen)) if in_parts else [slice(None)]
        for rows in parts:
            yield seen[rows], state.posterior.targets(fitted.take(rows) if len(parts) > 1 else fitted)
    if predictor.unfitted is not None:
        yield observations.kept[predictor.unseen], state.posterior.targets(predictor.unfitted)


def reported_marginals(state: FitState, predictor: Predictor) -> tuple[pd.Index, Iterator[tuple[Array, Marginals]]]:
    """The user's index and `row_marginals`. A point pattern was fitted on tiles, and is reported at its points."""
    observations = predictor.observations
    if not isinstance(observations, Pattern):
        return observations.index, row_marginals(state, predictor, in_parts=True)
    frame = observations.frame_of(observations.at_points, {})
    marginals = state.posterior.targets(predictor.targets(state.assembly.layout, frame))
    return frame.labels, iter([(np.arange(len(frame)), marginals)])
