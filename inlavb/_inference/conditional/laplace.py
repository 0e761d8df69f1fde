"""The Laplace approximation at given θ, with the exact gradient of its log density."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.approximation import Conditional, split
from inlavb._inference.conditional.mode import Mode, Slack, dot, find_mode
from inlavb._model.model import Model, Setting
from inlavb._types import Array

# Takes the mode, the variances of the rows of each of `model.row_blocks`, and the mean to first order.
Correction = Callable[[Model, Setting, Mode, list[Array], Array], Array]
_MANY_ENTRIES = 20_000  # Beyond which precisions are a third of a fit's memory, and are rebuilt when needed.


@dataclass
class Laplace:
    """Without a `correction` the mean is the mode."""

    model: Model
    correction: Correction | None = None
    skewed: bool = False
    near: tuple[list[Array], float] | None = None

    def relaxed(self, near: Conditional) -> "Laplace":
        """For integration about a point, which needs fewer digits than a search and so often one factorisation."""
        blocks = [block.at(near.theta[None]) for block in self.model.row_blocks]
        return replace(
            self, near=([block.products.variances(near.covariance[None]) for block in blocks], near.log_density)
        )

    @property
    def work(self) -> float:
        return self.model.work * (3 if self.model.quadratic else 5)

    @property
    def memory(self) -> float:
        return self.model.analysis.memory + 64 * self.model.row_count

    @np.errstate(all="ignore")
    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        model, setting = self.model, self.model.at(theta)
        found, adjoint, problems = self._fit(setting, start)  # Its rows' tables are freed before more are made.
        field, covariance = found["state"], found["covariance"]
        gradient = model.prior_sensitivity(theta, field, covariance, adjoint)
        for block in setting.blocks:
            block.add_sensitivity(theta, field, covariance, adjoint, gradient)
        problems = unless_imprecise(model, setting, field, covariance, problems)
        return split(problems, theta=theta, gradient=gradient, **found)

    def _fit(self, setting: Setting, start: Array | None) -> tuple[dict[str, Array], Array | None, list[str]]:
        """The conditionals' arrays but for the gradient, the adjoint, and why any member failed."""
        model, nothing = self.model, setting.theta[:, :0]
        normaliser = model.log_normaliser(setting)
        slack = None if self.near is None else Slack(self.near[0], self.near[1] - normaliser)
        mode = find_mode(model, setting, None if start is None else start[:, : model.size], slack)
        point, gaussian = mode.point, mode.gaussian
        field, covariance = point.field + mode.step, gaussian.selected_covariance()
        value = point.value + dot(mode.step, point.gradient) / 2 - gaussian.log_determinant / 2

        # The log determinant moves with the mode. One solve, the adjoint, accounts for that in every direction of θ.
        # It is also the gap between the mean and the mode, to first order.
        variances = [block.products.variances(covariance) for block in setting.row_blocks]
        thirds = [part.derivatives[2] for block, part in zip(setting.blocks, point.expansions) if not block.quadratic]
        adjoint, mean = None, field
        if thirds:
            pulls = [
                block.design.transpose(third * variance)
                for block, third, variance in zip(setting.row_blocks, thirds, variances)
            ]
            adjoint = gaussian.solve(sum(pulls[1:], pulls[0]) / 2)
            value += dot(adjoint, point.gradient)
            if self.correction is not None:
                mean = self.correction(model, setting, mode, variances, field + adjoint)
        found = {
            "log_density": value + normaliser,
            "state": field,
            "mean": mean,
            "precision": mode.precision,
            "covariance": covariance,
            "thirds": np.concatenate([nothing, *(thirds if self.skewed else [])], axis=1, dtype=np.float32),
        }
        if len(model.pattern) > _MANY_ENTRIES:
            found |= {"precision": nothing, "expanded_at": point.field}
        return found, adjoint, mode.problems


def first_order_mean(model: Model, setting: Setting, mode: Mode, variances: list[Array], estimate: Array) -> Array:
    return estimate


def unless_imprecise(model: Model, setting: Setting, field: Array, covariance: Array, problems: list[str]) -> list[str]:
    """Fail the members whose prior is so stiff that rounding error could pass for posterior density."""
    diagonal = model.pattern.diagonal
    terms = setting.precision[:, diagonal] * (model.centred(field) ** 2 + np.abs(covariance[:, diagonal]))
    lost = np.sqrt(dot(terms, terms)) * np.finfo(float).eps > 0.01
    cause = (
        "is too stiff or too vague for floating point. It may repeat another term, as an rw2's trend repeats a "
        "covariate with a flat prior. If not, give it fewer nodes or a tighter prior."
    )
    return [
        problem or (f"{model.describe(int(row.argmax()))} {cause}" if bad else "")
        for problem, bad, row in zip(problems, lost, terms)
    ]
