"""The posterior of a lag model's reduced form, y = A⁻¹(Dx + offset) + A⁻¹B⁻¹ε."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sparse

from inlavb._distributions.base import Marginals
from inlavb._distributions.draws import Empirical
from inlavb._distributions.mixture import Mixture
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior, smooth
from inlavb._lag.block import split_columns
from inlavb._lag.exponential_rows import exponential_variances
from inlavb._lag.four_moments import from_moments, raw_moments
from inlavb._lag.panel import Panel
from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._model.hyperparameters import View
from inlavb._spatial.weights.filters import Autoregressive, Filter
from inlavb._types import Array, Values

_MOST_NUMBERS = 10_000_000  # In the dense columns of a design, or in a batch of draws.
_MOST_NODES = 300
_DRAWS = 4000


@dataclass
class ReducedForm:
    """A⁻¹ is smooth in its hyperparameter, so a few solves serve all the posterior's points."""

    panel: Panel
    view: View
    precisions: Array | None

    def marginals(self, posterior: Posterior, targets: Targets, rows: Array, noisy: bool) -> Marginals:
        """On some `rows` of the targets, which are Dx + offset."""
        design, generator, exact = targets.design.multiplied_out(), np.random.default_rng(0), False
        count = len(np.unique(design.indices)) + len(design.dense_nodes)
        few = (
            count <= _MOST_NODES
            and count * len(design) <= _MOST_NUMBERS
            and not (targets.extensions or targets.scaling)
        )
        if few and isinstance(posterior, MixedPosterior) and not posterior.skewed:
            weights, values = posterior.integration.weights, self.view.values(posterior.integration.theta)
            conditionals, exact = self._at_points(posterior, design, values), True
        else:
            draws = posterior.draw(_DRAWS, generator)
            weights, values = np.full(_DRAWS, 1 / _DRAWS), self.view.values(draws.theta)
            conditionals = self._at_draws(draws, targets, values, generator)
        noise = self._noise(values) if noisy else (0.0 for _ in weights)
        parts = ((mean[rows], (variance + more)[rows]) for (mean, variance), more in zip(conditionals, noise))
        if len(weights) * len(rows) > _MOST_NUMBERS // 2:
            return _by_moments(weights, parts)
        mean, variance = (np.array(part) for part in zip(*parts))
        sd = np.sqrt(np.maximum(variance, 0))
        if exact and isinstance(posterior, MixedPosterior):
            smooth(posterior.integration, mean, sd)
            return Mixture(weights, mean, sd, np.zeros((1, len(rows))), np.zeros(len(weights), int))
        return Empirical.of(mean + sd * generator.standard_normal(sd.shape))

    def _solves(self, values: Values) -> tuple[list[Callable[[Array], Array]], Array]:
        """A⁻¹ at a few nodes, and each θ's share of them."""
        outcome = self.panel.filters.outcome
        if outcome is None:
            return [np.asarray], np.ones((len(values["sd"]), 1))
        nodes, shares = outcome.interpolation(values[outcome.name], 1e-8)
        return [partial(self.panel.apply, partial(outcome.solve, node)) for node in nodes], shares

    def _at_points(self, posterior: MixedPosterior, design: Design, values: Values) -> Iterator[tuple[Array, Array]]:
        nodes, columns = split_columns(design)
        whole = np.column_stack([columns.thin.toarray(), columns.dense, design.offset])
        solves, shares = self._solves(values)
        solved = np.array([solve(whole) for solve in solves])
        units = Design.of(design.size, nodes[:, None], np.ones((len(nodes), 1))).matrix().T
        for index, (point, share) in enumerate(zip(posterior.integration.points, shares)):
            covariance = posterior.gaussian(slice(index, index + 1)).solve(units[None])[0, nodes]
            matrix = np.tensordot(share, solved, 1)
            yield (
                matrix @ np.r_[point.mean[nodes], 1],
                np.einsum("ij,ij->i", matrix[:, :-1] @ covariance, matrix[:, :-1]),
            )

    def _at_draws(
        self, draws: Draws, targets: Targets, values: Values, generator: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        (solves, shares), none = self._solves(values), np.zeros(len(targets.design))
        for part in np.array_split(np.arange(_DRAWS), min(_DRAWS, 1 + _DRAWS * len(none) // _MOST_NUMBERS)):
            trends = targets.evaluate(
                draws.fields[part], draws.theta[part], draws.points, draws.owners[part], generator
            ).T
            means = sum(solve(trends) * share for solve, share in zip(solves, shares[part].T))
            yield from ((mean, none) for mean in np.transpose(means))

    def _noise(self, values: Values) -> Iterator[Array]:
        """The variances of A⁻¹B⁻¹ε at each θ, by interpolating their logs."""
        filters = self.panel.filters.used
        nodes, shares = zip(*(one.interpolation(values[one.name], 1e-3) for one in filters))
        rows = self.panel.rows
        by_period = np.ones((len(rows), 1)) if self.precisions is None else self.precisions[rows]
        variances = _autoregressive_variances if isinstance(filters[0], Autoregressive) else exponential_variances
        logs = np.empty((np.prod([len(some) for some in nodes]), rows.size))
        logs[:, rows] = np.log(variances(filters, list(product(*nodes)), by_period))
        for sd, *own in zip(values["sd"], *shares):
            yield sd**2 * np.exp(np.ravel(own[0] if len(own) == 1 else np.outer(*own)) @ logs)


def _by_moments(weights: Array, parts: Iterator[tuple[Array, Array]]) -> Marginals:
    """A mixture of normals that is too large to keep. It comes of many rows, which leave it close to normal itself."""
    centre, variance = next(parts)
    moments = weights[0] * raw_moments(np.zeros(len(centre)), variance)
    for weight, (mean, variance) in zip(weights[1:], parts):
        moments += weight * raw_moments(mean - centre, variance)
    return from_moments(np.ones(1), centre[None], moments[:, None])


def _autoregressive_variances(filters: list[Filter], points: list[tuple], precisions: Array) -> Array:
    """The diagonal of the inverse of (BA)ᵀ diag(precisions) BA, at each point and for each column of precisions."""
    identity = sparse.eye_array(len(precisions), format="csr")

    def whitener(point: tuple) -> sparse.csr_array:
        matrix = identity
        for one, value in zip(filters, point):
            matrix = matrix - value * (one.weights.matrix @ matrix)
        return matrix

    widest = whitener((-1.0, -1.0))
    pattern = Pattern(len(precisions), *(widest.T @ widest).nonzero())
    analysis, found = analyse(pattern), np.empty((len(points), *precisions.shape))
    for variances, matrix in zip(found, map(whitener, points)):
        for period, column in enumerate(precisions.T):
            upper = sparse.triu(matrix.T @ sparse.diags_array(column) @ matrix, format="coo")
            entries = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))
            variances[:, period] = analysis.factorise(entries[None]).selected_inverse()[0, pattern.diagonal]
    return found
