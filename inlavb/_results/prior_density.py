"""The prior density of a named quantity, to draw beside its posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np

from inlavb._assembly.assemble import Assembly
from inlavb._types import Array
from inlavb.priors._base import law
from inlavb.priors._hyper import POWERS, Hyper, addresses
from inlavb.priors._standard import Flat, Normal


def prior_density(assembly: Assembly, name: str) -> Callable[[Array], Array] | None:
    """None for a flat prior, and for a part of a matrix, whose own prior has no simple form."""
    for hyper in assembly.model.hypers.free:
        if name in addresses(hyper.name) and type(hyper) is Hyper:
            power = POWERS[addresses(hyper.name)[name]]
            return None if isinstance(hyper.prior, Flat) else partial(_of_hyper, hyper, power)
    prior = assembly.priors.get(name)
    return partial(_of_coefficient, prior) if isinstance(prior, Normal) else None


def _of_coefficient(prior: Normal, x: Array) -> Array:
    return np.exp(law(prior).log_density(x))


@np.errstate(all="ignore")
def _of_hyper(hyper: Hyper, power: int, x: Array) -> Array:
    value = x ** (1 / power)
    theta = hyper.range.theta(value)
    density = np.exp(hyper.log_prior(theta[:, None]) - hyper.range.log_slope(theta))
    return np.nan_to_num(density / np.abs(power * value ** (power - 1)))
