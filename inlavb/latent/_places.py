"""The locations of a spatial term's rows, from two coordinate columns or from geometry."""

import numpy as np

from inlavb._errors import name_rows
from inlavb._spatial.coordinates import Plane
from inlavb._spatial.meshes.mesh import Mesh
from inlavb._types import Array
from inlavb.latent._base import Rows, Setting, naming, term_error


class Places:
    def __init__(self, setting: Setting, mesh: Mesh | None = None) -> None:
        self._term, columns = setting.name, setting.observed.columns
        self.plane = Plane()
        if len(columns) == 1:
            with naming(self._term):
                self.plane = Plane.of(columns[0]) if mesh is None else Plane.for_mesh(mesh, columns[0])
        self.notes = [f"{self._term}: {self.plane.note}"] if self.plane.note else []

    def coordinates(self, rows: Rows) -> Array:
        if len(rows.columns) == 1:
            with naming(self._term):
                return self.plane.coordinates(rows.columns[0])
        return two_columns(self._term, rows)


def two_columns(term: str, rows: Rows) -> Array:
    for column in rows.columns:
        if column.dtype.kind not in "iuf":
            problem = f"the coordinate {column.name!r} is not numeric. Convert it with pd.to_numeric."
            raise term_error(term, problem)
        infinite = ~np.isfinite(column.to_numpy(dtype=float))
        if infinite.any():
            where = name_rows(column.index[infinite])
            raise term_error(term, f"the coordinate {column.name!r} is infinite in {where}. Correct it.")
    return np.column_stack([column.to_numpy(dtype=float) for column in rows.columns])
