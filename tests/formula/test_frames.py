"""Frames as people have them give the clean frame's result, or an error that says what to do."""

import datetime
import decimal

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb import priors as p

polars = pytest.importorskip("polars")
pytest.importorskip("pyarrow")

ROWS = 60
MESH = inlavb.Mesh(
    np.array([[-1, -1], [11, -1], [11, 11], [-1, 11], [5, 4.0]]), [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
)
# Between them these use a column in every role. Fixed hyperparameters keep each fit quick.
MODELS = {
    "counts": {
        "formula": "y ~ x + k + arm + flag + (1 | id) + f(day, model='rw1') "
        "+ f(east, north, model='matern', mesh=MESH)",
        "family": "poisson",
        "exposure": "size",
        "weights": "w",
        "priors": {"id.sd": p.Fixed(0.5), "day.sd": p.Fixed(0.5), "space.sd": p.Fixed(0.5), "space.range": p.Fixed(30)},
    },
    "survival": {
        "formula": "Surv(size, flag) ~ x + C(k) + f(k, model='rw1', by=x, replicate=arm)",
        "family": families.CoxPH(intervals=3, strata="arm"),
        "priors": {"baseline.sd": p.Fixed(0.5), "k.sd": p.Fixed(0.5)},
    },
}


def clean():
    generator = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": generator.poisson(4, ROWS),
            "x": generator.integers(-20, 20, ROWS) / 8,
            "k": generator.integers(1, 5, ROWS),
            "arm": generator.choice(["a", "b", "c"], ROWS),
            "flag": generator.random(ROWS) < 0.6,
            "id": generator.integers(1, 13, ROWS),
            "day": pd.Timestamp("2021-03-24") + pd.to_timedelta(generator.integers(0, 9, ROWS), unit="D"),
            "east": generator.integers(0, 11, ROWS),
            "north": generator.integers(0, 40, ROWS) / 4,
            "size": generator.integers(1, 100, ROWS),
            "w": generator.integers(1, 3, ROWS),
        }
    )


def fitted(data, model="counts", **changes):
    return inlavb.fit(data=data, method="laplace", **MODELS[model] | changes)


def renamed(priors, column, name):
    return {f"{name}.sd" if key == f"{column}.sd" else key: prior for key, prior in priors.items()}


def moments(table):
    return table[["mean", "sd"]].to_numpy()


@pytest.fixture(scope="module")
def fits():
    return {model: fitted(clean(), model) for model in MODELS}


def arrow(data):
    return data.convert_dtypes(dtype_backend="pyarrow")


def unused(data):
    levels = {"arm": ["_", "a", "b", "bb", "c"], "id": range(20)}
    return data.assign(**{name: pd.Categorical(data[name], categories) for name, categories in levels.items()})


FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": arrow,
    "arrow dates and dictionaries": lambda data: (
        polars.from_pandas(unused(data).astype({"id": int}))
        .with_columns(polars.col("day").dt.date())
        .to_pandas(use_pyarrow_extension_array=True)
    ),
    "objects": lambda data: data.astype(object),
    "narrow": lambda data: data.astype({"y": "uint8", "x": "float16", "size": "int8", "east": "uint64", "k": "uint64"}),
    "sparse": lambda data: data.astype({"y": "Sparse[int]", "x": "Sparse[float]", "flag": "Sparse[bool]"}),
    "decimals": lambda data: data.assign(x=data.x.map(decimal.Decimal), size=data["size"].map(decimal.Decimal)),
    "unused levels": unused,
    "repeated index": lambda data: data.set_axis([3, 1, 1] * (ROWS // 3)),
    "reversed index": lambda data: data.set_axis(data.index[::-1]),
    "columns in a MultiIndex": lambda data: data.set_index(["id", "day", "arm"]),
    "index named like a column": lambda data: data.set_index(data.x.rename("k")),
    "floats": lambda data: data.astype({"id": float, "y": float, "k": float, "size": float}),
    "leading zeros": lambda data: data.assign(id=data.id.map("{:03}".format)),
    "time zone": lambda data: data.assign(day=data.day.dt.tz_localize("Europe/Berlin")),
    "arrow time zone": lambda data: arrow(data.assign(day=data.day.dt.tz_localize("America/Lima"))),
    "date objects": lambda data: data.assign(day=data.day.dt.date),
    "polars": polars.from_pandas,
    "polars enum": lambda data: polars.from_pandas(data).with_columns(
        polars.col("arm").cast(polars.Enum(["_", "a", "b", "c"])),
        polars.col("day").dt.replace_time_zone("Europe/Berlin"),
        polars.col("x").cast(polars.Decimal(8, 3)),
    ),
    "dict": lambda data: {name: column.to_numpy() for name, column in data.items()},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(fits, form, model):
    data, expected = FORMS[form](clean()), fits[model]
    fit = fitted(data, model)
    assert_allclose(moments(fit.fixed), moments(expected.fixed), atol=1e-6)
    wanted = moments(expected.linear_predictor)
    for table in (fit.linear_predictor, expected.predict(data, "link"), fit.predict(clean(), "link")):
        assert_allclose(moments(table), wanted, atol=1e-6)
    if isinstance(data, pd.DataFrame):
        assert fit.fitted.index.equals(data.index) and fit.predict(data).index.equals(data.index)
        assert_allclose(moments(fit.predict(data.iloc[[7]], "link")), wanted[[7]], atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes, arrow, polars.from_pandas])
def test_wholly_empty_rows_change_nothing(fits, form, model):
    data = form(clean().reindex([-1, *range(ROWS), -2]))
    fit, wanted = fitted(data, model), moments(fits[model].linear_predictor)
    assert fit.fixed.index.equals(fits[model].fixed.index)
    for table in (fit.linear_predictor, fit.predict(data, "link"), fits[model].predict(data, "link")):
        assert_allclose(moments(table)[1:-1], wanted, atol=1e-6)
        assert np.isnan(moments(table)[[0, -1]]).all()


@pytest.mark.parametrize("name", ["a b", "a.b", "âge", "f", "C", "class", "2020 (%-1)", "it's"])
@pytest.mark.parametrize("column", ["y", "x", "arm", "id", "day", "east", "size"])
def test_odd_names(fits, column, name):
    spelt = name if name in ("a.b", "âge", "f", "C") else f"`{name}`"
    words = MODELS["counts"]["formula"].replace("(", "( ").replace(",", " ,").replace(")", " )").split()
    formula = " ".join(spelt if word == column else word for word in words)
    priors = renamed(MODELS["counts"]["priors"], column, name)
    data = clean().rename(columns={column: name})
    fit = fitted(data, formula=formula, priors=priors, exposure=name if column == "size" else "size")
    assert_allclose(moments(fit.predict(data, "link")), moments(fits["counts"].linear_predictor), atol=1e-6)


@pytest.mark.parametrize("name", ["a b", "a.b", "f", "class", "it's"])
@pytest.mark.parametrize("column", ["size", "flag", "k", "arm", "x"])
def test_odd_names_in_survival(fits, column, name):
    words = MODELS["survival"]["formula"].replace("(", " ( ").replace(",", " ,").replace(")", " )").replace("=", "= ")
    formula = " ".join(f"`{name}`" if word == column else word for word in words.split()).replace(" (", "(")
    priors = renamed(MODELS["survival"]["priors"], column, name)
    data, family = (
        clean().rename(columns={column: name}),
        families.CoxPH(intervals=3, strata=name if column == "arm" else "arm"),
    )
    fit = fitted(data, "survival", formula=formula, priors=priors, family=family)
    assert_allclose(moments(fit.predict(data, "link")), moments(fits["survival"].linear_predictor), atol=1e-6)


@pytest.mark.parametrize("kind", [object, "string", "category", "string[pyarrow]"])
def test_yes_and_no(kind):
    data = clean().assign(flag=lambda data: data.flag.astype(float).mask(data.index == 4))
    words = data.assign(flag=data.flag.map({1: "Yes", 0: "No"}).astype(kind))
    for formula, family in (("flag ~ x", "binomial"), ("Surv(size, flag) ~ x", "exponential")):
        expected = inlavb.fit(formula.replace("flag", "flag + 0"), data, family).fixed
        for text, frame in (
            (formula, words),
            (formula.replace("flag", "flag == 'Yes'"), words),
            (formula, data.astype({"flag": "boolean"})),
        ):
            assert_allclose(inlavb.fit(text, frame, family).fixed, expected)


@pytest.mark.parametrize("column", ["y", "x", "east", "size", "w"])
@pytest.mark.parametrize("kind", [object, "string[pyarrow]"])
def test_numbers_as_text_are_refused(fits, column, kind):
    data = clean()
    text = data[column].astype(float).astype(str)
    for values, remedy in ((text.str.replace(".", ","), "decimal=','"), (text.mask(data.index == 5, "n/a"), "row 5")):
        messy = data.assign(**{column: values.astype(kind)})
        with pytest.raises(InlavbError, match=f"'{column}'.*{remedy}"):
            fitted(messy)
        if column in ("x", "east"):
            with pytest.raises(InlavbError, match=f"'{column}'.*{remedy}"):
                fits["counts"].predict(messy)


@pytest.mark.parametrize(
    "term", ["x", "x:k", "I(x)", "I(x * 2)", "scale(x)", "log(x)", "I(x == 1)", "f(x, model='rw2')"]
)
@pytest.mark.filterwarnings("ignore:In x == 1")
def test_numbers_as_text_become_a_factor_only_on_request(term):
    data = clean().assign(x=lambda data: data.k.astype(str).mask(data.index == 5, "n/a"))
    with pytest.raises(InlavbError, match="'x'.*'n/a' in row 5"):
        inlavb.fit(f"y ~ {term}", data)
    assert len(inlavb.fit("y ~ C(x)", data).fixed) == 5


@pytest.mark.parametrize("column", ["x", "arm", "flag", "id", "day", "east", "size", "w"])
@pytest.mark.parametrize("form", [pd.DataFrame.copy, arrow, unused, polars.from_pandas])
def test_a_missing_value_is_named(fits, column, form):
    data = clean().convert_dtypes()
    data.loc[5, column] = None
    with pytest.raises(InlavbError, match=f"'{column}' is missing in row 5"):
        fitted(form(data))
    if column not in ("size", "w"):
        with pytest.raises(InlavbError, match=f"'{column}' is missing in row 5"):
            fits["counts"].predict(form(data))


@pytest.mark.parametrize("term", ["arm", "(1 | arm)", "f(k, replicate='arm')", "x"])
def test_labels_that_nearly_match_get_a_warning(term):
    data = clean().assign(arm=lambda data: data.arm.replace("c", "A "))
    family = families.CoxPH(intervals=1, strata="arm") if term == "x" else "exponential"
    with pytest.warns(InlavbWarning, match="'arm'.*case or spaces"):
        inlavb.fit(f"Surv(size, flag) ~ {term}", data, family, method="laplace")


def test_a_new_label_that_nearly_matches_gets_a_warning():
    fit = inlavb.fit("y ~ (1 | arm)", clean(), method="laplace")
    with pytest.warns(InlavbWarning, match="'A '.*'a'.*case or spaces"):
        fit.predict(pd.DataFrame({"arm": ["A "]}))


def test_the_data_and_the_fit_are_separate(fits):
    data = unused(clean())
    before, size = data.copy(), data["size"].to_numpy(dtype=float)
    fit = fitted(data, exposure=size)
    fit.predict(data)
    pd.testing.assert_frame_equal(data, before)
    size[:] = 1
    for column in data:
        data.loc[:, column] = data[column].iloc[0]
    data.index.name = "changed"
    assert_allclose(fit.fitted, fits["counts"].fitted, atol=1e-6)
    assert_allclose(fit.criteria.waic, fits["counts"].criteria.waic)
    assert fit.fitted.index.name is None


def test_a_series_meets_rows_by_label():
    whole = clean()
    part = whole[whole.x > -1].sample(frac=1, random_state=0)
    expected = inlavb.fit("y ~ x", part, "poisson", exposure="size").fixed
    outside = whole.x  # noqa: F841
    assert_allclose(inlavb.fit("y ~ outside", part, "poisson", exposure=whole["size"]).fixed, expected)
    with pytest.raises(InlavbError, match="index"):
        inlavb.fit("y ~ x", whole, "poisson", exposure=part["size"])


def test_a_frame_of_the_callers_is_refused():
    data = clean().sample(frac=1, random_state=0)
    other = data.sort_index()  # noqa: F841
    for text in ("other.x", "other['x']", "I(k * other.x)", "offset(other.x)"):
        with pytest.raises(InlavbError, match="the frame 'other'"):
            inlavb.fit(f"y ~ {text}", data)


def test_invalid_polygons_and_another_crs():
    squares = [shapely.box(x, y, x + 1, y + 1) for x in range(10, 14) for y in range(50, 53)]
    areas = geopandas.GeoDataFrame(clean().iloc[:12].assign(id=range(12)), geometry=squares, crs=4326)
    broken = areas.set_geometry([shapely.Polygon([(10, 50), (11, 51), (11, 50), (10, 51)]), *squares[1:]], crs=4326)
    options = {"family": "poisson", "method": "laplace", "priors": {"id.sd": p.Fixed(1)}}
    both = [inlavb.fit("y ~ f(id, model='besag')", frame, **options).fitted for frame in (areas, broken)]
    assert_allclose(*both)
    points = areas.set_geometry(areas.representative_point())
    options["priors"] = {"space.sd": p.Fixed(1), "space.range": p.Fixed(300)}
    fit = inlavb.fit("y ~ f(space, model='matern', max_edge=100)", points, **options)
    assert_allclose(moments(fit.predict(points.to_crs(3035))), moments(fit.fitted), atol=1e-4)


def test_one_instant_in_two_time_zones_is_one_time():
    data = clean().assign(day=lambda data: data.day.dt.tz_localize("UTC") + datetime.timedelta(hours=22))
    for term in ("f(day, model='rw1')", "f(day)"):
        fit = inlavb.fit(f"y ~ {term}", data, "poisson", method="laplace", priors={"day.sd": p.Fixed(1)})
        assert_allclose(fit.predict(data.assign(day=data.day.dt.tz_convert("Asia/Tokyo"))), fit.fitted, atol=1e-6)


@pytest.mark.parametrize("term", ["C(flag)", "I(~flag)", "(1 | flag)", "(1 | flag:arm)", "(1 | k:arm)"])
def test_an_empty_row_changes_no_label(term):
    frames = [clean(), clean().reindex(range(ROWS + 1))]
    both = [inlavb.fit(f"y ~ {term}", frame, "poisson", method="laplace") for frame in frames]
    assert both[0].fixed.index.equals(both[1].fixed.index)
    for fit in both:
        for frame in frames if ":" in term else [*frames, clean().astype({"flag": int})]:
            assert_allclose(moments(fit.predict(frame))[:ROWS], moments(both[0].fitted), rtol=1e-6)


def test_rows_inside_other_objects_are_not_misaligned():
    data = clean()
    shuffled, columns = data.sample(frac=1, random_state=0), {"x": data.x}  # noqa: F841
    for term in ("columns['x']", "offset(columns['x'])"):
        with pytest.raises(InlavbError, match="index"):
            inlavb.fit(f"y ~ {term}", shuffled)
    assert_allclose(
        *(inlavb.fit("y ~ x", shuffled, "poisson", exposure=size).fixed for size in ("size", data[["size"]]))
    )


def test_more_ways_to_spoil_a_column():
    data = clean()
    for values in (data.x.astype(str).mask(data.index < 40, "n/a"), "$" + data["size"].astype(str), [[1]] * ROWS):
        with pytest.raises(InlavbError, match="'x' holds"):
            inlavb.fit("y ~ x", data.assign(x=values))
    with pytest.warns(InlavbWarning, match="'id'.*type"):
        inlavb.fit("y ~ (1 | id)", data.assign(id=[*data.id[:30], *data.id[30:].astype(str)]), method="laplace")
    with pytest.raises(InlavbError, match="time zone"):
        inlavb.fit("y ~ (1 | day)", data, method="laplace").predict(data.assign(day=data.day.dt.tz_localize("UTC")))
