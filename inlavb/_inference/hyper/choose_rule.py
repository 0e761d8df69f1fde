"""The choice of a rule for p(x | y) = ∫ p(x | θ, y) p(θ | y) dθ, by the number and the cost of the hyperparameters."""

import numpy as np

from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.hyper.importance.adapt import integrate_by_sampling
from inlavb._inference.hyper.importance.ridges import Outline, outline_by_ridges
from inlavb._inference.hyper.lattice.grow import integrate_on_lattice
from inlavb._inference.hyper.ordered import InGaps
from inlavb._inference.hyper.other_modes import other_peaks
from inlavb._inference.hyper.search import Peak, climb, is_dear
from inlavb._inference.hyper.skewed_normal import integrate_many
from inlavb._inference.hyper.surface.explore import integrate_on_surface
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT


def integrate(approximation: Approximation, runner: Runner, peak: Peak) -> Integration:
    hypers = approximation.model.hypers
    if not hypers.size:
        return Integration([peak.point], np.ones(1), [], float(peak.point.log_density), "", error=0.0)
    if hypers.size >= DEFAULT.many_hyperparameters:
        return _integrate_many(approximation, runner, peak)
    if hypers.size > DEFAULT.lattice_size and hypers.ordered_runs:
        in_gaps = InGaps(approximation)
        moved = in_gaps.peak(peak)
        integration = _integrate_few(in_gaps, runner, climb(in_gaps, runner, moved.point, moved.curvature))
        return in_gaps.restored(integration, np.random.default_rng(runner.seed))
    return _integrate_few(approximation, runner, peak)


def _integrate_few(approximation: Approximation, runner: Runner, peak: Peak) -> Integration:
    hypers = approximation.model.hypers
    peaks = _peaks_that_matter(approximation, runner, peak)
    if len(peaks) == 1:
        approximation = approximation.relaxed(peaks[0].point)
        if suits_a_surface(approximation) and (integration := integrate_on_surface(approximation, runner, peaks[0])):
            return integration
    if hypers.size <= DEFAULT.lattice_size:
        integration = integrate_on_lattice(approximation, runner, peaks)
    else:
        integration = integrate_by_sampling(approximation, runner, outline_by_ridges(approximation, runner, peaks))

    if len(peaks) > 1 and peaks[1].log_mass > peaks[0].log_mass - DEFAULT.notable_mode:
        first, second = (hypers.describe(other.point.theta) for other in peaks[:2])
        integration.findings.append(
            f"The posterior has a mode at {first}, and another at {second}. Both are integrated over, but one is "
            "probably the prior's doing: consider PCSd or the weak defaults."
        )
    return integration


def suits_a_surface(approximation: Approximation) -> bool:
    """Whether kriging would cost less than the points that it saves."""
    size = approximation.model.hypers.size
    if size < DEFAULT.lattice_size:
        return is_dear(approximation)
    if size == DEFAULT.lattice_size and approximation.model.hypers.shadows:
        return True
    return DEFAULT.lattice_size < size <= DEFAULT.surface_size or approximation.work > DEFAULT.kriged_point


def _integrate_many(approximation: Approximation, runner: Runner, peak: Peak) -> Integration:
    """Here the mode lies far from the bulk, so a skewed normal finds that first. Sampling corrects it if it can."""
    rough = integrate_many(approximation, runner, peak)
    size = len(rough.marginals)
    least_work = DEFAULT.fewest_points_each * size * approximation.work
    will_do = rough.error < DEFAULT.normal_enough
    if will_do or size > DEFAULT.too_many_to_weigh or least_work > DEFAULT.longest_integration:
        return rough
    outline = Outline(rough.marginals, rough.ridges @ rough.ridges.T, [peak.point, *rough.points])
    typical = min(rough.points, key=lambda point: point.log_density)
    sampled = integrate_by_sampling(approximation.relaxed(typical), runner, outline)
    return sampled if sampled.error < max(rough.error, DEFAULT.worth_a_warning) else rough


def _peaks_that_matter(approximation: Approximation, runner: Runner, peak: Peak) -> list[Peak]:
    """The heaviest first."""
    peaks = [peak, *other_peaks(approximation, runner, peak)]
    peaks.sort(key=lambda one: one.log_mass, reverse=True)
    return [one for one in peaks if one.log_mass > peaks[0].log_mass - DEFAULT.negligible_mode]
