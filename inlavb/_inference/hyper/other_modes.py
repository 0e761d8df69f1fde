"""Further modes of the hyperparameters' posterior."""

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.hyper.search import Peak, climb
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_OFFSETS = np.linspace(-20, 20, 161)  # From the mode, at which a prior is tabulated.
_PRIOR_GAIN = 3.0  # In the log prior. The likelihood can only be lower elsewhere, so the prior must make up for it.
_APART = 2.0  # In sds.


def other_peaks(approximation: Approximation, runner: Runner, peak: Peak) -> list[Peak]:
    """Modes where a prior's own mode lies far from the data's, as with R-INLA's default for a precision."""
    best = peak.point
    covariance = np.linalg.inv(peak.curvature)
    probes = _prior_modes(approximation.model.hypers, best.theta, np.sqrt(np.diag(covariance)))
    if not probes:
        return []
    peaks = [peak]
    for probe in runner.evaluate(approximation, np.array(probes), [best] * len(probes)):
        if probe.problem:
            continue
        hoped_for = probe.log_density + probe.gradient @ covariance @ probe.gradient
        if hoped_for < best.log_density - DEFAULT.negligible_mode:
            continue
        try:
            other = climb(approximation, runner, probe)
        except InlavbError:
            continue
        if all(known.distance(other.point.theta) > 1 for known in peaks):
            peaks.append(other)
    return peaks[1:]


@np.errstate(all="ignore")
def _prior_modes(hypers: Hyperparameters, theta: Array, sds: Array) -> list[Array]:
    """θ with one coordinate at a time moved to its prior's mode, where that is far off and much higher."""
    probes = []
    for hyper in hypers.free:
        if hyper.size > 1:
            continue
        place = hypers.places[hyper.name].start
        grid = theta[place] + _OFFSETS
        prior = np.nan_to_num(hyper.log_prior(grid[:, None]), nan=-np.inf, posinf=-np.inf)
        highest = prior.argmax()
        if prior[highest] > prior[len(grid) // 2] + _PRIOR_GAIN and abs(_OFFSETS[highest]) > _APART * sds[place]:
            probe = theta.copy()
            probe[place] = grid[highest]
            probes.append(probe)
    return probes
