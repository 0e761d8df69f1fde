"""Posteriors between a model's own field and its centred one, which `_model/drift.py` defines."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._inference.posteriors.mean_field import FactorisedPosterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.drift import Shift, add_shifts, centred_model, find_shifts
from inlavb._model.model import Model
from inlavb._types import Array

Kind = TypeVar("Kind", bound=Posterior)
_NUMBERS_AT_ONCE = 200_000


def run_centred(infer: Callable[[Model], Posterior], model: Model) -> Posterior:
    """Infer the centred field's posterior, and return that of the model's own."""
    shifts = find_shifts(model)
    if not shifts:
        return infer(model)
    posterior = infer(centred_model(model, shifts))
    if isinstance(posterior, FactorisedPosterior):
        posterior.restore(model)
        return posterior
    if isinstance(posterior, SampledPosterior):
        return _restored_draws(posterior, model, shifts)
    assert isinstance(posterior, MixedPosterior)
    return _moved_mixture(posterior, model, shifts, 1.0)


def point_centred(find: Callable[[Model], Conditional], model: Model) -> Conditional:
    """The same for one point of θ."""
    shifts = find_shifts(model)
    if not shifts:
        return find(model)
    return next(_moved_points([find(centred_model(model, shifts))], model, shifts, 1.0))


def centred_mixture(posterior: MixedPosterior) -> MixedPosterior:
    """As its method saw it."""
    shifts = posterior.shifts
    return _moved_mixture(posterior, centred_model(posterior.model, shifts), shifts, -1.0) if shifts else posterior


def _on_model(posterior: Kind, model: Model) -> Kind:
    """A copy that has forgotten whatever it had computed from the field."""
    moved = copy(posterior)
    moved.model = model
    for name in vars(posterior):
        if isinstance(getattr(type(posterior), name, None), cached_property):
            delattr(moved, name)
    return moved


def _restored_draws(posterior: SampledPosterior, model: Model, shifts: list[Shift]) -> SampledPosterior:
    moved = _on_model(posterior, model)
    trace = posterior.trace
    values = trace.values.copy()
    for shift in shifts:
        watched = np.isin(shift.nodes, trace.nodes)
        values[:, np.searchsorted(trace.nodes, shift.nodes[watched])] += shift.of_nodes(trace.theta)[:, watched]
    moved.trace = replace(trace, values=values)
    add_shifts(shifts, moved.theta, moved.fields)
    return moved


def _moved_mixture(posterior: MixedPosterior, model: Model, shifts: list[Shift], sign: float) -> MixedPosterior:
    moved = _on_model(posterior, model)
    moved.integration = copy(posterior.integration)
    points = posterior.integration.points
    at_once = 1 + _NUMBERS_AT_ONCE // len(points[0].state)
    batches = (points[first : first + at_once] for first in range(0, len(points), at_once))
    moved.integration.points = [point for batch in batches for point in _moved_points(batch, model, shifts, sign)]
    return moved


def _moved_points(points: list[Conditional], model: Model, shifts: list[Shift], sign: float) -> Iterator[Conditional]:
    steps = np.zeros((len(points), model.size))
    add_shifts(shifts, np.array([point.theta for point in points]), steps, sign)
    with_sites = any(len(point.state) > model.size for point in points)
    moves = [block.plain.apply(steps) for block in model.row_blocks if with_sites]
    for place, (point, step) in enumerate(zip(points, steps)):
        state = point.state.copy()
        state[: model.size] += step
        if len(state) > model.size:
            _move_sites(state[model.size :], [move[place] for move in moves])
        expanded_at = None if point.expanded_at is None else point.expanded_at + step
        yield replace(point, state=state, mean=point.mean + step, expanded_at=expanded_at)


def _move_sites(sites: Array, moves: list[Array]) -> None:
    """A site is level · η − ½ weight · η², so it follows its predictor if the level gains the weight times the move."""
    for move in moves:
        count = len(move)
        sites[:count] += sites[count : 2 * count] * move
        sites = sites[2 * count :]
