"""Standard errors of anything that is computed from the chains, by leaving out a group of them at a time.

A replicated array has the estimate from all the chains in its first row, and one without each group in the others.
"""

import numpy as np

from inlavb._types import Array

GROUPS = 16


def replicated(groups: Array) -> Array:
    """From each group's mean."""
    count = len(groups)
    whole = groups.mean(axis=0, keepdims=True)
    return np.concatenate([whole, (count * whole - groups) / (count - 1)])


def standard_error(replicates: Array) -> Array:
    return np.sqrt(len(replicates) - 2) * replicates[1:].std(axis=0)
