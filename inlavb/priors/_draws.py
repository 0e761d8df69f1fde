"""Draws of a hyperparameter from its prior, on the scale θ."""

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._anisotropy import Anisotropy
from inlavb.priors._covariance import Covariance, HuangWand, InverseWishart, scale_matrix
from inlavb.priors._hyper import Hyper

_GRID = 4001
_REACH = 60.0  # In θ. A log or a logit beyond it is no usable number.
_UNBOUNDED_REACH = 1e12
_TAIL = 1e-9  # The mass at either end that each finer grid leaves out.
_REFINEMENTS = 4


def draw_from_prior(hyper: Hyper, count: int, generator: np.random.Generator) -> Array:
    """Of shape (count, hyper.size)."""
    if isinstance(hyper, Covariance):
        return hyper.theta(_draw_matrices(hyper, count, generator))
    if isinstance(hyper, Anisotropy):
        return generator.normal(0, hyper.prior.sd, (count, hyper.size))
    return prior_quantiles(hyper, generator.random(count))[:, None]


@np.errstate(all="ignore")
def prior_quantiles(hyper: Hyper, levels: Array) -> Array:
    """From the density on a grid that closes in on its mass, so that any prior serves."""
    reach = _UNBOUNDED_REACH if hyper.range.high == -hyper.range.low == np.inf else _REACH
    low, high = np.arcsinh([-reach, reach])
    for _ in range(_REFINEMENTS):
        edges = np.linspace(low, high, _GRID)
        middles = (edges[1:] + edges[:-1]) / 2
        logs = hyper.log_prior(np.sinh(middles)[:, None]) + np.log(np.cosh(middles))
        logs[~np.isfinite(logs)] = -np.inf
        masses = np.r_[0, np.cumsum(np.exp(logs - logs.max()))]
        masses /= masses[-1]
        first, last = np.searchsorted(masses, [_TAIL, 1 - _TAIL])
        low, high = edges[max(first - 2, 0)], edges[min(last + 1, _GRID - 1)]
    return np.sinh(np.interp(levels, masses, edges))


def _draw_matrices(hyper: Covariance, count: int, generator: np.random.Generator) -> Array:
    """Inverse Wishart matrices by Bartlett's decomposition. Huang and Wand's have a random diagonal scale."""
    prior, order = hyper.prior, hyper.order
    if isinstance(prior, HuangWand):
        df = prior.nu + order - 1
        diagonal = 2 * prior.nu * generator.gamma(0.5, np.square(prior.scale), (count, order))
        roots = np.sqrt(diagonal)[:, :, None] * np.eye(order)
    elif isinstance(prior, InverseWishart):
        df = prior.df
        roots = np.linalg.cholesky(scale_matrix(prior, order))
    else:
        raise InlavbError(f"The prior {prior!r} of {hyper.name!r} cannot be drawn from. Use HuangWand.")
    bartlett = np.tril(generator.standard_normal((count, order, order)), -1)
    bartlett[:, np.arange(order), np.arange(order)] = np.sqrt(
        generator.chisquare(df - np.arange(order), (count, order))
    )
    factors = roots @ np.linalg.inv(bartlett).mT
    matrices = factors @ factors.mT
    return matrices * (1 + 1e-12 * np.eye(order))  # Rounding must not make a nearly singular one indefinite.
