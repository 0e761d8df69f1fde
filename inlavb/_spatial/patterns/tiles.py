"""A window cut into small tiles, each within one cell of the covariates. Imported on first use.

The intensity is held constant on a tile, for its points and for its share of the integral alike. If the points read
the predictor where the integral did not, a field or a covariate could rise under them at no cost.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from inlavb._errors import InlavbError
from inlavb._spatial.patterns.cells import Cells, holders, nearest_shapes
from inlavb._spatial.patterns.window import Window
from inlavb._types import Array

_TILES_A_POINT, _FEWEST_TILES, _MOST_USUAL_TILES = 4, 2500, 10_000
_MOST_TILES = 2_000_000
_DIRECT_WORK = 5000  # Shapes times the window's vertices, up to which cutting the window down first gains nothing.
_ABOUT_HALF = 0.4863  # No round number, so that rounding error in other units decides no tie.
_ON_A_LINE = 1e-6  # Steps. An edge this close to a line of the grid lies on it.
_DUST = 1e-12  # Of the window's area. A smaller tile is rounding error along an edge.


@dataclass(frozen=True)
class Tiles:
    """Each tile's shape, a point inside it, its area and its covariates' cell."""

    shapes: Array
    centres: Array
    areas: Array
    cells: Array

    def find(self, points: Array) -> Array:
        """The tile of each point of the window."""
        found = holders(self.shapes, points)
        on_edges = found < 0
        found[on_edges] = nearest_shapes(self.shapes, points[on_edges])
        return found


def usual_side(window: Window, points: int) -> float:
    """Of a tile, for a pattern of so many points."""
    area = window.shape.area * window.stretch.prod()
    return float(np.sqrt(area / np.clip(_TILES_A_POINT * points, _FEWEST_TILES, _MOST_USUAL_TILES)))


def even_grid(window: Window, side: float) -> tuple[Array, Array]:
    """The corner and the steps, in the window's coordinates, of a grid over it with cells about `side` wide."""
    low, high = np.reshape(window.shape.bounds, (2, 2))
    counts = np.floor((high - low) * window.stretch / side + _ABOUT_HALF)
    return low, (high - low) / np.maximum(counts, 2)


def cut_tiles(window: Window, cells: Cells | None, side: float, nested: bool = False) -> Tiles:
    """Along the `even_grid`. A covariate's cell of about that size stays whole, unless tiles must be `nested` in it."""
    area = window.shape.area * window.stretch.prod()
    if area / side**2 > _MOST_TILES:
        raise InlavbError(
            f"tile={side:g} would cut the window into {area / side**2:,.0f} tiles, and the limit is {_MOST_TILES:,}. "
            f"Give a length in {window.unit or 'the units of the coordinates'}, such as {np.sqrt(area) / 100:.2g}."
        )
    shapes = shapely.get_parts(window.shape) if cells is None else _within(cells.shapes(), window.shape)
    whole = 0 if nested or cells is None else 1 + _ABOUT_HALF
    shapes, owners = _halved(shapes, *even_grid(window, side), whole, _DUST * window.shape.area)

    middles = shapely.centroid(shapes)
    hollow = ~_are_boxes(shapes)
    hollow[hollow] = ~shapely.intersects(shapes[hollow], middles[hollow])
    middles[hollow] = shapely.point_on_surface(shapes[hollow])
    centres = shapely.get_coordinates(middles)
    if cells is not None:
        cells.require_cover(centres, shapely.area(shapes) / window.shape.area)
    order = np.lexsort(centres.T[::-1])
    return Tiles(shapes[order], centres[order], window.areas(shapes, centres)[order], owners[order])


def _within(shapes: Array, region: shapely.Geometry) -> Array:
    """Each shape's part in a prepared region."""
    parts = shapes.copy()
    meeting = shapely.intersects(region, shapes)
    parts[~meeting] = shapely.Polygon()
    meeting[meeting] = ~shapely.contains_properly(region, shapes[meeting])
    parts[meeting] = _clipped(shapes[meeting], region)
    return parts


def _clipped(shapes: Array, region: shapely.Geometry) -> Array:
    """Each half of the shapes meets only its own part of the region, so that a long coast is not read for each."""
    vertices = shapely.get_num_coordinates(region)
    if len(shapes) <= 2 or vertices < 50 or len(shapes) * vertices <= _DIRECT_WORK:
        return _intersection(shapes, region)
    corners = shapely.bounds(shapes)[:, :2]
    parts = shapes.copy()
    for half in np.array_split(np.argsort(corners[:, np.ptp(corners, axis=0).argmax()]), 2):
        around = shapely.box(*shapely.total_bounds(shapes[half]))
        parts[half] = _clipped(shapes[half], _intersection(np.array([around]), region)[0])
    return parts


def _intersection(shapes: Array, others: Array | shapely.Geometry) -> Array:
    """Without the lines and points in which they only touch."""
    common = shapely.intersection(shapes, others)
    for place in np.flatnonzero(shapely.get_type_id(common) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(common[place])
        common[place] = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    common[shapely.area(common) == 0] = shapely.Polygon()
    return common


def _are_boxes(shapes: Array) -> Array:
    left, bottom, right, top = shapely.bounds(shapes).T
    return shapely.area(shapes) >= (1 - 1e-9) * (right - left) * (top - bottom)


def _halved(shapes: Array, corner: Array, steps: Array, whole: float, least_area: float) -> tuple[Array, Array]:
    """The shapes cut in two along a grid's lines, but for those up to `whole` steps wide; and each piece's shape."""
    owners = np.arange(len(shapes))
    pieces, sources = [shapes[:0]], [owners[:0]]
    while (solid := shapely.area(shapes) > least_area).any():
        shapes, owners = shapes[solid], owners[solid]
        bounds = shapely.bounds(shapes)
        low, high = (bounds[:, :2] - corner) / steps, (bounds[:, 2:] - corner) / steps
        firsts = np.floor(low + _ON_A_LINE)
        counts = np.where(high - low <= whole, 1, np.ceil(high - _ON_A_LINE) - firsts)
        small = counts.max(axis=1) <= 1
        pieces.append(shapes[small])
        sources.append(owners[small])
        shapes, owners, bounds, firsts, counts = (one[~small] for one in (shapes, owners, bounds, firsts, counts))

        rows, axis, count = np.arange(len(shapes)), counts.argmax(axis=1), counts.max(axis=1)
        lower, upper = bounds.copy(), bounds.copy()
        cuts = corner[axis] + steps[axis] * (firsts[rows, axis] + count // 2)
        lower[rows, axis + 2] = upper[rows, axis] = cuts
        halves = shapely.box(*np.vstack([lower, upper]).T)
        ragged = np.tile(~_are_boxes(shapes), 2)
        halves[ragged] = _intersection(np.tile(shapes, 2)[ragged], halves[ragged])
        shapes, owners = halves, np.tile(owners, 2)
    return np.concatenate(pieces), np.concatenate(sources)
