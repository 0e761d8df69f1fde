"""The file itself: its values, its safety, damage to it, and the files of earlier releases."""

import datetime
import json
import os
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import inlavb
from inlavb import InlavbError, families, load, priors
from inlavb._storage.values import Reader, Writer
from inlavb.methods import MCMC
from inlavb.methods._registry import _METHODS, find_method

pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = pd.DataFrame(
    {"x": np.arange(1.0, 21), "g": list("abcd") * 5, "y": np.cos(np.arange(20) ** 2) + np.arange(20) % 4}
)


def through_json(value):
    write = Writer()
    text = json.dumps(write(value), allow_nan=False)
    assert not write.context and not any(array.dtype.hasobject for array in write.arrays)
    return Reader(write.arrays, {}, False)(json.loads(text))


PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.dates()
KEYS = st.sampled_from(["type", "name", 1, (1, "a")])


@given(st.recursive(PLAIN, lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(KEYS, inner)))
def test_plain_values_come_back(value):
    assert repr(through_json(value)) == repr(value)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 9, 2, name="r"),
        pd.Index(["01", None, "é"], dtype=object),
        pd.Index(["a", "b", "c"]),
        pd.Index([1, "a", (2, 3)], tupleize_cols=False),
        pd.Index([datetime.date(2020, 1, 1), Decimal("1.50"), pd.Timestamp("2020-06-01 12:00", tz="Asia/Tokyo")]),
        pd.Index([1, None, 3], dtype="Int64"),
        pd.Index(["a", None, "c"], dtype="string"),
        pd.date_range("2021-03-27", periods=3, tz="Europe/Paris", name="day"),
        pd.date_range("2021-03-27", periods=3, tz=datetime.timezone(datetime.timedelta(hours=5.5)), unit="s"),
        pd.timedelta_range("1D", periods=3),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 2, 4, 10])),
        pd.MultiIndex.from_arrays([["b", "a", "a"], [1.5, 2, 2]], names=["one", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_indexes_and_columns_keep_their_types(index):
    frame = pd.DataFrame({"value": index.to_flat_index().array, 7: [True, False, True]}).set_axis(index)
    pd.testing.assert_frame_equal(through_json(frame), frame, check_exact=True)


def test_every_family_method_and_prior_keeps_its_options():
    chosen = [kind() for kind in families._registry.FAMILIES.values()] + [find_method(name) for name in _METHODS]
    chosen += [families.CoxPH(cuts=[1, 2], baseline="rw2"), families.Ordinal(cumulative="probit"), MCMC(chains=3)]
    chosen += [priors.Normal(1, 2, scale="internal"), priors.PCCorrelation(0.7, 0.7, base=1), priors.Flat()]
    chosen += [priors.HuangWand(2, [3, 0.5]), priors.InverseWishart(4, [[1, 0], [0, 0.1]])]
    for value in chosen:
        assert type(twin := through_json(value)) is type(value)
        np.testing.assert_equal(vars(twin), vars(value))


@pytest.fixture(scope="module")
def fit():
    return inlavb.fit("y ~ np.log(x) + (1 | g)", DATA)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.inlavb")
    return tmp_path / "fit.inlavb"


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(members["fit.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document, sort_keys=True)}).items():
            archive.writestr(name, content)


def test_a_failed_save_leaves_the_earlier_file(fit, path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(InlavbError, match="No space left"):
        fit.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_bad_paths_are_named(fit, tmp_path):
    for call, words in [
        (lambda: fit.save(tmp_path), "is a folder"),
        (lambda: fit.save(tmp_path / "absent" / "fit"), "could not be saved"),
        (lambda: fit.save(3), "as text or as a Path"),
        (lambda: load(tmp_path / "absent"), "could not be opened"),
        (lambda: load(tmp_path / "absent", trusted="no"), "True or False"),
    ]:
        with pytest.raises(InlavbError, match=words):
            call()


def test_other_kinds_of_file_and_newer_formats_are_refused(path):
    edit(path, lambda document: document.update(version=2, release="9.0"))
    with pytest.raises(InlavbError, match="inlavb 9.0 in format 2.*Upgrade"):
        load(path)
    np.savez(path.with_suffix(".npz"), x=[1])
    for content in (b"x,y\n1,2\n", pickle.dumps({"a": 1}), path.with_suffix(".npz").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(InlavbError, match="not a saved inlavb fit"):
            load(path)


def test_damage_is_refused_or_harmless(fit, path):
    whole, generator, refused = path.read_bytes(), np.random.default_rng(0), 0
    for length in (0, 3, 40, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InlavbError, match="cut short"):
            load(path)
    for as_text in (whole.replace(b"\n", b"\r\n"), whole.decode(errors="replace").encode()):
        path.write_bytes(as_text)
        with pytest.raises(InlavbError, match="damaged|not a saved"):
            load(path)
    for place in generator.integers(len(whole), size=60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert load(path).fitted.equals(fit.fitted)  # The byte was a member's date, or the like.
        except InlavbError:
            refused += 1
    assert refused > 30


def relabel(term):
    term["columns"], term["options"]["name"] = ["g + 'z'"], "g"


def first(document):
    return document["model"]["formulas"][0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda document: document.pop("posterior"), "damaged"),
        (lambda document: first(document).update(fixed="np.sqrt(x)"), "could not be assembled again"),
        (lambda document: relabel(first(document)["terms"][0]), "labels of 'g'"),
        (lambda document: first(document).update(fixed="np.log(x) + x"), "differ in name or size"),
        (lambda document: first(document).update(response="I(y + 0.001)"), "likelihood differs"),
        (lambda document: document["model"]["priors"]["np.log(x)"]["options"].update(sd=1), "prior of"),
    ],
)
def test_another_model_is_refused(path, change, words):
    edit(path, change)
    with pytest.raises(InlavbError, match=words):
        load(path)


def test_the_order_of_terms_may_differ_from_the_files(tmp_path):
    data = DATA.assign(t=np.arange(20) % 5)
    fit = inlavb.fit("y ~ x + (1 | g) + f(t, model='rw1')", data)
    fit.save(tmp_path / "fit")
    edit(tmp_path / "fit", lambda document: first(document)["terms"].reverse())
    pd.testing.assert_frame_equal(load(tmp_path / "fit").predict(data), fit.predict(data), rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(x + note())",
        "I(y + note()) ~ x",
        "y ~ offset(x * note())",
        "y ~ f(g, by=x + note())",
        "y ~ (0 + I(x + note()) | g)",
    ],
)
def test_an_expression_beyond_the_safe_list_needs_trust(formula, tmp_path, monkeypatch):
    monkeypatch.setattr(np, "note", lambda: calls.append(1) or 1, raising=False)
    calls = []
    fit = inlavb.fit(formula.replace("note", "np.note"), DATA)
    fit.save(tmp_path / "fit")
    calls.clear()
    with pytest.raises(InlavbError, match=r"np.note\(\).*trusted=True"):
        load(tmp_path / "fit")
    assert not calls
    assert load(tmp_path / "fit", trusted=True).fitted.equals(fit.fitted) and calls


@pytest.mark.parametrize(
    "expression",
    ["max(x) / x", "x.apply(abs)", "I([one for one in x])", "x.__neg__()", "np.array(list(x))", "stat.S_IFMT(0) + x"],
)
def test_builtins_methods_loops_and_modules_need_trust(expression, tmp_path):
    import stat  # noqa: F401

    inlavb.fit(f"y ~ I({expression})", DATA).save(tmp_path / "fit")
    with pytest.raises(InlavbError, match="trusted=True"):
        load(tmp_path / "fit")


def fixture_numbers(fit):
    new = pd.DataFrame({"x": [0.2, 0.7], "g": ["b", "a"], "area": ["a1", "a4"], "day": pd.Timestamp("2020-01-03")})
    new = new.assign(east=1.5, north=0.5)
    tables = {"fixed": fit.fixed, "hyper": fit.hyper, **fit.random, "predict": fit.predict(new, "link")}
    return {name: table[["mean", "sd", "q0.025", "q0.975"]].to_numpy().tolist() for name, table in tables.items()}


def make_fixtures():
    """Write one file for each kind of posterior. Once a format is released, its files must never be made again."""
    import geopandas

    generator, places = np.random.default_rng(0), np.arange(48) % 6
    squares = [shapely.box(place % 3, place // 3, place % 3 + 1, place // 3 + 1) for place in places]
    data = geopandas.GeoDataFrame({"area": [f"a{place}" for place in places]}, geometry=squares, crs=27700)
    data["x"], data["east"], data["north"] = generator.random((3, 48)) * [[1], [3], [2]]
    data["g"], data["day"] = list("abab") * 12, pd.date_range("2020-01-01", periods=8).repeat(6)
    eta = data["x"] + places / 4 + np.sin(np.arange(48) / 8)
    data["count"], data["y"] = generator.poisson(np.exp(eta)), eta + generator.normal(size=48) / 3
    data["time"], data["event"] = generator.exponential(np.exp(-eta)), generator.random(48) < 0.8
    held = {"area.phi": priors.Fixed(0.5), "day.sd": priors.Fixed(0.5)}
    field = 'f(east, north, model="matern", max_edge=2, offset=1)'
    fits = {
        "mixture": inlavb.fit(
            'count ~ scale(x) + g + f(area, model="bym2") + f(day, model="rw1")', data, "poisson", priors=held
        ),
        "mesh": inlavb.fit(f"y ~ {field}", data, priors={"space.range": priors.Fixed(3), "space.sd": priors.Fixed(1)}),
        "factors": inlavb.fit("y ~ np.sqrt(x) + (1 + x | area)", data, method="mfvb"),
        "draws": inlavb.fit("Surv(time, event) ~ x", data, "coxph", method=MCMC(draws=40, warmup=100, chains=2)),
    }
    for name, fit in fits.items():
        fit.save(FIXTURES / f"format_1_{name}.inlavb")
    numbers = {name: fixture_numbers(fit) for name, fit in fits.items()}
    (FIXTURES / "format_1.json").write_text(json.dumps(numbers) + "\n")


@pytest.mark.parametrize("name", ["mixture", "mesh", "factors", "draws"])
def test_format_1_still_opens(name):
    found = fixture_numbers(load(FIXTURES / f"format_1_{name}.inlavb"))
    expected = json.loads((FIXTURES / "format_1.json").read_text())[name]
    assert list(found) == list(expected)
    for key, numbers in expected.items():
        np.testing.assert_allclose(found[key], numbers, rtol=1e-6 if key == "predict" else 0)
