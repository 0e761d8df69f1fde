"""Adaptive importance sampling of a whole small posterior, from where an approximation left off.

The sampler's stand-in gives the field as x = m(θ) + R(θ) z, where z would be standard normal if that were exact. The
proposal is a heavy-tailed, skewed mixture for θ and for u, the coordinates of z along a few directions. The rest of z
stays normal. Draws are independent, so thousands go through Python at once, and no burn-in is needed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from inlavb._distributions.marginal import LEVELS
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.mcmc.cost import Cost
from inlavb._inference.mcmc.envelope import Envelope, Mixture, fit_envelope
from inlavb._inference.mcmc.modes import log_concave
from inlavb._inference.mcmc.sites import sites_through
from inlavb._inference.mcmc.surrogate import Surrogate
from inlavb._inference.mcmc.verdict import TAIL_ERROR
from inlavb._inference.measurement.placement import choose_points
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.model import Model
from inlavb._types import Array

_MOST_NODES = 18  # To adapt to. With more, the proposal's own noise leaves few weights that count.
_FEW_NODES = 16  # So few are all among its directions. Otherwise only the coefficients are.
_FREEDOM = 5.0  # Of the first proposal.
_PILOT = 600  # Draws for a first adaptation,
_PILOT_EACH = 100  # and so many more for each dimension.
_LAST_PILOT = 60  # Draws for each entry of a covariance. The proposal's own noise thins its tails otherwise.
_PROGRESS = 1.3  # The growth in the share of a pilot that counts, without which adapting ends.
_FLATTEST = 0.05  # The least power to which its weights are raised.
_TEMPERED = 0.15  # The share of a pilot that must count. Its weights are flattened until it does.
_GOOD = 0.3  # The share at which a pilot is trusted with the final proposal.
_WIDENING = 0.7  # Of the final proposal, shared among its dimensions. More draws then fall at the ends of intervals.
_FEWEST_DRAWS = 8000
_MOST_DRAWS = 100_000
_MOST_KEPT = 50_000  # Every later result passes over them.
_COPIES = 2  # Equally weighted draws for each weighted one, so that rounding the weights adds little noise.
_NUMBERS_AT_ONCE = 60_000  # Draws times rows.
_STORED_NUMBERS = 6_000_000  # In the fields.
_USUAL_WASTE = 3  # Draws for each effective one.
_MARGIN = 1.2  # On the draws that are expected to be just enough.
_HEAVIEST_TAIL = 0.5  # The weights' Pareto shape. Beyond, they have no variance, and their error cannot be known.


class _Weighted(NamedTuple):
    """A row for each draw. `points` holds θ and u."""

    points: Array
    fields: Array
    logs: Array


def _is_weighable(model: Model) -> bool:
    """Weights cannot show a mode that the proposal misses. A lattice has sought θ's, and the field must have one."""
    few = model.hypers.size <= DEFAULT.lattice_size and len(_adapted_nodes(model)) <= _MOST_NODES
    return few and not model.quadratic and log_concave(model)


def draw_work(model: Model) -> float:
    """Roughly the nanoseconds of one draw."""
    cost = Cost.of(model)
    return cost.frame + cost.gradient / 2


@np.errstate(all="ignore")
def weighed(model: Model, integration: Integration, seed: int) -> SampledPosterior | None:
    """None if the weights fail, or would take too long."""
    most = int(min(DEFAULT.weighing_work / draw_work(model), _STORED_NUMBERS / model.size, _MOST_DRAWS))
    patient = min(DEFAULT.patient_weighing / draw_work(model), most)
    least = (TAIL_ERROR / DEFAULT.worst_weighing) ** 2
    if most < _USUAL_WASTE * least or not _is_weighable(model):
        return None
    generator = np.random.default_rng(seed)
    try:
        target = _Target(model, integration, generator)
        proposal = _adapt(target, least / most)
    except np.linalg.LinAlgError:  # The few draws that count are too alike.
        return None
    if proposal is None:
        return None

    proposal = proposal.widened(1 + _WIDENING / len(proposal.knots))
    draws = target.weigh(proposal, min(_FEWEST_DRAWS, most))
    while True:
        count = len(draws.logs)
        weights = special.softmax(draws.logs)
        size = _effective_size(target.watched(draws), weights)
        if not size * most / count > least:
            return None
        wanted = max(min(count * DEFAULT.weighed_draws / size, patient), _MARGIN * count * least / size)
        more = int(min(wanted, 4 * count, most)) - count
        if more < (count / 4 if size > least else 1):  # A quarter more would take only a tenth off the error.
            break
        draws = _Weighted(*map(np.concatenate, zip(draws, target.weigh(proposal, more))))
    shape = _pareto_shape(draws.logs)
    if size < least or not shape < _HEAVIEST_TAIL:
        return None

    rows = generator.permutation(_resampled(weights, min(_COPIES * count, _MOST_KEPT), generator))
    theta = draws.points[rows, : model.hypers.size]
    posterior = SampledPosterior(model, theta, draws.fields[rows], f"importance sampling, {count:,} draws")
    posterior.error = float(TAIL_ERROR / np.sqrt(size))
    posterior.diagnostics |= {"draws": count, "effective": float(size), "pareto_k": shape}
    return posterior


def _adapted_nodes(model: Model) -> Array:
    return np.arange(model.size) if model.size <= _FEW_NODES else model.coefficients


class _Target:
    """The exact posterior of (θ, z). `first` is the fit's own guess at that of (θ, u), with heavy tails."""

    def __init__(self, model: Model, integration: Integration, generator: np.random.Generator) -> None:
        self.model = model
        self.generator = generator
        self.nodes = _adapted_nodes(model)
        size = model.hypers.size
        centre = integration.weights @ integration.theta
        spread = (integration.theta - centre).T * integration.weights @ (integration.theta - centre)

        heaviest = integration.points[int(np.argmax(integration.weights))]
        others = [integration.points[place] for place in choose_points(integration, 4 + 4 * size).places]
        sites = sites_through(model, [[heaviest, *others] if size else [heaviest]], np.sqrt(np.diag(spread))[None])
        self._surrogate = Surrogate(model, sites, heaviest.state[: model.size])
        self._frame = self._surrogate.at(centre[None])

        units = np.zeros((len(self.nodes), model.size))
        units[np.arange(len(self.nodes)), self.nodes] = 1
        rows = self._frame.gaussian.whiten(units)
        _, lengths, axes = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), False)
        self._axes = axes[lengths > 1e-7]  # Constraints leave fewer directions than nodes.

        root = np.eye(size + len(self._axes))
        root[:size, :size] = np.linalg.cholesky(spread)
        centres = np.r_[centre, np.zeros(len(self._axes))][None]
        self.first = Mixture(np.ones(1), centres, root[None], np.full(1, _FREEDOM))

    def watched(self, draws: _Weighted) -> Array:
        """θ and the adapted nodes, a row each."""
        return np.r_[draws.points[:, : self.model.hypers.size].T, draws.fields[:, self.nodes].T]

    def weigh(self, proposal: Mixture | Envelope, count: int) -> _Weighted:
        model, axes = self.model, self._axes
        points = proposal.draw(count, self.generator, even=True)
        theta, along = np.split(points, [model.hypers.size], axis=1)
        white = along @ axes
        if len(axes) < axes.shape[1]:
            noise = self.generator.standard_normal(white.shape)
            white += noise - noise @ axes.T @ axes
        logs = -np.vecdot(along, along) / 2

        fields = np.empty((count, model.size))
        at_once = max(_NUMBERS_AT_ONCE // max(model.row_count, model.size), 64)
        for first in range(0, count, at_once):
            part = slice(first, first + at_once)
            frame = self._surrogate.at(theta[part]) if theta.size else self._frame
            fields[part] = frame.field(white[part])
            logs[part] -= proposal.log_density(points[part])
            logs[part] += frame.log_density + self._surrogate.remainder_alone(frame, fields[part])
        logs[~np.isfinite(logs)] = -np.inf
        return _Weighted(points, fields, logs)


def _adapt(target: _Target, least_share: float) -> Envelope | None:
    """Fit the proposal to its own weighted draws, in turn. None if too small a share of them will ever count."""
    proposal: Mixture | Envelope = target.first
    size = target.first.centres.size
    count = first = _PILOT + _PILOT_EACH * size
    last = min(_LAST_PILOT * size**2, _FEWEST_DRAWS)
    if last < 2 * first:  # Too little to gain.
        last = first
    shares = []
    while True:
        draws = target.weigh(proposal, count)
        shares.append(_share(draws.logs))
        if not np.isfinite(shares[-1]):
            return None
        power = 1.0
        while power > _FLATTEST and _share(power * draws.logs) < _TEMPERED:
            power *= 0.8
        rows = _resampled(special.softmax(power * draws.logs), max(first, count // 2), target.generator)
        fitted = fit_envelope(draws.points[rows], target.first)
        stalled = len(shares) > 2 and shares[-1] < _PROGRESS * max(shares[:-1])
        if fitted is None or (stalled and max(shares) < least_share):
            return None
        if count == last and (stalled or shares[-1] > _GOOD or count > first):
            return fitted
        if stalled or shares[-1] > _GOOD:
            count = last
        proposal = fitted


def _share(logs: Array) -> float:
    """Kish's effective size, as a share of the draws."""
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def _resampled(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """Rows in proportion to the weights, each within one of its due."""
    ends = np.floor(np.cumsum(weights) / weights.sum() * count + generator.random()).astype(int)
    return np.repeat(np.arange(len(weights)), np.diff(ends, prepend=0))


def _effective_size(values: Array, weights: Array) -> float:
    """How many draws from the posterior would fix the ends of every row's interval as well as these weighted ones."""
    if not np.isfinite(weights).all():
        return 0.0
    tail = LEVELS[0]
    worst = 0.0
    for row in values:
        ranked = weights[np.argsort(row)]
        low, high = np.searchsorted(np.cumsum(ranked), [tail, 1 - tail])
        worst = max(worst, *(float(end @ end) for end in (ranked[: low + 1], ranked[high:])))
    return tail * (1 - tail) / ((1 - 2 * tail) * worst + tail**2 * (weights @ weights))


def _pareto_shape(logs: Array) -> float:
    """Hill's estimate, from as many of the largest weights as Pareto smoothing takes."""
    length = int(3 * np.sqrt(len(logs)))
    top = np.partition(logs, -length - 1)[-length - 1 :]
    return float(np.mean(top[1:] - top[0]))
