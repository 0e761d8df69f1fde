"""Terms whose flat directions the data do not bound get a vague proper prior on them, and a warning."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.identification import without_aliases
from inlavb._errors import listing
from inlavb._model.aliases import search_directions
from inlavb._model.model import Model
from inlavb._model.unbounded import Escape, find_escapes
from inlavb.latent._kronecker import grouping_of


def bound_terms(assembly: Assembly) -> tuple[Assembly, list[str]]:
    """The assembly with a posterior that exists, and a finding for each thing that stood in the way."""
    found = search_directions(assembly.model)
    assembly = without_aliases(assembly, found)
    escapes = [] if found is None or found.are_bounded else find_escapes(assembly.model)
    names = {name for escape in escapes for name in escape.moves}
    return with_vague_priors(assembly, names | _adrift(assembly)), [_finding(assembly, escape) for escape in escapes]


def _adrift(assembly: Assembly) -> set[str]:
    """The walks over groups that R-INLA leaves unconstrained. It adds a little to their diagonal, and so do we.

    Their flat directions, one for each area, may be too many to search, and an area without events bounds none.
    """
    terms = [term for one in assembly.all_predictors if one.defaults.r_inla for term in one.terms]
    return {term.name for term in terms if (grouping := grouping_of(term.effect)) and grouping.adrift}


def with_vague_priors(assembly: Assembly, names: Collection[str]) -> Assembly:
    """A saved fit holds the names, so that it keeps the model that it was fitted with."""
    if not names:
        return assembly
    blocks = list(assembly.model.blocks)
    for predictor in assembly.all_predictors:
        own = [*(term.name for term in predictor.terms), *predictor.own_effects]
        predictor.vague = [name for name in own if name in names]
        blocks += predictor.vague_blocks(assembly.layout)
    return replace(assembly, model=Model(assembly.model.components, blocks, assembly.model.hypers))


def _finding(assembly: Assembly, escape: Escape) -> str:
    terms = [name for name in escape.moves if name in assembly.effects]
    subject = f"the level, trend or seasons of {listing(terms)}"
    if escape.one_sided:
        cause = (
            f"The data bound {subject} on one side only{_where(assembly, escape, terms[0])}, as when a season or a "
            "stratum has no events, or a trend separates the outcomes."
        )
    else:
        coefficients = [
            label
            for name, moves in escape.moves.items()
            for label, move in zip(assembly.layout.components[name].labels, moves)
            if abs(move) > 1e-6 * np.abs(moves).max()
        ]
        rivals = f" apart from {listing(coefficients)}" if coefficients else ""
        cause = (
            f"The data cannot determine {subject}{rivals}, as when a season has no rows, or a replicate has too few "
            "for its trend."
        )
    return (
        f"{cause} That part was flat, and now has a vague normal prior, which sets the width of its intervals, of the "
        "intercept's, and of predictions that depend on it. Drop or constrain that part, or use a term that "
        "shares strength, such as a cyclic rw2 on the season."
    )


def _where(assembly: Assembly, escape: Escape, name: str) -> str:
    """The labels that move most, where the term's nodes are the rows of its table."""
    table = assembly.effects[name].tables.get("")
    if table is None or getattr(table, "projection", None) is not None:
        return ""
    sizes = np.abs(escape.moves[name][table.nodes])
    labels = table.labels[sizes > 0.99 * sizes.max()]
    return f" (most at {listing(labels.astype(str) if labels.dtype.kind == 'M' else labels, 3)})"
