"""What is known of any place in a pattern's window: its coordinates and its covariates. Imported on first use."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import geopandas
import numpy as np
import pandas as pd

from inlavb._crs import crs_of
from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.cleaning import active_geometry, as_frame
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.patterns.cells import Cells, read_cells
from inlavb._spatial.patterns.window import Window
from inlavb._types import Array
from inlavb.families._point_process import PointProcess


def geometry_of(data: pd.DataFrame, axes: Sequence[str], crs: Any = None) -> Any:
    """The frame's geometry, or else points from the two columns `axes`, or else None."""
    if name := active_geometry(data):
        return data[name]
    if not all(axis in data.columns and data[axis].ndim == 1 and data[axis].dtype.kind in "iuf" for axis in axes):
        return None
    x, y = (data[axis].to_numpy(dtype=float, na_value=np.nan) for axis in axes)
    return geopandas.GeoSeries(geopandas.points_from_xy(x, y), data.index, crs)


def require_geometry(data: pd.DataFrame, axes: Sequence[str], subject: str) -> Any:
    geometry = geometry_of(data, axes)
    if geometry is None:
        raise InlavbError(
            f"{subject} has no geometry, and no numeric columns {axes[0]!r} and {axes[1]!r}. Give a GeoDataFrame, "
            "with geometry=geopandas.points_from_xy(...)."
        )
    return geometry


class Places:
    """`axes` are the columns that give the coordinates of a frame without geometry."""

    def __init__(self, family: PointProcess, crs: Any, axes: Sequence[str]) -> None:
        if family.window is None:
            raise InlavbError(
                "A point process needs the region that was searched, since empty ground is data too. Use "
                "family=families.PointProcess(window=polygon)."
            )
        self.window = Window(family.window, crs)
        self.axes = list(axes)
        self.covariates = None
        if family.covariates is not None:
            try:
                self.covariates = as_frame(family.covariates)
            except InlavbError:
                kind = type(family.covariates).__name__
                raise InlavbError(f"covariates= is a {kind}. Give a GeoDataFrame of points or polygons.") from None
            if not self.covariates.columns.is_unique:
                raise InlavbError("covariates= has several columns of one name. Rename or drop all but one.")
        columns = [] if self.covariates is None else self.covariates.columns.drop(self._own_geometry, errors="ignore")
        # A mark among the covariates says which pattern a row is for, as a year does.
        self.keys = [name for name in family.marks or () if name in columns]
        self.names = [name for name in columns if name not in self.keys]

    @property
    def _own_geometry(self) -> list[str]:
        assert self.covariates is not None
        return [name for name, kind in self.covariates.dtypes.items() if kind.name == "geometry"]

    @cached_property
    def cells(self) -> Cells | None:
        if self.covariates is None:
            return None
        return read_cells(require_geometry(self.covariates, self.axes, "covariates="), self.window)

    def coordinates(self, geometry: Any) -> Array:
        return Plane(crs_of(geometry), self.window.crs).coordinates(geometry)

    def values(self, cells: Array, marks: pd.DataFrame, used: Collection[str]) -> pd.DataFrame:
        """The covariates in some cells, for the patterns that `marks` name. The `used` ones must be known."""
        assert self.covariates is not None and self.cells is not None
        known = pd.MultiIndex.from_arrays([self.cells.of_row, *(self.covariates[key] for key in self.keys)])
        if not known.is_unique:
            raise InlavbError(
                f"covariates= repeats a place in {name_rows(self.covariates.index[known.duplicated()])}. Give each "
                "place one row, or name in marks= the column that tells them apart, such as a year."
            )
        gaps = self.covariates[list(used)].isna()
        lacking = np.bincount(self.cells.of_row, gaps.any(axis=1)) > 0
        wanted = pd.MultiIndex.from_arrays([self.cells.stand_ins(lacking)[cells], *(marks[key] for key in self.keys)])
        rows = known.get_indexer(wanted)
        if (rows < 0).any():
            absent = marks[self.keys][rows < 0].drop_duplicates().to_numpy().ravel()
            raise InlavbError(
                f"The covariates do not cover the window where {listing(self.keys)} is {listing(absent)}. Give each "
                "place a row for each pattern."
            )
        for name in used:
            if (missing := gaps[name].to_numpy()[rows]).any():
                raise InlavbError(
                    f"The covariates do not cover the window: {name!r} is missing in "
                    f"{name_rows(self.covariates.index[np.unique(rows[missing])])} of covariates=. Fill in the "
                    "values, or cut those places out of the window."
                )
        return pd.DataFrame(self.covariates[self.names]).iloc[rows]

    def read(self, data: pd.DataFrame, geometry: Any, names: list[str]) -> pd.DataFrame:
        """Some covariates at the places of a frame's rows."""
        assert self.cells is not None
        if absent := [key for key in self.keys if key not in data.columns]:
            raise InlavbError(f"The data has no column {absent[0]!r}, on which the covariates depend. Add it.")
        cells = self.cells.find(self.coordinates(geometry))
        if (cells < 0).any():
            raise InlavbError(
                f"The data lacks {listing(names)}, and the family's covariates do not cover "
                f"{name_rows(data.index[cells < 0])}. Add those columns, or drop those rows."
            )
        return self.values(cells, data, names)[names]
