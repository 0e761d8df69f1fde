"""Draws of all that a family takes, for summaries of one row at a time."""

from collections.abc import Iterator

import numpy as np

from inlavb._assembly.inputs import Inputs
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.target_draws import chunks, draw_rows
from inlavb._types import Array, Values

_DRAWS_IN_ALL = 40_000_000  # Draws times nodes and rows of the model, which take about a second.
_FEWEST_DRAWS = 1000
_AT_ONCE = 1_000_000  # Draws times rows.


def draw_inputs(
    posterior: Posterior, inputs: Inputs, count: int, generator: np.random.Generator
) -> Iterator[tuple[slice, Array, Array, Values]]:
    """Some rows at a time: their positions, θ, and by draw and row η and the parameters that have a formula."""
    if not inputs.links:
        yield from ((*drawn, {}) for drawn in draw_rows(posterior, inputs.targets[0], count, generator))
        return
    # A row's predictors are correlated, so they take draws of the whole field.
    affordable = max(_DRAWS_IN_ALL // (posterior.model.size + posterior.model.row_count), _FEWEST_DRAWS)
    draws = posterior.draw(min(count, affordable), generator)
    for rows in chunks(len(inputs), _AT_ONCE / len(draws.theta)):
        drawn = inputs.take(rows).evaluate(draws.fields, draws.theta, draws.points, draws.owners, generator)
        yield rows, draws.theta, *drawn
