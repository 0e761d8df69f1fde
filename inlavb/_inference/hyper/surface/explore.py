"""Integration over θ on a kriged surface, which takes about a tenth of the points that sampling or a lattice would.

Short walks along the ridges give normal scores. The log likelihood is kriged from its values and exact gradients, and
is integrated, with the exact prior, in the posterior's place. Each round adds points where the surface leaves the ends
of intervals least sure, and typical ones for the field's mixtures, until those ends are known well enough.
"""

from itertools import compress

import numpy as np

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.adapt import most_points, tolerance
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.importance.ridges import BRIEF, STRIDING, outline_by_ridges
from inlavb._inference.hyper.importance.summarise import joint_draws, marginals_of
from inlavb._inference.hyper.search import Peak, is_dear
from inlavb._inference.hyper.surface.atlas import Atlas
from inlavb._inference.hyper.surface.design import Design
from inlavb._inference.hyper.surface.tiles import matched, stratified
from inlavb._inference.hyper.surface.weights import mixing_error, thinned, weigh
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT

_GROWTH = 0.25  # A round's points, over all before.
_CHOSEN_SHARE = 0.75  # Of those, which go where the surface is unsure.
_MOST_NUMBERS = 1300, 2400  # Values and slopes, if points are cheap or dear. Kriging costs their cube.
_CHEAP = 2e6  # Nanoseconds a point.
_CAUTIOUS = 1.3  # The surface's error over a standard error of sampling that leaves the same true one.
_HASTE = 3.0  # How much sooner than sampling's its tolerance eases. Sampling's error at that work is still larger.
_MIXING_SLACK = 1.7  # The error allowed in the field's mixtures, over that in θ. It falls more slowly with the points.
_FASTEST_FALL = 4.0  # Of the error in one round. More is as likely to come from an overconfident shape.
_SECOND_LOOK = 1.5  # By how much the error from other draws may exceed the limit, since it is noisy itself.
_SAMPLING_WINS = 8  # Times the surface's points. If sampling can afford so many, it takes over a surface left unsure.

_DRAWS_EACH = 5000  # For each hyperparameter, from which the marginals come.
_MIXED_EACH = 22  # Points for each hyperparameter, beyond which the mixtures gain little.
_SPARE_WORK = 1e8  # Nanoseconds, unnoticed beside the kriging.
_MOST_FAILED = 0.002  # The share of the weight that may lie on tiles that fail.
_SPACING = 4.0  # In θ's sds, over the root of the number of points: about their gaps at an interval's end.


def integrate_on_surface(approximation: Approximation, runner: Runner, peak: Peak) -> Integration | None:
    """None if the posterior has an edge, or is too irregular for a surface."""
    dear = is_dear(approximation)
    outline = outline_by_ridges(approximation, runner, [peak], BRIEF if dear else STRIDING)
    if outline.findings:
        return None
    model = approximation.model
    size = model.hypers.size
    atlas = Atlas(approximation, runner, outline)
    most_numbers = np.clip(_MOST_NUMBERS[0] * np.cbrt(approximation.work / _CHEAP), *_MOST_NUMBERS)
    wanted = atlas.aim.core.draw((size + 1) * (1 if dear else 2), atlas.generator)
    spent = len(atlas.points)
    last_error = 0.0
    while True:
        spent += len(wanted)
        if not atlas.add(wanted):
            return None
        found, design = atlas.assess()
        error = max(design.error, last_error / _FASTEST_FALL)
        last_error = design.error

        allowed = min(_CAUTIOUS * tolerance(_HASTE * spent * approximation.work), DEFAULT.roughest_surface)
        mixed = mixing_error(model, atlas.points, atlas.places_of(atlas.points)) < _MIXING_SLACK * allowed
        count = _round_size(approximation, spent)
        full = (spent + count) * (size + 1) > most_numbers
        if full or (error < allowed and mixed):
            # The many draws that give the marginals reach places that a pilot's do not.
            found = atlas.estimate(_DRAWS_EACH * size)
            design = Design(atlas.surrogate, found, atlas.generator)
            error = max(error, design.error / _SECOND_LOOK)
            if full or error < allowed:
                break
        chosen = design.choose(int(_CHOSEN_SHARE * count) if error > allowed else count // 4)
        typical = found.scores[systematic(found.masses, count - len(chosen), atlas.generator.random())]
        wanted = np.r_[typical, chosen]

    beaten = error > 3 * allowed and most_points(approximation) > _SAMPLING_WINS * spent
    return None if beaten or not error < DEFAULT.too_irregular else _result(approximation, atlas, found, error)


def _round_size(approximation: Approximation, spent: int) -> int:
    count = max(approximation.model.hypers.size + 1, int(_GROWTH * spent))
    lanes = approximation.model.analysis.lanes  # The kernel takes as long for part of a set as for all of it.
    return count if is_dear(approximation) else lanes * -(-count // lanes)


def _result(approximation: Approximation, atlas: Atlas, found: Estimate, error: float) -> Integration | None:
    model = approximation.model
    hypers = model.hypers
    marginals = marginals_of(found, atlas.scores)
    if hypers.shadows:
        places, weights = stratified(found, hypers.shadows)
        points = atlas.evaluate(places)
        good = np.array([not point.problem for point in points])
        if weights @ ~good > _MOST_FAILED:
            return None
        points = list(compress(points, good))
        weights = matched(model, points, weights[good], found, atlas.scores)
        spacing = Integration.spacing
        doubt = 0.0
    else:
        points = atlas.points + _further_points(approximation, atlas, found)
        spacing = _SPACING / len(points) ** 0.5
        weights, doubt = weigh(model, points, atlas.scores, found, spacing)
        if doubt > DEFAULT.too_irregular:
            return None
    return Integration(
        points=points,
        weights=weights,
        marginals=marginals,
        log_evidence=found.log_evidence,
        description=f"a surface kriged from the gradients at {len(atlas.points):,} points",
        spacing=spacing,
        error=max(_CAUTIOUS * error, doubt, mixing_error(model, points, atlas.places_of(points))),
        joint=joint_draws(found, marginals, atlas.generator) if hypers.tied.any() else None,
    )


def _further_points(approximation: Approximation, atlas: Atlas, found: Estimate) -> list[Conditional]:
    """For the field's mixtures alone: enough to match θ's covariances, and more while they are cheap."""
    size = approximation.model.hypers.size
    needed = 0 if is_dear(approximation) else size * (size + 3)
    wanted = min(_MIXED_EACH * size, len(atlas.points) + int(_SPARE_WORK / approximation.work))
    count = max(needed, wanted) - len(atlas.points)
    return atlas.usable(atlas.evaluate(thinned(found, count)[0])) if count >= size else []
