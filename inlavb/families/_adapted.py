"""A family that changes one thing about another: its link, or what is known of its observations."""

from typing import Any

import numpy as np

from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

# The hooks that say what kind of response a family has, and which of its options read the data. None of them takes η.
_KEPT = (
    *("takes_trials", "takes_exposure", "survival", "categorical", "has_intercept", "fitted_is_mean", "support"),
    *("ratio", "constant_work", "columns", "label_columns", "joint_log_prior", "has_mass"),
    *("formulas", "has_predictor", "hurdle", "notes", "divisible", "has_edge"),
)


class Adapted(Family):
    """It passes on all but the likelihood itself. `declared` is the family as the user gave it."""

    def __init__(self, inner: Family, declared: Family) -> None:
        self.inner = inner
        self.declared = declared
        self.name = declared.name
        self.link = inner.link
        own = hooks(inner)
        vars(self).update({f"_{name}": getattr(own, name) for name in _KEPT})

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return self.inner.parameters(response, defaults)

    def validate(self, response: Response) -> None:
        self.inner.validate(response)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return self.inner.cdf(response, self._inner_predictor(response, eta), values)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return self.inner.moments(response, self._inner_predictor(response, eta), values)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return self.inner.sample(response, self._inner_predictor(response, eta), values, generator)

    def _inner_predictor(self, response: Response, eta: Array) -> Array:
        return eta

    def __repr__(self) -> str:
        return repr(self.declared)


def declared(family: Family) -> Any:
    """The family as the user gave it."""
    return family.declared if isinstance(family, Adapted) else family
