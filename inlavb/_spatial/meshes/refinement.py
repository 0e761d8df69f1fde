"""How finely to mesh the data's places, once the field's range is roughly known.

A field is linear inside a triangle, so at a place that is no vertex it lacks some of its variance. That loss, more
than the triangles' size, is what makes intervals too narrow. On clustered and on even places, 95% intervals covered
94% or more where it was under a tenth of the posterior variance, and under 90% where it was over a half.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from inlavb._spatial.meshes.elements import locate, longest_edges
from inlavb._spatial.meshes.planar import Triangles
from inlavb._types import Array

LEAST_EDGES = 2.0  # In a range. With fewer, the vertices' own variances and correlations go wrong.
_SPARE = 1.1  # An edge is kept this much shorter, since the posterior's median range is not the pilot's.
_CHEAP = 3000  # Vertices. Beyond, a step doubles the time of a fit for a point or two of coverage.
_MOST_PLACES = 5000  # Enough to measure a mesh by.
# Lengths come from a ladder down from the first mesh's edge, so that rounding in the pilot seldom changes the mesh.
_CUTOFFS = 0.7 * 2 ** (-np.arange(1, 19) / 2)
_NEAR_EDGES = 2 ** (-np.arange(1, 29) / 4)


@dataclass(frozen=True)
class Fineness:
    """The mesher's options: the distance within which places share a vertex, and the longest edge beside one."""

    cutoff: float | None = None
    near_edge: float = np.inf


def some_places(places: Array) -> Array:
    """An even sample of sorted, distinct places."""
    return places[:: -(-len(places) // _MOST_PLACES)]


def edge_at(mesh: Triangles, points: Array) -> float:
    """The typical longest edge beside the points."""
    longest = np.zeros(len(mesh.vertices))
    np.maximum.at(longest, mesh.triangles, longest_edges(mesh)[:, None])
    corners, weights, _ = locate(mesh, points)
    # Weighted, since a point at a vertex may fall in any of its triangles.
    return float(np.median(np.sum(weights * longest[corners], axis=1)))


def is_fine(mesh: Triangles, points: Array, reach: float) -> bool:
    return edge_at(mesh, points) * LEAST_EDGES * _SPARE <= reach


def lost_variance(mesh: Triangles, points: Array, reach: float) -> float:
    """The mean squared error of interpolating a Matérn field with variance 1 from the vertices to the points."""

    def correlation(gaps: Array) -> Array:
        scaled = np.maximum(np.sqrt(8) / reach * np.linalg.norm(gaps, axis=-1), 1e-12)
        return scaled * special.k1(scaled)

    corners, weights, _ = locate(mesh, points)
    vertices = mesh.vertices[corners]
    across = np.sum(weights * correlation(vertices - points[:, None]), axis=1)
    among = np.einsum("ij,ik,ijk->i", weights, weights, correlation(vertices[:, :, None] - vertices[:, None]))
    return float(np.mean(1 - 2 * across + among))


@dataclass(frozen=True)
class Search:
    """For the least mesh that suits a field.

    build: the mesh of a fineness.
    tolerance: the share of the field's variance that interpolation may lose.
    """

    build: Callable[[Fineness], Triangles]
    points: Array
    reach: float
    tolerance: float
    most_vertices: int

    def finer(self, start: Fineness, edge: float) -> Fineness:
        """As far from `start` towards a suitable mesh as the limit on vertices allows. `edge` is the inner one."""
        chosen, mesh = start, self.build(start)
        loss = lost_variance(mesh, self.points, self.reach)
        tolerance = self.tolerance if loss > self.tolerance else np.inf
        for cutoff in edge * _CUTOFFS[edge * _CUTOFFS < (start.cutoff or np.inf)]:
            # While vertices are cheap, go well past the tolerance, so that the next pilot is content.
            if loss <= tolerance * (0.5 if len(mesh.vertices) < _CHEAP else 2):
                break
            trial = self.build(fineness := replace(chosen, cutoff=float(cutoff)))
            if len(trial.vertices) > self.most_vertices:
                break
            # The first mesh may have had a shorter cutoff than the ladder's top.
            if (left := lost_variance(trial, self.points, self.reach)) < 0.9 * loss:
                chosen, mesh, loss = fineness, trial, left
        for near_edge in edge * _NEAR_EDGES[edge * _NEAR_EDGES < start.near_edge]:
            if is_fine(mesh, self.points, self.reach):
                break
            trial = self.build(fineness := replace(chosen, near_edge=float(near_edge)))
            if len(trial.vertices) > self.most_vertices:
                break
            chosen, mesh = fineness, trial
        return chosen
