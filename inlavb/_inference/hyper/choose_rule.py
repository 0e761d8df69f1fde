"""The choice of how to integrate over the hyperparameters."""

import numpy as np

from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.hyper.copula import integrate_by_sampling
from inlavb._inference.hyper.lattice import integrate_on_lattice
from inlavb._inference.hyper.search import Peak, other_peaks
from inlavb._inference.hyper.skewed_normal import integrate_many
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner

_TOO_MANY_TO_WEIGH, _TOO_DEAR_TO_WEIGH = 15, 1e7
_FOUR_ON_A_LATTICE = 3e6  # Nanoseconds a point. Four hyperparameters take about a thousand points.


def integrate(approximation: Approximation, runner: Runner, peak: Peak) -> Integration:
    hypers = approximation.model.hypers
    if not hypers.size:
        return Integration([peak.point], np.ones(1), [], float(peak.point.log_density), "", error=0.0)
    if hypers.size >= _TOO_MANY_TO_WEIGH or (hypers.size >= 9 and approximation.work > _TOO_DEAR_TO_WEIGH):
        return integrate_many(approximation, runner, peak)
    peaks = sorted([peak, *other_peaks(approximation, runner, peak, 7.0)], key=log_mass, reverse=True)
    peaks = [other for other in peaks if log_mass(other) > log_mass(peaks[0]) - 7]
    if hasattr(approximation, "relaxed") and len(peaks) == 1:
        approximation = approximation.relaxed(peaks[0].point)
    if hypers.size <= 3 or (hypers.size == 4 and approximation.work < _FOUR_ON_A_LATTICE):
        integration = integrate_on_lattice(approximation, runner, peaks)
        remedy = "Both are integrated over, but one is probably the prior's doing: consider PCSd or the weak defaults."
    else:
        integration = integrate_by_sampling(approximation, runner, peaks[0])
        remedy = "Only the first is integrated over. Use PCSd or the weak default priors."
    if len(peaks) > 1 and log_mass(peaks[1]) > log_mass(peaks[0]) - 3:
        first, second = (hypers.describe(other.point.theta) for other in peaks[:2])
        integration.findings.append(f"The posterior has a mode at {first}, and another at {second}. {remedy}")
    return integration


def log_mass(peak: Peak) -> float:
    return float(peak.point.log_density - np.linalg.slogdet(peak.curvature)[1] / 2)
