"""Compiled loops over a mixture's components: its moments, quantiles and mode."""

from typing import NamedTuple

import numpy as np

from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array

# Abramowitz and Stegun's 26.2.17 gives the normal tail from the density, to within 8e-8, in a tenth of erfc's time.
_TAIL_SCALE, _TAIL = 0.2316419, (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)


class Parts(NamedTuple):
    """`mean` and `sd` have a row for each weight. The next three have fewer, and `anchors` says which each uses."""

    weights: Array
    mean: Array
    sd: Array
    skewness: Array
    variation: Array
    spread: Array
    anchors: Array


@kernel
def kurtosis(skewness: float) -> float:
    """A lognormal's excess kurtosis, to the fourth power of its skewness."""
    square = skewness * skewness
    return square * (16 / 9 + square / 19)


@kernel
def moments(parts: Parts, found: Array) -> None:
    """Rows of zeros become the mean, sd and skewness, the kurtosis beyond that of one such component, and the shares
    of the variance and of the skewness that lie between components."""
    count = found.shape[1]
    mean, within, own_third, fourth, between, third = found[0], found[1], found[2], found[3], found[4], found[5]
    for part in range(len(parts.weights)):
        means, weight = pointer(parts.mean, part * count), parts.weights[part]
        for target in range(count):
            mean[target] += weight * means[target]
    for part in range(len(parts.weights)):
        means, sds = pointer(parts.mean, part * count), pointer(parts.sd, part * count)
        skewness, weight = pointer(parts.skewness, parts.anchors[part] * count), parts.weights[part]
        for target in range(count):
            gap, variance = means[target] - mean[target], sds[target] * sds[target]
            square, cube = gap * gap, skewness[target] * variance * sds[target]
            within[target] += weight * variance
            between[target] += weight * square
            third[target] += weight * gap * (square + 3 * variance)
            own_third[target] += weight * cube
            own_fourth = (3 + kurtosis(skewness[target])) * variance * variance
            fourth[target] += weight * (square * (square + 6 * variance) + 4 * gap * cube + own_fourth)
    for target in range(count):
        variance = within[target] + between[target]
        within[target] = sd = np.sqrt(variance)
        third[target] /= variance * sd
        own_third[target] = third[target] + own_third[target] / (variance * sd)
        fourth[target] = fourth[target] / (variance * variance) - 3 - kurtosis(own_third[target])
        between[target] /= variance


@kernel
def _gather(parts: Parts, target: int, own: Array) -> None:
    """One target's components, as their means, rates and spreads."""
    for part in range(len(parts.weights)):
        anchor = parts.anchors[part]
        own[0, part], own[2, part] = parts.mean[part, target], parts.spread[anchor, target]
        own[1, part] = parts.variation[anchor, target] / parts.sd[part, target]


@kernel
def _evaluate(weights: Array, own: Array, value: float) -> tuple[float, float, float, float, float]:
    """The cdf and density at a value, and the log density's slope, its components' stiffness, and its own."""
    below = density = gradient = stiffness = square = 0.0
    for part in range(len(weights)):
        rate, spread = own[1, part], own[2, part]
        ratio = max(1 + rate * (value - own[0, part]), 1e-12)
        score, slope = np.log(ratio) / spread + spread / 2, rate / (spread * ratio)
        normal = weights[part] * np.exp(-0.5 * score * score) / np.sqrt(2 * np.pi)
        step, tail = 1 / (1 + _TAIL_SCALE * abs(score)), 0.0
        for coefficient in _TAIL:
            tail = (tail + coefficient) * step
        below += normal * tail if score < 0 else weights[part] - normal * tail
        share, rise = normal * slope, -(score + spread) * slope
        density += share
        gradient += share * rise
        stiffness += share * slope * slope
        square += share * rise * rise
    gradient /= density
    return below, density, gradient, stiffness / density, (stiffness - square) / density + gradient * gradient


@kernel
def refine_quantiles(parts: Parts, targets: Array, levels: Array, scores: Array, sd: Array, guesses: Array) -> None:
    """Newton's method on the logit scale, where a cdf is nearly straight, kept within a bracket."""
    own = np.empty((3, len(parts.weights)))
    for target in targets:
        _gather(parts, target, own)
        for level in range(len(levels)):
            low, high, known, rise = np.inf, -np.inf, 0.0, 0.0
            for part in range(len(parts.weights)):
                if own[2, part] != known:
                    known, rise = own[2, part], np.expm1(own[2, part] * (scores[level] - own[2, part] / 2))
                low, high = min(low, own[0, part] + rise / own[1, part]), max(high, own[0, part] + rise / own[1, part])
            guess = min(max(guesses[level, target], low), high)
            for _ in range(60):
                below, density = _evaluate(parts.weights, own, guess)[:2]
                gap = np.log(levels[level] * (1 - below) / (below * (1 - levels[level])))
                low, high = (guess, high) if below < levels[level] else (low, guess)
                newton = guess + gap * below * (1 - below) / density
                guess = newton if low <= newton <= high else (low + high) / 2
                if (guess == newton and abs(gap) < 0.03) or not high - low > 1e-6 * sd[target]:
                    break
            guesses[level, target] = guess


@kernel
def climb(parts: Parts, targets: Array, steps: int, state: Array) -> None:
    """Take up to `steps` towards the peak of each target's log density less `tilt` times the value.

    The rows of `state` are the place, its bracket, the tilt, the components' sd there, and the last step over it.
    """
    own = np.empty((3, len(parts.weights)))
    place, low, high, tilt, width, moved = state[0], state[1], state[2], state[3], state[4], state[5]
    for target in targets:
        _gather(parts, target, own)
        for _ in range(steps):
            gradient, stiffness, bend = _evaluate(parts.weights, own, place[target])[2:]
            # On a shoulder the curvature says nothing of where the peak is, so the step there is a whole sd.
            step, reach = (gradient - tilt[target]) / max(bend, 1e-6 * stiffness), 1 / np.sqrt(stiffness)
            moved[target], here = 0, place[target]
            if np.isfinite(step * reach):
                low[target], high[target] = (here, high[target]) if step > 0 else (low[target], here)
                longest = min(reach, (high[target] - low[target]) / 2)  # Longer steps can circle a spike for ever.
                new = here + min(max(step, -longest), longest)
                place[target], width[target], moved[target] = new, reach, abs(new - here) / reach
            if moved[target] < 0.02:
                break
