"""The cost of each kind of Matérn field, in seconds of processor time.

    python benchmarks/fields.py [stationary] [barrier] [sphere] [anisotropy] [varying] [coast] [--quick]

The first three have about the same vertices, and the barrier's mesh is the stationary field's. The others have 2,000
points and the automatic mesh, pilot included. The coast is an island with 100,000 corners.
"""

import time
import warnings

import _common as common
import geopandas
import numpy as np
import shapely

import inlavb

POINTS = 2000
KM_A_DEGREE = 111.2


def island(corners):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = 1.5 + sum(0.4 / wave**0.8 * np.sin(3 * wave * angles + wave) for wave in 2 ** np.arange(13))
    return shapely.Polygon(5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])


def simulate(stretch=1.0, slope=0.0):
    """A Matérn field with a range of 3, as a sum of random cosines, in a square of 10 degrees round an island."""
    generator = np.random.default_rng(0)
    places = generator.uniform(0, 10, (2 * POINTS, 2))
    places = places[np.hypot(*(places - 5).T) > 2.5][:POINTS]
    frequencies = generator.normal(size=(2, 500)) * 2 / 3 / np.sqrt(generator.exponential(size=500))
    phases = (places * np.sqrt([1 / stretch, stretch])) @ frequencies + generator.uniform(0, 2 * np.pi, 500)
    z = places[:, 0] / 5 - 1
    y = np.exp(slope * z) * np.cos(phases).sum(axis=1) / np.sqrt(250) + generator.normal(0, 0.3, POINTS)
    return geopandas.GeoDataFrame({"y": y, "z": z}, geometry=geopandas.points_from_xy(*places.T))


LAND, COAST = island(200), island(100_000)
MESH = inlavb.Mesh.build(simulate(), max_edge=(0.3, 1.2))
GLOBE_EDGES = (0.38 * KM_A_DEGREE, 1.5 * KM_A_DEGREE)
CASES = {
    "stationary": ("mesh=MESH", {}),
    "barrier": ("mesh=MESH, barrier=LAND", {}),
    "sphere": ("sphere=True, max_edge=GLOBE_EDGES", {}),
    "anisotropy": ("anisotropy=True", {"stretch": 3}),
    "varying": ('sd="~ z", range="~ z"', {"slope": 0.7}),
    "coast": ("barrier=COAST", {}),
}


def measure(options, frame):
    start = time.process_time()
    fit = common.tabulated(inlavb.fit(f'y ~ f(space, model="matern", {options})', frame))
    return f"{len(fit.random['space']):,}", f"{time.process_time() - start:.1f}"


if __name__ == "__main__":
    arguments = common.parser_for(__doc__, "200 points", CASES).parse_args()
    with warnings.catch_warnings(action="ignore"):
        measure("max_edge=2, barrier=LAND", simulate()[:100])  # Imports, and loads the compiled loops.
    common.heading("Kinds of Matern field", "Field", "Vertices", "CPU seconds")
    for name in arguments.names or CASES:
        options, truth = CASES[name]
        common.row(name, *measure(options, simulate(**truth)[: 200 if arguments.quick else None]))
