"""Successes out of a known number of trials."""

import numpy as np
from scipy import special

from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import rescaled
from inlavb.families._links import FOR_PROPORTIONS
from inlavb.families._log_tails import Tails, beta_tails
from inlavb.families._logistic import logistic_counts
from inlavb.families._logistic_normal import bounded_counts, expected_counts
from inlavb.families._response import Response
from inlavb.families._special import log_choose
from inlavb.families._tails import BY_LINK


class Binomial(Family):
    r"""Successes out of n `trials`, or a response of 0 and 1. Its name is "binomial" or "bernoulli".

    .. math:: P(y) = \binom{n}{y} \mu^y (1 - \mu)^{n - y}, \qquad \text{link}(\mu) = \eta

    The response may also be `cbind(successes, failures)`. There is no hyperparameter.

    Parameters
    ----------
    link : str
        Of μ: "logit", "probit", "cloglog", "log" or "identity".

    References
    ----------
    McCullagh and Nelder (1989), chapter 4.

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> fit = inlavb.fit("hepato ~ np.log2(bili)", pbc, "binomial", method="vbc")
    >>> fit.ratios()["q0.5"].round().item()  # The odds of an enlarged liver, for twice the bilirubin.
    2.0
    """

    name = "binomial"
    _takes_trials = True
    _fitted_is_mean = True
    _quick_expectation = False
    _links = FOR_PROPORTIONS
    _support = (0.0, np.inf)

    def __init__(self, *, link: str = "logit") -> None:
        self.link = link
        self._choose_link(link, written_in=BY_LINK)
        self._ratio = {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(link)

    @property
    def _row_work(self) -> int:  # type: ignore[override]
        return 30 if self.link == "logit" else 80

    def validate(self, response: Response) -> None:
        require_successes(response)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        failures = response.trials - response.y
        failing = np.exp(BY_LINK[self.link].log_sf(eta, 0)[0])
        return np.where(failures > 0, special.betainc(np.maximum(failures, 1), response.y + 1, failing), 1.0)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean = response.trials * self._link.inverse(eta)
        return mean, mean * np.exp(BY_LINK[self.link].log_sf(eta, 0)[0])

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return generator.binomial(response.trials.astype(np.int64), self._link.inverse(eta)).astype(float)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        y, failures, standard = response.y, response.trials - response.y, BY_LINK[self.link]
        if self.link == "logit":
            return logistic_counts(y, failures, eta, order)
        if self.link == "probit" and (response.trials == 1).all():  # By symmetry, one tail serves both outcomes.
            sign = 2 * y - 1
            return rescaled(standard.log_cdf(sign * eta, order), sign)
        # A tail that has overflowed must not spoil the rows that do not use it.
        tails = zip(standard.log_cdf(eta, order), standard.log_sf(eta * (failures > 0), order), strict=True)
        return [y * success + failures * failure for success, failure in tails]

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        standard = BY_LINK[self.link]
        logit = standard.log_sf(eta, 0)[0] - standard.log_cdf(eta, 0)[0]
        return beta_tails(response.trials - response.y, response.y + 1, logit)

    def _constant(self, response: Response, values: Values) -> Array | float:
        return log_choose(response.trials, response.y) if (response.trials > 1).any() else 0.0

    def _expected(
        self, response: Response, mean: Array, variance: Array, values: Values, order: int
    ) -> list[Array] | None:
        # Quadrature is quicker for narrow predictors. The mixture's error is absolute, so it grows with the trials.
        if self.link != "logit" or not (variance > 0.25).any() or response.trials.max() > 1e4:
            return None
        return expected_counts(response.y, response.trials, mean, variance, order)

    def _bounded(self) -> Family | None:
        return _BoundedBinomial() if self.link == "logit" else None

    def _start(self, response: Response) -> Array:
        return self._link.forward((response.y + 0.5) / (response.trials + 1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link={self.link!r})"


class _BoundedBinomial(Binomial):
    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> list[Array]:
        return bounded_counts(response.y, response.trials, mean, variance)[: order + 1]


def require_successes(response: Response) -> None:
    """Refuse anything but a whole number of successes out of a whole number of trials."""
    trials = response.trials
    remedy = "Give trials= as whole numbers, none of them negative."
    response.refuse((trials < 0) | (trials != np.round(trials)), "has an impossible number of trials", remedy)
    response.require_counts()
    remedy = "Code a binary response as 0 and 1, or give each row's number of trials as trials=."
    response.refuse(response.y > trials, "is above its number of trials", remedy)
