"""Meshes on the globe. The convex hull of points on a sphere is their Delaunay triangulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._spatial.meshes.from_points import read_edges, read_number, read_offset
from inlavb._spatial.meshes.planar import VERTEX_LIMIT
from inlavb._spatial.sphere import EARTH_RADIUS, arcs, cap_around, span
from inlavb._types import Array

_HALF_WAY = np.pi * EARTH_RADIUS
_LONGEST_EDGE = 2500.0  # In km. A longer flat triangle is a poor likeness of the surface.
_SHORTEST_EDGE = 0.02  # In km. Over a shorter one, the surface's bulge is lost in rounding.
_AREA_A_VERTEX = 0.5  # In squares of the longest edge. With less, a spiral of points has no edge that is too long.
_CUTOFF = 0.4  # Of the inner edge.
_SKINNY = 1.4  # A circumradius over the shortest edge: an angle of 21 degrees.
_CHEAP_GLOBE = 2000  # Vertices at the outer edge. For so few, the mesh covers the whole globe.
_MOST_OF_GLOBE = 2 / 3  # Of the way to the antipode. A cap that reaches farther becomes the whole globe.
_ROUNDS = 60


@dataclass(frozen=True, eq=False, repr=False)
class GlobeMesh:
    """Flat triangles between vertices on the globe, which are rows (x, y, z) in km from its centre."""

    vertices: Array
    triangles: Array

    def __repr__(self) -> str:
        return f"{len(self.vertices):,} vertices, over {span(self.vertices):,.0f} km of the globe"


def usual_globe_edge(points: Array) -> float:
    """The inner edge of the default mesh."""
    return read_edges(None, span(points))[0]


def globe_mesh(
    points: Array,
    cover: Array | None = None,
    *,
    max_edge: Any = None,
    offset: Any = None,
    cutoff: Any = None,
    near_edge: float = np.inf,
    shore: Array | None = None,
) -> GlobeMesh:
    """A fine cap around the points within a coarse one, which reaches `cover` too. Lengths are in km.

    The points of `shore` become vertices before any others.
    """
    from scipy.spatial import KDTree

    centre, reach = cap_around(points)
    inner_edge, outer_edge = np.minimum(read_edges(max_edge, span(points)), _LONGEST_EDGE)
    inner_margin, outer_margin = read_offset(offset, span(points), False)
    inner = reach + inner_margin
    farthest = reach if cover is None else max(reach, arcs(cover, centre).max())
    outer = farthest + inner_margin + outer_margin + max(inner_edge, outer_edge)
    if outer > _MOST_OF_GLOBE * _HALF_WAY or _count(_HALF_WAY, outer_edge) < _CHEAP_GLOBE:
        outer = np.inf
    _check_size(inner_edge, _count(inner, inner_edge) + _count(outer, outer_edge))
    cutoff = _CUTOFF * inner_edge if cutoff is None else read_number(cutoff, "cutoff", np.inf)
    cutoff = max(cutoff, _SHORTEST_EDGE)

    vertices = np.zeros((0, 3))
    if shore is not None:
        vertices = _joined(vertices, _thinned(shore[arcs(shore, centre) < inner], _CUTOFF * inner_edge), 0)
    vertices = _joined(vertices, _thinned(points, cutoff), min(cutoff, _CUTOFF * inner_edge))
    vertices = _joined(vertices, _spiral(centre, inner, inner_edge), _CUTOFF * inner_edge)
    coarse = _spiral(centre, outer + 2 * outer_edge, outer_edge)
    vertices = _joined(vertices, coarse[arcs(coarse, centre) > inner], _CUTOFF * outer_edge)
    near = KDTree(points) if near_edge < inner_edge else None

    for rounds_left in reversed(range(_ROUNDS)):
        triangles, centres = _delaunay(vertices)
        wanted = arcs(centres, centre) <= outer
        triangles, centres = triangles[wanted], centres[wanted]
        corners = vertices[triangles]
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        radii = np.linalg.norm(corners[:, 0] - centres, axis=1)
        allowed = np.where(arcs(corners.mean(axis=1), centre) < inner, inner_edge, outer_edge)
        if near is not None:
            allowed[near.query(centres)[0] < radii] = max(near_edge, _SHORTEST_EDGE)
        bad = (edges.max(axis=1) > allowed) | (radii > _SKINNY * np.maximum(edges.min(axis=1), _SHORTEST_EDGE))
        if not bad.any() or not rounds_left or len(vertices) > VERTEX_LIMIT:
            break
        vertices = np.vstack([vertices, _apart(centres[bad], radii[bad])])
    used, numbers = np.unique(triangles, return_inverse=True)
    return GlobeMesh(vertices[used], numbers.reshape(-1, 3).astype(np.int64))


def _count(reach: float, edge: float) -> float:
    """The vertices that fill a cap."""
    area = 4 * np.pi * (EARTH_RADIUS * np.sin(min(reach, _HALF_WAY) / EARTH_RADIUS / 2)) ** 2
    return area / (_AREA_A_VERTEX * edge**2)


def _check_size(edge: float, count: float) -> None:
    if count > VERTEX_LIMIT:
        raise InlavbError(
            f"a mesh on the globe with edges of {edge:.4g} km could need {count:,.0f} vertices, and the limit is "
            f"{VERTEX_LIMIT:,}. Give max_edge in km, or leave it out, and check for rows far from the others."
        )
    if edge < _SHORTEST_EDGE:
        raise InlavbError(
            f"a mesh on the globe needs edges of at least {_SHORTEST_EDGE} km, and these would be {edge:.2g} km. "
            "So small a region is flat: drop sphere=True."
        )


def _spiral(centre: Array, reach: float, edge: float) -> Array:
    """Fibonacci's even spiral of points, from the centre of a cap outwards."""
    steps = np.arange(int(_count(reach, edge))) + 0.5
    angle = 2 * np.arcsin(np.sqrt(steps / _count(_HALF_WAY, edge)))
    turn = np.pi * (3 - np.sqrt(5)) * steps
    first = np.cross(centre, [0, 0, 1] if abs(centre[2]) < 0.9 else [1, 0, 0])
    first /= np.linalg.norm(first)
    around = np.outer(np.cos(turn), first) + np.outer(np.sin(turn), np.cross(centre, first))
    return EARTH_RADIUS * (np.outer(np.cos(angle), centre) + np.sin(angle)[:, None] * around)


def _joined(vertices: Array, more: Array, clearance: float) -> Array:
    from scipy.spatial import KDTree

    if len(vertices) and len(more):
        more = more[KDTree(vertices).query(more)[0] > clearance]
    return np.vstack([vertices, more])


def _thinned(points: Array, cutoff: float) -> Array:
    """Some of the points, no two within `cutoff`, whatever the order of the rows."""
    from scipy.spatial import KDTree

    from inlavb._spatial.meshes.zones import scrambled, winners

    points = np.unique(points, axis=0)
    # One point of each cell that has the cutoff as its diagonal leaves few pairs to compare.
    points = scrambled(points[np.unique(np.floor(points * np.sqrt(3) / cutoff), axis=0, return_index=True)[1]])
    return points[winners(len(points), *KDTree(points).query_pairs(cutoff, output_type="ndarray").T)]


def _apart(centres: Array, radii: Array) -> Array:
    """Circumcentres that can be inserted together, since none lies in the circle of a larger one."""
    from scipy.spatial import KDTree

    from inlavb._spatial.meshes.zones import winners

    order = np.argsort(-radii, kind="stable")
    centres, radii = centres[order], radii[order]
    within = KDTree(centres).query_ball_point(centres, radii)
    better = np.repeat(np.arange(len(centres)), [len(some) for some in within])
    worse = np.concatenate(within)
    return centres[winners(len(centres), better[better < worse], worse[better < worse])]


def _delaunay(vertices: Array) -> tuple[Array, Array]:
    """The triangles, and their circumcentres on the surface."""
    from scipy.spatial import ConvexHull

    hull = ConvexHull(vertices / EARTH_RADIUS)
    return hull.simplices, EARTH_RADIUS * hull.equations[:, :3]
