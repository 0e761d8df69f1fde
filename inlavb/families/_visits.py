"""Repeated visits to sites, each of which has a hidden number N of things to detect.

Given N, a visit's response is Binomial(N · trials, p), and s = logit p. Summing N out leaves, for each site,

    log p(y) = Σ yⱼ sⱼ + G(η + Σ trialsⱼ log(1 − pⱼ)) + c(η),

where G is the cumulant function of N given the responses, and −c is that of N alone.
"""

from typing import ClassVar

import numpy as np

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms
from inlavb.families._formulas import checked_formulas
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class RepeatedVisits(Family):
    """Its public methods are for one visit alone. The likelihood joins a site's visits through `site_terms`."""

    _state: ClassVar[str]  # What η is about, for a message.
    _row_work = 60

    def __init__(self, *, site: str | None = None, detection: str = "~ 1") -> None:
        self.site = site
        self.detection = detection
        self._formulas = checked_formulas(self, {"detection": detection or "~ 1"})

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [Parameter("detection", priors.Uniform(0, 1), 0.5, high=1)]

    def validate(self, response: Response) -> None:
        if not isinstance(self.site, str):
            raise InlavbError(
                f"The family {self.name!r} needs the name of the column that says which site a row is a visit to, as "
                f"in family=families.{type(self).__name__}(site='plot', detection='~ 1')."
            )
        if response.ends is not None:
            raise InlavbError(f"The family {self.name!r} takes no Censored(...). Make an unknown visit's response NaN.")

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        sites = np.arange(len(response.y)) if response.site is None else response.site
        _, firsts, codes = np.unique(sites, return_index=True, return_inverse=True)
        numbers = self._draw_state(eta[..., firsts], generator)[..., codes] * response.trials
        return generator.binomial(np.minimum(numbers, 1e18).astype(np.int64), values["detection"]).astype(float)

    def _label_columns(self) -> list[str]:
        return [self.site] if isinstance(self.site, str) else []

    def _site_column(self) -> str | None:
        return self.site if isinstance(self.site, str) else None

    def _draw_state(self, eta: Array, generator: np.random.Generator) -> Array:
        raise NotImplementedError

    def _given_visits(self, y: Array, trials: Array, tilt: Array, order: int) -> Terms:
        """G and its derivatives. `y` and `trials` have visits by sites, and `tilt` has the sites on its last axis."""
        raise NotImplementedError

    def _alone(self, eta: Array, order: int) -> Terms:
        """c and its derivatives."""
        raise NotImplementedError


def site_terms(family: RepeatedVisits, y: Array, trials: Array, tilt: Array, order: int) -> Terms:
    return family._given_visits(y, trials, tilt, order)


def state_terms(family: RepeatedVisits, eta: Array, order: int) -> Terms:
    return family._alone(eta, order)


def state_name(family: RepeatedVisits) -> str:
    return family._state
