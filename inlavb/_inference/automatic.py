"""The default method's choices. The numbers that they turn on are in `thresholds.py`.

1. A trial at the mode of θ shows which corrections Laplace's approximation needs.
2. Where the trial leaves doubt, the fit is measured against the exact likelihood, and p(θ | y) is corrected by that.
3. Where the error is still too large, and the model is small enough, the posterior is sampled: by importance
   weights if they hold, and otherwise by chains.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import repeat

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.conditional.refinement import Errors, compare, error_bound, refinement_with_start
from inlavb._inference.conditional.shifted import Shifted
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.hyper.choose_rule import integrate, suits_a_surface
from inlavb._inference.hyper.search import Peak, climb, find_peak
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.mcmc.modes import log_concave
from inlavb._inference.mcmc.sample import sample_posterior
from inlavb._inference.measurement.gaps import Gap
from inlavb._inference.measurement.measure import (
    LONGEST,
    NOTABLE,
    Measurement,
    Need,
    for_a_verdict,
    has_plateau,
    measure,
    usual_work,
)
from inlavb._inference.measurement.spot_check import spot_checked
from inlavb._inference.measurement.tails import tail_error
from inlavb._inference.measurement.tilt import tilted
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior, Verdict
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.separation import separated
from inlavb._inference.thresholds import DEFAULT
from inlavb._inference.weighing import draw_work, weighed
from inlavb._machine import released_memory
from inlavb._model.model import Model
from inlavb._types import Array

_LAPLACE = "Laplace with mean and skewness corrections"
_SAMPLED = "The posterior is too far from normal for the corrections, so it was sampled."
_NODES_OF_A_STEP = 271  # What its quadrature usually takes.


class Route(Enum):
    LAPLACE = auto()  # The refinement changes nothing that matters.
    SHIFTED = auto()  # It changes p(θ | y) alone, and about linearly.
    REFINED = auto()  # It is needed at every θ.


@dataclass(frozen=True)
class Plan:
    """How the field was approximated, and the work allowed for its skewness.

    doubtful: whether the trial found something that the corrections may not have mended.
    """

    description: str
    patience: float = 0.0
    doubtful: bool = False

    def posterior(self, model: Model, integration: Integration) -> MixedPosterior:
        posterior = MixedPosterior(model, integration, self.description, self.patience)
        posterior.error = integration.error
        return posterior


def automatic(model: Model, runner: Runner) -> Posterior:
    if any(block.steep for block in model.blocks):
        return _propagated(model, runner)
    laplace = Laplace(model, first_order_mean, skewed=True)
    small = model.work < DEFAULT.small_model and model.hypers.size <= DEFAULT.too_many_to_weigh
    try:
        peak = find_peak(laplace, runner)
        plan, integration = _corrected(laplace, peak, runner)
    except InlavbError as error:
        # Without log-concavity the field may have several modes, between which Laplace's density jumps.
        if not small or log_concave(model):
            raise
        try:
            return _sampled(model, runner, None)
        except InlavbError:
            raise error from None

    posterior = plan.posterior(model, integration)
    # What defeats the integration, such as an improper posterior or separate modes, can defeat sampling unseen.
    may_sample = small and not integration.findings
    at_once = may_sample and _surely_worth_weighing(posterior)
    if at_once and (sampled := _weighed(posterior, runner)):
        return sampled
    if not model.quadratic and _worth_measuring(plan, posterior):
        posterior = _measured(plan, posterior, runner)
    needs_draws = may_sample and (posterior.error > DEFAULT.worth_sampling or len(separated(posterior)) > 0)
    # Weighing is cheap enough to settle an error that the measurement could not rule out.
    unsure = may_sample and posterior.verdict is not None and posterior.verdict.error > DEFAULT.worth_sampling
    if (needs_draws or unsure) and not at_once and (sampled := _weighed(posterior, runner)):
        return sampled
    if needs_draws:
        sampled = _sampled(model, runner, peak)
        sampled.log_evidence = posterior.log_evidence  # The chains give none.
        if not sampled.findings or DEFAULT.sampling_margin * sampled.error < posterior.error:
            return sampled
    if posterior.error > DEFAULT.worth_a_warning and not posterior.findings:
        posterior.findings.append(
            f"The posterior is far from normal, and intervals may be off by {posterior.error:.1f} posterior sd. "
            "Refit with method='mcmc'."
        )
    return posterior


def _propagated(model: Model, runner: Runner) -> Posterior:
    """Steps need no trial: only expectation propagation serves (Kuss and Rasmussen 2005)."""
    sites = Sites(model, [None] * len(model.row_blocks), nodes=_NODES_OF_A_STEP)
    integration = integrate(sites, runner, find_peak(sites, runner))
    return Plan("expectation propagation", DEFAULT.long_skewness).posterior(model, integration)


def choose_route(errors: Errors, curvatures: Array, refined_work: float) -> Route:
    """From the trial's measurements: Laplace's errors, the eigenvalues of θ's curvature, and the refinement's cost."""
    if errors.worst < DEFAULT.tolerated_error:
        return Route.LAPLACE
    narrow = curvatures.min(initial=np.inf) > DEFAULT.narrow_curvature
    sampled = len(curvatures) > DEFAULT.lattice_size
    if refined_work > (DEFAULT.costly_draw if sampled else DEFAULT.costly_point):
        field_will_do = errors.field < 2 * DEFAULT.tolerated_error
    else:
        field_will_do = narrow and errors.field < DEFAULT.tolerated_error
    linear = errors.theta < (DEFAULT.narrow_shift if narrow else DEFAULT.wide_shift)
    return Route.SHIFTED if field_will_do and linear else Route.REFINED


def _corrected(laplace: Laplace, peak: Peak, runner: Runner) -> tuple[Plan, Integration]:
    model = laplace.model
    if model.quadratic:
        return Plan("exact Gaussian conditionals"), integrate(laplace, runner, peak)
    many_rows = model.row_count > DEFAULT.many_rows
    if many_rows and error_bound(model, peak.point) < DEFAULT.tolerated_error:
        return Plan(_LAPLACE, DEFAULT.brief_skewness), integrate(laplace, runner, peak)

    with released_memory(many_rows):
        sites, start = refinement_with_start(model, peak.point)
        trial = sites.relaxed(peak.point) if model.size < DEFAULT.few_nodes else sites
        if many_rows:  # A large trial need only show whether the route is needed.
            trial = replace(trial, within_groups=False)
        refined = runner.evaluate(trial, peak.point.theta[None], [start])[0]
    if refined.problem:
        return Plan(_LAPLACE, DEFAULT.brief_skewness, doubtful=True), integrate(laplace, runner, peak)
    errors = compare(model, peak.point, peak.curvature, refined)
    # Groups come from one term, and the others' would have added to the shift in θ.
    large = errors.worst > DEFAULT.large_correction and not _all_but_exact(sites)
    doubtful = large or sites.missed * errors.theta > DEFAULT.tolerated_error

    route = choose_route(errors, np.linalg.eigvalsh(peak.curvature), sites.work)
    count = DEFAULT.spots_each * model.hypers.size
    checkable = _has_tails(model) and sites.work < min(DEFAULT.costly_point, DEFAULT.spot_work / max(count, 1))
    # A surface takes few more points than a check of its tails would, so the refinement may as well serve for all.
    if route is Route.REFINED or (checkable and suits_a_surface(sites)):
        description = f"Laplace with mean, variance, skewness and evidence corrected by {_named(sites)}"
        patience = DEFAULT.long_skewness if errors.field > DEFAULT.hard_field else DEFAULT.brief_skewness
        peak = Peak(refined, peak.curvature)
        if not refined.settled or trial.within_groups != sites.within_groups:
            peak = find_peak(sites, runner, peak)
        elif model.hypers.size >= DEFAULT.lattice_size or errors.theta > DEFAULT.off_centre:
            peak = climb(sites, runner, refined, peak.curvature)
        return Plan(description, patience, doubtful), integrate(sites, runner, peak)

    if route is Route.LAPLACE:
        where = ""
        integration = integrate(laplace, runner, peak)
    else:
        where = "the mode"
        shifted = Shifted(laplace, peak.point, refined)
        integration = integrate(shifted, runner, Peak(shifted.shift(peak.point), peak.curvature))
    if checkable and (checked := spot_checked(integration, sites.relaxed(refined), runner, count)):
        where = f"up to {count} points"
        integration = checked
    evidence = f", and the hyperparameters' posterior by {_named(sites)} at {where}" if where else ""
    return Plan(_LAPLACE + evidence, DEFAULT.brief_skewness, doubtful), integration


def _all_but_exact(sites: Sites) -> bool:
    """Quadrature over a lone term's groups is, however much it corrects, unless they are tiny."""
    model = sites.model
    pairs = zip(model.row_blocks, sites.clusters or repeat(None))
    ample = all(groups and len(block.design) >= DEFAULT.ample_group * groups.count for block, groups in pairs)
    return ample and model.hypers.size == 1 and sum(not part.labels for part in model.components) == 1


def _named(sites: Sites) -> str:
    terms = dict.fromkeys(repr(clusters.component.name) for clusters in sites.clusters or () if clusters)
    by_rows = "Gaussian variational Bayes" if sites.model.coupled else "expectation propagation"
    return f"quadrature over the groups of {' and '.join(terms)}" if terms else by_rows


def _has_tails(model: Model) -> bool:
    """With several hyperparameters, one trial says little of their tails."""
    entangled = model.hypers.size - len(model.hypers.loose) - sum(block.aside for block in model.blocks)
    return DEFAULT.several_hyperparameters <= entangled < DEFAULT.many_hyperparameters


def _worth_measuring(plan: Plan, posterior: MixedPosterior) -> bool:
    """Tails, or a mild skewness, are a reason only where the measurement is quick beside the integration."""
    model = posterior.model
    sampled = model.hypers.size > DEFAULT.lattice_size
    quick = model.work < (DEFAULT.measurable_if_sampled if sampled else DEFAULT.measurable_model)
    skewness = DEFAULT.doubtful_skewness if quick else DEFAULT.plateau_skewness
    return plan.doubtful or (quick and _has_tails(model)) or posterior.largest_skewness() > skewness


def _error_by_tail(plan: Plan, posterior: MixedPosterior) -> float | None:
    """Where chains would add nothing: a plateau's tail is beyond mending, or the only doubt was of a mild one."""
    model = posterior.model
    plateau = has_plateau(posterior)
    only_skewed = model.coupled and not (plan.doubtful or _has_tails(model))
    if not (plateau or only_skewed) or (tail := tail_error(posterior)) is None:
        return None
    _, error = tail
    decisive = error > DEFAULT.farthest_tilt if plateau else error < DEFAULT.worth_sampling
    return error if decisive else None


def _measured(plan: Plan, posterior: MixedPosterior, runner: Runner) -> MixedPosterior:
    """The posterior with its measured error, and with p(θ | y) corrected if that is measurably off."""
    if (error := _error_by_tail(plan, posterior)) is not None:
        posterior.error = float(np.hypot(error, posterior.integration.error))
        return posterior
    work = min(usual_work(posterior), DEFAULT.measuring_work)
    measurement = measure(posterior, runner, work, partial(_for_a_choice, work=work))
    shift = measurement.in_hyperparameters
    if _worth_tilting(shift) and measurement.sparse:
        # The choice of points would be in the answer, so it is measured again at more of them.
        careful = partial(_for_a_choice, work=DEFAULT.measuring_work)
        measurement = measure(posterior, runner, DEFAULT.measuring_work, careful, thorough=True)
        shift = measurement.in_hyperparameters
    posterior.verdict = _final_verdict(measurement, posterior)
    # A mixture's likelihood levels off, and its long tail shows in short chains mostly as noise.
    long_tail = has_plateau(posterior)
    seen = measurement.error if long_tail else measurement.beyond_noise
    posterior.error = float(np.hypot(seen, posterior.integration.error))
    clear = shift.noise < max(DEFAULT.noisiest_tilt, shift.error / DEFAULT.clear_shift)
    if not (clear and _worth_tilting(shift)):
        return posterior

    integration = tilted(posterior.integration, measurement.tilt, np.random.default_rng(runner.seed))
    corrected = plan.posterior(posterior.model, integration)
    corrected.notes.append(
        "The hyperparameters' posterior was measured against the exact likelihood, and moved by up to "
        f"{shift.seen:.2f} sd to match it."
    )
    rest = measurement.after_tilt()
    left = max(rest.beyond_noise, shift.noise, long_tail * seen)
    if shift.error > DEFAULT.large_correction:  # A long tilt can overshoot.
        rest = measure(corrected, runner, work)
        left = rest.beyond_noise
    if not NOTABLE < shift.error <= DEFAULT.large_correction:  # What these leave, check() measures afresh.
        corrected.verdict = _final_verdict(rest, posterior)
    corrected.error = float(np.hypot(left, integration.error))
    return corrected if corrected.error <= posterior.error else posterior


def _worth_tilting(shift: Gap) -> bool:
    return DEFAULT.worth_tilting < shift.error < DEFAULT.farthest_tilt


def _for_a_choice(measurement: Measurement, work: float) -> list[Need]:
    """A shift in θ must be known better than a verdict needs. If it is corrected, its noise will be in the answer."""
    shift = measurement.in_hyperparameters
    careful = DEFAULT.measuring_work / work
    needs = for_a_verdict(measurement)
    if not _worth_tilting(shift):
        needs.append(Need(shift.noise / (DEFAULT.unseen_noise + shift.error / 10)))
        needs.append(Need(shift.noise / (2 * DEFAULT.unseen_noise), min(careful, LONGEST)))
    elif measurement.sparse:  # A thorough measurement follows, if the shift outlasts a little more evidence.
        return [Need(shift.noise / max(DEFAULT.unseen_noise, (shift.error - DEFAULT.worth_tilting) / 2))]
    else:
        needs.append(Need(shift.noise / DEFAULT.tilt_noise))
        needs.append(Need(shift.noise / (DEFAULT.noisiest_tilt / 2), careful))
        needs.append(Need(shift.noise / DEFAULT.unseen_noise, LONGEST * careful))
    return needs


def _final_verdict(measurement: Measurement, posterior: MixedPosterior) -> Verdict | None:
    """Unless `check()` would go on where the cap on a fit's work has stopped."""
    settled = all(need.excess <= 1 for need in for_a_verdict(measurement))
    return measurement.verdict() if settled or usual_work(posterior) <= DEFAULT.measuring_work else None


def _surely_worth_weighing(posterior: MixedPosterior) -> bool:
    return draw_work(posterior.model) < DEFAULT.quick_draw and posterior.largest_skewness() > DEFAULT.sure_skewness


def _weighed(approximation: MixedPosterior, runner: Runner) -> Posterior | None:
    posterior = weighed(approximation.model, approximation.integration, runner.seed)
    if posterior is not None:
        posterior.log_evidence = approximation.log_evidence
        posterior.notes.append(_SAMPLED)
    return posterior


def _sampled(model: Model, runner: Runner, peak: Peak | None) -> Posterior:
    many = model.hypers.size >= DEFAULT.many_hyperparameters
    work = DEFAULT.long_sampling_work if many else DEFAULT.sampling_work
    posterior = sample_posterior(model, runner, effective=DEFAULT.effective_draws, peak=peak, most_work=work)
    posterior.notes.append(_SAMPLED)
    return posterior
