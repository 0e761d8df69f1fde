"""Directions of the field along which neither the prior nor the likelihood ever falls, so that no posterior exists.

The prior is flat along a few directions: an intrinsic term's level, trend or seasons, and a coefficient with a flat
prior. Most rows resist a change of their predictor either way. A zero count or a censored time resists one way only.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.likelihood.vague import flat_directions
from inlavb._model.model import Component, Model
from inlavb._types import Array
from inlavb.families._base import hooks

_FAR = 100.0  # In a family's units: where a likelihood has fallen if it ever does.
_SINGULAR = 1e-12  # An eigenvalue's share of the greatest, at which rounding error could account for it.
_FIRM = 1e-8  # One so far above that, that a search on other rows or scales would agree.
_SLIGHT = 1e-5  # A share of a direction's greatest move, below which a row or a term has no part in it.
_TOLL = 1e-6  # On the weights that balance rows, so that huge ones cannot do it with rounding error.
_MOST_WORK = 5e9  # Nanoseconds for the directions' passes over the rows.
_AT_ONCE = 2_000_000  # Predictors.


@dataclass(frozen=True)
class Escape:
    """An unbounded direction.

    moves: by the name of each component that takes part, how its nodes move.
    one_sided: whether the data resist the opposite direction. If not, they say nothing about it.
    """

    moves: dict[str, Array]
    one_sided: bool


@np.errstate(all="ignore")
def find_escapes(model: Model) -> list[Escape]:
    """Enough of them that a proper prior on their terms leaves none.

    There are none to report if the coefficients alone have one, which only the user can mend, or if a likelihood has
    neither rows nor a trend.
    """
    if (terms := searchable(model)) is None:
        return []
    search = Search(model, [*terms, *coefficient_directions(model, flat=True)], model.hypers.initial)
    open_parts = np.array([bool(part.labels) for part, _ in search.parts])
    if search.direction(open_parts) is not None:
        return []
    open_parts[:] = True
    escapes = []
    while (found := search.direction(open_parts)) is not None:
        escapes.append(escape := search.describe(*found))
        closed = open_parts & [not part.labels and part.name in escape.moves for part, _ in search.parts]
        if not closed.any():
            return escapes[:-1]
        open_parts &= ~closed
    return escapes


def searchable(model: Model) -> list[tuple[Component, Array]] | None:
    """The terms with flat directions, and those. None if a search of them is needless or cannot be made."""
    terms = [(part, rows) for part in model.components if len(rows := flat_directions(part.structure))]
    if not terms or not all(isinstance(block, RowBlock) or block.trend is not None for block in model.blocks):
        return None
    return terms if affordable(model, terms) else None


def affordable(model: Model, parts: list[tuple[Component, Array]]) -> bool:
    return sum(len(rows) for _, rows in parts) * sum(block.work for block in model.blocks) <= _MOST_WORK


def coefficient_directions(model: Model, flat: bool) -> list[tuple[Component, Array]]:
    """Each coefficient whose prior is flat, or each whose prior is not."""
    return [
        (part, np.eye(1, part.structure.size, int(node)))
        for part in model.components
        if part.labels
        for node in np.flatnonzero((part.structure.data == 0) == flat)
    ]


class Search:
    """Over combinations of the `parts`' flat directions, and of the level of each block whose cut points set it.

    every_level: whether to take the level of the other blocks too.
    owners: for each direction, the place of its part. The levels come after the parts.
    cut: whether cut points set each of those levels.
    """

    def __init__(
        self, model: Model, parts: list[tuple[Component, Array]], theta: Array, every_level: bool = False
    ) -> None:
        self.parts = parts
        self._size = model.size
        self._blocks = blocks = model.at(theta[None]).blocks
        self._follows_theta = any(own is not given for own, given in zip(blocks, model.blocks))
        self._levels = [block for block in blocks if every_level or _is_cut(block)]
        self.cut = np.array([_is_cut(block) for block in self._levels], dtype=bool)
        counts = [len(rows) for _, rows in parts] + [1] * len(self._levels)
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self._scales = np.ones(len(self.owners))

        rise, fall = np.concatenate([_resistance(block, theta[None]) for block in blocks], axis=1)
        # Rows that move alike and resist alike say the same, and there are often few kinds of them.
        blend = self._moves(np.random.default_rng(0).standard_normal((1, len(self.owners))))[0]
        resisting = np.flatnonzero(rise | fall)
        kinds = blend[resisting] + 1j * (rise + 2 * fall)[resisting]
        rows = resisting[np.unique(kinds, return_index=True)[1]]
        unit = np.eye(len(self.owners))
        pieces = np.array_split(unit, min(len(unit), 1 + len(unit) * max(len(blend), model.size) // _AT_ONCE))
        table = np.vstack([self._moves(piece)[:, rows] for piece in pieces]).T

        # One scale for a whole part, so that a direction of it that no row feels stays at rounding error.
        lengths = np.zeros(len(counts))
        np.maximum.at(lengths, self.owners, np.linalg.norm(table, axis=0))
        self._scales = 1 / np.where(lengths > 0, lengths, 1)[self.owners]
        table *= self._scales
        both = (rise & fall)[rows]
        self._held = table[both].T @ table[both]
        self._signed = table[~both] * np.where(fall[rows][~both], 1, -1)[:, None]  # Positive is the unresisted way.

    @property
    def gram(self) -> Array:
        """The products of the directions' moves, over the rows that resist any."""
        return self._held + self._signed.T @ self._signed

    def rules_out_escapes(self, open_parts: Array) -> bool:
        """Whether the rows that resist both ways hold every direction of some parts, at any θ."""
        chosen = np.concatenate([open_parts, self.cut])[self.owners]
        values = np.linalg.eigvalsh(self._held[chosen][:, chosen])
        return not self._follows_theta and bool(values[0] > _FIRM * max(values[-1], 1))

    def _fields(self, weights: Array) -> Array:
        fields = np.zeros((len(weights), self._size))
        scaled = weights * self._scales
        first = 0
        for part, rows in self.parts:
            fields[:, part.nodes] += scaled[:, first : first + len(rows)] @ rows
            first += len(rows)
        return fields

    def _moves(self, weights: Array) -> Array:
        """Of every row's predictor, in its family's units."""
        fields = self._fields(weights)
        moves = {block: _row_moves(block, fields) for block in self._blocks}
        for place, block in enumerate(self._levels, len(self.parts)):
            moves[block] = moves[block] + weights[:, self.owners == place]
        return np.hstack(list(moves.values()))

    def direction(self, open_parts: Array) -> tuple[Array, bool] | None:
        """The weights of an unbounded direction among some of the parts, and whether it is one-sided."""
        chosen = np.r_[open_parts, np.ones(len(self._levels), bool)][self.owners]
        basis = np.eye(len(chosen))[:, chosen]
        basis = basis @ null_space(basis.T @ self._held @ basis)
        if not basis.shape[1]:
            return None
        signed = self._signed @ basis
        unfelt = null_space(signed.T @ signed)
        if unfelt.shape[1]:
            return basis @ unfelt.sum(axis=1), False
        from scipy.optimize import nnls  # Slow to import, and few fits come this far.

        # Stiemke's lemma: either positive weights balance the rows, or what is left over moves none the wrong way.
        total = signed.sum(axis=0)
        tolls = np.full(len(signed), _TOLL)
        try:
            left = total + signed.T @ nnls(np.vstack([signed.T, tolls]), np.r_[-total, 0])[0]
        except RuntimeError:
            return None
        moves = signed @ left
        if np.linalg.norm(left) < _SLIGHT or moves.min() < -_SLIGHT * moves.max():
            return None
        return basis @ left, True

    def describe(self, weights: Array, one_sided: bool) -> Escape:
        field = self._fields(weights[None])[0]
        moving = np.unique(self.owners[np.abs(weights) > _SLIGHT * np.abs(weights).max()])
        parts = [self.parts[place][0] for place in moving if place < len(self.parts)]
        return Escape({part.name: field[part.nodes] for part in parts}, one_sided)


def null_space(gram: Array) -> Array:
    """Of a matrix of products, among columns whose parts have lengths of up to 1."""
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < _SINGULAR * values.max(initial=1)]


def _is_cut(block: Block) -> bool:
    return isinstance(block, RowBlock) and not hooks(block.family).has_intercept


def _row_moves(block: Block, fields: Array) -> Array:
    if isinstance(block, RowBlock):
        return block.design.apply(fields) / block.unit
    assert block.trend is not None
    return block.trend.apply(fields)


def _resistance(block: Block, theta: Array) -> Array:
    """Whether each row's likelihood is lower far above the guess at its predictor, and whether it is far below."""
    if not isinstance(block, RowBlock):
        assert block.trend is not None
        return np.ones((2, len(block.trend)), dtype=bool)
    values = block.view.values(theta)
    here, above, below = (block.moved_alone(values, shift)[0] for shift in (0, _FAR, -_FAR))
    return ~(np.array([above, below]) >= here - 1e-12 * np.abs(here))
