"""The parts of the plane in which each row of a pattern's covariates holds. Imported on first use."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree, Voronoi

from inlavb._crs import crs_of
from inlavb._errors import InlavbError, name_rows
from inlavb._spatial.patterns.window import Window, extent, in_crs
from inlavb._types import Array

# How far a point's values reach, in distances to its fourth nearest neighbour. On a grid that is just past the next
# cell, as a raster that was masked to the window needs. Random places leave wider gaps.
_GRID_REACH, _SCATTERED_REACH = 1.25, 3.0
_FRINGE = 0.01  # The share of the window that may lie between those two reaches, as a narrow headland does.
_MARGIN = 0.75  # How far scattered points reach beyond their hull, in the same distances.
_BEYOND = 0.1  # The share of the window that may lie further out, as the corners of a random sample's do.
_MOSTLY = 0.5  # The share of the places that may be the pattern's own points.
_EVEN = 1.2  # On a grid, the ratio of the ninth decile of nearest neighbours' distances to the first, at most.
_SLIVERS = 1e-3  # The share of the window that polygons may miss or cover twice, as redrawn borders do.


def read_cells(geometry: Any, window: Window) -> "Cells":
    """From a GeoSeries of points or of polygons."""
    shapes = np.array(geometry.array, dtype=object)
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InlavbError(f"covariates= has no geometry in {name_rows(geometry.index[absent])}. Drop those rows.")
    if not len(shapes):
        raise InlavbError("covariates= has no rows, and so does not cover the window. Give some, or leave it out.")
    are_points = (shapely.get_type_id(shapes) == 0).all()
    if not are_points and (shapely.get_dimensions(shapes) != 2).any():
        raise InlavbError("covariates= must hold points alone or polygons alone. Convert or drop its other shapes.")
    shapes = in_crs(shapes, crs_of(geometry), window.crs, "covariates=")
    if not are_points:
        return Polygons(shapes, window)
    return Nearest(shapely.get_coordinates(shapes), window)


class Cells:
    """`of_row` is the cell of each row of the covariates. Rows with one geometry share a cell.

    `places` has a point in each cell.
    """

    of_row: Array
    places: Array
    window: Window

    def shapes(self) -> Array:
        """A polygon for each cell."""
        raise NotImplementedError

    def find(self, points: Array) -> Array:
        """Each point's cell, or -1."""
        raise NotImplementedError

    def require_cover(self, centres: Array, shares: Array) -> None:
        """Given the centres of the tiles that the cells gave, and their shares of the window."""
        raise NotImplementedError

    def require_independence(self, points: Array) -> None:
        """Refuse places that the pattern's `points` chose."""

    def stand_ins(self, lacking: Array) -> Array:
        """For each cell, the one whose values it takes, when some are `lacking`."""
        return np.arange(len(lacking))

    def _uncovered(self, share: float, place: Any) -> InlavbError:
        return InlavbError(
            f"The covariates do not cover the window: they miss {100 * share:.3g}% of it, as at ({place[0]:.7g}, "
            f"{place[1]:.7g}). It has {extent(self.window.shape.bounds)}, and they have "
            f"{extent([*self.places.min(axis=0), *self.places.max(axis=0)])}. Extend them, check their units and "
            "CRS, or cut the window down to them."
        )


class Nearest(Cells):
    """Each place takes the values of the nearest point."""

    def __init__(self, points: Array, window: Window) -> None:
        self.window = window
        keys, self.of_row = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
        self.places = np.column_stack([keys.real, keys.imag])
        if len(keys) < 2:
            raise InlavbError("covariates= has one place, which does not cover the window. Give a grid of places.")
        self._lines = [np.unique(values) for values in self.places.T]
        self._is_grid = len(self._lines[0]) * len(self._lines[1]) == len(keys)
        self._origin = self.places.mean(axis=0)
        self._tree = KDTree(self._flat(self.places))
        distances = self._tree.query(self._tree.data, [2, min(5, len(keys))])[0]
        self._spacing = np.maximum(distances[:, 1], np.median(distances[:, 1]))
        low, high = np.quantile(distances[:, 0], [0.1, 0.9])
        self._even = self._is_grid or high < _EVEN * low
        if self._is_grid and min(map(len, self._lines)) > 1:
            self._spacing[:] = max(np.median(np.diff(lines)) * unit for lines, unit in zip(self._lines, window.stretch))
        elif self._even:
            self._spacing[:] = self._spacing.min()

    def _flat(self, points: Array) -> Array:
        return (points - self._origin) * self.window.stretch

    def shapes(self) -> Array:
        corners = np.vstack([self.places, np.reshape(self.window.shape.bounds, (2, 2))])
        low, high = corners.min(axis=0), corners.max(axis=0)
        if self._is_grid:
            x, y = (np.r_[a, (lines[1:] + lines[:-1]) / 2, b] for a, lines, b in zip(low, self._lines, high))
            return shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        # Four far points close the outer cells, beyond all that matters.
        far = 3 * np.hypot(*((high - low) * self.window.stretch)) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        diagram = Voronoi(np.vstack([self._tree.data, far]))
        # Points that differ by rounding error have one region, which the first of them takes.
        regions, firsts = np.unique(diagram.point_region[:-4], return_index=True)
        rings = [diagram.regions[region] for region in regions]
        vertices = diagram.vertices[np.fromiter(chain.from_iterable(rings), np.int64)]
        owners = np.repeat(np.arange(len(rings)), list(map(len, rings)))
        shapes = np.full(len(self.places), shapely.Polygon())
        outlines = shapely.linestrings(vertices / self.window.stretch + self._origin, indices=owners)
        shapes[firsts] = shapely.convex_hull(outlines)
        return shapes

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        """The distances in units of the spacing, and the cells."""
        distances, cells = self._tree.query(self._flat(points))
        return distances / self._spacing[cells], cells

    def find(self, points: Array) -> Array:
        gaps, cells = self._gaps(points)
        held = gaps <= _SCATTERED_REACH
        held[~held] = shapely.intersects_xy(self.window.shape, *points[~held].T)
        return np.where(held, cells, -1)

    def require_cover(self, centres: Array, shares: Array) -> None:
        gaps = self._gaps(centres)[0]
        missed = shares[gaps > (_GRID_REACH if self._even else _SCATTERED_REACH)].sum()
        if missed > _FRINGE or gaps.max() > _SCATTERED_REACH:
            raise self._uncovered(missed, centres[gaps.argmax()])
        if not self._even:
            # The spacing is widest at a sample's edge, so a whole strip without points can be within reach of it.
            hull = shapely.multipoints(self._tree.data).convex_hull.buffer(_MARGIN * self._spacing.min())
            beyond = ~shapely.intersects_xy(hull, *self._flat(centres).T)
            if shares[beyond].sum() > _BEYOND:
                raise self._uncovered(shares[beyond].sum(), centres[np.argmax(gaps * beyond)])

    def require_independence(self, points: Array) -> None:
        distances, cells = self._tree.query(self._flat(points))
        own = np.unique(cells[distances <= 1e-6 * self._spacing.min()])
        if not self._even and len(own) > _MOSTLY * len(self.places):
            raise InlavbError(
                f"{len(own):,} of the {len(self.places):,} places of covariates= are the pattern's own points. They "
                "say little of the places that the points avoid, so the slopes would be far too small. Give a raster, "
                "or a survey whose places were chosen apart from the points."
            )

    def stand_ins(self, lacking: Array) -> Array:
        """A raster that was masked to the window lacks the cells whose centres lie just outside it."""
        cells = np.arange(len(lacking))
        masked = np.flatnonzero(lacking)
        masked = masked[~shapely.contains_xy(self.window.shape, *self.places[masked].T)]
        if len(masked) and not lacking.all():
            distances, nearest = KDTree(self._tree.data[~lacking]).query(self._tree.data[masked])
            near = distances <= _SCATTERED_REACH * self._spacing[masked]
            cells[masked[near]] = np.flatnonzero(~lacking)[nearest[near]]
        return cells


class Polygons(Cells):
    def __init__(self, shapes: Array, window: Window) -> None:
        self.window = window
        self.of_row = pd.factorize(shapely.to_wkb(shapes))[0]
        self._shapes = shapes = shapes[np.unique(self.of_row, return_index=True)[1]]
        broken = ~shapely.is_valid(shapes)
        shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
        self.places = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)

    def shapes(self) -> Array:
        return self._shapes

    def find(self, points: Array) -> Array:
        cells = holders(self._shapes, points)
        in_slivers = np.flatnonzero(cells < 0)
        in_slivers = in_slivers[shapely.intersects_xy(self.window.shape, *points[in_slivers].T)]
        cells[in_slivers] = nearest_shapes(self._shapes, points[in_slivers])
        return cells

    def require_cover(self, centres: Array, shares: Array) -> None:
        total = shares.sum()
        if total < 1 - _SLIVERS:
            gaps = shapely.get_parts(shapely.difference(self.window.shape, shapely.union_all(self._shapes)))
            place = shapely.point_on_surface(gaps[shapely.area(gaps).argmax()])
            raise self._uncovered(1 - total, (place.x, place.y))
        if total > 1 + _SLIVERS:
            raise InlavbError(
                f"The polygons of covariates= overlap: within the window they add up to {total:.1%} of its area, so "
                "some places have two values. Give polygons that do not, or their centres."
            )


def holders(shapes: Array, points: Array) -> Array:
    """For each point, the first of the shapes that holds it, or -1."""
    shape, point = shapely.STRtree(shapely.points(points)).query(shapes, "intersects")
    found = np.full(len(points), len(shapes))
    np.minimum.at(found, point, shape)
    return np.where(found < len(shapes), found, -1)


def nearest_shapes(shapes: Array, points: Array) -> Array:
    return shapely.STRtree(shapes).nearest(shapely.points(points)) if len(points) else np.zeros(0, np.int64)
