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
