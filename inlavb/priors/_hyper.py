"""A hyperparameter joined to its prior, on the unbounded scale θ where inference works."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._base import Density, Parameter, Prior, law, unit_of
from inlavb.priors._penalised import PCSd
from inlavb.priors._standard import Fixed, Normal

POWERS = {"sd": 1, "variance": 2, "precision": -2}


@dataclass(frozen=True)
class Range:
    """An open interval, and an increasing map onto it from the real line."""

    low: float
    high: float

    def value(self, theta: Array) -> Array:
        if self.low == -math.inf:
            return theta if self.high == math.inf else self.high - np.exp(-theta)
        return self.low + (np.exp(theta) if self.high == math.inf else (self.high - self.low) * special.expit(theta))

    def theta(self, value: Array) -> Array:
        if self.low == -math.inf:
            return value if self.high == math.inf else -np.log(self.high - value)
        return np.log(value - self.low) - (0 if self.high == math.inf else np.log(self.high - value))

    def log_slope(self, theta: Array) -> Array:
        if self.low == -math.inf:
            return np.zeros_like(theta) if self.high == math.inf else -theta
        if self.high == math.inf:
            return theta
        return math.log(self.high - self.low) + theta - 2 * np.logaddexp(0, theta)


@dataclass(frozen=True)
class CorneredRange(Range):
    """A range whose map is stretched on both sides of a prior's corner, so that the Jacobian cancels the corner.

    A mode often lies on such a corner, where it would have no gradient or curvature. The prior is unchanged.
    """

    centre: float
    width: float

    @classmethod
    def around(cls, plain: Range, corner: float, rate: float) -> "CorneredRange":
        centre = plain.theta(np.array(corner))
        return cls(plain.low, plain.high, float(centre), 2 / (rate * math.exp(plain.log_slope(centre))))

    def _plain(self, theta: Array) -> Array:
        return self.centre + theta * (2 - self.width / (self.width + np.abs(theta)))

    def value(self, theta: Array) -> Array:
        return super().value(self._plain(theta))

    def theta(self, value: Array) -> Array:
        gap = (super().theta(value) - self.centre) / self.width
        size = np.abs(gap)
        return np.copysign(self.width * (size - 1 + np.sqrt(size * (size + 6) + 1)) / 4, gap)

    def log_slope(self, theta: Array) -> Array:
        return super().log_slope(self._plain(theta)) + np.log(2 - (self.width / (self.width + np.abs(theta))) ** 2)


@dataclass(frozen=True)
class ScaledRange(Range):
    """A range whose coordinate counts in a parameter's own unit, so that no step in it depends on the data's units."""

    centre: float
    factor: float

    @classmethod
    def of(cls, plain: Range, initial: float, unit: float) -> Range:
        centre = plain.theta(np.array(initial))
        if not np.isfinite(centre):
            return plain
        factor = unit / math.exp(plain.log_slope(centre))
        unbounded = plain.high == -plain.low == math.inf
        return cls(plain.low, plain.high, float(centre), factor if unbounded else min(factor, 1.0))

    def value(self, theta: Array) -> Array:
        return super().value(self.centre + self.factor * theta)

    def theta(self, value: Array) -> Array:
        return (super().theta(value) - self.centre) / self.factor

    def log_slope(self, theta: Array) -> Array:
        return super().log_slope(self.centre + self.factor * theta) + math.log(self.factor)


def addresses(name: str) -> dict[str, str]:
    """The keys that address a hyperparameter, each with the quantity that it names."""
    return {name[:-2] + quantity: quantity for quantity in POWERS} if name.endswith("sd") else {name: "sd"}


class Hyper:
    """One named number with its prior. A block of several, such as a covariance matrix, has the same members.

    size: how many coordinates of θ it takes; none if it is fixed.
    initial: where the search starts them.
    """

    def __init__(self, name: str, parameter: Parameter, prior: Prior | None = None, quantity: str = "sd") -> None:
        self.name, self.parameter = name, parameter
        self.prior, quantity = (parameter.prior, parameter.prior_on) if prior is None else (prior, quantity)
        quantity = "sd" if isinstance(self.prior, PCSd) else quantity
        self.key = name[:-2] + quantity if name.endswith("sd") else name
        self._power = POWERS[quantity]
        # A parameter with a unit is unbounded, so its internal scale is its natural one.
        self._internal = isinstance(self.prior, Normal) and self.prior.scale == "internal" and not unit_of(parameter)
        self.size = 0 if isinstance(self.prior, Fixed) else 1
        try:
            if isinstance(self.prior, Fixed):
                self._hold(self.prior.value)
            else:
                self._free(law(self.prior).given_to(parameter, quantity))
        except InlavbError as error:
            raise InlavbError(f"The prior {self.prior!r} does not suit {self.key!r}. {error}") from None

    def with_prior(self, prior: Prior) -> "Hyper":
        """The same parameter, with another prior under the same key."""
        return Hyper(self.name, self.parameter, prior, addresses(self.name)[self.key])

    @property
    def corner(self) -> tuple[float, float] | None:
        """See `Prior._corner`."""
        return law(self._density).corner()

    def _hold(self, value: float) -> None:
        low, high = self.parameter.low, self.parameter.high
        if not low < value < high:
            raise InlavbError(f"Give a value strictly between {low:g} and {high:g}.")
        self.held, self.initial = value ** (1 / self._power), np.zeros(0)

    def _free(self, density: Prior) -> None:
        self._density = density
        low, high = (
            max(law(density).support()[0], self.parameter.low),
            min(law(density).support()[1], self.parameter.high),
        )
        mass = 1.0 if self._internal else law(density).mass(low, high) if low < high else 0.0
        if not mass > 0:
            raise InlavbError(f"Give one with mass between {self.parameter.low:g} and {self.parameter.high:g}.")
        self._log_mass = math.log(mass)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.range = Range(*np.sort(np.array([low, high], dtype=float) ** (1 / self._power)).tolist())
            if (corner := law(density).corner()) is not None:
                self.range = CorneredRange.around(self.range, *corner)
            elif unit := unit_of(self.parameter):
                self.range = ScaledRange.of(self.range, self.parameter.initial, unit)
            start = self.range.theta(np.array([float(self.parameter.initial)]))
        if not np.isfinite(start).all():  # The prior excludes the model's own guess.
            start = np.array([math.log(self.range.low) if self.range.high == math.inf and self.range.low > 0 else 0.0])
        self.initial = start

    def value(self, theta: Array) -> Array:
        """The natural value at each row of `theta`, which has shape (batch, size)."""
        return self.range.value(theta[:, 0]) if self.size else np.full(len(theta), self.held)

    def log_prior(self, theta: Array) -> Array:
        """The log density of θ."""
        theta = theta[:, 0]
        if self._internal:
            return law(self._density).log_density(self._power * theta) + math.log(abs(self._power))
        value = self.range.value(theta)
        log_slope = self.range.log_slope(theta) - self._log_mass
        if self._power != 1:
            log_slope = log_slope + math.log(2) + (self._power - 1) * np.log(value)
        return law(self._density).log_density(value**self._power) + log_slope

    def marginals(self, coordinates: list[Marginal], draws: Callable[[], Array]) -> dict[str, Marginal]:
        """What `fit.hyper` shows, from the marginals of its coordinates or, for a block, from draws of them."""
        return {self.name: coordinates[0].transform(self.range.value)}

    def quantities(self, theta: Array) -> dict[str, Array]:
        """The values of what `marginals` names."""
        return {self.name: self.value(theta)}

    def unbroken(self, theta: Array, around: Array) -> dict[str, Array]:
        """As `quantities`, for comparing means: an angle does not jump where the draws `around` lie."""
        return self.quantities(theta)


class Shadow(Hyper):
    """A coordinate of θ that only follows a coefficient. A block holds its density, and no table shows it."""

    def __init__(self, name: str, initial: float) -> None:
        super().__init__(name, Parameter(name, Density("that of the coefficient", np.zeros_like), initial, -math.inf))

    def marginals(self, coordinates: list[Marginal], draws: Callable[[], Array]) -> dict[str, Marginal]:
        return {}

    def quantities(self, theta: Array) -> dict[str, Array]:
        return {}


class LooseShadow(Shadow):
    """One that follows a combination of coefficients only roughly, on a scale where 1 is a long way."""
