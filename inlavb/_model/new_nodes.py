"""The prior of a term's new nodes given its fitted ones: a regression on those, plus noise.

With the precision in blocks for the new (n) and the fitted (f) nodes, the slopes are −Qₙₙ⁻¹Qₙf and the noise has the
precision Qₙₙ. The slopes are mostly sparse: the next month of a field is ρ times the last, node by node.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array, Values
from inlavb.latent._structure import Separable, Structure

_NO_NODES = np.zeros(0, np.int64)


class NewPrior:
    """The nodes of `extended` from `fitted` on, given the others, of which only the `boundary` matter.

    `pattern` holds the noise's precision, and the pairs of new nodes in `rows` and `columns`.
    """

    def __init__(self, extended: Structure, fitted: int, rows: Array = _NO_NODES, columns: Array = _NO_NODES) -> None:
        self._extended = extended
        self.fitted = fitted
        self.size = extended.size - fitted
        low = np.minimum(extended.rows, extended.columns)
        high = np.maximum(extended.rows, extended.columns) - fitted
        inner = np.flatnonzero(low >= fitted)
        self.pattern = Pattern(self.size, np.r_[low[inner] - fitted, rows], np.r_[high[inner], columns])
        self.analysis = analyse(self.pattern)
        self._precision = self._by_matrix(inner, self.pattern.positions(low[inner] - fitted, high[inner]))

        linking = np.flatnonzero((low < fitted) & (high >= 0))
        keys, places = np.unique(high[linking] * fitted + low[linking], return_inverse=True)
        self.link_rows = keys // fitted
        self.boundary, self.link_columns = np.unique(keys % fitted, return_inverse=True)
        self._links = -self._by_matrix(linking, places, len(keys))

        matrix = sparse.csr_array(extended.constraints)
        on_new = np.flatnonzero(abs(matrix[:, :fitted]).sum(axis=1) == 0)
        pinned = extended.pins >= fitted
        pins = extended.pins[pinned] - fitted
        self.constraints = Constraints(matrix[on_new][:, fitted:], pins, extended.pin_scales[pinned])

    def _by_matrix(self, entries: Array, places: Array, count: int | None = None) -> sparse.csr_array:
        """What takes the structure's weights to the sums of some of its entries, at their places."""
        extended = self._extended
        shape = len(self.pattern) if count is None else count, extended.which.max(initial=0) + 1
        return sparse.csr_array((extended.data[entries], (places, extended.which[entries])), shape)

    def at(self, values: Values, batch: int) -> tuple[Gaussian, Array]:
        """The noise, and the links: the entries of −Qₙf."""
        weights = self._extended.weights(values)[:, : self._links.shape[1]]
        weights = np.broadcast_to(weights, (batch, weights.shape[1])).T
        precision = np.ascontiguousarray((self._precision @ weights).T)
        stiffness = precision[:, self.pattern.diagonal[self.constraints.pins]] * self.constraints.pin_scales
        return Gaussian.of(self.analysis, precision, self.constraints, stiffness), (self._links @ weights).T

    def pull(self, links: Array, boundary: Array) -> Array:
        """The links times values on the boundary, a row each. One member's links serve any number of rows."""
        if len(links) == 1:
            shape = self.size, len(self.boundary)
            return (sparse.csr_array((links[0], (self.link_rows, self.link_columns)), shape) @ boundary.T).T
        pulls = np.zeros((len(links), self.size))
        linked, starts = np.unique(self.link_rows, return_index=True)
        pulls[:, linked] = np.add.reduceat(links * boundary[:, self.link_columns], starts, axis=1)
        return pulls

    @cached_property
    def regression(self) -> "Regression":
        separable = self._extended.separable
        return _ByPieces(self) if separable is None else _Product(separable)


class Regression(Protocol):
    """A sparse matrix, with `count` entries, that takes the fitted nodes to themselves and to the new nodes' means."""

    count: int

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns."""

    def slopes(self, values: Values, batch: int) -> Array: ...


class _Same:
    """Where no node is new."""

    def __init__(self, count: int) -> None:
        self.count = count

    def entries(self) -> tuple[Array, Array]:
        return np.arange(self.count), np.arange(self.count)

    def slopes(self, values: Values, batch: int) -> Array:
        return np.ones((batch, self.count))


class _ByPieces:
    """The new nodes fall into unconnected pieces, each with a boundary of its own. One solve serves a node of each."""

    def __init__(self, prior: NewPrior) -> None:
        self._prior = prior
        self._pieces = _pieces_of(prior)
        width = max(len(prior.boundary), 1)
        linked = self._pieces[prior.link_rows]
        keys, places = np.unique(linked * width + prior.link_columns, return_inverse=True)
        self._boundaries = prior.boundary[keys % width]  # Piece after piece.
        self._widths = np.bincount(keys // width, minlength=prior.size)
        self._starts = np.cumsum(self._widths) - self._widths
        self._link_sides = places - self._starts[linked]
        self.count = prior.fitted + int(self._widths[self._pieces].sum())

    @cached_property
    def _new(self) -> tuple[Array, Array]:
        """Each slope's new node, and the place of its fitted one in the boundary of that node's piece."""
        return ranges(self._widths[self._pieces])

    def entries(self) -> tuple[Array, Array]:
        nodes, sides = self._new
        same = np.arange(self._prior.fitted)
        columns = self._boundaries[self._starts[self._pieces[nodes]] + sides]
        return np.r_[same, len(same) + nodes], np.r_[same, columns]

    def slopes(self, values: Values, batch: int) -> Array:
        prior = self._prior
        found = np.ones((batch, self.count))
        if len(prior.boundary):
            noise, links = prior.at(values, batch)
            right = np.zeros((batch, prior.size, self._widths.max()))
            right[:, prior.link_rows, self._link_sides] = links
            found[:, prior.fitted :] = noise.solve(right)[:, *self._new]
        return found


def _pieces_of(prior: NewPrior) -> Array:
    """A label for each new node. The precision and the constraints join only nodes that have the same one."""
    held = prior.constraints.matrix
    firsts = np.repeat(held.indices[held.indptr[:-1]], np.diff(held.indptr))
    ends = np.r_[prior.pattern.rows, firsts], np.r_[prior.pattern.columns, held.indices]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (prior.size, prior.size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


class _Product:
    """The regression within a Kronecker product is the product of those within its factors."""

    def __init__(self, separable: Separable) -> None:
        self._separable = separable
        self._outer, self._inner = (
            _Same(one.fitted) if one.fitted == one.structure.size else NewPrior(one.structure, one.fitted).regression
            for one in (separable.outer, separable.inner)
        )
        self.count = self._outer.count * self._inner.count

    def entries(self) -> tuple[Array, Array]:
        (outer_rows, outer_columns), (inner_rows, inner_columns) = self._outer.entries(), self._inner.entries()
        inner = self._separable.inner
        rows = self._separable.places[np.add.outer(outer_rows * inner.structure.size, inner_rows)]
        return rows.ravel(), np.add.outer(outer_columns * inner.fitted, inner_columns).ravel()

    def slopes(self, values: Values, batch: int) -> Array:
        outer = self._outer.slopes(self._separable.outer.values(values), batch)
        inner = self._inner.slopes(self._separable.inner.values(values), batch)
        return (outer[:, :, None] * inner[:, None]).reshape(batch, -1)


def ranges(counts: Array) -> tuple[Array, Array]:
    """The numbers below each count, end to end: which count each belongs to, and the number."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
