"""Triangles in a plane, as the mesher makes them and the finite elements read them. `Mesh` is their public form."""

from typing import Any, NamedTuple, Protocol

from inlavb._types import Array

VERTEX_LIMIT = 2_000_000


class Triangles(Protocol):
    """Coordinates of shape (vertices, 2), or 3 on the globe, and vertex numbers of shape (triangles, 3)."""

    @property
    def vertices(self) -> Array: ...

    @property
    def triangles(self) -> Array: ...


class Draft(NamedTuple):
    """The arguments of a `Mesh`."""

    vertices: Array
    triangles: Array
    crs: Any
