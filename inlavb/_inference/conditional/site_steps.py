"""Moving sites without losing the Gaussian that they give.

A batch of sites has a row for each member: the first block's levels, then its weights, then the next block's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array

_LEAST_SHARE = 0.1  # Of a site's change that a damped sweep takes.
_GREATEST_FALL = 0.6  # Of a predicted weight, over its size. Weights fall like exponentials, which a line overshoots.


def by_block(blocks: list[RowBlock], sites: Array) -> Iterator[tuple[Array, Array]]:
    """Views of each block's levels and weights."""
    first = 0
    for block in blocks:
        count = len(block.design)
        yield sites[:, first : first + count], sites[:, first + count : first + 2 * count]
        first += 2 * count


def restrain(blocks: list[RowBlock], known: Array, predicted: Array) -> None:
    """Shorten, in place, the predicted change in each site whose weight would fall too far from the known one."""
    for block, old, new in zip(blocks, by_block(blocks, known), by_block(blocks, predicted)):
        fall = old[1] - new[1]
        allowed = _GREATEST_FALL * np.abs(old[1])
        far = fall > allowed
        if not block.coupled and far.any():  # A ridge's weight may have either sign.
            share = allowed[far] / fall[far]
            for before, after in zip(old, new):
                after[far] = before[far] + share * (after[far] - before[far])


@dataclass
class Damping:
    """Sites that oscillate take a share of each change from then on. Those that leave no Gaussian go back halfway."""

    share: Array
    last_misfit: Array
    safe: Array | None = None

    @classmethod
    def fresh(cls, sites: Array) -> "Damping":
        return cls(np.ones(len(sites)), np.full(len(sites), np.inf))

    def take(self, members: Array) -> "Damping":
        return Damping(
            self.share[members], self.last_misfit[members], None if self.safe is None else self.safe[members]
        )

    def towards(self, sites: Array, refitted: Array) -> Array:
        return sites + self.share[:, None] * (refitted - sites)

    def advance(self, sites: Array, refitted: Array, misfit: Array) -> Array:
        broken = ~np.isfinite(misfit)
        improved = misfit < 0.9 * self.last_misfit
        self.share = np.where(improved, np.minimum(1.2 * self.share, 1), np.maximum(0.6 * self.share, _LEAST_SHARE))
        if not broken.any():
            self.safe = sites
            self.last_misfit = misfit
            return self.towards(sites, refitted)
        retreat = np.zeros_like(sites) if self.safe is None else (sites + self.safe) / 2
        self.safe = sites if self.safe is None else np.where(broken[:, None], self.safe, sites)
        self.last_misfit = np.where(broken, self.last_misfit, misfit)
        return np.where(broken[:, None], retreat, self.towards(sites, refitted))

    def hopeless(self, misfit: Array) -> Array:
        return ~np.isfinite(misfit) & (self.share <= _LEAST_SHARE)
