"""The ways to factorise a batch on one analysed pattern. Each keeps panels of shape (sets, entries, lanes)."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky import many_sides, supernodal
from inlavb._linalg.cholesky.interleaved.factor import factorise
from inlavb._linalg.cholesky.interleaved.inverse import selected_inverse
from inlavb._linalg.cholesky.interleaved.sweeps import solve
from inlavb._linalg.cholesky.lanes import LANES
from inlavb._linalg.cholesky.subtrees import Subtrees, find_subtrees
from inlavb._linalg.cholesky.symbolic import Padding, Tree, panel_positions
from inlavb._linalg.compiled import packed
from inlavb._linalg.pattern import Pattern
from inlavb._tasks import side_by_side
from inlavb._types import Array

_MANY_SIDES = 8  # From this many, a solve's inner loop runs across the right-hand sides.


class Backend:
    """The supernodes of a pattern, and where its entries stand in their panels."""

    padding: Padding
    reciprocal_pivots = False

    def __init__(self, pattern: Pattern, tree: Tree) -> None:
        self.pattern, self.order, self.place = pattern, tree.order, tree.place
        self.nodes, self.positions = tree.supernodes(self.padding)
        self.entries = int(self.nodes.panel_start[-1])
        self.pivots = self.positions[pattern.diagonal]

    def factorise(self, values: Array) -> Array:
        """A pivot that is not positive leaves NaN on the diagonal."""
        raise NotImplementedError

    def sweep(self, panels: Array, batch: int, right: Array, forward: bool, backward: bool) -> Array:
        """Apply L⁻¹P, then PᵀL⁻ᵀ, to vectors or blocks."""
        raise NotImplementedError

    def selected_inverse(self, panels: Array, batch: int) -> Array:
        raise NotImplementedError


class Interleaved(Backend):
    """Several matrices at once, by plain loops."""

    padding, reciprocal_pivots = Padding(4, 4, 0.2, 0.03), True

    def factorise(self, values: Array) -> Array:
        panels = _aligned(-(-len(values) // LANES), self.entries)
        factorise(self.nodes, self.positions, values, panels)
        return panels

    def sweep(self, panels: Array, batch: int, right: Array, forward: bool, backward: bool) -> Array:
        solved = np.array(right, float, order="C")
        blocks = solved if solved.ndim == 3 else solved[:, :, None]
        if blocks.size and batch == 1 and forward and backward and blocks.shape[2] % many_sides.SIDES == 0:
            many_sides.solve(self.nodes, self.order, panels, blocks[0])
        elif blocks.size:
            solve(self.nodes, self.order, panels, batch == 1, blocks, forward, backward)
        return solved

    def selected_inverse(self, panels: Array, batch: int) -> Array:
        values = np.empty((batch, len(self.positions)))
        selected_inverse(self.nodes, self.positions, panels, values)
        return values


def _aligned(sets: int, entries: int) -> Array:
    """Lanes that straddle two cache lines are slow."""
    spare = np.empty((sets * entries + 1) * LANES)
    skip = -spare.ctypes.data // 8 % LANES
    return spare[skip : skip + sets * entries * LANES].reshape(sets, entries, LANES)


class Supernodal(Backend):
    """One matrix at a time, its large supernodes by BLAS, with its subtrees on any idle cores."""

    padding = Padding(24, 16, 0.3, 0.1)

    @cached_property
    def _subtrees(self) -> Subtrees | None:
        return find_subtrees(self.nodes)

    @cached_property
    def _everything(self) -> Array:
        return np.arange(len(self.nodes.first) - 1)

    def factorise(self, values: Array) -> Array:
        panels, subtrees = np.zeros((len(values), self.entries)), self._subtrees
        nothing = np.zeros((len(values), 0))
        supernodal.scatter(self.positions, values, panels)
        if subtrees is None:
            supernodal.factorise(self.nodes, self._everything, panels, nothing)
            return panels[:, :, None]
        first, *others = subtrees.shares
        buffers = [np.zeros((len(values), subtrees.buffer_start[-1])) for _ in others]
        redirected = partial(supernodal.factorise, subtrees.redirected)
        calls = [partial(redirected, share, panels, own) for share, own in zip(others, buffers)]
        side_by_side([partial(supernodal.factorise, self.nodes, first, panels, nothing), *calls])
        for buffer in buffers:
            subtrees.add_buffer(panels, buffer)
        supernodal.factorise(self.nodes, subtrees.trunk, panels, nothing)
        return panels[:, :, None]

    def sweep(self, panels: Array, batch: int, right: Array, forward: bool, backward: bool) -> Array:
        if right.ndim == 2 and batch == 1 and len(right) >= _MANY_SIDES:
            return np.ascontiguousarray(self.sweep(panels, batch, right.T[None], forward, backward)[0].T)
        solved, panels = packed(right.take(self.order, axis=1) if forward else right.copy()), panels[:, :, 0]
        if solved.ndim == 2:
            supernodal.solve_vectors(self.nodes, panels, solved, forward, backward)
        elif solved.shape[2] >= _MANY_SIDES:
            supernodal.solve_blocks(self.nodes, panels, solved, forward, backward)
        else:
            sides = np.ascontiguousarray(solved.transpose(2, 0, 1))
            supernodal.solve_vectors(self.nodes, panels, sides.reshape(-1, sides.shape[2]), forward, backward)
            solved = sides.transpose(1, 2, 0)
        return solved.take(self.place, axis=1) if backward else solved

    def selected_inverse(self, panels: Array, batch: int) -> Array:
        values, inverse = np.empty((batch, len(self.positions))), np.empty(self.entries)
        trunk, shares = (self._subtrees.trunk, self._subtrees.shares) if self._subtrees else (self._everything, [])
        for factor, own in zip(panels[:, :, 0], values):
            invert = partial(supernodal.invert, self.nodes, factor, inverse)
            invert(trunk)
            side_by_side([partial(invert, share) for share in shares])
            inverse.take(self.positions, out=own, mode="clip")
        return values


class Cholmod(Supernodal):
    """CHOLMOD factorises. It has no selected inverse, so its factor is laid out in the same panels."""

    def factorise(self, values: Array) -> Array:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        template, symbolic = self._symbolic
        panels = np.zeros((len(values), self.entries, 1))
        for panel, member in zip(panels, values):
            matrix = template.copy()
            matrix.data = member[template.data.astype(np.int64) - 1]
            try:
                lower = symbolic.cholesky(matrix).L().tocoo()
            except CholmodNotPositiveDefiniteError:
                # CHOLMOD does not say where it stopped in terms that an error message could use.
                panel[:] = super().factorise(member[None])[0]
                continue
            kept = lower.data != 0  # Its supernodes are padded differently from ours.
            panel[panel_positions(self.nodes, lower.row[kept], lower.col[kept]), 0] = lower.data[kept]
        return panels

    @cached_property
    def _symbolic(self) -> tuple:
        from sksparse.cholmod import analyze

        one, other = self.place[self.pattern.rows], self.place[self.pattern.columns]
        lower = np.maximum(one, other), np.minimum(one, other)
        template = sparse.csc_matrix((np.arange(1.0, len(one) + 1), lower), (self.pattern.size,) * 2)
        return template, analyze(template, mode="supernodal", ordering_method="natural")
