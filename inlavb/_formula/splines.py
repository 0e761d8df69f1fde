"""Natural cubic splines, in the basis of R's `splines::ns`."""

from numbers import Integral
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from inlavb._errors import InlavbError, listing
from inlavb._types import Array

_DEGREE = 3


@stateful_transform
def natural_spline(
    x: Any, df: Any = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None, _state: Any = None
) -> dict[int, Array]:
    """`df` columns, numbered from 1, that are cubic between the knots and straight beyond the boundary knots.

    By default the boundary knots are the extremes of the fitted `x`, and the others are at its quantiles.
    """
    if np.asarray(x).dtype.kind not in "iuf":
        raise InlavbError(f"ns() takes numbers, but {getattr(x, 'name', 'its first argument')!r} holds none.")
    places = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _state["knots"] = _choose_knots(places[np.isfinite(places)], df, knots, intercept, boundary_knots)
    basis = _basis(places, _state["knots"], intercept)
    return dict(enumerate(basis.T, start=1))


def _choose_knots(places: Array, df: Any, inner: Any, intercept: bool, ends: Any) -> Array:
    """All the knots in order, the two boundary knots included."""
    low, high = (places.min(), places.max()) if ends is None else np.sort(np.asarray(ends, dtype=float))
    if inner is None:
        least = 1 + bool(intercept)
        df = least if df is None else df
        distinct = len(np.unique(places))
        if not isinstance(df, Integral) or not least <= int(df) < distinct + bool(intercept):
            raise InlavbError(
                f"ns() has df={df!r}. Give a whole number from {least}, below the covariate's {distinct:,} values."
            )
        shares = np.linspace(0, 1, int(df) - least + 2)[1:-1]
        inner = np.quantile(places[(places >= low) & (places <= high)], shares)
    knots = np.r_[low, np.sort(np.ravel(inner)), high].astype(float)
    if not (knots[1] > low and knots[-2] < high):
        raise InlavbError(
            f"ns() needs its knots strictly between {low:g} and {high:g}, but they are {listing(knots[1:-1])}. "
            "Give a smaller df=, or choose them with knots=[...]."
        )
    return knots


def _basis(places: Array, knots: Array, intercept: bool) -> Array:
    from scipy.interpolate import BSpline  # Slow to import, and most fits have no spline.

    ends = knots[[0, -1]]
    padded = np.pad(knots, _DEGREE, mode="edge")
    count = len(padded) - _DEGREE - 1
    splines = BSpline(padded, np.eye(count)[:, int(not intercept) :], _DEGREE)
    # Keep the combinations with no curvature at either end, and carry them on along their tangents.
    straight_at_ends = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(places, *ends)
    return (splines(inside) + (places - inside)[:, None] * splines(inside, 1)) @ straight_at_ends
