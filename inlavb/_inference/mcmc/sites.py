"""The parabolas that stand in for the rows' log-likelihoods, as smooth functions of θ.

A site has a centre, and a slope and a weight there. They start from an approximation's fits at a few θ. Warm-up can
then move them to the posterior means of each row's own derivatives given θ, which need no approximation to be sound.
"""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.mcmc.sharpness import Sharpness
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._types import Array

MOST_NUMBERS = 20_000_000  # In the table of coefficients.
_KNOTS = np.array([0.07, 0.5, 0.93])  # As quantiles of the draws.
_DRAWS_PER_FEATURE = 12
_MOST_DRAWS = 2000
_MOST_CELLS = 1_500_000  # Draws times rows, in one lesson.
_LINEAR_REACH = 30.0
_RIDGE = 1e-4  # For each point, on features of about unit size.


@dataclass(frozen=True)
class Splines:
    """A constant, and for each coordinate of θ a line and a rounded corner at each knot. All are flat out of bounds."""

    knots: Array
    widths: Array
    low: Array
    high: Array

    def __call__(self, theta: Array) -> Array:
        gaps = (np.clip(theta, self.low, self.high)[:, None] - self.knots) / self.widths
        corners = np.sqrt(1 + gaps * gaps).reshape(len(theta), -1) - 1
        lines = gaps[:, :1].reshape(len(theta), -1)
        return np.concatenate([np.ones((len(theta), 1)), lines, corners], axis=1)

    def projection(self, theta: Array) -> Array:
        """The matrix that turns values at these points into coefficients."""
        features = self(theta)
        ridge = _RIDGE * len(theta) * (np.arange(features.shape[1]) > 0)
        return np.linalg.solve(features.T @ features + np.diag(ridge), features.T)


@dataclass(frozen=True)
class SiteMap:
    """table: of shape (features, 3, rows). The splines' coefficients for the centres, the slopes and the log weights.

    sharpness: for each of the `blocks` of rows. It scales what the table gives.
    sources: the model's block for each. Beyond its `own_rows`, weights have either sign, and are not logged.
    """

    splines: Splines
    table: Array
    blocks: list[slice]
    sharpness: list[Sharpness]
    sources: list[RowBlock]

    def at(self, theta: Array) -> Array:
        """Centres, slopes and weights, of shape (batch, 3, rows)."""
        sites = np.dot(self.splines(theta), self.table.reshape(len(self.table), -1))
        sites = sites.reshape(len(theta), *self.table.shape[1:])
        for rows, sharpness, block in zip(self.blocks, self.sharpness, self.sources):
            sites[:, 2, rows] = _weights(block, sites[:, 2, rows])
            if sharpness.curves:
                scales = sharpness.scales(theta)
                sites[:, 1, rows] *= scales
                sites[:, 2, rows] *= scales * scales
        return sites


def _weights(block: RowBlock, tabled: Array) -> Array:
    """They leave a Gaussian at every θ."""
    if not block.coupled:
        return np.exp(tabled)
    return block.semidefinite(np.exp(tabled, out=tabled.copy(), where=block.own_rows))


def _tabled(block: RowBlock, weight: Array, floor: Array | float) -> Array:
    return np.log(np.maximum(weight, floor), out=weight.copy(), where=block.own_rows)


def parabola(sites: Array, eta: Array) -> tuple[Array, Array]:
    """The sites' values and slopes."""
    gap = np.subtract(eta, sites[:, 0], order="C")
    slope = sites[:, 2] * gap
    np.subtract(sites[:, 1], slope, out=slope)
    gap *= slope + sites[:, 1]
    gap /= 2
    return gap, slope


def sites_through(model: Model, anchors: list[list[Conditional]], sds: Array) -> SiteMap:
    """`anchors` has, for each mode of θ, its own point and then any about it. `sds` has a row for each mode."""
    centres = np.array([points[0].theta for points in anchors])
    if sum(map(len, anchors)) == 1:
        centres, sds = centres[:0], sds[:0]
    theta = np.array([point.theta for points in anchors for point in points])
    margin = _reach(model, 1.5) * sds.max(axis=0, initial=0)
    splines = Splines(centres, 1.5 * sds, theta.min(axis=0) - margin, theta.max(axis=0) + margin)
    tables = [np.array([_read(model, point) for point in points]) for points in anchors]
    blocks = _blocks(model)
    reach = np.concatenate([np.zeros(0), *(np.where(block.own_rows, 2, np.inf) for block in model.row_blocks)])
    for table in tables:
        table[:, 2] = np.clip(table[:, 2], table[0, 2] - reach, table[0, 2] + reach)
    seen = np.concatenate(tables).transpose(1, 0, 2)
    sharpness = [Sharpness.of(block, theta[0]) for block in model.row_blocks]
    parts = [
        _regress(block, splines, own, theta, *seen[:, :, rows])
        for block, rows, own in zip(model.row_blocks, blocks, sharpness)
    ]
    table = np.concatenate([np.zeros((splines(theta).shape[1], 3, 0)), *parts], axis=2)
    return SiteMap(splines, table, blocks, sharpness, model.row_blocks)


def lesson_size(model: Model) -> int:
    """How many draws `learn_sites` can use, or 0 if it could not afford enough of them."""
    count = min(_MOST_DRAWS, _MOST_CELLS // max(model.row_count, model.size))
    return count if model.row_count and model.hypers.size and count >= _fewest_draws(model) else 0


@np.errstate(all="ignore")
def learn_sites(model: Model, sites: SiteMap, theta: Array, fields: Array) -> SiteMap:
    """From joint draws, chain after chain. Only what both halves of them agree on is taken up."""
    sds = theta.std(axis=0)
    if len(theta) < _fewest_draws(model) or not (sds > 0).all():
        return sites
    knots = np.quantile(theta, _KNOTS, axis=0)
    margin = _reach(model, 1.0) * sds
    splines = Splines(knots, np.tile(sds, (len(knots), 1)), theta.min(axis=0) - margin, theta.max(axis=0) + margin)
    directions = np.linalg.qr(splines(theta))[0]
    present, parts = sites.at(theta), []
    for plain, rows, sharpness in zip(model.row_blocks, sites.blocks, sites.sharpness):
        block, own = plain.at(theta), present[:, :, rows]
        eta, weight = block.design.predictor(fields), own[:, 2]
        _, slope, bend = block.rows(block.view.values(theta), eta, 2)

        unit = np.sqrt(np.abs(weight).mean(axis=1, keepdims=True))
        scale = np.abs(weight) + 0.1 * unit**2
        excess = _signal_and_noise(directions, np.clip((-bend - weight) / scale, -30, 30))[0]
        tabled = _tabled(block, weight + scale * excess, weight / 5)
        slope = slope - unit * _signal_and_noise(directions, (slope - parabola(own, eta)[1]) / unit)[1]
        parts.append(_regress(block, splines, sharpness, theta, eta, slope, tabled))
    table = np.concatenate(parts, axis=2)
    return replace(sites, splines=splines, table=table) if np.isfinite(table).all() else sites


def _reach(model: Model, usual: float) -> Array:
    """In sds, how far beyond their points the splines go on. Predictors follow a cut point however far it moves."""
    return np.where(model.hypers.spans > 1, _LINEAR_REACH, usual)


def _fewest_draws(model: Model) -> int:
    return _DRAWS_PER_FEATURE * (1 + (1 + len(_KNOTS)) * model.hypers.size)


def _blocks(model: Model) -> list[slice]:
    ends = np.cumsum([0, *(len(block.design) for block in model.row_blocks)])
    return [slice(*pair) for pair in zip(ends, ends[1:])]


def _read(model: Model, point: Conditional) -> Array:
    """Centres, slopes and log weights. Weights are made positive, so that every θ has a Gaussian."""
    sites, size = np.empty((3, model.row_count)), model.size
    theta = point.theta[None]
    for plain, rows in zip(model.row_blocks, _blocks(model)):
        block = plain.at(theta)
        eta = block.design.predictor(point.state[None, :size])
        if len(point.state) > size:
            level, weight = point.state[size + 2 * rows.start : size + 2 * rows.stop].reshape(2, 1, -1)
            slope = level - weight * eta
        else:
            _, slope, bend = block.rows(block.view.values(theta), eta, 2)
            weight = -bend
        floor = 1e-6 * np.abs(weight).mean() + 1e-100
        sites[:, rows] = np.r_[eta, slope, _tabled(block, weight, floor)]
    return sites


def _regress(
    block: RowBlock, splines: Splines, sharpness: Sharpness, theta: Array, eta: Array, slope: Array, tabled: Array
) -> Array:
    """One block's table, from slopes that were seen at `eta`. A row whose peak stays put has that as its centre."""
    features, projection, scales = splines(theta), splines.projection(theta), sharpness.scales(theta)
    weights = projection @ (tabled - 2 * np.log(scales))
    weight = _weights(block, features @ weights) * scales**2
    centres = projection @ np.where(sharpness.rows, sharpness.peaks, eta)
    slopes = projection @ ((slope + weight * (eta - features @ centres)) / scales)
    return np.stack([centres, slopes, weights], axis=1)


def _signal_and_noise(directions: Array, residuals: Array) -> tuple[Array, Array]:
    """The residuals' projection in two shares, by how well the halves of the draws agree along each direction."""
    half = len(directions) // 2
    first, second = directions[:half].T @ residuals[:half], directions[half:].T @ residuals[half:]
    total = first + second
    doubt = np.minimum(np.sum((first - second) ** 2, axis=1) / (np.sum(total**2, axis=1) + 1e-300), 1)[:, None]
    return directions @ ((1 - doubt) * total), directions @ (doubt * total)
