"""Links: increasing maps from the linear predictor to the scale of `fitted`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._errors import InlavbError, suggestion
from inlavb._types import Array


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


def _same(values: Array) -> Array:
    return values


def _cloglog(probability: Array) -> Array:
    return np.log(-np.log1p(-probability))


def _inverse_cloglog(eta: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(eta, 700)))


IDENTITY = Link("identity", _same, _same)
LOG = Link("log", np.log, np.exp)
LOGIT = Link("logit", special.logit, special.expit)
PROBIT = Link("probit", special.ndtri, special.ndtr)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog)
_LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}


def find_link(name: str, allowed: tuple[str, ...] = tuple(_LINKS)) -> Link:
    if not isinstance(name, str) or name not in allowed:
        raise InlavbError(f"There is no link {name!r} for this family. {suggestion(name, allowed)}")
    return _LINKS[name]
