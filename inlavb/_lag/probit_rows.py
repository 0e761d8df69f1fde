"""A spatial probit's rows at joint draws: their probabilities, and how a covariate moves those.

y* has the mean m = A⁻¹(Dx + offset) and the covariance Σ = (FᵀF)⁻¹, where F is the model's one filter, A or B. So

    P(yᵢ = 1) = Φ(mᵢ / σᵢ),  and  ∂P(yᵢ = 1) / ∂xⱼ = φ(mᵢ / σᵢ) / σᵢ · [A⁻¹(βI + γW)]ᵢⱼ,  for σᵢ² = Σᵢᵢ.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._formula.frame import Frame
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._lag.predictors import LagPredictor
from inlavb._lag.row_draws import LaggedRows
from inlavb._linalg.cholesky.analysis import Analysis, analyse
from inlavb._linalg.pattern import Pattern
from inlavb._model.extension import Targets
from inlavb._types import Array

_TOLERANCE = 1e-4  # Of the interpolation in the filter's hyperparameter. Far below the draws' noise.
_DRAWS_IN_ALL = 10_000_000  # Draws times rows.
_FEWEST_DRAWS = 1000
_MOST_DRAWS = 4000  # A mean is then good to 0.016 sd.


def joint_draws(
    posterior: Posterior, targets: Targets, generator: np.random.Generator
) -> Iterator[tuple[Draws, Array]]:
    """Batches of draws, each with its values of the targets."""
    at_once = max(1, _DRAWS_IN_ALL // (posterior.model.size + len(targets.design)))
    for draws in posterior.draw_in_batches(int(np.clip(at_once, _FEWEST_DRAWS, _MOST_DRAWS)), at_once, generator):
        yield draws, targets.evaluate(draws.fields, draws.theta, draws.points, draws.owners, generator)


class ProbitRows(LaggedRows):
    """Its means and noise are those of y* over each row's sd."""

    def __init__(self, predictor: LagPredictor, frame: Frame) -> None:
        super().__init__(predictor, frame)
        (self._filter,) = self._panel.filters.used
        self._weights = self._panel.spread(self._filter.weights.matrix)

    def means(self, theta: Array, trends: Array) -> Array:
        return super().means(theta, trends) / self._tables(theta)[0][:, self._rows]

    def noise(self, theta: Array, generator: np.random.Generator) -> Array:
        white = generator.standard_normal((len(theta), len(self.frame)))
        return self.means(theta, self._solve(self._panel.filters.errors, theta, white))

    def multipliers(self, theta: Array, trends: Array) -> Array:
        """The factors of β and γ in the mean direct, indirect and total impacts, of shape (3, 2, draws)."""
        sds, *entries = self._tables(theta, impacts=True)
        scores = super().means(theta, trends) / sds
        slopes = np.exp(-(scores**2) / 2) / (np.sqrt(2 * np.pi) * sds)
        direct, total = np.reshape([np.mean(slopes * one, axis=1) for one in entries], (2, 2, -1))
        return np.array([direct, total - direct, total])

    def _tables(self, theta: Array, impacts: bool = False) -> list[Array]:
        """By draw and row, the first or all of what `_exact` gives."""
        values = self._predictor.lag_view.values(theta)[self._filter.name]
        nodes, shares = self._filter.interpolation(values, _TOLERANCE)
        return [shares @ np.array(table) for table in zip(*(self._exact(node, impacts) for node in nodes))]

    def _exact(self, value: float, impacts: bool) -> list[Array]:
        """σ. For the impacts, also the diagonals of A⁻¹ and A⁻¹W, and then their row sums."""
        weights, (pattern, analysis) = self._weights, self._analysis
        filtered = sparse.eye_array(weights.shape[0], format="csr") - value * weights
        upper = sparse.triu(filtered.T @ filtered, format="coo")
        entries = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))
        selected = analysis.factorise(entries[None]).selected_inverse()[0]
        sds = np.sqrt(selected[pattern.diagonal])
        if not impacts:
            return [sds]
        ones, sums = np.ones(len(sds)), weights.sum(axis=1)
        if self._panel.filters.outcome is None:
            return [sds, ones, 0 * ones, ones, self._panel.spread(self._panel.filters.weights.matrix).sum(axis=1)]

        # A⁻¹W = ΣAᵀW, whose diagonal needs Σ only on the pattern. And A⁻¹ = I + ρA⁻¹W.
        right = sparse.coo_array(filtered.T @ weights)
        lagged = np.bincount(right.col, right.data * selected[pattern.positions(right.row, right.col)], len(sds))
        totals = self._panel.apply(lambda column: self._filter.solve(value, column), sums[:, None])[:, 0]
        return [sds, 1 + value * lagged, lagged, 1 + value * totals, totals]

    @cached_property
    def _analysis(self) -> tuple[Pattern, Analysis]:
        widest = sparse.eye_array(self._weights.shape[0], format="csr") + self._weights
        pattern = Pattern(widest.shape[0], *(widest.T @ widest).nonzero())
        return pattern, analyse(pattern)
