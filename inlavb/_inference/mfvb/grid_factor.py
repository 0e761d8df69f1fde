"""The mean-field factor of one hyperparameter: exact on a grid that follows it, whatever its prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from inlavb._distributions.marginal import Marginal, marginal_from_logs
from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._hyper import Hyper

_WARP = 0.25
_FARTHEST = 12.0  # Before warping. It is 40 sds after.


class Factor(Protocol):
    """A distribution of one hyperparameter's coordinates of θ."""

    @property
    def location(self) -> Array:
        """Where it lies, in θ."""

    @property
    def spread(self) -> Array:
        """Roughly each coordinate's sd."""

    def rule(self, rough: bool = False) -> tuple[Array, Array]:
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
        start = hyper.initial[0]
        return cls._tabulated(hyper, lambda points: -0.5 * ((points - start) / 0.02) ** 2, start, 0.02)

    @classmethod
    def _tabulated(cls, hyper: Hyper, density: Callable[[Array], Array], centre: float, scale: float) -> "GridFactor":
        """On points that spread out from the centre, where the trapezoidal rule converges geometrically.

        A tail is followed only while it holds mass, since extreme values can be slow to evaluate.
        """
        step = 0.75 if scale < 0.12 else 0.5 if scale < 0.3 else 0.25
        places, logs, new = np.zeros(0), np.zeros(0), np.arange(-4.5, 4.6, step)
        further = np.arange(step, 1.6, step)
        while len(new):
            places, logs = np.r_[places, new], np.r_[logs, density(centre + scale * np.sinh(_WARP * new) / _WARP)]
            order = np.argsort(places)
            places, logs = places[order], np.where(np.isfinite(logs), logs, -np.inf)[order]
            tails = [
                places[end] + sign * further
                for end, sign in ((0, -1), (-1, 1))
                if logs.max() > logs[end] > logs.max() - 21 and abs(places[end]) < _FARTHEST
            ]
            new = np.concatenate([np.zeros(0), *tails])
        widths, logs = scale * step * np.cosh(_WARP * places), logs - logs.max()
        return cls(
            hyper, centre + scale * np.sinh(_WARP * places) / _WARP, widths, logs - np.log(np.exp(logs) @ widths)
        )

    @cached_property
    def masses(self) -> Array:
        return np.exp(self.logs) * self.widths

    @cached_property
    def location(self) -> Array:
        return np.array([self.masses @ self.points])

    @cached_property
    def spread(self) -> Array:
        return np.sqrt([self.masses @ (self.points - self.location) ** 2])

    @cached_property
    def _held(self) -> Array:
        return self.masses > 1e-16

    def rule(self, rough: bool = False) -> tuple[Array, Array]:
        """A `rough` one serves to refit another factor, where its error counts only when squared."""
        sd = self.spread[0]
        if sd > 0.4 and not rough:
            return self.points[self._held, None], self.masses[self._held]
        counts = (2, 2, 3, 4, 8) if rough else (3, 4, 6, 10, 10)
        return self._gauss(counts[np.searchsorted([0.01, 0.06, 0.2, 0.4], sd)])

    def _gauss(self, count: int) -> tuple[Array, Array]:
        """Gauss's rule for this distribution, by the Stieltjes recurrence."""
        sd, masses = self.spread[0], self.masses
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
        return float(self.masses[held] @ (self.hyper.log_prior(self.points[held, None]) - self.logs[held]))

    def moved(self, location: Array) -> "GridFactor":
        return replace(self, points=self.points + (location - self.location))

    def refitted(self, energy: Callable[[Array], Array]) -> "GridFactor":
        """The best factor, which is the prior times the exponential of the expected log density of all else."""

        def density(points: Array) -> Array:
            return energy(points[:, None]) + self.hyper.log_prior(points[:, None])

        centre, scale = self.location[0], self.spread[0]
        for _ in range(80):
            found = self._tabulated(self.hyper, density, centre, scale)
            mean, sd, edge = found.location[0], found.spread[0], found.masses[[0, -1]].max()
            if not np.isfinite(mean):
                break
            if abs(mean - centre) < scale and 0.75 < sd / scale < 1.35:
                return found
            centre, scale = mean, min(3 * scale, max(scale, 0.5)) if edge > 0.2 else max(sd, scale / 5)
        raise InlavbError(
            f"MFVB finds no distribution for {self.hyper.name!r}. The data may not bound it, as when a model fits "
            "every row exactly. Give it a tighter prior, or hold it with priors.Fixed."
        )

    @cached_property
    def _marginal(self) -> Marginal:
        first, last = np.flatnonzero(self.logs > self.logs.max() - 25)[[0, -1]]
        return marginal_from_logs(self.points[first : last + 1], self.logs[first : last + 1], 64)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """One draw from each of `count` strata, in a random order."""
        return self._marginal.quantile((generator.permutation(count) + generator.random(count)) / count)[:, None]

    def marginals(self, generator: np.random.Generator) -> list[Marginal]:
        return [self._marginal]
