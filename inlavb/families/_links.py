"""Links: monotone maps from the linear predictor to the scale of `fitted`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from inlavb._errors import InlavbError, suggestion
from inlavb._types import Array

# The links that make sense for each range of a mean. A family is written in the first.
FOR_REALS: tuple[str, ...] = ("identity", "log", "sqrt", "inverse", "logit", "probit", "cloglog")
FOR_POSITIVES: tuple[str, ...] = ("log", "identity", "sqrt", "inverse")
FOR_PROPORTIONS: tuple[str, ...] = ("logit", "probit", "cloglog", "log", "identity")


@dataclass(frozen=True)
class Link:
    """domain: the predictors whose mean is in range. Beyond, `inverse` stays at the edge, and `forward` is NaN."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    domain: tuple[float, float] = (-np.inf, np.inf)

    @property
    def decreasing(self) -> bool:
        return self.name == "inverse"

    @property
    def transform(self) -> Callable[[Array], Array] | None:
        """`inverse`, or None if that changes nothing."""
        return None if self.name == "identity" and np.isinf(self.domain).all() else self.inverse


def _same(values: Array) -> Array:
    return values


def _cloglog(probability: Array) -> Array:
    return np.log(-np.log1p(-probability))


def _inverse_cloglog(eta: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(eta, 700)))


def _reciprocal(values: Array) -> Array:
    return 1 / values


IDENTITY = Link("identity", _same, _same)
LOG = Link("log", np.log, np.exp)
LOGIT = Link("logit", special.logit, special.expit)
PROBIT = Link("probit", special.ndtri, special.ndtr)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog)
_SQRT = Link("sqrt", np.sqrt, np.square)
_INVERSE = Link("inverse", _reciprocal, _reciprocal)
_LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, _SQRT, _INVERSE)}


def find_link(name: str, allowed: tuple[str, ...] = tuple(_LINKS)) -> Link:
    if not isinstance(name, str) or name not in allowed:
        raise InlavbError(f"There is no link {name!r} for this family. {suggestion(name, allowed)}")
    return _LINKS[name]


def domain_of(name: str, natural: str) -> tuple[float, float]:
    """The predictors that keep the mean within the range of a family's natural link."""
    if name in ("sqrt", "inverse") or (name, natural) == ("identity", "log"):
        return 0.0, np.inf
    if natural == "logit" and name in ("identity", "log"):
        return (0.0, 1.0) if name == "identity" else (-np.inf, 0.0)
    return -np.inf, np.inf


def bounded(link: Link, low: float, high: float) -> Link:
    """A link whose mean stops where the predictor leaves a domain."""
    forward = partial(_forward_within, link, low, high)
    return replace(link, forward=forward, inverse=partial(_inverse_within, link, low, high), domain=(low, high))


def _forward_within(link: Link, low: float, high: float, mean: Array) -> Array:
    eta = link.forward(mean)
    return np.where((low <= eta) & (eta < high), eta, np.nan)


def _inverse_within(link: Link, low: float, high: float, eta: Array) -> Array:
    return link.inverse(np.clip(eta, low, high))
