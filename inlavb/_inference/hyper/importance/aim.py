"""Where to draw scores from: a mixture that follows the posterior as that becomes known, with arms along its ridges."""

import numpy as np

from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import Proposal, fit_proposal, systematic
from inlavb._inference.hyper.importance.ridges import Outline
from inlavb._inference.hyper.importance.scores import Scores

_WIDENING = 1.5  # Over the dimension. More draws in the tails halve the error at the ends of intervals.
_ARM_SHARE = 0.25
_UNDERCOVERED = 1.5  # A log weight, over that at the mode, from which a stretch of a ridge gets draws of its own.
_FITTED_DRAWS = 190  # For each part that the mixture may have.


class Aim:
    """`core` is the mixture as it was fitted."""

    def __init__(self, outline: Outline, scores: Scores) -> None:
        self.core = Proposal.of(np.zeros((1, len(outline.marginals))), outline.correlation[None])
        self._arms = _arms(outline, scores, self.core)

    @property
    def proposal(self) -> Proposal:
        wide = self.core.widened(1 + _WIDENING / self.core.size)
        return wide if self._arms is None else wide.joined(self._arms, _ARM_SHARE)

    @property
    def numbers_a_part(self) -> int:
        return self.core.size * (self.core.size + 3) // 2

    def follow(self, found: Estimate, most_parts: int) -> None:
        # Capped masses keep a few points from taking the fit over.
        masses = np.maximum(found.masses, 0)
        masses = np.minimum(masses, np.sort(masses)[-3 * self.core.size]) + 1e-300
        places, repeats = np.unique(
            systematic(masses, max(_FITTED_DRAWS * most_parts, 20 * self.numbers_a_part)), return_counts=True
        )
        effective = repeats.sum() ** 2 / np.sum(repeats**2)
        parts = int(np.clip(effective / (2 * self.numbers_a_part), 1, most_parts))
        self.core = fit_proposal(found.scores[places], repeats.astype(float), parts)


def _arms(outline: Outline, scores: Scores, core: Proposal) -> Proposal | None:
    """Normal pieces along the ridges that the core would seldom reach. A fitted mixture would lose so thin an arm."""
    if not outline.stretches:
        return None
    centres = scores.of_theta(np.array([stretch.centre for stretch in outline.stretches]))
    slopes = scores.slopes(centres)
    covariances = np.array([stretch.covariance for stretch in outline.stretches])
    covariances /= slopes[:, :, None] * slopes[:, None]
    heights = np.array([stretch.log_density for stretch in outline.stretches]) + np.log(slopes).sum(axis=1)
    log_weights = heights - core.log_density(centres)
    origin = np.zeros((1, core.size))
    at_mode = outline.starts[0].log_density + np.log(scores.slopes(origin)).sum() - core.log_density(origin)[0]
    needed = log_weights > at_mode + _UNDERCOVERED
    if not needed.any():
        return None
    # A flat direction's curvature is tiny, but no score goes far.
    bounded = np.linalg.inv(np.linalg.inv(covariances[needed]) + np.eye(core.size) / 2)
    return Proposal.of(centres[needed], bounded)
