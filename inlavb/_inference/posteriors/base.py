"""What every method returns, and all that the results may ask of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from inlavb._distributions.base import Marginals
from inlavb._distributions.marginal import COLUMNS, Marginal
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array


@dataclass
class Draws:
    """`fields[i]` and `theta[i]` are a joint draw.

    `points[owners[i]]` is at or near `theta[i]`, and stands in for it where each distinct θ costs a factorisation.
    """

    theta: Array
    fields: Array
    points: Array
    owners: Array

    def take(self, some: Array | slice) -> "Draws":
        return Draws(self.theta[some], self.fields[some], self.points, self.owners[some])


class Verdict(NamedTuple):
    """A measured error in posterior sds, the parameter or term that has it, and whether it is mostly noise."""

    error: float
    worst: str | None
    unclear: bool


class Posterior:
    """The joint posterior of θ and the field.

    description: how it was computed, for the summary.
    findings: reasons to distrust it, each with a remedy. Each is raised as a warning.
    notes: sentences for the summary that call for no action.
    diagnostics: figures particular to the method, such as an ELBO trace or R-hat, for `fit.diagnostics`.
    error: the method's own estimate of its error in posterior sds, or NaN if it has none.
    verdict: what the method measured against the exact likelihood, if `check()` would learn no more.
    log_evidence: the log marginal likelihood, or NaN if the method gives none.
    """

    def __init__(self, model: Model, description: str, log_evidence: float = np.nan) -> None:
        self.model = model
        self.description = description
        self.log_evidence = log_evidence
        self.findings: list[str] = []
        self.notes: list[str] = []
        self.error = np.nan
        self.verdict: Verdict | None = None
        self.diagnostics: dict[str, object] = {}

    def coordinate(self, index: int) -> Marginal:
        """The marginal of one coordinate of θ."""
        raise NotImplementedError

    def nodes(self, indices: Array) -> Marginals:
        raise NotImplementedError

    @cached_property
    def coefficient_marginals(self) -> Marginals:
        return self.nodes(self.model.coefficients)

    @cached_property
    def coefficients(self) -> Array:
        """The summaries of `model.coefficients`."""
        if not len(self.model.coefficients):
            return np.zeros((0, len(COLUMNS)))
        return self.coefficient_marginals.summary()

    def targets(self, targets: Targets) -> Marginals:
        raise NotImplementedError

    def parts(self, count: int) -> list[slice]:
        """In which to ask for so many of the fitted rows, so that their marginals take little memory."""
        return [slice(0, count)]

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        return self.draw(count, generator).theta

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        raise NotImplementedError

    def draw_in_batches(self, count: int, size: int, generator: np.random.Generator) -> Iterator[Draws]:
        """`count` draws, at most `size` at a time. Their order may follow θ, so only all together are a sample."""
        for start in range(0, count, size):
            yield self.draw(min(size, count - start), generator)
