"""What a Matérn field lies on, a plane or the globe: the places of its rows, their extent, and a mesh for them."""

from dataclasses import asdict
from typing import Any

import numpy as np

from inlavb._crs import crs_of
from inlavb._errors import name_rows
from inlavb._spatial import sphere
from inlavb._spatial.coordinates import Plane, diameter, is_too_wide
from inlavb._spatial.meshes.elements import locate
from inlavb._spatial.meshes.from_points import usual_edge
from inlavb._spatial.meshes.mesh import Mesh, default_mesh
from inlavb._spatial.meshes.refinement import Fineness
from inlavb._spatial.meshes.spherical import GlobeMesh, globe_mesh, usual_globe_edge
from inlavb._types import Array
from inlavb.latent._base import Rows, Setting, naming, term_error
from inlavb.latent._basis_rows import OnMesh
from inlavb.latent._places import Places, two_columns

_SHORE_POINTS = 4  # To the usual edge, for the globe's mesher to choose from.


class Flat(Places):
    """`options` are the user's for the automatic mesh."""

    label = "matern"

    def __init__(self, setting: Setting, mesh: Mesh | None, options: dict[str, Any]) -> None:
        super().__init__(setting, mesh)
        self._options = options

    def diameter(self, points: Array) -> float:
        return diameter(points)

    def usual_edge(self, points: Array) -> float:
        return usual_edge(points, self._options.get("boundary"), self.plane)

    def mesh(self, points: Array, cover: Array | None, fineness: Fineness, barrier: Any) -> Any:
        return default_mesh(points, cover, plane=self.plane, barrier=barrier, **asdict(fineness) | self._options)

    def locate(self, mesh: Any, rows: Rows) -> tuple[Array, Array]:
        return OnMesh(self._term, self, mesh)(rows)


class Round:
    """The same on the globe, where a place is a vector in km."""

    label = "matern on the sphere"

    def __init__(self, setting: Setting, options: dict[str, Any]) -> None:
        import pyproj

        self._term, self._options, columns = setting.name, options, setting.observed.columns
        source = crs_of(columns[0]) if len(columns) == 1 else None
        self.plane = Plane(source, pyproj.CRS(sphere.LONGITUDE_LATITUDE), "km")
        self.notes = [f"{self._term}: the field lies on the globe, and distances are in km along its surface."]

    def coordinates(self, rows: Rows) -> Array:
        if len(rows.columns) == 2:
            degrees = two_columns(self._term, rows)
        else:
            plane = self.plane if self.plane.source or crs_of(rows.columns[0]) else Plane()
            with naming(self._term):
                degrees = plane.coordinates(rows.columns[0])
        for axis, (role, limit) in reversed(list(enumerate([("longitude", 360), ("latitude", 90)]))):
            if (beyond := np.abs(degrees[:, axis]) > limit + 1e-9).any():
                column = rows.columns[axis if len(rows.columns) == 2 else 0]
                raise term_error(
                    self._term,
                    f"the {role} {column.name!r} lies beyond {limit} degrees in {name_rows(column.index[beyond])}. "
                    "Give the longitude first and the latitude second, or geometry with its true CRS.",
                )
        return sphere.to_vectors(degrees)

    def diameter(self, points: Array) -> float:
        return sphere.span(points)

    def usual_edge(self, points: Array) -> float:
        return usual_globe_edge(points)

    def mesh(self, points: Array, cover: Array | None, fineness: Fineness, barrier: Any) -> Any:
        shore = None
        if barrier is not None:
            import shapely

            step = np.degrees(self.usual_edge(points) / sphere.EARTH_RADIUS) / _SHORE_POINTS
            degrees = shapely.get_coordinates(shapely.segmentize(barrier, max(step, 0.01)))
            shore = sphere.to_vectors(degrees[(np.abs(degrees) < [180, 90]).all(axis=1)])
        return globe_mesh(points, cover, shore=shore, **asdict(fineness) | self._options)

    def locate(self, mesh: Any, rows: Rows) -> tuple[Array, Array]:
        vertices, weights, inside = locate(mesh, self.coordinates(rows))
        if not inside.all():
            raise term_error(
                self._term,
                f"the location in {name_rows(rows.columns[0].index[~inside])} lies outside the mesh, which has "
                f"{mesh!r}. Check the coordinates, or fit with those rows included and their response missing.",
            )
        return vertices, weights


def choose_ground(
    setting: Setting, mesh: Any, options: dict[str, Any], on_sphere: Any, anisotropy: bool
) -> Flat | Round:
    """The globe if asked, or if the data are too wide for a map and no option needs a plane."""
    if isinstance(mesh, GlobeMesh):
        return Round(setting, options)
    obstacles = {
        "mesh= is planar. Drop it: max_edge=, in km, sets the resolution": mesh is not None,
        "boundary= outlines a planar mesh. Drop it, and give any land as barrier=": "boundary" in options,
        "anisotropy= needs one direction for the whole field, which the globe lacks. Drop either": anisotropy,
    }
    obstacle = next((text for text, present in obstacles.items() if present), None)
    if on_sphere and obstacle:
        raise setting.error(f"sphere=True puts the field on the globe, but {obstacle}.")
    columns = setting.observed.columns
    # An empty choice asks for the plainest nodes, as constraints= does, which has a column for each.
    if on_sphere is None and not obstacle and len(columns) == 1 and (setting.choice is None or setting.choice):
        with naming(setting.name):
            on_sphere = is_too_wide(columns[0])
    return Round(setting, options) if on_sphere else Flat(setting, mesh, options)
