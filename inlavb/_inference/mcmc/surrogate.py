"""The Gaussian stand-in for the field given θ that preconditions the sampler.

Each row that is not quadratic is replaced by a site, a parabola in its predictor. That leaves a Gaussian with a mean
m(θ), a covariance RRᵀ and a closed-form evidence q(θ). With x = m + Rz, the exact posterior of (θ, z) is q(θ) times
a standard normal density of z times the exponential of the remainder, the rows' log-likelihood less their sites.
Sites affect only how well the chains mix.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.conditional.log_posterior import combine, curvature, dot, unless_imprecise
from inlavb._inference.mcmc.sites import SiteMap, parabola
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._types import Array, Values

Likelihood = list[tuple[RowBlock, Values]]  # The blocks that are not quadratic, at a batch of θ.

# Of the terms that cancel in a log density. Constraints are met less exactly as a prior stiffens, and cost digits.
_LARGEST = 1e14
_LARGEST_UNDER_CONSTRAINTS = 1e9


@dataclass
class Frame:
    """The stand-in at a batch of θ. `log_density` is log q, or -inf where it cannot be computed.

    lost: whether that is for rounding error, at a θ that the model allows.
    sites: of shape (batch, 3, rows), each row's centre, and its slope and weight there.
    """

    theta: Array
    log_density: Array
    lost: Array
    mean: Array
    precision: Array
    sites: Array
    gaussian: Gaussian

    def merged(self, taken: Array, other: "Frame") -> "Frame":
        """With the other's members where `taken` is true. Whichever needs fewer copies is overwritten."""
        if 2 * taken.sum() > len(taken):
            return other.merged(~taken, self)
        members = np.flatnonzero(taken)
        if len(members):
            for name in ("theta", "log_density", "lost", "mean", "precision", "sites"):
                getattr(self, name)[members] = getattr(other, name)[members]
            self.gaussian.adopt(members, other.gaussian)
        return self

    def field(self, white: Array) -> Array:
        return self.mean + self.gaussian.colour(white)


@dataclass(frozen=True)
class Surrogate:
    """`start` is a field near the posterior's, about which the quadratic is expanded."""

    model: Model
    sites: SiteMap
    start: Array

    def at(self, theta: Array) -> Frame:
        model = self.model
        setting, sites = model.at(theta), self.sites.at(theta)
        field, expansions, places = np.tile(self.start, (len(theta), 1)), [], iter(self.sites.blocks)
        for block, values in zip(setting.blocks, setting.values):
            if isinstance(block, RowBlock) and not block.quadratic:
                eta = block.design.predictor(field[:1] if block.scaling is None else field)
                eta, own = np.broadcast_to(eta, (len(theta), eta.shape[1])), sites[:, :, next(places)]
                expansions.append(block.gather(eta, [*parabola(own, eta), -own[:, 2]]))
            else:
                expansions.append(block.expand(values, field))
        precision = curvature(setting, expansions)
        gaussian, point = model.gaussian(setting, precision), combine(model, setting, field, expansions)
        step, normaliser = gaussian.solve(point.gradient), model.log_normaliser(setting)
        value = point.value + (dot(step, point.gradient) - gaussian.log_determinant) / 2 + normaliser
        # The value is a difference of terms as large as those at `field`, so it is there that digits are lost.
        nothing = np.broadcast_to(0.0, precision.shape)
        problems = unless_imprecise(model, setting, field, nothing, [""] * len(theta))
        largest = _LARGEST_UNDER_CONSTRAINTS if len(model.constraints.pins) else _LARGEST
        usable = np.isfinite(value) & (np.abs(point.value) < largest) & np.array([not problem for problem in problems])
        lost = ~usable & np.isfinite(normaliser)
        return Frame(theta.copy(), np.where(usable, value, -np.inf), lost, field + step, precision, sites, gaussian)

    def likelihood(self, theta: Array) -> Likelihood:
        return [(block.at(theta), block.view.values(theta)) for block in self.model.row_blocks]

    def remainder(self, likelihood: Likelihood, frame: Frame, field: Array) -> tuple[Array, Array]:
        """Its value, and its gradient in the field."""
        total, gradient = np.zeros(len(field)), np.zeros(field.shape)
        for (block, values), rows in zip(likelihood, self.sites.blocks):
            eta = block.design.predictor(field)
            exact, (value, slope) = block.rows(values, eta, 1), parabola(frame.sites[:, :, rows], eta)
            total += np.subtract(exact[0], value, out=value).sum(axis=1)
            gradient += block.design.transpose(np.subtract(exact[1], slope, out=slope))
        return np.where(np.isfinite(total), total, -np.inf), gradient

    def remainder_alone(self, frame: Frame, field: Array) -> Array:
        """Without its gradient. A frame of one θ serves any number of fields."""
        total = np.zeros(len(field))
        for (block, values), rows in zip(self.likelihood(frame.theta), self.sites.blocks):
            eta = block.design.predictor(field)
            total += block.rows(values, eta, 0)[0].sum(axis=1)
            centre, slope, weight = frame.sites[:, :, rows].swapaxes(0, 1)
            eta -= centre
            total -= np.vecdot(eta, slope) - np.vecdot(eta * eta, weight) / 2
        return total

    def whitened(self, frame: Frame, shift: Array) -> Array:
        """The least change of z that shifts the field by this."""
        return frame.gaussian.whiten(self.model.pattern.multiply(frame.precision, shift))
