"""Where a lattice's points lie.

    θ = centre + axes · z,  z = sinh(WARP · index · step) / WARP.

The posterior is about standard normal in z. The spacing widens away from the mode, so a long tail takes few points.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._types import Array

WARP = 0.22  # The spacing doubles by 8 sds from the mode.
_KEY_BASE = 32768  # More than twice any index.


def warp(place: Array) -> Array:
    return np.sinh(WARP * place) / WARP


def unwarp(z: Array) -> Array:
    return np.arcsinh(WARP * z) / WARP


def keys_of(indices: Array) -> Array:
    """One whole number for each row of indices, so that rows can be sorted and searched."""
    return (indices + _KEY_BASE // 2) @ _KEY_BASE ** np.arange(indices.shape[1])


def distinct(indices: Array) -> Array:
    return indices[np.unique(keys_of(indices), return_index=True)[1]]


@dataclass(frozen=True)
class Geometry:
    centre: Array
    axes: Array
    steps: Array

    @property
    def size(self) -> int:
        return len(self.centre)

    def z(self, indices: Array) -> Array:
        return warp(indices * self.steps)

    def offsets(self, indices: Array) -> Array:
        """θ less the centre."""
        return self.z(indices) @ self.axes.T

    def widening(self, indices: Array) -> Array:
        """The spacing at these indices over that at the centre."""
        return np.cosh(WARP * indices * self.steps)

    def log_volumes(self, indices: Array) -> Array:
        """Of the cells, in z."""
        return np.log(self.steps * self.widening(indices)).sum(axis=-1)


@dataclass(frozen=True)
class Table:
    """A lattice's points that did not fail, with their log densities and the gradients of those in z."""

    geometry: Geometry
    points: list[Conditional]
    indices: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, geometry: Geometry, by_index: dict[tuple, Conditional]) -> "Table":
        good = {index: point for index, point in by_index.items() if not point.problem}
        points = list(good.values())
        values = np.array([point.log_density for point in points])
        slopes = np.array([point.gradient for point in points]) @ geometry.axes
        return cls(geometry, points, np.array(list(good)), values, slopes)

    @property
    def log_masses(self) -> Array:
        return self.values + self.geometry.log_volumes(self.indices)

    @property
    def log_total(self) -> float:
        return np.logaddexp.reduce(self.log_masses)

    @property
    def weights(self) -> Array:
        return np.exp(self.log_masses - self.log_total)
