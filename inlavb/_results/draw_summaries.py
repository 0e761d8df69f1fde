"""Tables from draws."""

import numpy as np
from scipy import special

from inlavb._distributions.marginal import LEVELS
from inlavb._types import Array

_SCORES = np.linspace(-2.4, 2.4, 25)


@np.errstate(invalid="ignore")  # A time is infinite if the event never comes.
def summarise(draws: Array) -> Array:
    """The standard columns for draws by rows. Quantiles and modes are among the draws, so counts stay whole."""
    ordered = np.ascontiguousarray(draws.T)
    ordered.sort(axis=1)
    quantiles = ordered[:, (LEVELS * len(draws)).astype(int)]
    mean = ordered.mean(axis=1)
    sd = np.where(np.isinf(mean), np.inf, ordered.std(axis=1, ddof=1))
    return np.column_stack([mean, sd, quantiles, _modes(ordered)])


def _modes(ordered: Array) -> Array:
    """The commonest value where many tie. Elsewhere the log slope of quantiles in normal scores is nearly a cubic."""
    count = ordered.shape[1]
    gaps = np.diff(ordered[:, (special.ndtr(_SCORES) * count).astype(int)], axis=1)
    tied = np.asarray(~((gaps > 0) & np.isfinite(gaps)).all(axis=1))
    middles, fine = (_SCORES[1:] + _SCORES[:-1]) / 2, np.linspace(-3, 3, 301)
    trust = np.exp(-(middles**2) / 4)
    smoother = np.vander(fine, 4) @ np.linalg.pinv(np.vander(middles, 4) * trust[:, None]) * trust
    logs = np.log(np.where(tied[:, None], 1, gaps))
    smooth = logs @ smoother.T
    # A density with a pole is no such cubic, and its peak stands out without smoothing.
    misfit = np.average((logs - smooth[:, np.searchsorted(fine, middles)]) ** 2, axis=1, weights=trust**2)
    rough = middles[np.argmin(logs + middles**2 / 2, axis=1)]
    best = np.where(misfit > 100 / count + 0.005, rough, fine[np.argmin(smooth + fine**2 / 2, axis=1)])
    places = (special.ndtr(best) * count).astype(int)
    if tied.any():
        steps = np.arange(count, dtype=np.int32)
        starts = np.maximum.accumulate((ordered[tied, 1:] != ordered[tied, :-1]) * steps[1:], axis=1)
        places[tied] = np.argmax(steps[1:] - starts, axis=1) + 1
    return ordered[np.arange(len(ordered)), places]
