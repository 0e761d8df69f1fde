"""Simultaneous autoregressions and matrix exponentials, of the response or of its errors.

These terms read the weights and declare the hyperparameters. Only `sem` is a prior in the usual sense; for the rest,
and for any of them under a Gaussian response, the formula's predictor builds the model.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import listing, suggestion
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb._spatial.graphs.graph import Graph
from inlavb._spatial.weights.filters import DETERMINANTS, Autoregressive, Exponential, Filter, Filters, Weights
from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._base import Parameter
from inlavb.priors._standard import Normal, Uniform


class Simultaneous(Structure):
    """Q = (I − λW)ᵀ(I − λW) / sd²."""

    def __init__(self, errors: Filter) -> None:
        matrix, self._errors = errors.weights.matrix, errors
        super().__init__(*upper_entries([sparse.eye_array(matrix.shape[0]), matrix + matrix.T, matrix.T @ matrix]))

    def weights(self, values: Values) -> Array:
        return np.vander(-values["lambda"], 3, increasing=True) / values["sd"][:, None] ** 2

    def log_determinant(self, values: Values) -> Array:
        return 2 * (self._errors.log_determinant(values["lambda"]) - self.size * np.log(values["sd"]))


class Unspecified(Structure):
    """Nodes, or none, whose prior is flat here because a block of the model holds it."""

    proper_by_block = True

    def __init__(self, size: int) -> None:
        super().__init__(*upper_entries([sparse.coo_array((size, size))]))
        self.rank = 0

    def weights(self, values: Values) -> Array:
        return self.log_determinant(values)[:, None]

    def log_determinant(self, values: Values) -> Array:
        return np.zeros(max(map(len, values.values()), default=1))


class Lag(Effect):
    """`filters` act on the units of `graph`."""

    title: ClassVar[str]
    kind: ClassVar[type[Filter]] = Autoregressive
    names: ClassVar[tuple[str | None, str | None]]  # Of the outcome's hyperparameter and of the errors'.

    def __init__(
        self,
        setting: Setting,
        *,
        graph: Any = None,
        error_graph: Any = None,
        durbin: Any = False,
        standardize: Any = "row",
        determinant: Any = "auto",
        labels: Any = None,
        classical: Any = False,
    ) -> None:
        super().__init__(setting, self.title)
        if not isinstance(classical, bool | np.bool_):
            raise self.error(f"classical={classical!r:.40} must be True or False.")
        standardize = "none" if standardize is None or standardize is False else standardize
        for option, value, known in (
            ("standardize", standardize, ("row", "none")),
            ("determinant", determinant, DETERMINANTS),
        ):
            if not isinstance(value, str) or value not in known:
                raise self.error(f"there is no {option}={value!r}. {suggestion(value, known)}")
        if error_graph is not None and self.names[1] is None:
            raise self.error(f'{self.title} has independent errors. Drop error_graph=, or use "sac" or "mess11".')
        if graph is None and self.names[0] is None:
            graph, error_graph = error_graph, None
        self.durbin, self._by_row, self._method = durbin, standardize == "row", determinant
        self.graph = self._read(graph, labels, setting.everything)
        first = second = self._read_weights(self.graph.weights, "graph")
        self.error_graph = None if error_graph is None else self._read(error_graph, labels, setting.everything)
        if self.error_graph is not None:
            second = self._read_weights(self._aligned(self.error_graph), "error_graph")
        self.filters = self._make_filters(first, second)
        self._notes_on_graphs = self.notes
        self.declare(self.filters)
        scaling = "row-standardised weights" if self._by_row else "weights as given"
        self.description = f"{self.title}, {first.size:,} units, {scaling}"
        self._make_nodes(setting)

    def _make_nodes(self, setting: Setting) -> None:
        self.structure, self.tables = Unspecified(0), {}

    def _read(self, source: Any, labels: Any, rows: Rows) -> Graph:
        return resolve_graph(
            source, rows.columns[0], labels=labels, geometry=rows.geometry, term=self.name, symmetric=False
        )

    def _aligned(self, other: Graph) -> sparse.csr_array:
        order = other.labels.get_indexer(self.graph.labels)
        if len(other.labels) != len(order) or (order < 0).any():
            odd = self.graph.labels.symmetric_difference(other.labels, sort=False)
            raise self.error(f"graph= and error_graph= must have the same units, but only one has {listing(odd)}.")
        return other.weights[order][:, order]

    def _read_weights(self, matrix: sparse.csr_array, option: str) -> Weights:
        weights = self._weights(matrix, option)
        if not weights.sums.all():
            lonely = listing(self.graph.labels[weights.sums == 0])
            self.notes.append(f"{self.name}: units with no neighbour in {option}= have a lag of zero: {lonely}.")
        return weights

    def _weights(self, matrix: sparse.csr_array, option: str) -> Weights:
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.eliminate_zeros()
        if not matrix.nnz:
            raise self.error(f"no unit of {option}= has a neighbour. Check the graph, or drop the term.")
        if self._by_row:
            matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return Weights(matrix, self._method)

    def _make_filters(self, first: Weights, second: Weights) -> Filters:
        outcome, errors = (self.kind(name, one) if name else None for name, one in zip(self.names, (first, second)))
        return Filters(first, outcome, errors)

    def filters_after(self, change: Callable[[sparse.csr_array], sparse.csr_array]) -> Filters:
        """The filters of changed weights, which are standardised afresh."""
        first = second = self._weights(change(self.filters.weights.matrix), "graph")
        if self.error_graph is not None and self.filters.errors is not None:
            second = self._weights(change(self.filters.errors.weights.matrix), "error_graph")
        return self._make_filters(first, second)

    def declare(self, filters: Filters) -> None:
        """Set the hyperparameters for the filters that are fitted. They must suit the whole graph's too."""
        self.notes = list(self._notes_on_graphs)
        with self.naming():
            self.parameters = [self._parameter(*pair) for pair in zip(filters.used, self.filters.used)]

    def _parameter(self, fitted: Filter, whole: Filter) -> Parameter:
        if isinstance(fitted, Autoregressive):
            low = max(fitted.weights.bounds[0], whole.weights.bounds[0])
            high = min(fitted.weights.bounds[1], whole.weights.bounds[1])
            self.notes.append(
                f"{self.name}: the weights' eigenvalues keep {fitted.name} between {low:.4g} and {high:.4g}. The log "
                f"determinant is {fitted.weights.determinant.description}."
            )
            return Parameter(fitted.name, Uniform(low, high), 0.0, low, high)
        unit = 1.0 if self._by_row else whole.weights.bounds[1]
        # Under weights of an odd size, bounds far beyond any posterior give the search a scale that suits it.
        limit = math.inf if 0.05 < unit < 20 else 50 * unit
        return Parameter(fitted.name, Normal(0, 10 * unit), 0.0, -limit, limit)

    def project(self, rows: Rows) -> Projection:
        return Projection.onto(locate(self.graph, rows.columns[0], self.name))


class Sar(Lag):
    title, names = "sar", ("rho", None)


class Sem(Lag):
    title, names = "sem", (None, "lambda")


class Sac(Lag):
    title, names = "sac", ("rho", "lambda")


class Mess(Lag):
    title, names, kind = "mess", ("alpha", None), Exponential


class MessError(Lag):
    title, names, kind = "mess_error", (None, "tau"), Exponential


class Mess11(Lag):
    title, names, kind = "mess11", ("alpha", "tau"), Exponential


class LatentSem(Sem):
    """u = λWu + ε as an ordinary term, which other families add to their predictor."""

    def _make_nodes(self, setting: Setting) -> None:
        self.parameters.append(setting.defaults.sd())
        self.structure, self.tables = Simultaneous(self.filters.used[0]), {"": Table(self.graph.labels)}
