"""A block's rows with the true likelihood of each cluster, or of each row, put back in place of its sites.

    tilted(t) ∝ N(t; 0, 1) · Πᵢ exp(E ℓᵢ(ηᵢ) − siteᵢ(ηᵢ)),  over the cluster's rows.

Quadrature in t gives its mass and moments, and the new sites are those that would reproduce them (Minka 2001).
"""

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._inference.conditional.clusters import Clusters
from inlavb._inference.conditional.rules import WORTH_A_PASS, Share, rule, share_out, widest
from inlavb._inference.conditional.tilted_sums import add_averages, fill_chances, fill_score_weights, fill_sites
from inlavb._linalg.compiled import packed
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values
from inlavb.families._base import hooks

_LEAST_LOADING = 1e-2  # Of a row's sd. A loading is divided by.
# The number of nodes for the noise, by its sd on the scale over which the likelihood bends. Taylor's series stands in
# for two nodes: it is as close, and takes one evaluation.
_NOISE_WIDTHS = np.array([0.3, 0.8, 1.5])
_NOISE_NODES = (2, 3, 4, 6)
_SERIES_WORK = 1.3  # In nodes.


class Tilted:
    """It has the members of `sites.Variational`, and these.

    gain: what skewness adds to the lower bound.
    loading: a row's predictor is eta + loading · t + noise, where t is its cluster's standardised centre, or its own.
    cells: how many nodes the widest row has.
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
        self.variance = np.maximum(block.products.variances(covariance), 1e-12 * block.unit**2)
        self.loading = size = np.sqrt(self.variance)
        self.value, self.gain = np.zeros((2, len(eta)))
        if clusters is None:
            noise = None
            codes = np.arange(eta.shape[1])
            count = len(codes)
        else:
            loading = clusters.central_loadings(block.pattern, block.products, covariance, self.variance)
            size = np.minimum(np.maximum(np.abs(loading), _LEAST_LOADING * size), size)
            self.loading = np.copysign(size, loading)
            noise = np.maximum(self.variance - size * size, 0)
            self.value += np.vecdot(weight, noise) / 2
            codes = clusters.codes
            count = clusters.count

        widths = size / np.asarray(block.bend_scale(values)).reshape(-1, 1)
        sites = np.empty((3, *eta.shape))
        self._parts = []
        for share in share_out(widths, codes, count, block.divisible):
            part = _Quadrature(block, share, values, eta, self.loading, noise)
            value, gain, sites[(slice(None), *part.place)] = part.fit(slope, weight)
            self.value[share.members] += value
            self.gain[share.members] += gain
            self._parts.append(part)
        self.slope, self.weight, self.third = sites
        self.cells = max(part.cells for part in self._parts)

    def rises(self, others: list[Values], change: Array) -> Array:
        """For each of some other hyperparameters, the rise in the expected `rows`, with each mean moved by `change`."""
        found = np.empty((len(others), *change.shape))
        for part in self._parts:
            found[(slice(None), *part.place)] = part.rises(others, change)
        return found

    def expected_weight(self) -> Array:
        """Each row's expected −ℓ″."""
        found = np.empty(self.variance.shape)
        for part in self._parts:
            found[part.place] = part.expected_weight()
        return found


class _Quadrature:
    """One share of the members and rows. Tables have the shape (nodes of t, members, rows or clusters)."""

    def __init__(
        self, block: RowBlock, share: Share, values: Values, eta: Array, loading: Array, noise: Array | None
    ) -> None:
        self.share = share
        members, rows = share.members, share.rows
        both = isinstance(members, np.ndarray) and isinstance(rows, np.ndarray)
        self.place = (members[:, None] if both else members, rows)  # type: ignore[index]
        self._block = block if isinstance(rows, slice) else block.on_rows(rows)
        self._values = self._own(values)
        self._eta = self._part(eta)
        self._loading = self._part(loading)
        self._noise = None if noise is None else self._part(noise)
        self._nodes, self._log_masses = rule(share.nodes)
        self.cells = share.nodes

    def _part(self, by_row: Array) -> Array:
        own = by_row[self.share.members]
        return packed(own if isinstance(self.share.rows, slice) else own.take(self.share.rows, axis=1))

    def _own(self, values: Values) -> Values:
        return {name: value[self.share.members] for name, value in values.items()}

    def fit(self, slope: Array, weight: Array) -> tuple[Array, Array, Array]:
        """The log of the tilted distributions' masses, the gain, and the new sites' three derivatives."""
        self._value, self._score = self._rows(self._values)
        self._sites = self._loading, self._part(slope), self._part(weight)
        codes = self.share.codes
        batch = len(self._loading)
        self._chances = np.empty((len(self._nodes), batch, self.share.clusters))
        self._moments = np.empty((4, batch, self.share.clusters))
        value, gain = np.zeros((2, batch))
        sites = np.zeros((3, *self._loading.shape))
        fill_chances(self._nodes, self._log_masses, codes, self._value, *self._sites, self._chances, self._moments)
        fill_sites(self._nodes, codes, self._score, self._loading, self._chances, self._moments, value, gain, sites)
        return value, gain, sites

    def _rows(self, values: Values) -> list[Array]:
        """The rows' values and scores at each node of t, averaged over the noise."""
        centres = self._nodes[:, None, None] * self._loading
        centres += self._eta
        tables = self._block.rows(values, centres, 1) if self._noise is None else self._smoothed(values, centres)
        assert tables[0].shape == tables[1].shape == centres.shape  # The kernels check no bounds.
        return [packed(table) for table in tables]

    def _smoothed(self, values: Values, centres: Array) -> list[Array]:
        block = self._block
        noise = self._noise
        assert noise is not None
        if hooks(block.family).quick_expectation and (closed := block.closed_form(values, centres, noise, 1)):
            return closed
        sd = np.sqrt(noise)
        widths = widest(sd / np.asarray(block.bend_scale(self._values)).reshape(-1, 1), 0)
        across = _NOISE_NODES[_NOISE_WIDTHS.searchsorted(widths.max())]
        self.cells = len(self._nodes) * across
        wide = (widths > _NOISE_WIDTHS[0]).nonzero()[0]
        saved = centres.size * (across * (1 - len(wide) / len(widths)) - _SERIES_WORK)
        if len(wide) and not (saved > WORTH_A_PASS and block.divisible):
            return _by_quadrature(block, values, centres, sd, across)

        tables = block.rows(values, centres, 3)
        half = noise / 2
        totals = [half * table for table in tables[2:]]
        for total, table in zip(totals, tables):
            total += table
        if len(wide):
            exact = _by_quadrature(block.on_rows(wide), values, centres[:, :, wide], sd[:, wide], across)
            for total, table in zip(totals, exact):
                total[:, :, wide] = table
        return totals

    def rises(self, others: list[Values], change: Array) -> Array:
        """The tilted distributions are moved to first order."""
        shift = self._part(change) - self._moments[1].take(self.share.codes, axis=1) * self._loading

        def expected(value: Array, score: Array) -> Array:
            return self._averaged(self._chances, value) + shift * self._averaged(self._chances, score)

        here = expected(self._value, self._score)
        return np.array([expected(*self._rows(self._own(values))) - here for values in others])

    def expected_weight(self) -> Array:
        """By parts, E ℓ″ · loading = −cov(ℓ′, the slope of the tilted log density in t), so no row is evaluated."""
        weights = np.empty(self._chances.shape)
        means = np.zeros(self._chances.shape[1:])
        fill_score_weights(self._nodes, self.share.codes, self._score, *self._sites, self._chances, means, weights)
        return self._averaged(weights, self._score) / self._loading

    def _averaged(self, weights: Array, table: Array) -> Array:
        found = np.zeros(self._loading.shape)
        add_averages(self.share.codes, weights, table, found)
        return found


def _by_quadrature(block: RowBlock, values: Values, centres: Array, sd: Array, count: int) -> list[Array]:
    """The rows' values and scores, averaged over normal noise about each centre."""
    nodes, masses = normal_rule(count)
    tables = block.rows(values, centres + nodes[:, None, None, None] * sd, 1)
    return [(masses @ table.reshape(count, -1)).reshape(centres.shape) for table in tables]
