"""The order of the field's nodes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from inlavb._model.design.matrix import Design, Factored
from inlavb._model.extension import Extension, Targets
from inlavb._model.hyperparameters import View
from inlavb._model.kriging import Kriging
from inlavb._model.model import Component
from inlavb._types import Array
from inlavb.latent._base import Projection
from inlavb.latent._structure import Structure

_ROWS_A_VERTEX = 2  # With fewer, a factored projection is cheaper multiplied out.


class Layout:
    """Components take consecutive nodes in the order in which they are added."""

    def __init__(self) -> None:
        self.components: dict[str, Component] = {}
        self.size = 0

    def add(
        self,
        name: str,
        structure: Structure,
        view: View,
        labels: tuple[str, ...] = (),
        hub: bool = False,
        hidden: bool = False,
        labelled: bool = False,
    ) -> None:
        if structure.size:
            hub = hub or getattr(structure, "hub", False)
            self.components[name] = Component(name, self.size, structure, view, labels, hub, hidden, labelled)
            self.size += structure.size

    def targets(self, projections: dict[str, Projection], offset: Array) -> Targets:
        """The sum of some components' projections, on the same rows."""
        count, factored = len(offset), []
        extensions: list[Extension] = []
        sparse = [_Part(np.zeros((count, 0), np.int64), np.zeros((count, 0)))]
        dense = [_Part(np.zeros(0, np.int64), np.zeros((count, 0)))]
        for name, projection in projections.items():
            if name not in self.components:
                continue
            component, indices, weights = self.components[name], projection.indices, projection.weights
            own = component.structure.size
            if projection.factor is not None:
                part = Factored(projection.factor[0], weights, component.first + np.arange(own), projection.factor[1])
                if count > _ROWS_A_VERTEX * len(part.matrix):
                    factored.append(part)
                    continue
                weights = part.product()
            if indices is None:
                dense.append(_Part(component.first + np.arange(own), weights))
                continue
            if projection.extended is not None or projection.new_nodes is not None:
                new = indices >= own
                extensions.append(_extension(component, projection, np.where(new, indices - own, 0), weights * new))
                # An unused slot points at a node that its row uses already, so as to add nothing to the pattern.
                indices, weights = (
                    np.where(new, np.where(new, 0, indices).max(axis=1)[:, None], indices),
                    weights * ~new,
                )
            sparse.append(_Part(component.first + indices, weights))
        slots, columns = _join(sparse), _join(dense)
        design = Design(self.size, slots.nodes, slots.weights, columns.nodes, columns.weights, offset, _merge(factored))
        return Targets(design, tuple(extensions))


def _extension(component: Component, projection: Projection, indices: Array, weights: Array) -> Extension:
    if projection.new_nodes is not None:
        return Kriging(component, projection.new_nodes, Design.of(projection.new_nodes.size, indices, weights))
    assert projection.extended is not None
    count = projection.extended.size - component.structure.size
    return Extension(component, projection.extended, Design.of(count, indices, weights))


def _merge(parts: list[Factored]) -> Factored | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    firsts = np.cumsum([0, *(len(part.matrix) for part in parts)])
    return Factored(
        np.hstack([part.indices + first for part, first in zip(parts, firsts)]),
        np.hstack([part.weights for part in parts]),
        np.concatenate([part.nodes for part in parts]),
        scipy.linalg.block_diag(*(part.matrix for part in parts)),
    )


@dataclass(frozen=True)
class _Part:
    nodes: Array
    weights: Array


def _join(parts: list[_Part]) -> _Part:
    if len(parts) == 2:
        return replace(parts[1], weights=np.ascontiguousarray(parts[1].weights, dtype=float))
    return _Part(np.concatenate([part.nodes for part in parts], axis=-1), np.hstack([part.weights for part in parts]))
