"""From points to a frame with a row for each tile of the window, in each pattern. Imported on first use."""

from collections.abc import Collection, Sequence

import geopandas
import numpy as np
import pandas as pd
import shapely

from inlavb._assembly.patterns.places import Places, geometry_of
from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.frame import refuse_gaps
from inlavb._spatial.patterns.tiles import cut_tiles
from inlavb._spatial.patterns.window import check_latitudes
from inlavb._types import Array

AREA, COUNT = "(area)", "(points)"
_MOST_ROWS = 5_000_000


def read_points(places: Places, geometry: geopandas.GeoSeries) -> Array:
    if not len(geometry):
        raise InlavbError("The data has no rows, and so the pattern has no points. Give at least one.")
    points = places.coordinates(geometry)
    if (other := shapely.get_type_id(geometry.to_numpy()) != 0).any():
        raise InlavbError(
            f"The geometry is no single point in {name_rows(geometry.index[other])}. Give a row for each point, as "
            "explode() does. For counts in areas, use family='poisson'."
        )
    check_latitudes(points, places.window.crs, "The data")
    places.window.require_inside(points, geometry.index)
    return points


def coordinate_columns(places: Places, data: pd.DataFrame, names: Collection[str]) -> dict[str, int]:
    """Those of some columns that repeat the x or the y of the data's geometry, or of the covariates'."""
    found = {}
    for frame in (places.covariates, data):
        own = [] if frame is None else [name for name in names if name in frame and frame[name].dtype.kind in "iuf"]
        if frame is None or not own or (geometry := geometry_of(frame, places.axes, places.window.crs)) is None:
            continue
        points = places.coordinates(geometry if geometry.crs else geometry.set_crs(places.window.crs))
        slack = 1e-6 * np.ptp(np.reshape(places.window.shape.bounds, (2, 2)), axis=0).max()
        for name in own:
            gaps = np.abs(points - frame[name].to_numpy(dtype=float, na_value=np.nan)[:, None]).max(axis=0)
            if gaps.min() <= slack:
                found[name] = int(gaps.argmin())
    return found


def count_points(
    places: Places,
    data: pd.DataFrame,
    points: Array,
    marks: Sequence[str],
    used: Collection[str],
    side: float,
    nested: bool,
) -> geopandas.GeoDataFrame:
    """The tiles' marks, covariates, areas and counts. `used` are the covariates that the model reads."""
    patterns, pattern_of_point = _patterns(data, marks)
    tiles = cut_tiles(places.window, places.cells, side, nested)
    count = len(tiles.areas)
    if count * len(patterns) > _MOST_ROWS:
        raise InlavbError(
            f"{count:,} tiles in each of {len(patterns):,} patterns pass the limit of {_MOST_ROWS:,}. Use fewer "
            "values of the marks, coarser covariates, or a larger tile=."
        )
    pattern, tile = np.divmod(np.arange(count * len(patterns)), count)
    frame = patterns.iloc[pattern].reset_index(drop=True)
    if places.covariates is not None:
        frame = frame.join(places.values(tiles.cells[tile], frame, used).reset_index(drop=True))
    frame[AREA] = tiles.areas[tile]
    frame[COUNT] = np.bincount(pattern_of_point * count + tiles.find(points), minlength=len(frame))

    x, y = tiles.centres[tile].T
    levels = [x, y, *(frame[name] for name in marks)]
    frame.index = pd.MultiIndex.from_arrays(levels, names=["tile_x", "tile_y", *marks])
    return geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(x, y), crs=places.window.crs)


def _patterns(data: pd.DataFrame, marks: Sequence[str]) -> tuple[pd.DataFrame, Array]:
    """A row for each combination of the marks, and each point's row.

    A combination without points is an empty pattern, unless one mark fixes the other, as a year does its decade.
    """
    if not marks:
        return pd.DataFrame(index=[0]), np.zeros(len(data), np.int64)
    if absent := [name for name in marks if name not in data.columns]:
        raise InlavbError(f"marks= names {listing(absent)}, which the points lack. Name columns of the data.")
    for name in marks:
        refuse_gaps(data[name], "The mark")
    own = pd.DataFrame(data[list(marks)]).reset_index(drop=True)
    patterns = pd.DataFrame(index=[0])
    for name in sorted(marks, key=lambda name: -own[name].nunique()):
        fixing = [other for other in patterns if len(own[[other, name]].drop_duplicates()) == own[other].nunique()]
        if fixing:
            patterns = patterns.merge(own[[fixing[0], name]].drop_duplicates())
        else:
            values = own[name].drop_duplicates()
            patterns = patterns.merge(values.iloc[values.factorize(sort=True)[0].argsort()], how="cross")
        if len(patterns) > _MOST_ROWS / 1000:
            raise InlavbError(
                f"The marks {listing(marks)} make over {_MOST_ROWS // 1000:,} patterns. A mark is a label, such as a "
                "species or a year: cut a measurement into a few classes."
            )
    patterns = patterns[list(marks)]
    return patterns, pd.MultiIndex.from_frame(patterns).get_indexer(pd.MultiIndex.from_frame(own))
