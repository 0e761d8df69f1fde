"""Maps of terms, fitted values and tables, in panels."""

import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import inlavb
from inlavb import plots, priors

matplotlib.use("Agg")
YEARS = [2001, 2002, 2003, 2004]
AREAS = geopandas.GeoDataFrame(
    {"place": range(10, 16), "region": list("wwweee")}, geometry=shapely.box(np.arange(6), 0, np.arange(6) + 1, 1)
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def panel():
    data = AREAS.merge(pd.Series(YEARS, name="year"), how="cross").assign(E=20.0)
    data["y"] = np.random.default_rng(0).poisson(20 * np.exp((data.place - 12.5) * (data.year - 2002) / 8))
    return data.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(panel):
    formula = 'y ~ f(place, model="besag", graph=AREAS, replicate=year)'
    table = pd.DataFrame(panel).drop(columns="geometry")
    return inlavb.fit(formula, table, "poisson", exposure="E", priors={"place.sd": priors.Fixed(0.5)}, method="laplace")


def painted(axes):
    """A row for each panel, with its values from west to east."""
    collections = [ax.collections[0] for ax in np.ravel(axes)]
    orders = [np.argsort([path.vertices[:, 0].min() for path in one.get_paths()]) for one in collections]
    return np.array([one.get_array()[order] for one, order in zip(collections, orders)]), collections[0].norm


def by_year(panel, values):
    return panel.assign(value=values).pivot(index="year", columns="place", values="value")


def test_fitted_relative_risks_have_a_panel_a_year_on_a_log_scale(fit, panel):
    axes = fit.plot("fitted")
    values, norm = painted(axes)
    assert [ax.get_title() for ax in axes] == [f"year = {year}" for year in YEARS]
    np.testing.assert_array_equal(values, by_year(panel, fit.fitted["mean"]))
    assert norm(1) == pytest.approx(0.5) and norm(0.8) + norm(1.25) == pytest.approx(1)
    np.testing.assert_array_equal(painted(plots.choropleth(panel, fit.fitted["mean"], by="year"))[0], values)


def test_exceedance_is_mapped_in_classes_from_0_to_1(fit, panel):
    values, norm = painted(fit.plot("fitted", exceedance=1, by="year", geometry=AREAS.iloc[::-1]))
    np.testing.assert_array_equal(values, by_year(panel, fit.exceedance(1)))
    assert (norm.vmin, norm.vmax) == (0, 1) and norm(0.3) == norm(0.7) < norm(0.85)


def test_a_term_as_ratios_and_its_exceedance(fit):
    values, norm = painted(fit.plot("place", ratios=True))
    np.testing.assert_allclose(values, np.exp(fit.random["place"]["q0.5"].unstack(0)))
    assert norm.vmin * norm.vmax == pytest.approx(1)
    values = painted(fit.plot("place", ratios=True, exceedance=1.5, group=2004))[0]
    np.testing.assert_allclose(values[0], fit.exceedance(np.log(1.5), "place").xs(2004, level=1))


@pytest.mark.parametrize("keys", [["region", "year"], ["year", "region"]])
def test_an_aggregate_is_mapped_on_merged_shapes(fit, panel, keys):
    table = fit.aggregate(keys, weights="E")
    axes = plots.choropleth(table, geometry=panel)
    np.testing.assert_array_equal(painted(axes)[0], table["mean"].unstack("region")[["w", "e"]])
    assert [np.ptp(path.vertices[:, 0]) for path in axes[0].collections[0].get_paths()] == [3, 3]


def test_a_series_finds_its_shapes_by_label():
    values = pd.Series([3.0, 1.0, 9.0], [12, 10, 99])
    with pytest.warns(inlavb.InlavbWarning, match="no shape for 99"):
        ax = plots.choropleth(values, geometry=AREAS.set_index("place").geometry)
    assert painted(ax)[0].tolist() == [[1, 3]]


def test_holes_stay_open_and_parts_share_their_colour():
    inner = shapely.box(1, 1, 2, 2)
    outer = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [inner.exterior])
    parts = shapely.MultiPolygon([outer, shapely.box(4, 0, 5, 1)])
    ax = plots.choropleth(geopandas.GeoDataFrame({"mean": [0, 1]}, geometry=[inner, parts]), cmap="gray")
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform([[1.5, 1.5], [0.5, 0.5], [4.5, 0.5]]).astype(int).T
    assert pixels[y, x, 0].tolist() == [0, 255, 255]


def test_bad_requests_name_the_remedy(fit, panel):
    for call, words in [
        (lambda: plots.choropleth(panel, "y", by="yaer"), "Did you mean 'year'"),
        (lambda: plots.choropleth(panel, "y", by="year", centre="one"), "must be a number"),
        (lambda: plots.choropleth(fit.fitted, geometry="areas"), "Give a GeoDataFrame"),
        (lambda: fit.plot("place", by="year"), "is for fit.plot"),
        (lambda: fit.plot("place", ratios=True, column="sd"), "Only quantiles"),
        (lambda: fit.plot("place", ratios=True, exceedance=0), "above 0"),
    ]:
        with pytest.raises(inlavb.InlavbError, match=words):
            call()
