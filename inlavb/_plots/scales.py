"""The colours of a map: sequential, diverging from a centre, diverging from a ratio of 1, or classes of probability."""

from numbers import Real
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array

_CHANCES = [0, 0.05, 0.1, 0.2, 0.8, 0.9, 0.95, 1]  # From 0.2 to 0.8, an area is usually called undecided.
_ROUND_RATIOS = np.array([1.01, 1.02, 1.05, 1.1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100, 1e3, 1e4, 1e6])
_LEAST_REACH = 1.01  # Of a scale of ratios that are all 1.
_TICK_GAP = 0.24  # The least, as a share of half of the bar.


def colour_scale(
    values: Array, quantity: str, centre: Any, style: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that paint some finite values, with the user's `style`, and those for the colour bar."""
    from matplotlib.colors import BoundaryNorm, LogNorm

    if centre is not None and not (isinstance(centre, Real) and np.isfinite(float(centre))):
        raise InlavbError(f"centre={centre!r:.40} must be a number, such as 1 for a relative risk.")
    style = dict(style)
    low, high = style.pop("vmin", None), style.pop("vmax", None)
    diverging = {"cmap": "RdBu_r"}
    plain = {"cmap": "viridis"} if centre is None else diverging
    if style.get("norm") is not None:
        return plain | style, {}
    style.pop("norm", None)
    is_chance = quantity.startswith("P(") and values.min() >= 0 and values.max() <= 1
    if is_chance and centre is None and low is None and high is None:
        classes = BoundaryNorm(_CHANCES, 256)
        if "cmap" not in style:  # A colour map of the user's may have another number of colours.
            return diverging | {"norm": classes} | style, {"ticks": _CHANCES, "format": "{x:g}"}
        low, high = 0, 1
    if centre == 1 and (reach := _reach(values, low, high)):
        bar = {"ticks": _ratio_ticks(reach), "format": "{x:.3g}", "extend": _beyond(values, 1 / reach, reach)}
        return diverging | {"norm": LogNorm(1 / reach, reach, clip=True)} | style, bar
    return plain | {"norm": _linear(values.min(), values.max(), centre, low, high)} | style, {}


def _reach(values: Array, low: float | None, high: float | None) -> float | None:
    """The top of a scale from 1 / top to top, unless the values or the user's limits allow none."""
    if values.min() < 0 or not (low is None or 0 < low < 1) or not (high is None or high > 1):
        return None
    if low is not None and high is not None:
        return high if np.isclose(low * high, 1, 0.02) else None
    if low is not None:
        return 1 / low
    return high or max(float(np.exp(np.abs(np.log(values[values > 0])).max(initial=0))), _LEAST_REACH)


def _ratio_ticks(reach: float) -> Array:
    """Round ratios that stand well apart, with their reciprocals to two digits."""
    chosen = [np.inf]
    for ratio in _ROUND_RATIOS[reach * (1 + 1e-9) >= _ROUND_RATIOS][::-1]:
        if np.log(min(chosen[-1] / ratio, ratio)) >= _TICK_GAP * np.log(reach):
            chosen.append(ratio)
    return np.array([*(float(f"{1 / ratio:.2g}") for ratio in chosen[1:]), 1, *chosen[:0:-1]])


def _beyond(values: Array, low: float, high: float) -> str:
    """Which ends of the bar stand for further values too."""
    under, over = values.min() < low * (1 - 1e-9), values.max() > high * (1 + 1e-9)
    return "both" if under and over else "min" if under else "max" if over else "neither"


def _linear(low: float, high: float, centre: float | None, vmin: float | None, vmax: float | None) -> Any:
    """The centre takes the middle colour. The scale is even about it, but that of a positive quantity stops at 0."""
    from matplotlib.colors import Normalize, TwoSlopeNorm

    if centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        low, high = max(centre - reach, 0) if centre > 0 and low >= 0 else centre - reach, centre + reach
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    return TwoSlopeNorm(centre, low, high) if centre is not None and low < centre < high else Normalize(low, high)
