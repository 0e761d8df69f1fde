"""The sparse kernel beside CHOLMOD, and beside dense BLAS on the same number of operations.

    python benchmarks/kernel.py [banded] [block-arrow] [crossed] [planar] [--quick]

Times are for one matrix on one thread, the best of several, unless a column says otherwise. A fit factorises at several
θ at once, so "in a batch" is each matrix's share of a batch of four. Operations are the sum of the squared column
counts of a factor. Dense is LAPACK's Cholesky of a matrix that takes as many as ours.

CHOLMOD chooses its own ordering and between its simplicial and supernodal forms, and refactorises in place. It links
the system's BLAS, and we link SciPy's. "As a back end" includes the copy of its factor that the selected inverse needs,
and is what INLAVB_BACKEND=cholmod costs. The gap is the relative difference between our log determinant and its.
"""

import os

import _common as common
import numpy as np
import scipy.sparse as sparse
from _common import heading, row
from scipy.linalg import lapack
from threadpoolctl import threadpool_info, threadpool_limits

from inlavb._linalg.cholesky.analysis import Analysis
from inlavb._linalg.cholesky.backends import Cholmod
from inlavb._linalg.pattern import Pattern

os.environ["OMP_THREAD_LIMIT"] = "1"  # CHOLMOD asks for four threads, whatever OMP_NUM_THREADS says.
try:
    from sksparse import cholmod
except ImportError:
    cholmod = None


def banded(size):
    """A second-order walk."""
    return sparse.diags_array([1.0, 1.0], offsets=[1, 2], shape=(size, size))


def block_arrow(groups):
    """Six correlated effects a group, and twelve coefficients."""
    blocks = sparse.kron(sparse.eye_array(groups), np.ones((6, 6)))
    return sparse.block_array([[blocks, np.ones((6 * groups, 12))], [None, np.ones((12, 12))]])


def crossed(users):
    """Fifteen rows a user, over a twentieth as many items."""
    size = users + users // 20
    items = np.random.default_rng(0).integers(users, size, 15 * users)
    return sparse.coo_array((np.ones(len(items)), (np.repeat(np.arange(users), 15), items)), (size, size))


def planar(side):
    """A Matérn field on a lattice, which links neighbours' neighbours."""
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    lattice = sparse.kronsum(line, line)
    return lattice @ lattice


BATCH = 4
PATTERNS = {
    "banded": (banded, [1000, 30_000, 1_000_000]),
    "block-arrow": (block_arrow, [100, 3000, 30_000]),
    "crossed": (crossed, [2000, 20_000, 60_000]),
    "planar": (planar, [30, 100, 300, 500]),
}


def compare(name, links, repeats):
    def best(function):
        function()  # Loads the compiled kernels, and lays out what is made on first use.
        return common.best_time(function, repeats, 1)

    pattern = Pattern(links.shape[0], *links.nonzero())
    values = -np.random.default_rng(1).uniform(0.5, 1, len(pattern))
    values[pattern.diagonal] = 0
    values[pattern.diagonal] = 1 - pattern.matrix(values).sum(axis=1)

    def analysed():
        analysis = Analysis(pattern)
        analysis.backend(1)  # The supernodes are laid out on first use.
        return analysis

    os.environ["INLAVB_THREADS"] = "1"
    ordering, analysis = best(analysed)
    batch = np.tile(values, (BATCH, 1))
    batched = best(lambda: analysis.factorise(batch))[0] / BATCH
    ours, factor = best(lambda: analysis.factorise(values[None]))
    inverse = best(factor.selected_inverse)[0]
    os.environ["INLAVB_THREADS"] = "2"
    threaded = best(lambda: analysis.factorise(values[None]))[0]
    size = round((3 * analysis.operations) ** (1 / 3))
    square = np.asfortranarray(np.eye(size) + 0.5)
    copies = (square.copy("F") for _ in range(repeats))
    dense = min(
        common.timed(lambda copy=copy: lapack.dpotrf(copy, lower=1, clean=0, overwrite_a=1))[0] for copy in copies
    )
    cells = [name, f"{pattern.size:,}", f"{analysis.operations:.2g}"]
    cells += [f"{1e3 * seconds:,.3f}" for seconds in (ordering, ours, batched, threaded, inverse, dense)]
    if cholmod:
        matrix = sparse.csc_matrix(pattern.matrix(values))
        ordering, peer = best(lambda: cholmod.analyze(matrix))
        theirs = best(lambda: peer.cholesky_inplace(matrix))[0]
        gap = abs(factor.log_determinant[0] / peer.logdet() - 1)
        # Its supernodes are padded with zeros, which our count leaves out too.
        operations = np.sum(np.asarray((peer.L() != 0).sum(axis=0), float) ** 2)
        wrapped = Analysis(pattern, backend=Cholmod)
        as_backend = best(lambda: wrapped.factorise(values[None]))[0]
        cells += [f"{operations:.2g}", *(f"{1e3 * seconds:,.3f}" for seconds in (ordering, theirs, as_backend))]
        cells += [f"{theirs / ours:.2f}×", f"{gap:.0e}"]
    row(*cells)


def main():
    options = common.parser_for(__doc__, "the smallest size of each pattern", PATTERNS).parse_args()
    columns = ["Pattern", "Nodes", "Operations", "Analysis", "Factorisation", "In a batch", "On two threads"]
    columns += ["Selected inverse", "Dense"]
    if cholmod:
        columns += ["CHOLMOD's operations", "Its analysis", "Its factorisation", "As a back end", "Our speed-up", "Gap"]
    heading("Milliseconds", *columns)
    with threadpool_limits(1):
        for name in options.names or PATTERNS:
            build, sizes = PATTERNS[name]
            for size in sizes[: 1 if options.quick else None]:
                compare(name, build(size), 3 if options.quick else 7)
    tuned = [found["filepath"] for found in threadpool_info() if found["user_api"] == "blas"]
    if not cholmod:
        print("\nscikit-sparse is not installed, so CHOLMOD was skipped.")
    elif all("scipy_openblas" in path for path in tuned):
        print("\nCHOLMOD seems to have no tuned BLAS, which is unfair to it. On Debian install libopenblas0-pthread.")


if __name__ == "__main__":
    main()
