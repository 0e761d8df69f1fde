"""The Gaussian stand-in for the field given θ that preconditions the sampler.

Each row that is not quadratic is replaced by a site, a parabola in its predictor. That leaves a Gaussian with a mean
m(θ), a covariance RRᵀ and a closed-form evidence q(θ). With x = m + Rz, the exact posterior of (θ, z) is q(θ) times
a standard normal density of z times the exponential of the remainder, the rows' log-likelihood less their sites.
Sites affect only how well the chains mix.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.log_posterior import combine, curvature, dot, unless_imprecise
from inlavb._inference.conditional.refinement import refinement
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array

_ANCHOR = 1.5  # In sds of θ, how far from the mode the sites are fitted again.
_MOST_ANCHOR_WORK = 2e10  # Nanoseconds.
_MOST_ANCHOR_NUMBERS = 20_000_000


@dataclass
class Frame:
    """The stand-in at a batch of θ. `log_density` is log q, or -inf where it cannot be computed.

    sites: of shape (batch, 3, rows), each row's centre, and its slope and weight there.
    """

    theta: Array
    log_density: Array
    mean: Array
    precision: Array
    sites: Array
    gaussian: Gaussian

    def put(self, members: Array, other: "Frame") -> None:
        """Take these members from another frame of the same batch."""
        for name in ("theta", "log_density", "mean", "precision", "sites"):
            getattr(self, name)[members] = getattr(other, name)[members]
        self.gaussian.adopt(members, other.gaussian)

    def field(self, white: Array) -> Array:
        return self.mean + self.gaussian.colour(white)


class Surrogate:
    """Sites from a fit at θ's mode, which follow θ by interpolation between fits on either side along each axis."""

    def __init__(self, approximation: Approximation, runner: Runner, peak: Peak) -> None:
        self.model = model = approximation.model
        self.centre, self._start = peak.point.theta, peak.point.state[: model.size]
        self.root = np.linalg.cholesky(np.linalg.inv(peak.curvature))
        ends = np.cumsum([0, *(len(block.design) for block in model.row_blocks)])
        self._rows = [slice(*pair) for pair in zip(ends, ends[1:])]
        self._sites = self._read(peak.point)
        self._axes, self._changes = np.zeros((0, len(self.centre))), np.zeros((0, self._sites.size))
        count = 2 * len(self.centre)
        if 0 < count * self._sites.size < _MOST_ANCHOR_NUMBERS and count * approximation.work < _MOST_ANCHOR_WORK:
            shifts = _ANCHOR * np.r_[self.root.T, -self.root.T]
            anchors = runner.evaluate(approximation, self.centre + shifts, [peak.point] * count)
            changes = np.array([self._read(peak.point if one.problem else one) - self._sites for one in anchors])
            changes[:, 2] = np.clip(changes[:, 2], -2, 2)
            inverse = np.linalg.inv(self.root) / _ANCHOR
            self._axes, self._changes = np.r_[inverse, -inverse], changes.reshape(count, -1)

    def _read(self, point: Conditional) -> Array:
        """Centres, slopes and log weights. Weights are made positive, so that every θ has a Gaussian."""
        setting, size = self.model.at(point.theta[None]), self.model.size
        sites = np.empty((3, self.model.row_count))
        for block, rows in zip(setting.row_blocks, self._rows):
            eta = block.design.predictor(point.state[None, :size])
            if len(point.state) > size:
                level, weight = point.state[size + 2 * rows.start : size + 2 * rows.stop].reshape(2, 1, -1)
                slope = level - weight * eta
            else:
                _, slope, bend = block.rows(block.view.values(setting.theta), eta, 2)
                weight = -bend
            floor = 1e-6 * np.abs(weight).mean() + 1e-100
            sites[:, rows] = np.r_[eta, slope, np.log(np.maximum(weight, floor))]
        return sites

    def at(self, setting: Setting) -> Frame:
        model, theta = self.model, setting.theta
        shares = np.clip((theta - self.centre) @ self._axes.T, 0, 2)
        sites = self._sites + (shares @ self._changes).reshape(len(theta), *self._sites.shape)
        np.exp(sites[:, 2], out=sites[:, 2])
        field, expansions, places = np.tile(self._start, (len(theta), 1)), [], iter(self._rows)
        for block, values in zip(setting.blocks, setting.values):
            if isinstance(block, RowBlock) and not block.quadratic:
                eta, own = block.design.predictor(field), sites[:, :, next(places)]
                expansions.append(block.gather(eta, [*_parabola(own, eta), -own[:, 2]]))
            else:
                expansions.append(block.expand(values, field))
        precision = curvature(setting, expansions)
        gaussian, point = model.gaussian(setting, precision), combine(model, setting, field, expansions)
        step = gaussian.solve(point.gradient)
        value = point.value + (dot(step, point.gradient) - gaussian.log_determinant) / 2 + model.log_normaliser(setting)
        # The value is a difference of terms as large as those at `field`, so it is there that digits are lost.
        lost = unless_imprecise(model, setting, field, np.zeros(precision.shape), [""] * len(theta))
        usable = np.isfinite(value) & (np.abs(point.value) < 1e14) & np.array([not problem for problem in lost])
        return Frame(theta.copy(), np.where(usable, value, -np.inf), field + step, precision, sites, gaussian)

    def remainder(self, setting: Setting, frame: Frame, field: Array, order: int) -> tuple[Array, Array]:
        """Its value, and its gradient in the field if `order` is 1."""
        total, gradient = np.zeros(len(field)), np.zeros(field.shape)
        values = [values for block, values in zip(setting.blocks, setting.values) if not block.quadratic]
        for block, own, rows in zip(setting.row_blocks, values, self._rows):
            eta = block.design.predictor(field)
            exact, (value, slope) = block.rows(own, eta, order), _parabola(frame.sites[:, :, rows], eta)
            total += np.subtract(exact[0], value, out=value).sum(axis=1)
            if order:
                gradient += block.design.transpose(np.subtract(exact[1], slope, out=slope))
        return np.where(np.isfinite(total), total, -np.inf), gradient


def _parabola(sites: Array, eta: Array) -> tuple[Array, Array]:
    """The sites' values and slopes."""
    gap = np.subtract(eta, sites[:, 0], order="C")
    slope = sites[:, 2] * gap
    np.subtract(sites[:, 1], slope, out=slope)
    gap *= slope + sites[:, 1]
    gap /= 2
    return gap, slope


def best_fit(model: Model, runner: Runner, peak: Peak) -> tuple[Approximation, Peak]:
    """The refined approximation and its peak, or failing that Laplace's, whose peak is given."""
    if not model.quadratic:
        sites = refinement(model, peak.point)
        refined = Peak(runner.evaluate(sites, peak.point.theta[None], [peak.point])[0], peak.curvature)
        if not refined.point.problem:
            if 10 * len(peak.curvature) * sites.work < _MOST_ANCHOR_WORK:
                with suppress(InlavbError):
                    refined = find_peak(sites, runner, refined)
            return sites, refined
    return Laplace(model), peak
