"""What an approximation yields at a batch of θ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from inlavb._inference.conditional.mode import curvature, expand
from inlavb._model.model import Model
from inlavb._types import Array


@dataclass
class Conditional:
    """The posterior of the field at one θ, and θ's own unnormalised log density, which is -inf where it failed.

    state: what to start from at a nearby θ.
    precision, covariance: on the model's pattern. Read the first through `precision_in`.
    thirds: the third derivatives of the rows of `model.row_blocks`, end to end; empty if skewness is not wanted.
    problem: why it failed, with the remedy.
    expanded_at: the field at which the precision is the posterior's curvature, if it is kept in the precision's place.
    """

    theta: Array
    log_density: float
    gradient: Array
    state: Array
    mean: Array
    precision: Array
    covariance: Array
    thirds: Array
    problem: str = ""
    expanded_at: Array | None = None

    @np.errstate(all="ignore")
    def precision_in(self, model: Model) -> Array:
        if self.expanded_at is None:
            return self.precision
        setting = model.at(self.theta[None])
        return curvature(setting, expand(model, setting, self.expanded_at[None]).expansions)[0]


def split(problems: Sequence[str], **batches: Array) -> list[Conditional]:
    """One conditional for each member of a batch."""
    usable = np.isfinite(batches["log_density"]) & np.isfinite(batches["gradient"]).all(axis=1)
    found = [Conditional(**dict(zip(batches, row))) for row in zip(*batches.values())]
    for point, problem, fine in zip(found, problems, usable):
        if problem or not fine:
            point.log_density, point.problem = -np.inf, problem or "the log density is not finite."
    return found


class Approximation(Protocol):
    """A way to integrate out the field. One θ takes roughly `work` nanoseconds and `memory` bytes."""

    model: Model

    @property
    def work(self) -> float: ...

    @property
    def memory(self) -> float: ...

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]: ...
