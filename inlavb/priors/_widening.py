"""A prior made wider or narrower, to see how much it decides."""

from dataclasses import replace
from functools import partial

import numpy as np

from inlavb._types import Array
from inlavb.priors._base import Density, Prior
from inlavb.priors._covariance import HuangWand, InverseWishart
from inlavb.priors._draws import prior_quantiles
from inlavb.priors._hyper import Hyper
from inlavb.priors._penalised import PCRange, PCSd
from inlavb.priors._standard import Flat, Gamma, HalfCauchy, InverseGamma, Normal, Uniform


def widened(hyper: Hyper, factor: float) -> Prior:
    """A prior for the hyperparameter's key that is `factor` times as wide. A flat or uniform one may stay as it is."""
    prior = hyper.prior
    match prior:
        case Flat():
            return prior
        case Normal():
            return replace(prior, sd=factor * prior.sd)
        case PCSd():
            return replace(prior, u=factor * prior.u)
        case PCRange():  # It is exponential in 1 / range.
            return replace(prior, r=prior.r / factor)
        case HalfCauchy() | HuangWand():
            return replace(prior, scale=np.multiply(factor, prior.scale).tolist())
        case InverseWishart():
            return replace(prior, scale=np.multiply(factor**2, prior.scale).tolist())
        case Gamma():  # Its mean stays.
            return Gamma(prior.shape / factor**2, prior.rate / factor**2)
        case InverseGamma():
            return InverseGamma(prior.shape / factor**2, prior.scale / factor**2)
        case Uniform():
            return _widened_uniform(prior, hyper, factor)
    return _stretched(hyper, factor)


def _widened_uniform(prior: Uniform, hyper: Hyper, factor: float) -> Uniform:
    """An end that is the parameter's own bound stays, so a prior over the whole of a correlation's range does."""
    at_low = prior.low <= hyper.parameter.low
    at_high = prior.high >= hyper.parameter.high
    if at_low and at_high:
        return prior
    pivot = hyper.parameter.low if at_low else hyper.parameter.high if at_high else (prior.low + prior.high) / 2
    return Uniform(pivot + factor * (prior.low - pivot), pivot + factor * (prior.high - pivot))


def _stretched(hyper: Hyper, factor: float) -> Density:
    """Any other prior is stretched on the log or logit scale: about its corner if it has one, or else its median."""
    corner = hyper.corner  # The same corner keeps the same θ.
    centre = 0.0 if corner else float(prior_quantiles(hyper, np.array([0.5]))[0])
    function = partial(_stretched_density, hyper, centre, factor)
    return Density(f"{hyper.prior!r}, {factor:g} times as wide", function, corner)


@np.errstate(all="ignore")
def _stretched_density(hyper: Hyper, centre: float, factor: float, value: Array) -> Array:
    theta = hyper.range.theta(value)
    inner = centre + (theta - centre) / factor
    return hyper.log_prior(inner[:, None]) - np.log(factor) - hyper.range.log_slope(theta)
