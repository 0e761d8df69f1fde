"""A walk on fewer nodes than it has values: where those knots stand, and the walk between them."""

import numpy as np

from inlavb._types import Array


def fineness(distinct: Array, period: float | None) -> float:
    """The span of some increasing values over their shortest gap."""
    span = period or np.ptp(distinct)
    gaps = np.diff(distinct, append=distinct[0] + span) if period else np.diff(distinct)
    return float(span / gaps.min())


def knots(distinct: Array, resolution: int, period: float | None) -> Array:
    """Those points of an even grid of `resolution` steps that are the nearest to some value."""
    step = (period or np.ptp(distinct)) / resolution
    steps = np.rint((distinct - distinct[0]) / step)
    return distinct[0] + step * np.unique(steps % resolution if period else steps)


def interpolate(positions: Array, values: Array, order: int, period: float | None) -> tuple[Array, Array, Array]:
    """The nodes, weights and variance of a continuous walk between nodes: a line, or a cubic with local slopes."""
    size = len(positions)
    if period:
        values = np.where(values < positions[0], values + period, values)
        padded = np.r_[positions[-1] - period, positions, positions[:2] + period]
    else:
        padded = np.r_[-np.inf, positions, np.inf]
    cell = np.clip(np.searchsorted(positions, values, side="right") - 1, 0, size - (1 if period else 2))
    before, width, after = (padded[cell + shift + 1] - padded[cell + shift] for shift in range(3))
    right = np.clip((values - positions[cell]) / width, 0, 1)
    left = 1 - right
    nodes = cell[:, None] + np.arange(-1, 3)
    nodes = nodes % size if period else np.clip(nodes, 0, size - 1)
    if order == 1:
        return nodes[:, 1:3], np.column_stack([left, right]), width * left * right
    # How far each end's slope moves the cubic, times the share of that slope which the outer neighbour decides.
    reach = width * left * left * right, width * left * right * right
    share = width / (width + before), width / (width + after)
    first, second = reach[0] * share[0], reach[1] * share[1]
    weights = np.column_stack(
        [
            -first / before,
            left + first / before + (first - second) / width,
            right + second / after + (second - first) / width,
            -second / after,
        ]
    )
    slopes = reach[0] ** 2 * (1 - share[0]) + reach[1] ** 2 * (1 - share[1])
    return nodes, weights, ((width * left * right) ** 3 + width * slopes) / 3
