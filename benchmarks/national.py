"""Time and peak memory for a whole country's disease map: four space-time interactions, and three diseases at once.

    python benchmarks/national.py [I] [II] [III] [IV] [counties] [diseases] [--quick]

The counts are simulated on a random planar map with two small archipelagos and an island. It has the size of Spain,
7,907 municipalities by 25 years with a median of 0.3 expected cases, or that of 3,107 US counties by 20 years. Each
case runs in a process of its own, after a small fit that loads the compiled kernels. A time runs from the call to all
its tables. Coverage is that of the 95% intervals for the true log risks.
"""

import _common as common
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from _common import Missing, heading, row
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import inlavb

MAIN = 'y ~ f(area, model="bym2", graph=graph, name="map") + f(group, model="rw1")'
# The model in space and that over the groups, the areas and groups, and the median of the expected cases.
CASES = {
    "I": ("iid", "iid", 7907, 25, 0.3),
    "II": ("iid", "rw1", 7907, 25, 0.3),
    "III": ("besag", "iid", 7907, 25, 0.3),
    "IV": ("besag", "rw1", 7907, 25, 0.3),
    "counties": ("besag", "rw1", 3107, 20, 7.0),
    "diseases": ("besag", "unstructured", 7907, 3, 3.0),
}
ISLANDS = (12, 4, 1)  # The areas of each component beside the mainland.


def random_map(areas, generator):
    """The neighbours of a triangulation, less the long edges along its hull."""
    points = generator.random((areas - sum(ISLANDS), 2))
    corners = Delaunay(points).simplices
    one, other = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    short = np.linalg.norm(points[one] - points[other], axis=1) < 4 / len(points) ** 0.5
    mainland = sparse.coo_array((np.ones(short.sum()), (one[short], other[short])), (len(points),) * 2)
    links = sparse.block_diag([mainland, *(np.eye(size, k=1) for size in ISLANDS)], format="csr")
    return sparse.csr_array((links + links.T > 0).astype(float))


def smooth_fields(links, count, generator):
    """Columns with an sd of 1, from a nearly intrinsic autoregression whose innovations lie on the edges."""
    edges = sparse.triu(links, format="coo")
    shocks = generator.standard_normal((edges.nnz, count))
    pulls = np.zeros((links.shape[0], count))
    np.add.at(pulls, edges.row, shocks)
    np.add.at(pulls, edges.col, -shocks)
    fields = splu(sparse.csc_array(sparse.diags_array(links.sum(axis=1) + 1e-6) - links)).solve(pulls)
    return fields / fields.std()


def walks(shocks):
    paths = np.cumsum(shocks, axis=-1)
    paths -= paths.mean(axis=-1, keepdims=True)
    return paths / paths.std()


def simulate(case, quick):
    """The formula, the data and the graph."""
    in_space, over_groups, areas, groups, expected = CASES[case]
    if quick:
        areas, groups, expected = 200, min(groups, 8), 20.0
    generator = np.random.default_rng(1)
    links = random_map(areas, generator)
    fields = smooth_fields(links, groups + 1, generator)
    term = f'f(area, model="{in_space}", {"graph=graph, " * (in_space == "besag")}group=group'
    term += f', group_model="{over_groups}", name="both")'
    if over_groups == "unstructured":
        formula = f"y ~ C(group) + {term}"
        truth = 0.15 * (fields[:, :1] + fields[:, 1:])
    else:
        formula = f"{MAIN} + {term}"
        change = fields[:, 1:] if in_space == "besag" else generator.standard_normal((areas, groups))
        lasting = 0.22 * fields[:, :1] + 0.07 * generator.standard_normal((areas, 1))
        truth = lasting + 0.05 * walks(generator.standard_normal(groups))
        truth += 0.06 * (walks(change) if over_groups == "rw1" else change)
    data = pd.MultiIndex.from_product([range(areas), range(groups)], names=["area", "group"]).to_frame(index=False)
    data["truth"] = truth.ravel()
    data["E"] = np.repeat(expected * generator.lognormal(0, 1.6, areas), groups)
    data["y"] = generator.poisson(data.E * np.exp(data.truth))
    return formula, data, inlavb.Graph(links, labels=range(areas))


def fit_case(formula, data, graph):
    return common.tabulated(inlavb.fit(formula, data, "poisson", exposure="E"))


def measure(case, quick):
    fit_case(*simulate(case, True))
    formula, data, graph = simulate(case, quick)
    seconds, fit = common.timed(lambda: fit_case(formula, data, graph))
    covered = data.truth.between(fit.linear_predictor["q0.025"], fit.linear_predictor["q0.975"]).mean()
    return f"{len(data):,}", f"{seconds:.1f}", f"{common.peak_megabytes() / 1024:.1f}", f"{covered:.1%}"


if __name__ == "__main__":
    parser = common.parser_for(__doc__, "200 areas", CASES)
    parser.add_argument("--limit", type=float, default=1200, help="seconds for one process")
    options = parser.parse_args()
    heading("National maps", "Case", "Rows", "Seconds", "Peak GB", "Coverage")
    for name in options.names or CASES:
        found = common.apart_compiled(options.limit, measure, name, options.quick)
        row(name, *([found] if isinstance(found, Missing) else found), width=5)
