"""One new subject's effects given draws of everything else."""

from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response

_MOST_STEPS = 100
_MOVES = 30


@dataclass
class Evidence:
    """Rows whose predictor in draw d is offset[d] + loadings[d] · white, for a standard normal vector `white`."""

    family: Family
    response: Response
    values: Values
    offset: Array
    loadings: Array
    weights: Array | float = 1.0

    def rows(self, white: Array, order: int) -> list[Array]:
        eta = self.offset + (self.loadings @ white[:, :, None])[:, :, 0]
        return [self.weights * row for row in hooks(self.family).derivatives(self.response, eta, self.values, order)]


def _log_density(evidence: list[Evidence], white: Array) -> Array:
    total = sum((part.rows(white, 0)[0].sum(axis=1) for part in evidence), -np.sum(white**2, axis=1) / 2)
    return np.where(np.isfinite(total), total, -np.inf)


def _mode(evidence: list[Evidence], count: int, size: int) -> tuple[Array, Array]:
    """Each draw's mode and curvature, by Newton's method."""
    white = np.zeros((count, size))
    value = _log_density(evidence, white)
    for _ in range(_MOST_STEPS):
        gradient, curvature = -white, np.tile(np.eye(size), (count, 1, 1))
        for part in evidence:
            _, slope, bend = part.rows(white, 2)
            gradient = gradient + (slope[:, None] @ part.loadings)[:, 0]
            curvature += (part.loadings * np.abs(bend)[:, :, None]).transpose(0, 2, 1) @ part.loadings
        if not np.isfinite(curvature).all():
            break
        step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        pending = np.sum(step * gradient, axis=1) > 1e-4
        if not pending.any():
            return white, curvature
        for _ in range(40):
            trial = _log_density(evidence, white + step)
            rose = pending & (trial > value)
            white[rose], value[rose] = white[rose] + step[rose], trial[rose]
            pending, step = pending & ~rose, step / 2
            if not pending.any():
                break
    raise InlavbError("its effects could not be found. Check its visits for values far from those of the fit.")


@np.errstate(all="ignore")
def draw_subject(evidence: list[Evidence], count: int, size: int, generator: np.random.Generator) -> Array:
    """One draw of `white` given each draw of the rest.

    It starts from Laplace's normal. Metropolis moves that leave that normal unchanged then remove its error.
    """
    mode, curvature = _mode(evidence, count, size)
    root = np.linalg.inv(np.linalg.cholesky(curvature)).transpose(0, 2, 1)

    def place(scores: Array) -> Array:
        return mode + (root @ scores[:, :, None])[:, :, 0]

    def excess(scores: Array) -> Array:
        return _log_density(evidence, place(scores)) + np.sum(scores**2, axis=1) / 2

    scores = generator.standard_normal((count, size))
    current = excess(scores)
    for move in range(0 if all(hooks(part.family).quadratic for part in evidence) else _MOVES):
        memory = 0.8 * (move % 2)
        proposed = memory * scores + np.sqrt(1 - memory**2) * generator.standard_normal((count, size))
        value = excess(proposed)
        accepted = value > current - generator.standard_exponential(count)
        scores[accepted], current[accepted] = proposed[accepted], value[accepted]
    return place(scores)
