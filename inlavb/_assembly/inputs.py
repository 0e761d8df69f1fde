"""What a family takes for some rows: η, and the values of those of its parameters that have a formula."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._formula.frame import Frame
from inlavb._model.extension import Targets, evaluate_together
from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._links import Link


@dataclass(frozen=True)
class Inputs:
    """`targets` holds η's, and then those of the parameters that `links` names."""

    targets: list[Targets]
    links: dict[str, Link]

    @classmethod
    def of(cls, predictor: Predictor, layout: Layout, frame: Frame, parts: Collection[str] | None = None) -> "Inputs":
        """`parts` choose among η's, and among the latent terms of the parameters, which keep all else."""
        if hooks(predictor.family).has_predictor:
            eta = predictor.targets(layout, frame, parts)
        else:
            eta = layout.targets({}, np.zeros(len(frame)))
        kept = None if parts is None else ["fixed", "offset", *parts]
        others = [one.targets(layout, frame, kept) for one in predictor.parameters.values()]
        return cls([eta, *others], {name: hooks(one.family).link for name, one in predictor.parameters.items()})

    def __len__(self) -> int:
        return len(self.targets[0].design)

    def take(self, rows: Array | slice) -> "Inputs":
        return replace(self, targets=[one.take(rows) for one in self.targets])

    def evaluate(
        self, fields: Array, theta: Array, points: Array, owners: Array, generator: np.random.Generator
    ) -> tuple[Array, Values]:
        """By draw and row, as in `Targets.evaluate`."""
        return self.split(evaluate_together(self.targets, fields, theta, points, owners, generator))

    @np.errstate(over="ignore")
    def split(self, drawn: list[Array]) -> tuple[Array, Values]:
        """From draws of the `targets`."""
        return drawn[0], {name: link.inverse(one) for (name, link), one in zip(self.links.items(), drawn[1:])}
