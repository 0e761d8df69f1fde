"""A block's rows with the true likelihood of each cluster, or of each row, put back in place of its sites.

    tilted(t) ∝ N(t; 0, 1) · Πᵢ exp(E ℓᵢ(ηᵢ) − siteᵢ(ηᵢ)),  over the cluster's rows.

Quadrature in t gives its mass and moments, and the new sites are those that would reproduce them (Minka 2001).
"""

from functools import cache, cached_property

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._inference.conditional.clusters import Clusters
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import hooks

_LEAST_LOADING = 1e-2  # Of a row's sd. A loading is divided by.
# The number of nodes for a predictor's sd of up to each width, on the scale over which its likelihood bends.
_WIDTHS = (0.3, 0.6, 1.1, 2.0, 3.0, 5.0, 9.0, 16.0)
_NODES = np.array([7, 11, 17, 31, 51, 85, 151, 271, 501])
_MOST_GAUSSIAN = 31  # Beyond, the likelihood is nearly a step, which evenly spaced nodes resolve better.
_NOISE_WIDTHS = (0.35, 0.8, 1.5)
_NOISE_NODES = np.array([2, 3, 4, 6])


class Tilted:
    """It has the members of `sites.Variational`, and these.

    gain: what skewness adds to the lower bound.
    loading: a row's predictor is eta + loading · t + noise, where t is its cluster's standardised centre, or its own.
    cells: how many times each row's likelihood was evaluated, for the dearest member.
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
        self.clusters = clusters
        self._block = block
        self._values = values
        self.variance = np.maximum(block.products.variances(covariance), 1e-12 * block.unit**2)
        self.loading = sd = np.sqrt(self.variance)
        noise = None
        if clusters is not None:
            loading = clusters.central_loadings(block.pattern, block.products, covariance, self.variance)
            self.loading = np.copysign(np.clip(np.abs(loading), _LEAST_LOADING * sd, sd), loading)
            noise = np.maximum(self.variance - self.loading**2, 0)

        codes = np.arange(eta.shape[1]) if clusters is None else clusters.codes
        self.value, self.gain = np.empty((2, len(eta)))
        sites = np.empty((3, *eta.shape))
        self._parts: list[tuple[Array | slice, _Quadrature]] = []
        # Each member gets the nodes that it needs, since one far out in a tail can need fifty times the others'.
        counts = _node_counts(block, values, self.loading, noise)
        for nodes, noise_nodes in dict.fromkeys(counts):
            members = np.flatnonzero([count == (nodes, noise_nodes) for count in counts])
            own = slice(None) if len(members) == len(counts) else members  # A slice copies no rows.
            own_noise = None if noise is None else noise[own]
            part = _Quadrature(block, codes, eta[own], self.loading[own], own_noise, nodes, noise_nodes)
            self.value[own], self.gain[own], sites[:, own] = part.fit(_take(values, own), slope[own], weight[own])
            self._parts.append((own, part))
        self.slope, self.weight, self.third = sites
        self.cells = max(part.cells for _, part in self._parts)
        if noise is not None:
            self.value += np.vecdot(weight, noise) / 2

    def move(self, change: Array) -> None:
        """Shift each row's tilted distribution, so that its mean is `eta` plus this."""
        for own, part in self._parts:
            part.move(change[own])

    def expected(self, values: Values) -> Array:
        """The expected log-likelihood at any hyperparameters."""
        return self._averaged(values, 0).sum(axis=1) + self._block.constant(values)

    def expected_weight(self) -> Array:
        """Each row's expected −ℓ″."""
        return -self._averaged(self._values, 2)

    def _averaged(self, values: Values, order: int) -> Array:
        found = np.empty(self.variance.shape)
        for own, part in self._parts:
            found[own] = part.average(part.rows(_take(values, own), order)[order])
        return found


class _Quadrature:
    """Members that share a rule. Tables have the shape (nodes of t, members, rows or clusters)."""

    def __init__(
        self, block: RowBlock, codes: Array, eta: Array, loading: Array, noise: Array | None, nodes: int, across: int
    ) -> None:
        self._block = block
        self._codes = codes
        self._loading = packed(loading)
        self._noise = noise
        self._across = across
        self._nodes, self._masses = _rule(nodes)
        self._centres = self._nodes[:, None, None] * loading
        self._centres += eta
        self.cells = nodes

    def fit(self, values: Values, slope: Array, weight: Array) -> tuple[Array, Array, Array]:
        """The log of the tilted distributions' masses, the gain, and the new sites' three derivatives."""
        value, score = map(packed, self.rows(values, 1))
        assert value.shape == score.shape == self._centres.shape  # The kernels check no bounds.
        slope, weight = map(packed, (slope, weight))
        top = np.empty((len(slope), self._codes.max() + 1))
        self._chances = chances = np.empty((len(self._nodes), *top.shape))
        _log_chances(self._nodes, self._masses, self._codes, value, self._loading, slope, weight, chances, top)
        np.exp(chances, out=chances)

        total = np.empty(top.shape)
        gain = np.zeros(len(slope))
        sites = np.zeros((3, *slope.shape))
        _refit(self._nodes, self._codes, score, self._loading, chances, total, gain, sites)
        return (top + np.log(total)).sum(axis=1), gain, sites

    def rows(self, values: Values, order: int) -> list[Array]:
        """The rows' derivatives at each node of t, averaged over the noise."""
        block = self._block
        centres = self._centres
        if self._noise is None:
            return block.rows(values, centres, order)
        if hooks(block.family).quick_expectation and (closed := block.closed_form(values, centres, self._noise, order)):
            return closed
        self.cells = len(self._nodes) * self._across
        sd = np.sqrt(self._noise)
        totals = [np.zeros(centres.shape) for _ in range(order + 1)]
        for node, mass in zip(*normal_rule(self._across)):
            for total, table in zip(totals, block.rows(values, centres + node * sd, order)):
                total += mass * table
        return totals

    def move(self, change: Array) -> None:
        means = np.tensordot(self._nodes, self._chances, 1).take(self._codes, axis=1)
        self._centres += change - means * self._loading

    def average(self, table: Array) -> Array:
        """Over each row's tilted distribution."""
        return np.einsum("kbi,kbi->bi", self._row_chances, np.where(self._row_chances > 1e-200, table, 0))

    @cached_property
    def _row_chances(self) -> Array:
        return self._chances.take(self._codes, axis=2)


def _node_counts(block: RowBlock, values: Values, loading: Array, noise: Array | None) -> list[tuple[int, int]]:
    """For each member, along t and across it."""
    scale = block.bend_scale(values)
    along = _NODES[np.searchsorted(_WIDTHS, _widest(loading) / scale)]
    across = np.ones(len(along), int)
    if noise is not None:
        across = _NOISE_NODES[np.searchsorted(_NOISE_WIDTHS, np.sqrt(_widest(noise)) / scale)]
    return list(zip(along.tolist(), across.tolist()))


def _widest(sd: Array) -> Array:
    return np.abs(sd).max(axis=1, initial=0, where=np.isfinite(sd))


def _take(values: Values, members: Array | slice) -> Values:
    return {name: value[members] for name, value in values.items()}


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes and masses for a standard normal number."""
    if count <= _MOST_GAUSSIAN:
        return normal_rule(count)
    nodes = np.linspace(-6.5, 6.5, count)
    masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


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
