"""Classes in no order."""

import math

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._response import Response
from inlavb.families._several import monomials
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_MOST_CLASSES = 20  # A row's work grows with the cube of their number.
_UNSEEN_SD = 3.0  # Of the log odds of a class that only rows with no weight have.


class Categorical(Family):
    r"""Classes in no order, by the multinomial logit. The response holds labels, numbers or categories.

    .. math:: P(y = k) = e^{\eta_k} \Big/ \sum_l e^{\eta_l}

    The first class is the reference, with η = 0: the first category of a `pd.Categorical`, or else the least label.
    Each other class has the formula's coefficients and terms under its own name, as in `b:Intercept` and `b:site.sd`,
    with the usual default priors. `(1 | p | site)` correlates a group's effects across the classes.

    `predict` gives each class's probability, and `predict(data, parameter="b")` one class's log odds.

    Parameters
    ----------
    **formulas : str
        By the name of a class, a formula to use for it in place of the main one.

    References
    ----------
    Agresti (2013), chapter 8.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("celltype ~ age", veteran, "categorical")
    >>> fit.predict(veteran[:1], "probability")["mean"].size
    4
    """

    name, link = "categorical", "logit"
    _categorical = True
    _has_predictor = False
    _ratio = "odds ratio"
    _row_work = 60

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        counts = np.bincount(response.y.astype(np.intp), minlength=len(response.levels or ()))
        # A flat prior needs rows of both the class and the reference.
        proper = priors.Normal(0, _UNSEEN_SD)
        guesses = np.log((counts[1:] + 0.5) / (counts[0] + 0.5))
        return [
            Parameter(name, priors.Flat() if count and counts[0] else proper, guess, low=-math.inf, _unit=1.0)
            for name, count, guess in zip(_names(response), counts[1:], guesses)
        ]

    def validate(self, response: Response) -> None:
        if response.ends is not None:
            raise InlavbError("Classes in no order have no ranges, so 'categorical' takes no Censored(...).")
        count = len(response.levels or ())
        if count < 2:
            raise InlavbError(f"The response {response.name!r} has only one class. 'categorical' needs at least two.")
        if count > _MOST_CLASSES:
            raise InlavbError(
                f"The response {response.name!r} has {count:,} classes, and 'categorical' takes up to {_MOST_CLASSES}. "
                "Merge the rare ones, or use another family if it is a measurement."
            )

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        return _of_observed(special.log_softmax(_log_odds(response, eta, values), axis=0), response)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        """In the order of the classes, which is arbitrary. Randomised, it is uniform in any order."""
        return _of_observed(np.cumsum(chances(response, eta, values), axis=0), response)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        raise InlavbError(
            f"The classes of {response.name!r} have no order, and so no expectation or variance. Use "
            "predict(data, 'probability'), or residuals('quantile')."
        )

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        ends = np.cumsum(chances(response, eta, values)[:-1], axis=0)
        return np.sum(generator.random(ends.shape[1:]) > ends, axis=0, dtype=float)

    def _joint_derivatives(
        self, response: Response, predictors: Array, values: Values, names: list[str], order: int
    ) -> list[Array]:
        """After the first, they are minus the cumulants of the classes' indicators."""
        logs = special.log_softmax(np.concatenate([np.zeros_like(predictors[:1]), predictors]), axis=0)
        shares = np.exp(logs[1:])
        lead = [1] * (predictors.ndim - 2)
        tables = [_of_observed(logs, response)[None]]
        if order:
            tables.append((response.y == np.arange(1, len(logs)).reshape(-1, *lead, 1)) - shares)
        if order > 1:
            first, second = monomials(len(names), 2).T
            tables.append(shares[first] * (shares[second] - (first == second).reshape(-1, *lead, 1)))
        if order > 2:
            first, second, third = monomials(len(names), 3).T
            low, high = (same.reshape(-1, *lead, 1) for same in (first == second, second == third))
            middle, last = shares[second], shares[third]
            tables.append(
                shares[first] * (low * last + high * middle - (low & high) * (1 - middle) - 2 * middle * last)
            )
        return tables

    def _start(self, response: Response) -> Array:
        return np.zeros(len(response.y))


def chances(response: Response, eta: Array, values: Values) -> Array:
    """The classes' probabilities, on the first axis."""
    return special.softmax(_log_odds(response, eta, values), axis=0)


def _names(response: Response) -> list[str]:
    return [str(level) for level in response.levels or ()][1:]


def _log_odds(response: Response, eta: Array, values: Values) -> Array:
    return np.stack(np.broadcast_arrays(np.zeros(eta.shape), *(values[name] for name in _names(response))))


def _of_observed(by_class: Array, response: Response) -> Array:
    codes = np.broadcast_to(response.y.astype(np.intp), (1, *by_class.shape[1:]))
    return np.take_along_axis(by_class, codes, axis=0)[0]
