"""The default method's choices: Laplace, with each correction that a trial at the mode shows to matter.

The numbers that they turn on are in `thresholds.py`.
"""

from enum import Enum, auto

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.conditional.refinement import Errors, compare, error_bound, refinement
from inlavb._inference.conditional.shifted import Shifted
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.mcmc.modes import log_concave
from inlavb._inference.mcmc.sample import sample_posterior
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.separation import separated
from inlavb._inference.thresholds import DEFAULT
from inlavb._machine import released_memory
from inlavb._model.model import Model

_LAPLACE = "Laplace with mean and skewness corrections"
_NEXT_ORDER = 0.05  # The share of a correction that the next order of it would add.
_KURTOSIS = 0.75  # Posterior sds that a three-moment shape misses, for each unit of squared skewness.


class Route(Enum):
    LAPLACE = auto()  # The refinement changes nothing that matters.
    SHIFTED = auto()  # It changes p(θ | y) alone, and about linearly.
    REFINED = auto()  # It is needed at every θ.


def automatic(model: Model, runner: Runner) -> Posterior:
    laplace = Laplace(model, first_order_mean, skewed=True)
    small = model.work < DEFAULT.small_model and model.hypers.size < DEFAULT.few_hyperparameters
    try:
        peak = find_peak(laplace, runner)
        posterior = _corrected(laplace, peak, runner)
    except InlavbError as error:
        # Without log-concavity the field may have several modes, between which Laplace's density jumps.
        if not small or log_concave(model):
            raise
        try:
            return _sampled(model, runner, None)
        except InlavbError:
            raise error from None

    rough = posterior.error > DEFAULT.worth_sampling * (2 if model.quadratic else 1)
    # What defeats the integration, such as an improper posterior or separate modes, can defeat the chains unseen.
    if small and not posterior.integration.findings and (rough or len(separated(posterior))):
        sampled = _sampled(model, runner, peak)
        if not sampled.findings or sampled.error < posterior.error:
            return sampled
    if posterior.error > DEFAULT.worth_a_warning and not posterior.findings:
        posterior.findings.append(
            f"The posterior is far from normal, and intervals may be off by {posterior.error:.1f} posterior sd. "
            "Refit with method='mcmc'."
        )
    return posterior


def choose_route(errors: Errors, least_curvature: float, refined_work: float) -> Route:
    """From the trial's measurements: Laplace's errors, how narrow θ's posterior is, and the refinement's cost."""
    if errors.worst < DEFAULT.tolerated_error:
        return Route.LAPLACE
    narrow = least_curvature > DEFAULT.narrow_curvature
    if refined_work > DEFAULT.costly_point:
        field_will_do = errors.field < 2 * DEFAULT.tolerated_error
    else:
        field_will_do = narrow and errors.field < DEFAULT.tolerated_error
    linear = errors.theta < (DEFAULT.narrow_shift if narrow else DEFAULT.wide_shift)
    return Route.SHIFTED if field_will_do and linear else Route.REFINED


def _corrected(laplace: Laplace, peak: Peak, runner: Runner) -> MixedPosterior:
    model = laplace.model
    if model.quadratic:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), "exact Gaussian conditionals")
        posterior.error = posterior.integration.error
        return posterior

    many_rows = model.row_count > DEFAULT.many_rows
    if many_rows and (bound := error_bound(model, peak.point)) < DEFAULT.tolerated_error:
        posterior = MixedPosterior(model, integrate(laplace, runner, peak), _LAPLACE, DEFAULT.brief_skewness)
        posterior.error = float(np.hypot(bound, posterior.integration.error))
        return posterior

    with released_memory(many_rows):
        sites = refinement(model, peak.point)
        trial = sites.relaxed(peak.point) if model.size < DEFAULT.few_nodes else sites
        refined = runner.evaluate(trial, peak.point.theta[None], [peak.point])[0]
    errors = compare(model, peak.point, peak.curvature, refined)
    least_curvature = np.linalg.eigvalsh(peak.curvature).min(initial=np.inf)
    route = Route.LAPLACE if refined.problem else choose_route(errors, least_curvature, sites.work)

    patience = DEFAULT.brief_skewness
    if route is Route.LAPLACE:
        integration = integrate(laplace, runner, peak)
        description = _LAPLACE
        left = errors.worst
    elif route is Route.SHIFTED:
        shifted = Shifted(laplace, peak.point, refined)
        integration = integrate(shifted, runner, Peak(shifted.shift(peak.point), peak.curvature))
        description = f"{_LAPLACE}, and the hyperparameters' posterior by {_named(sites)} at the mode"
        left = errors.field
    else:
        integration = integrate(sites, runner, find_peak(sites, runner, Peak(refined, peak.curvature)))
        description = f"Laplace with mean, variance, skewness and evidence corrected by {_named(sites)}"
        left = sites.missed * errors.theta + _NEXT_ORDER * min(errors.worst, 2)
        if errors.field > DEFAULT.hard_field:
            patience = DEFAULT.long_skewness

    posterior = MixedPosterior(model, integration, description, patience)
    if refined.problem:
        posterior.findings.append(f"The approximation's error is unknown and may be large: {refined.problem}")
        left = 1.0
    shape_error = _KURTOSIS * posterior.largest_skewness() ** 2
    posterior.error = float(np.linalg.norm([left, integration.error, shape_error]))
    return posterior


def _named(sites: Sites) -> str:
    terms = dict.fromkeys(repr(clusters.component.name) for clusters in sites.clusters or () if clusters)
    return f"quadrature over the groups of {' and '.join(terms)}" if terms else "expectation propagation"


def _sampled(model: Model, runner: Runner, peak: Peak | None) -> Posterior:
    posterior = sample_posterior(
        model, runner, effective=DEFAULT.effective_draws, peak=peak, most_work=DEFAULT.sampling_work
    )
    posterior.notes.append("The posterior is too far from normal for the corrections, so it was sampled.")
    return posterior
