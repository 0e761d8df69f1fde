"""The stand-in, the tuning and the chains' states that warm-up begins with."""

from contextlib import suppress

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.log_posterior import sensitivity
from inlavb._inference.conditional.refinement import refinement
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.mcmc.chains import State
from inlavb._inference.mcmc.envelope import Mixture
from inlavb._inference.mcmc.modes import FAILURES, Modes
from inlavb._inference.mcmc.proposal import Proposal
from inlavb._inference.mcmc.rivals import Rivals
from inlavb._inference.mcmc.sites import MOST_NUMBERS, sites_through
from inlavb._inference.mcmc.surrogate import Surrogate
from inlavb._inference.mcmc.tuning import FEW, MOST_DENSE, Tuning
from inlavb._inference.parallel.runner import Runner
from inlavb._model.model import Model
from inlavb._types import Array

_ANCHOR = 1.5  # In sds of θ, how far from a mode the sites are fitted again.
_MOST_ANCHOR_WORK = 2e10  # Nanoseconds.
_WIDEST = 3.0  # The greatest sd that a coordinate is given. A mode on a plateau has hardly any curvature.


def begin(model: Model, runner: Runner, modes: Modes) -> tuple[Surrogate, Tuning]:
    """Sites come from the refined approximation, or where that fails from Laplace's."""
    approximation: Approximation = Laplace(model, one_mode=False)
    peaks = modes.peaks
    if not (model.quadratic or modes.rough or modes.rivals):
        with suppress(*FAILURES):
            approximation, peaks = _refined(model, runner, peaks)
    roots = np.array([_root(peak, model) for peak in peaks])
    count = 2 * model.hypers.size * len(peaks)
    anchored = 0 < 3 * count * model.row_count < MOST_NUMBERS and count * approximation.work < _MOST_ANCHOR_WORK
    anchors = [[peak.point] for peak in (peaks if anchored and not modes.rivals else peaks[:1])]
    for points, root in zip(anchors, roots) if anchored and not modes.rough else ():
        theta = points[0].theta + _ANCHOR * np.r_[root.T, -root.T]
        points += [one for one in runner.evaluate(approximation, theta, points * len(theta)) if not one.problem]
    sites = sites_through(model, anchors, np.linalg.norm(roots[: len(anchors)], axis=2))
    return Surrogate(model, sites, peaks[0].point.state[: model.size]), _first_tuning(model, peaks, roots, modes.rivals)


def _refined(model: Model, runner: Runner, peaks: list[Peak]) -> tuple[Approximation, list[Peak]]:
    sites = refinement(model, peaks[0].point)
    points = runner.evaluate(sites, np.array([peak.point.theta for peak in peaks]), [peak.point for peak in peaks])
    if any(point.problem for point in points):
        return Laplace(model, one_mode=False), peaks
    refined = [Peak(point, peak.curvature) for point, peak in zip(points, peaks)]
    gradient, curvature = points[0].gradient, peaks[0].curvature
    # The chains make up a small shift of the mode sooner than a search would.
    far = gradient @ np.linalg.solve(curvature, gradient) > 1
    if far and len(peaks) == 1 and 10 * len(gradient) * sites.work < _MOST_ANCHOR_WORK:
        with suppress(*FAILURES):
            refined = [find_peak(sites, runner, refined[0])]
    return sites, refined


def _root(peak: Peak, model: Model) -> Array:
    """Of θ's covariance about a peak."""
    values, vectors = np.linalg.eigh(peak.curvature + np.diag((_WIDEST * model.hypers.spans) ** -2.0))
    # A spurious peak can be so sharp that its covariance would round to a singular matrix.
    return np.linalg.cholesky((vectors / np.clip(values, 1e-4, 1e9)) @ vectors.T)


def _first_tuning(model: Model, peaks: list[Peak], roots: Array, rivals: bool) -> Tuning:
    noise, count = model.size + len(model.constraints.pins), len(peaks)
    centres = np.array([peak.point.theta for peak in peaks])
    modes = Mixture(np.full(count, 1 / count), centres, 1.2 * roots, np.full(count, 4.0))
    few = model.hypers.size <= FEW
    return Tuning(
        root=roots[0],
        centred_root=roots[0] if few else _centred_root(model, peaks[0], roots[0]),
        modes=modes,
        rivals=Rivals.of(model, peaks) if rivals else None,
        proposal=Proposal(modes),
        steps=3,
        sizes={"walk": 1.5} if few else {"glide": 0.3, "centred": 0.3},
        shift=np.zeros(noise),
        scale=np.eye(noise) if noise <= MOST_DENSE else np.ones(noise),
    )


@np.errstate(all="ignore")
def _centred_root(model: Model, peak: Peak, root: Array) -> Array:
    """From the expected curvature in θ at a fixed field, which is at least the marginal curvature."""
    point, gradients = peak.point, []
    shifted = point.theta + 1e-2 * np.r_[root.T, -root.T]
    for theta in np.array_split(shifted, min(len(shifted), 1 + len(shifted) * int(model.work) // 10**7)):
        held = (np.tile(part, (len(theta), 1)) for part in (point.mean, point.covariance))
        gradients.append(sensitivity(model, model.at(theta), *held))
    above, below = np.split(np.concatenate(gradients) @ root, 2)
    bend = np.nan_to_num((below - above) / 2e-2, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((bend + bend.T) / 2)
    return root @ np.linalg.cholesky((vectors / np.maximum(values, 1)) @ vectors.T)


@np.errstate(all="ignore")
def first_state(surrogate: Surrogate, tuning: Tuning, members: Array, generator: np.random.Generator) -> State:
    """Over-dispersed, about every mode in turn. In many dimensions a little is enough to leave the typical set."""
    noise, modes = len(tuning.shift), tuning.modes
    owners = members % len(modes.centres)
    centres, size = modes.centres[owners], modes.centres.shape[1]
    scatter = generator.standard_normal((len(members), noise)) * (1 + noise**-0.5)
    shifts = (modes.roots[owners] @ generator.standard_normal((len(members), size, 1)))[:, :, 0]
    theta = centres + np.clip(shifts * (1 + 0.7 / max(size, 1) ** 0.5), -3, 3)
    for _ in range(40):
        frame, white = surrogate.at(theta), scatter
        if tuning.rivals is not None:
            white = scatter + surrogate.whitened(frame, tuning.rivals.shifts[owners])
        remainder = surrogate.remainder(surrogate.likelihood(theta), frame, frame.field(white))[0]
        bad = ~np.isfinite(frame.log_density + remainder)
        if not bad.any():
            return State(theta, white, generator)
        theta[bad] = (theta[bad] + centres[bad]) / 2
        scatter[bad] /= 2
    raise InlavbError(
        "The sampler found no start at which the posterior can be computed. Rescale extreme covariates, or use "
        "tighter priors."
    )
