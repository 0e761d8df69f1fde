"""The log hazard ratios of some rows over their times at risk, at the posterior mean. Checks by rank start here."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._assembly.predictor import Predictor
from inlavb._formula.frame import Frame
from inlavb._hazards.follow_up import repeated
from inlavb._hazards.varying import at_times, cuts_of, split_spells
from inlavb._model.extension import Targets
from inlavb._results.own_rows import PredictsItself
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._response import Response

_MARKER_PIECES = 30  # A marker is held at the middle of each. They have equal numbers of events.


@dataclass(frozen=True)
class Risks:
    """By episode, in which a row's log hazard ratio stays the same. `owners` are their rows."""

    owners: Array
    spells: Response
    strata: Array
    log_risks: Array


def is_proportional(predictor: Predictor) -> bool:
    """Whether the hazard at any one time is exp(η) times a baseline that a stratum shares."""
    plain = not predictor.parameters and not isinstance(predictor, PredictsItself)
    return plain and hooks(predictor.family).ratio == "hazard ratio"


def exact_spells(response: Response, purpose: str) -> Response:
    """The response with an upper end and an entry. Rows from time 0 enter before it, and so meet its events."""
    upper = response.y if response.upper is None else response.upper
    response.refuse(
        np.isfinite(upper) & (upper > response.y),
        "is interval censored",
        f"{purpose} needs the order of the events, so it takes events and right censoring only.",
    )
    entry = np.zeros(len(upper)) if response.entry is None else response.entry
    return replace(response, upper=upper, entry=np.where(entry > 0, entry, -1.0))


def mean_risks(state: FitState, predictor: Predictor, frame: Frame, spells: Response) -> Risks:
    """`spells` are the frame's, from `exact_spells`."""
    layout = state.assembly.layout
    cuts = cuts_of(predictor)
    if predictor.follows_time:
        shares = np.arange(1, _MARKER_PIECES) / _MARKER_PIECES
        cuts = np.union1d(cuts, np.quantile(spells.y[spells.upper == spells.y], shares, method="lower"))
    owners, episodes = split_spells(spells, cuts)
    if predictor.follows_time:
        # All who are at risk together are read at one time, whenever their own spells end.
        edges = np.r_[0, cuts, spells.y.max()]
        middles = (edges[:-1] + edges[1:])[np.searchsorted(cuts, episodes.y)] / 2
        targets = predictor.combine(layout, *predictor.projections(repeated(frame, owners), predictor.parts, middles))
    else:
        targets = predictor.targets(layout, frame).take(owners)
    targets = replace(targets, design=at_times(predictor, layout, targets.design, episodes.y))
    strata = getattr(predictor, "strata", None)  # Only Cox models have them.
    codes = np.zeros(len(frame), np.int64) if strata is None else strata.locate(frame)
    return Risks(owners, episodes, codes[owners], _means(state, targets))


def _means(state: FitState, targets: Targets) -> Array:
    """From the means of the nodes where those suffice, since they are usually far fewer than the rows."""
    if targets.extensions or targets.scaling is not None:
        return state.posterior.targets(targets).summary()[:, 0]
    design = targets.design.multiplied_out()
    nodes = np.union1d(design.used_nodes, design.dense_nodes)
    field = np.zeros((1, design.size))
    if len(nodes):
        field[0, nodes] = state.posterior.nodes(nodes).summary()[:, 0]
    return design.predictor(field)[0]
