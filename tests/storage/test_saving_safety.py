"""An edited file runs no code, opens no other file, and gives a fit or an InlavbError."""

import ast
import io
import json
import struct
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from edited_fits import Parts, mutate_array, mutate_bytes, mutate_document

import inlavb
from inlavb import InlavbError, InlavbWarning, load
from inlavb._errors import silenced, warn
from inlavb._storage.geography import check_wkb, path_in_crs
from inlavb._storage.values import Reader

pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("*.inlavb"))
DATA = pd.DataFrame({"x": np.arange(1.0, 25), "g": list("abcd") * 6, "y": np.cos(np.arange(24) ** 2)})
DATA["it's"] = np.sin(DATA["x"]) / 10


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit"
    ring = {"a": ["b", "d"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c", "a"]}  # noqa: F841
    inlavb.fit("y ~ x + offset(`it's`) + f(g, model='besag', graph=ring)", DATA).save(path)
    return Parts(path)


@pytest.fixture
def parts(saved):
    return saved.copy()


@pytest.fixture
def refused(parts, tmp_path):
    def refused(words):
        with pytest.raises(InlavbError, match=words):
            load(parts.write(tmp_path / "edited"))

    return refused


@pytest.fixture
def calls(monkeypatch):
    calls = []
    monkeypatch.setattr(np, "note", lambda *_: calls.append(1) or 0, raising=False)
    return calls


PLACES = {
    "response": lambda entry, code: entry.update(response=f"I(y + {code})"),
    "fixed": lambda entry, code: entry.update(fixed=f"I({code})"),
    "offset": lambda entry, code: entry.update(offsets=[code]),
    "column": lambda entry, code: entry["terms"][0].update(columns=[code]),
    "by": lambda entry, code: entry["terms"][0].update(by_row={"by": code}),
    "smuggled option": lambda entry, code: entry["terms"][0].update(columns=[f"g, scale={code}"]),
    "effects": lambda entry, code: entry["terms"][0].update(effects=f"0 + I({code})"),
    "name of the weights": lambda entry, code: entry["by_row"].update(weights=f"x` + {code} + `x"),
    "variable as a name": lambda entry, code: (
        entry["variables"].update(which=f"x` + {code} + `x"),
        entry["terms"][0].update(by_row={"by": "which"}),
    ),
}
HIDDEN = [
    "x + np.note()",
    "`it's` + np.note() - `it's`",
    "x + np.ｎote()",
    "x + `np`.note()",
    "x + eval('np.note()')",
    "x + `eval`('np.note()')",
    "x + `__import_-`('numpy').note()",
    "x + [np.note][0]()",
    "x + (lambda: np.note())()",
    "x + len([np.note() for _ in [1]])",
    "x + len(f'{np.note()}')",
    "x.pipe(np.note)",
    """scale(x, center=len('"+str(np.note())+"'))""",
]


@pytest.mark.parametrize("place", PLACES)
def test_no_spelling_in_any_place_runs_a_call_beyond_the_safe_list(place, saved, calls, tmp_path):
    for code in HIDDEN:
        parts = saved.copy()
        PLACES[place](parts.formula, code)
        with pytest.raises(InlavbError):
            load(parts.write(tmp_path / "edited"))
        assert not calls, code


def test_those_spellings_do_run_when_trusted(saved, calls, tmp_path):
    """Otherwise the test above would prove nothing."""
    for code in HIDDEN[:4]:
        parts = saved.copy()
        PLACES["offset"](parts.formula, code)
        with pytest.raises(InlavbError):
            load(parts.write(tmp_path / "edited"), trusted=True)
        assert calls, code
        calls.clear()


def test_a_file_cannot_replace_the_check(parts, refused, calls):
    parts.formula["variables"]["(vetter)"] = {"type": "function", "module": "numpy", "name": "isin"}
    parts.formula["offsets"] = ["x + np.note()"]
    refused("trusted=True")
    assert not calls


def test_python_is_evaluated_in_one_place_and_warning_filters_in_none():
    root, found = Path(inlavb.__file__).parent, set()
    watched = {"eval", "exec", "stateful_eval", "model_matrix", "catch_warnings", "simplefilter", "filterwarnings"}
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            name = isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", ""))
            if name in watched:
                found.add((path.name, name))
    assert found == {("frame.py", "stateful_eval"), ("rehearsal.py", "eval")}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ offset(`it's`) + scale(`it's`) + I(dose_µg + 1) + np.log(größe) + NO₂",
        'y ~ C(who, Treatment("O\'Brien")) + bs(x, knots=[8] * 1 + [16]) + I((x % 3)**2) + I(2**10 * (x > 5))',
        "y ~ (x + größe + NO₂)^2 + C(pd.cut(dose_µg, 2)) + I((x % 2).astype('int64'))",
        "y ~ ns(x, df=3) + factor(who) + f(g:who, constrain=FALSE)",
        "cbind(wins, 9 - wins) ~ (1 + größe || g)",
        "Surv(x, wins > 1) ~ größe + strata(g)",
    ],
)
def test_ordinary_formulas_need_no_trust(formula, tmp_path):
    generator = np.random.default_rng(0)
    data = DATA.assign(who=["O'Brien", "Li", "Li"] * 8, wins=generator.integers(9, size=24))
    data[["dose_µg", "größe", "NO₂"]] = 1 + generator.random((24, 3))
    family = {"c": "binomial", "S": "coxph", "y": "gaussian"}[formula[0]]
    fit = inlavb.fit(formula, data, family, method="laplace")
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").predict(data, "link").equals(fit.predict(data, "link"))


@pytest.mark.parametrize(
    "code",
    [
        "x + 9**9**9",
        "x + len(x)**len(x)**len(x)",
        "x + (1 << 10**10)",
        "x + len('a' * 10**11)",
        "x + len([[0] * 9000] * 9000)",
        "x + len('%9999999999d' % 1)",
        "x + round(1, -10**9)",
        "x + np.power(10**30, 10**30)",
        "x.astype(int).astype('O')**10**9",
        "x.astype('U99999999')",
        "poly(x, 10**7)",
        "bs(x, df=10**9)",
        "pd.cut(x, 10**9)",
        "x + np.sum(np.hypot([[1.0]] * 4000, [1.0] * 4000))",
    ],
)
def test_a_step_out_of_proportion_is_refused(code, parts, refused, monkeypatch):
    monkeypatch.setenv("INLAVB_MEMORY_GB", "0.4")
    parts.formula["variables"]["pd"] = {"type": "module", "name": "pandas"}
    parts.formula["offsets"] = [code]
    refused("with a.*trusted=True")


@pytest.mark.parametrize("fixed", ["*".join(f"I(x + {n})" for n in range(40)), "(x + g + y)^40", "[x + g + y]**40"])
def test_a_formula_that_expands_without_end_is_refused(fixed, parts, refused):
    parts.formula["fixed"] = fixed
    refused("huge number of terms")


def test_values_that_are_free_to_store_but_dear_to_use_are_refused():
    arrays = [np.zeros((10**12, 0)), np.zeros(0), np.zeros(0, int), np.zeros(2, int)]
    empty, data, indices, indptr = ({"type": "array", "number": number} for number in range(4))
    for node in (
        empty,
        {"type": "range", "start": 0, "stop": 10**12, "step": 1},
        {"type": "decimal", "text": "1e999999999"},
        {"type": "sparse", "shape": [1, 10**12], "data": data, "indices": indices, "indptr": indptr},
    ):
        with pytest.raises(InlavbError, match="far longer than the file"):
            Reader(arrays, {}, False)(node)


def test_a_zip_may_not_unpack_beyond_memory(parts, tmp_path, monkeypatch):
    path = parts.write(tmp_path / "edited")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(20_000_000))
    monkeypatch.setenv("INLAVB_MEMORY_GB", "0.01")
    with pytest.raises(InlavbError, match="GB to open"):
        load(path)


def test_an_array_may_not_claim_more_than_it_holds(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "edited", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "inlavb fit", "version": 1, "arrays": 1}))
        archive.writestr("arrays/0.npy", header.getvalue())
    with pytest.raises(InlavbError, match="shorter than its shape"):
        load(tmp_path / "edited")


@pytest.fixture(scope="module")
def opened():
    """The files named "bait" that Python opens. An audit hook cannot be removed, so this one does little."""
    names = []
    sys.addaudithook(lambda event, given: event == "open" and "bait" in str(given[0])[-12:] and names.append(given[0]))
    return names


@pytest.fixture
def bait(tmp_path, opened):
    (tmp_path / "bait.gal").write_text("4\na 2\nb d\nb 2\na c\nc 2\nb d\nd 2\nc a\n", encoding="ascii")
    assert opened
    opened.clear()
    yield (tmp_path / "bait.gal").as_posix()
    assert not opened


@pytest.mark.parametrize("trusted", [False, True])
def test_no_option_is_taken_for_a_path(trusted, saved, bait, tmp_path):
    for change in (
        lambda term: term["options"].update(graph=bait),
        lambda term: term["options"].update(model="sac", error_graph=bait),
        lambda term: term["options"].update(model="basis", kind="moran", graph=bait),
        lambda term: term.update(options={}, columns=[f"g, model='besag', graph='{bait}'"]),
    ):
        parts = saved.copy()
        parts.formula["offsets"] = []
        change(parts.formula["terms"][0])
        with pytest.raises(InlavbError, match="opens no other file|assembled again"):
            load(parts.write(tmp_path / "edited"), trusted=trusted)
    for options in ({"model": "generic", "precision": bait}, {"model": "basis", "basis": bait}, {"constraints": bait}):
        parts = saved.copy()
        parts.formula["terms"][0]["options"] = options
        with pytest.raises(InlavbError):
            load(parts.write(tmp_path / "edited"), trusted=trusted)


def test_no_time_zone_is_taken_for_a_path(parts, refused, bait):
    moment = parts.add(np.array(["2020-01-01"], "M8[ns]"))
    items = {"type": "objects", "shape": [1], "items": [None]}
    for node in (
        {"type": "timestamp", "utc": moment, "zone": f"dateutil/{bait}"},
        {"type": "zoned dates", "utc": moment, "zone": f"dateutil/{bait}"},
        {"type": "typed", "items": items, "dtype": f"datetime64[ns, dateutil/{bait}]"},
    ):
        parts.formula["variables"] = {"unused": node}
        refused("damaged")
    parts.formula["variables"] = {"pd": {"type": "module", "name": "pandas"}}
    for code in (f"x + pd.Timestamp(0, tz='date' + 'util/{bait}').year", f"x.astype('M8[ns, dateutil/{bait}]')"):
        parts.formula["offsets"] = [code]
        refused("name of a file")


def test_no_crs_is_taken_for_a_path(parts, refused):
    plain = "+proj=longlat +ellps=clrk66"
    shifted = pyproj.CRS(f"{plain} +nadgrids=@conus").to_json()
    assert [path_in_crs(pyproj.CRS(code).to_json()) for code in (4326, 3857, 27700, 26917, 7405, plain)] == [None] * 6
    assert path_in_crs(shifted) is None
    remarked = pyproj.CRS(4326).to_json_dict() | {"remarks": f"PROJ CRS string: {plain} +nadgrids=../grid"}
    corners = {"vertices": parts.add(np.eye(3)[:, :2]), "triangles": parts.add(np.array([[0, 1, 2]]))}
    for crs, words in [
        ("+init=./settings:1", "damaged"),
        ('{"init": "./settings:1", "type": "crs"}', "damaged"),
        (shifted.replace("conus", "/some/grid.tif"), "names the file"),
        (json.dumps(remarked), "names the file"),
    ]:
        parts.formula["variables"] = {"unused": {"type": "mesh", "crs": crs} | corners}
        refused(words)


def test_shapes_may_not_be_nested_until_the_stack_runs_out(parts, refused):
    ring = "(0 0 1, 1 0 1, 1 1 1, 0 0 1)"
    members = f"MULTIPOINT Z (1 2 3), LINESTRING Z (0 0 0, 1 1 1), MULTIPOLYGON Z (({ring}, {ring}), ({ring}))"
    for order in (0, 1):
        wkb = shapely.to_wkb(shapely.from_wkt(f"GEOMETRYCOLLECTION Z ({members}, POINT Z EMPTY)"), byte_order=order)
        assert check_wkb(wkb) == wkb
    nested = struct.pack("<BII", 1, 7, 1) * 100_000 + struct.pack("<BII", 1, 7, 0)
    parts.formula["variables"] = {"unused": {"type": "geometry", "wkb": {"type": "bytes", "hex": nested.hex()}}}
    refused("nested too deeply")


def test_basis_functions_must_be_those_of_the_nodes(tmp_path):
    inlavb.fit("y ~ f(x, `it's`, model='basis', rank=3)", DATA).save(tmp_path / "fit")
    parts = Parts(tmp_path / "fit")
    number = parts.formula["terms"][0]["functions"]["matrix"]["number"]
    parts.arrays[number] = parts.arrays[number][:2]
    with pytest.raises(InlavbError, match="not those of its nodes"):
        load(parts.write(tmp_path / "edited"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_random_edits_give_a_fit_or_an_inlavb_error(path, tmp_path):
    whole, edited, refusals = Parts(path), tmp_path / "edited", 0
    for seed in range(36):
        generator, parts = np.random.default_rng(seed), whole.copy()
        if seed % 3:
            (mutate_document if seed % 3 == 1 else mutate_array)(parts, generator)
            parts.write(edited)
        else:
            edited.write_bytes(mutate_bytes(path.read_bytes(), generator))
        try:
            assert len(load(edited).sample(2)) == 2
        except InlavbError:
            refusals += 1
    assert refusals > 12


def test_loading_silences_only_its_own_thread():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", InlavbWarning)
        with silenced(), ThreadPoolExecutor(1) as pool:
            warn("here")
            pool.submit(warn, "elsewhere").result()
        warn("afterwards")
    assert [str(one.message) for one in heard] == ["elsewhere", "afterwards"]
