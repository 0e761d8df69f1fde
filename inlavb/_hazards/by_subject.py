"""A Cox model's log-likelihood for each row of the data, which owns one row of the block for each of its pieces."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sparse

from inlavb._hazards.runs import Runs
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood, Lines, RowSites
from inlavb._types import Array, Values
from inlavb.families._excess import RATE, refuse_cdf


class CoxLikelihood(Likelihood):
    """`offset` is the observed rows' own, without the log times at risk that the block's has."""

    one_to_one = False

    def __init__(self, block: RowBlock, offset: Array) -> None:
        super().__init__(block)
        self._starts = np.searchsorted(self.owners, np.arange(self.count))
        self._last = np.append(self._starts[1:], len(self.owners)) - 1
        self.has_lines = RATE not in block.response.columns  # The lines take a death to add its log hazard.
        self._events = block.response.y[self._last]
        # An event's density is its Poisson probability over the time at risk in its interval.
        self.log_jacobian = self._events * (offset - block.plain.offset[self._last])

    def _pieces(self, rows: slice) -> slice:
        return slice(self._starts[rows][0], self._last[rows][-1] + 1)

    def _total(self, rows: slice, by_piece: Array) -> Array:
        return np.add.reduceat(by_piece, self._starts[rows] - self._starts[rows][0], axis=-1)

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        by_piece = self.block.family.log_density(self.block.response.take(self._pieces(rows)), eta, values)
        return self.weights[rows] * (self._total(rows, by_piece) + self.log_jacobian[rows])

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        refuse_cdf(self.block.response)
        return self._event_cdf(rows, self._total(rows, np.exp(eta)))

    def _event_cdf(self, rows: slice, cumulative_hazard: Array) -> Array:
        return np.where(self._events[rows] > 0, -np.expm1(-cumulative_hazard), np.nan)

    def lines(
        self, parts: list[slice], sites: RowSites, theta: Array, gaussian: Callable[[], Gaussian]
    ) -> Iterator[Lines]:
        places, contrasts = self._baseline_contrasts(len(theta), gaussian)
        for rows in parts:
            pieces = self._pieces(rows)
            yield self._lines(rows, RowSites(*(one[:, pieces] for one in sites)), places[pieces], contrasts)

    def _baseline_contrasts(self, count: int, gaussian: Callable[[], Gaussian]) -> tuple[Array, Array]:
        """Each piece's place among the baseline's nodes, and the variances of their differences at `count` θ."""
        design = self.block.plain
        if not isinstance(design, Runs):  # A single interval has no node.
            return np.zeros(len(design), np.int64), np.zeros((count, 1, 1))
        nodes = np.arange(design.nodes.min(), design.nodes.max() + 1)
        units = np.zeros((count, design.size, len(nodes)))
        units[:, nodes, np.arange(len(nodes))] = 1
        covariance = gaussian().solve(units)[:, nodes]
        own = np.diagonal(covariance, axis1=1, axis2=2)
        return design.nodes - nodes[0], own[:, :, None] + own[:, None] - 2 * covariance

    def _lines(self, rows: slice, sites: RowSites, places: Array, contrasts: Array) -> Lines:
        """The number is u, the log cumulative hazard, taken as normal. An event's log hazard is regressed on it."""
        pieces = self._pieces(rows)
        total = partial(self._total, rows)
        owners = self.owners[pieces] - rows.start
        last = self._last[rows] - pieces.start
        hazards = np.exp(sites.mean + sites.variance / 2)
        shares = hazards / total(hazards)[:, owners]

        # A subject's predictors differ only by the baseline, so their covariances follow from its contrasts.
        apart = np.array(
            [
                (sparse.csr_array((share, (owners, places)), (len(last), len(contrast))) @ contrast)[owners, places]
                for share, contrast in zip(shares, contrasts)
            ]
        )
        average = total(shares * sites.variance)
        variance = average - total(shares * apart) / 2
        centre = np.log(total(hazards)) - variance / 2
        regressions = (average[:, owners] + sites.variance - apart) / (2 * variance[:, owners])
        regression = regressions[:, last]
        events = self._events[rows]
        weights = self.weights[rows]

        def log_density(u: Array) -> Array:
            at_event = sites.mean[:, last] + regression * (u - centre)
            return weights * (events * at_event + self.log_jacobian[rows] - np.exp(u))

        def cdf(u: Array) -> Array:
            return self._event_cdf(rows, np.exp(u))

        spare = (weights * events) ** 2 * np.maximum(sites.variance[:, last] - regression**2 * variance, 0)
        return Lines(centre, variance, total(sites.slope * regressions), total(sites.weight), log_density, cdf, spare)
