"""Flat directions of several terms or coefficients that cancel in every row, as those of age, period and cohort do.

Neither the prior nor the likelihood changes along such a direction. So a constraint that removes it changes no
predictor and no hyperparameter, and only decides which term carries what they have in common.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from inlavb._model.model import Component, Model
from inlavb._model.unbounded import Search, affordable, coefficient_directions, null_space, searchable
from inlavb._types import Array

_SLIGHT = 1e-5  # Of a unit direction: a share below which a term or coefficient has no part in it.
_NUDGE = 0.1  # From the first guess of θ, at which two shared terms' coefficients are equal by accident.


@dataclass(frozen=True)
class Alias:
    """Some directions of a term that others can undo.

    directions: orthonormal rows on the term's nodes.
    rivals: the names of the terms and coefficients that undo them. There are none if only cut points do.
    flat: whether all the rivals' priors are flat too. If not, those priors keep the posterior proper.
    """

    term: str
    directions: Array
    rivals: list[str]
    flat: bool


@dataclass(frozen=True)
class Directions:
    """A search over the flat directions of the `terms`, then over `flat` coefficients, and then over any others."""

    search: Search
    terms: list[tuple[Component, Array]]
    flat: int

    @property
    def are_bounded(self) -> bool:
        """True only if `find_escapes` would find none, which spares most fits a second search."""
        return self.search.rules_out_escapes(np.arange(len(self.search.parts)) < len(self.terms) + self.flat)


@np.errstate(all="ignore")
def search_directions(model: Model) -> Directions | None:
    """None if a search is needless or cannot be made."""
    if (terms := searchable(model)) is None:
        return None
    theta = model.hypers.initial + _NUDGE * np.random.default_rng(0).standard_normal(model.hypers.size)
    flat = coefficient_directions(model, flat=True)
    proper = coefficient_directions(model, flat=False)
    if not affordable(model, [*terms, *proper]):
        proper = []
    return Directions(Search(model, [*terms, *flat, *proper], theta, every_level=True), terms, len(flat))


@np.errstate(all="ignore")
def find_aliases(found: Directions) -> list[Alias]:
    """Later terms give way to earlier ones, and all to the coefficients.

    A term with a pattern that no row feels, or that all feel alike, is left to `find_escapes`. Its cause is a gap in
    the data, such as a season without rows, and a constraint would make up what belongs there.
    """
    search = found.search
    terms = found.terms
    names = [part.labels[int(rows.argmax())] if part.labels else part.name for part, rows in search.parts]
    gram, owners = search.gram, search.owners
    unit = np.eye(len(owners))
    levels = unit[:, owners >= len(search.parts)]
    is_proper = (owners >= len(terms) + found.flat) & (owners < len(search.parts))

    # Each term in turn is set against all that came before it, less what has been constrained away.
    earlier = np.hstack([unit[:, (owners >= len(terms)) & (owners < len(terms) + found.flat)], levels[:, search.cut]])
    aliases = []
    for place, (_, directions) in enumerate(terms):
        own = unit[:, owners == place]
        unfelt = _undone(gram, own, levels)[1][owners == place].T @ directions
        if null_space(own.T @ gram @ own).size or (len(unfelt) and not is_level(unfelt)):
            continue
        for only_flat in (True, False):
            others = earlier if only_flat else np.hstack([earlier, unit[:, is_proper]])
            weights, shared, rest = _undone(gram, own, others)
            if shared.shape[1]:
                rivals = np.unique(owners[np.abs(weights).max(axis=1) > _SLIGHT])
                named = [names[other] for other in rivals if other != place and other < len(names)]
                aliases.append(Alias(names[place], shared[owners == place].T @ directions, named, only_flat))
            if only_flat:
                own = rest
        earlier = np.hstack([earlier, own])
    return aliases


def is_level(directions: Array) -> bool:
    """Whether they are one direction, in which no node moves against another."""
    signs = np.sign(np.round(directions, 9))
    return len(signs) == 1 and not signs.max() > 0 > signs.min()


def _undone(gram: Array, own: Array, others: Array) -> tuple[Array, Array, Array]:
    """The combinations of all that move no row, then bases of the part of `own` that is in them, and of the rest."""
    both = np.hstack([own, others])
    cancelling = null_space(both.T @ gram @ both)
    if not (cancelling.size and own.size):
        return both[:, :0], own[:, :0], own
    turns, sizes, mixes = scipy.linalg.svd(cancelling[: own.shape[1]])
    count = np.count_nonzero(sizes > _SLIGHT)
    return both @ cancelling @ mixes[:count].T, own @ turns[:, :count], own @ turns[:, count:]
