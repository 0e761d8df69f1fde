"""What the criteria need to know of each observed row."""

from dataclasses import dataclass

from inlavb._types import Array


@dataclass
class Pointwise:
    """For each observed row, with ℓ its log-likelihood: E ℓ, Var ℓ, log E exp ℓ, and ℓ at the posterior mean.

    doubtful: where leaving the row out is beyond the method, for the `reason` given.
    """

    mean: Array
    variance: Array
    log_mean: Array
    at_mean: Array
    log_cpo: Array
    pit: Array
    doubtful: Array
    reason: str
