"""The integrals of each row's likelihood against its cavity, by θ and row.

With z in posterior sds from the mean, the row's site is pull · z − ½ leverage · z², and the cavity is the standard
normal over it, with a cubic for its skewness. The cavity times the true likelihood is then close to the standard
normal, so a few Gauss–Hermite nodes serve most rows. A row takes the first rule that would integrate its site well
enough, and moves on if its log-likelihood proves too far from a quadratic. The last is a long grid.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from inlavb._distributions.base import normal_rule
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._linalg.compiled import packed
from inlavb._results.assessment.line_loops import LEAST_PRECISION, new_table, sum_nodes
from inlavb._results.assessment.lines import Lines
from inlavb._types import Array

_RULE_SIZES = (5, 9, 15)
_TOLERANCE = 1e-4  # Of a rule's error for a row's site, at its worst θ.
_PIT_TOLERANCE = 1e-7  # The same for its cavity, whose far tails a quantile residual reads.
# For each rule, the most that the squares of a log-likelihood's third and fourth Hermite terms may add up to, averaged
# over θ. Errors are then about 1e-4, and seldom over 0.002.
_ROUGHNESS = (7e-5, 4e-3, 1.5e-2)
_LIKELY_ROUGH = 0.04  # Leverage times sd, in the family's units, at which a Poisson row would fail the first rule.
_LEAST_SHARE = 0.2  # Of an even one, for a light θ in that average. Leaving out an outlier can make it heavy.
_STEP = 0.2  # Of the long grid, which is 2 sinh of an even one.
_WIDE = 1.5  # An sd, in the family's units, from which the step is halved.
_REACH = 8  # Of the long grid, in the cavity's sds.
_FARTHEST = 1e5
_NUMBERS_AT_ONCE = 60_000

# What a PIT averages in place of the cdf, from some rows, their cdf and their log density.
Level = Callable[[Array, Array, Array], Array]


class Integrals(NamedTuple):
    """By θ and row, with ℓ the row's log-likelihood: E ℓ, Var ℓ, log E exp ℓ, log CPO and PIT.

    The log CPO is NaN where the cavity is improper, or lost to rounding.
    """

    mean: Array
    variance: Array
    log_mean: Array
    log_cpo: Array
    pit: Array


def plain_level(rows: Array, cdf: Array, log_density: Array) -> Array:
    return cdf


def of_quadratic(lines: Lines) -> Integrals:
    """In closed form, for a normal cavity and a likelihood that is its own site. There is no PIT."""
    mean, variance, slope, weight = lines.sites
    value = lines.log_density(np.arange(mean.shape[1]), mean)
    variance = np.maximum(variance, 0)
    leverage = weight * variance
    square = slope * slope * variance
    remaining = np.where(1 - leverage > LEAST_PRECISION, 1 - leverage, np.nan)
    log_mean = value + (square / (1 + leverage) - np.log(1 + leverage)) / 2
    log_cpo = value - (square / remaining - np.log(remaining)) / 2
    return Integrals(value - leverage / 2, square + leverage**2 / 2, log_mean, log_cpo, np.ones(mean.shape))


def by_quadrature(lines: Lines, weights: Array, skewness: Array, unit: float, level: Level | None) -> Integrals:
    """`weights` are those of the θ. Without a `level` there is no PIT."""
    mean, variance, slope, weight = lines.sites
    sd = np.sqrt(np.maximum(variance, 0))
    leverage = packed(weight * sd * sd)
    pull = packed(slope * sd)
    found = np.empty((6, *mean.shape))

    def integrate(rule: Array, rows: Array) -> None:
        table = new_table(len(rule))
        for part in chunks(len(rows), _NUMBERS_AT_ONCE / (len(rule) * len(mean))):
            some = rows[part]
            centres, sds = mean.take(some, axis=1), sd.take(some, axis=1)
            numbers = rule[:, :1, None] * sds
            numbers += centres
            logs = packed(lines.log_density(some, numbers))
            levels = logs[:0]
            if level is not None:
                span = 100 * unit + 10 * sds  # Far out, a family's cdf may overflow where it has long been constant.
                levels = packed(level(some, lines.cdf(some, np.clip(numbers, centres - span, centres + span)), logs))
            assert logs.shape == numbers.shape and levels.shape[1:] == logs.shape[1:]  # The kernel checks no bounds.
            sum_nodes(rule, some, leverage, pull, skewness, logs, levels, table, found)

    shares = weights / weights.sum() + _LEAST_SHARE / len(weights)
    widest = sd.max(axis=0)
    greatest = np.abs(leverage).max(axis=0)
    rungs = _first_rungs(greatest, np.abs(pull).max(axis=0), level is not None)
    rungs[(rungs == 0) & (greatest * widest > _LIKELY_ROUGH * unit)] = 1
    for rung, size in enumerate(_RULE_SIZES):
        rows = np.flatnonzero(rungs == rung)
        if len(rows):
            integrate(_hermite_rule(size), rows)
            rungs[rows] = np.maximum(rung, np.searchsorted(_ROUGHNESS, shares @ found[5].take(rows, axis=1)))
    for step, among in ((_STEP, ~(widest > _WIDE * unit)), (_STEP / 2, widest > _WIDE * unit)):
        rows = np.flatnonzero(among & (rungs == len(_RULE_SIZES)))
        if len(rows):
            integrate(_long_rule(leverage[:, rows], pull[:, rows], step), rows)

    if lines.spare is not None:
        found[1] += lines.spare
        found[2] += lines.spare / 2
        found[3] -= lines.spare / 2
    return Integrals(*found[:5])


def _first_rungs(leverage: Array, pull: Array, with_pit: bool) -> Array:
    """Each row's first rule, from the greatest size of its site's terms.

    For exp(bz − ½az²), n nodes leave about 2 ((|a| + e b² / 2n) / (2 + a))ⁿ. A PIT takes the site away, so a < 0.
    """
    room = np.maximum(2 - leverage, 0) if with_pit else 2 + np.minimum(leverage, 1)
    tolerance = _PIT_TOLERANCE if with_pit else _TOLERANCE
    rungs = np.zeros(len(pull), int)
    for size in _RULE_SIZES:
        rungs += ~(leverage + math.e * pull**2 / (2 * size) < room * (tolerance / 2) ** (1 / size))
    return rungs


@cache
def _hermite_rule(size: int) -> Array:
    nodes, weights = normal_rule(size)
    terms = hermevander(nodes, 4)[:, 3:] / np.sqrt([6, 24])
    return packed(np.c_[nodes, np.log(weights * np.sqrt(2 * np.pi)) + nodes**2 / 2, weights[:, None] * terms])


def _long_rule(leverage: Array, pull: Array, step: float) -> Array:
    """It is fine on the posterior and reaches across the cavity, which may be far wider."""
    remaining = np.maximum(1 - leverage, LEAST_PRECISION)
    reach = np.abs(pull) / remaining + _REACH / np.sqrt(np.minimum(remaining, 1))
    half = int(np.ceil(np.arcsinh(min(np.nanmax(reach, initial=_REACH), _FARTHEST) / 2) / step))
    steps = step * np.arange(-half, half + 1)
    return packed(np.c_[2 * np.sinh(steps), np.log(2 * step * np.cosh(steps)), np.zeros((len(steps), 2))])
