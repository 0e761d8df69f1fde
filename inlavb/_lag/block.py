"""The log density of a lag model, log|A| + log|B| − n log σ − ‖B(Ay − Dx − offset)‖² / 2σ², which is quadratic in x."""

from collections.abc import Sequence
from dataclasses import dataclass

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

_MOST_FILLED = 2000  # Nodes under a matrix exponential, which links them all.


@dataclass(frozen=True)
class Sums:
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
    """`view` holds "sd" and the hyperparameters of the `filters`, each of which applies once in each period.

    Given the others, sd enters as in a regression on `rows` independent rows.
    """

    def __init__(self, design: Design, outcome: Outcome, errors: Errors, filters: Sequence[Filter], view: View) -> None:
        self.view, self.rows, self._size = view, len(design), design.size
        self._outcome, self._errors, self._filters = outcome, errors, filters
        self._nodes, self._columns = split_columns(design)
        if isinstance(errors, ExponentialErrors):
            self._fill_columns()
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

    def _fill_columns(self) -> None:
        thin, count = self._columns.thin, len(self._nodes)
        if count > _MOST_FILLED or 48.0 * count * self.rows > memory_limit():
            raise InlavbError(
                f"A matrix exponential of the errors links all {count:,} coefficients and nodes on {self.rows:,} rows. "
                f'The limit is {_MOST_FILLED:,}, memory allowing. Use model="sem" or "sac", which stay sparse.'
            )
        self._columns = Columns(thin[:, :0], np.hstack([thin.toarray(), self._columns.dense]))

    def entries(self) -> tuple[Array, Array]:
        return self._nodes[self._local[0]], self._nodes[self._local[1]]

    def attach(self, pattern: Pattern) -> None:
        self.pattern, self._positions = pattern, pattern.positions(*self.entries())

    def _table(self, outer: int, inner: int) -> Sums:
        """The expansion on a piece of the outcome's hyperparameter and one of the errors'."""
        if (outer, inner) not in self._tables:
            targets, thin, dense = self._outcome.targets(outer), self._columns.thin, self._columns.dense
            count, centre = len(self._nodes), np.zeros((targets.shape[1], self._size))
            if dense.shape[1] and np.isfinite(targets).all() and not isinstance(self._errors, LatentErrors):
                sizes = np.maximum(np.linalg.norm(dense, axis=0), 1e-300)
                fitted = np.linalg.lstsq(dense / sizes, targets, rcond=1e-9)[0] / sizes[:, None]
                targets = targets - dense @ fitted
                np.add.at(centre.T, self._nodes[thin.shape[1] :], fitted)
            products = self._errors.products(inner, Columns(thin, np.hstack([dense, targets])))
            sides = np.array([product[:, count:].toarray() for product in products])
            linear = np.zeros((len(products), targets.shape[1], self._size))
            linear[:, :, self._nodes] = sides[:, :count].transpose(0, 2, 1)
            curvature = np.zeros((len(products), len(self.pattern)))
            if count:
                curvature[:, self._positions] = [product[self._local] for product in products]
            self._tables[outer, inner] = Sums(sides[:, count:], linear, curvature, centre)
        return self._tables[outer, inner]

    def sums(self, values: Values) -> Sums:
        (outer, by_target), (inner, by_term) = self._outcome.locate(values), self._errors.locate(values)
        by_term, count = by_term / values["sd"][:, None] ** 2, len(outer)
        found = Sums(*(np.empty((count, *shape)) for shape in ((), (self._size,), (len(self.pattern),), (self._size,))))
        for pieces in set(zip(outer.tolist(), inner.tolist())):
            table, members = self._table(*pieces), (outer == pieces[0]) & (inner == pieces[1])
            targets, terms = by_target[members], by_term[members]
            both = (terms[:, :, None] * targets[:, None]).reshape(len(terms), -1)
            found.squares[members] = np.sum(both @ table.squares.reshape(both.shape[1], -1) * targets, axis=1)
            found.linear[members] = both @ table.linear.reshape(both.shape[1], -1)
            found.curvature[members], found.centre[members] = terms @ table.curvature, targets @ table.centre
        return found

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
