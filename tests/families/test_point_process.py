"""Point patterns: the tiles against geometry, the fits against closed forms, and every result."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from scipy import optimize, special

import inlavb
from inlavb import methods, plots, priors
from inlavb._spatial.patterns.cells import read_cells
from inlavb._spatial.patterns.tiles import cut_tiles
from inlavb._spatial.patterns.window import Window
from inlavb.families import PointProcess

SQUARE = shapely.box(0, 0, 10, 10)


def ragged(corners=400):
    """A star with two holes, and an islet."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = 3.8 + 0.8 * np.sin(7 * angles) + 0.2 * np.sin(41 * angles)
    star = shapely.Polygon(5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    return (star - shapely.Point(4, 5).buffer(1) - shapely.box(6, 4, 6.2, 7)) | shapely.box(0.1, 0.1, 0.6, 0.4)


def frame(points, crs=None, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.transpose(points)), crs=crs)


def lattice(count, low=0, high=10):
    line = low + (high - low) * (np.arange(count) + 0.5) / count
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)


def pattern(window=SQUARE, tries=600, chance=lambda x, y: 1, seed=0):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 10, (tries, 2))
    kept = shapely.contains_xy(window, *points.T) & (generator.random(tries) < chance(*points.T))
    return frame(points[kept]).set_axis(100 + np.arange(kept.sum()))


def sloping(places):
    return frame(places, z=places[:, 0] / 10)


@pytest.mark.parametrize("kind", ["none", "coarse grid", "fine grid", "masked grid", "scattered", "polygons"])
def test_the_tiles_part_the_window_and_follow_the_cells(kind):
    shape = ragged(3000)
    window = Window(shape, None)
    places = {
        "coarse grid": lattice(3),
        "fine grid": lattice(45),
        "masked grid": lattice(30)[shapely.dwithin(shape, shapely.points(lattice(30)), 0.1)],
        "scattered": np.random.default_rng(0).uniform(0, 10, (60, 2)),
    }.get(kind)
    geometry = gpd.GeoSeries([shape & shapely.box(0, 0, 3.3, 10), shapely.box(3.3, 0, 11, 10)])
    cells = None if kind == "none" else read_cells(geometry if places is None else frame(places).geometry, window)
    tiles = cut_tiles(window, cells, 0.4)
    assert tiles.areas.sum() == pytest.approx(shape.area, rel=1e-9)
    np.testing.assert_allclose(
        tiles.areas @ shapely.get_coordinates(shapely.centroid(tiles.shapes)) / shape.area, shape.centroid.coords[0]
    )
    assert shapely.intersects_xy(shape, *tiles.centres.T).all() and tiles.areas.max() < (1.5 * 0.4) ** 2
    points = shapely.get_coordinates(pattern(shape).geometry)
    found = tiles.find(points)
    assert shapely.intersects_xy(tiles.shapes[found], *points.T).all()
    if places is not None:
        nearest = np.linalg.norm(points[:, None] - places, axis=2).argmin(axis=1)
        np.testing.assert_array_equal(cells.places[tiles.cells[found]], places[nearest])


def test_each_habitat_has_its_count_over_its_area_however_narrow():
    """The strip is far narrower than a tile, and holds a third of the points."""
    window = ragged()
    edges = [0, 5.5, 5.51, 10]
    habitats = gpd.GeoDataFrame({"habitat": list("abc")}, geometry=shapely.box(edges[:-1], 0, edges[1:], 10))
    strip = frame(np.c_[np.full(120, 5.505), np.linspace(3, 7, 120)])
    points = pd.concat([pattern(window), strip], ignore_index=True)
    family = PointProcess(window, habitats, tile=1)
    fit = inlavb.fit("~ 0 + habitat", points, family, priors={"*": priors.Flat()})
    counts = np.array([points.within(shape).sum() for shape in habitats.geometry])
    areas = habitats.intersection(window).area.to_numpy()
    # Under a flat prior, each intensity is a gamma variable.
    np.testing.assert_allclose(fit.fixed["mean"], special.digamma(counts) - np.log(areas), atol=2e-3)
    np.testing.assert_allclose(fit.predict(habitats[["geometry"]])["mean"], counts / areas, rtol=2e-3)
    assert fit.fitted.index.equals(points.index)
    assert fit.fitted["mean"].iloc[-1] == pytest.approx(counts[1] / areas[1], rel=2e-3)


def test_a_trend_in_a_coordinate_is_that_of_the_exact_likelihood():
    points = pattern(tries=1500, chance=lambda x, y: np.exp(-0.3 * x)).get_coordinates()
    fit = inlavb.fit("~ x", points, PointProcess(SQUARE))
    slope = optimize.brentq(lambda b: 10 / -np.expm1(-10 * b) - 1 / b - points.x.mean(), -2, -0.01)
    assert abs(fit.fixed.loc["x", "mode"] - slope) < 0.1 * fit.fixed.loc["x", "sd"]
    np.testing.assert_allclose(fit.predict(frame(points[:3].to_numpy()))["mean"], fit.fitted["mean"][:3])


@pytest.fixture(scope="module")
def cox():
    window = ragged()
    points = pattern(window, 2500, lambda x, y: np.exp(np.sin(x) * np.cos(y) + 0.1 * x - 2))
    family = PointProcess(window, sloping(lattice(4)), tile=0.35)
    return points, inlavb.fit('~ z + f(space, model="matern", max_edge=(0.8, 3))', points, family)


def test_with_a_field_the_intensity_integrates_to_the_count(cox):
    points, fit = cox
    places = lattice(110)[shapely.contains_xy(ragged(), *lattice(110).T)]
    assert fit.predict(frame(places))["mean"].mean() * ragged().area == pytest.approx(len(points), rel=0.02)
    assert fit.predict(scale="mean")["mean"].sum() == pytest.approx(len(points), rel=0.01)
    assert fit.simulate(200).sum().mean() == pytest.approx(len(points), rel=0.03)


def test_every_result_of_a_cox_process(cox, tmp_path):
    points, fit = cox
    assert f"{len(points)} points" in str(fit) and fit.check().error < 0.2
    residuals = fit.residuals()
    assert residuals.index.names == ["tile_x", "tile_y"] and 0.9 < residuals.std() < 1.1
    plain = fit.update("~ z")
    assert inlavb.compare(field=fit, plain=plain).index[0] == "field"
    np.testing.assert_allclose(fit.exceedance(8), fit.predict(exceedance=8)["P(>8)"], atol=1e-6)
    assert fit.exceedance(8).index.equals(points.index)
    for axes in (fit.plot("space"), fit.plot("fitted"), fit.plot("fitted", exceedance=8), fit.plot()[1]):
        assert len(axes.patches) == 1
    plots.residuals(plain, "pearson")
    plots.predictive(plain, n=20)
    plt.close("all")
    assert plain.contrast(None, {"z": [0, 1]}, ratio=True)["q0.5"].item() == pytest.approx(
        plain.ratios().loc["z", "q0.5"], rel=0.05
    )
    with pytest.raises(inlavb.InlavbError, match="area that each row stands for"):
        fit.simulate(data=points)
    assert fit.predict(points[:2], "mean", exposure=2)["mean"].tolist() == pytest.approx(
        2 * fit.fitted["mean"][:2], 0.05
    )

    fit.save(tmp_path / "fit")
    loaded = inlavb.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.fitted, fit.fitted, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.update("~ z").fixed, plain.fixed)


def test_mcmc_agrees():
    points, family = pattern(tries=60), PointProcess(SQUARE, sloping(lattice(5)), tile=2)
    sampled = inlavb.fit("~ z", points, family, method=methods.MCMC(draws=400, warmup=100)).fixed
    found = inlavb.fit("~ z", points, family).fixed
    assert ((sampled["mean"] - found["mean"]).abs() < 0.15 * found["sd"]).all()


def test_longitude_and_latitude_give_an_intensity_per_square_km():
    window = shapely.segmentize(shapely.box(0, 50, 10, 60), 0.05)
    points = frame(shapely.get_coordinates(pattern().geometry) + [0, 50], 4326)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(window)[0]) / 1e6
    covariates = frame(lattice(12, -1, 11) + [0, 50], 4326, z=np.arange(144.0)).to_crs(3035)
    family = PointProcess(gpd.GeoSeries([window], crs=4326).to_crs(3035).buffer(1), covariates, tile=40)
    fit = inlavb.fit("~ 1", points, family)
    assert fit.predict(points[:1].to_crs(3035))["mean"].item() == pytest.approx(len(points) / area, rel=1e-3)
    assert "per square km" in " ".join(str(fit).split())


def test_marks_part_the_points_into_patterns_with_their_own_covariates(tmp_path):
    points = pd.concat([pattern(tries=count, seed=count).assign(year=year) for year, count in [(1, 90), (2, 300)]])
    covariates = pd.concat([sloping(lattice(4)).assign(year=year, rain=year**2) for year in (2, 1)])
    fit = inlavb.fit("~ rain", points, PointProcess(SQUARE, covariates, marks="year", tile=2))
    np.testing.assert_allclose(fit.fitted["mean"].iloc[[0, -1]], [0.9, 3], rtol=0.01)
    assert len(fit.plot("fitted")) == 2
    plt.close("all")
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").fitted, fit.fitted)

    held = {"space.range": priors.Fixed(8), "space.sd": priors.Fixed(1)}
    formula = '~ f(space, model="matern", max_edge=3, replicate=year)'
    replicated = inlavb.fit(formula, points, PointProcess(SQUARE, tile=1), priors=held)
    totals = replicated.predict(scale="mean")["mean"].groupby("year").sum()
    np.testing.assert_allclose(totals, [90, 300], rtol=0.06)


def test_tiles_that_hide_the_clusters_draw_a_warning():
    held = {"space.range": priors.Fixed(3), "space.sd": priors.Fixed(1)}
    with pytest.warns(inlavb.InlavbWarning, match="tile=0.5"):
        inlavb.fit('~ f(space, model="matern", max_edge=1)', pattern(), PointProcess(SQUARE, tile=2), priors=held)


def test_a_masked_raster_serves_and_a_crossed_window_is_repaired():
    window = shapely.Point(5, 5).buffer(4)
    masked = sloping(lattice(12))
    masked["z"] = masked["z"].where(masked.within(window))
    assert np.isfinite(inlavb.fit("~ z", pattern(window), PointProcess(window, masked, tile=1)).fitted).all(axis=None)
    bow = shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)])
    with pytest.warns(inlavb.InlavbWarning, match="repaired"):
        assert "area is 50," in str(inlavb.fit("~ 1", frame([(1, 5), (9, 5)] * 50), PointProcess(bow, tile=1)))


GRID = sloping(lattice(10))
HALVES = gpd.GeoDataFrame({"z": [0, 1]}, geometry=shapely.box([0, 5], 0, [5, 10], 10))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("size ~ 1", {}, "no response"),
        ("~ size", {}, "known only at the points"),
        ("~ 1", {"window": None}, "region that was searched"),
        ("~ 1", {"window": "plot.shp"}, "window= is a str"),
        ("~ 1", {"window": shapely.LineString([(0, 0), (9, 9)])}, "no area"),
        ("~ 1", {"window": shapely.box(0, 0, 10, 9.8)}, r"\d+ of the 600 points lie outside .* rows 1\d\d"),
        ("~ 1", {"window": shapely.box(20, 20, 30, 30)}, "does not overlap"),
        ("~ 1", {"window": gpd.GeoSeries([SQUARE], crs=3035)}, "points have none"),
        ("~ 1", {"tile": 1e-4}, "limit"),
        ("~ 1", {"marks": "kind"}, "points lack"),
        ("~ z", {"covariates": GRID[GRID.z < 0.7]}, "do not cover"),
        ("~ z", {"covariates": GRID.set_geometry(GRID.translate(100))}, "do not cover"),
        ("~ z", {"covariates": GRID.assign(z=GRID.z.mask(GRID.index == 44))}, "'z' is missing in row 44"),
        ("~ z", {"covariates": pd.concat([GRID, GRID])}, "repeats a place"),
        ("~ z", {"covariates": pd.DataFrame({"z": [1]})}, "no geometry"),
        ("~ z", {"covariates": HALVES[:1]}, "miss 50%"),
        ("~ z", {"covariates": HALVES.set_geometry(HALVES.buffer(1))}, "overlap"),
        ("~ z", {"covariates": HALVES.set_geometry(HALVES.translate(100))}, "miss 100%"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(formula, pattern().assign(size=1.5), PointProcess(**{"window": SQUARE, "tile": 1} | options))


def test_impossible_latitudes_and_places_beyond_the_covariates_are_named():
    with pytest.raises(inlavb.InlavbError, match="beyond 90"):
        inlavb.fit("~ 1", frame([(0, 85)], 4326), PointProcess(shapely.box(-5, 80, 5, 95)))
    with pytest.raises(inlavb.InlavbError, match="do not cover row 1"):
        inlavb.fit("~ z", pattern(), PointProcess(SQUARE, GRID, tile=1)).predict(frame([(5, 5), (50, 5)]))


def test_a_thin_plate_gets_a_grid_in_a_ragged_window(tmp_path):
    points = pattern(ragged(), chance=lambda x, y: np.exp(np.sin(x / 2) - 1)).get_coordinates()
    fit = inlavb.fit('~ f(x, y, model="rw2d")', points, PointProcess(ragged(), tile=0.7), method="vbc")
    places = lattice(80)[shapely.contains_xy(ragged(), *lattice(80).T)]
    assert fit.predict(frame(places))["mean"].mean() * ragged().area == pytest.approx(len(points), rel=0.01)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").fitted, fit.fitted, rtol=1e-4)


def test_an_effect_is_averaged_over_the_area_and_not_over_the_tiles():
    """A tenth of the window is rich, and its small cells make most of the tiles."""
    edges = np.r_[np.linspace(0, 1, 21), 10]
    cells = gpd.GeoDataFrame({"rich": edges[:-1] < 1}, geometry=shapely.box(edges[:-1], 0, edges[1:], 10))
    points = pattern(chance=lambda x, y: np.where(x < 1, 1, 0.2)).get_coordinates()
    fit = inlavb.fit("~ rich + y", points, PointProcess(SQUARE, cells, tile=2))
    assert fit.effect("y", [5.0])["mean"].item() == pytest.approx(len(points) / 100, rel=0.03)


def test_covariates_must_not_follow_the_points_nor_leave_a_strip():
    points = pattern(chance=lambda x, y: np.exp(x / 5 - 2))
    measured = points.assign(z=points.geometry.x)
    with pytest.raises(inlavb.InlavbError, match="the pattern's own points"):
        inlavb.fit("~ z", measured, PointProcess(SQUARE, measured))
    stations = np.random.default_rng(1).uniform(0, 10, (60, 2))
    west = stations[stations[:, 0] < 7]
    with pytest.raises(inlavb.InlavbError, match="do not cover the window"):
        inlavb.fit("~ z", points, PointProcess(SQUARE, frame(west, z=west[:, 0])))
    whole = inlavb.fit("~ z", points, PointProcess(SQUARE, frame(stations, z=stations[:, 0]))).fixed.loc["z"]
    assert whole["q0.025"] < 0.2 < whole["q0.975"]
