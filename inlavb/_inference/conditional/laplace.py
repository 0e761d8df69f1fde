"""The Laplace approximation: a Gaussian at the field's mode x̂, for each θ (Rue, Martino and Chopin 2009).

    log p(θ | y) ≈ log p(θ) + log p(x̂, y | θ) − ½ log|H|,  where H = Q + AᵀWA and W = −ℓ″(Ax̂).

Its gradient in θ is exact. H moves with the mode, and one solve, the adjoint, accounts for that in every direction of
θ at once (Kristensen and others 2016):

    adjoint = ½ H⁻¹Aᵀ(ℓ‴ v),  where v holds the predictors' variances.

The adjoint is also the gap between the mean and the mode, to first order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.approximation import Batch, Conditional, joined_thirds
from inlavb._inference.conditional.information import Information
from inlavb._inference.conditional.log_posterior import dot, row_expansions, sensitivity, unless_imprecise
from inlavb._inference.conditional.mode import Mode, Slack, find_mode
from inlavb._model.model import Model, Setting
from inlavb._types import Array

# Takes the mode, the variances of the rows of each of `model.row_blocks`, and the mean to first order.
Correction = Callable[[Model, Setting, Mode, list[Array], Array], Array]
_MANY_ENTRIES = 20_000  # Beyond which precisions are a third of a fit's memory, and are rebuilt when needed.


@dataclass
class Laplace:
    """correction: gives the mean. Without one the mean is the mode.

    skewed: whether to keep the third derivatives, from which the marginals take their skewness.
    near: the rows' variances and the log density at θ's mode, when integrating about it.
    information: gives a lone point a guess at its curvature in θ.
    one_mode: whether all its points follow one mode of the field, so that each says where the next will be.
    """

    model: Model
    correction: Correction | None = None
    skewed: bool = False
    near: Slack | None = None
    information: Information | None = None
    one_mode: bool = True

    @np.errstate(all="ignore")
    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        model = self.model
        setting = model.at(theta)
        batch, adjoint, variances = self._at_mode(setting, start)  # Its other tables are freed before the gradient.
        batch.gradient = sensitivity(model, setting, batch.state, batch.covariance, adjoint, variances=variances)
        batch.problems = unless_imprecise(model, setting, batch.state, batch.covariance, batch.problems)
        return batch.conditionals()

    def _at_mode(self, setting: Setting, start: Array | None) -> tuple[Batch, Array | None, list[Array]]:
        """All but the gradient, the adjoint, which is None if the likelihood is quadratic, and the rows' variances."""
        model = self.model
        normaliser = model.log_normaliser(setting)
        slack = None if self.near is None else replace(self.near, top=self.near.top - normaliser)
        mode = find_mode(model, setting, None if start is None else start[:, : model.size], slack)
        field = mode.field
        covariance = mode.gaussian.selected_covariance()

        # The search stops a little short of the mode, so each term is carried over the step that remains.
        height = mode.point.value + dot(mode.step, mode.point.gradient) / 2
        log_density = height - mode.gaussian.log_determinant / 2

        variances = [block.products.variances(covariance) for block in setting.row_blocks]
        thirds = [expansion.derivatives[2] for expansion in row_expansions(setting, mode.point.expansions)]
        adjoint = None
        mean = field
        if thirds:
            adjoint = mean_minus_mode(setting, mode, thirds, variances)
            log_density += dot(adjoint, mode.point.gradient)
            if self.correction is not None:
                mean = self.correction(model, setting, mode, variances, field + adjoint)

        nothing = setting.theta[:, :0]
        large = len(model.pattern) > _MANY_ENTRIES
        batch = Batch(
            theta=setting.theta,
            log_density=log_density + normaliser,
            gradient=nothing,
            state=field,
            mean=mean,
            precision=nothing if large else mode.precision,
            covariance=covariance,
            thirds=joined_thirds(model, setting.theta, thirds if self.skewed else []),
            problems=mode.problems,
            expanded_at=mode.point.field if large else None,
        )
        if self.information is not None and len(field) == 1:
            batch.information = self.information(setting.theta, field, mode.gaussian)
        return batch, adjoint, variances

    def relaxed(self, near: Conditional) -> "Laplace":
        """For integration about a point, which then often takes one factorisation."""
        blocks = [block.at(near.theta[None]) for block in self.model.row_blocks]
        variances = [block.products.variances(near.covariance[None]) for block in blocks]
        return replace(self, near=Slack(variances, np.asarray(near.log_density)))

    @property
    def lineage(self) -> tuple | None:
        return (Laplace, self.model) if self.one_mode and not self.model.quadratic else None

    @property
    def work(self) -> float:
        """A factorisation, its selected inverse at twice the cost, and two more Newton steps unless one is exact."""
        model = self.model
        gradient = model.prior_sensitivity_work + sum(block.sensitivity_work for block in model.blocks)
        return model.setting_work + model.work * (3 if model.quadratic else 5) + gradient

    @property
    def memory(self) -> float:
        """The factor, and eight numbers for each row."""
        return self.model.analysis.memory + 64 * self.model.row_count


def mean_minus_mode(setting: Setting, mode: Mode, thirds: list[Array], variances: list[Array]) -> Array:
    """½ H⁻¹Aᵀ(ℓ‴ v): the adjoint."""
    pulls = [
        block.design.transpose(third * variance)
        for block, third, variance in zip(setting.row_blocks, thirds, variances)
    ]
    return mode.gaussian.solve(sum(pulls[1:], pulls[0]) / 2)


def first_order_mean(model: Model, setting: Setting, mode: Mode, variances: list[Array], estimate: Array) -> Array:
    """The correction that costs nothing: the first step of `vbc.MeanCorrection`."""
    return estimate
