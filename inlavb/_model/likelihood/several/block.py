"""The block for units, such as rows or sites, whose log-likelihood is a function of several predictors.

The block's own rows are the units' ridges, which `ridges.py` explains. They are right for anything that works from
derivatives up to the third. They cannot be evaluated one at a time, and `coupled` says so.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._model.design.sums import stacked, weighted_sums
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Expansion, RowBlock, by_member, opening_parabola
from inlavb._model.likelihood.several.cubature import cubature, usual_nodes
from inlavb._model.likelihood.several.ridges import Ridges, ridges
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response
from inlavb.families._several import monomials
from inlavb.priors._defaults import Defaults

_AT_ONCE = 60_000  # Quadrature nodes times predictors in one pass, which bounds its memory.
_CALL_WORK = 3e5  # Nanoseconds of Python around one evaluation of a group.
_RIDGE_WORK = 10  # Nanoseconds to fill one ridge's derivatives.


class Units(Protocol):
    """Units with equally many predictors, each of which is measured in plausible changes of itself.

    places: by predictor and unit, its row of the design that the block is given.
    owners: each unit's observed row, or its first.
    guess: by predictor and unit, a rough finite value.
    work: roughly the nanoseconds of one unit's `derivatives`.
    """

    places: Array
    owners: Array
    guess: Array
    work: float

    def derivatives(self, family: Any, values: Values, predictors: Array, order: int) -> list[Array]:
        """For each degree up to `order`, a table with the derivatives on its first axis, in the order of `monomials`.

        `predictors` has the predictors on its first axis, and the units on its last.
        """

    def constant(self, family: Any, values: Values) -> Array | float:
        """What those leave out of each unit's value."""

    def expected(self, family: Any, values: Values, means: Array, root: Array, order: int) -> list[Array] | None:
        """The expectations of those, if they need no cubature. `root` is a Cholesky factor of the covariance."""


class CoupledBlock(RowBlock):
    """ℓ = Σ weight · log p(y | η₁, η₂, …, θ). Its rows are by group of units, then by ridge, then by unit.

    owners: for each of its rows, the observed row that gives its weight.
    typical: a value of each of the family's parameters that `view` lacks, for a prior that ties them together.
    """

    coupled = True

    def __init__(
        self,
        family: Family,
        response: Response,
        predictors: Design,
        groups: Sequence[Units],
        weights: Array | None,
        view: View,
        defaults: Defaults,
        typical: dict[str, float],
    ) -> None:
        self._groups = [(units, ridges(len(units.places))) for units in groups]
        self._typical = typical
        self.owners = np.concatenate([np.tile(units.owners, own.count) for units, own in self._groups])
        design = stacked([_ridge_design(predictors, units, own) for units, own in self._groups])
        super().__init__(family, response, design, None if weights is None else weights[self.owners], view, defaults)
        self.quadratic = False
        self.unit = 1.0
        self.row_work = _RIDGE_WORK + int(sum(units.work * len(units.owners) for units in groups) / len(design))
        self.work = design.work + self.row_work * len(design)
        self.constant_work = 0
        self.call_work = _CALL_WORK * len(groups)
        self.nodes = max(usual_nodes(own.size) for _, own in self._groups)

    def _each(self, *tables: Array) -> Iterator[tuple]:
        """Each group's units and ridges, and views of its part of the tables, with the ridges on the first axis."""
        first = 0
        for units, own in self._groups:
            count = len(units.owners)
            parts = (table[..., first : first + own.count * count] for table in tables)
            yield units, own, *(_ridges_first(part, own.count) for part in parts)
            first += own.count * count

    def _tables(self, values: Values, eta: Array, order: int) -> list[Array]:
        shape = np.broadcast_shapes(eta.shape, *((len(value), 1) for value in values.values()))
        return [np.empty(shape) for _ in range(order + 1)]

    def rows(self, values: Values, eta: Array, order: int) -> list[Array]:
        eta = self.shifted(values, eta)
        tables = self._tables(values, eta, order)
        for units, own, predictors, *parts in self._each(np.broadcast_to(eta, tables[0].shape), *tables):
            found = units.derivatives(self.family, by_member(values), predictors[: own.size], order)
            for degree, part in enumerate(parts):
                own.split(degree, found[degree], part)
        return self._weigh(tables)

    def closed_form(self, values: Values, mean: Array, variance: Array, order: int) -> None:
        return None

    def expected(self, values: Values, mean: Array, variance: Array, order: int) -> list[Array]:
        """The ridges' variances give each unit's whole covariance."""
        mean = self.shifted(values, mean)
        tables = self._tables(values, mean, order)
        moments = (np.broadcast_to(moment, tables[0].shape) for moment in (mean, variance))
        for units, own, centres, variances, *parts in self._each(*moments, *tables):
            normal = centres[: own.size], own.covariance_root(variances)
            found = units.expected(self.family, by_member(values), *normal, order)
            found = found or _averaged(partial(units.derivatives, self.family, by_member(values)), *normal, order)
            for degree, part in enumerate(parts):
                own.split(degree, found[degree], part)
        return self._weigh(tables)

    def _constant(self, values: Values) -> Array:
        count = max(map(len, values.values()), default=1)
        total = np.zeros(count)
        weights = np.ones(len(self.design)) if self.weights is None else self.weights
        for units, _, sizes in self._each(weights):
            total += np.sum(units.constant(self.family, by_member(values)) * sizes[0], axis=-1)
        values = values | {name: np.full(count, value) for name, value in self._typical.items()}
        return total + hooks(self.family).joint_log_prior(self.response, values, self.defaults)

    @property
    def guess(self) -> Array:
        return np.concatenate([(own.directions() @ units.guess).ravel() for units, own in self._groups])

    @property
    def rows_of_eta(self) -> int:
        return len(self._groups[0][0].owners)

    @cached_property
    def own_rows(self) -> Array:
        axes = [np.repeat(np.arange(own.count) < own.size, len(units.owners)) for units, own in self._groups]
        return np.concatenate(axes)

    def semidefinite(self, weights: Array) -> Array:
        repaired = np.empty(weights.shape)
        for _, own, given, part in self._each(weights, repaired):
            part[:] = own.semidefinite(given)
        return repaired

    def made_concave(self, expansion: Expansion) -> Expansion:
        slope, bend = expansion.derivatives[:2]
        weights = -bend
        for _, own, part in self._each(weights):
            part[: own.size] = np.abs(part[: own.size])
        return replace(expansion, derivatives=(slope, -self.semidefinite(weights)))

    def moved_alone(self, values: Values, shift: float) -> Array:
        """Only a unit's own predictors move. Its other ridges have 0."""
        found = np.zeros((1, len(self.design)))
        for units, own, part in self._each(found):
            moved = units.guess[:, None, None] + shift * np.eye(own.size)[:, :, None, None]
            part[: own.size] = units.derivatives(self.family, by_member(values), moved, 0)[0][0]
        return self._weigh([found])[0]

    def opening(self, values: Values, field: Array) -> Expansion:
        """Each predictor is drawn to its guess, as if the others were held at theirs."""
        eta = self.design.predictor(field)
        guess = np.broadcast_to(self.guess, eta.shape)
        value, slope, bend = self.rows(values, guess, 2)
        slope, bend = opening_parabola(slope, bend, self.unit)
        weights = np.ones(len(self.design)) if self.weights is None else self.weights
        for _, own, slopes, bends, sizes in self._each(slope, bend, weights[None]):
            # One observation says next to nothing of a spread or a probability, whose guesses are from all the rows.
            slopes[1:] = 0
            bends[1 : own.size] = -sizes[1 : own.size]
            bends[own.size :] = 0
        return self.gather(eta, [value, slope + bend * (eta - guess), bend])


def _ridges_first(table: Array, count: int) -> Array:
    lead = table.ndim - 1
    return table.reshape(*table.shape[:-1], count, -1).transpose(lead, *range(lead), lead + 1)


def _ridge_design(predictors: Design, units: Units, own: Ridges) -> Design:
    members = units.places[own.members].transpose(0, 2, 1)  # By ridge, unit and member.
    signs = np.broadcast_to(own.signs[:, None], members.shape)
    return weighted_sums(predictors, members.reshape(-1, members.shape[2]), signs.reshape(-1, members.shape[2]))


def _averaged(derivatives: Callable[[Array, int], list[Array]], centres: Array, root: Array, order: int) -> list[Array]:
    """`derivatives` over normal predictors."""
    sizes = np.abs(root.reshape(*root.shape[:2], -1))
    nodes, weights = cubature(sizes.max(axis=(0, 2), initial=0, where=np.isfinite(sizes)))
    totals = [np.zeros((len(monomials(len(centres), degree)), *centres.shape[1:])) for degree in range(order + 1)]
    at_once = max(1, _AT_ONCE // centres.size)
    for start in range(0, len(nodes), at_once):
        part = slice(start, start + at_once)
        predictors = centres[:, None] + np.einsum("nl,kl...->kn...", nodes[part], root)
        for total, table in zip(totals, derivatives(predictors, order)):
            total += np.einsum("n,mn...->m...", weights[part], table)
    return totals
