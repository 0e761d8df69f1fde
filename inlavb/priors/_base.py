"""What all priors share, and a model's declaration of a hyperparameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, NamedTuple

from inlavb._errors import InlavbError
from inlavb._types import Array


@dataclass(frozen=True, repr=False)
class Prior:
    """A distribution of one number. It is cut to the range of the quantity that it is given to."""

    def _log_density(self, value: Array) -> Array:
        raise NotImplementedError

    def _support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _mass(self, low: float, high: float) -> float:
        """The probability of a part of the support."""
        return 1.0

    def _corner(self) -> tuple[float, float] | None:
        """(x₀, k) if the log density is −k |x − x₀| plus something smooth."""
        return None

    def _for(self, parameter: "Parameter", quantity: str) -> "Prior":
        """The prior to evaluate on `quantity`, which is the parameter's name or another way to address it."""
        return self

    def _require(self, name: str, low: float = -math.inf, high: float = math.inf) -> None:
        value = getattr(self, name)
        if not isinstance(value, Real) or not low < float(value) < high:
            wanted = "a finite number" if low == -math.inf else f"a number above {low:g}"
            wanted += f" and below {high:g}" if high < math.inf else ""
            raise InlavbError(f"The prior {type(self).__name__} has {name}={value!r}. Give {wanted}.")

    def __repr__(self) -> str:
        shown = []
        for entry in fields(self):
            value = getattr(self, entry.name)
            if not entry.kw_only:
                shown.append(f"{value:.4g}" if isinstance(value, Real) else repr(value))
            elif value != entry.default:
                shown.append(f"{entry.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class Density(Prior):
    """A model's own prior, as a log density that is normalised over the parameter's range."""

    description: str
    function: Callable[[Array], Array]
    corner: tuple[float, float] | None = None

    def _corner(self) -> tuple[float, float] | None:
        return self.corner

    def _log_density(self, value: Array) -> Array:
        return self.function(value)

    def __repr__(self) -> str:
        return self.description


@dataclass(frozen=True)
class Parameter:
    """A hyperparameter of your own family or latent model.

    Parameters
    ----------
    name : str
        One whose name ends in "sd" can also be addressed as a variance or a precision.
    prior
        Its default prior, from `inlavb.priors`.
    initial : float
        Where the search starts, on its natural scale.
    low, high : float
        Its open range. By default it is positive.
    prior_on : {"sd", "variance", "precision"}
        For an sd, which of these `prior` is on.

    Examples
    --------
    >>> from inlavb import latent, priors
    >>> correlation = latent.Parameter("rho", priors.Uniform(-1, 1), initial=0.5, low=-1, high=1)
    >>> correlation.prior
    Uniform(-1, 1)
    """

    name: str
    prior: Prior
    initial: float = 1.0
    low: float = 0.0
    high: float = math.inf
    prior_on: str = "sd"
    # Turns PCMixing's (u, a) into a prior, for the models whose structure defines one.
    _mixing: Callable[[float, float], Any] | None = field(default=None, kw_only=True, repr=False)
    # The default prior in the first release, if that was another, which its saved fits do not state.
    _former: Prior | None = field(default=None, kw_only=True, repr=False)
    # A plausible change in a parameter that has units and may be 0, such as a rate of growth.
    _unit: float | None = field(default=None, kw_only=True, repr=False)
    # Whether it must exceed the parameter before it, as a cut point must. The model's own density enforces that.
    _in_order: bool = field(default=False, kw_only=True, repr=False)
    # For a field's range, the smoothness ν. Data tell sd / range^ν better than they do either.
    _smoothness: float | None = field(default=None, kw_only=True, repr=False)


class Law(NamedTuple):
    """A prior's mathematics, which `Prior` documents under underscores so that it stays out of the public names."""

    log_density: Callable[[Array], Array]
    support: Callable[[], tuple[float, float]]
    mass: Callable[[float, float], float]
    corner: Callable[[], tuple[float, float] | None]
    given_to: Callable[[Parameter, str], Prior]


def law(prior: Prior) -> Law:
    return Law(prior._log_density, prior._support, prior._mass, prior._corner, prior._for)


def mixing_prior(parameter: Parameter) -> Callable[[float, float], Any] | None:
    """What turns PCMixing's (u, a) into a prior, if the parameter's model defines one."""
    return parameter._mixing


def unit_of(parameter: Parameter) -> float | None:
    return parameter._unit


def follows_in_order(parameter: Parameter) -> bool:
    return parameter._in_order


def smoothness_of(parameter: Parameter) -> float | None:
    return parameter._smoothness


def as_saved(parameter: Parameter, stated: str | None) -> Parameter:
    """With the default prior of a saved fit. `stated` is the description that its file has of that, if any."""
    if parameter._former is None or stated == repr(parameter.prior):
        return parameter
    return replace(parameter, prior=parameter._former)
