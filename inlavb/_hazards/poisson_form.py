"""A Cox model's likelihood as a Poisson one (Holford 1980; Laird and Olivier 1981).

A piece of time t at risk, with the hazard h and d events, adds d log h − t h. That is the log probability of a Poisson
count d with the mean t h, less d log t.
"""

from dataclasses import replace

import numpy as np

from inlavb._hazards.excess import Counts, with_expected
from inlavb._hazards.risk_sets import RiskSets
from inlavb._hazards.runs import Runs
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._poisson import Poisson
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults


def poisson_block(
    spells: Response,
    pieces: RiskSets,
    subjects: Design,
    first_nodes: Array | None,
    weights: Array | None,
    view: View,
    defaults: Defaults,
) -> RowBlock:
    """A row for each piece. `first_nodes` is where each spell's baseline starts in the field, if it has nodes."""
    subjects = subjects.multiplied_out()
    log_time = np.log(pieces.stops - pieces.starts)
    events = np.zeros(len(log_time))
    events[pieces.is_last] = spells.upper == spells.y
    weights = None if weights is None else weights[pieces.owners]

    design: RowDesign
    if first_nodes is None:
        design = replace(subjects, offset=subjects.offset + log_time)
    else:
        design = Runs(subjects, first_nodes + pieces.first, pieces.counts, log_time)

    plain = Events(np.log(events.sum() / np.exp(log_time).sum()) + log_time)
    counts = Response(events, np.ones(len(events)), spells.name)
    family, counts = with_expected(plain, counts, spells, pieces.owners, pieces.stops - pieces.starts)
    log_jacobian = -float(np.sum(events * log_time * (1 if weights is None else weights)))
    return RowBlock(family, counts, design, weights, view, defaults, log_jacobian)


class Events(Poisson, Counts):
    """Counts of 0 and 1 say little one by one, so the search starts from a guess at each row's log mean."""

    def __init__(self, guess: Array) -> None:
        self._guess = guess

    def _constant(self, response: Response, values: Values) -> Array:
        return np.zeros(1)

    def _start(self, response: Response) -> Array:
        return self._guess
