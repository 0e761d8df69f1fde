"""Terms that repeat each other's level, trend or seasons get a constraint, and the summary says which."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import scipy.sparse as sparse

from inlavb._assembly.assemble import Assembly
from inlavb._errors import listing
from inlavb._model.aliases import Alias, Directions, find_aliases, is_level, search_directions
from inlavb._model.model import Model
from inlavb._types import Array, Values
from inlavb.latent._structure import Structure


def identify(assembly: Assembly) -> Assembly:
    """The assembly without directions in which several terms cancel, and with a note on each."""
    return without_aliases(assembly, search_directions(assembly.model))


def without_aliases(assembly: Assembly, found: Directions | None) -> Assembly:
    aliases = [] if found is None else find_aliases(found)
    noted = replace(assembly, notes=[*assembly.notes, *(_note(assembly, alias) for alias in aliases)])
    return with_constraints(noted, {alias.term: alias.directions for alias in aliases if alias.flat})


def with_constraints(assembly: Assembly, removed: Mapping[str, Array]) -> Assembly:
    """Remove some flat directions, by term. A saved fit holds them, so that it keeps the model that it had."""
    if not removed:
        return assembly
    layout = copy(assembly.layout)
    layout.components = {
        name: replace(part, structure=_Without(part.structure, removed[name])) if name in removed else part
        for name, part in layout.components.items()
    }
    model = Model(list(layout.components.values()), assembly.model.blocks, assembly.model.hypers)
    return replace(assembly, model=model, layout=layout, removed=dict(removed))


class _Without(Structure):
    """`base`, constrained along `directions` in which it is flat, which leaves its rank and determinant alone."""

    def __init__(self, base: Structure, directions: Array) -> None:
        super().__init__(base.size, base.rows, base.columns, base.data, base.which)
        self._base = base
        self.constraints = sparse.vstack([base.constraints, sparse.csr_array(directions)], "csr")
        self.null = base.null
        self.pins, self.pin_scales = base.pins, base.pin_scales
        self.rank = base.rank
        self.start, self.mean = base.start, base.mean
        self.work = base.work

    def weights(self, values: Values) -> Array:
        return self._base.weights(values)

    def log_determinant(self, values: Values) -> Array:
        return self._base.log_determinant(values)


def _note(assembly: Assembly, alias: Alias) -> str:
    rivals = listing(alias.rivals, 8) if alias.rivals else "the cut points or the baseline hazard"
    problem = f"{alias.term}: its {_kind(assembly, alias)} is not identified, since it is aliased with {rivals}."
    if not alias.flat:
        return (
            f"{problem} Only the coefficients' priors tell them apart, and those set the width of their intervals and "
            "of the term's. Fitted values do not depend on that. Drop the coefficients, or give them Flat() priors, "
            "which constrains the term so that they carry it."
        )
    return (
        f"{problem} A constraint holds it at zero, so the others carry it, and another order of the terms may move "
        "it. The rest of each term, the hyperparameters and the fitted values do not depend on that choice, nor do "
        "predictions for rows whose columns are related as they are in the data."
    )


def _kind(assembly: Assembly, alias: Alias) -> str:
    """What a user would call the directions."""
    effect = assembly.effects[alias.term]
    if is_level(alias.directions):
        return "level"
    if "seasonal" in effect.description:
        return "seasonal pattern"
    if "rw2" not in effect.description:
        return "level"
    return (
        "linear trend"
        if effect.structure.constraints.shape[0] or len(alias.directions) == 1
        else "level or linear trend"
    )
