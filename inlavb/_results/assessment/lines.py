"""Each observed row's likelihood as a function of one normal number, which quadrature can integrate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.row_sites import RowSites
from inlavb._types import Array

# Takes some of the rows, and values of their number with θ and those rows on the last two axes.
OnLine = Callable[[Array, Array], Array]


@dataclass
class Lines:
    """By θ and observed row: the number's distribution, and the site on it.

    spare: the variance of any other part of the log-likelihood, which is normal and independent of the number.
    """

    sites: RowSites
    log_density: OnLine
    cdf: OnLine
    spare: Array | None = None


def predictor_lines(likelihood: Likelihood, theta: Array, members: Array, sites: RowSites) -> Lines:
    """The number is the row's own predictor."""
    values = likelihood.values(theta[members])
    return Lines(sites, partial(likelihood.log_density, values=values), partial(likelihood.cdf, values=values))
