"""The public triangle mesh, and the checks on one that a user brings."""

from typing import Any

import numpy as np

from inlavb._crs import crs_name
from inlavb._errors import InlavbError, listing
from inlavb._machine import memory_errors
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.meshes.from_points import draft_covering, draft_mesh, is_geometry, read_points
from inlavb._types import Array


class Mesh:
    r"""A planar triangulation that carries a `matern` field, with one node for each vertex. `Mesh.build` makes one.

    .. math:: u(s) = \sum_k x_k \psi_k(s),

    where each ψ is 1 at its own vertex, 0 at the others, and linear within each triangle.

    Parameters
    ----------
    vertices : array_like
        A row (x, y) for each vertex. Their order is kept.
    triangles : array_like
        A row of three vertex numbers, counted from 0, for each triangle.
    crs : optional
        The coordinate system of the vertices, in any form that pyproj accepts. Without it they are compared with the
        data's coordinates as they stand.

    References
    ----------
    Lindgren, Rue and Lindström (2011).

    Examples
    --------
    >>> import inlavb
    >>> inlavb.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    Mesh(4 vertices, 2 triangles, x from 0 to 1, y from 0 to 1)
    """

    def __init__(self, vertices: Any, triangles: Any, *, crs: Any = None) -> None:
        self._vertices = _read_vertices(vertices)
        self._triangles = _read_triangles(triangles, len(self._vertices))
        _check_shapes(self._vertices, self._triangles)
        self._crs = None if crs is None else _read_crs(crs)

    @property
    def vertices(self) -> Array:
        """The coordinates, of shape (vertices, 2) and read-only: `x, y = mesh.vertices.T`."""
        return self._vertices

    @property
    def triangles(self) -> Array:
        """Vertex numbers from 0, of shape (triangles, 3) and read-only: `mesh.vertices[mesh.triangles]`."""
        return self._triangles

    @property
    def crs(self) -> Any:
        """The pyproj CRS of the vertices, or None: `frame.to_crs(mesh.crs)`."""
        return self._crs

    @staticmethod
    def build(
        points: Any,
        max_edge: float | tuple[float, float] | None = None,
        offset: float | tuple[float, float] | None = None,
        cutoff: float | None = None,
        boundary: Any = None,
        min_angle: float = 21,
    ) -> "Mesh":
        """Mesh a fine inner zone around `points`, and a coarse outer zone that keeps the edge away from them.

        Lengths are in the units of the coordinates, or in km for geometry in longitude and latitude. The diameter is
        the largest distance across the points and the boundary. A mesh estimated at more than 2,000,000 vertices is
        refused.

        Parameters
        ----------
        points : array_like, GeoSeries or GeoDataFrame
            An array or a frame has two columns. A polygon stands for its representative point.
        max_edge : float or (float, float), optional
            The longest edge, as (inner, outer) or one number for both. By default a 25th of the diameter, and three
            times that. Keep the inner one below about a fifth of the field's range.
        offset : float or (float, float), optional
            The widths (inner, outer) of the margins, or one number for their sum. Negative values are fractions of the
            diameter. By default (-0.05, -0.3), or (0, -0.3) with a boundary.
        cutoff : float, optional
            Points closer than this share one vertex. By default 0.2 to 0.7 of the inner edge, more for denser points.
        boundary : optional
            The inner zone, as a shapely polygon or multipolygon, a GeoSeries, a GeoDataFrame or a ring of coordinates.
            Its holes are cut out of the mesh.
        min_angle : float
            The smallest angle of a triangle in degrees, at most 30.

        Examples
        --------
        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> mesh = inlavb.Mesh.build(counties, max_edge=(50, 150), offset=(20, 150))  # In km.
        >>> 100 < len(mesh.vertices) < 1000
        True
        """
        with memory_errors():
            draft = draft_mesh(
                points, max_edge=max_edge, offset=offset, cutoff=cutoff, boundary=boundary, min_angle=min_angle
            )
            return Mesh(**draft._asdict())

    def plot(self, points: Any = None, ax: Any = None, **style: Any) -> Any:
        """Draw the triangles, and return the axes.

        Parameters
        ----------
        points : optional
            As in `build`. They are drawn on top.
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        **style
            Keywords for matplotlib, such as `color`.

        Examples
        --------
        >>> import inlavb
        >>> places = inlavb.datasets.load("columbus")[["X", "Y"]]
        >>> inlavb.Mesh.build(places, max_edge=5).plot(places).get_xlabel()
        'x'
        """
        from inlavb._plots.maps import plot_mesh

        if is_geometry(points):
            points = Plane.for_mesh(self, points.geometry).coordinates(points.geometry)
        return plot_mesh(self, None if points is None else read_points(points), ax, **style)

    def __repr__(self) -> str:
        (left, bottom), (right, top) = self._vertices.min(axis=0), self._vertices.max(axis=0)
        system = "" if self._crs is None else f", {crs_name(self._crs)}"
        return (
            f"Mesh({len(self._vertices):,} vertices, {len(self._triangles):,} triangles, "
            f"x from {left:.7g} to {right:.7g}, y from {bottom:.7g} to {top:.7g}{system})"
        )


def _numbers(values: Any, name: str) -> Array:
    try:
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InlavbError(
            f"The mesh's {name} must be a table of numbers ({error}). To mesh a set of points, use Mesh.build(points)."
        ) from None


def default_mesh(points: Array, cover: Array | None = None, **options: Any) -> Mesh:
    """A term's own mesh of planar `points`, which reaches `cover` too."""
    return Mesh(**draft_covering(points, cover, **options)._asdict())


def _read_vertices(values: Any) -> Array:
    vertices = _numbers(values, "vertices")
    if vertices.ndim == 2 and vertices.shape[1] == 3 and not vertices[:, 2].any():
        vertices = vertices[:, :2].copy()  # R-INLA stores a planar mesh with a third column of zeros.
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise InlavbError(
            f"The mesh's vertices have shape {vertices.shape}. "
            "Give a row (x, y) for each of at least three vertices in a plane."
        )
    if not np.isfinite(vertices).all():
        bad = np.flatnonzero(~np.isfinite(vertices).all(axis=1))
        raise InlavbError(f"The mesh has missing or infinite coordinates at vertices {listing(bad)}. Correct them.")
    vertices.flags.writeable = False
    return vertices


def _read_triangles(values: Any, count: int) -> Array:
    numbers = _numbers(values, "triangles")
    if numbers.ndim != 2 or numbers.shape[1] != 3 or not len(numbers):
        raise InlavbError(
            f"The mesh's triangles have shape {numbers.shape}. Give a row of three vertex numbers for each triangle."
        )
    if numbers.min() == 1 and numbers.max() == count:
        raise InlavbError(
            f"The mesh's triangles number the vertices from 1 to {count}, as R does. Count from 0: pass triangles - 1."
        )
    valid = (numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers))
    if not valid.all():
        raise InlavbError(
            f"The mesh's triangles {listing(np.flatnonzero(~valid.all(axis=1)))} name vertices that do not exist, "
            f"such as {numbers[~valid][0]:g}. Use whole numbers from 0 to {count - 1}."
        )
    triangles = numbers.astype(np.int64)
    unused = np.flatnonzero(np.bincount(triangles.ravel(), minlength=count) == 0)
    if len(unused):
        raise InlavbError(
            f"The mesh's vertices {listing(unused)} belong to no triangle, so the field is undefined there. "
            "Remove them and renumber the triangles."
        )
    triangles.flags.writeable = False
    return triangles


def _check_shapes(vertices: Array, triangles: Array) -> None:
    x, y = vertices[:, 0][triangles.T], vertices[:, 1][triangles.T]
    x, y = x[1:] - x[0], y[1:] - y[0]
    twice_area = x[0] * y[1] - x[1] * y[0]
    flat = np.abs(twice_area) <= 1e-12 * (x * x + y * y).sum(axis=0)
    if flat.any():
        raise InlavbError(
            f"The mesh's triangles {listing(np.flatnonzero(flat))} have no area: their corners coincide or lie on "
            "a line. Remove them, or make a new mesh with Mesh.build."
        )
    # Once all triangles turn the same way, two that run along an edge in one direction lie on the same side of it.
    turned = np.where(twice_area > 0, triangles.T, triangles.T[::-1])
    edges = turned * len(vertices) + turned[[1, 2, 0]]
    ordered = np.sort(edges, axis=None)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise InlavbError(
            f"The mesh's triangles {listing(np.flatnonzero(np.isin(edges, repeated).any(axis=0)))} repeat or "
            "overlap each other. Remove repeated rows, and check that the vertices are in their original order."
        )


def _read_crs(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InlavbError(
            f"The mesh's crs={crs!r} is not a coordinate system. Give a code such as 'EPSG:27700', or frame.crs."
        ) from None
