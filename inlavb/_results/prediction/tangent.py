"""Sums over very many rows, from a few draws in full.

Such a sum is nearly linear in the field: Σ wᵢ g(ηᵢ) ≈ a constant + Σ wᵢ g′(η̄ᵢ) aᵢᵀx, which costs nothing in rows. A
pilot of draws shows how the sum follows that tangent, as a cubic, and how much is left over.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from inlavb._inference.posteriors.base import Draws
from inlavb._results.prediction.joint import JointRows
from inlavb._types import Array
from inlavb.families._base import hooks

_PILOT = 40  # Draws.
_MOST_GROUPS = 20  # Each takes a pass over the rows.
_MOST_LEFT = 0.25  # The sd of what the pilot leaves over, in the sum's. Its mean is then good to 0.04 sd.
_STEP = 1e-4  # In η, for the inverse link's slope.


def by_tangent(
    joint: JointRows, draws: Draws, shares: sparse.csr_array, scale: str, exact: Callable[[Draws], Array]
) -> Array | None:
    """By draw and group, or None where the sums are not nearly linear. `exact` gives them in full for some draws."""
    count, groups = len(draws.theta), shares.shape[0]
    if scale not in ("response", "link") or not joint.is_linear or groups > _MOST_GROUPS or count < 2 * _PILOT:
        return None
    design = joint.targets.design
    slopes = np.ones(len(design))
    if scale == "response":
        inverse = hooks(joint.predictor.family).link.inverse
        eta = design.predictor(draws.fields.mean(axis=0, keepdims=True))[0]
        slopes = (inverse(eta + _STEP) - inverse(eta - _STEP)) / (2 * _STEP)
    tangents = draws.fields @ design.transpose(shares.toarray() * slopes).T
    sds = tangents.std(axis=0)
    if not (np.isfinite(sds) & (sds > 0)).all():
        return None
    scores = (tangents - tangents.mean(axis=0)) / sds

    # Draws may come in θ's order, so the pilot spans them. It holds the extremes, so that nothing is extrapolated.
    pilot = np.unique(
        np.r_[np.linspace(0, count - 1, _PILOT).astype(int), scores.argmin(axis=0), scores.argmax(axis=0)]
    )
    found = np.empty((count, groups))
    for group, sums in enumerate(exact(draws.take(pilot)).T):
        if not np.isfinite(sums).all():
            return None
        powers = np.vander(scores[:, group], 4)
        smooth = powers @ np.linalg.lstsq(powers[pilot], sums)[0]
        left = (sums - smooth[pilot]) * np.sqrt(len(pilot) / (len(pilot) - powers.shape[1]))
        if not left.std() < _MOST_LEFT * smooth.std():
            return None
        found[:, group] = smooth + np.resize(left, count)
    return found
