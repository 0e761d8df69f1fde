"""A Matérn term's `barrier=`: what it blocks, and what the user is told of it. Imported on first use."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from inlavb._errors import name_rows, warn
from inlavb._spatial.barriers.blocking import Shores, blocked_triangles, covered, on_map
from inlavb._spatial.barriers.outline import simplified
from inlavb._spatial.barriers.reading import WITHOUT_CRS, describe_repairs, in_plane, on_globe, read_polygons
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.meshes.planar import Triangles
from inlavb._spatial.meshes.refinement import edge_at
from inlavb._spatial.meshes.zones import areas_among
from inlavb._spatial.sphere import EARTH_RADIUS
from inlavb._types import Array
from inlavb.latent._base import naming, term_error

_PADDING = 0.1  # Of the mesh's width, so that the barrier is cut well beyond it.
_WORLD = np.array([-270.0, -91.0, 270.0, 91.0])
_NEARBY = 1.0  # Widths of the mesh. A bare shape that lies farther off is in another system.


class Barrier:
    """`parts` are the polygons in the plane, or in degrees. `mesh` need only have the final one's extent and edges."""

    blocked: Array

    def __init__(self, term: str, given: Any, plane: Plane, mesh: Triangles) -> None:
        self._term, self._plane = term, plane
        self._on_globe = mesh.vertices.shape[1] == 3
        self._known = np.zeros(0, complex)
        padding = _PADDING * np.ptp(mesh.vertices, axis=0).max()
        low, high = mesh.vertices.min(axis=0) - padding, mesh.vertices.max(axis=0) + padding
        self._bounds = _WORLD if self._on_globe else np.r_[low, high]
        with naming(term):
            parts, crs = read_polygons(given)
            self.parts = on_globe(parts, crs, plane) if self._on_globe else in_plane(parts, crs, plane, self._bounds)
        self.notes = self._report_repairs(parts, crs or plane.source or plane.working)
        self._is_bare = crs is None
        self._extent = shapely.total_bounds(parts)

    def _report_repairs(self, parts: Array, crs: Any) -> list[str]:
        """A warning if the repair is a guess, or else notes for the summary."""
        fault, is_guess = describe_repairs(parts, crs)
        if is_guess:
            warn(
                f"Term {self._term!r}: {fault}. It was repaired, but may now enclose other land than you mean. Put its "
                "corners in order along the shore, or mend it with shapely.make_valid and check it on a plot."
            )
        return [f"{self._term}: {fault}, repaired before use."] if fault else []

    def outline(self, mesh: Triangles, points: Array) -> Any:
        """The shape for a mesh to follow, at the resolution that it has beside the points."""
        edge = edge_at(mesh, points)
        return simplified(self.parts, self._bounds, edge / self._km_a_unit, on_map(points))

    @property
    def _km_a_unit(self) -> float:
        return np.radians(EARTH_RADIUS) if self._on_globe else 1.0

    def block(self, mesh: Triangles, outline: Any, saved: Any) -> None:
        """Settle the triangles: those that a saved fit lists, or else those that the outline blocks."""
        self.blocked = blocked_triangles(mesh, areas_among(outline)) if saved is None else np.asarray(saved, bool)
        if self.blocked.shape != (len(mesh.triangles),) or self.blocked.all():
            raise term_error(self._term, "the barrier covers the whole mesh. Give the land, not the water.")
        self.shores = Shores(mesh, self.blocked, self.parts)

    def covers(self, points: Array) -> Array:
        return covered(self.parts, points)

    def check_reach(self, mesh: Triangles) -> list[str]:
        """A barrier that blocks nothing is probably in the wrong place. Returns notes for the summary."""
        if self.blocked.any():
            return []
        reach = on_map(mesh.vertices)
        covering = shapely.convex_hull(shapely.multipoints(reach))
        gap = shapely.distance(shapely.envelope(self.parts), covering).min(initial=np.inf)
        if not gap:
            warn(
                f"Term {self._term!r}: the barrier blocks none of the mesh's triangles, so it changes nothing. If it "
                "is smaller than they are, set a shorter max_edge=. Otherwise check its units and CRS."
            )
            return []
        left, bottom, right, top = self._extent
        place = f"it has x from {left:.7g} to {right:.7g} and y from {bottom:.7g} to {top:.7g}"
        if not self._is_bare:
            warn(f"Term {self._term!r}: the barrier lies beyond the mesh and changes nothing: {place}. Check its CRS.")
            return []
        if self._plane.source is None and gap < _NEARBY * np.ptp(reach, axis=0).max():
            return [f"{self._term}: the barrier lies beyond the mesh, and changes nothing."]
        remedy = "Or give it as geopandas.GeoSeries([shape], crs=...), which is reprojected."
        if self._plane.working is None:
            remedy = f"If it is in another system, state that with geopandas.GeoSeries([shape], crs=...). {WITHOUT_CRS}"
        raise term_error(
            self._term,
            f"the barrier has no CRS and does not overlap the data: {place}. Such a shape is taken to be in the "
            f"data's own system. Check the units and the order of x and y. {remedy}",
        )

    def check_data(self, observed: Array, everything: Array, labels: pd.Index) -> None:
        """Of the places with a response, and of all the fitted rows, which have these labels."""
        if (inside := self.covers(observed)).mean() > 0.5:
            raise term_error(
                self._term,
                f"{inside.sum():,} of the {len(inside):,} rows with a response lie inside the barrier. Give the land "
                "that the field goes round, not the water. For a study area, that is box.difference(area).",
            )
        self._known = self._warn_of_inside(everything, labels)

    def _warn_of_inside(self, points: Array, labels: pd.Index) -> Array:
        """Returns the places that lie inside. Those of the fit are named only once."""
        inside = np.flatnonzero(self.covers(points))
        keys = on_map(points[inside]) @ [1, 1j]
        if not np.isin(keys, self._known).all():
            warn(
                f"Term {self._term!r}: {len(inside):,} of {len(points):,} locations "
                f"{'lies' if len(inside) == 1 else 'lie'} inside the barrier, in {name_rows(labels[inside])}. Each "
                "takes the field at the nearest shore. Correct or drop those rows, or correct the polygons."
            )
        return keys

    def place(self, points: Array, labels: pd.Index, corners: Array, weights: Array) -> tuple[Array, Array]:
        """Each row's vertices and weights, given those of the triangle that it lies in."""
        self._warn_of_inside(points, labels)
        return self.shores.moved(points, corners, weights)
