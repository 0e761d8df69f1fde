"""Where the chains start: the modes that searches from far apart find, of θ and of the field."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.other_modes import other_peaks
from inlavb._inference.hyper.search import Peak, climb, find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._model.model import Model
from inlavb._types import Array

FAILURES = InlavbError, np.linalg.LinAlgError  # Of a search on a rough approximation.
_MOST_MODES = 4
_MOST_CLIMBS = 6
_NEGLIGIBLE = 8.0  # Log mass below the main mode. Laplace's estimate of it can be off by a few.
_HOPELESS = 15.0  # Log density below the main mode, at the end of a rough search.
_HELD_STEPS = 4  # In which the rest of θ makes up for the coordinate that a start has moved.
_STEPS = 16
_TYPICAL_STEPS = 8  # Before a search is seen to lead back to the peak.
_DEAR = 2e6  # The work of a Newton step, from which the field has only a third of its starts.
_SAME = 2.0  # Sds of θ.
_SAME_FIELD = 3.0  # Sds of the field.
_FIELD_SPREADS = np.repeat([0.5, 1.0, 2.0], 4)  # How far the starts for the field move the predictors, in their units.


@dataclass(frozen=True)
class Modes:
    """peaks: the greatest first.

    rivals: whether the field has several modes at one θ.
    rough: whether Laplace's approximation is of no use, so that the only peak is a guess.
    work: roughly what the searches for other modes took.
    """

    peaks: list[Peak]
    rivals: bool = False
    rough: bool = False
    findings: tuple[str, ...] = ()
    work: float = 0.0


def find_modes(model: Model, runner: Runner, peak: Peak | None, search: bool) -> Modes:
    """`peak` is that of Laplace's approximation, if it is known. Without `search` it is taken as the only one."""
    laplace, concave = Laplace(model, one_mode=False), log_concave(model)
    try:
        peak = peak or find_peak(laplace, runner)
    except FAILURES as error:
        # Where the field has several modes, Laplace's density jumps between them, and its failure shows nothing.
        finding = f"The chains started from a guess, and the posterior may be improper. {error}"
        guess = None if model.quadratic else _guess(laplace, runner)
        if guess is None:
            raise error if isinstance(error, InlavbError) else InlavbError(f"The fit failed: {error}.") from None
        return Modes([guess], rough=True, findings=(finding,) if concave else ())
    if search:
        with suppress(np.linalg.LinAlgError):
            starts = 2 * model.hypers.size + (0 if concave else len(_field_spreads(model)))
            return replace(_search(laplace, runner, peak, concave), work=_TYPICAL_STEPS * starts * laplace.work)
    return Modes([peak])


def _search(laplace: Laplace, runner: Runner, peak: Peak, concave: bool) -> Modes:
    peaks = [peak, *(other_peaks(laplace, runner, peak) if concave else ())]
    candidates = _scatter(laplace, runner, peak, concave)
    for _ in range(_MOST_CLIMBS):
        if not candidates:
            break
        point = candidates.pop(0)
        try:
            other = climb(laplace, runner, point)
        except FAILURES:
            if not concave and (guess := _guess(laplace, runner)) and point.log_density > peak.point.log_density:
                return Modes([guess], rough=True)
            continue
        if all(_apart(laplace, runner, known, [other.point], concave) for known in peaks):
            peaks.append(other)
            candidates = _apart(laplace, runner, other, candidates, concave)
    peaks.sort(key=lambda one: -one.log_mass)
    peaks = [one for one in peaks if one.log_mass > peaks[0].log_mass - _NEGLIGIBLE][:_MOST_MODES]
    pairs = [(one, other.point) for one in peaks for other in peaks if one is not other]
    return Modes(peaks, not concave and any(_other_field(laplace, runner, one, [point])[0] for one, point in pairs))


@np.errstate(all="ignore")
def log_concave(model: Model) -> bool:
    """As far as the rows' curvatures show, some way to either side of their own observations."""
    if model.coupled:
        return False
    shifts = np.array([-6, -3, -1.5, 1.5, 3, 6])[:, None, None]
    for block in model.row_blocks:
        eta = block.guess + block.unit * shifts
        bend = block.rows(block.view.values(model.hypers.initial[None]), eta, 2)[2]
        if (bend * block.unit**2 > 1e-6).any():
            return False
    return True


def _guess(laplace: Laplace, runner: Runner) -> Peak | None:
    hypers = laplace.model.hypers
    point = runner.evaluate(laplace, hypers.initial[None], [None])[0]
    return None if point.problem else Peak(point, 4 * np.eye(hypers.size))


@np.errstate(all="ignore")
def _scatter(laplace: Laplace, runner: Runner, peak: Peak, concave: bool) -> list[Conditional]:
    """Rough searches, side by side, and the ends of those that did not lead back to the peak, the highest first.

    They follow only the gradient's signs (Riedmiller and Braun 1993), which needs no curvature and no line search.
    """
    theta, held, points = _starts(laplace.model, peak, concave, np.random.default_rng(runner.seed))
    steps, signs = np.full(theta.shape, 0.5), np.zeros(theta.shape)
    for turn in range(1, _STEPS + 1 if theta.shape[1] else 2):
        if not points:
            break
        trials = runner.evaluate(laplace, theta, points)
        failed = np.array([bool(trial.problem) for trial in trials])
        points = [old if trial.problem else trial for old, trial in zip(points, trials)]
        previous, signs = signs, np.sign([point.gradient for point in points]) * ~(held & (turn <= _HELD_STEPS))
        steps *= np.where(failed[:, None] | (signs * previous < 0), 0.5, np.where(signs * previous > 0, 1.25, 1))
        theta = np.array([point.theta for point in points]) + signs * np.minimum(steps, 1.5)
        going = np.isfinite([point.log_density for point in points])
        if not turn % _HELD_STEPS or not theta.shape[1]:
            apart = {id(point) for point in _apart(laplace, runner, peak, points, concave)}
            going &= [id(point) in apart for point in points]
        theta, held, steps, signs = theta[going], held[going], steps[going], signs[going]
        points = [point for point, goes in zip(points, going) if goes]
    hopeful = [point for point in points if point.log_density > peak.point.log_density - _HOPELESS]
    return sorted(hopeful, key=lambda point: -point.log_density)


def _starts(
    model: Model, peak: Peak, concave: bool, generator: np.random.Generator
) -> tuple[Array, Array, list[Conditional]]:
    """Values of θ, which coordinate of each is held at first, and points with the fields to start from.

    Each coordinate in turn goes far down, as if its term were absent, and far up. The rest start from the model's own
    guess, where every term has a part to play.
    """
    hypers, best = model.hypers, peak.point
    picks = np.eye(hypers.size, dtype=bool)[hypers.spans == 1]
    low = np.where(picks, np.minimum(best.theta, hypers.initial) - 3, hypers.initial)
    high = np.where(picks, np.maximum(best.theta, hypers.initial) + 2, hypers.initial)
    theta, held = np.r_[low, high], np.r_[picks, picks]
    fields = np.tile(best.state[: model.size], (len(theta), 1))
    if not concave:
        gaussian = model.gaussian(model.at(best.theta[None]), best.precision_in(model)[None])
        spreads = _field_spreads(model)
        noise = generator.standard_normal((len(spreads) // 2, gaussian.noise_size))
        shifts = gaussian.colour(np.stack([noise, -noise], axis=1).reshape(-1, gaussian.noise_size))
        blocks = [block.at(best.theta[None]) for block in model.row_blocks]
        moves = np.concatenate([block.design.apply(shifts) / block.unit for block in blocks], axis=1)
        shifts *= (spreads / np.sqrt(np.mean(moves**2, axis=1)))[:, None]
        fields = np.r_[fields, best.state[: model.size] + shifts]
        theta = np.r_[theta, np.tile(best.theta, (len(shifts), 1))]
        held = np.r_[held, np.zeros((len(shifts), hypers.size), bool)]
    return theta, held, [replace(best, log_density=-np.inf, state=field) for field in fields]


def _field_spreads(model: Model) -> Array:
    return _FIELD_SPREADS[::3] if model.work > _DEAR else _FIELD_SPREADS


def _apart(laplace: Laplace, runner: Runner, peak: Peak, points: list[Conditional], concave: bool) -> list[Conditional]:
    """Those of the points that are not on this peak."""
    near = [point for point in points if peak.distance(point.theta) < _SAME]
    rivals = _other_field(laplace, runner, peak, near) if near and not concave else [False] * len(near)
    same = {id(point) for point, rival in zip(near, rivals) if not rival}
    return [point for point in points if id(point) not in same]


def _other_field(laplace: Laplace, runner: Runner, peak: Peak, points: list[Conditional]) -> list[bool]:
    """Whether each point's field leads, at the peak's own θ, to another mode than the peak's."""
    model, best = laplace.model, peak.point
    ends = runner.evaluate(laplace, np.tile(best.theta, (len(points), 1)), points)
    precision = model.pattern.matrix(best.precision_in(model))
    gaps = [end.state - best.state[: model.size] for end in ends]
    return [not end.problem and gap @ precision @ gap > _SAME_FIELD**2 for end, gap in zip(ends, gaps)]
