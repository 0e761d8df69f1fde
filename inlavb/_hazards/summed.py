"""Each observed row's log-likelihood, where a hazard that changes over time gives it several spells in the block."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._excess import refuse_cdf


class SummedLikelihood(Likelihood):
    """The rows of `parts` belong to the observed rows `owners`, which do not fall. Some of those have `events`."""

    one_to_one = False
    has_lines = False

    def __init__(self, parts: Likelihood, owners: Array, events: Array) -> None:
        self.block = parts.block
        self.count = len(events)
        self.owners = owners[parts.owners]
        self._starts = np.searchsorted(owners, np.arange(self.count + 1))
        self.weights = parts.weights[self._starts[:-1]]
        self.log_jacobian = np.add.reduceat(parts.log_jacobian, self._starts[:-1])
        self.parts = parts
        self._events = events

    def stored(self, rows: slice) -> slice:
        first, last, _ = rows.indices(self.count)
        return slice(self._starts[first], self._starts[last])

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        starts = self._starts[:-1][rows]
        return np.add.reduceat(self.parts.log_density(self.stored(rows), eta, values), starts - starts[0], axis=-1)

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        refuse_cdf(self.block.response)
        return np.where(self._events[rows], -np.expm1(self._survival.log_density(rows, eta, values)), np.nan)

    @cached_property
    def _survival(self) -> Likelihood:
        return without_events(self)


def without_events(likelihood: Likelihood, ends: Array | None = None) -> Likelihood:
    """The likelihood of the same times at risk with no event and no weights: its log is minus the cumulative hazard.

    `ends` are other times at which to censor the rows of a family of lifetimes.
    """
    changed = copy(likelihood)
    if isinstance(changed, SummedLikelihood):
        changed.parts = without_events(changed.parts)
        return changed
    response = likelihood.block.response
    if hooks(likelihood.block.family).survival:
        response = replace(response, y=response.y if ends is None else ends, upper=np.full(len(response.y), np.inf))
    else:  # Its rows count events.
        response = replace(response, y=np.zeros(len(response.y)))
    changed.block = copy(likelihood.block)
    changed.block.response = response
    changed.weights = np.ones(likelihood.count)
    changed.log_jacobian = np.zeros(likelihood.count)
    return changed
