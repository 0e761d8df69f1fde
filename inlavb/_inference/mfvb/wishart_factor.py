"""The inverse Wishart factor of a covariance matrix that many subjects' effects share (Hughes and others)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal, marginal_from_draws
from inlavb._types import Array
from inlavb.priors._conjugate import conjugate_form
from inlavb.priors._covariance import Covariance, log_determinant_of, log_matrix_density, precision_of

_DRAWS_FOR_MARGINALS = 20_000
_DRAWS_AT_ONCE = 2000


@dataclass(frozen=True)
class WishartFactor:
    """`location` is the θ of the matrix whose inverse is E Σ⁻¹, which is all that the field needs of it."""

    hyper: Covariance
    subjects: int
    location: Array

    @cached_property
    def _root(self) -> Array:
        return self.hyper.value(self.location[None])

    @cached_property
    def _precision(self) -> Array:
        return precision_of(self._root)[0]

    @cached_property
    def _df(self) -> float:
        return conjugate_form(self.hyper.prior, self._precision)[0] + self.subjects

    @property
    def spread(self) -> Array:
        return np.where(np.arange(self.hyper.size) < self.hyper.order, 2 * self._df, self._df) ** -0.5

    def rule(self, rough: bool = False) -> tuple[Array, Array]:
        return self.location[None], np.ones(1)

    @property
    def share(self) -> float:
        """It includes what the rule's one point misses of the effects' expected log determinant."""
        order, df, plain = self.hyper.order, self._df, log_determinant_of(self._root)
        excess = order * np.log(df / 2) - special.digamma((df - np.arange(order)) / 2).sum()
        entropy = special.multigammaln(df / 2, order) + df * order / 2 + (df + order + 1) / 2 * (plain + excess)
        entropy -= df / 2 * (plain + order * np.log(df / 2))
        # With the auxiliary variables' best factors, their terms add up to the marginal density at these moments.
        prior = log_matrix_density(self.hyper.prior, self._precision[None], plain + excess)
        return float((prior + entropy)[0] - self.subjects * excess / 2)

    def moved(self, location: Array) -> "WishartFactor":
        return replace(self, location=location)

    def refitted(self, traces: Array) -> "WishartFactor":
        """The best factor, from the expected coefficients of Σ⁻¹'s upper triangle in Σᵢ uᵢᵀΣ⁻¹uᵢ."""
        half = np.zeros(self._precision.shape)
        half[np.triu_indices(len(half))] = traces / 2
        scale = half + half.T + conjugate_form(self.hyper.prior, self._precision)[1]
        return self.moved(self.hyper.theta(scale[None] / self._df)[0])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """By Bartlett's decomposition."""
        order, draws = self.hyper.order, []
        for start in range(0, count, _DRAWS_AT_ONCE):
            size = min(_DRAWS_AT_ONCE, count - start)
            lower = np.tril(generator.standard_normal((size, order, order)), -1)
            lower[:, range(order), range(order)] = np.sqrt(
                generator.chisquare(self._df - np.arange(order), (size, order))
            )
            draws.append(self.hyper.theta(self._df * self._root @ precision_of(lower) @ self._root[0].T))
        return np.concatenate(draws)

    def marginals(self, generator: np.random.Generator) -> list[Marginal]:
        return [marginal_from_draws(draws) for draws in self.draw(_DRAWS_FOR_MARGINALS, generator).T]
