"""The log density of a lag model, log|A| + log|B| − n log σ − ‖B(Ay − Dx − offset)‖² / 2σ², which is quadratic in x."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError
from inlavb._lag.sums_of_squares import Columns, Errors, ExponentialErrors, LatentErrors, Outcome
from inlavb._linalg.pattern import Pattern
from inlavb._machine import memory_limit
from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, Expansion
from inlavb._spatial.weights.filters import Filter
from inlavb._types import Array, Values

MOST_FILLED = 2000  # Nodes under a matrix exponential, which links them all.


class Sums(NamedTuple):
    """The log density, less its constant, is −½(squares − 2zᵀlinear + zᵀ curvature z), where z = field − centre.

    The leading axis is a batch of θ, or the terms of an expansion. The centre is a rough least-squares fit, and keeps
    a response with a large mean from cancelling.
    """

    squares: Array
    linear: Array
    curvature: Array
    centre: Array


def split_columns(design: Design) -> tuple[Array, Columns]:
    """The nodes that a design uses, and its column for each."""
    design = design.multiplied_out()
    nodes, places = np.unique(design.indices, return_inverse=True)
    rows = np.repeat(np.arange(len(design)), design.indices.shape[1])
    thin = sparse.csr_array((design.weights.ravel(), (rows, places.ravel())), (len(design), len(nodes)))
    return np.r_[nodes, design.dense_nodes].astype(np.int64), Columns(thin, design.dense)


class LagBlock(Block):
    """`view` holds "sd" and the hyperparameters of the `filters`, each of which covers the rows once or repeatedly."""

    def __init__(self, design: Design, outcome: Outcome, errors: Errors, filters: Sequence[Filter], view: View) -> None:
        self.view, self.rows, self._size = view, len(design), design.size
        self._outcome, self._errors, self._filters = outcome, errors, filters
        self.trend = design
        self._nodes, self._columns = self._split(design)
        thin, count = self._columns.thin.shape[1], len(self._nodes)
        reach = errors.reach(self._columns.thin)
        linked = sparse.triu(reach.T @ reach, format="coo")
        rows, columns = np.indices((count, count - thin)).reshape(2, -1)
        upper = rows <= thin + columns
        self._local = np.r_[linked.row, rows[upper]], np.r_[linked.col, thin + columns[upper]]
        self.work = 150 * len(self._local[0]) + 30_000
        self._tables: dict[tuple[int, int], Sums] = {}
        precisions = np.ones(1) if errors.precisions is None else errors.precisions
        self._log_constant = self.rows * np.mean(np.log(precisions / (2 * np.pi))) / 2

    @property
    def sensitivity_work(self) -> int:
        """Its differences reuse the sums of squares, so together they cost about one expansion."""
        return self.work

    def _split(self, design: Design) -> tuple[Array, Columns]:
        """The block's nodes, and columns for them that have every entry that they can have."""
        nodes, columns = split_columns(design)
        return nodes, self._filled_as_needed(columns)

    def _filled_as_needed(self, columns: Columns) -> Columns:
        if not isinstance(self._errors, ExponentialErrors):
            return columns
        count = columns.thin.shape[1] + columns.dense.shape[1]
        if count > MOST_FILLED or 48.0 * count * self.rows > memory_limit():
            raise InlavbError(
                f"A matrix exponential of the errors links all {count:,} coefficients and nodes on {self.rows:,} rows. "
                f'The limit is {MOST_FILLED:,}, memory allowing. Use model="sem" or "sac", which stay sparse.'
            )
        return Columns(columns.thin[:, :0], np.hstack([columns.thin.toarray(), columns.dense]))

    def entries(self) -> tuple[Array, Array]:
        return self._nodes[self._local[0]], self._nodes[self._local[1]]

    def attach(self, pattern: Pattern) -> None:
        self.pattern, self._positions = pattern, pattern.positions(*self.entries())

    def _make_table(self, outer: int, inner: int) -> Sums:
        """The expansion on a piece of the outcome's hyperparameter and one of the errors'."""
        return self._tabulate(self._columns, self._outcome.targets(outer), inner, self._columns.dense.shape[1])

    def _tabulate(self, columns: Columns, targets: Array, inner: int, centred: int) -> Sums:
        """The sums for each of the errors' terms and each target. The last `centred` columns have a centre."""
        count = len(self._nodes)
        centre = np.zeros((targets.shape[1], self._size))
        if centred and np.isfinite(targets).all() and not isinstance(self._errors, LatentErrors):
            dense = columns.dense[:, -centred:]
            sizes = np.maximum(np.linalg.norm(dense, axis=0), 1e-300)
            fitted = np.linalg.lstsq(dense / sizes, targets, rcond=1e-9)[0] / sizes[:, None]
            targets = targets - dense @ fitted
            np.add.at(centre.T, self._nodes[-centred:], fitted)

        products = self._errors.products(inner, Columns(columns.thin, np.hstack([columns.dense, targets])))
        sides = np.array([product[:, count:].toarray() for product in products])
        linear = np.zeros((len(products), targets.shape[1], self._size))
        linear[:, :, self._nodes] = sides[:, :count].transpose(0, 2, 1)
        curvature = np.zeros((len(products), len(self.pattern)))
        if count:
            curvature[:, self._positions] = [product[self._local] for product in products]
        return Sums(sides[:, count:], linear, curvature, centre)

    def sums(self, values: Values) -> Sums:
        outer, by_outcome = self._locate_outcome(values)
        inner, by_term = self._errors.locate(values)
        by_term = by_term / values["sd"][:, None] ** 2
        shapes = (), (self._size,), (len(self.pattern),), (self._size,)
        found = Sums(*(np.empty((len(outer), *shape)) for shape in shapes))
        for pieces in set(zip(outer.tolist(), inner.tolist())):
            if pieces not in self._tables:
                self._tables[pieces] = self._make_table(*pieces)
            members = (outer == pieces[0]) & (inner == pieces[1])
            for whole, part in zip(found, self._combine(self._tables[pieces], by_outcome[members], by_term[members])):
                whole[members] = part
        return found

    def _locate_outcome(self, values: Values) -> tuple[Array, Array]:
        return self._outcome.locate(values)

    def _combine(self, table: Sums, by_outcome: Array, by_term: Array) -> Sums:
        """A table at a batch of θ, from their shares of the outcome's targets and of the errors' terms."""
        both = (by_term[:, :, None] * by_outcome[:, None]).reshape(len(by_term), -1)
        squares = np.sum(both @ table.squares.reshape(both.shape[1], -1) * by_outcome, axis=1)
        linear = both @ table.linear.reshape(both.shape[1], -1)
        return Sums(squares, linear, by_term @ table.curvature, by_outcome @ table.centre)

    def _expand(self, sums: Sums, centred: Array) -> Expansion:
        curvature = np.broadcast_to(sums.curvature, (len(centred), len(self.pattern)))
        gradient = sums.linear - self.pattern.multiply(curvature, centred)
        return Expansion((np.sum(centred * (sums.linear + gradient), axis=1) - sums.squares) / 2, gradient)

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        sums = self.sums(values)
        return self._expand(sums, field - sums.centre)

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        precision += self.sums(values).curvature

    def constant(self, values: Values) -> Array:
        total = self._log_constant - self.rows * np.log(values["sd"])
        for one in self._filters:
            total = total + self.rows // one.weights.size * one.log_determinant(values[one.name])
        return total

    def add_sensitivity(
        self, theta: Array, field: Array, covariance: Array | None, adjoint: Array | None, gradient: Array
    ) -> None:
        # Differences at a fixed distance from the centre, with the centre's own move added to first order. At a
        # fixed field they would have an error that grows as the square of the response's mean.
        here = self.sums(self.view.values(theta))
        centred = field - here.centre
        pull, by_linear = self._expand(here, centred).gradient, centred
        if adjoint is not None:
            pull, by_linear = pull - self.pattern.multiply(here.curvature, adjoint), centred + adjoint
        by_entry = self.pattern.outer(2 * by_linear - centred, centred)
        if covariance is not None:
            by_entry += covariance * self.pattern.multiplicity

        def total(values: Values) -> Array:
            sums, result = self.sums(values), self.constant(values)
            for part, factor in ((sums.linear, by_linear), (sums.centre, -pull), (sums.curvature, -by_entry / 2)):
                result += np.einsum("kij,ij->ki", part.reshape(-1, *factor.shape), factor).ravel()
            return result - sums.squares / 2

        self.view.differentiate(total, theta, gradient)
