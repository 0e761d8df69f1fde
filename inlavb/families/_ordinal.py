"""Ordered categories."""

import math
from itertools import pairwise

import numpy as np

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, by_rows, rescaled
from inlavb.families._links import find_link
from inlavb.families._logistic import logistic_between
from inlavb.families._response import Response
from inlavb.families._tails import BY_LINK
from inlavb.priors._base import Density, Parameter
from inlavb.priors._defaults import Defaults

_CONCENTRATION = 3
_MOST_CLASSES = 20
# Its density is in `_joint_log_prior`.
_DIRICHLET = Density(f"Dirichlet({_CONCENTRATION}) on the class probabilities", np.zeros_like)


class Ordinal(Family):
    r"""Classes in order, by cumulative probabilities. The response holds numbers or ordered categories.

    .. math:: P(y \le k) = F(\text{cut}_k - \eta)

    The cut points `ordinal.cut1`, `ordinal.cut2` and so on take the place of the intercept. Their default prior is
    flat, in increasing order. `fitted` is the latent score η, and `predict(data, "probability")` gives each class's
    probability.

    Parameters
    ----------
    cumulative : {"logit", "probit"}
        F is the logistic distribution function, for proportional odds, or the normal one.

    References
    ----------
    McCullagh (1980).

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> fit = inlavb.fit("edema ~ np.log2(bili)", pbc, "ordinal", method="laplace")
    >>> fit.fixed["mean"].round(1).to_dict()
    {'np.log2(bili)': 0.5}
    """

    name = "ordinal"
    _categorical = True
    _has_intercept = False
    _row_work = 50
    _constant_work = 30

    def __init__(self, *, cumulative: str = "logit") -> None:
        self.cumulative = find_link(cumulative, ("logit", "probit")).name
        self._ratio = "odds ratio" if cumulative == "logit" else None

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        counts = np.bincount(response.y.astype(np.intp), minlength=_count(response)) + 0.5
        cuts = find_link(self.cumulative).forward(np.cumsum(counts)[:-1] / counts.sum())
        prior = _DIRICHLET if defaults.r_inla else priors.Flat()
        return [
            Parameter(f"cut{k}", prior, float(cut), low=-math.inf, _in_order=k > 1) for k, cut in enumerate(cuts, 1)
        ]

    def validate(self, response: Response) -> None:
        count = _count(response)
        if count < 2:
            raise InlavbError(f"The response {response.name!r} has only one class. 'ordinal' needs at least two.")
        if count > _MOST_CLASSES:
            raise InlavbError(
                f"The response {response.name!r} has {count:,} classes, and 'ordinal' takes up to {_MOST_CLASSES}. "
                "Merge neighbouring classes, or use a continuous family such as 'gaussian'."
            )

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        ends = _ends(values, _count(response))
        return find_link(self.cumulative).inverse(ends[..., response.y.astype(np.intp) + 1] - eta)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        """Of the classes' own numbers, or else of their places from 0, as for a predicted observation."""
        levels = np.asarray(response.levels)
        scores = levels.astype(float) if levels.dtype.kind in "iuf" else np.arange(len(levels))
        chances = np.stack(np.broadcast_arrays(*self._class_probabilities(eta, values, len(scores))), axis=-1)
        mean = chances @ scores
        return mean, np.vecdot(chances, (scores - mean[..., None]) ** 2)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        score = eta + BY_LINK[self.cumulative].from_log_sf(-generator.standard_exponential(eta.shape))
        return sum((score > cut for cut in values.values()), np.zeros(eta.shape))

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        standard, y, count = BY_LINK[self.cumulative], response.y.astype(np.intp), _count(response)
        ends = _ends(values, count)
        if self.cumulative == "logit":
            # The probability factors into passing the cut below, missing the one above, and a part free of η.
            terms = logistic_between(eta - ends.take(y, axis=-1), eta - ends.take(y + 1, axis=-1), order)
            terms[0] += np.log(-np.expm1(ends[..., :-1] - ends[..., 1:])).take(y, axis=-1)
            return terms
        first, last = y == 0, y == count - 1

        def z(side: int, rows: Array, part: Array) -> Array:
            return ends.take(y[rows] + side, axis=-1) - part

        def between(rows: Array, part: Array) -> Terms:
            return standard.log_between(z(0, rows, part), np.diff(ends).take(y[rows], axis=-1), order)

        pieces = [
            (first, lambda rows, part: standard.log_cdf(z(1, rows, part), order)),
            (last, lambda rows, part: standard.log_sf(z(0, rows, part), order)),
            (~(first | last), between),
        ]
        return rescaled(by_rows(eta, order, pieces), -1.0)

    def _reaches(self, response: Response) -> dict[str, Array]:
        return {f"cut{k}": (response.y == k - 1) | (response.y == k) for k in range(1, _count(response))}

    def _constant(self, response: Response, values: Values) -> Array:
        ends = _ends(values, _count(response))
        ordered = (ends[..., 1:] > ends[..., :-1]).all(axis=-1, keepdims=True)
        return np.where(ordered, 0.0, -np.inf)

    def _joint_log_prior(self, response: Response, values: Values, defaults: Defaults) -> Array:
        count, values = _count(response), {name: cut[:, None] for name, cut in values.items()}
        log_prior = self._constant(response, values)
        if defaults.r_inla:
            with np.errstate(divide="ignore"):
                logs = np.log(np.maximum(self._class_probabilities(np.zeros(1), values, count), 0)).sum(axis=0)
            slopes = sum(BY_LINK[self.cumulative].log_pdf(cut, 0)[0] for cut in values.values())
            constant = math.lgamma(count * _CONCENTRATION) - count * math.lgamma(_CONCENTRATION)
            log_prior = log_prior + constant + (_CONCENTRATION - 1) * logs + slopes
        return log_prior[:, 0]

    def _class_probabilities(self, eta: Array, values: Values, count: int) -> list[Array]:
        """The probability of each of the `count` classes, from the lowest."""
        cdf = find_link(self.cumulative).inverse
        ends = [np.array(-np.inf), *(values[f"cut{k}"] - eta for k in range(1, count)), np.array(np.inf)]
        # In the upper tail, the mirror image keeps the digits.
        tails = pairwise((end, cdf(end), cdf(-end)) for end in ends)
        return [np.where(a + b > 0, over_a - over_b, to_b - to_a) for (a, to_a, over_a), (b, to_b, over_b) in tails]

    def _start(self, response: Response) -> Array:
        return np.zeros(len(response.y))

    def _unit(self, response: Response) -> float:
        return 1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}(cumulative={self.cumulative!r})"


def _count(response: Response) -> int:
    assert response.levels is not None
    return len(response.levels)


def _ends(values: Values, count: int) -> Array:
    """The cut points between −∞ and ∞, along the last axis."""
    cuts = [values[f"cut{k}"] for k in range(1, count)]
    ends = np.empty((*np.broadcast(*cuts).shape[:-1], count + 1))
    ends[..., 0] = -np.inf
    ends[..., -1] = np.inf
    for place, cut in enumerate(cuts, 1):
        ends[..., place : place + 1] = cut
    return ends


def class_probabilities(family: Ordinal, eta: Array, values: Values, count: int) -> list[Array]:
    return family._class_probabilities(eta, values, count)
