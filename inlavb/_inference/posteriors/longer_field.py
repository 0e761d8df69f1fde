"""The field with the new nodes of some extensions after its own, at the integration points.

A new node is a sparse regression on fitted ones plus noise, so the longer field has the mean Sμ and the covariance
SΣSᵀ plus the noise's. Only the entries that the rows need are formed, so the cost follows the nodes, not the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.posteriors.covariances import Covariances
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.twice import TwiceDesign
from inlavb._model.extension import Extension
from inlavb._model.kriging import Kriging
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._model.new_nodes import ranges
from inlavb._types import Array

_MOST_TERMS = 10_000_000  # Of SΣSᵀ, which take about 60 bytes each.
_TERM_WORK = 10  # Nanoseconds.


def is_sparse(model: Model, extension: Extension) -> bool:
    """Whether an extension is cheaper here than by dense columns for its boundary."""
    if isinstance(extension, Kriging):
        return False
    width = len(extension.boundary)
    if not width:
        return True
    prior = extension.prior
    slopes = prior.regression.count - prior.fitted
    terms = len(prior.pattern) * (slopes / prior.size) ** 2
    dense_work = model.work + width * (model.analysis.entries + len(extension.design) * (2 + width / 30))
    return terms < min(_MOST_TERMS, dense_work / _TERM_WORK)


class FittedField:
    """As a `LongerField`, for the rows of one of the model's own blocks, whose products are ready."""

    def __init__(self, model: Model, integration: Integration, design: Design, products: Any) -> None:
        self._points = integration.points
        self.size = model.size
        self.design = design
        self.pattern = model.pattern
        self.products = products
        self.kept = True
        self.numbers = len(model.pattern)

    def factors(self, factors: Array) -> Array:
        return factors

    def slopes(self, places: Array) -> Array:
        return np.zeros(0)

    def lengthened(self, slopes: Array, fields: Array) -> Array:
        return fields

    def covariance(self, slopes: Array, places: Array) -> Array:
        return np.array([self._points[place].covariance for place in places])


def field_for(
    model: Model, integration: Integration, design: Design, extensions: Sequence[Extension]
) -> "FittedField | LongerField":
    for block in () if extensions else model.blocks:
        if (
            isinstance(block, RowBlock)
            and block.scaling is None
            and type(design) is Design
            and design.shares_matrix(block.plain)  # type: ignore[arg-type]
        ):
            return FittedField(model, integration, design, block.products)
    return LongerField(model, integration, design, extensions)


class LongerField:
    """`design` gives the rows from the longer field, and `pattern` holds the pairs of nodes that they join."""

    def __init__(self, model: Model, integration: Integration, design: Design, extensions: Sequence[Extension]) -> None:
        self._model = model
        self._integration = integration
        self._extensions = extensions
        self._firsts = np.cumsum([model.size, *(one.design.size for one in extensions)]).tolist()
        self.size = self._firsts[-1]
        self.design = without_idle_slots(self._joined(design))
        self.pattern = Pattern(self.size, *self.design.entries())
        self.products = self.design.on(self.pattern)
        self._wanted: list[Array] = []
        pairs = self._plan() if extensions else (self.pattern.rows, self.pattern.columns)
        self._covariances = Covariances(model, integration, *pairs)
        self.kept = self._covariances.kept  # Whether the fit has all the covariances that it needs.
        # How many a point needs in memory.
        self.numbers = self._covariances.numbers + sum(
            4 * one.prior.analysis.entries + one.prior.regression.count + 2 * len(pairs[0]) for one in extensions
        )

    def _plan(self) -> tuple[Array, Array]:
        """Lay out the sums, and return the pair of fitted nodes in each term of SΣSᵀ."""
        model, extensions = self._model, self._extensions
        # S, by rows, without the new nodes that no row uses.
        used = np.zeros(self.size, bool)
        used[self.design.used_nodes] = True
        rows, columns = [np.arange(model.size)], [np.arange(model.size)]
        for extension, first in zip(extensions, self._firsts):
            own_rows, own_columns = extension.prior.regression.entries()
            own_rows = own_rows + first - extension.prior.fitted
            wanted = np.flatnonzero((own_rows >= first) & used[own_rows])
            wanted = wanted[np.argsort(own_rows[wanted], kind="stable")]
            self._wanted.append(wanted)
            rows.append(own_rows[wanted])
            columns.append(extension.component.first + own_columns[wanted])
        self._columns = np.concatenate(columns)
        counts = np.bincount(np.concatenate(rows), minlength=self.size)
        self._node_sums = _sums(counts)

        # Each entry of SΣSᵀ has a term for every pair of slopes of its two nodes.
        starts = np.cumsum(counts) - counts
        one, other = self.pattern.rows, self.pattern.columns
        entries, terms = ranges(counts[one] * counts[other])
        left, right = np.divmod(terms, counts[other][entries])
        self._left = starts[one][entries] + left
        self._right = starts[other][entries] + right
        self._entry_sums = _sums(counts[one] * counts[other])

        self._noise_places = []
        for extension, first, last in zip(extensions, self._firsts, self._firsts[1:]):
            within = np.flatnonzero((one >= first) & (other < last))
            own = extension.prior.pattern.positions(one[within] - first, other[within] - first)
            self._noise_places.append((within, own))
        return self._columns[self._left], self._columns[self._right]

    def _joined(self, design: Design) -> Design:
        """The new nodes' slots come first, since the last ones of a `TwiceDesign` have their own meaning."""
        if not self._extensions:
            return design
        indices = np.hstack(
            [*(one.design.indices + at for one, at in zip(self._extensions, self._firsts)), design.indices]
        )
        weights = np.hstack([*(one.design.weights for one in self._extensions), design.weights])
        return replace(design, size=self.size, indices=indices, weights=weights)

    def factors(self, factors: Array) -> Array:
        """From those of the model's nodes, doubled for a `TwiceDesign`. New nodes follow their term's first."""
        halves = factors.reshape(len(factors), -1, self._model.size)
        firsts = np.repeat([one.component.first for one in self._extensions], np.diff(self._firsts)).astype(np.int64)
        return np.concatenate([halves, halves[:, :, firsts]], axis=2).reshape(len(factors), -1)

    def slopes(self, places: Array) -> Array:
        """The entries of S, by point."""
        if not self._extensions:
            return np.zeros(0)
        theta = self._integration.theta[places]
        found = [np.ones((len(theta), self._model.size))]
        for extension, wanted in zip(self._extensions, self._wanted):
            if len(wanted):
                found.append(
                    extension.prior.regression.slopes(extension.component.view.values(theta), len(theta))[:, wanted]
                )
        return np.hstack(found)

    def lengthened(self, slopes: Array, fields: Array) -> Array:
        """S times each of the fields."""
        if not self._extensions:
            return fields
        return np.ascontiguousarray((self._node_sums @ (slopes * fields[:, self._columns]).T).T)

    def covariance(self, slopes: Array, places: Array) -> Array:
        """On `pattern`, by point."""
        terms = self._covariances.at(places)
        if not self._extensions:
            return terms
        terms *= slopes[:, self._left] * slopes[:, self._right]
        found = np.ascontiguousarray((self._entry_sums @ terms.T).T)
        for extension, (within, own) in zip(self._extensions, self._noise_places):
            found[:, within] += extension.at(self._integration.theta[places])[0].selected_covariance()[:, own]
        return found


def _sums(counts: Array) -> sparse.csr_array:
    """What adds up consecutive runs of these lengths."""
    total = int(counts.sum())
    return sparse.csr_array((np.ones(total), np.arange(total), np.r_[0, np.cumsum(counts)]), (len(counts), total))


def without_idle_slots(design: Design) -> Design:
    """A slot without weight, as a new node leaves, joins nothing. It goes, or points at its row's heaviest node."""
    idle = design.weights == 0
    if not idle.any():
        return design
    heaviest = np.take_along_axis(design.indices, np.abs(design.weights).argmax(axis=1)[:, None], axis=1)
    indices = np.where(idle, heaviest, design.indices)
    busy = slice(None) if isinstance(design, TwiceDesign) else ~idle.all(axis=0)
    return replace(design, indices=indices[:, busy], weights=design.weights[:, busy])
