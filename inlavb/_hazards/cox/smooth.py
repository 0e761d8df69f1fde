"""The smooth baseline of a partial-likelihood fit. It is fitted to the events, given the relative risks at the mode.

So it follows the coefficients and cannot move them. It gives the hazard, and the meaning of the intercept: one hidden
level for each stratum lies between the two likelihoods, and a constraint makes the intercept plus the smooth baseline
the log hazard at covariates of zero.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from inlavb._assembly.coefficients import IndependentNormals
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.cox.range_sums import covering_totals
from inlavb._hazards.cox.steps import has_event
from inlavb._model.design.matrix import Design
from inlavb._types import Array
from inlavb.families._response import Response
from inlavb.latent._structure import Structure

_NEARLY_FLAT = 1e-10  # A precision. It is not 0, since a pin's stiffness is a multiple of it.
_FEW_NODES = 64  # So many meet most other nodes. More are small strata, or short spells, and meet few.


def free_levels(events: Array, groups: Array, count: int, floating: bool) -> Structure:
    """A node for each piece's log factor, and then one for each of the `count` smooth baselines' levels.

    In each baseline, the level and the event-weighted mean of its pieces' nodes sum to zero.

    events, groups: each piece's events and its baseline.
    floating: whether the smooth baseline has a level of its own, for want of an intercept.
    """
    pieces = len(events)
    structure = IndependentNormals(np.zeros(pieces + count), np.full(pieces + count, _NEARLY_FLAT))
    totals = np.bincount(groups, events, count)
    entries = np.r_[events / totals[groups], np.ones(count)]
    structure.constraints = sparse.csr_array((entries, (np.r_[groups, np.arange(count)], np.arange(pieces + count))))
    structure.rank -= count

    order = np.lexsort((-events, groups))
    heaviest = order[np.diff(groups[order], prepend=-1) != 0]
    loose = np.flatnonzero(floating | (totals == 0))
    structure.pins = np.r_[heaviest, pieces + loose]
    structure.pin_scales = np.r_[events[heaviest], totals[loose] + 1] / _NEARLY_FLAT
    structure.hub = pieces <= _FEW_NODES  # type: ignore[attr-defined]
    return structure


def smooth_rows(
    baseline: Baseline, spells: Response, groups: Array, weights: Array, risks: Array, nodes: tuple[int, int, int]
) -> tuple[Design, Array]:
    """A row for each interval of each baseline in which anyone is at risk: the design, and the events.

    nodes: the first of the baseline's, the first of the levels, and the size of the field.
    """
    assert spells.entry is not None
    edges = baseline.edges
    count = baseline.width * (groups.max() + 1)
    first = np.searchsorted(edges, spells.entry, side="right") - 1
    last = np.searchsorted(edges, spells.y, side="left") - 1
    shift = groups * baseline.width
    risks = weights * risks
    inner = covering_totals(risks[:, None], shift + first + 1, shift + last, count)[:, 0]
    exposure = inner * np.resize(np.diff(edges), count)
    exposure += np.bincount(shift + first, risks * (np.minimum(edges[first + 1], spells.y) - spells.entry), count)
    exposure += np.bincount(shift + last, risks * (spells.y - edges[last]) * (last > first), count)
    events = np.bincount(shift + last, weights * has_event(spells, weights), count)

    cells = np.flatnonzero(exposure > 0)
    first_node, first_level, size = nodes
    indices = (first_level + cells // baseline.width)[:, None]
    if baseline.effect is not None:
        indices = np.c_[first_node + cells, indices]
    design = Design.of(size, indices, np.ones(indices.shape))
    return replace(design, offset=np.log(exposure[cells])), events[cells]
