"""Excess hazard: a row dies at the rate h + λ, where λ is its population's known rate (Estève and others 1990).

The population's cumulative hazard is a constant, which is left out. So only a death's term changes: log h becomes
log(h + λ), which adds −log p, for the chance p = h / (h + λ) that the death is an excess one.

The likelihood does not vanish with h, so under a flat intercept there would be no posterior. The prior therefore has
one more factor, the geometric mean of p over the deaths. It is flat where the excess dominates, is flat in h and not
in log h where it does not, and has no units. It is worth one death known to be an excess one.
"""

from numbers import Real
from typing import Any

import numpy as np

from inlavb._errors import InlavbError, name_rows, warn
from inlavb._types import Array
from inlavb.families._calculus import Terms, composed
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response

RATE = "expected rate"  # Its key in `Response.columns`.
NOTE = (
    "The hazard is the excess over the expected rate, and curves are net survival. The excess has a weak prior, worth "
    "one excess death."
)
# Expected deaths for each one seen. A rate at exit overstates the rate over a long follow-up, but seldom threefold.
_TOO_MANY = 5


def read_expected(expected: Any) -> Any:
    is_number = isinstance(expected, Real) and not isinstance(expected, bool)
    if not (expected is None or isinstance(expected, str) or is_number or np.ndim(expected) == 1):
        raise InlavbError(
            f"expected={expected!r:.60} must be the name of a column with the population's death rate at each row's "
            "exit, or one rate a row. Merge the life table into the data first."
        )
    return expected


def columns(expected: Any) -> dict[str, Any]:
    return {} if expected is None else {RATE: expected}


def validate_rates(response: Response) -> None:
    rate = response.columns.get(RATE)
    if rate is None:
        return
    if (negative := rate < 0).any():
        rows = np.flatnonzero(negative) if response.labels is None else response.labels[negative]
        raise InlavbError(f"The expected rate is negative in {name_rows(rows)}. Give death rates, from 0 up.")
    if response.upper is None:
        return
    response.refuse(
        np.isfinite(response.upper) & (response.upper > response.y),
        "is interval censored",
        "expected= gives the population's rate at one time, so it takes exact times of death and right censoring only.",
    )
    deaths = np.count_nonzero(response.upper == response.y)
    expected = rate @ (response.y - (0 if response.entry is None else response.entry))
    if expected > _TOO_MANY * (deaths + 1):
        unit = f", which is {response.unit}" if response.unit else ""
        warn(
            f"The expected rates imply about {expected:,.0f} deaths, but {response.name!r} has {deaths:,}. Give rates "
            f"for one person and one unit of its time{unit}: divide a yearly rate by 365.25 if time is in days."
        )


def refuse_cdf(response: Response) -> None:
    if RATE in response.columns:
        raise InlavbError(
            "PIT values and quantile residuals need the population's rate throughout follow-up, and expected= gives "
            "it only at the exit. Compare excess hazard models by WAIC or CPO."
        )


def doubted_share(deaths: Array) -> float:
    """The share of each death that may be the population's. The rest, one death in all, is the prior's factor."""
    return 1 - 1 / max(int(deaths.sum()), 1)


def proportional(log_hazard: Array, order: int) -> Terms:
    """A log hazard that is η plus a constant, with its derivatives."""
    return [log_hazard, *(np.broadcast_to(slope, log_hazard.shape) for slope in (1.0, 0.0, 0.0)[:order])]


def gain(log_hazard: Terms, rate: Array, share: float) -> Terms:
    """What a positive expected rate adds to the log-likelihood of a death, with its derivatives in η."""
    odds = log_hazard[0] - np.log(rate)
    log_chance = composed(logistic_counts(1.0, 0.0, odds, len(log_hazard) - 1), log_hazard)
    return [-share * term for term in log_chance]
