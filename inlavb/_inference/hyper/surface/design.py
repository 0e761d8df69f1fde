"""How unsure a kriged surface leaves the ends of θ's intervals, and where more points would help most."""

import numpy as np
from scipy import special

from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.surface.surrogate import Surrogate
from inlavb._types import Array

_CANDIDATES = 320
_EVEN_SHARE = 0.15  # Of the candidates. Where the surface is too low, its own masses would never lead to them.
_ENDS = np.array([-1.96, 1.96])  # In normal scores.
_HALF_WIDTH = 0.3  # In scores, of a difference of quantiles.
_LEAST_STRETCH = 0.6  # An end that crowds against a bound still shapes the field's mixtures.
_GREATEST_STRETCH = 4.0
_FARTHEST = 20.0  # Lengths of an interval, beyond its ends.
_WIDEST = 1.0  # An sd of the log density, beyond which its effect on a mass is no longer reckoned.


class Intervals:
    """The 95% intervals of the printed quantities, each a row of `values`, by draw."""

    def __init__(self, values: Array, masses: Array) -> None:
        self.values = values
        levels = special.ndtr(_ENDS + _HALF_WIDTH * np.array([[-1], [0], [1]]))
        orders = np.argsort(values, axis=1)
        found = np.array([np.interp(levels, np.cumsum(masses[own]), row[own]) for row, own in zip(values, orders)])
        self.ends = found[:, 1]
        # Bounded, since the variance of a heavy tail may not exist.
        held = np.clip(
            values, *(found[:, 1] + _FARTHEST * np.ptp(found[:, 1], axis=1)[:, None] * [-1, 1]).T[:, :, None]
        )
        sds = np.sqrt((held - (held @ masses)[:, None]) ** 2 @ masses) + 1e-300
        stretches = (found[:, 2] - found[:, 0]) / (2 * _HALF_WIDTH * sds[:, None])
        self._stretches = np.clip(stretches, _LEAST_STRETCH, _GREATEST_STRETCH)

    def influences(self) -> Array:
        """By end and draw: how far the end moves, in its quantity's sds, for each unit of mass that the draw gains."""
        below = self.values[:, None] < self.ends[:, :, None]
        density = np.exp(-(_ENDS**2) / 2) / np.sqrt(2 * np.pi)
        found = (special.ndtr(_ENDS)[:, None] - below) * (self._stretches / density)[:, :, None]
        return found.reshape(-1, found.shape[2])


class Design:
    """A few hundred of an estimate's draws stand for all, in the error and as the candidates."""

    def __init__(self, surrogate: Surrogate, found: Estimate, generator: np.random.Generator) -> None:
        observed = surrogate.observed
        theta = observed.scores.theta(found.scores)
        bulk = theta[systematic(found.masses, _CANDIDATES)]
        with np.errstate(all="ignore"):
            values = np.array(list(observed.hypers.unbroken(theta, bulk).values()))
        self.influences = influences = Intervals(np.nan_to_num(values), found.masses).influences()
        importance = np.sqrt(np.sum(influences**2, axis=0))
        importance += importance @ found.masses
        chances = found.masses * importance / (found.masses @ importance)
        chances = (1 - _EVEN_SHARE) * chances + _EVEN_SHARE * (found.masses > 0) / np.sum(found.masses > 0)
        chosen, repeats = np.unique(systematic(chances, _CANDIDATES, generator.random()), return_counts=True)
        self.candidates = found.scores[chosen]
        self._uncertainty = surrogate.kriging.uncertainty(observed.inputs(self.candidates))
        self._noise = surrogate.covariance.shape.noises[0]

        sds = np.sqrt(np.maximum(self._uncertainty.diagonal(), 1e-12))
        masses = found.masses[chosen] * repeats / (_CANDIDATES * chances[chosen])
        at_stake = masses * np.expm1(np.minimum(sds, _WIDEST)) / sds
        moves = influences[:, chosen] * at_stake
        self.error = float(np.sqrt(np.vecdot(moves @ self._uncertainty, moves).max(initial=0)))
        self._weights = at_stake * importance[chosen] / sds

    def choose(self, count: int) -> Array:
        """Scores, one after another, each of which removes most of the weighted variance that the others leave."""
        left = self._uncertainty.copy()
        chosen = []
        for _ in range(count):
            variances = np.maximum(left.diagonal(), 0) + self._noise
            best = int(np.argmax(self._weights @ (left * left) / variances))
            chosen.append(best)
            left -= np.outer(left[best], left[best] / variances[best])
        return self.candidates[np.unique(chosen)]
