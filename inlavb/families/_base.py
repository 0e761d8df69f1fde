"""The interface of a likelihood."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._calculus import differenced
from inlavb.families._formulas import checked_formulas, taking_formulas
from inlavb.families._links import IDENTITY, Link, find_link
from inlavb.families._log_tails import Tails, log_between
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

Drift = Callable[[Values], Array]


class Family:
    """The distribution of a row's response given its linear predictor η. A subclass needs only `log_density`.

    In every method `eta` has the rows on its last axis, under any leading axes. `values` holds the hyperparameters by
    name, as arrays that broadcast against it. One that has a formula has a value for each row, and the shape of `eta`.
    The log of any exposure is already in `eta`. Derivatives are taken numerically.

    Parameters
    ----------
    **formulas : str
        A formula for any of its `parameters`, as in `NegativeBinomial(size="~ x + (1 | site)")`. The predictor is the
        log of a positive parameter and the logit of a probability. Where the covariates are at their means, the
        parameter keeps its default prior.

    Attributes
    ----------
    name : str
        The prefix of its hyperparameters' names.
    link : str
        What `fitted` and `predict` invert: "identity", "log", "logit", "probit", "cloglog", "sqrt" or "inverse". Your
        methods apply it themselves.

    Examples
    --------
    >>> import inlavb
    >>> import numpy as np
    >>> class Rayleigh(inlavb.families.Family):
    ...     name, link = "rayleigh", "log"
    ...
    ...     def log_density(self, response, eta, values):
    ...         return np.log(response.y) - 2 * eta - response.y**2 * np.exp(-2 * eta) / 2
    >>> fit = inlavb.fit("DISCBD ~ 1", inlavb.datasets.load("columbus"), Rayleigh())
    >>> fit.fitted["mean"].head(1).round(1).item()  # The commonest distance from the centre.
    2.3
    """

    name: str = "custom"
    link: str = "identity"

    _takes_trials: ClassVar[bool] = False
    _takes_exposure: ClassVar[bool] = False
    _survival: bool = False  # Whether it takes `Surv(...)`. A plain response then means no censoring.
    _takes_time_zero: ClassVar[bool] = False  # Whether only the order of times matters, so that one may be 0.
    _categorical: ClassVar[bool] = False  # Whether it takes a response of categories.
    _has_intercept: ClassVar[bool] = True  # False if its own parameters set the level, as cut points do.
    _has_predictor: ClassVar[bool] = True  # False if η has no part, and only the parameters' formulas have.
    _hurdle: ClassVar[bool] = False  # Whether a zero says nothing about η.
    # Whether the log density is quadratic in η, so that Laplace is exact. θ must scale all rows' curvatures alike.
    _quadratic: ClassVar[bool] = False
    _fitted_is_mean: ClassVar[bool] = False  # Whether the expectation is the inverse link, times trials and exposure.
    _has_edge: ClassVar[bool] = False  # Whether a likelihood ends at some η, where its derivatives are unbounded.
    _quick_expectation: ClassVar[bool] = True  # Whether any `_expected` costs about as much as `_derivatives`.
    _ratio: str | None = None  # What the exponential of a coefficient is, such as "odds ratio".
    _support: tuple[float, float] = (-np.inf, np.inf)  # The response's least and greatest values, but for trials.
    _links: ClassVar[tuple[str, ...]] = ()  # The choices of `link=`. Its methods are written in the first one's η.
    _relink = False  # Whether another was chosen, which `Relinked` then applies.
    _row_work = 150  # Nanoseconds for a row's `_derivatives` and their use. This is for differences of `log_density`.
    _constant_work = 10  # The same for `_constant`.
    _formulas: Mapping[str, str] = {}  # By the name of a parameter.

    def __init__(self, /, **formulas: str | None) -> None:
        if given := checked_formulas(self, formulas):
            self._formulas = given

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls):
            cls.__init__ = taking_formulas(cls.__init__)  # type: ignore[method-assign]

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        """The hyperparameters, as a list of `Parameter`. By default there are none.

        Parameters
        ----------
        response
            As in `log_density`, for priors and starting values that follow the data's units.
        defaults
            `defaults.sd()` declares a standard deviation with the default prior.

        Examples
        --------
        >>> import inlavb
        >>> import numpy as np
        >>> class Logistic(inlavb.families.Family):
        ...     name = "logistic"
        ...
        ...     def parameters(self, response, defaults):
        ...         return [defaults.sd()]
        ...
        ...     def log_density(self, response, eta, values):
        ...         scale = values["sd"] * np.sqrt(3) / np.pi
        ...         half = (response.y - eta) / (2 * scale)
        ...         return -2 * np.logaddexp(half, -half) - np.log(scale)
        >>> inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"), Logistic(), method="laplace").hyper.index[0]
        'logistic.sd'
        """
        return []

    def validate(self, response: Response) -> None:
        """Refuse impossible observations, before the fit.

        Parameters
        ----------
        response
            As in `log_density`. `response.refuse(rows, problem, remedy)` raises an error that names the rows.

        Examples
        --------
        >>> import inlavb
        >>> class Positive(inlavb.families.Family):
        ...     def validate(self, response):
        ...         response.refuse(response.y <= 0, "is not positive", "Give values above 0.")
        """

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        """Each row's log density, with all its constants, in the shape of `eta`.

        Parameters
        ----------
        response
            The observed rows. `response.y` and `response.trials` are arrays with one value a row.
        eta : ndarray
            The linear predictor, with the rows on its last axis.
        values : dict
            The hyperparameters by name, as arrays that broadcast against `eta`.

        Examples
        --------
        >>> import inlavb
        >>> import numpy as np
        >>> class Geometric(inlavb.families.Family):
        ...     link = "log"
        ...
        ...     def log_density(self, response, eta, values):
        ...         return response.y * eta - (response.y + 1) * np.logaddexp(0, eta)
        >>> fit = inlavb.fit("SID74 ~ 1", inlavb.datasets.load("nc_sids"), Geometric())
        >>> fit.fitted["mean"].head(1).round().item()
        7.0
        """
        if type(self)._derivatives is Family._derivatives:
            raise InlavbError(f"The family {type(self).__name__} has no log_density(response, eta, values). Add one.")
        return self._derivatives(response, eta, values, 0)[0] + self._constant(response, values)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        """P(Y ≤ y) for each row. PIT values, quantile residuals and `Censored` responses need it.

        Parameters
        ----------
        response, eta, values
            As in `log_density`.

        Examples
        --------
        >>> import inlavb
        >>> import numpy as np
        >>> class Rayleigh(inlavb.families.Family):
        ...     def cdf(self, response, eta, values):
        ...         return -np.expm1(-(response.y**2) * np.exp(-2 * eta) / 2)
        """
        raise InlavbError(f"The family {self.name!r} has no cdf(response, eta, values), which PIT values need.")

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        """Each row's expectation and variance, with its trials and any extra zeros.

        `predict(scale="mean")`, `r2`, and response and Pearson residuals need them.

        Parameters
        ----------
        response, eta, values
            As in `log_density`, but `response.y` is not to be used.

        Examples
        --------
        >>> import inlavb
        >>> import numpy as np
        >>> class Rayleigh(inlavb.families.Family):
        ...     def moments(self, response, eta, values):
        ...         return np.exp(eta) * np.sqrt(np.pi / 2), np.exp(2 * eta) * (2 - np.pi / 2)
        """
        raise InlavbError(
            f"The family {self.name!r} has no moments(response, eta, values), so the expectation and variance of its "
            "response are unknown. Add that method, or use scale='observation' or scale='response'."
        )

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        """One new observation for each element of `eta`. `simulate` and `predict(scale="observation")` need it.

        Parameters
        ----------
        response, eta, values
            As in `log_density`, but `response.y` is not to be used.
        generator : numpy.random.Generator
            The source of all its randomness.

        Examples
        --------
        >>> import inlavb
        >>> import numpy as np
        >>> class Rayleigh(inlavb.families.Family):
        ...     def sample(self, response, eta, values, generator):
        ...         return generator.rayleigh(np.exp(eta))
        """
        raise InlavbError(
            f"The family {self.name!r} has no sample(response, eta, values, generator), so it cannot predict "
            "observations. Use scale='response' or scale='link'."
        )

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        """The log density less `_constant`, then its derivatives in η up to `order`, at most 3.

        Each has the shape of `eta`. Overflow may give -inf or NaN; the caller silences and handles it.
        """
        if not order:
            return [self.log_density(response, eta, values)]
        return differenced(lambda at: self.log_density(response, at, values), eta, 5e-3 * self._unit(response), order)

    def _joint_derivatives(
        self, response: Response, predictors: Array, values: Values, names: list[str], order: int
    ) -> list[Array] | None:
        """The log density less `_joint_constant`, and its derivatives in η and the predictors of `names`, if known.

        `predictors` has those on its first axis, and `values` the other parameters. Each degree has a table, with the
        derivatives on its first axis in the order of `monomials`. Without this they come from differences.
        """
        return None

    def _joint_constant(self, response: Response, values: Values, names: list[str]) -> Array | float:
        """What `_joint_derivatives` leaves out, which is free of all the predictors."""
        return 0.0

    def _joint_expected(
        self, response: Response, means: Array, root: Array, values: Values, names: list[str], order: int
    ) -> list[Array] | None:
        """The expectations of `_joint_derivatives`, if there is a quicker way to them than cubature.

        The predictors are normal. The first two axes of `root` hold a Cholesky factor of their covariance.
        """
        return None

    def _intercept_stands_for(self) -> Parameter | None:
        """The quantity that η stands for, if the intercept needs its prior for the posterior to be proper."""
        return None

    def _constant(self, response: Response, values: Values) -> Array | float:
        """The part of the log density that is free of η, which a mode search need not recompute."""
        return 0.0

    def _expected(
        self, response: Response, mean: Array, variance: Array, values: Values, order: int
    ) -> list[Array] | None:
        """The expectations of `_derivatives` for a normal η, if they have a closed form."""
        return None

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        """log P(Y ≤ y) and log P(Y > y). From `cdf`, the second has no digits left below 1e-16."""
        below = self.cdf(response, eta, values)
        return np.log(np.maximum(below, 1e-300)), np.log(np.maximum(1 - below, 1e-300))

    def _log_between(self, response: Response, low: Array, high: Array, eta: Array, values: Values) -> Array:
        """log P(low < Y ≤ high). One end of a row may be infinite, and a finite one lies within the support."""
        return log_between(lambda y: self._log_tails(replace(response, y=y), eta, values), low, high)

    def _has_mass(self, response: Response) -> Array:
        """Which rows' `log_density` is that of a probability."""
        return np.full(len(response.y), self._takes_trials or self._takes_exposure or self._categorical)

    def _choose_link(self, link: str, written_in: Collection[str] = ()) -> None:
        """For a constructor. `written_in` are any further links that the family's methods apply themselves."""
        if find_link(link, self._links).name != self._links[0]:
            self.link = link
            self._relink = link not in written_in

    def _bounded(self) -> "Family | None":
        """This family with a quadratic lower bound as its `_expected`, if it has one."""
        return None

    def _start(self, response: Response) -> Array:
        """A rough finite guess of each row's η, from its own observation."""
        return response.y if self._link is IDENTITY else np.zeros(len(response.y))

    def _unit(self, response: Response) -> float:
        """The size of a plausible change in η."""
        if self._link is not IDENTITY or len(response.y) < 2:
            return 1.0
        return float(np.std(response.y, ddof=1)) or 1.0

    def _bend_scale(self, values: Values) -> Array | float | None:
        """The change in η over which the log density's curvature changes, if hyperparameters set it. Else `_unit`."""
        return None

    def _columns(self) -> dict[str, Any]:
        """Options that are a column name or one number a row. Their values come back in `response.columns`."""
        return {}

    def _label_columns(self) -> list[str]:
        """The names of any columns of labels that its predictor reads, such as strata."""
        return []

    def _site_column(self) -> str | None:
        """The column whose labels come back in `response.site`, if rows are visits to sites."""
        return None

    def _joint_log_prior(self, response: Response, values: Values, defaults: Defaults) -> Array | float:
        """A factor of the prior that ties hyperparameters together. Here `values` have shape (batch,)."""
        return 0.0

    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        """For a survival family, the logs of the survival function and of the hazard."""
        raise NotImplementedError

    def _drift(self, response: Response) -> Drift | None:
        """How the level of η must move with the hyperparameters, if that depends on the response's units."""
        return None

    def _divisible(self) -> bool:
        """Whether a row's `_derivatives` are the same whichever other rows are with it."""
        return True

    def _reaches(self, response: Response) -> dict[str, Array]:
        """For a parameter that changes the `_derivatives` of only some rows, which they are."""
        return {}

    def _for_times(self) -> "Family":
        """The family to use if the response is `Surv(...)`."""
        return self

    def _notes(self) -> list[str]:
        """Sentences for the summary."""
        return []

    @property
    def _link(self) -> Link:
        return find_link(self.link)

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if not name.startswith("_")} | dict(self._formulas)
        options = ", ".join(f"{name}={value!r}" for name, value in given.items() if isinstance(value, str | int))
        return f"{type(self).__name__}({options})"


class Hooks:
    """What the package asks of a family beyond its public methods. `Family` documents each under an underscore.

    The underscores keep them out of a user's way: a subclass may have a `start` or a `unit` of its own.
    """

    takes_trials: bool
    takes_exposure: bool
    survival: bool
    takes_time_zero: bool
    categorical: bool
    has_intercept: bool
    has_predictor: bool
    hurdle: bool
    formulas: Mapping[str, str]
    quadratic: bool
    fitted_is_mean: bool
    has_edge: bool
    quick_expectation: bool
    ratio: str | None
    support: tuple[float, float]
    links: tuple[str, ...]
    relink: bool
    row_work: int
    constant_work: int
    link: Link
    derivatives: Callable[[Response, Array, Values, int], list[Array]]
    joint_derivatives: Callable[[Response, Array, Values, list[str], int], list[Array] | None]
    joint_constant: Callable[[Response, Values, list[str]], Array | float]
    joint_expected: Callable[[Response, Array, Array, Values, list[str], int], list[Array] | None]
    intercept_stands_for: Callable[[], Parameter | None]
    constant: Callable[[Response, Values], Array | float]
    expected: Callable[[Response, Array, Array, Values, int], list[Array] | None]
    log_between: Callable[[Response, Array, Array, Array, Values], Array]
    has_mass: Callable[[Response], Array]
    bounded: Callable[[], Family | None]
    start: Callable[[Response], Array]
    unit: Callable[[Response], float]
    bend_scale: Callable[[Values], Array | float | None]
    columns: Callable[[], dict[str, Any]]
    label_columns: Callable[[], list[str]]
    site_column: Callable[[], str | None]
    joint_log_prior: Callable[[Response, Values, Defaults], Array | float]
    log_survival: Callable[[Array, Array, Values], tuple[Array, Array]]
    drift: Callable[[Response], Drift | None]
    divisible: Callable[[], bool]
    reaches: Callable[[Response], dict[str, Array]]
    for_times: Callable[[], Family]
    notes: Callable[[], list[str]]

    def __init__(self, family: Family) -> None:
        self._family = family


for _name in Hooks.__annotations__:
    setattr(Hooks, _name, property(attrgetter(f"_family._{_name}")))


def hooks(family: Family) -> Hooks:
    return Hooks(family)


def with_formulas(family: Family, formulas: Mapping[str, str]) -> Family:
    """A copy with these formulas for its parameters, in place of its own."""
    family = copy(family)
    vars(family)["_formulas"] = dict(formulas)
    return family
