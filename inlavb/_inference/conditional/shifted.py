"""Laplace's approximation with a better one's correction of p(θ | y), made once and carried to first order.

log p(θ | y) ≈ Laplace(θ) + gap(θ₀) + ∇gap(θ₀)ᵀ(θ − θ₀), where the gap is the better one's log density less Laplace's.
"""

from dataclasses import dataclass, replace

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._model.model import Model
from inlavb._types import Array


@dataclass
class Shifted:
    """`origin` and `better` are the two approximations at θ₀."""

    base: Laplace
    origin: Conditional
    better: Conditional

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        return [self.shift(point) for point in self.base(theta, start)]

    def shift(self, point: Conditional) -> Conditional:
        gap = self.better.log_density - self.origin.log_density
        slope = self.better.gradient - self.origin.gradient
        rise = gap + slope @ (point.theta - self.origin.theta)
        return replace(point, log_density=point.log_density + rise, gradient=point.gradient + slope)

    def relaxed(self, near: Conditional) -> "Shifted":
        return replace(self, base=self.base.relaxed(self.origin))

    @property
    def model(self) -> Model:
        return self.base.model

    @property
    def lineage(self) -> tuple | None:
        return self.base.lineage

    @property
    def work(self) -> float:
        return self.base.work

    @property
    def memory(self) -> float:
        return self.base.memory
