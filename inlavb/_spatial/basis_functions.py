"""Basis functions, as the columns of a matrix with a row for each vertex of a mesh or node of a graph."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from inlavb._errors import InlavbError
from inlavb._spatial.correlation import Correlation, distances
from inlavb._spatial.meshes.mesh import Mesh
from inlavb._types import Array

_MOST_VERTICES = 8000  # Of a dense correlation matrix.
_ALWAYS_DENSE = 400
_NIL = 1e-10  # An eigenvalue this far below the first is rounding error.


def matern_functions(vertices: Array, masses: Array, rank: int, correlation: Correlation, reach: float) -> Array:
    """The leading terms of the Karhunen–Loève expansion: eigenfunctions, times the roots of their eigenvalues.

    `masses` are the vertices' shares of the data, so these approximate the eigenvectors of the rows' correlation
    matrix. Nyström's formula carries them to the vertices that have none.
    """
    used = np.flatnonzero(masses)
    if len(used) > _MOST_VERTICES:
        raise InlavbError(
            f'the data touch {len(used):,} vertices of the mesh, and the limit of kind="eigen" is {_MOST_VERTICES:,}. '
            'Use a coarser mesh, a lower rank, or kind="moran".'
        )
    roots = np.sqrt(masses[used])
    matrix = correlation.between(vertices[used], vertices[used], reach)
    values, vectors = _leading(lambda right: (roots * right.T @ matrix * roots).T, len(used), rank)
    kept = values > _NIL * values[0]
    weights = roots[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    functions = np.empty((len(vertices), weights.shape[1]))
    functions[used] = matrix @ weights
    for part in np.array_split(np.flatnonzero(masses == 0), len(vertices) // 500 + 1):
        functions[part] = correlation.between(vertices[part], vertices[used], reach) @ weights
    return functions


def moran_functions(adjacency: sparse.csr_array, rank: int) -> tuple[Array, Array]:
    """The leading eigenvectors of the doubly centred adjacency matrix, and their precision under a Besag prior.

    Only those of positive spatial dependence are returned.
    """
    size = adjacency.shape[0]
    # The leading eigenvalues lie close together, and inverting about a point just above them spreads them out.
    guess = np.ones(size)
    for _ in range(30):
        guess = adjacency @ guess + guess
        guess = np.maximum(guess / guess.max(), 1e-100)
    shift = 1.001 * np.max(adjacency @ guess / guess)  # Collatz and Wielandt's bound.
    shifted = sparse.csc_array(shift * sparse.eye_array(size) - adjacency)
    solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    level = solve(np.ones(size))

    def centred_inverse(right: Array) -> Array:
        return solve(right) - np.multiply.outer(level, level @ right) / level.sum()

    values, vectors = _leading(centred_inverse, size, rank)
    vectors = vectors[:, values * shift > 1 + 1e-8] * np.sqrt(size)
    # Contrasts between separate parts of a graph would be free. This costs them about as much as a gentle trend.
    ridge = 10 / size if connected_components(adjacency)[0] > 1 else 0
    laplacian = sparse.diags_array(adjacency.sum(axis=1) + ridge) - adjacency
    return vectors, vectors.T @ (laplacian @ vectors)


def bisquare_functions(vertices: Array, masses: Array, rank: int) -> Array:
    """Bumps (1 − d²/r²)² at up to three resolutions, each with four times the knots of the last.

    Each knot is the vertex with data that lies farthest from the earlier ones.
    """
    sites = vertices[masses > 0]
    rank = min(rank, len(sites) - 1)
    levels = 1 + (rank >= 20) + (rank >= 84)
    counts = rank * 4 ** np.arange(levels) * 3 // (4**levels - 1)
    counts[-1] += rank - counts.sum()
    scale = np.ptp(sites, axis=0).max()

    def away(point: Array) -> Array:
        return np.round(distances(sites, point[None])[:, 0] / scale, 7)  # Rounding error must not break ties.

    knots, gaps = [sites[away(sites.mean(axis=0)).argmin()]], []
    nearest = away(knots[0])
    for _ in range(counts[-1]):
        knots.append(sites[nearest.argmax()])
        gaps.append(nearest.max() * scale)
        nearest = np.minimum(nearest, away(knots[-1]))
    ratios = np.hstack([distances(vertices, np.array(knots[:count])) / (2 * gaps[count - 1]) for count in counts])
    return np.maximum(1 - ratios**2, 0) ** 2


def mesh_adjacency(mesh: Mesh) -> sparse.csr_array:
    ends, size = (mesh.triangles.ravel(), mesh.triangles[:, [1, 2, 0]].ravel()), len(mesh.vertices)
    edges = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    return (edges + edges.T > 0).astype(float)


def _leading(multiply: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """A symmetric operator's largest eigenvalues, in falling order, with eigenvectors whose signs are settled."""
    count, probe = min(count, size), np.random.default_rng(0).standard_normal(size)
    if size <= max(_ALWAYS_DENSE, 5 * count):
        values, vectors = scipy.linalg.eigh(multiply(np.eye(size)), subset_by_index=(size - count, size - 1))
    else:
        values, vectors = eigsh(LinearOperator((size, size), multiply, dtype=float), count, which="LA", v0=probe)
    order = np.argsort(-values)
    return values[order], vectors[:, order] * np.where(probe @ vectors[:, order] < 0, -1, 1)
