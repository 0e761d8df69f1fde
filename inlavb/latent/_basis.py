"""A sum of a few basis functions, whose coefficients are the nodes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import suggestion
from inlavb._formula.cleaning import is_geometry
from inlavb._spatial import basis_functions
from inlavb._spatial.coordinates import diameter, hull
from inlavb._spatial.correlation import Correlation
from inlavb._spatial.graphs.for_term import resolve_graph
from inlavb._spatial.meshes.mesh import Mesh, default_mesh
from inlavb._types import Array
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._basis_rows import ByLabel, ByPlace, Locator, OnMesh, read_basis
from inlavb.latent._places import Places
from inlavb.latent._structure import Scaled

_KINDS = ("eigen", "moran", "bisquare")
_USUAL_RANK, _MOST_RANK = 50, 2000
_ROWS_AT_ONCE = 100_000


class Functions(NamedTuple):
    """Functions as they were computed. A saved fit hands them back as basis=, since eigenvectors are not unique."""

    matrix: Array
    precision: Array | None


class _Coefficients(Scaled):
    hub = True


class Basis(Effect):
    """The prior is scaled so that the effect's variance, averaged over the rows with a response, is sd².

    With `constrain` the functions are centred on those rows.
    """

    spatial = also_labels = constrains_itself = True
    labelled_by_rows = False

    functions: Functions | None  # None for the user's own.
    _locator: Locator
    _matrix: Array

    def __init__(
        self,
        setting: Setting,
        *,
        kind: Any = None,
        rank: Any = None,
        basis: Any = None,
        mesh: Any = None,
        graph: Any = None,
        labels: Any = None,
        nu: Any = None,
        range: Any = None,
    ) -> None:
        super().__init__(setting, "basis")
        self.functions, basis = (basis, None) if isinstance(basis, Functions) else (None, basis)
        columns = setting.observed.columns
        labelled = len(columns) == 1 and not is_geometry(columns[0])
        options = {"kind": kind, "mesh": mesh, "graph": graph, "labels": labels, "nu": nu, "range": range}
        kind = self._settle_kind(basis is not None, labelled, options)
        if rank is not None and (not _is_number(rank, whole=True) or not 1 <= rank <= _MOST_RANK):
            raise self.error(f"rank={rank!r} must be a whole number from 1 to {_MOST_RANK:,}.")
        self._function = basis if callable(basis) else None
        self.places = None if labelled else Places(setting, mesh)
        self.notes += self.places.notes if self.places else []
        names, precision, wanted = None, None, int(rank or _USUAL_RANK)
        if basis is not None:
            matrix, names, slots = self._own(setting, basis, labels, rank)
        else:
            self.functions, slots = (
                self._on_graph(setting, graph, labels, wanted)
                if labelled
                else self._on_mesh(setting, kind, mesh, wanted, nu, range)
            )
            matrix, precision = self.functions
        count = matrix.shape[1]
        if count < (rank or 1):
            source, remedy = "mesh", "Lower rank=, or give a finer mesh= from Mesh.build."
            if labelled or basis is not None:
                source, remedy = "graph" if basis is None else "matrix", "Lower rank=."
            elif kind == "eigen":
                source, remedy = "mesh, where it has data,", f"{remedy} A lower nu= or range= may also allow more."
            raise self.error(f"rank={wanted} is above what the {source} supports, which is {count:,}. {remedy}")
        self.description = f"basis, {count:,} {kind} function{'s' * (count > 1)}"
        self.tables = {"": Table((pd.RangeIndex(count) if names is None else names[:count]).rename("function"))}
        self.parameters = [setting.defaults.weak_sd()]
        self._scale(matrix, np.eye(count) if precision is None else precision, slots, setting.constrain)
        # Locating millions of rows is slow, and the fit is about to ask for these again.
        self._pending = None if self._function else (columns, slots)

    def _settle_kind(self, own: bool, labelled: bool, options: dict[str, Any]) -> str:
        kind = options["kind"]
        if kind is not None and (not isinstance(kind, str) or kind not in _KINDS):
            raise self.error(f"there is no kind {kind!r}. {suggestion(kind, _KINDS)}")
        if own:
            kind, allowed, case = "given", ["labels"] * labelled, "basis=" + " on coordinates" * (not labelled)
        elif labelled:
            if kind != "moran" and (kind is not None or options["graph"] is None):
                raise self.error(
                    'on one column of labels this model needs kind="moran" with a graph, or basis=. For other kinds '
                    'name two coordinates, as in f(x, y, model="basis").'
                )
            kind, allowed, case = "moran", ["kind", "graph", "labels"], "a column of labels"
        else:
            kind = kind or "eigen"
            allowed, case = ["kind", "mesh", *["nu", "range"] * (kind == "eigen")], f'kind="{kind}" on coordinates'
        for option, value in options.items():
            if value is not None and option not in allowed:
                raise self.error(f"{option}= does not go with {case}. Drop it, or change the term.")
        if not isinstance(options["mesh"], Mesh | None):
            raise self.error("mesh= must be an inlavb.Mesh. Use Mesh(vertices, triangles) or Mesh.build(points).")
        return kind

    def _own(self, setting: Setting, basis: Any, labels: Any, rank: Any) -> tuple[Array, pd.Index, tuple[Array, Array]]:
        matrix, names = self._evaluate(setting.observed) if callable(basis) else read_basis(self.name, basis)
        self._width, matrix = len(names), matrix[:, :rank]
        if matrix.shape[1] > _MOST_RANK:
            raise self.error(f"basis= has {len(names):,} columns, and the limit is {_MOST_RANK:,}. Set rank=.")
        if callable(basis):
            return matrix, names, (np.arange(len(matrix))[:, None], np.ones((len(matrix), 1)))
        column, framed = setting.everything.columns[0], isinstance(basis, pd.DataFrame)
        if self.places is None:
            # Labels follow the rules of a graph, here one without links.
            unlinked, labels = (
                sparse.csr_array((len(matrix),) * 2),
                basis.index if framed and labels is None else labels,
            )
            self._locator = ByLabel(
                self.name, resolve_graph(unlinked, column, labels=labels, term=self.name, symmetric=False)
            )
        else:
            if framed and not basis.index.equals(column.index):
                if not basis.index.is_unique or not column.index.isin(basis.index).all():
                    raise self.error("the index of basis= is not the data's. Align them, or pass .to_numpy().")
                matrix = matrix[basis.index.get_indexer(column.index)]
            self._locator = ByPlace(setting, self.places, matrix)
        return matrix, names, self._locator(setting.observed)

    def _evaluate(self, rows: Rows) -> tuple[Array, pd.Index]:
        assert self._function is not None
        matrix, names = read_basis(self.name, self._function(*rows.columns))
        if len(matrix) != (count := len(rows.columns[0])):
            raise self.error(f"basis= returned {len(matrix):,} rows for {count:,}. Return one for each.")
        return matrix, names

    def _on_graph(self, setting: Setting, graph: Any, labels: Any, rank: int) -> tuple[Functions, tuple[Array, Array]]:
        rows = setting.everything
        graph = resolve_graph(
            graph, rows.columns[0], labels=labels, geometry=rows.geometry, term=self.name, symmetric=True
        )
        if not graph.weights.nnz:
            raise self.error('no area of the graph has a neighbour. Check the graph, or use model="iid".')
        self._check_saved(len(graph.labels))
        self._locator = ByLabel(self.name, graph)
        adjacency = sparse.csr_array(graph.weights, dtype=float)
        return self.functions or Functions(*basis_functions.moran_functions(adjacency, rank)), self._locator(
            setting.observed
        )

    def _on_mesh(
        self, setting: Setting, kind: str, mesh: Mesh | None, rank: int, nu: Any, reach: Any
    ) -> tuple[Functions, tuple[Array, Array]]:
        assert self.places is not None
        points = self.places.coordinates(setting.observed)
        corners = hull(points)
        if not (size := diameter(corners)):
            raise self.error("all rows lie at one place, so there is no spatial pattern to fit. Drop the term.")
        if reach is not None and not (_is_number(reach) and 0 < reach < np.inf):
            raise self.error(f"range={reach!r} must be a positive distance, in the units of the coordinates.")
        if mesh is None:
            # Moran functions depend on the whole mesh, so rows without a response must not enlarge it.
            alone = kind == "moran" or setting.everything is setting.observed
            cover = None if alone else self.places.coordinates(setting.everything)
            edge = _edge(corners, size, rank)
            with self.naming():
                mesh = default_mesh(corners, cover, plane=self.places.plane, max_edge=(edge, 3 * size / 25))
        self.mesh, self._locator = mesh, OnMesh(self.name, self.places, mesh)
        self._check_saved(len(mesh.vertices))
        slots = self._locator(setting.observed)
        if kind == "moran":
            return self.functions or Functions(
                *basis_functions.moran_functions(basis_functions.mesh_adjacency(mesh), rank)
            ), slots
        masses = _masses(slots, len(mesh.vertices))
        if kind == "bisquare":
            return self.functions or Functions(
                basis_functions.bisquare_functions(mesh.vertices, masses, rank), None
            ), slots
        with self.naming():
            correlation, reach = Correlation(1.0 if nu is None else nu), reach or size / 4
            self.notes.append(
                f"{self.name}: the functions are a Matern field's, with nu {correlation.nu:g} and range {reach:.4g}."
            )
            arguments = mesh.vertices, masses, rank, correlation, reach
            return self.functions or Functions(basis_functions.matern_functions(*arguments), None), slots

    def _check_saved(self, nodes: int) -> None:
        """The sparse products check no bounds."""
        if self.functions and len(self.functions.matrix) != nodes:
            raise self.error("the saved functions are not those of its nodes. The file has been edited.")

    def _scale(self, matrix: Array, precision: Array, slots: tuple[Array, Array], centred: bool) -> None:
        vertices, weights = slots
        self._centre = _masses(slots, len(matrix)) @ matrix if centred else np.zeros(matrix.shape[1])
        matrix = np.ascontiguousarray(matrix - self._centre)
        starts = np.arange(len(vertices) + 1) * vertices.shape[1]
        design = sparse.csr_array((weights.ravel(), vertices.ravel(), starts), (len(vertices), len(matrix)))
        parts = (design[start : start + _ROWS_AT_ONCE] for start in range(0, len(vertices), _ROWS_AT_ONCE))
        gram = matrix.T @ (sum(part.T @ part for part in parts) @ matrix)
        variance = np.trace(np.linalg.solve(precision, gram)) / len(vertices)
        if not variance > 1e-24 * np.sum(self._centre**2):
            raise self.error("the basis functions are zero on every row with a response. Check them, or drop the term.")
        precision = precision * variance
        self.structure = _Coefficients(sparse.csr_array(precision), np.linalg.slogdet(precision)[1])
        self._matrix = matrix[:0].copy() if self._function else matrix

    def project(self, rows: Rows) -> Projection:
        if self._function is not None:
            matrix = self._evaluate(rows)[0]
            if matrix.shape[1] != self._width:
                raise self.error(f"basis= returned {matrix.shape[1]} columns, but {self._width} in the fit. Fix it.")
            return Projection(None, matrix[:, : self.structure.size] - self._centre)
        pending, self._pending = self._pending, None
        same = pending is not None and all(one.equals(other) for one, other in zip(pending[0], rows.columns))
        vertices, weights = pending[1] if pending and same else self._locator(rows)
        return Projection(None, weights, factor=(vertices, self._matrix))


def _is_number(value: Any, whole: bool = False) -> bool:
    kinds = (int, np.integer) if whole else (int, np.integer, float, np.floating)
    return isinstance(value, kinds) and not isinstance(value, bool)


def _masses(slots: tuple[Array, Array], count: int) -> Array:
    """Each vertex's share of the rows."""
    return np.bincount(slots[0].ravel(), slots[1].ravel(), count) / len(slots[0])


def _edge(corners: Array, size: float, rank: int) -> float:
    """The longest edge that leaves each function a dozen vertices or so, even where the points lie on a line."""
    x, y = (corners - corners[0]).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    return min(size / 25, max(float(np.sqrt(area / (6 * rank))), size / (4 * rank)))
