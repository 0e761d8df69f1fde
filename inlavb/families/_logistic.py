"""The logistic likelihood of counts as one kernel, since quadrature spends most of its time here."""

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import scalar_exp, scalar_log1p
from inlavb._types import Array
from inlavb.families._calculus import Terms


def logistic_counts(successes: Array | float, failures: Array | float, z: Array, order: int) -> Terms:
    """successes · log p + failures · log(1 − p), where z = logit p, and its derivatives in z up to `order`."""
    shape = np.broadcast(successes, failures, z).shape
    if z.shape != shape:
        z = np.broadcast_to(z, shape)
    # The counts are spelt out only along the last axes, and repeat along the others.
    axes = max(getattr(successes, "ndim", 1), getattr(failures, "ndim", 1), 1)
    counts = np.empty((2, *shape[-axes:]))
    counts[0] = successes
    counts[1] = failures
    terms = np.empty((order + 1, *shape))
    if terms.size:
        _fill(counts.reshape(2, -1), packed(z).reshape(-1), terms.reshape(order + 1, -1))
    return list(terms)


@kernel
def _fill(counts: Array, z: Array, terms: Array) -> None:
    """Short loops keep the processor from waiting on one long chain of products."""
    period, order = counts.shape[1], len(terms) - 1
    for first in range(0, len(z), period):
        for start in range(0, period, 1024):  # So many rows stay in the cache from one loop to the next.
            length = min(period - start, 1024)
            successes, failures = pointer(counts, start), pointer(counts, period + start)
            logits, value = pointer(z, first + start), pointer(terms, first + start)
            score, second, third = pointer(value, len(z)), pointer(value, 2 * len(z)), pointer(value, 3 * len(z))
            for row in range(length):
                value[row] = scalar_exp(-abs(logits[row]))
            # Counting from the likelier outcome leaves nothing to cancel in either tail.
            for row in range(length if order else 0):
                success, failure = successes[row], failures[row]
                count, sign = (success, -1.0) if logits[row] < 0 else (-failure, 1.0)
                likelier = 1 / (1 + value[row])
                rarer = value[row] * likelier
                expected = (success + failure) * rarer
                score[row] = count + sign * expected
                if order > 1:
                    second[row] = -expected * likelier
                    if order > 2:
                        third[row] = sign * expected * likelier * (likelier - rarer)
            for row in range(length):
                success, failure = successes[row], failures[row]
                linear = (success if logits[row] < 0 else -failure) * logits[row]
                value[row] = linear - (success + failure) * scalar_log1p(value[row])


def logistic_between(passed: Array, missed: Array, order: int) -> Terms:
    """log expit(passed) + log expit(−missed), and its derivatives as both move together. Either may be infinite."""
    assert passed.shape == missed.shape  # The kernel checks no bounds.
    terms = np.empty((order + 1, *passed.shape))
    _fill_between(packed(passed).reshape(-1), packed(missed).reshape(-1), terms.reshape(order + 1, passed.size))
    return list(terms)


@kernel
def _fill_between(passed: Array, missed: Array, terms: Array) -> None:
    """One logarithm serves both factors."""
    count, order = len(passed), len(terms) - 1
    spare = np.empty(1024)
    for start in range(0, count, len(spare)):
        length = min(count - start, len(spare))
        lows, highs, value, other = (
            pointer(passed, start),
            pointer(missed, start),
            pointer(terms, start),
            pointer(spare, 0),
        )
        score, second, third = pointer(value, count), pointer(value, 2 * count), pointer(value, 3 * count)
        for row in range(length):
            value[row] = scalar_exp(-abs(lows[row]))
        for row in range(length):
            other[row] = scalar_exp(-abs(highs[row]))
        for row in range(length if order else 0):
            low_likelier, high_likelier = 1 / (1 + value[row]), 1 / (1 + other[row])
            low_rarer, high_rarer = value[row] * low_likelier, other[row] * high_likelier
            low_sign, high_sign = 1.0 if lows[row] < 0 else -1.0, 1.0 if highs[row] < 0 else -1.0
            failing = low_likelier if low_sign > 0 else low_rarer
            score[row] = failing - (high_rarer if high_sign > 0 else high_likelier)
            if order > 1:
                low_bend, high_bend = low_rarer * low_likelier, high_rarer * high_likelier
                second[row] = -low_bend - high_bend
                if order > 2:
                    low_turn = low_sign * low_bend * (low_likelier - low_rarer)
                    third[row] = -low_turn - high_sign * high_bend * (high_likelier - high_rarer)
        for row in range(length):
            low, high, odds = lows[row], highs[row], value[row]
            linear = (low if low < 0 else 0.0) - (high if high > 0 else 0.0)
            value[row] = linear - scalar_log1p(odds + other[row] + odds * other[row])
