"""The inverse Wishart form that each covariance prior takes under mean field."""

import numpy as np

from inlavb._types import Array
from inlavb.priors._covariance import CovariancePrior, HuangWand, InverseWishart, scale_matrix


def conjugate_form(prior: CovariancePrior, expected_precision: Array) -> tuple[float, Array]:
    """The degrees of freedom and the scale matrix, averaged over the best factors of any auxiliary variables."""
    order = len(expected_precision)
    if isinstance(prior, InverseWishart):
        return prior.df, scale_matrix(prior, order)
    assert isinstance(prior, HuangWand)
    rates = prior.nu * np.diag(expected_precision) + np.asarray(prior.scale) ** -2.0
    return prior.nu + order - 1, np.diag(prior.nu * (prior.nu + order) / rates)
