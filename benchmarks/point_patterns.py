"""Time and accuracy for a log-Gaussian Cox process of 100,000 points, in a ragged window with holes.

    python benchmarks/point_patterns.py [smooth] [rough] [--quick]

The window's coast has 100,000 vertices, and the covariate is on a grid of 120 by 120. The field is a sum of cosines
with Matern correlations, whose range is a quarter of the window's width, or a tenth. A time runs from the call to the
tables of coefficients, hyperparameters and the field. The integral is that of the predicted intensity on a finer grid,
over the number of points. Coverage is that of the 95% intervals for the true log intensity there.
"""

import time

import _common as common
import geopandas as gpd
import numpy as np
import shapely
from _common import heading, row

import inlavb

RANGES = {"smooth": 2.5, "rough": 1.0}
SD, SLOPE = 0.7, 0.5
PIXELS = 600  # Along each side of the grid on which the truth is drawn.


def coast(vertices):
    angles = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    radii = 4.2 + sum(0.5 / 2.2**step * np.sin(5 * 3**step * angles) for step in range(6))
    island = shapely.Polygon(5.0 + np.minimum(radii, 4.99)[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    return island - shapely.Point(4, 5).buffer(0.8) - shapely.box(6, 3, 6.3, 7)


def frame(x, y, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(np.ravel(x), np.ravel(y)))


def centres(count):
    return 10 * (np.arange(count) + 0.5) / count


def simulate(reach, count):
    """The points, the family, and places in the window with their true log intensity."""
    generator = np.random.default_rng(1)
    window = coast(count)
    shapely.prepare(window)
    frequencies = generator.normal(size=(2, 2000)) * 2 / reach / np.sqrt(generator.exponential(size=2000))
    across, up = (np.exp(1j * np.outer(centres(PIXELS), one)) for one in frequencies)
    field = SD * ((across * np.exp(2j * np.pi * generator.random(2000))) @ up.T).real / np.sqrt(1000)
    x, y = np.meshgrid(centres(120), centres(120), indexing="ij")
    z = np.sin(2 * x) * np.cos(3 * y)
    family = inlavb.families.PointProcess(window, frame(x, y, z=z.ravel()))

    x, y = np.meshgrid(centres(PIXELS), centres(PIXELS), indexing="ij")
    eta = field + SLOPE * np.kron(z, np.ones((PIXELS // 120,) * 2))
    inside = shapely.contains_xy(window, x, y)
    eta += np.log(count / (np.exp(eta[inside]).mean() * window.area))
    pixel = 10 / PIXELS
    drawn = np.repeat(np.c_[x.ravel(), y.ravel()], generator.poisson(np.exp(eta.ravel()) * pixel**2), axis=0)
    drawn += pixel * generator.uniform(-0.5, 0.5, drawn.shape)
    some = inside & (np.indices(inside.shape) % 3 == 1).all(axis=0)
    return frame(*drawn[shapely.contains_xy(window, *drawn.T)].T), family, frame(x[some], y[some], truth=eta[some])


def measure(name, quick):
    points, family, places = simulate(RANGES[name], 500 if quick else 100_000)
    start, processor = time.perf_counter(), time.process_time()
    fit = inlavb.fit('~ z + f(space, model="matern")', points, family)
    _ = fit.fixed, fit.hyper, fit.random["space"]
    seconds, processor = time.perf_counter() - start, time.process_time() - processor
    found = fit.predict(places)
    integral = found["mean"].mean() * family.window.area / len(points)
    covered = np.exp(places.truth).between(found["q0.025"], found["q0.975"]).mean()
    estimates = [*fit.fixed.loc["z", ["mean", "sd"]], *fit.hyper["q0.5"]]
    sizes = [f"{len(points):,}", f"{len(fit.random['space']):,}", f"{seconds:.1f}", f"{processor:.1f}"]
    return *sizes, *(f"{value:.3f}" for value in (*estimates, integral)), f"{covered:.1%}"


if __name__ == "__main__":
    options = common.parser_for(__doc__, "500 points", RANGES).parse_args()
    columns = ["Points", "Vertices", "Seconds", "CPU seconds", f"Slope ({SLOPE})", "Its sd", "Range", f"Sd ({SD})"]
    heading("Point patterns", "Field", *columns, "Integral", "Coverage")
    for name in options.names or RANGES:
        row(f"{name}, range {RANGES[name]:g}", *measure(name, options.quick))
