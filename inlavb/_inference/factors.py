"""The mean-field factor of one hyperparameter: exact on a grid that follows it, whatever its prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._hyper import Hyper

_WARP = 0.25
_NARROW, _WIDE = np.linspace(-6, 6, 17), np.linspace(-10, 10, 81)  # The second reaches 24 sds, for a long tail.


class Factor(Protocol):
    """A distribution of one hyperparameter's coordinates of θ."""

    @property
    def location(self) -> Array:
        """Where it lies, in θ."""

    @property
    def spread(self) -> Array:
        """Roughly each coordinate's sd."""

    @property
    def rule(self) -> tuple[Array, Array]:
        """A few points and their masses, to take expectations with."""

    @property
    def share(self) -> float:
        """What it adds to the ELBO: minus its divergence from the prior."""

    def moved(self, location: Array) -> "Factor":
        """The same shape at another place."""

    def draw(self, count: int, generator: np.random.Generator) -> Array: ...

    def marginals(self, generator: np.random.Generator) -> list[Marginal]: ...


@dataclass(frozen=True)
class GridFactor:
    """A normalised log density at points, each of which stands for its width."""

    hyper: Hyper
    points: Array
    widths: Array
    logs: Array

    @classmethod
    def initial(cls, hyper: Hyper) -> "GridFactor":
        points, widths = _grid(hyper.initial[0], 0.02, _NARROW)
        return cls._of(hyper, points, widths, -0.5 * ((points - hyper.initial[0]) / 0.02) ** 2)

    @classmethod
    def _of(cls, hyper: Hyper, points: Array, widths: Array, logs: Array) -> "GridFactor":
        logs = logs - logs.max()
        return cls(hyper, points, widths, logs - np.log(np.exp(logs) @ widths))

    @cached_property
    def _masses(self) -> Array:
        return np.exp(self.logs) * self.widths

    @cached_property
    def location(self) -> Array:
        return np.array([self._masses @ self.points])

    @cached_property
    def spread(self) -> Array:
        return np.sqrt([self._masses @ (self.points - self.location) ** 2])

    @cached_property
    def _held(self) -> Array:
        return self._masses > 1e-16

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Gauss's rule for this distribution, by the Stieltjes recurrence. A wide one needs its whole grid."""
        sd, masses = self.spread[0], self._masses
        if sd > 0.4:
            return self.points[self._held, None], masses[self._held]
        count = (3, 4, 6, 10)[np.searchsorted([0.01, 0.06, 0.2], sd)]
        scores, jacobi = (self.points - self.location) / sd, np.zeros((count + 1, count + 1))
        before, current = np.zeros(len(scores)), np.ones(len(scores))
        for degree in range(count):
            jacobi[degree, degree] = masses @ (scores * current**2)
            following = (scores - jacobi[degree, degree]) * current - jacobi[degree, degree - 1] * before
            jacobi[degree + 1, degree] = np.sqrt(masses @ following**2)
            before, current = current, following / jacobi[degree + 1, degree]
        nodes, vectors = np.linalg.eigh(jacobi[:count, :count])
        return self.location + sd * nodes[:, None], vectors[0] ** 2

    @property
    def share(self) -> float:
        held = self._held
        return float(self._masses[held] @ (self.hyper.log_prior(self.points[held, None]) - self.logs[held]))

    def moved(self, location: Array) -> "GridFactor":
        return replace(self, points=self.points + (location - self.location))

    def refitted(self, energy: Callable[[Array], Array]) -> "GridFactor":
        """The best factor, which is the prior times the exponential of the expected log density of all else."""
        centre, scale, long_tail = self.location[0], self.spread[0], False
        for _ in range(60):
            points, widths = _grid(centre, scale, _WIDE if long_tail or scale > 0.1 else _NARROW)
            logs = energy(points[:, None]) + self.hyper.log_prior(points[:, None])
            if not np.isfinite(logs).any():
                break
            found = self._of(self.hyper, points, widths, np.where(np.isfinite(logs), logs, -np.inf))
            mean, sd, edge = found.location[0], found.spread[0], found._masses[[0, -1]].max()
            if abs(mean - centre) < scale and 0.75 < sd / scale < 1.35:
                if edge < 1e-8 or len(points) == len(_WIDE):
                    return found
                long_tail = True
            centre, scale = mean, min(3 * scale, max(scale, 1)) if edge > 0.2 else max(sd, scale / 5)
        raise InlavbError(
            f"MFVB finds no distribution for {self.hyper.name!r}. The data may not bound it, as when a model fits "
            "every row exactly. Give it a tighter prior, or hold it with priors.Fixed."
        )

    @cached_property
    def _marginal(self) -> Marginal:
        first, last = np.flatnonzero(self.logs > self.logs.max() - 25)[[0, -1]]
        return Marginal._from_logs(self.points[first : last + 1], self.logs[first : last + 1], 64)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """One draw from each of `count` strata, in a random order."""
        return self._marginal.quantile((generator.permutation(count) + generator.random(count)) / count)[:, None]

    def marginals(self, generator: np.random.Generator) -> list[Marginal]:
        return [self._marginal]


def _grid(centre: float, scale: float, places: Array) -> tuple[Array, Array]:
    """Points that spread out from the centre. The trapezoidal rule on them converges geometrically."""
    return centre + scale * np.sinh(_WARP * places) / _WARP, scale * (places[1] - places[0]) * np.cosh(_WARP * places)
