"""The two sets of default priors."""

from dataclasses import dataclass

from inlavb.priors._base import Parameter, Prior
from inlavb.priors._penalised import PCSd
from inlavb.priors._standard import Gamma

_R_INLA_PRECISION = Gamma(1, 5e-5)


@dataclass(frozen=True)
class Defaults:
    """Which defaults to use, and the size of a plausible effect, which keeps the weak ones free of units."""

    r_inla: bool
    scale: float = 1.0

    def sd(self, name: str = "sd", r_inla: Prior = _R_INLA_PRECISION) -> Parameter:
        """A standard deviation. `r_inla` is R-INLA's prior for its precision."""
        if self.r_inla:
            return Parameter(name, r_inla, self.scale / 2, prior_on="precision")
        return self.weak_sd(name)

    def weak_sd(self, name: str = "sd") -> Parameter:
        """A standard deviation for which R-INLA has no default."""
        return Parameter(name, PCSd(3 * self.scale, 0.01), self.scale / 2)
