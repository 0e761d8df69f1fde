"""Whether a point pattern's tiles are small enough for its fields."""

import numpy as np

from inlavb._assembly.patterns.predictor import PatternPredictor
from inlavb._assembly.terms import Term
from inlavb._results.state import FitState

# Tiles in a field's range. With fewer, holding the field constant on each would hide some of its variance.
_LEAST_TILES, _ADVISED_TILES = 3, 6


def tile_findings(state: FitState) -> list[str]:
    patterns = [one for one in state.assembly.predictors.values() if isinstance(one, PatternPredictor)]
    return [finding for one in patterns for term in one.terms for finding in _of_term(state, one, term)]


def _of_term(state: FitState, predictor: PatternPredictor, term: Term) -> list[str]:
    name, pattern = f"{term.name}.range", predictor.observations
    in_degrees = pattern.places.window.geographic and len(term.text.columns) == 2  # The tiles are measured in km.
    if name not in state.assembly.model.hypers.all or in_degrees:
        return []
    reach = state.held_hypers.get(name) or float(state.hyper_marginals[name].quantile(0.5))
    areas = np.exp(pattern.log_exposure)
    side = np.sqrt(areas @ areas / areas.sum())
    if reach >= _LEAST_TILES * side:
        return []
    return [
        f"The window's tiles are about {side:.3g} wide and the range of {term.name!r} is about {reach:.3g}, so they "
        f"hide the finest clusters. Refit with PointProcess(..., tile={reach / _ADVISED_TILES:.2g}) or less."
    ]
