"""Shares of a large factorisation that threads can do side by side: whole subtrees of the elimination tree."""

from dataclasses import dataclass

import numpy as np

from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel
from inlavb._types import Array

_SHARES = 4  # Fixed, so that sums run in one order on any number of threads.
_WORTH_SHARING = 5e6  # Nanoseconds.
_MOST_IN_TRUNK = 500  # Supernodes.
_SLIGHT_BUFFER = 50_000  # Entries.


@dataclass
class Subtrees:
    """Each share's supernodes, and the trunk that they all hang from.

    Each share but the first collects its updates of the trunk in a buffer of its own, where the trunk's panels stand
    end to end. `redirected` addresses that buffer as if it followed the panels.
    """

    shares: list[Array]
    trunk: Array
    redirected: Supernodes
    buffer_start: Array

    def add_buffer(self, panels: Array, buffer: Array) -> None:
        starts = self.redirected.panel_start[self.trunk]
        for start, first, end in zip(starts, self.buffer_start, self.buffer_start[1:]):
            panels[:, start : start + end - first] += buffer[:, first:end]


def find_subtrees(nodes: Supernodes) -> Subtrees | None:
    """None if the work is slight, or lies mostly in the trunk, as along a band or in one dense block."""
    height, width = np.diff(nodes.row_start), np.diff(nodes.first)
    below = (height - width).astype(float)
    work = 100 + below**2 / 2 + 3 * height * width + (width * height * below + width**3.0 / 3) / 30
    total, count = work.sum(), len(work)
    if total < _WORTH_SHARING:
        return None
    parent = np.where(below > 0, nodes.owner[nodes.rows[nodes.row_start[:-1] + np.minimum(width, height - 1)]], count)
    beneath = np.append(work, 0.0)
    _sum_subtrees(parent, beneath)
    in_trunk = beneath > total / _SHARES
    trunk, rest = np.flatnonzero(in_trunk[:-1]), np.flatnonzero(~in_trunk)
    buffer_start = np.concatenate([[0], np.cumsum((height * width)[trunk])])
    bulky = buffer_start[-1] > max(nodes.panel_start[-1] / 3, _SLIGHT_BUFFER)
    if work[trunk].sum() > total / 2 or len(trunk) > _MOST_IN_TRUNK or bulky:
        return None

    # In postorder each subtree is a run that ends with its root, so a share is a run of such runs.
    ends = np.flatnonzero(in_trunk[parent[rest]]) + 1
    done = np.cumsum(work[rest])[ends - 1]
    cuts = [ends[np.abs(done - share / _SHARES * done[-1]).argmin()] for share in range(1, _SHARES)]
    shift = np.zeros(count, np.int64)
    shift[trunk] = nodes.panel_start[-1] + buffer_start[:-1] - nodes.panel_start[trunk]
    redirected = nodes._replace(target_start=nodes.target_start + shift[nodes.owner[nodes.rows]])
    return Subtrees([share for share in np.split(rest, cuts) if len(share)], trunk, redirected, buffer_start)


@kernel
def _sum_subtrees(parent: Array, sums: Array) -> None:
    """In place. The last of `sums` is the parent of every root."""
    for node in range(len(parent)):
        sums[parent[node]] += sums[node]
