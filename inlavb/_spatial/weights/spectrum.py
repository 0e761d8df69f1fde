"""What a lag model needs of its weights' eigenvalues, without computing them: the extremes, and sums of powers."""

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import chebyshev
from scipy.linalg import eigvalsh_tridiagonal

from inlavb._types import Array

_LANCZOS_STEPS = 400
_PROBES, _PROBES_AT_ONCE = 32, 8
_MOST_PRODUCTS = 2e7  # For one sparse power of the weights.


def cyclic_part(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The links that lie on a cycle, which alone set the eigenvalues, and each node's strong component."""
    from scipy.sparse.csgraph import connected_components

    components, links = connected_components(matrix, connection="strong")[1], matrix.tocoo()
    kept = components[links.row] == components[links.col]
    return sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), matrix.shape), components


def symmetric_twin(matrix: sparse.csr_array, components: Array) -> sparse.csr_array | None:
    """The symmetric matrix that a diagonal scaling makes of this one, if any does, as for standardised contiguity."""
    from scipy.sparse.csgraph import dijkstra

    matrix, mirrored = matrix.sorted_indices(), matrix.T.tocsr().sorted_indices()
    if not (np.array_equal(matrix.indptr, mirrored.indptr) and np.array_equal(matrix.indices, mirrored.indices)):
        return None
    twin, ratios = matrix.copy(), matrix.copy()
    twin.data, ratios.data = np.sqrt(matrix.data) * np.sqrt(mirrored.data), np.log(matrix.data / mirrored.data)
    # The log ratios must be differences of a potential. Sum them up a spanning forest, doubling the stride.
    roots, nodes = np.unique(components, return_index=True)[1], np.arange(len(components))
    parents = dijkstra(twin, indices=roots, unweighted=True, min_only=True, return_predecessors=True)[1]
    parents = np.where(parents < 0, nodes, parents)
    potential = ratios[nodes, parents]
    while (parents[parents] != parents).any():
        potential, parents = potential + potential[parents], parents[parents]
    gaps = np.repeat(potential, np.diff(matrix.indptr)) - potential[matrix.indices] - ratios.data
    return twin if np.abs(gaps).max(initial=0) < 1e-9 else None


def extremes(matrix: sparse.csr_array, components: Array, twin: sparse.csr_array | None) -> tuple[float, float]:
    """The least real part of an eigenvalue and the spectral radius, of a `cyclic_part`. Estimates err outwards."""
    from scipy.sparse.csgraph import connected_components

    sums = matrix.sum(axis=1)
    bound = float(sums.max())
    # A component whose rows all reach the bound has it as an eigenvalue, and its negative too if it is bipartite.
    full = (np.bincount(components, sums < bound * (1 - 1e-12)) == 0)[components]
    cover = connected_components(sparse.block_array([[None, matrix], [matrix, None]]), connection="strong")[1]
    if (full & (cover[: len(sums)] != cover[len(sums) :])).any():
        return -bound, bound
    if twin is not None:
        least, radius = _lanczos(twin)
    else:
        least, radius = _arnoldi(matrix, "SR", -bound), bound if full.any() else _arnoldi(matrix, "LR", bound)
    radius = bound if full.any() else min(radius, bound)
    return max(least, -radius), radius


def _lanczos(matrix: sparse.csr_array) -> tuple[float, float]:
    vector, previous = np.random.default_rng(0).standard_normal(matrix.shape[0]), np.zeros(matrix.shape[0])
    vector /= np.linalg.norm(vector)
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] < 1e-10 * max(beside):
            return tuple(eigvalsh_tridiagonal(diagonal, beside[1:-1])[[0, -1]] * (1 + 1e-10))
        vector, previous = image / beside[-1], vector
    # The extremes move outwards with each step, and have less left to go than they came in the second half.
    half, whole = (
        eigvalsh_tridiagonal(diagonal[:steps], beside[1:steps])[[0, -1]]
        for steps in (_LANCZOS_STEPS // 2, _LANCZOS_STEPS)
    )
    return tuple((2 * whole - half) * (1 + 1e-10))


def _arnoldi(matrix: sparse.csr_array, which: str, bound: float) -> float:
    from scipy.sparse.linalg import ArpackError, eigs

    start, tolerance = np.random.default_rng(0).random(matrix.shape[0]), 1e-5
    try:
        found = eigs(matrix, 1, which=which, v0=start, ncv=30, tol=tolerance, maxiter=40, return_eigenvectors=False)
    except ArpackError:
        return bound
    return float(found[0].real) * (1 + 10 * tolerance)


def traces(matrix: sparse.csr_array, order: int, as_chebyshev: bool = False) -> Array:
    """tr Wᵏ, or tr Tₖ(W), for k up to `order`: exact while sparse powers are cheap, and then from seeded probes."""
    size, generator = matrix.shape[0], np.random.default_rng(0)
    found = np.zeros(order + 1)
    for _ in range(_PROBES // _PROBES_AT_ONCE):
        probes = generator.choice([-1.0, 1.0], (size, _PROBES_AT_ONCE))
        previous, current = probes, matrix @ probes
        for power in range(2, order + 1):
            previous, current = current, 2 * (matrix @ current) - previous if as_chebyshev else matrix @ current
            found[power] += np.vdot(probes, current) / _PROBES
    exact, lower, degrees = [size, 0.0, matrix.multiply(matrix.T).sum()], matrix, np.diff(matrix.indptr)
    while len(exact) < min(order, 12) and degrees[lower.indices].sum() < _MOST_PRODUCTS:
        higher = lower @ matrix
        mirrored = higher.T.tocsr()
        exact += [lower.multiply(mirrored).sum(), higher.multiply(mirrored).sum()]
        lower = higher
    for power in range(len(exact)):
        basis = np.arange(power + 1) == power
        found[power] = (chebyshev.cheb2poly(basis * 1.0) if as_chebyshev else basis) @ exact[: power + 1]
    return found
