import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import inlavb
from inlavb import InlavbError, plots
from inlavb import priors as p

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
NAMES = ["_a", r"$\b$", "c\\$d"]


@pytest.fixture(autouse=True)
def rendered():
    """Every figure must draw, since bad mathematics in a label fails only then."""
    import matplotlib.pyplot as plt

    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def weekly():
    generator = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=20, freq="W", tz="Europe/Paris")
    data = pd.DataFrame({"day": np.tile(days, 3), "g": np.repeat(NAMES, 20), "$x_$": generator.normal(size=60)})
    data["y"] = np.sin(np.arange(60) / 3) + data["$x_$"] + generator.normal(size=60) / 3
    priors = {"$x_$": p.Normal(0.5, 2), "gaussian.precision": p.Gamma(2, 0.5)}
    return inlavb.fit('y ~ `$x_$` + f(day, model="rw2", replicate=g)', data, priors=priors)


@pytest.fixture(scope="module")
def squares():
    import geopandas

    generator, cells = np.random.default_rng(1), [(x, y) for x in range(4) for y in range(3)] + [(6, 1)]
    frame = geopandas.GeoDataFrame(geometry=[shapely.box(x, y, x + 1, y + 1) for x, y in cells], crs=27700)
    frame["area"], frame["y"] = [f"a{x}{y}" for x, y in cells], [x for x, _ in cells] + generator.normal(size=13) / 3
    return frame.sample(frac=1, random_state=0)


def painted(ax):
    """Each square's value, by the label that its corner gives."""
    (shapes,) = [one for one in ax.collections if one.get_array() is not None]
    corners = [path.vertices.min(axis=0).astype(int) for path in shapes.get_paths()]
    return pd.Series(np.asarray(shapes.get_array()), [f"a{x}{y}" for x, y in corners]), shapes.norm


def test_importing_the_plots_leaves_matplotlib_alone():
    code = "import sys, inlavb.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("$x_$", stats.norm(0.5, 2).pdf),
        ("gaussian.precision", stats.gamma(2, scale=2).pdf),
        ("gaussian.variance", stats.invgamma(2, scale=0.5).pdf),
        ("gaussian.sd", lambda sd: stats.invgamma(2, scale=0.5).pdf(sd**2) * 2 * sd),
    ],
)
def test_a_density_comes_with_its_prior(weekly, name, density):
    posterior, prior = weekly.plot(name).lines
    x = posterior.get_xdata()
    assert np.trapezoid(posterior.get_ydata(), x) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(prior.get_ydata(), density(x), rtol=1e-8)


def test_a_flat_prior_is_not_drawn_and_a_held_value_is_a_line(weekly):
    assert len(weekly.plot("Intercept").lines) == 1
    held = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"), priors={"gaussian.sd": p.Fixed(11)})
    assert list(held.plot("gaussian.sd").lines[0].get_xdata()) == [11, 11]


def test_curves_follow_the_table_on_dates_with_names_as_text(weekly):
    ax = weekly.plot("day")
    names = [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()]
    assert sorted(names) == sorted(NAMES)
    for line, name in zip(ax.lines, names):
        rows = weekly.random["day"].xs(name, level=1)
        np.testing.assert_array_equal(line.get_ydata(), rows["mean"])
        np.testing.assert_array_equal(line.get_xdata(), rows.index.tz_localize(None))
    ax.figure.draw_without_rendering()
    assert "Mar" in [text.get_text() for text in ax.get_xticklabels()]
    band = weekly.plot("day", group="_a").collections[0].get_paths()[0].vertices[:, 1]
    rows = weekly.random["day"].xs("_a", level=1)
    assert (band.min(), band.max()) == (rows["q0.025"].min(), rows["q0.975"].max())


def test_plots_take_and_return_axes(weekly):
    import matplotlib.pyplot as plt

    axes = plt.subplots(1, 5)[1]
    assert weekly.plot("day", ax=axes[0], c="red", lw=3) is axes[0]
    assert weekly.plot(ax=axes[1]) is axes[1]
    assert list(weekly.plot("hyper", ax=axes[2:4])) == list(axes[2:4])
    assert weekly.marginal("day.sd").plot(axes[4]) is axes[4]
    assert len(plt.get_fignums()) == 1 and axes[0].lines[0].get_color() == "red"
    assert all(ax.get_xlabel() for ax in weekly.plot()) and len(weekly.plot()) == 4


@pytest.mark.parametrize("source", ["data", "polygons", "graph", "given"])
def test_a_map_puts_each_effect_on_its_own_area(squares, source):
    shapes = squares[["area", "geometry"]].iloc[::-1]
    linked = inlavb.Graph.from_polygons(shapes, "area")
    graph = {"data": None, "polygons": shapes, "graph": linked, "given": inlavb.Graph(linked.weights, linked.labels)}
    graph = graph[source]
    data = squares if source == "data" else pd.DataFrame(squares[["area", "y"]])
    fit = inlavb.fit('y ~ f(area, model="besag", graph=graph)', data, priors={"gaussian.sd": p.Fixed(0.3)})
    given = {"geometry": shapes} if source == "given" else {}
    values, norm = painted(fit.plot("area", **given))
    assert values.to_dict() == fit.random["area"]["mean"].to_dict()
    assert norm.vmax == -norm.vmin == values.abs().max()
    values, norm = painted(fit.plot("area", column="sd", **given))
    assert values.to_dict() == fit.random["area"]["sd"].to_dict() and norm.vmin > 0
    if source == "given":  # Without shapes, it is ranked intervals.
        assert fit.plot("area").get_yticklabels()[0].get_text() == fit.random["area"]["mean"].idxmax()


def test_groups_are_panels_on_one_scale(squares):
    data = pd.concat([squares.assign(year=2001), squares.assign(year=2002, y=-2 * squares["y"])])
    fit = inlavb.fit('y ~ f(area, model="besag", replicate=year)', data, priors={"gaussian.sd": p.Fixed(0.3)})
    table, axes = fit.random["area"]["mean"], fit.plot("area")
    for ax, year in zip(axes, (2001, 2002), strict=True):
        values, norm = painted(ax)
        assert ax.get_title() == f"year = {year}" and norm.vmax == table.abs().max()
        assert values.to_dict() == table.xs(year, level=1).to_dict()
    assert fit.plot("area", group=2002).get_title() == "year = 2002"
    assert len(fit.plot()) == 3


def test_a_choropleth_matches_by_label_and_diverges_from_its_centre(squares):
    values, norm = painted(plots.choropleth(squares, squares["y"].sort_index().iloc[1:], centre=1))
    assert values.to_dict() == squares.drop(0).set_index("area")["y"].to_dict()
    assert norm(1) == pytest.approx(0.5)
    norm = painted(plots.choropleth(squares, squares["y"] - squares["y"].median(), centre=0.1))[1]
    assert (norm.vmin + norm.vmax) / 2 == pytest.approx(0.1)


def test_the_colours_of_a_ratio_are_symmetric_in_its_log(squares):
    ratios = pd.Series(np.linspace(0.2, 4, len(squares)), squares.index)
    assert painted(plots.choropleth(squares, ratios, centre=1))[1]([0, 0.2, 1, 5]).tolist() == pytest.approx(
        [0, 0, 0.5, 1]
    )
    assert painted(plots.choropleth(squares, ratios, centre=1, vmax=4))[1]([0.5, 2]).tolist() == pytest.approx(
        [0.25, 0.75]
    )
    assert painted(plots.choropleth(squares, ratios, centre=1, vmin=0, vmax=5))[1]([0, 1, 3]).tolist() == [0, 0.5, 0.75]
    assert painted(plots.choropleth(squares, ratios * 0 + 1, centre=1))[1](1) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "term",
    [
        'f(space, model="gp")',
        'f(space, model="basis", rank=4)',
        'f(area, model="basis", kind="moran", rank=3, name="space")',
    ],
)
def test_a_field_without_mesh_nodes_is_shown_at_its_rows(squares, term):
    fit = inlavb.fit(f"y ~ {term}", squares, priors={"gaussian.sd": p.Fixed(0.3)})
    expected = fit.predict(squares, "link", terms="space")["mean"].set_axis(squares["area"])
    assert painted(fit.plot("space"))[0].to_dict() == pytest.approx(expected.to_dict())
    assert len(fit.plot()) == 2 + len(fit.hyper)


def test_a_field_and_its_mesh(squares):
    mesh = inlavb.Mesh.build(squares, max_edge=1.5)
    fit = inlavb.fit('y ~ f(space, model="matern", mesh=mesh)', squares, priors={"gaussian.sd": p.Fixed(0.3)})
    for column in ("mean", "sd"):
        ax = fit.plot("space", column=column)
        np.testing.assert_array_equal(ax.collections[0].get_array(), fit.random["space"][column])
    assert ax.get_xlabel() == "x (m)"
    np.testing.assert_allclose(mesh.plot(squares).lines[-1].get_xdata(), squares.centroid.x)


def test_a_graph_marks_its_islands(squares):
    linked = inlavb.Graph.from_polygons(squares, "area", "rook")
    for ax in (linked.plot(), inlavb.Graph(linked.weights, linked.labels).plot(squares.iloc[::-1], "area")):
        assert [text.get_text() for text in ax.texts] == ["a61"]
        assert ax.lines[-1].get_xydata().tolist() == [[6.5, 1.5]]
        lengths = [np.linalg.norm(one - other) for one, other in ax.collections[-1].get_segments()]
        assert lengths == [1] * 17
    with pytest.raises(InlavbError, match="no places"):
        inlavb.Graph(linked.weights).plot()


def test_correlated_effects_and_lag_terms():
    areas = inlavb.datasets.load("columbus").assign(k=np.arange(49) % 7)
    fit = inlavb.fit("CRIME ~ INC + (1 + INC | k)", areas, method="mfvb")
    assert [ax.get_title() for ax in fit.plot("k")] == ["effect = Intercept", "effect = INC"]
    assert len(fit.plot("k.cov")) == 3 and len(fit.plot()) == 6
    lagged = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', areas)
    assert lagged.plot("POLYID").get_xlabel() == "POLYID.rho" and len(lagged.plot()) == 3
    assert len(plots.forest(lagged.impacts()).get_yticklabels()) == 3


def test_survival_plots():
    fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), family="coxph")
    steps = fit.plot("baseline").lines[0]
    assert steps.get_xdata()[[0, -1]].tolist() == [0, 999] and steps.get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(steps.get_ydata()[:-1], fit.random["baseline"]["mean"])
    curves = fit.survival(pd.DataFrame({"karno": [40, 80]}, ["ill", "well"]), [0, 50, 100])
    np.testing.assert_array_equal(plots.survival(curves).lines[1].get_ydata(), curves.loc["well", "survival"])
    np.testing.assert_array_equal(plots.survival(curves, "hazard").lines[0].get_ydata(), curves.loc["ill", "hazard"])
    point = plots.forest(fit.fixed.loc[["karno"]], ratios=True).lines[0].get_xdata()
    assert point == pytest.approx(fit.ratios().loc["karno", "q0.5"], rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "exponential"])
def test_pit_is_flat_for_a_true_model_with_counts_or_censoring(family):
    generator = np.random.default_rng(2)
    time = generator.exponential(size=1500)
    y = {
        "gaussian": generator.normal(size=1500),
        "poisson": generator.poisson(0.7, 1500),
        "exponential": time.clip(0, 1),
    }
    data = pd.DataFrame({"y": y[family], "event": time < 1})
    fit = inlavb.fit("Surv(y, event) ~ 1" if family == "exponential" else "y ~ 1", data, family)
    heights = np.array([bar.get_height() for bar in plots.pit(fit).containers[0]])
    assert heights.sum() == pytest.approx(1500) and stats.chisquare(heights).pvalue > 0.01


def test_pit_shows_overdispersion():
    data = pd.DataFrame({"y": np.random.default_rng(2).negative_binomial(1, 0.1, 300)})
    heights = [bar.get_height() for bar in plots.pit(inlavb.fit("y ~ 1", data, "poisson")).containers[0]]
    assert min(heights[0], heights[-1]) > 2 * max(heights[3:7])


def test_fits_are_compared_by_name(weekly):
    areas = inlavb.datasets.load("columbus")
    fits = {"_one": inlavb.fit("CRIME ~ HOVAL + INC", areas), "$two": inlavb.fit("CRIME ~ INC", areas)}
    ax = plots.compare(fits)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["HOVAL", "INC"]
    (mean,), (row,) = ax.lines[1].get_data()
    assert mean == fits["$two"].fixed.loc["INC", "mean"] and round(row) == 1
    assert [len(plots.compare(fits, name).lines) for name in ("INC", "HOVAL", "gaussian.precision")] == [2, 1, 2]
    assert len(plots.compare([weekly, weekly], "day").get_legend().get_texts()) == 6


def test_a_curve_sorts_its_rows():
    table = pd.DataFrame({"mean": [3, 1], "q0.025": [2, 0], "q0.975": [4, 2]}, [7, 5])
    assert plots.curve(table, pd.Series([10, 30], [5, 7])).lines[0].get_xydata().tolist() == [[10, 1], [30, 3]]


def test_a_curve_runs_along_the_last_level_or_a_named_one():
    index = pd.MultiIndex.from_product([[7, 9], [0.5, 1, 2]], names=["id", "years"])
    table = pd.DataFrame({"mean": range(6), "q0.025": -1, "q0.975": 6}, index)
    ax = plots.curve(table)
    assert ax.get_xlabel() == "years" and ax.lines[1].get_xydata().tolist() == [[0.5, 3], [1, 4], [2, 5]]
    assert plots.curve(table, "id").lines[2].get_xydata().tolist() == [[7, 2], [9, 5]]
    with pytest.raises(InlavbError, match="Did you mean 'years'"):
        plots.curve(table, "year")


def test_survival_curves_state_their_level_and_invent_no_title():
    index = pd.MultiIndex.from_product([[0, 1], [0, 5]], names=["row", "time"])
    curves = pd.DataFrame({"survival": 0.5, "survival_lower": 0.4, "survival_upper": 0.6}, index)
    assert plots.survival(curves).get_ylabel().endswith("(mean and band)")
    curves.attrs["level"] = 0.9
    ax = plots.survival(curves)
    assert ax.get_ylabel().endswith("(mean and 90% band)") and not ax.get_legend().get_title().get_text()


def test_bad_requests_name_the_remedy(weekly, squares):
    for call, words in [
        (lambda: weekly.plot("dya"), "Did you mean 'day'"),
        (lambda: weekly.plot("day", group="z"), "no group 'z'"),
        (lambda: weekly.plot("day", column="sd"), "is for maps"),
        (lambda: weekly.plot("day", ax="left"), "matplotlib Axes"),
        (lambda: weekly.plot("Intercept", group=1), "whole term"),
        (lambda: weekly.plot("hyper", ax=weekly.plot("day")), "2 panels"),
        (lambda: plots.forest(weekly), "takes a table"),
        (lambda: plots.choropleth(weekly.fitted), "GeoDataFrame"),
        (lambda: plots.choropleth(squares, "area"), "no numbers"),
        (lambda: plots.compare(weekly), "dict or a list"),
        (lambda: plots.compare([weekly], "dya"), "nothing named"),
        (lambda: plots.curve(weekly.fixed), "numbers or dates"),
    ]:
        with pytest.raises(InlavbError, match=words):
            call()
