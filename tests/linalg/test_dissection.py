"""The ordering for platforms without METIS."""

import sys

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from inlavb._linalg.cholesky import dissection
from inlavb._linalg.cholesky.analysis import Analysis
from inlavb._linalg.pattern import Pattern


def without_loops(links):
    graph = sparse.csr_array(sparse.triu(links + links.T, 1))
    return sparse.csr_array(graph + graph.T)


def lattice(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return without_loops(sparse.kronsum(line, line))


def mesh(size):
    corners = Delaunay(np.random.default_rng(0).random((size, 2))).simplices
    links = sparse.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())), (size, size))
    links = without_loops(links) + sparse.eye_array(size)
    return without_loops(links @ links)


def analysed(graph):
    links = graph.tocoo()
    return Analysis(Pattern(graph.shape[0], links.row, links.col))


@given(st.integers(1, 900), st.sampled_from([0, 0.3, 1, 2, 6, 400]), st.integers(0, 1000))
def test_any_graph_gets_each_node_once(size, degree, seed):
    ends = np.random.default_rng(seed).integers(size, size=(2, int(degree * size)))
    graph = without_loops(sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)))
    assert sorted(dissection.dissect(graph)) == list(range(size))


def test_a_complete_graph_a_star_and_islands_get_each_node_once():
    star = sparse.coo_array((np.ones(499), (np.zeros(499, int), np.arange(1, 500))), (500, 500))
    graph = without_loops(sparse.block_diag([np.ones((300, 300)), sparse.eye_array(700), star, lattice(30)]))
    assert sorted(dissection.dissect(graph)) == list(range(graph.shape[0]))


def test_a_separator_parts_the_graph():
    graph = mesh(1500)
    part = dissection.Links(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    sides = dissection._separate(part, dissection._heights(part, dissection._distances(*part, 0), True))
    assert not graph[sides == 0][:, sides == 1].nnz and np.bincount(sides)[:2].min() > 200


def test_a_lattice_takes_less_work_than_georges_own_cuts(monkeypatch):
    """Those take about 10 k³ multiplications on a k by k grid, which is 20 k³ of our operations."""
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert analysed(lattice(100)).operations < 15 * 100**3


@pytest.mark.parametrize("graph", [lattice(80), mesh(5000)], ids=["lattice", "mesh"])
def test_the_work_is_close_to_that_after_metis(graph, monkeypatch):
    pytest.importorskip("pymetis")
    metis = analysed(graph)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    own = analysed(graph)
    assert own.operations != metis.operations and own.operations < 1.3 * metis.operations
