"""Sites as the units of a coupled block.

A site's predictors are η and those of a few of its visits, the pivots, of which all its visits' logits are linear
functions. So a hundred visits with one covariate take three predictors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response
from inlavb.families._several import monomials
from inlavb.families._visits import RepeatedVisits, site_terms, state_terms

_DEPENDENT = 1e-10  # The share of a visit's row of the design that rounding could leave beside the pivots'.
_TERM_WORK = 12  # Nanoseconds for one derivative of one site.


@dataclass(frozen=True)
class Visits:
    """Tables of visits by sites. A site with fewer visits than the longest is filled with ones that have no trial."""

    rows: Array
    y: Array
    trials: Array

    @classmethod
    def of(cls, response: Response, sites: Array) -> "Visits":
        assert response.site is not None
        order = np.argsort(response.site, kind="stable")
        counts = np.bincount(response.site)
        places = np.arange(counts[sites].max())[:, None]
        real = places < counts[sites]
        rows = order[(np.cumsum(counts) - counts)[sites] + places * real]
        return cls(rows, response.y[rows] * real, response.trials[rows] * real)


class Sites:
    """`block.Units` for sites with equally many pivots.

    loadings: by predictor, visit and site, how the visit's logit moves with the predictor. Those on η are 0.
    rest: by visit and site, the logit where all the predictors are 0.
    """

    def __init__(
        self, family: RepeatedVisits, visits: Visits, places: Array, loadings: Array, rest: Array, start: Array
    ) -> None:
        self._visits = visits
        self._loadings = np.concatenate([np.zeros((1, *rest.shape)), loadings])
        self._rest = rest
        self.places = places
        self.owners = visits.rows[0]
        self.guess = np.zeros(places.shape)
        self.guess[0] = start[visits.rows].mean(axis=0)
        self.work = float(len(rest) * hooks(family).row_work + _TERM_WORK * len(monomials(len(places), 3)))

    @cached_property
    def _powers(self) -> list[Array]:
        """For each degree from 1, by derivative, visit and site, the product of its predictors' loadings."""
        return [self._loadings[monomials(len(self.places), degree)].prod(axis=1) for degree in (1, 2, 3)]

    def derivatives(self, family: RepeatedVisits, values: Values, predictors: Array, order: int) -> list[Array]:
        """By the chain rule, through the tilt t = η + Σ trials · log(1 − p)."""
        y, trials = self._visits.y, self._visits.trials
        size = len(predictors)
        logits = np.einsum("kjn,k...n->...jn", self._loadings, predictors) + self._rest
        misses = logistic_counts(0.0, trials, logits, order)
        outer = site_terms(family, y, trials, predictors[0] + misses[0].sum(axis=-2), order)
        inner = [np.einsum("mjn,...jn->m...n", power, miss) for power, miss in zip(self._powers, misses[1:])]

        tables = [(outer[0] + np.sum(y * logits, axis=-2))[None]]
        if order:
            slopes = inner[0]
            slopes[0] = 1
            counted = np.einsum("kjn,jn->kn", self._loadings, y)
            tables.append(outer[1] * slopes + np.expand_dims(counted, tuple(range(1, slopes.ndim - 1))))
        if order > 1:
            one, other = monomials(size, 2).T
            tables.append(outer[2] * slopes[one] * slopes[other] + outer[1] * inner[1])
        if order > 2:
            pair = np.zeros((size, size), np.intp)
            pair[one, other] = np.arange(len(one))
            low, middle, high = monomials(size, 3).T
            parted = [(low, middle, high), (middle, low, high), (high, low, middle)]
            mixed = sum(slopes[single] * inner[1][pair[first, second]] for single, first, second in parted)
            tables.append(
                outer[3] * slopes[low] * slopes[middle] * slopes[high] + outer[2] * mixed + outer[1] * inner[2]
            )
        for table, term in zip(tables, state_terms(family, predictors[0], order)):
            table[0] += term
        return tables

    def constant(self, family: RepeatedVisits, values: Values) -> float:
        return 0.0

    def expected(self, family: RepeatedVisits, values: Values, means: Array, root: Array, order: int) -> None:
        return None


def group_sites(family: RepeatedVisits, response: Response, detection: Design) -> list[Sites]:
    """Their `places` count the observed rows of η, and then those of `detection`."""
    assert response.site is not None
    counts = np.bincount(response.site)
    start = hooks(family).start(response)
    # A few random fields tell which rows of the design depend on others, however many nodes there are.
    fields = np.random.default_rng(0).standard_normal((min(counts.max(), detection.size) + 1, detection.size))
    images = detection.apply(fields).T
    # Sites of like length share a table, so that little of it is filling.
    lengths = np.ceil(np.log2(counts) / 2)
    groups = []
    for length in np.unique(lengths):
        sites = np.flatnonzero(lengths == length)
        pivots, ranks, shares = _pivots(images[Visits.of(response, sites).rows])
        for rank in np.unique(ranks):
            chosen = np.flatnonzero(ranks == rank)
            visits = Visits.of(response, sites[chosen])
            own = shares[:rank, : len(visits.rows), chosen].transpose(2, 0, 1)  # By site, direction and visit.
            places = pivots[:rank, chosen]
            at_pivots = np.take_along_axis(own, places.T[:, None], axis=2)
            loadings = np.linalg.solve(at_pivots, own).transpose(1, 2, 0)
            rows = np.take_along_axis(visits.rows, places, axis=0)
            rest = detection.offset[visits.rows] - np.einsum("kjn,kn->jn", loadings, detection.offset[rows])
            groups.append(Sites(family, visits, np.r_[visits.rows[:1], len(detection) + rows], loadings, rest, start))
    return groups


def _pivots(images: Array) -> tuple[Array, Array, Array]:
    """Gram and Schmidt's method with pivoting, at all sites at once. `images` has visits by sites by coordinates.

    It gives the pivots by step and site, each site's number of steps, and the visits' shares of each step's direction.
    """
    sites = np.arange(images.shape[1])
    least = _DEPENDENT * np.linalg.norm(images, axis=2).max(axis=0)
    ranks = np.zeros(len(sites), np.intp)
    pivots, shares = [], []
    for _ in range(len(images)):
        lengths = np.linalg.norm(images, axis=2)
        pivots.append(np.argmax(lengths, axis=0))
        longest = lengths[pivots[-1], sites]
        direction = images[pivots[-1], sites] / np.maximum(longest, 1e-300)[:, None]
        shares.append(np.vecdot(images, direction))
        images = images - shares[-1][:, :, None] * direction
        if not (longest > least).any():
            break
        ranks += longest > least
    return np.array(pivots), ranks, np.array(shares)
