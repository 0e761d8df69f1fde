"""The prior of an intercept that stands for a parameter, such as the logit of a probability."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._model.likelihood.several.parameters import Varying
from inlavb.priors._base import Density, Parameter, Prior, unit_of
from inlavb.priors._hyper import CorneredRange, Hyper, Range
from inlavb.priors._standard import Flat, Normal

_SDS_A_UNIT = 3  # Of the normal prior of an unbounded parameter, in one plausible change of it.


@dataclass(frozen=True)
class Level:
    """The parameter keeps its default prior where the covariates are at their means, so their zeros do not matter."""

    hyper: Hyper
    varying: Varying

    @classmethod
    def of(cls, parameter: Parameter) -> "Level":
        declared_unit = unit_of(parameter)
        parameter = replace(parameter, _unit=None)  # Coefficients are in the parameter's own units.
        hyper = Hyper(parameter.name, parameter)
        if isinstance(hyper.range, CorneredRange):  # Newton's method could not settle on the corner.
            rounded = Normal(hyper.range.centre, 1, scale="internal")
            hyper = Hyper(parameter.name, replace(parameter, prior=rounded))
        unbounded = hyper.range == Range(-np.inf, np.inf) and isinstance(hyper.prior, Normal)
        unit = hyper.prior.sd / _SDS_A_UNIT if unbounded else 1.0  # type: ignore[attr-defined]
        return cls(hyper, Varying(hyper.range, declared_unit or unit, float(hyper.initial[0])))

    @property
    def prior(self) -> Prior:
        """What the intercept's prior is listed as. Its density is in a block of its own."""
        if isinstance(self.hyper.prior, Flat):
            return self.hyper.prior
        return OfLevel(f"{self.hyper.prior!r} for the {self.hyper.key} at the covariates' means", np.zeros_like)


@dataclass(frozen=True, repr=False)
class OfLevel(Density):
    """It adds nothing to the coefficients' own precision."""
