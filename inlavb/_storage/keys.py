"""Between a model's own order of nodes and hyperparameters, and their names in a file."""

from typing import Any

import numpy as np

from inlavb._errors import InlavbError, listing
from inlavb._model.model import Model
from inlavb._storage.checks import positions, reals, require
from inlavb._types import Array


def different(what: str) -> InlavbError:
    return InlavbError(
        f"The model that was assembled from the file is not the one that was saved: {what}. If you passed context=, "
        "give the very functions and classes that the fit used. Otherwise load it with the release that saved it."
    )


def layout_of(model: Model) -> dict[str, Any]:
    return {
        "components": [[part.name, part.structure.size] for part in model.components],
        "hyperparameters": [[hyper.name, hyper.size] for hyper in model.hypers.free],
    }


class Keys:
    """A file numbers the nodes through its `layout`'s components in turn. `nodes` has the model's number for each."""

    def __init__(self, model: Model, layout: dict[str, Any]) -> None:
        for kind, own in layout_of(model).items():
            if odd := sorted({name for name, _ in dict(own).items() ^ dict(layout[kind]).items()}):
                raise different(f"the {kind} {listing(odd)} differ in name or size")
        require(len(layout["components"]) == len(model.components), "components")
        places = {part.name: part.nodes for part in model.components}
        self.model, self.nodes = model, np.concatenate([np.r_[places[name]] for name, _ in layout["components"]])

    def split_field(self, fields: Array) -> dict[str, Array]:
        return {part.name: fields[:, part.nodes] for part in self.model.components}

    def join_field(self, stored: dict[str, Array], count: int | None, finite: bool = True) -> Array:
        sizes = {part.name: part.structure.size for part in self.model.components}
        parts = [reals(stored[name], name, count, size, finite=finite) for name, size in sizes.items()]
        return np.ascontiguousarray(np.hstack(parts))

    def split_theta(self, theta: Array) -> dict[str, Array]:
        hypers = self.model.hypers
        return {hyper.name: theta[:, hypers.places[hyper.name]] for hyper in hypers.free}

    def join_theta(self, stored: dict[str, Array], count: int) -> Array:
        parts = [reals(stored[hyper.name], hyper.name, count, hyper.size) for hyper in self.model.hypers.free]
        return np.ascontiguousarray(np.hstack([np.zeros((count, 0)), *parts]))

    def own_nodes(self, stored: Array) -> Array:
        return self.nodes[positions(stored, "nodes", len(self.nodes))]

    def entries(self) -> dict[str, Array]:
        return {"rows": self.model.pattern.rows, "columns": self.model.pattern.columns}

    def order_of_entries(self, stored: dict[str, Array]) -> Array:
        """For each entry of the model's pattern, which of the stored ones it is."""
        pattern = self.model.pattern
        rows, columns = (self.own_nodes(stored[side]) for side in ("rows", "columns"))
        order = np.full(len(pattern), -1)
        if pattern.holds(rows, columns):
            order[pattern.positions(rows, columns)] = np.arange(len(rows))
        if (order < 0).any():
            raise different("its nodes are linked in another way")
        return order
