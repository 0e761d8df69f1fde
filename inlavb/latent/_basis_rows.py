"""Where a basis term's rows find the values of its functions: on a mesh, by label, by place, or from the user."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import name_rows
from inlavb._spatial.graphs import for_term
from inlavb._spatial.graphs.graph import Graph
from inlavb._spatial.meshes import elements
from inlavb._spatial.meshes.mesh import Mesh
from inlavb._types import Array
from inlavb.latent._base import Rows, Setting, term_error
from inlavb.latent._places import Places

# Takes rows to their vertices, which are rows of a matrix, and their weights on them, which sum to 1.
Locator = Callable[[Rows], tuple[Array, Array]]


def _whole(vertices: Array) -> tuple[Array, Array]:
    return np.asarray(vertices, np.int64)[:, None], np.ones((len(vertices), 1))


class OnMesh:
    def __init__(self, term: str, places: Places, mesh: Mesh) -> None:
        self._term, self._places, self._mesh = term, places, mesh

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        points = self._places.coordinates(rows)
        vertices, weights, inside = elements.locate(self._mesh, points)
        if not inside.all():
            x, y = points[~inside][0]
            raise term_error(
                self._term,
                f"the location in {name_rows(rows.columns[0].index[~inside])} lies outside the mesh, first at "
                f"({x:.7g}, {y:.7g}); it has {self._mesh!r}. Check the coordinates' order and units, or fit with a "
                "mesh that covers them, from Mesh.build.",
            )
        return vertices, weights


class ByLabel:
    def __init__(self, term: str, graph: Graph) -> None:
        self._term, self._graph = term, graph

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return _whole(for_term.locate(self._graph, rows.columns[0], self._term))


class ByPlace:
    """For a matrix with a row for each row of the data. It is known at the data's places alone."""

    def __init__(self, setting: Setting, places: Places, matrix: Array) -> None:
        self._term, self._places = setting.name, places
        index = setting.everything.columns[0].index
        if len(matrix) != len(index):
            raise setting.error(
                f"basis= has {len(matrix):,} rows and the data has {len(index):,}. Give one for each, or a function "
                "of the coordinates, or put the term on a column of labels that name the rows of basis=."
            )
        self._keys, self._first, codes = np.unique(self._key(setting.everything), True, True)
        if (unequal := np.abs(matrix - matrix[self._first[codes]]).max(axis=1) > 1e-6 * np.abs(matrix).max()).any():
            raise setting.error(
                f"basis= differs between rows at one place, as in {name_rows(index[unequal])}. Check its order, or "
                "put the term on a column of labels that name the rows of basis=."
            )

    def _key(self, rows: Rows) -> Array:
        x, y = self._places.coordinates(rows).T
        return x + 1j * y

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        keys = self._key(rows)
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if (absent := self._keys[found] != keys).any():
            raise term_error(
                self._term,
                f"basis= has no values for the place in {name_rows(rows.columns[0].index[absent])}. Fit with those "
                "rows included and their response missing, or give basis= as a function of the coordinates.",
            )
        return _whole(self._first[found])


def read_basis(term: str, given: Any) -> tuple[Array, pd.Index]:
    """The user's values, and the names of their columns."""
    try:
        matrix = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise term_error(term, "basis= must hold numbers only. Give a matrix or a numeric DataFrame.") from None
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise term_error(term, f"basis= gave the shape {matrix.shape}. Give a matrix with a column for each function.")
    framed = isinstance(given, pd.DataFrame)
    if (broken := ~np.isfinite(matrix).all(axis=1)).any():
        where = name_rows(given.index[broken] if framed else np.flatnonzero(broken))
        raise term_error(term, f"basis= is missing or infinite in its {where}. Correct the values.")
    named = framed and given.columns.is_unique
    return matrix, given.columns.to_flat_index() if named else pd.RangeIndex(matrix.shape[1])
