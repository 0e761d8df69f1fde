"""Analyse a pattern once, then factorise batches of values on it."""

import os
from functools import cached_property

import numpy as np

from inlavb._errors import InlavbError, suggestion
from inlavb._linalg import supernodal
from inlavb._linalg.ordering import elimination_order
from inlavb._linalg.pattern import Pattern
from inlavb._linalg.symbolic import Supernodes, Tree, panel_positions
from inlavb._types import Array

_LOST_PIVOT = 1e-14  # A pivot this far below its diagonal entry is rounding error.
_NO_NODES = np.zeros(0, np.int64)


class Analysis:
    """The built-in back end. Another one overrides `_panels`."""

    def __init__(self, pattern: Pattern, last: Array = _NO_NODES) -> None:
        self.pattern = pattern
        self._tree = Tree(pattern, elimination_order(pattern, last))
        self.order = self._tree.order
        self.place = np.argsort(self.order)
        self.column_counts = self._tree.counts[self.place]
        self.entries = int(self.column_counts.sum())
        self.operations = float(np.sum(self.column_counts.astype(float) ** 2))

    @cached_property
    def nodes(self) -> Supernodes:
        return self._tree.supernodes()

    @cached_property
    def positions(self) -> Array:
        return panel_positions(self.nodes, self.place[self.pattern.rows], self.place[self.pattern.columns])

    @cached_property
    def pivots(self) -> Array:
        return self.positions[self.pattern.diagonal]

    @cached_property
    def work_size(self) -> int:
        return int(np.diff(self.nodes.row_start).max() + 1) ** 2

    def factorise(self, values: Array) -> "Factor":
        panels = self._panels(np.ascontiguousarray(values))
        pivots = panels[:, self.pivots]
        lost = ~(pivots * pivots > _LOST_PIVOT * np.abs(values[:, self.pattern.diagonal]))
        failed = np.full(len(values), -1)
        if lost.any():
            # One bad matrix must not spoil the batch, so it goes on as the identity.
            members = np.flatnonzero(lost.any(axis=1))
            failed[members] = self.order[lost[members][:, self.order].argmax(axis=1)]
            panels[members] = 0
            panels[members[:, None], self.pivots] = 1
            pivots[members] = np.nan
        return Factor(self, panels, 2 * np.log(pivots).sum(axis=1), failed)

    def _panels(self, values: Array) -> Array:
        panels = np.zeros((len(values), self.nodes.panel_start[-1]))
        supernodal.factorise(self.nodes, self.positions, values, panels, np.empty(self.work_size))
        return panels


class Factor:
    """A batch of factors. Where a matrix was not positive definite, `failed` holds the node and the determinant NaN."""

    def __init__(self, analysis: Analysis, panels: Array, log_determinant: Array, failed: Array) -> None:
        self.analysis, self.panels, self.log_determinant, self.failed = analysis, panels, log_determinant, failed

    def solve(self, right: Array) -> Array:
        """H⁻¹ times vectors (batch, size) or blocks (batch, size, sides). One factor serves any number of vectors."""
        return self._sweep(right.take(self.analysis.order, axis=1), True, True).take(self.analysis.place, axis=1)

    def colour(self, white: Array) -> Array:
        """R times `white`, where RRᵀ = H⁻¹."""
        return self._sweep(white.copy(), False, True).take(self.analysis.place, axis=1)

    def whiten(self, right: Array) -> Array:
        """Rᵀ times `right`."""
        return self._sweep(right.take(self.analysis.order, axis=1), True, False)

    def _sweep(self, permuted: Array, forward: bool, backward: bool) -> Array:
        nodes = self.analysis.nodes
        if permuted.ndim == 2:
            supernodal.solve_vectors(nodes, self.panels, permuted, forward, backward)
        elif permuted.shape[2] >= 8:
            supernodal.solve_blocks(nodes, self.panels, permuted, forward, backward)
        else:
            sides = np.ascontiguousarray(permuted.transpose(2, 0, 1))
            supernodal.solve_vectors(nodes, self.panels, sides.reshape(-1, sides.shape[2]), forward, backward)
            return sides.transpose(1, 2, 0)
        return permuted

    def selected_inverse(self) -> Array:
        """The entries of H⁻¹ on the pattern."""
        analysis = self.analysis
        values = np.empty((len(self.panels), len(analysis.pattern)))
        scratch = np.empty(self.panels.shape[1]), np.empty(analysis.work_size)
        supernodal.selected_inverse(analysis.nodes, analysis.positions, self.panels, values, *scratch)
        return values


class CholmodAnalysis(Analysis):
    """CHOLMOD factorises. It has no selected inverse, so its factor is laid out in the same panels."""

    def _panels(self, values: Array) -> Array:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        template, symbolic = self._symbolic
        panels = np.zeros((len(values), self.nodes.panel_start[-1]))
        for panel, member in zip(panels, values):
            matrix = template.copy()
            matrix.data = member[template.data.astype(np.int64) - 1]
            try:
                lower = symbolic.cholesky(matrix).L().tocoo()
            except CholmodNotPositiveDefiniteError:
                # CHOLMOD does not say where it stopped in terms that an error message could use.
                panel[:] = super()._panels(member[None])[0]
                continue
            kept = lower.data != 0  # Its supernodes are padded differently from ours.
            panel[panel_positions(self.nodes, lower.row[kept], lower.col[kept])] = lower.data[kept]
        return panels

    @cached_property
    def _symbolic(self) -> tuple:
        import scipy.sparse as sparse
        from sksparse.cholmod import analyze

        one, other = self.place[self.pattern.rows], self.place[self.pattern.columns]
        lower = np.maximum(one, other), np.minimum(one, other)
        template = sparse.csc_matrix((np.arange(1.0, len(one) + 1), lower), (self.pattern.size,) * 2)
        return template, analyze(template, mode="supernodal", ordering_method="natural")


def analyse(pattern: Pattern, last: Array = _NO_NODES) -> Analysis:
    """Analyse with the back end that INLAVB_BACKEND names. `last` are nodes known to touch most others."""
    backends = {"builtin": Analysis, "cholmod": CholmodAnalysis}
    name = os.environ.get("INLAVB_BACKEND") or "builtin"
    if name not in backends:
        raise InlavbError(f"INLAVB_BACKEND is {name!r}, which is no back end. {suggestion(name, backends)}")
    if name == "cholmod":
        try:
            import sksparse.cholmod  # noqa: F401
        except ImportError as error:
            raise InlavbError(
                "INLAVB_BACKEND=cholmod needs scikit-sparse. Install SuiteSparse and 'inlavb[cholmod]', or unset it."
            ) from error
    return backends[name](pattern, last)
