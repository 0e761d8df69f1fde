"""Parts of one formula's predictor in another's, times an estimated coefficient."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from inlavb._assembly.correlated import CorrelatedTerm
from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._assembly.terms import Term
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._model.design.scaling import Scaling
from inlavb._model.design.twice import TwiceDesign
from inlavb._model.extension import Extension, Targets
from inlavb._model.hyperparameters import View
from inlavb._types import Array, Values
from inlavb.latent._base import Projection, naming
from inlavb.latent._correlated import SubjectBlocks

_SLOPE = "(slope) "  # Before a component's name, for its projection in a marker's rate of change.
_STEP = 1e-6  # Of the visits' spread in time. A difference over it is a slope to about 6 digits.


class Source(Protocol):
    """What a share needs of the predictor that it comes from."""

    observations: Observations
    key: str

    def projections(self, frame: Frame, parts: Collection[str]) -> tuple[dict[str, Projection], Array]: ...


@dataclass
class Share:
    """Some `terms` of the `source`, with its coefficients too if `whole`. `view` has the multiplier, under `name`.

    effect: the place, within a correlated term, of the one effect that is taken as it is.
    time: the source's column that follows the time at risk.
    pace: if the share is the source's rate of change, a typical span of that time.
    """

    name: str
    text: str
    source: Source
    terms: list[Term]
    whole: bool
    effect: int | None
    time: str | None
    view: View
    pace: float | None = None

    def frame(self, frame: Frame, times: Array | None = None) -> Frame:
        """The user's rows as the source's formula reads them."""
        frame = replace(frame, scope=self.source.observations.scope)
        return frame if times is None or self.time is None else frame.with_columns({self.time: times})

    def projections(self, frame: Frame, times: Array | None) -> list[tuple[str, Projection]]:
        if self.pace is None:
            return self._values(frame, times)
        assert times is not None
        # Backwards, as a spline may end at the last time. Of two steps, a jump can spoil only one.
        step = _STEP * self.pace
        start = np.maximum(times - 2 * step, 0)
        values = [dict(self._values(frame, start + step * count)) for count in range(3)]
        slopes = []
        for name, projection in values[0].items():
            early, late = np.diff([one[name].weights for one in values], axis=0) / step
            slopes.append((_SLOPE + name, replace(projection, weights=np.where(abs(late) < abs(early), late, early))))
        return slopes

    def _values(self, frame: Frame, times: Array | None) -> list[tuple[str, Projection]]:
        frame, first = self.frame(frame, times), self.terms[0] if self.terms else None
        with naming(self.name):
            if self.effect is not None and isinstance(first, CorrelatedTerm):
                subjects, places = first.rows(frame).columns[0], first.places[[self.effect]]
                return [(first.name, first.effect.share(subjects, places, np.ones((len(frame), 1))))]
            found = [(term.name, term.project(frame)) for term in self.terms]
            if self.whole:
                found += self.source.projections(frame, ["fixed"])[0].items()
        return found

    def nodes(self, layout: Layout) -> Array:
        found = [_nodes(term, layout, self.effect) for term in self.terms]
        if self.whole and self.source.key in layout.components:
            found.append(np.r_[layout.components[self.source.key].nodes])
        return np.concatenate(found)


def _nodes(term: Term, layout: Layout, effect: int | None = None) -> Array:
    nodes = np.r_[layout.components[term.name].nodes]
    if not isinstance(term, CorrelatedTerm):
        return nodes
    return nodes.reshape(-1, len(term.effect.labels))[:, term.places if effect is None else term.places[effect]].ravel()


def _scaling_of(shares: Sequence[Share], layout: Layout) -> Scaling:
    """Slopes take the second half of a doubled field, so that a marker's level can enter beside its slope."""
    slopes = [share.name for share in shares if share.pace is not None]
    nodes = {share.name: share.nodes(layout) + layout.size * (share.name in slopes) for share in shares}
    users = np.full(layout.size * (2 if slopes else 1), -1)
    for place, share in enumerate(shares):
        if (other := users[nodes[share.name]].max()) >= 0:
            raise InlavbError(
                f"{shares[other].text} and {share.text} use the same effects, and a formula can give each effect only "
                "one coefficient. Keep one of them."
            )
        users[nodes[share.name]] = place
    for name in slopes:  # A node with one coefficient has it in both halves, for whatever reads only the first.
        first_half = nodes[name] - layout.size
        nodes[name] = np.r_[nodes[name], first_half[users[first_half] < 0]]
    hypers = {share.name: share.view.hypers[share.name] for share in shares}
    places = {share.name: share.view.places[share.name] for share in shares}
    return Scaling(View(hypers, places), nodes, len(users))


def merge(projections: dict[str, Projection], name: str, added: Projection) -> None:
    """Add a projection. Only a correlated term can be there already, for other effects of the same subjects."""
    if (known := projections.get(name)) is not None:
        added = replace(known, indices=np.c_[known.indices, added.indices], weights=np.c_[known.weights, added.weights])
    projections[name] = added


def scaled(targets: Targets, shares: Sequence[Share], layout: Layout, projections: dict[str, Projection]) -> Targets:
    """`Targets` scales new nodes as their term's first, but a new subject's effects may each have a coefficient."""
    scaling = _scaling_of(shares, layout)
    extensions = []
    for extension in targets.extensions:
        part, blocks = extension.component, projections[extension.component.name].extended
        if isinstance(blocks, SubjectBlocks):
            names = [
                next((name for name, nodes in scaling.nodes.items() if part.first + place in nodes), None)
                for place in range(blocks.order)
            ]
            view = View(part.view.hypers | scaling.view.hypers, part.view.places | scaling.view.places)
            extension = Extension(replace(part, view=view), _RelativeBlocks(blocks, names), extension.design)
        extensions.append(extension)
    design = targets.design
    if scaling.size > layout.size:
        slopes = {name.removeprefix(_SLOPE): one for name, one in projections.items() if name.startswith(_SLOPE)}
        second = layout.targets(slopes, design.offset)
        for extension in second.extensions:
            raise InlavbError(
                f"These rows need the slope of a level of {extension.component.name!r} that the fit lacks. Add them to "
                "the data, and fit again."
            )
        design = TwiceDesign.joining(design, second.design)
    return Targets(design, tuple(extensions), scaling)


class _RelativeBlocks(SubjectBlocks):
    """The prior of effects that are each times the coefficient in `names`, over the first one's."""

    def __init__(self, blocks: SubjectBlocks, names: list[str | None]) -> None:
        super().__init__(blocks.subjects, blocks.order)
        self._names = names

    def weights(self, values: Values) -> Array:
        root = values["cov"]
        factors = np.column_stack([np.ones(len(root)) if name is None else values[name] for name in self._names])
        factors = np.where(factors == 0, 1e-12, factors)
        return super().weights({"cov": root * (factors / factors[:, :1])[:, :, None]})
