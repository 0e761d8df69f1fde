"""Sites for rows with several predictors: Gaussian variational Bayes, with each cluster's skewness put back.

Along a cluster's standardised centre t, its log-likelihood is a parabola, which the Gaussian holds, plus a rest r(t).
One more site, pull · t − ½ weight · t², stands for that rest. As in expectation propagation it is such that

    tilted(t) ∝ N(t; 0, 1) · exp(r(t) − pull · t + ½ weight · (t² − 1))

has mean 0 and variance 1. The log of its mass is what the lower bound lacks. The rest is taken on the line through the
mean, so it costs a few evaluations beside the cubature, and not that many cubatures.
"""

from functools import cache

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._inference.conditional.clusters import Clusters
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values

_WIDTHS = (0.4, 0.8, 1.6)  # The largest loading, in a predictor's units, that each number but the last serves.
_NODES = (7, 11, 19, 41)
_MOST_STEPS = 25  # Of matching the moments. Two or three are usual.
_MATCHED = 1e-6  # The decrement at which they match.


class Coupled:
    """It has the members of `sites.Variational`."""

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
        self._values = values
        self._eta = eta
        self.variance = block.products.variances(covariance)
        value, self.slope, bend = block.expected(values, eta, self.variance, 2)
        self.value = np.sum(value + weight * self.variance / 2, axis=1)
        self.weight = -bend
        self._line = None
        if clusters is not None:
            self._line = line = Line(clusters, block, values, covariance, eta, self.variance)
            self.value += line.gain
            more_slope, more_weight = line.shared_site(self.weight)
            self.slope += more_slope
            self.weight += more_weight

    @property
    def third(self) -> Array:
        """At the mean, where the rows' expectations stand in for a tilted distribution's."""
        return self._block.rows(self._values, self._eta, 3)[3]

    def rises(self, others: list[Values], change: Array) -> Array:
        """For each of some other hyperparameters, the rise in the expected `rows`, with each mean moved by `change`."""
        eta = self._eta + change
        block, line = self._block, self._line
        everywhere = self._values, *others
        here, *moved = (block.expected(values, eta, self.variance, 0)[0] for values in everywhere)
        rises = np.array(moved) - here
        if line is None:
            return rises
        here, *moved = (block.rows(values, eta + line.steps, 0)[0] for values in everywhere)
        return rises + [line.excess(rows - here) for rows in moved]


class Line:
    """The clusters' tilted distributions. Tables have the shape (nodes of t, members, rows or clusters).

    steps: how far each node of t moves each row.
    gain: what the skewness adds to each member's lower bound.
    """

    def __init__(
        self, clusters: Clusters, block: RowBlock, values: Values, covariance: Array, eta: Array, variance: Array
    ) -> None:
        self._clusters = clusters
        self._carriers = block.own_rows & (clusters.shares != 0)
        self._loading = clusters.central_loadings(block.pattern, block.products, covariance, variance)
        sizes = np.abs(self._loading[:, block.own_rows])
        count = _NODES[np.searchsorted(_WIDTHS, sizes.max(initial=0, where=np.isfinite(sizes)))]
        nodes, masses, powers, self._beyond_parabola = _rule(count)
        self.steps = nodes[:, None, None] * self._loading
        totals = clusters.total(block.rows(values, eta + self.steps, 0)[0])

        logs = self._beyond_parabola @ totals.reshape(count, -1) + np.log(masses)[:, None]
        self._chances, log_mass, site = _matched(logs, powers)
        self.gain = log_mass.reshape(len(eta), -1).sum(axis=1)
        self._site = site.reshape(2, len(eta), -1)

    def excess(self, table: Array) -> Array:
        """Each row's mean under its cluster's tilted distribution, less that under the Gaussian."""
        # Whatever mismatch is left in the first two moments must not count as skewness.
        excess = (self._beyond_parabola.T @ self._chances).reshape(*table.shape[:2], -1)
        return np.einsum("kbi,kbi->bi", excess.take(self._clusters.codes, axis=2), table)

    def shared_site(self, weight: Array) -> tuple[Array, Array]:
        """Slopes and weights that add up to the clusters' sites, on the predictors that hold their nodes."""
        shares = np.abs(weight) * self._carriers
        totals = self._clusters.total(shares * self._loading**2)
        rates = np.divide(self._site, totals, out=np.zeros(self._site.shape), where=totals > 0)
        pulls, weights = shares * rates.take(self._clusters.codes, axis=2)
        return pulls * self._loading, weights


def _matched(logs: Array, powers: Array) -> tuple[Array, Array, Array]:
    """For each column, the tilted chances, the log of their mass, and the site's pull and weight.

    The site that matches the moments makes that log least. It is convex, so Newton's method needs only damping.
    """
    functions = np.vstack([powers.T, powers.T**2, powers.prod(axis=1)])
    site = np.zeros((2, logs.shape[1]))
    for _ in range(_MOST_STEPS):
        tilted = logs - powers @ site
        top = tilted.max(axis=0)
        chances = np.exp(tilted - top)
        mass = chances.sum(axis=0)
        chances /= mass
        moments = functions @ chances
        means = moments[:2]
        variances = moments[2:4] - means**2 + _MATCHED
        covariance = moments[4] - means[0] * means[1]
        step = (variances[::-1] * means - covariance * means[::-1]) / (variances[0] * variances[1] - covariance**2)
        decrement = np.sum(step * means, axis=0)
        if not (decrement > _MATCHED).any():
            break
        site += step / np.maximum(1, 2 * np.hypot(*step))
    return chances, top + np.log(mass), site


@cache
def _rule(count: int) -> tuple[Array, Array, Array, Array]:
    """Nodes, masses, the site's two functions of t, and the matrix that takes the nearest parabola off a function."""
    nodes, masses = normal_rule(count)
    hermite = np.column_stack([np.ones(count), nodes, (nodes**2 - 1) / np.sqrt(2)])
    powers = np.column_stack([nodes, (1 - nodes**2) / 2])
    return nodes, masses, powers, np.eye(count) - hermite @ (hermite.T * masses)
