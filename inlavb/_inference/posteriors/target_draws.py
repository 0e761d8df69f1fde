"""Draws of targets with their hyperparameters, in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._distributions.mixture import Components, Mixture
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.extension import Targets, evaluate_together
from inlavb._model.hyperparameters import View
from inlavb._types import Array, Values

_FIELD_NUMBERS = 20_000_000
_ROWS_AT_ONCE = 20_000  # For their moments at every θ.


def chunks(count: int, size: float) -> list[slice]:
    step = max(1, int(size))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def by_draw(view: View, theta: Array) -> Values:
    """A family's hyperparameters, to broadcast against draws by rows."""
    return {name: value[:, None] for name, value in view.values(theta).items()}


@dataclass
class Joint:
    """`values` has draws by rows for each set of targets. Each draw goes with its row of `theta`."""

    theta: Array
    values: list[Array]


def draw_jointly(posterior: Posterior, targets: Sequence[Targets], count: int, generator: np.random.Generator) -> Joint:
    def batch(size: int) -> tuple[Array, list[Array]]:
        draws = posterior.draw(size, generator)
        return draws.theta, evaluate_together(targets, draws.fields, draws.theta, draws.points, draws.owners, generator)

    parts = chunks(count, _FIELD_NUMBERS / posterior.model.size)
    if len(parts) == 1:
        return Joint(*batch(count))
    theta = np.empty((count, posterior.model.hypers.size))
    values = [np.empty((count, len(one.design))) for one in targets]
    for part in parts:
        theta[part], drawn = batch(part.stop - part.start)
        for table, one in zip(values, drawn):
            table[part] = one
    return Joint(theta, values)


def draw_rows(
    posterior: Posterior, targets: Targets, count: int, generator: np.random.Generator
) -> Iterator[tuple[slice, Array, Array]]:
    """Some rows at a time: their positions, θ, and draws by rows. Each row is joint with θ, but not with the others."""
    total = len(targets.design)
    if not isinstance(posterior, MixedPosterior):
        for rows in chunks(total, 4e6 / count):
            joint = draw_jointly(posterior, [targets.take(rows)], count, generator)
            yield rows, joint.theta, joint.values[0]
        return
    # A lattice over (θ point, normal score) has a far smaller error than independent draws.
    steps, integration = np.arange(count) + 0.5, posterior.integration
    owners = np.searchsorted(np.cumsum(integration.weights), steps / count)
    scores = special.ndtri(steps / count)[np.argsort(np.argsort(steps * (5**0.5 - 1) / 2 % 1))][:, None]
    for block in chunks(total, total if targets.extensions else _ROWS_AT_ONCE):
        mixture = posterior.targets_by_point(targets if block.stop - block.start == total else targets.take(block))
        for rows in chunks(block.stop - block.start, 5e5 / count):
            place = slice(block.start + rows.start, block.start + rows.stop)
            yield place, integration.theta[owners], _at_scores(mixture, rows, owners, scores)


def _at_scores(mixture: Mixture, rows: slice, owners: Array, scores: Array) -> Array:
    parts = mixture.components(rows)
    chosen = Components(parts.mean[owners], parts.sd[owners], parts.skewness)
    chosen.shape = parts.shape[0][owners], parts.shape[1][owners]
    return chosen.value(scores)
