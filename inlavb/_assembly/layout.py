"""The order of the field's nodes."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._model.design import Design
from inlavb._model.extension import Extension, Targets
from inlavb._model.hyperparameters import View
from inlavb._model.model import Component
from inlavb._types import Array
from inlavb.latent._base import Projection
from inlavb.latent._structure import Structure


class Layout:
    """Components take consecutive nodes in the order in which they are added."""

    def __init__(self) -> None:
        self.components: dict[str, Component] = {}
        self.size = 0

    def add(self, name: str, structure: Structure, view: View, labels: tuple[str, ...] = (), hub: bool = False) -> None:
        if structure.size:
            self.components[name] = Component(name, self.size, structure, view, labels, hub)
            self.size += structure.size

    def targets(self, projections: dict[str, Projection], offset: Array) -> Targets:
        """The sum of some components' projections, on the same rows."""
        count, extensions = len(offset), []
        sparse = [_Part(np.zeros((count, 0), np.int64), np.zeros((count, 0)))]
        dense = [_Part(np.zeros(0, np.int64), np.zeros((count, 0)))]
        for name, projection in projections.items():
            if name not in self.components:
                continue
            component, indices, weights = self.components[name], projection.indices, projection.weights
            own = component.structure.size
            if indices is None:
                dense.append(_Part(component.first + np.arange(own), weights))
                continue
            if projection.extended is not None:
                new = indices >= own
                design = Design.of(projection.extended.size - own, np.where(new, indices - own, 0), weights * new)
                extensions.append(Extension(component, projection.extended, design))
                # An unused slot points at a node that its row uses already, so as to add nothing to the pattern.
                indices, weights = (
                    np.where(new, np.where(new, 0, indices).max(axis=1)[:, None], indices),
                    weights * ~new,
                )
            sparse.append(_Part(component.first + indices, weights))
        slots, columns = _join(sparse), _join(dense)
        design = Design(self.size, slots.nodes, slots.weights, columns.nodes, columns.weights, offset)
        return Targets(design, tuple(extensions))


@dataclass(frozen=True)
class _Part:
    nodes: Array
    weights: Array


def _join(parts: list[_Part]) -> _Part:
    if len(parts) == 2:
        return replace(parts[1], weights=np.ascontiguousarray(parts[1].weights, dtype=float))
    return _Part(np.concatenate([part.nodes for part in parts], axis=-1), np.hstack([part.weights for part in parts]))
