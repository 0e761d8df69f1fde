"""Compiled loops over a mixture's components: its moments, quantiles and mode. `mixture.py` defines a component."""

from typing import NamedTuple

import numpy as np

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.elementary import scalar_exp, scalar_expm1, scalar_log, scalar_log1p
from inlavb._types import Array

MOST_SKEWNESS = 1.6  # Beyond this the bounded side of a lognormal comes within 2.2 sds of its mean.
LEAST_RATIO = 1e-12  # It keeps a score finite beyond the lognormal's bound.
MOST_CLIMBS = 30
MODE_REACH = 3.3  # In sds from the median. It holds about the central 99.9%, where `Marginal` seeks a mode too.
SETTLED = 0.02  # A last step towards the mode, in the components' sds.
_LEAST_VARIATION = 1e-7  # A normal in all but name, which avoids 0 / 0.
_HARD = 0.25  # An excess kurtosis, or a share of variance or skewness between components, that one cannot mimic.
_FARTHEST = 12.0  # Sds. Beyond the last node of a normal component.
_LARGEST = 1e150  # Its square is finite.
_AT_ONCE = 256  # Targets.
_ROOT_TWO_PI = (2 * np.pi) ** 0.5

# Abramowitz and Stegun's 26.2.17 gives the normal tail from the density, to within 8e-8, in a tenth of erfc's time.
_TAIL_SCALE, _TAIL = 0.2316419, (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)


class Parts(NamedTuple):
    """`mean` and `sd` have a row for each weight. `skewness` has fewer, and `anchors` says which each uses."""

    weights: Array
    mean: Array
    sd: Array
    skewness: Array
    anchors: Array


@kernel
def _limited(skewness: float) -> float:
    return min(max(skewness, -MOST_SKEWNESS), MOST_SKEWNESS)


@kernel
def _floored(sd: float, mean: float) -> float:
    """No less than the mean's rounding error, and enough for sd⁴ not to underflow."""
    return max(sd, 1e-15 * abs(mean) + 1e-70)


@kernel
def _shape(skewness: float) -> tuple[float, float]:
    """The variation, by Newton's method for v³ + 3v = skewness, and the spread."""
    skewness = _limited(skewness)
    variation = skewness / (3 + skewness * skewness / 10)
    for _ in range(3):
        variation = (2 * variation * variation * variation + skewness) / (3 * variation * variation + 3)
    variation = _LEAST_VARIATION if abs(variation) < _LEAST_VARIATION else variation
    spread = np.sqrt(scalar_log1p(variation * variation))
    return variation, -spread if variation < 0 else spread


@kernel
def shapes(skewness: Array, variation: Array, spread: Array) -> None:
    for place in range(len(skewness)):
        variation[place], spread[place] = _shape(skewness[place])


@kernel
def _kurtosis(skewness: float) -> float:
    """A lognormal's excess kurtosis, to the fourth power of its skewness."""
    square = skewness * skewness
    return square * (16 / 9 + square / 19)


@kernel
def _add_moments(parts: Parts, first: int, count: int, sums: Array) -> None:
    """For some targets: the mean, the variances within and between components, the same third moments, the fourth."""
    total = parts.mean.shape[1]
    mean, within, between = pointer(sums, 0), pointer(sums, _AT_ONCE), pointer(sums, 2 * _AT_ONCE)
    own_third, third, fourth = pointer(sums, 3 * _AT_ONCE), pointer(sums, 4 * _AT_ONCE), pointer(sums, 5 * _AT_ONCE)
    for place in range(6 * _AT_ONCE):
        mean[place] = 0.0
    for part in range(len(parts.weights)):
        means, weight = pointer(parts.mean, part * total + first), parts.weights[part]
        for target in range(count):
            mean[target] += weight * means[target]
    for part in range(len(parts.weights)):
        means, sds = pointer(parts.mean, part * total + first), pointer(parts.sd, part * total + first)
        skews, weight = pointer(parts.skewness, parts.anchors[part] * total + first), parts.weights[part]
        for target in range(count):
            gap = means[target] - mean[target]
            sd = _floored(sds[target], means[target])
            skewness = _limited(skews[target])
            square, variance = gap * gap, sd * sd
            cube = skewness * variance * sd
            within[target] += weight * variance
            between[target] += weight * square
            own_third[target] += weight * cube
            third[target] += weight * gap * (square + 3 * variance)
            own_fourth = (3 + _kurtosis(skewness)) * variance * variance
            fourth[target] += weight * (square * (square + 6 * variance) + 4 * gap * cube + own_fourth)


@kernel
def summarise(parts: Parts, levels: Array, scores: Array, with_modes: bool, table: Array, more: Array) -> None:
    """Each target's row of the standard columns, and in `more` its skewness, sd within components, and if it is hard.

    Most mixtures are, to within about 0.01 sd, the one component with their first three moments, once Cornish and
    Fisher's term sd · kurtosis · (z³ − 3z) / 24 is added. Only the hard ones are summed over their components.
    """
    sums, own = np.empty((6, _AT_ONCE)), np.empty((7, (len(parts.weights) + 3) // 4 * 4))
    shaped, state = np.empty((3, len(parts.skewness))), np.empty(6)
    _prepare(parts, own)
    for first in range(0, len(table), _AT_ONCE):
        count = min(_AT_ONCE, len(table) - first)
        _add_moments(parts, first, count, sums)
        for place in range(count):
            target, mean, variance = first + place, sums[0, place], sums[1, place] + sums[2, place]
            sd = np.sqrt(variance)
            skewness_between = sums[4, place] / (variance * sd)
            skewness = skewness_between + sums[3, place] / (variance * sd)
            kurtosis = sums[5, place] / (variance * variance) - 3 - _kurtosis(skewness)
            hard = abs(kurtosis) > _HARD or abs(skewness_between) > _HARD or sums[2, place] > _HARD * variance
            variation, spread = _shape(skewness)
            kurtosis = min(max(kurtosis, -1.0), 2.0)  # Beyond, the series is too wild even for a first guess.
            if hard:
                _gather(parts, target, shaped, own)
            for level in range(len(levels)):
                score = scores[level]
                value = mean + sd / variation * scalar_expm1(spread * (score - spread / 2))
                value += sd * kurtosis * score * (score * score - 3) / 24
                if hard:
                    value = _quantile(parts, shaped, own, levels[level], score, value, sd)
                table[target, 2 + level] = value
            within = np.sqrt(sums[1, place])
            mode = mean + sd / variation * scalar_expm1(-1.5 * spread * spread)
            if hard and with_modes:
                median = table[target, 3]
                state[0], state[1], state[2] = median, median - MODE_REACH * within, median + MODE_REACH * within
                state[3] = 0.0
                _climb(own, MOST_CLIMBS, state)
                mode = state[0]
            table[target, 0], table[target, 1], table[target, 5] = mean, sd, mode
            more[0, target], more[1, target], more[2, target] = skewness, within, 1.0 if hard else 0.0


@kernel
def _prepare(parts: Parts, own: Array) -> None:
    """Room for one target's components, with their weights. Idle ones fill the last vector register."""
    for part in range(own.shape[1]):
        own[0, part], own[1, part], own[2, part], own[3, part] = 0.0, 0.0, 1.0, 1.0
        own[4, part] = parts.weights[part] if part < len(parts.weights) else 0.0


@kernel
def _gather(parts: Parts, target: int, shaped: Array, own: Array) -> None:
    """One target's anchors' variations and spreads, and its components' means, rates, spreads and their inverses."""
    for anchor in range(len(parts.skewness)):
        shaped[0, anchor], shaped[1, anchor] = _shape(parts.skewness[anchor, target])
    for part in range(len(parts.weights)):
        anchor, mean = parts.anchors[part], parts.mean[part, target]
        own[0, part] = mean
        own[1, part] = shaped[0, anchor] / _floored(parts.sd[part, target], mean)
        own[2, part] = shaped[1, anchor]
        own[3, part] = 1 / shaped[1, anchor]


@kernel
def _evaluate(own: Array, value: float) -> tuple[float, float, float, float, float]:
    """The cdf and density at a value, and the log density's slope, its components' stiffness, and its own."""
    below = density = gradient = stiffness = square = 0.0
    count = own.shape[1]
    means, rates, spreads = pointer(own, 0), pointer(own, count), pointer(own, 2 * count)
    inverses, masses = pointer(own, 3 * count), pointer(own, 4 * count)
    scores, slopes = pointer(own, 5 * count), pointer(own, 6 * count)
    for part in range(count):  # In one loop, the logarithm would keep the exponential waiting.
        ratio = max(1 + rates[part] * (value - means[part]), LEAST_RATIO)
        scores[part] = scalar_log(ratio) * inverses[part] + spreads[part] / 2
        slopes[part] = rates[part] * inverses[part] / ratio
    for part in range(count):
        score, slope = scores[part], slopes[part]
        normal = masses[part] * scalar_exp(-0.5 * score * score) / _ROOT_TWO_PI
        step = 1 / (1 + _TAIL_SCALE * abs(score))
        tail = normal * step * (_TAIL[4] + step * (_TAIL[3] + step * (_TAIL[2] + step * (_TAIL[1] + step * _TAIL[0]))))
        rest = masses[part] - tail
        below += tail if score < 0 else rest
        share, rise = normal * slope, -(score + spreads[part]) * slope
        density += share
        gradient += share * rise
        stiffness += share * slope * slope
        square += share * rise * rise
    gradient /= density
    return below, density, gradient, stiffness / density, (stiffness - square) / density + gradient * gradient


@kernel
def _quantile(parts: Parts, shaped: Array, own: Array, level: float, score: float, guess: float, sd: float) -> float:
    """Newton's method on the logit scale, where a cdf is nearly straight, kept between the components' quantiles."""
    for anchor in range(shaped.shape[1]):
        shaped[2, anchor] = scalar_expm1(shaped[1, anchor] * (score - shaped[1, anchor] / 2))
    low, high = np.inf, -np.inf
    for part in range(len(parts.weights)):
        value = own[0, part] + shaped[2, parts.anchors[part]] / own[1, part]
        low, high = min(low, value), max(high, value)
    guess = min(max(guess, low), high)
    for _ in range(60):
        below, density = _evaluate(own, guess)[:2]
        gap = np.log(level * (1 - below) / (below * (1 - level)))
        low, high = (guess, high) if below < level else (low, guess)
        newton = guess + gap * below * (1 - below) / density
        guess = newton if low <= newton <= high else (low + high) / 2
        if (guess == newton and abs(gap) < 0.03) or not high - low > 1e-6 * sd:
            break
    return guess


@kernel
def _climb(own: Array, steps: int, state: Array) -> None:
    """Take up to `steps` towards the peak of one target's log density less a tilt times the value.

    `state` has the place, its bracket, the tilt, the components' sd there, and the last step over that sd.
    """
    for _ in range(steps):
        here = state[0]
        gradient, stiffness, bend = _evaluate(own, here)[2:]
        # On a shoulder the curvature says nothing of where the peak is, so the step there is a whole sd.
        step, reach = (gradient - state[3]) / max(bend, 1e-6 * stiffness), 1 / np.sqrt(stiffness)
        state[5] = 0.0
        if np.isfinite(step * reach):
            state[1 if step > 0 else 2] = here
            longest = min(reach, (state[2] - state[1]) / 2)  # Longer steps can circle a spike for ever.
            state[0] = here + min(max(step, -longest), longest)
            state[4], state[5] = reach, abs(state[0] - here) / reach
        if state[5] < SETTLED:
            break


@kernel
def climb(parts: Parts, targets: Array, states: Array) -> None:
    """One step for each of some targets, which have a row of `states` each."""
    own, shaped = np.empty((7, (len(parts.weights) + 3) // 4 * 4)), np.empty((3, len(parts.skewness)))
    _prepare(parts, own)
    for target in targets:
        _gather(parts, target, shaped, own)
        _climb(own, 1, states[target])


@kernel
def fill_nodes(parts: Parts, targets: Array, scores: Array, values: Array) -> None:
    """By target, component and score. A skewed far tail is a guess, whose exponential has no mean, so it is cut."""
    count = len(scores)
    standard = np.empty((len(parts.skewness), count))
    for place in range(len(targets)):
        target = targets[place]
        for anchor in range(len(standard)):
            variation, spread = _shape(parts.skewness[anchor, target])
            own, given = pointer(standard, anchor * count), pointer(scores, 0)
            for node in range(count):
                value = scalar_expm1(spread * (given[node] - spread / 2)) / variation
                own[node] = min(max(value, -_FARTHEST), _FARTHEST)
        for part in range(len(parts.weights)):
            mean = parts.mean[part, target]
            sd = _floored(parts.sd[part, target], mean)
            out = pointer(values, (place * len(parts.weights) + part) * count)
            for node in range(count):
                out[node] = mean + sd * standard[parts.anchors[part], node]


@kernel
def mean_and_sd(values: Array, masses: Array, targets: Array, table: Array) -> None:
    """Of each row of `values`, into the first two columns of its target's row."""
    count, shares = len(masses), pointer(masses, 0)
    for place in range(len(targets)):
        own, mean, variance = pointer(values, place * count), 0.0, 0.0
        for node in range(count):
            mean += shares[node] * min(max(own[node], -_LARGEST), _LARGEST)
        for node in range(count):
            gap = min(max(own[node], -_LARGEST), _LARGEST) - mean
            variance += shares[node] * gap * gap
        table[targets[place], 0], table[targets[place], 1] = mean, np.sqrt(variance)
