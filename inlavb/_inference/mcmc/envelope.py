"""A broad fit to draws of θ: a mixture of Student distributions, on scales that make each coordinate about normal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._inference.even_points import even_points
from inlavb._types import Array

_KNOWN = np.linspace(-2.4, 2.4, 9)  # The normal scores at which quantiles are read.
_GRID = np.r_[-1e6, np.linspace(-4, 4, 65), 1e6]  # Beyond ±4 the map is straight.
_SCALE_SCORES = np.linspace(-6, 6, 97)
_MOST_PARTS = 8
_SWEEPS = 15
_BROAD_SHARE = 0.08  # For one part with far heavier tails than the rest, and as much again for the arms.
_ARM = 3.0  # How much longer a part is along one coordinate.
_MOST_ARMS = 12
_REMOTE = 2.75  # The score beyond which warm-up has seen next to nothing.
_MODE_SHARE = 0.04  # For the modes that the search found, in case the chains have left one too soon.


@dataclass(frozen=True)
class Mixture:
    """Each part has a share, a centre, the Cholesky factor of its scale matrix, and degrees of freedom."""

    shares: Array
    centres: Array
    roots: Array
    freedoms: Array

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        inverses = np.linalg.inv(self.roots)
        return inverses, inverses @ self.centres[:, :, None]

    @cached_property
    def _constants(self) -> Array:
        size, half = self.centres.shape[1], self.freedoms / 2
        constants = special.gammaln(half + size / 2) - special.gammaln(half) - size * np.log(2 * np.pi * half) / 2
        return constants + np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)

    def draw(self, count: int, generator: np.random.Generator, even: bool = False) -> Array:
        """Independent draws, or `even` ones, which have the same distribution one by one."""
        if even:
            return self._at_levels(even_points(count, self.centres.shape[1] + 2, generator))
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], generator.random(count))
        noise = generator.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(self.freedoms[owners] / generator.chisquare(self.freedoms[owners]))[:, None]
        return self.centres[owners] + np.einsum("nij,nj->ni", self.roots[owners], noise)

    def _at_levels(self, levels: Array) -> Array:
        """The first level chooses the part, and the second the scale, whose log is smooth enough to interpolate."""
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], levels[:, 0])
        scores = special.ndtri(levels[:, 1:].clip(1e-12, 1 - 1e-12))
        points = np.empty((len(levels), self.centres.shape[1]))
        log_scales = {
            half: np.log(half / special.gammaincinv(half, special.ndtr(_SCALE_SCORES))) / 2
            for half in set(self.freedoms / 2)
        }
        for owner, (centre, root, freedom) in enumerate(zip(self.centres, self.roots, self.freedoms)):
            rows = np.flatnonzero(owners == owner)
            scales = np.exp(np.interp(scores[rows, 0], _SCALE_SCORES, log_scales[freedom / 2]))
            points[rows] = centre + scales[:, None] * scores[rows, 1:] @ root.T
        return points

    def log_parts(self, points: Array) -> Array:
        """Each part's log density times its share, of shape (parts, points)."""
        inverses, shifts = self._whitening
        white = inverses @ points.T - shifts
        freedoms = self.freedoms[:, None]
        squares = np.einsum("pin,pin->pn", white, white)
        return self._constants[:, None] - (freedoms + points.shape[1]) / 2 * np.log(1 + squares / freedoms)

    def log_density(self, points: Array) -> Array:
        parts = self.log_parts(points)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))


@dataclass(frozen=True)
class Envelope:
    """knots: each coordinate's value at the scores in `_GRID`, a row each, with straight lines between.

    mixture: of the scores.
    modes: a mixture of θ itself, which has a small share.
    """

    knots: Array
    mixture: Mixture
    modes: Mixture

    def scores(self, theta: Array) -> tuple[Array, Array]:
        """With the log of the map's Jacobian."""
        return _scores(self.knots, theta)

    def remote(self, theta: Array) -> Array:
        low, high = self.knots[:, np.searchsorted(_GRID, [-_REMOTE, _REMOTE])].T
        return ((theta < low) | (theta > high)).any(axis=1)

    def widened(self, factor: float) -> "Envelope":
        mixture = replace(self.mixture, centres=factor * self.mixture.centres, roots=factor * self.mixture.roots)
        return replace(self, mixture=mixture)

    def draw(self, count: int, generator: np.random.Generator, even: bool = False) -> Array:
        scores = self.mixture.draw(count, generator, even)
        theta = np.column_stack([np.interp(column, _GRID, row) for column, row in zip(scores.T, self.knots)])
        at_modes = np.flatnonzero(generator.random(count) < _MODE_SHARE)
        theta[at_modes] = self.modes.draw(len(at_modes), generator)
        return theta

    def log_density(self, theta: Array) -> Array:
        scores, log_jacobian = self.scores(theta)
        fitted = self.mixture.log_density(scores) + log_jacobian + np.log1p(-_MODE_SHARE)
        return np.logaddexp(fitted, self.modes.log_density(theta) + np.log(_MODE_SHARE))


def fit_envelope(theta: Array, modes: Mixture) -> Envelope | None:
    """None if the draws, a row each, are too few or too alike to say anything."""
    count, size = theta.shape
    rises = np.diff(np.quantile(theta, special.ndtr(_KNOWN), axis=0), axis=0)
    if count < 10 * size + 20 or not (np.median(rises, axis=0) > 0).all():
        return None
    # A chain that stands still leaves ties, and so no rise between two quantiles.
    log_slopes = np.log(np.maximum(rises, np.median(rises, axis=0) / 4) / np.diff(_KNOWN)[:, None])
    trend = np.polynomial.polynomial.polyfit((_KNOWN[1:] + _KNOWN[:-1]) / 2, log_slopes, 2 if count > 500 else 1)
    middles = 3 * np.tanh((_GRID[1:] + _GRID[:-1]) / 6)
    steps = np.exp(np.polynomial.polynomial.polyval(middles, trend)) * np.diff(_GRID)
    half = len(_GRID) // 2
    below = -np.cumsum(steps[:, half - 1 :: -1], axis=1)[:, ::-1]
    knots = np.c_[below, np.zeros(size), np.cumsum(steps[:, half:], axis=1)] + np.median(theta, axis=0)[:, None]
    return Envelope(knots, _fit_mixture(_scores(knots, theta)[0]), modes)


def _scores(knots: Array, theta: Array) -> tuple[Array, Array]:
    scores, jacobian = np.empty(theta.shape[::-1]), np.zeros(len(theta))
    slopes = np.diff(_GRID) / np.diff(knots, axis=1)
    for score, column, row, slope, log_slope in zip(scores, theta.T, knots, slopes, np.log(slopes)):
        piece = np.searchsorted(row[1:-1], column)
        nearer = np.maximum(piece, 1)  # The far end of the first piece would cost digits.
        score[:] = _GRID[nearer] + (column - row[nearer]) * slope[piece]
        jacobian += log_slope[piece]
    return scores.T, jacobian


def _fit_mixture(scores: Array) -> Mixture:
    """By expectation–maximisation. The parts start as the corners of the scores' longest axes."""
    count, size = scores.shape
    middle = scores.mean(axis=0)
    doubt = (size**2 + 5) / (count / 3 + size**2 + 5)  # Few draws say little about correlations.
    whole = np.atleast_2d(np.cov(scores.T))
    whole = whole + doubt * (np.diag(np.diag(whole)) - whole) / 2
    halvings = int(np.log2(np.clip(count / (10 * (size + 3) ** 1.5), 1, _MOST_PARTS)))
    axes = np.linalg.eigh(whole)[1][:, ::-1][:, :halvings]
    corners = ((scores - middle) @ axes > 0) @ 2 ** np.arange(axes.shape[1])
    belonging = (corners == np.unique(corners)[:, None]).astype(float)
    freedoms = np.full(len(belonging), 8.0 + size)
    for _ in range(_SWEEPS if len(belonging) > 1 else 1):
        totals = belonging.sum(axis=1) + 1e-9
        centres = belonging @ scores / totals[:, None]
        gaps = scores - centres[:, None]
        # Some imaginary draws with the whole's spread keep a part from collapsing on a chain that stood still.
        spreads = (gaps.mT * belonging[:, None]) @ gaps + (size + 3) * whole
        roots = np.linalg.cholesky(spreads / (totals[:, None, None] + size + 3))
        belonging = special.softmax(Mixture(totals / count, centres, roots, freedoms).log_parts(scores), axis=0)
    shares = (1 - 2 * _BROAD_SHARE) * (0.8 * totals / totals.sum() + 0.2 / len(totals))
    # A tail most often runs along one coordinate, where a part that is broad in every direction would seldom land.
    along = whole / np.sqrt(np.diag(whole))[:, None]
    arms = whole + (_ARM**2 - 1) * along[:, :, None] * along[:, None] if size <= _MOST_ARMS else whole[None]
    return Mixture(
        np.r_[shares, _BROAD_SHARE, np.full(len(arms), _BROAD_SHARE / len(arms))],
        np.r_[centres, np.tile(middle, (1 + len(arms), 1))],
        np.r_[roots, np.linalg.cholesky(np.r_[[1.5 * whole], arms])],
        np.r_[freedoms, 4.0, np.full(len(arms), 6.0)],
    )
