"""Posterior densities, with their priors."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from inlavb._plots.canvas import GREY, axes, legend, look, plain
from inlavb._types import Array


class Density(Protocol):
    """What a plot needs of a marginal."""

    name: str

    def pdf(self, x: Any, /) -> Any: ...

    def quantile(self, levels: Any, /) -> Any: ...


def plot_marginal(marginal: Density, prior: Callable[[Array], Array] | None, ax: Any, style: dict[str, Any]) -> Any:
    """The density with its central 95% shaded, and the prior if it is known and proper."""
    ax = axes(ax)
    name = style.pop("label", "posterior")
    place = sum(line.get_gid() == "posterior" for line in ax.lines)
    handles, names = [_density(ax, marginal, look(place, style), shaded=True)], [name]
    x = handles[0].get_xdata()
    if prior is not None and np.ptp(x):
        heights = prior(x)
        # A prior may be infinite at a bound, so the posterior sets the height.
        top = 1.08 * max(ax.dataLim.y1, min(np.nanmax(heights), 1.5 * ax.dataLim.y1))
        handles += ax.plot(x, np.minimum(heights, 2 * top), color=GREY, linestyle=":", scaley=False)
        names.append("prior")
        ax.set_ylim(0, top)
    if len(handles) > 1 or name != "posterior":
        legend(ax, handles, names)
    return ax


def plot_marginals(marginals: Mapping[Any, Density], ax: Any = None, **style: Any) -> Any:
    """One quantity under several fits."""
    ax = axes(ax)
    lines = [_density(ax, one, look(place, style), shaded=False) for place, one in enumerate(marginals.values())]
    legend(ax, lines, list(marginals))
    return ax


def _density(ax: Any, marginal: Density, style: dict[str, Any], shaded: bool) -> Any:
    low, lower, upper, high = marginal.quantile([0.0005, 0.025, 0.975, 0.9995])
    ax.set(xlabel=plain(marginal.name or "value"), ylabel="density")
    if low == high:
        return ax.axvline(low, gid="posterior", **style)
    # A long tail would squeeze the bulk into a corner.
    low, high = max(low, 2 * lower - upper), min(high, 2 * upper - lower)
    x = np.unique(np.r_[np.linspace(low, high, 400), marginal.quantile(np.linspace(0.025, 0.975, 100))])
    (line,) = ax.plot(x, marginal.pdf(x), gid="posterior", **style)
    if shaded:
        inside = x[(x >= lower) & (x <= upper)]
        ax.fill_between(inside, marginal.pdf(inside), color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    ax.locator_params(axis="x", nbins=6)
    return line
