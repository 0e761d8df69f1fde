"""What an approximation of the field yields at each θ."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from inlavb._inference.conditional.log_posterior import curvature, expand
from inlavb._model.model import Model
from inlavb._types import Array

_LONG_ROW = 20_000


@dataclass
class Conditional:
    """The posterior of the field at one θ, and θ's own unnormalised log density, which is -inf where it failed.

    state: what to start from at a nearby θ.
    precision, covariance: on the model's pattern. Read the first through `precision_in`.
    thirds: the third derivatives of the rows of `model.row_blocks`, end to end; empty if skewness is not wanted.
    problem: why it failed, with the remedy.
    expanded_at: the field at which the precision is the posterior's curvature, if it is kept in the precision's place.
    information: a guess at the curvature of the log density in θ, if one was asked for.
    settled: whether its sites converged as far as a search needs, even if less was asked for.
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
    information: Array | None = None
    settled: bool = False

    @np.errstate(all="ignore")
    def precision_in(self, model: Model) -> Array:
        if self.expanded_at is None:
            return self.precision
        setting = model.at(self.theta[None])
        point = expand(model, setting, self.expanded_at[None])
        return curvature(setting, point.expansions)[0]


@dataclass
class Batch:
    """The parts of a `Conditional`, with a row for each θ."""

    theta: Array
    log_density: Array
    gradient: Array
    state: Array
    mean: Array
    precision: Array
    covariance: Array
    thirds: Array
    problems: list[str]
    expanded_at: Array | None = None
    information: Array | None = None  # Only for a batch of one.

    def conditionals(self) -> list[Conditional]:
        finite = np.isfinite(self.log_density) & np.isfinite(self.gradient).all(axis=1)
        problems = [
            problem or ("" if usable else "the log density is not finite.")
            for problem, usable in zip(self.problems, finite.tolist())
        ]
        heights = [-np.inf if problem else height for problem, height in zip(problems, self.log_density)]
        arrays = self.gradient, self.state, self.mean, self.precision, *map(_apart, (self.covariance, self.thirds))
        expanded_at = [None] * len(problems) if self.expanded_at is None else self.expanded_at
        members = zip(self.theta, heights, *arrays, problems, expanded_at, strict=True)
        return [Conditional(*member, self.information) for member in members]  # type: ignore[call-arg]


def _apart(table: Array) -> Array | list[Array]:
    """Long rows as arrays of their own, so that a point which is kept does not keep its whole batch in memory."""
    return [row.copy() for row in table] if len(table) > 1 and table.shape[1] > _LONG_ROW else table


def joined_thirds(model: Model, theta: Array, thirds: list[Array]) -> Array:
    """The blocks' third derivatives, end to end.

    Single precision is ample for a skewness, and halves their memory. But a coupled block's may nearly cancel.
    """
    return np.concatenate([theta[:, :0], *thirds], axis=1, dtype=np.float64 if model.coupled else np.float32)


class Approximation(Protocol):
    """A way to integrate out the field. One θ takes roughly `work` nanoseconds and `memory` bytes.

    One whose state is a smooth function of θ also has a `lineage`: objects that it shares with just those that reach
    the same states. The runner then predicts its starts, which it may `restrain`.
    """

    @property
    def model(self) -> Model: ...

    @property
    def work(self) -> float: ...

    @property
    def memory(self) -> float: ...

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]: ...

    def relaxed(self, near: Conditional) -> Self:
        """The same for integration about a point, which needs fewer digits than a search does."""
