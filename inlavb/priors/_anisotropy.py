"""A field's anisotropy as a block of two hyperparameters: log ratio · (cos 2 angle, sin 2 angle).

No anisotropy is then the origin, and turning the map turns the plane about it. So a prior that depends on the
distance from the origin favours no direction, and the posterior is smooth where the angle passes from 180 to 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inlavb._distributions.marginal import Marginal, grid_of, marginal_from_draws
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.priors._base import Density, Parameter, Prior, law
from inlavb.priors._hyper import Hyper, Range
from inlavb.priors._standard import Normal, Uniform

_SPREAD = 0.6  # Of each coordinate. The ratio then passes 6 with a probability of 1%.


@dataclass(frozen=True)
class AnisotropyParameter(Parameter):
    """It gives way to the two numbers of `APART` if the user has a prior for the angle."""


def _log_ratio_density(ratio: Array) -> Array:
    return math.log(2 / math.pi / _SPREAD**2) / 2 - np.log(ratio) ** 2 / (2 * _SPREAD**2) - np.log(ratio)


ANISOTROPY = AnisotropyParameter("anisotropy", Normal(0, _SPREAD))
# Their ranges are open, and just hold a ratio of 1 and an angle of 0.
APART = (
    Parameter("ratio", Density(f"half Normal(0, {_SPREAD}) on the log", _log_ratio_density), 1.5, 1 - 1e-12),
    Parameter("angle", Uniform(0, 180), 90.0, -1e-12, 180.0),
)


def stretch_of(values: Values) -> Array:
    """Hxx, Hxy and Hyy of the matrix with the eigenvalues ratio and 1 / ratio, the first along the angle."""
    if "anisotropy" in values:
        point = values["anisotropy"] @ [1, 1j]
    else:
        point = np.log(values["ratio"]) * np.exp(2j * np.radians(values["angle"]))
    size = np.maximum(np.abs(point), 1e-300)
    tilt = point * (np.sinh(size) / size)
    return np.column_stack([np.cosh(size) + tilt.real, tilt.imag, np.cosh(size) - tilt.real])


class _Axis(Marginal):
    """An angle on the half turn about its centre. Its interval may pass 0 or 180, but its mean and mode do not."""

    @property
    def mean(self) -> float:
        return float(_wrapped(super().mean))

    @property
    def sd(self) -> float:
        mean = super().mean
        return self.expect(lambda value: (value - mean) ** 2) ** 0.5

    @property
    def mode(self) -> float:
        return float(_wrapped(super().mode))


def _wrapped(degrees: Array | float) -> Array:
    return np.mod(np.mod(degrees, 180), 180)  # Twice, since a tiny negative number rounds to 180.


class Anisotropy(Hyper):
    """Its `value` is θ itself, and it is shown as `<term>.ratio` and `<term>.angle`."""

    prior: Normal
    range = Range(1, math.inf)  # Of its ratio.
    size = 2

    def __init__(self, name: str, parameter: Parameter, prior: Prior | None = None) -> None:
        prior = parameter.prior if prior is None else prior
        if not isinstance(prior, Normal) or prior.mean:
            raise InlavbError(
                f"The prior {prior!r} does not suit {name!r}. Give Normal(0, s), which favours no direction: the log "
                "ratio then passes 3 s with a probability of 1%. For a known direction, give the angle a prior."
            )
        self.name, self.key, self.parameter, self.prior = name, name, parameter, prior
        self.ratio_name, self.angle_name = (name.removesuffix("anisotropy") + part.name for part in APART)
        self.initial = np.zeros(2)

    def with_prior(self, prior: Prior) -> "Anisotropy":
        return Anisotropy(self.name, self.parameter, prior)

    def value(self, theta: Array) -> Array:
        return theta

    def log_prior(self, theta: Array) -> Array:
        return law(self.prior).log_density(theta).sum(axis=1)

    def quantities(self, theta: Array) -> dict[str, Array]:
        point = theta @ [1, 1j]
        angle = _wrapped(np.angle(point, deg=True) / 2)
        return {self.ratio_name: np.exp(np.abs(point)), self.angle_name: angle}

    def unbroken(self, theta: Array, around: Array) -> dict[str, Array]:
        found = self.quantities(theta)
        centre = np.angle(np.exp(1j * np.angle(around @ [1, 1j])).sum(), deg=True) / 2
        return found | {self.angle_name: centre + (found[self.angle_name] - centre + 90) % 180 - 90}

    def marginals(self, coordinates: list[Marginal], draws: Callable[[], Array]) -> dict[str, Marginal]:
        theta = draws()
        ratios, angles = self.unbroken(theta, theta).values()
        # The log ratio's root is smooth in its normal scores, and squaring it again keeps the ratio above 1.
        roots = grid_of(marginal_from_draws(np.sqrt(np.log(ratios))))
        above = roots.points >= 0
        ratio = Marginal(roots.points[above], roots.density[above], roots.cumulative[above])
        ratio = ratio.transform(lambda root: np.exp(root**2))
        angle = marginal_from_draws(angles)
        points, density, cumulative = grid_of(angle)
        median = angle.quantile(0.5)
        return {
            self.ratio_name: ratio,
            self.angle_name: _Axis(points + (_wrapped(median) - median), density, cumulative),
        }
