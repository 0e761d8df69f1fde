"""A point pattern's rows, which are the tiles of its window."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.observations import Observations
from inlavb._crs import crs_of
from inlavb._errors import InlavbError, listing
from inlavb._formula.cleaning import active_geometry, as_frame
from inlavb._formula.frame import Frame
from inlavb._formula.lags import is_lags
from inlavb._formula.measured import is_measured
from inlavb._formula.names import names_in, plain_name
from inlavb._formula.parse import Formula, TermText, as_column, check_text, one_line, split_outside_brackets
from inlavb._formula.respelling import read_formula
from inlavb._types import Array
from inlavb.families._point_process import PointProcess


class Pattern(Observations):
    """`points` are the user's rows. A saved fit hands over its tiles, and the points later, through `adopt`."""

    points: pd.DataFrame

    def __init__(
        self, text: Any, data: Any, family: PointProcess, by_row: Mapping[str, Any], scope: Mapping[str, Any]
    ) -> None:
        from inlavb._assembly.patterns.counts import AREA, COUNT
        from inlavb._assembly.patterns.places import Places, require_geometry

        data = as_frame(data)
        saved = COUNT in data.columns and AREA in data.columns
        _check_options(by_row, AREA)
        counted = f"`{COUNT}` ~{_right_side(text, saved)}"
        columns = {*data.columns, *getattr(family.covariates, "columns", ())}
        formula = read_formula(counted, family, columns, scope)[0]
        if any(is_lags(term) or is_measured(term) for term in formula.terms):
            raise InlavbError("A point process takes no lags() or me(). Compute the covariate in covariates=.")
        pairs = [list(map(plain_name, term.columns)) for term in formula.terms if len(term.columns) == 2]
        axes = next((pair for pair in pairs if set(pair) <= set(data.columns)), ["x", "y"])
        geometry = require_geometry(data, axes, "The data")
        self.places = Places(family, crs_of(geometry), axes)
        self.coordinates: dict[str, int] = {}  # The axis of each column that is a coordinate.
        self._grids: dict[str, tuple[float, float]] = {}  # The edge and step of those coordinates that rw2d takes.
        self._on_grid = [plain_name(name) for term in formula.terms if _is_plate(term) for name in term.columns]
        self._area = AREA
        if not saved:
            read = _names_read(formula, columns, scope) + [by_row.get("offset")] * isinstance(by_row.get("offset"), str)
            copies = names_in(" + ".join(_column_options(formula, ("group", "replicate"), columns, scope)))
            data = self._tiles(data, geometry, family, read, copies, [name for pair in pairs for name in pair])
        super().__init__(counted, data, family, {**by_row, "exposure": AREA}, scope)
        self.formula = replace(self.formula, text=text)
        self.response = replace(self.response, name="points")

    def _tiles(
        self, data: pd.DataFrame, geometry: Any, family: Any, read: list[Any], copies: list[str], of_fields: list[str]
    ) -> pd.DataFrame:
        """Of the names that the formula has `read`, some give `copies` of a term, and some coordinates `of_fields`."""
        from inlavb._assembly.patterns.counts import coordinate_columns, count_points, read_points
        from inlavb._spatial.patterns.tiles import even_grid, usual_side

        places = self.places
        points = read_points(places, geometry)
        # A field is read at each tile, even where the covariates give their own cells' coordinates.
        of_fields = [name for name in of_fields if name not in self._on_grid]
        candidates = [name for name in read if name in of_fields or name not in places.names]
        self.coordinates = coordinate_columns(places, data, candidates)
        implied = [name for name in copies if name in data.columns and name not in places.names]
        marks = list(dict.fromkeys([*(family.marks or ()), *implied]))
        known = {*marks, *places.names, *self.coordinates, active_geometry(data)}
        if unknown := [name for name in dict.fromkeys(read) if name in data.columns and name not in known]:
            raise InlavbError(
                f"The formula reads {listing(unknown)}, known only at the points, but a covariate must cover the "
                "window. Give a raster of it in PointProcess(covariates=...). If it sorts the points into patterns, "
                "as a species or a year does, name it in marks=."
            )
        used = [name for name in places.names if name in read and name not in self.coordinates]
        if used and places.cells is not None:
            places.cells.require_independence(points)
        side = family.tile or usual_side(places.window, len(points))
        corner, steps = even_grid(places.window, side)
        on_grid = {name: axis for name, axis in self.coordinates.items() if name in self._on_grid}
        self._grids = {name: (float(corner[axis]), float(steps[axis])) for name, axis in on_grid.items()}
        tiles = count_points(places, data, points, marks, used, side, nested=bool(on_grid))
        for name, axis in self.coordinates.items():
            tiles[name] = tiles.index.get_level_values(axis)
        tiles = self._snapped(tiles)
        if (active := active_geometry(data)) not in (None, "geometry"):
            tiles = tiles.rename_geometry(active)
        self.points = data.copy()
        self._own_columns = [name for name in data.columns if name in {*marks, *self.coordinates, *places.axes}]
        return tiles

    def choice(self) -> dict[str, Any]:
        """What a saved fit needs beside the tiles."""
        kept = [*self._own_columns, *filter(None, [active_geometry(self.points)])]
        pairs = {"coordinates": list(self.coordinates.items()), "grids": list(self._grids.items())}
        return {"points": self.points[kept], "axes": self.places.axes, **pairs}

    def adopt(self, choice: Mapping[str, Any]) -> None:
        self.points = as_frame(choice["points"])
        self.places.axes = list(choice["axes"])
        self.coordinates = dict(choice["coordinates"])
        self._grids = dict(choice["grids"])
        self._own_columns = [name for name in self.points.columns if name != active_geometry(self.points)]

    @property
    def at_points(self) -> pd.DataFrame:
        """The points, without any values of their own in place of the covariates that were fitted."""
        replaced = [name for name in self.places.names if name not in (*self.coordinates, *self.places.axes)]
        return self.points.drop(columns=replaced, errors="ignore")

    def frame_of(self, data: pd.DataFrame, by_row: Mapping[str, Any]) -> Frame:
        return super().frame_of(self._snapped(self._completed(data)) if hasattr(self, "observed") else data, by_row)

    def _snapped(self, data: pd.DataFrame) -> pd.DataFrame:
        """With the coordinates that rw2d takes moved to the centres of its cells."""
        centres = {
            name: edge + step * (np.floor((data[name] - edge) / step) + 0.5)
            for name, (edge, step) in self._grids.items()
            if name in data.columns and pd.api.types.is_numeric_dtype(data[name])
        }
        return data.assign(**centres) if centres else data

    def _completed(self, data: pd.DataFrame) -> pd.DataFrame:
        """New rows take from their places whatever coordinates and covariates they lack."""
        from inlavb._assembly.patterns.places import geometry_of

        geometry = geometry_of(data, self.places.axes, self.places.window.crs)
        if geometry is None:
            return data
        lacking = [name for name in self.everything.columns if name not in {*data.columns, *data.index.names}]
        added: dict[str, Any] = {
            name: self.places.coordinates(geometry)[:, axis]
            for name, axis in self.coordinates.items()
            if name in lacking
        }
        if names := [name for name in lacking if name in self.places.names and name not in added]:
            added |= {name: column.array for name, column in self.places.read(data, geometry, names).items()}
        data = data.assign(**added)
        return data if active_geometry(data) else data.set_geometry(geometry.array)

    def option(self, role: str, frame: Frame, gaps: bool = False) -> Array | None:
        if role == "exposure" and self._area not in frame.columns and "exposure=" not in frame.columns:
            raise InlavbError(
                "A place has an intensity but no count. Pass the area that each row stands for as exposure=, or "
                "leave out the data for the counts in the fit's own tiles."
            )
        return super().option(role, frame, gaps)

    def areas_of(self, frame: Frame) -> Array | None:
        """Of the rows, if they are the fit's own tiles."""
        return frame.columns[self._area].to_numpy() if self._area in frame.columns else None

    def borrow(self, data: Any, source: Observations) -> None:
        super().borrow(self.source, source)

    @property
    def description(self) -> str:
        areas = np.exp(self.log_exposure)
        patterns = len(self.index.droplevel([0, 1]).unique()) if self.index.nlevels > 2 else 1
        unit = self.places.window.unit or "unit"
        several = f" in each of {patterns:,} patterns" * (patterns > 1)
        return (
            f"{self.response.y.sum():,.0f} points, counted in {len(areas) // patterns:,} tiles{several}. The window's "
            f"area is {areas.sum() / patterns:,.6g}, and the intensity is per square {unit}"
        )


def _right_side(text: Any, saved: bool) -> str:
    sides = [side for _, side in split_outside_brackets(one_line(check_text(text)), "~")]
    if len(sides) != 2 or not sides[1].strip() or (sides[0].strip() not in ("", "geometry") and not saved):
        raise InlavbError(
            f"A point process has no response, since each row is a point, but the formula is {text!r}. Start it with "
            "~, as in '~ elevation + f(space, model=\"matern\")'."
        )
    return sides[1]


def _is_plate(term: TermText) -> bool:
    return "rw2d" in term.options.get("model", "")


def _column_options(formula: Formula, roles: Sequence[str], columns: Collection, scope: Mapping[str, Any]) -> list[str]:
    """The terms' expressions for some options. A variable of the caller's may hold a column's name."""
    texts = [term.options[role] for term in formula.terms for role in roles if role in term.options]
    return [
        f"`{scope[text]}`" if text not in columns and isinstance(scope.get(text), str) else as_column(text)
        for text in texts
    ]


def _names_read(formula: Formula, columns: Collection, scope: Mapping[str, Any]) -> list[Any]:
    texts = [formula.fixed, *formula.offsets, *_column_options(formula, ("by", "group", "replicate"), columns, scope)]
    for term in formula.terms:
        values = [scope.get(text, text.strip("\"' ")) for text in term.options.values()]
        texts += [*term.columns, term.effects or ""]
        texts += [value[1:] for value in values if isinstance(value, str) and value.startswith("~")]
    return names_in(" + ".join(texts))


def _check_options(by_row: Mapping[str, Any], area: str) -> None:
    exposure = by_row.get("exposure")
    if exposure is not None and not (isinstance(exposure, str) and exposure == area):
        raise InlavbError(
            "A point process takes no exposure=, since its window gives the areas. For uneven effort or population, "
            "put it in covariates= and add offset(log(effort)) to the formula."
        )
    if by_row.get("weights") is not None:
        raise InlavbError("A point process takes no weights=. Repeat a row for several points at one place.")
    if not isinstance(by_row.get("offset"), str | Real | None):
        raise InlavbError("An offset must cover the window, not only the points. Name a column of covariates=.")
