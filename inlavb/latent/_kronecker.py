"""Groups and replicates: copies of an effect, tied together by a Kronecker product of precisions."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import name_rows
from inlavb._linalg.entries import repeated_block
from inlavb._linalg.gaussian import Constraints
from inlavb._types import Array, Values
from inlavb.latent._base import Choice, Effect, Pilot, Projection, Rows, Setting, Table
from inlavb.latent._extension import FittedFirst
from inlavb.latent._innovations import as_innovations
from inlavb.latent._plane import pivots
from inlavb.latent._repeated_constraints import repeated_constraints
from inlavb.latent._structure import Factor, Separable, Structure

_MOST_ENTRIES = 100_000_000


class Kronecker(Structure):
    """Q = Q_outer ⊗ Q_inner, so the inner nodes run fastest. Each factor's constraints hold along the other.

    The outer factor has an sd of 1, and its other hyperparameters are named with `prefix`. If it has a covariance
    matrix, "cov", then the inner factor has an sd of 1.
    """

    def __init__(self, outer: Structure, inner: Structure, prefix: str) -> None:
        super().__init__(outer.size * inner.size, *_entries(outer, inner))
        self._outer, self._inner, self._prefix = outer, inner, prefix
        self._inner_matrices = inner.which.max() + 1
        self.constraints = _along_both(outer.constraints, inner.constraints)
        self.null = _along_both(outer.null, inner.null)
        others = np.delete(np.arange(inner.size), inner.pins)
        within, across = np.arange(outer.size)[:, None] * inner.size + inner.pins, outer.pins[:, None] * inner.size
        self.pins = np.concatenate([within.ravel(), (across + others).ravel()])
        scales = np.tile(inner.pin_scales, outer.size), np.repeat(outer.pin_scales, len(others))
        self.pin_scales = np.concatenate(scales)
        self.rank = outer.rank * inner.rank
        self.work += outer.work + inner.work
        self.start, self.mean = np.tile(inner.start, outer.size), np.tile(inner.mean, outer.size)

    @cached_property
    def imposed(self) -> Constraints:
        return repeated_constraints(self._outer, self._inner) or super().imposed

    def difference_work(self, coordinates: int) -> float:
        return self._outer.difference_work(coordinates) + self._inner.difference_work(coordinates)

    def factors(self, outer: int, inner: int) -> tuple[Factor, Factor]:
        """Given how many of the nodes of each are fitted."""
        return Factor(self._outer, outer, self._outer_values), Factor(self._inner, inner, self._inner_values)

    def _outer_values(self, values: Values) -> Values:
        own = {
            name.removeprefix(self._prefix): value for name, value in values.items() if name.startswith(self._prefix)
        }
        own |= {"cov": values["cov"]} if "cov" in values else {}
        return own | {"sd": np.ones(max(map(len, own.values()), default=1))}

    def _inner_values(self, values: Values) -> Values:
        return {"sd": np.ones(len(values["cov"]))} | values if "cov" in values else values

    def weights(self, values: Values) -> Array:
        outer, inner = self._outer.weights(self._outer_values(values)), self._inner.weights(self._inner_values(values))
        products = outer[:, :, None] * inner[:, None, : self._inner_matrices]
        return products.reshape(len(products), -1)

    def log_determinant(self, values: Values) -> Array:
        outer, inner = (
            self._outer.log_determinant(self._outer_values(values)),
            self._inner.log_determinant(self._inner_values(values)),
        )
        return self._inner.rank * outer + self._outer.rank * inner


def _entries(outer: Structure, inner: Structure) -> tuple[Array, ...]:
    """The upper triangle: blocks on the diagonal hold the inner one's, and those above it the whole inner matrix."""
    blocks, entries = outer.rows != outer.columns, inner.rows != inner.columns
    whole = np.s_[:]

    def product(block: Array | slice, entry: Array | slice, rows: Array, columns: Array) -> list[Array]:
        return [
            np.add.outer(outer.rows[block] * inner.size, rows[entry]).ravel(),
            np.add.outer(outer.columns[block] * inner.size, columns[entry]).ravel(),
            np.outer(outer.data[block], inner.data[entry]).ravel(),
            np.add.outer(outer.which[block] * (inner.which.max() + 1), inner.which[entry]).ravel(),
        ]

    upper, lower = product(whole, whole, inner.rows, inner.columns), product(blocks, entries, inner.columns, inner.rows)
    return tuple(np.concatenate(parts) for parts in zip(upper, lower))


def _along_both(outer: sparse.csr_array, inner: sparse.csr_array) -> sparse.csr_array:
    """Independent rows that span I ⊗ inner and outer ⊗ I."""
    rows = repeated_block(inner, outer.shape[1])
    if not outer.shape[0]:
        return rows
    nodes = np.setdiff1d(np.arange(inner.shape[1]), pivots(inner))
    return sparse.vstack(
        [rows, sparse.kron(outer, sparse.eye_array(inner.shape[1], format="csr")[nodes], "csr")], "csr"
    )


def _grown(fitted: Structure, extended: Structure | None) -> Structure:
    """`extended` with the fitted constraints and pins on the fitted nodes, and only its own on the new ones."""
    if extended is None:
        return fitted
    grown, count = copy(extended), fitted.size
    rows, pins = extended.constraints, extended.pins >= count
    own = np.flatnonzero(abs(rows[:, :count]).sum(axis=1) == 0)
    padded = fitted.constraints @ sparse.eye_array(count, extended.size, format="csr")
    grown.constraints = sparse.vstack([padded, rows[own]], "csr")
    grown.pins = np.concatenate([fitted.pins, extended.pins[pins]])
    grown.pin_scales = np.concatenate([fitted.pin_scales, extended.pin_scales[pins]])
    return grown


def _is_proper(structure: Structure) -> bool:
    return structure.rank == structure.size - structure.constraints.shape[0]


class Copies(Effect):
    """One copy of `inner` for each node of `outer`, an effect on the column that `role` names in `Rows`."""

    def __init__(self, setting: Setting, inner: Effect, outer: Effect, role: str) -> None:
        count = outer.structure.size
        detail = f" ({outer.description})" if role == "group" else ""
        super().__init__(setting, f"{inner.description}, {count:,} {role}{'s' * (count > 1)}{detail}")
        self.inner, self._outer, self.role = inner, outer, role
        self.notes = inner.notes + outer.notes
        self.provisional = inner.provisional
        self.ordered_by_labels = inner.ordered_by_labels or outer.ordered_by_labels
        self.labelled_by_rows = inner.labelled_by_rows and outer.labelled_by_rows
        self.labelled_by_nodes = not self.labelled_by_rows or (inner.labelled_by_nodes and outer.labelled_by_nodes)
        tied = [replace(one, name=f"{role}_{one.name}") for one in outer.parameters if one.name not in ("sd", "cov")]
        tied += [one for one in outer.parameters if one.name == "cov"]
        self.parameters = inner.parameters + tied
        self.structure = self._product(outer.structure, inner.structure)
        self.tables = {suffix: self._table(table) for suffix, table in inner.tables.items()}

    @property
    def centred(self) -> bool:
        """Whether each node sums to zero over the copies."""
        return bool(self._outer.structure.constraints.shape[0])

    @property
    def adrift(self) -> bool:
        """Whether each node's level over the copies has a flat prior."""
        return not _is_proper(self._outer.structure)

    def _product(self, outer: Structure, inner: Structure) -> Kronecker:
        if (entries := 2 * len(outer.data) * len(inner.data)) > _MOST_ENTRIES:
            raise self.error(
                f"{outer.size:,} {self.role}s of {inner.size:,} nodes need about {entries:,} entries in the precision "
                f"matrix, and the limit is {_MOST_ENTRIES:,}. Use fewer of either, or a sparser group_model than "
                '"exchangeable", which links all groups.'
            )
        return Kronecker(outer, inner, f"{self.role}_")

    def _table(self, table: Table) -> Table:
        copies = self._outer.tables[""]
        labels = table.labels.take(np.tile(np.arange(len(table.labels)), len(copies.nodes)))
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, copies.labels.repeat(len(table.labels))])
        firsts = copies.nodes * self.inner.structure.size
        projection = table.projection
        if projection is not None and projection.indices is not None:
            indices = np.add.outer(firsts, projection.indices).reshape(len(index), -1)
            projection = Projection(indices, np.tile(projection.weights, (len(firsts), 1)))
        return Table(index, np.add.outer(firsts, table.nodes).ravel(), projection)

    def project(self, rows: Rows) -> Projection:
        column = getattr(rows, self.role)
        inner = self.inner.project(rows)
        outer = as_innovations(self._outer.project(Rows([column])), self._outer.structure)
        if inner.indices is None or outer.indices is None:
            raise self.error(f"this model cannot take {self.role}=. Give each {self.role} its own term with by=.")
        fitted_inner, fitted_outer = self.inner.structure, self._outer.structure
        width = (inner.extended or fitted_inner).size
        indices = (outer.indices[:, :, None] * width + inner.indices[:, None, :]).reshape(len(column), -1)
        weights = (outer.weights[:, :, None] * inner.weights[:, None, :]).reshape(len(column), -1)
        if inner.extended is None and outer.extended is None:
            return Projection(indices, weights)
        if outer.extended is not None and not _is_proper(fitted_inner):
            unseen = column.index[(outer.indices >= fitted_outer.size).any(axis=1)]
            raise self.error(
                f"the {self.role} of {name_rows(unseen)} has no data in the fit, and the model leaves the level or "
                f"trend of each {self.role} to its own data. Drop those rows, or use a model with a proper prior."
            )
        if inner.extended is not None and not _is_proper(fitted_outer):
            unseen = column.index[(inner.indices >= fitted_inner.size).any(axis=1)]
            raise self.error(
                f"the label of {name_rows(unseen)} has no data in the fit, and its level over the {self.role}s is "
                'left to its own data. Drop those rows, or drop constrain=False or defaults="r-inla".'
            )
        product = self._product(_grown(fitted_outer, outer.extended), _grown(fitted_inner, inner.extended))
        copies, nodes = np.divmod(np.arange(product.size), width)
        extended = FittedFirst(product, (copies >= fitted_outer.size) | (nodes >= fitted_inner.size))
        extended.separable = Separable(*product.factors(fitted_outer.size, fitted_inner.size), extended.places)
        return Projection(extended.places[indices], weights, extended)

    def refinement(self, pilot: Pilot | None) -> Choice | None:
        return self.inner.refinement(pilot)

    def findings(self, median: Callable[[str], float]) -> list[str]:
        return self.inner.findings(median)


def grouping_of(effect: Effect | None) -> Copies | None:
    """The part of a term that `group=` made, if any."""
    while isinstance(effect, Copies) and effect.role != "group":
        effect = effect.inner
    return effect if isinstance(effect, Copies) else None
