"""A Gaussian lag model in which some responses are missing.

Each missing response is a node of the field, with a flat prior. The density of the whole of y is quadratic in those
nodes too, so the Gaussian integral over the field gives exactly the density of the observed responses.

With z those nodes, S the identity's columns at their rows, and y zero there, the residual is
B(Ay − offset − Dx + ASz). The columns AS depend on A's hyperparameter, so the sums of squares are tabulated at a few
values of it and interpolated. Three values are exact for I − ρW.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError
from inlavb._lag.block import MOST_FILLED, LagBlock, Sums, split_columns
from inlavb._lag.sums_of_squares import Columns, Errors, ExponentialOutcome, Outcome
from inlavb._linalg.pattern import Pattern
from inlavb._machine import memory_limit
from inlavb._model.design.matrix import Design
from inlavb._model.hyperparameters import View
from inlavb._spatial.weights.filters import Filter
from inlavb._types import Array, Values

_TABLES_KEPT = 4  # A search usually visits two pieces of each of a matrix exponential's hyperparameters.


@dataclass(frozen=True)
class Gaps:
    """The rows whose response is missing, and their nodes."""

    rows: Array
    nodes: Array


def filled_in(response: Array, design: Design) -> Array:
    """With a least-squares guess for each NaN. Any guess gives the same fit, but a far one would round badly."""
    missing = np.isnan(response)
    if not missing.any():
        return response
    columns = np.c_[np.ones(len(response)), design.dense]
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    coefficients = np.linalg.lstsq(columns[~missing], (response - design.offset)[~missing], rcond=1e-9)[0]
    return np.where(missing, columns @ coefficients + design.offset, response)


class GappyLagBlock(LagBlock):
    """The outcome's response is `filled_in`, and the missing responses are centred on those guesses."""

    def __init__(
        self, design: Design, gaps: Gaps, outcome: Outcome, errors: Errors, filters: Sequence[Filter], view: View
    ) -> None:
        self._gaps = gaps
        super().__init__(design, outcome, errors, filters, view)

    def _split(self, design: Design) -> tuple[Array, Columns]:
        """The missing responses come between the thin columns and the dense ones, since they may be either."""
        count = len(self._gaps.rows)
        if isinstance(self._outcome, ExponentialOutcome) and (count > MOST_FILLED or not _fits(6 * count * self.rows)):
            raise self._too_many()
        nodes, self._own = split_columns(design)
        self._selection = sparse.csr_array((np.ones(count), (self._gaps.rows, np.arange(count))), (self.rows, count))
        thin = self._own.thin.shape[1]
        return np.r_[nodes[:thin], self._gaps.nodes, nodes[thin:]], self._columns_at(self._outcome.points(0)[0])

    def _columns_at(self, point: float) -> Columns:
        lagged = -self._outcome.filter(point, self._selection)
        if sparse.issparse(lagged):
            columns = Columns(sparse.hstack([self._own.thin, lagged], format="csr"), self._own.dense)
        else:
            columns = Columns(self._own.thin, np.hstack([lagged, self._own.dense]))
        return self._filled_as_needed(columns)

    def attach(self, pattern: Pattern) -> None:
        tables = len(self._outcome.points(0)) * self._errors.terms
        if isinstance(self._outcome, ExponentialOutcome) and not _fits(_TABLES_KEPT * tables * len(pattern)):
            raise self._too_many()
        super().attach(pattern)

    def _too_many(self) -> InlavbError:
        return InlavbError(
            f"A matrix exponential of the response links all {len(self._gaps.rows):,} missing responses on "
            f'{self.rows:,} rows. The limit is {MOST_FILLED:,}, memory allowing. Use model="sar" or "sac", which stay '
            "sparse."
        )

    def _make_table(self, outer: int, inner: int) -> Sums:
        """The errors' expansion at each of the outcome's points, on a new leading axis."""
        outcome = self._outcome
        tables = []
        for point in outcome.points(outer):
            target = outcome.filter(point, outcome.response) - outcome.offset
            table = self._tabulate(self._columns_at(point), target[:, None], inner, self._own.dense.shape[1])
            table.centre[:, self._gaps.nodes] = outcome.response[self._gaps.rows]
            tables.append(table)
        return Sums(*map(np.array, zip(*tables)))

    def _locate_outcome(self, values: Values) -> tuple[Array, Array]:
        return self._outcome.interpolate(values)

    def _combine(self, table: Sums, by_outcome: Array, by_term: Array) -> Sums:
        both = by_outcome[:, :, None] * by_term[:, None]
        squares = np.tensordot(both, table.squares[:, :, 0, 0])
        linear = np.tensordot(both, table.linear[:, :, 0])
        return Sums(squares, linear, np.tensordot(both, table.curvature), by_outcome @ table.centre[:, 0])


def _fits(numbers: int) -> bool:
    return 8.0 * numbers <= memory_limit()
