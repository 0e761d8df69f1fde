"""Data against simulations, and residuals."""

from typing import Any

import numpy as np
from scipy import special

from inlavb._plots.canvas import COLOURS, GREY, axes, legend, look, panels, plain
from inlavb._types import Array

_MOST_BARS = 40  # Beyond so many whole values, they are drawn as a continuous response is.
_MOST_CURVES = 50
_GRID = 400
_MANY_POINTS = 2000  # Beyond, markers are small, faint and rasterised.
_ROWS_A_BIN = 15
_MOST_BINS = 20


def plot_counts(observed: Array, simulated: Array, labels: Any, name: str, ax: Any, **style: Any) -> Any:
    """How many rows have each whole value. `simulated` is rows by draws, and `labels` name the values 0, 1, ..."""
    low = 0 if labels is not None else int(min(observed.min(), simulated.min()))
    high = len(labels) - 1 if labels is not None else int(max(observed.max(), np.quantile(simulated, 0.999)))
    values = np.arange(low, high + 1)

    def tally(column: Array) -> Array:
        return np.bincount((np.minimum(column, high + 1) - low).astype(np.intp), minlength=len(values) + 1)[:-1]

    lower, middle, upper = np.quantile([tally(column) for column in simulated.T], [0.025, 0.5, 0.975], axis=0)
    ax = axes(ax)
    bars = ax.bar(values, tally(observed), **{"color": COLOURS[5], "width": 0.85} | style)
    ranges = ax.errorbar(values, middle, [middle - lower, upper - middle], fmt="o", color="black", markersize=3.5)
    if labels is not None:
        ax.set_xticks(values, [plain(label) for label in labels])
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=plain(name), ylabel="rows", ylim=(0, 1.18 * ax.get_ylim()[1]))  # With room for the legend.
    legend(ax, [bars, ranges], ["data", "simulations: median and 95% range"])
    return ax


def has_few_values(observed: Array, simulated: Array) -> bool:
    """Whether the values are whole, and few enough for a bar each."""
    if (observed != np.rint(observed)).any() or (simulated != np.rint(simulated)).any():
        return False
    return max(observed.max(), np.quantile(simulated, 0.999)) - min(observed.min(), simulated.min()) < _MOST_BARS


def plot_distributions(steps: Array, shares: Array, simulated: Array, name: str, ax: Any, **style: Any) -> Any:
    """The data's distribution function, which is `shares` at increasing `steps`, over those of the simulations."""
    low, high = steps[0], steps[-1]
    if shares[-1] > 0.99:  # Otherwise the data say nothing of what lies beyond.
        tails = np.quantile(simulated, [0.005, 0.995], method="nearest")
        low, high = min(low, tails[0]), max(high, tails[1])
    # Even steps alone would miss the bulk of a skewed response.
    grid = np.unique(
        np.r_[np.linspace(low, high, _GRID), np.quantile(steps, np.linspace(0, 1, _GRID), method="nearest")]
    )
    ax = axes(ax)
    for column in simulated.T[:_MOST_CURVES]:
        below = np.searchsorted(np.sort(column), grid, side="right") / len(column)
        (faint,) = ax.plot(grid, below, color=COLOURS[5], alpha=0.35, linewidth=0.7, drawstyle="steps-post")
    own = np.r_[0, shares][np.searchsorted(steps, grid, side="right")]
    (line,) = ax.plot(grid, own, **look(0, {"color": "black", "drawstyle": "steps-post"} | style))
    ax.set(xlabel=plain(name), ylabel="share at or below", ylim=(0, 1.02))
    legend(ax, [line, faint], ["data", "simulations"])
    return ax


def plot_residuals(
    values: Array, predictions: Array, names: tuple[str, str], normal: bool, ax: Any, **style: Any
) -> Array:
    """A normal quantile plot, and the residuals against predictions. `normal` is whether they should be standard."""
    left, right = drawn = panels(ax, 2, 0.9)
    count = len(values)
    many = count > _MANY_POINTS
    marks = {"marker": "o", "markersize": 1.5 if many else 3.5, "markeredgewidth": 0, "alpha": 0.3 if many else 0.7}
    marks = look(0, marks | {"rasterized": many} | style) | {"linestyle": "none"}

    scores = special.ndtri((np.arange(count) + 0.625) / (count + 0.25))
    left.plot(scores, np.sort(values), **marks)
    if normal:
        left.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=1)
        # Each sorted uniform value has a beta distribution. The ranks crowd at the ends, where the band bends.
        ranks = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _GRID)).clip(0, count - 1))
        ends = (special.ndtri(special.betaincinv(ranks + 1, count - ranks, level)) for level in (0.025, 0.975))
        band = left.fill_between(scores[ranks], *ends, color=GREY, alpha=0.2, linewidth=0)
        legend(left, [band], ["95% range of each, if the model holds"])
    left.set(xlabel="standard normal quantile", ylabel=plain(names[0]))

    right.plot(predictions, values, **marks)
    right.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    bins = np.array_split(np.argsort(predictions), np.clip(count // _ROWS_A_BIN, 1, _MOST_BINS))
    if len(bins) > 2:
        means = np.array([(predictions[rows].mean(), values[rows].mean()) for rows in bins])
        legend(right, right.plot(*means.T, color=COLOURS[1], linewidth=1.5), ["local mean"])
    right.set(xlabel=plain(names[1]), ylabel=plain(names[0]))
    return drawn
