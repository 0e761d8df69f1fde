"""The logistic likelihood of counts as one loop, since quadrature spends most of its time here.

The C library's exp and log1p take one number at a time. Their series let the compiler take several.
"""

import math

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._types import Array
from inlavb.families._calculus import Terms

# Highest power first, and long enough for every digit: of exp(r) for |r| ≤ ½ log 2, and of artanh(s) / s for s ≤ ⅓.
_EXP_SERIES = np.array([1 / math.factorial(power) for power in reversed(range(14))])
_ARTANH_SERIES = np.array([1 / (2 * power + 1) for power in reversed(range(16))])
_LOG_TWO = math.log(2)
_UNDERFLOW = 708.0  # Beyond it exp(−x) is no longer a normal number, and counts as 0.


def logistic_counts(successes: Array | float, failures: Array | float, z: Array, order: int) -> Terms:
    """successes · log p + failures · log(1 − p), where z = logit p, and its derivatives in z up to `order`."""
    shape = np.broadcast(successes, failures, z).shape
    if z.shape != shape:
        z = np.broadcast_to(z, shape)
    # The counts are spelt out only along the last axes, and repeat along the others.
    counts = np.empty((2, *shape[-max(np.ndim(successes), np.ndim(failures), 1) :]))
    counts[0], counts[1] = successes, failures
    terms = np.empty((order + 1, *shape))
    if terms.size:
        _fill(counts.reshape(2, -1), packed(z).reshape(-1), terms.reshape(order + 1, -1))
    return list(terms)


@kernel
def _fill(counts: Array, z: Array, terms: Array) -> None:
    """Short loops, and series summed as two halves, keep the processor from waiting on one long chain of products."""
    period, order = counts.shape[1], len(terms) - 1
    successes, failures = pointer(counts, 0), pointer(counts, period)
    for first in range(0, len(z), period):
        logits, value, score = pointer(z, first), pointer(terms, first), pointer(terms, len(z) + first)
        second, third = pointer(terms, 2 * len(z) + first), pointer(terms, 3 * len(z) + first)
        for row in range(period):
            size = abs(logits[row])
            bounded = size if size < _UNDERFLOW else _UNDERFLOW
            halvings = np.int32(bounded / _LOG_TWO + 0.5)
            rest, even, odd = np.float64(halvings) * _LOG_TWO - bounded, 0.0, 0.0
            for power in range(0, len(_EXP_SERIES), 2):
                odd, even = odd * rest**2 + _EXP_SERIES[power], even * rest**2 + _EXP_SERIES[power + 1]
            odds = (even + rest * odd) * np.int64((1023 - halvings) << 52).view(np.float64)
            value[row] = odds if size < _UNDERFLOW else 0.0 if size >= _UNDERFLOW else np.nan
        # Counting from the likelier outcome leaves nothing to cancel in either tail.
        for row in range(period if order else 0):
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
        for row in range(period):
            success, failure = successes[row], failures[row]
            ratio, even, odd = value[row] / (2 + value[row]), 0.0, 0.0  # log(1 + odds) = 2 artanh(ratio)
            for power in range(0, len(_ARTANH_SERIES), 2):
                odd, even = odd * ratio**4 + _ARTANH_SERIES[power], even * ratio**4 + _ARTANH_SERIES[power + 1]
            linear = (success if logits[row] < 0 else -failure) * logits[row]
            value[row] = linear - 2 * (success + failure) * ratio * (even + ratio**2 * odd)
