"""The default method: Laplace, with each correction that a trial at the mode shows to matter."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.clusters import Clusters, find_clusters
from inlavb._inference.conditional.directions import find_directions
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.conditional.tilted import Tilted
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.separation import separated
from inlavb._machine import released_memory
from inlavb._model.model import Model
from inlavb._types import Array
from inlavb.families._base import hooks

TOLERATED = 0.04  # In posterior sds, in the end of a 95% interval.
_WORTH_SAMPLING = 0.11  # An estimated error, in the same units.
_WORTH_A_WARNING = 0.4
_SMALL, _SAMPLING_WORK = 3e5, 1e10  # Nanoseconds: of a Newton step in a model that may be sampled, and of its run.
_SLIGHT_GAIN = 0.02  # In the log density. Groups cost more than rows, so they must do better by this much.
_MANY_ROWS = 40_000  # Beyond which the trial is dear enough to ask first whether it could find anything.
_COSTLY = 5e7  # Nanoseconds a point, beyond which a small correction is made once, at the mode.
_BRIEFLY, _AT_LENGTH = 3e7, 2e9  # Nanoseconds for exact skewness, in an easy model and in a hard one.


@dataclass
class Errors:
    """How far an approximation is from the refined one at the mode, in posterior sds.

    field: in the ends of 95% intervals, by the worst coefficient or the worst term's root mean square.
    theta: in the mode of the worst hyperparameter.
    """

    field: float
    theta: float


def refinement(model: Model, point: Conditional) -> Sites:
    """For each block, whichever of its rows or one term's clusters capture the most skewness at a Laplace fit."""
    setting, chosen, missed = model.at(point.theta[None]), [], 0.0
    for block in setting.row_blocks:
        found = find_clusters(model, block.plain) + find_directions(model, block.plain)
        options: list[Clusters | None] = [None, *(one for one in found if one.count < len(block.design))]
        gains = np.zeros(1)
        if len(options) > 1:
            with np.errstate(all="ignore"):
                values = block.view.values(setting.theta)
                part = block.expand(values, point.state[None, : model.size])
                assert part.eta is not None
                site = point.covariance[None], part.eta, part.derivatives[0], -part.derivatives[1]
                gains = np.nan_to_num([Tilted(option, block, values, *site).gain[0] for option in options])
            gains[0] += _SLIGHT_GAIN
        best = int(np.argmax(gains))
        chosen.append(options[best])
        missed = max(missed, np.delete(gains, [0, best]).max(initial=0) / (gains[best] + 1e-300))
    return Sites(model, chosen, missed)


def compare(model: Model, peak: Peak, refined: Conditional) -> Errors:
    if refined.problem:
        return Errors(np.inf, np.inf)
    diagonal, point = model.pattern.diagonal, peak.point
    sd, rough = (np.sqrt(np.maximum(some.covariance[diagonal], 1e-300)) for some in (refined, point))
    gaps = (np.abs(point.mean - refined.mean) + 1.96 * np.abs(rough - sd)) / sd
    sizes = [
        gaps[part.nodes].max() if part.labels else np.sqrt(np.mean(gaps[part.nodes] ** 2)) for part in model.components
    ]
    change = refined.gradient - point.gradient
    covariance = np.linalg.inv(peak.curvature)
    shift = float(np.max(np.abs(covariance @ change) / np.sqrt(np.diag(covariance)), initial=0))
    return Errors(float(max(sizes)), shift)


@dataclass
class Shifted:
    """An approximation whose log density is corrected to first order about one point."""

    base: Laplace
    origin: Conditional
    better: Conditional

    def __post_init__(self) -> None:
        self.model, self.work, self.memory = self.base.model, self.base.work, self.base.memory

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        return [self.shift(point) for point in self.base(theta, start)]

    def relaxed(self, near: Conditional) -> "Shifted":
        return replace(self, base=self.base.relaxed(self.origin))

    def shift(self, point: Conditional) -> Conditional:
        slope = self.better.gradient - self.origin.gradient
        rise = self.better.log_density - self.origin.log_density + slope @ (point.theta - self.origin.theta)
        return replace(point, log_density=point.log_density + rise, gradient=point.gradient + slope)


def automatic(model: Model, runner: Runner) -> Posterior:
    laplace = Laplace(model, first_order_mean, skewed=True)
    small = model.work < _SMALL and model.hypers.size < 8
    try:
        peak = find_peak(laplace, runner)
        posterior = _corrected(laplace, peak, runner)
    except InlavbError as error:
        # Without log-concavity the field may have several modes, between which Laplace's density jumps.
        if not small or _log_concave(model):
            raise
        try:
            return _sampled(model, runner, None)
        except InlavbError:
            raise error from None
    rough = posterior.error > _WORTH_SAMPLING * (2 if model.quadratic else 1)
    # What defeats the integration, such as an improper posterior or separate modes, can defeat the chains unseen.
    if small and not posterior.integration.findings and (rough or len(separated(posterior))):
        sampled = _sampled(model, runner, peak)
        if not sampled.findings or sampled.error < posterior.error:
            return sampled
    if posterior.error > _WORTH_A_WARNING and not posterior.findings:
        posterior.findings.append(
            f"The posterior is far from normal, and intervals may be off by {posterior.error:.1f} posterior sd. "
            "Refit with method='mcmc'."
        )
    return posterior


@np.errstate(all="ignore")
def _log_concave(model: Model) -> bool:
    shifts = np.array([-6, -3, -1.5, 1.5, 3, 6])[:, None, None]
    for block in model.row_blocks:
        eta = hooks(block.family).start(block.response) + block.unit * shifts
        if (block.rows(block.view.values(model.hypers.initial[None]), eta, 2)[2] * block.unit**2 > 1e-6).any():
            return False
    return True


def _sampled(model: Model, runner: Runner, peak: Peak | None) -> Posterior:
    from inlavb._inference.mcmc.run import sample_posterior  # The sampler is preconditioned by `refinement`.

    posterior = sample_posterior(model, runner, effective=10_000, peak=peak, most_work=_SAMPLING_WORK)
    posterior.notes.append("The posterior is too far from normal for the corrections, so it was sampled.")
    return posterior


def _second_order(model: Model, point: Conditional) -> float:
    """A rough bound on what a trial would find, from the rows' variances on the scale of their nonlinearity."""
    setting, total, leverage = model.at(point.theta[None]), 0.0, 0.0
    for block in setting.row_blocks:
        _, bend, third = block.expand(block.view.values(setting.theta), point.state[None], 3).derivatives
        variance, weight = block.products.variances(point.covariance[None]), np.abs(bend)
        nonlinearity = max(block.unit**-2, (np.sum(np.abs(third) * variance) / np.sum(weight * variance)) ** 2)
        total, leverage = total + nonlinearity * np.sum(weight * variance**2), leverage + np.sum(weight * variance)
    return float(total / np.sqrt(leverage) / 2)


def _corrected(laplace: Laplace, peak: Peak, runner: Runner) -> MixedPosterior:
    model = laplace.model
    if model.quadratic:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), "exact Gaussian conditionals")
        posterior.error = posterior.integration.error
        return posterior
    description = "Laplace with mean and skewness corrections"
    if len(peak.point.thirds) > _MANY_ROWS and (bound := _second_order(model, peak.point)) < TOLERATED:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), description, _BRIEFLY)
        posterior.error = float(np.hypot(bound, posterior.integration.error))
        return posterior
    with released_memory(len(peak.point.thirds) > _MANY_ROWS):
        sites = refinement(model, peak.point)
        trial = sites.relaxed(peak.point) if model.size < 2000 else sites
        refined = runner.evaluate(trial, peak.point.theta[None], [peak.point])[0]
    errors = compare(model, peak, refined)
    grouped = " and ".join(
        dict.fromkeys(repr(clusters.component.name) for clusters in sites.clusters or () if clusters)
    )
    how = f"quadrature over the groups of {grouped}" if grouped else "expectation propagation"

    narrow = not model.hypers.size or np.linalg.eigvalsh(peak.curvature)[0] > 200
    shiftable = errors.field < (2 * TOLERATED if sites.work > _COSTLY else TOLERATED if narrow else 0)
    left = errors.field
    if refined.problem or max(errors.field, errors.theta) < TOLERATED:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), description, _BRIEFLY)
        left = max(errors.field, errors.theta)
    elif shiftable and errors.theta < (2 if narrow else 0.5):
        shifted = Shifted(laplace, peak.point, refined)
        integration = integrate(shifted, runner, Peak(shifted.shift(peak.point), peak.curvature))
        posterior = MixedPosterior(model, integration, f"{description}, and p(y | θ) by {how} at the mode", _BRIEFLY)
    else:
        integration = integrate(sites, runner, find_peak(sites, runner, Peak(refined, peak.curvature)))
        description = f"Laplace with mean, variance, skewness and p(y | θ) corrected by {how}"
        posterior = MixedPosterior(model, integration, description, _AT_LENGTH if errors.field > 0.15 else _BRIEFLY)
        # What other terms' groups would have added, and the next order of what was added.
        left = sites.missed * errors.theta + 0.05 * min(max(errors.field, errors.theta), 2)
    if refined.problem:
        posterior.findings.append(f"The approximation's error is unknown and may be large: {refined.problem}")
        left = 1.0
    # A three-moment shape misses kurtosis and some variance, which grow as the square of the skewness.
    posterior.error = float(
        np.linalg.norm([left, posterior.integration.error, 0.75 * posterior.largest_skewness() ** 2])
    )
    return posterior
