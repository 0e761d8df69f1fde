"""A block's rows with the true likelihood of each cluster, or of each row, put back in place of its sites.

    tilted(t) ∝ N(t; 0, 1) · Πᵢ exp(E ℓᵢ(ηᵢ) − siteᵢ(ηᵢ)),  over the cluster's rows.

Quadrature in t gives its mass and moments, and the new sites are those that would reproduce them (Minka 2001).
"""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._inference.conditional.clusters import Clusters
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import hooks

_LEAST_LOADING = 1e-2  # Of a row's sd. A loading is divided by.
# Gauss–Hermite nodes for a predictor's sd of up to each width, in its family's units.
_WIDTHS = (0.3, 0.6, 1.1, 2.0)
_NODES = (7, 11, 17, 31)
_NOISE_WIDTHS = (0.35, 0.8)
_NOISE_NODES = (2, 3, 6)


class Tilted:
    """It has the members of `sites.Variational`, and `gain`, which is what skewness adds to the lower bound.

    A row's predictor is eta + loading · t + noise, where t is its cluster's standardised centre, or its own.
    Tables have the shape (nodes of t, batch, rows or clusters).
    """

    def __init__(
        self,
        clusters: Clusters | None,
        block: RowBlock,
        values: Values,
        covariance: Array,
        eta: Array,
        slope: Array,
        weight: Array,
    ) -> None:
        self._block = block
        self.variance = np.maximum(block.products.variances(covariance), 1e-12 * block.unit**2)
        sd = np.sqrt(self.variance)
        self._noise: Array | None = None
        if clusters is None:
            count = eta.shape[1]
            self._codes: Array = np.arange(count)
            loading = sd
        else:
            count = clusters.count
            self._codes = clusters.codes
            loading = clusters.central_loadings(block.pattern, block.products, covariance, self.variance)
            loading = np.copysign(np.clip(np.abs(loading), _LEAST_LOADING * sd, sd), loading)
            self._noise = np.maximum(self.variance - loading**2, 0)

        nodes, masses = _rule(_widest(loading, block))
        self._centres = nodes[:, None, None] * loading
        self._centres += eta
        value, score = map(packed, self._rows(values, 1))
        assert value.shape == score.shape == self._centres.shape  # The kernels check no bounds.

        self._chances = np.empty((len(nodes), len(eta), count))
        top = np.empty((len(eta), count))
        _log_chances(nodes, masses, self._codes, value, loading, packed(slope), packed(weight), self._chances, top)
        np.exp(self._chances, out=self._chances)

        total = np.empty(top.shape)
        sites = np.zeros((3, *eta.shape))
        self.gain = np.zeros(len(eta))
        _refit(nodes, self._codes, score, loading, self._chances, total, self.gain, sites)
        self.slope, self.weight, self.third = sites
        self.value = (top + np.log(total)).sum(axis=1)
        if self._noise is not None:
            self.value += np.vecdot(weight, self._noise) / 2

    def _rows(self, values: Values, order: int) -> list[Array]:
        """The rows' derivatives at each node of t, averaged over the noise."""
        block = self._block
        centres = self._centres
        if self._noise is None:
            return block.rows(values, centres, order)
        if hooks(block.family).quick_expectation and (closed := block.closed_form(values, centres, self._noise, order)):
            return closed
        sd = np.sqrt(self._noise)
        totals = [np.zeros(centres.shape) for _ in range(order + 1)]
        count = _NOISE_NODES[bisect_left(_NOISE_WIDTHS, _widest(sd, block))]
        for node, mass in zip(*normal_rule(count)):
            for total, table in zip(totals, block.rows(values, centres + node * sd, order)):
                total += mass * table
        return totals

    @cached_property
    def _row_chances(self) -> Array:
        return self._chances.take(self._codes, axis=2)

    def expected(self, values: Values) -> Array:
        """The expected log-likelihood at other hyperparameters."""
        chances = self._row_chances
        terms = np.vecdot(chances, np.where(chances > 1e-200, self._rows(values, 0)[0], 0))
        return terms.sum(axis=0) + self._block.constant(values)


def _rule(width: float) -> tuple[Array, Array]:
    """For a standard normal number that moves a predictor by `width` of its units."""
    if width < _WIDTHS[-1]:
        return normal_rule(_NODES[bisect_left(_WIDTHS, width)])
    # The likelihood is then nearly a step, which evenly spaced nodes resolve better.
    nodes = np.linspace(-7, 7, min(2 * int(9 * width) + 1, 601))
    masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


def _widest(sd: Array, block: RowBlock) -> float:
    return float(np.abs(sd).max(initial=0, where=np.isfinite(sd))) / block.unit


@kernel
def _log_chances(
    nodes: Array,
    masses: Array,
    codes: Array,
    value: Array,
    loading: Array,
    slope: Array,
    weight: Array,
    logs: Array,
    top: Array,
) -> None:
    """Each node's mass times its cluster's likelihood over its sites, in logs, less the highest, which is `top`."""
    batch, count = top.shape
    for member in range(batch):
        highest, first = pointer(top, member * count), member * len(codes)
        loadings, slopes, weights = pointer(loading, first), pointer(slope, first), pointer(weight, first)
        for node in range(len(nodes)):
            own, rows = pointer(logs, (node * batch + member) * count), pointer(value, node * loading.size + first)
            log_mass, place = np.log(masses[node]), nodes[node]
            for cluster in range(count):
                own[cluster] = log_mass
            for row in range(len(codes)):
                shift, exact = place * loadings[row], -np.inf if np.isnan(rows[row]) else rows[row]
                own[codes[row]] += exact - shift * (slopes[row] - weights[row] * shift / 2)
            for cluster in range(count):
                highest[cluster] = own[cluster] if not node or own[cluster] > highest[cluster] else highest[cluster]
        for node in range(len(nodes)):
            own = pointer(logs, (node * batch + member) * count)
            for cluster in range(count):
                own[cluster] -= highest[cluster]


@kernel
def _refit(
    nodes: Array, codes: Array, score: Array, loading: Array, chances: Array, total: Array, gain: Array, sites: Array
) -> None:
    """Divide `chances` by their `total`, and regress each row's score on t and t², for the new `sites`.

    By Stein's identity these then reproduce t's first three moments.
    """
    batch, count = total.shape
    moments = np.empty((3, count))
    for member in range(batch):
        sums, means, variances, thirds = total[member], moments[0], moments[1], moments[2]
        plains, linears, squares = sites[0, member], sites[1, member], sites[2, member]
        for cluster in range(count):
            sums[cluster] = means[cluster] = variances[cluster] = thirds[cluster] = 0
        for node in range(len(nodes)):
            own = pointer(chances, (node * batch + member) * count)
            for cluster in range(count):
                sums[cluster] += own[cluster]
        for node in range(len(nodes)):
            own, place = pointer(chances, (node * batch + member) * count), nodes[node]
            for cluster in range(count):
                own[cluster] = chance = own[cluster] / sums[cluster]
                means[cluster] += chance * place
                variances[cluster] += chance * place**2
                thirds[cluster] += chance * place**3
            rows = pointer(score, (node * batch + member) * len(codes))
            for row in range(len(codes)):
                term = own[codes[row]] * rows[row] if own[codes[row]] > 0 else 0.0
                plains[row] += term
                linears[row] += term * place
                squares[row] += term * place**2
        for cluster in range(count):
            mean, second = means[cluster], variances[cluster]
            variances[cluster] = max(second - mean**2, 0.05)
            thirds[cluster] -= mean * (3 * second - 2 * mean**2)
            gain[member] += thirds[cluster] ** 2 / variances[cluster] ** 3 / 12
        for row in range(len(codes)):
            mean, variance, third, plain = means[codes[row]], variances[codes[row]], thirds[codes[row]], plains[row]
            linear, scale = linears[row] - mean * plain, variance * loading[member, row]
            square = squares[row] - mean * (2 * linear + mean * plain) - variance * plain - third / variance * linear
            plains[row], linears[row], squares[row] = (
                plain - linear * mean / variance,
                -linear / scale,
                square / scale**2,
            )
