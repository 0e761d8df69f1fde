"""The default method: Laplace, with each correction that a trial at the mode shows to matter."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.clusters import Clusters, find_clusters
from inlavb._inference.conditionals import Approximation, Conditional
from inlavb._inference.integrate import integrate
from inlavb._inference.laplace import Laplace, first_order_mean
from inlavb._inference.mixed import MixedPosterior
from inlavb._inference.posterior import Posterior
from inlavb._inference.runner import Runner
from inlavb._inference.search import Peak, find_peak
from inlavb._inference.sites import Sites, Tilted
from inlavb._model.model import Model
from inlavb._types import Array

_TOLERATED = 0.04  # In posterior sds, in the end of a 95% interval.
_COSTLY = 5e7  # Nanoseconds a point, beyond which a small correction is made once, at the mode.
_BRIEFLY, _AT_LENGTH = 3e7, 2e9  # Nanoseconds for exact skewness, in an easy model and in a hard one.


@dataclass
class Errors:
    """How far an approximation is from the refined one at the mode, in posterior sds.

    field: in the ends of 95% intervals, by the worst coefficient or the worst term's root mean square.
    theta: in the hyperparameters' mode.
    """

    field: float
    theta: float
    worst: str


def refinement(model: Model, point: Conditional) -> Sites:
    """For each block, whichever of its rows or one term's clusters capture the most skewness at a Laplace fit."""
    setting, chosen = model.at(point.theta[None]), []
    for block in setting.row_blocks:
        values = block.view.values(setting.theta)
        options: list[Clusters | None] = [None]
        options += [clusters for clusters in find_clusters(model, block.plain) if clusters.count < len(block.design)]
        gains = [0.0]
        if len(options) > 1:
            with np.errstate(all="ignore"):
                part = block.expand(values, point.state[None, : model.size])
                assert part.eta is not None
                site = point.covariance[None], part.eta, part.derivatives[0], -part.derivatives[1]
                gains = [np.nan_to_num(Tilted(option, block, values, *site).gain[0]) for option in options]
        chosen.append(options[int(np.argmax(gains))])
    return Sites(model, chosen)


def compare(model: Model, peak: Peak, refined: Conditional) -> Errors:
    if refined.problem:
        return Errors(np.inf, np.inf, "the field")
    diagonal, point = model.pattern.diagonal, peak.point
    sd, rough = (np.sqrt(np.maximum(some.covariance[diagonal], 1e-300)) for some in (refined, point))
    gaps = (np.abs(point.mean - refined.mean) + 1.96 * np.abs(rough - sd)) / sd
    sizes = [
        gaps[part.nodes].max() if part.labels else np.sqrt(np.mean(gaps[part.nodes] ** 2)) for part in model.components
    ]
    part = model.components[int(np.argmax(sizes))]
    change = refined.gradient - point.gradient
    shift = float(np.sqrt(change @ np.linalg.solve(peak.curvature, change)))
    return Errors(float(max(sizes)), shift, model.describe(part.first + int(gaps[part.nodes].argmax())))


@dataclass
class Shifted:
    """An approximation whose log density is corrected to first order about one point."""

    base: Approximation
    origin: Conditional
    better: Conditional

    def __post_init__(self) -> None:
        self.model, self.work = self.base.model, self.base.work

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        return [self.shift(point) for point in self.base(theta, start)]

    def shift(self, point: Conditional) -> Conditional:
        slope = self.better.gradient - self.origin.gradient
        rise = self.better.log_density - self.origin.log_density + slope @ (point.theta - self.origin.theta)
        return replace(point, log_density=point.log_density + rise, gradient=point.gradient + slope)


def automatic(model: Model, runner: Runner) -> Posterior:
    laplace = Laplace(model, first_order_mean, skewed=True)
    peak = find_peak(laplace, runner)
    if model.quadratic:
        return MixedPosterior(model, integrate(laplace, runner, peak), "exact Gaussian conditionals")
    sites = refinement(model, peak.point)
    refined = runner.evaluate(sites, peak.point.theta[None], [peak.point])[0]
    errors = compare(model, peak, refined)
    grouped = " and ".join(repr(clusters.component.name) for clusters in sites.clusters or () if clusters)
    how = f"quadrature over the groups of {grouped}" if grouped else "expectation propagation"
    description = "Laplace with mean and skewness corrections"

    narrow = not model.hypers.size or np.linalg.eigvalsh(peak.curvature)[0] > 200
    if refined.problem or max(errors.field, errors.theta) < _TOLERATED:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), description, _BRIEFLY)
    elif (
        errors.field < 2 * _TOLERATED
        and errors.theta < 1
        and (sites.work > _COSTLY or (narrow and errors.field < _TOLERATED))
    ):
        shifted = Shifted(laplace, peak.point, refined)
        integration = integrate(shifted, runner, Peak(shifted.shift(peak.point), peak.curvature))
        posterior = MixedPosterior(model, integration, f"{description}, and p(y | θ) by {how} at the mode", _BRIEFLY)
    else:
        integration = integrate(sites, runner, find_peak(sites, runner, Peak(refined, peak.curvature)))
        description = f"Laplace with mean, variance, skewness and p(y | θ) corrected by {how}"
        posterior = MixedPosterior(model, integration, description, _AT_LENGTH if errors.field > 0.15 else _BRIEFLY)
    if refined.problem:
        posterior.findings.append(f"The approximation's error is unknown and may be large: {refined.problem}")
    posterior.diagnostics["errors"] = errors
    return posterior
