"""The built-in nested dissection beside METIS, which pip cannot install on Windows or on Linux for ARM.

    python benchmarks/ordering.py [patterns] [fits] [--quick]

Each figure is the built-in order's over METIS's. Operations are the sum of the squared column counts of the factor.
Times are of the processor, on one thread, and the best of several.
"""

import os
import sys
import time
from contextlib import contextmanager, nullcontext
from functools import partial

import _common as common
import numpy as np
import pymetis
import scipy.sparse as sparse
from _common import heading, row
from scipy.spatial import Delaunay, KDTree

from inlavb._linalg.cholesky.analysis import Analysis
from inlavb._linalg.pattern import Pattern

os.environ["INLAVB_THREADS"] = "1"
CASES = ("large_areal", "large_spde", "large_cox", "large_crossed", "large_influenza")


def chain(size):
    return sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


def lattice(size):
    return sparse.kronsum(chain(int(size**0.5)), chain(int(size**0.5)))


def clustered_points(size):
    generator = np.random.default_rng(0)
    towns = generator.random((30, 2))[generator.integers(30, size=size // 2)]
    return np.r_[generator.random((size - size // 2, 2)), towns + generator.normal(0, 0.02, towns.shape)]


def irregular_map(size):
    corners = Delaunay(clustered_points(size)).simplices
    links = sparse.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())), (size, size))
    return links + links.T + sparse.eye_array(size)


def irregular_mesh(size):
    """A Matérn field links neighbours' neighbours."""
    return irregular_map(size) @ irregular_map(size)


def nearest_neighbours(size):
    """As a lag model has them, with six for each unit."""
    points = clustered_points(size)
    nearest = KDTree(points).query(points, 7)[1]
    links = sparse.coo_array((np.ones(nearest.size), (np.repeat(np.arange(size), 7), nearest.ravel())), (size, size))
    return links.T @ links


def map_in_time(size):
    return sparse.kron(chain(20), irregular_map(size // 20))


PATTERNS = {
    "Lattice": (lattice, 250_000),
    "Irregular map": (irregular_map, 100_000),
    "Irregular mesh": (irregular_mesh, 50_000),
    "Nearest neighbours": (nearest_neighbours, 50_000),
    "Map by 20 times": (map_in_time, 20_000),
}


def with_and_without(function, repeats):
    """The last result and the least time, first with METIS."""
    found = []
    for setting in (nullcontext, without_metis):
        times = []
        for _ in range(repeats):
            with setting():
                start = time.process_time()
                result = function()
                times.append(time.process_time() - start)
        found.append((result, min(times)))
    return found


@contextmanager
def without_metis():
    sys.modules["pymetis"] = None
    try:
        yield
    finally:
        sys.modules["pymetis"] = pymetis


def compare_patterns(quick):
    heading("Patterns", "Pattern", "Nodes", "Entries", "Operations", "Time to analyse")
    for name, (make, size) in PATTERNS.items():
        matrix = sparse.coo_array(make(size // 5 if quick else size))
        pattern = Pattern(matrix.shape[0], matrix.row, matrix.col)
        (metis, metis_time), (own, own_time) = with_and_without(partial(Analysis, pattern), 2)
        ratios = own.entries / metis.entries, own.operations / metis.operations, own_time / metis_time
        row(name, f"{pattern.size:,}", *(f"{ratio:.2f}" for ratio in ratios))


def compare_fits(quick):
    heading("Whole fits", "Case", "Seconds with METIS", "Seconds without", "Ratio")
    for case in CASES[:1] if quick else CASES:
        fit = getattr(common.reference_module("cases"), case)
        (_, metis_time), (_, own_time) = with_and_without(lambda fit=fit: common.tabulated(fit()), 2)
        row(case, f"{metis_time:.2f}", f"{own_time:.2f}", f"{own_time / metis_time:.2f}")


if __name__ == "__main__":
    parts = {"patterns": compare_patterns, "fits": compare_fits}
    arguments = common.parser_for(__doc__, "smaller patterns, and one fit", tuple(parts)).parse_args()
    for name in arguments.names or parts:
        parts[name](arguments.quick)
