import hashlib
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

from inlavb import InlavbError, datasets
from inlavb.datasets import _download, _loading
from inlavb.datasets._catalogue import CATALOGUE

FOLDER = Path(__file__).resolve().parents[2] / "datasets"
ROWS = {
    "nc_sids": 100,
    "nc_simulated": 3600,
    "boston": 506,
    "columbus": 49,
    "veteran": 137,
    "lung": 228,
    "kidney": 76,
    "pbc": 418,
    "pbcseq": 1945,
}
MADE_UP = pd.DataFrame({"y": [0, 2, 1], "share": [0.5, 1.0, 0.25]})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.server.body is not None:  # Otherwise hang up, as a dead connection does.
            self.send_response(self.server.status)
            self.end_headers()
            self.wfile.write(self.server.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Every test gets an empty cache and a local server, so none can reach the real address."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = [], 200, None
        monkeypatch.setattr(_download, "_ADDRESS", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("INLAVB_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def made_up(monkeypatch, tmp_path):
    """The bytes of a small R file that stands in for Tokyo.rda."""
    rdata.write_rda(tmp_path / "made_up.rda", {"Tokyo": MADE_UP.astype(float)})
    content = (tmp_path / "made_up.rda").read_bytes()
    monkeypatch.setitem(CATALOGUE, "tokyo", replace(CATALOGUE["tokyo"], sha256=hashlib.sha256(content).hexdigest()))
    return content


@pytest.mark.parametrize("name", ROWS)
def test_a_shipped_set_loads_offline(name, server):
    table = datasets.load(name)
    assert table.index.equals(pd.RangeIndex(ROWS[name]))
    assert isinstance(table, gpd.GeoDataFrame) == (name in {"nc_sids", "boston", "columbus"})
    assert not server.requests


def test_totals_equal_the_published_ones():
    assert datasets.load("nc_sids")[["SID74", "BIR74"]].sum().tolist() == [667, 329_962]
    assert datasets.load("veteran")["status"].sum() == 128
    assert (datasets.load("lung")["status"] == 2).sum() == 165
    assert datasets.load("pbcseq")["id"].nunique() == 312


def test_polygons_match_their_rows():
    counties = datasets.load("nc_sids")
    assert counties.crs.to_epsg() == datasets.load("boston").crs.to_epsg() == 4267
    assert counties["FIPS"][0] == "37009"
    inside = counties.representative_point().get_coordinates()
    np.testing.assert_allclose(inside, counties[["lon", "lat"]], atol=0.5)
    assert datasets.load("columbus").crs is None


@pytest.mark.parametrize(("name", "key"), [("nc_sids", "id"), ("boston", "id"), ("columbus", "POLYID")])
def test_graphs_join_polygons_that_touch(name, key):
    polygons = datasets.load(name).set_index(key).geometry
    lines = [line.split() for line in datasets.graph_path(name).read_text().splitlines()[1:]]
    links = np.array([(head[0], other) for head, others in zip(lines[::2], lines[1::2]) for other in others], dtype=int)
    assert set(links[:, 0]) == set(polygons.index)
    assert polygons.loc[links[:, 0]].intersects(polygons.loc[links[:, 1]], align=False).mean() > 0.85


def test_every_shipped_file_is_credited_and_no_downloaded_set_is_shipped():
    listed, readme = datasets.available(), (FOLDER / "README.md").read_text()
    assert list(listed) == ["name", "description", "licence", "credit", "source"]
    assert set(listed.query("source == 'shipped'")["name"]) == set(ROWS)
    for path in FOLDER.rglob("*.*"):
        assert path.name == "README.md" or path.name in readme
        assert not path.name.lower().startswith(("tokyo", "leuk", "scotland"))


def test_shipped_files_are_found_in_a_wheel(monkeypatch, tmp_path):
    package = tmp_path / "inlavb" / "datasets"
    monkeypatch.setattr(_loading, "__file__", str(package / "_loading.py"))
    with pytest.raises(InlavbError, match="kidney.csv is missing .* Reinstall"):
        datasets.load("kidney")
    shutil.copytree(FOLDER, package / "_files")
    assert len(datasets.load("kidney")) == 76


def test_wrong_names_get_help():
    with pytest.raises(InlavbError, match="Did you mean 'veteran'"):
        datasets.load("vetran")
    with pytest.raises(InlavbError, match="no neighbour file.*'nc_sids'"):
        datasets.graph_path("lung")


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(server, made_up, tmp_path):
    server.body = made_up
    pd.testing.assert_frame_equal(datasets.load("tokyo"), MADE_UP)
    pd.testing.assert_frame_equal(datasets.load("Tokyo"), MADE_UP)
    assert server.requests == ["/Tokyo.rda"]
    (tmp_path / "cache" / "Tokyo.rda").write_bytes(b"damaged")
    pd.testing.assert_frame_equal(datasets.load("tokyo"), MADE_UP)


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (200, None, "downloading it failed.*offline.*/Tokyo.rda.*INLAVB_DATA"),
        (404, b"", "downloading it failed"),
        (200, b"<html>Please log in</html>", "checksum and was discarded.*INLAVB_DATA"),
    ],
)
def test_a_failed_download_says_what_to_do_and_leaves_nothing(server, tmp_path, status, body, message):
    server.status, server.body = status, body
    with pytest.raises(InlavbError, match=message):
        datasets.load("tokyo")
    assert not list(tmp_path.glob("cache/*"))


def test_an_unusable_cache_is_named(tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.raises(InlavbError, match="could not be saved in the cache"):
        datasets.load("tokyo")


@pytest.mark.parametrize("place", ["Tokyo.rda", "rain/Tokyo.rda"])
def test_the_data_folder_is_read_and_checked(server, made_up, monkeypatch, tmp_path, place):
    path = tmp_path / "my [data]" / place
    path.parent.mkdir(parents=True)
    monkeypatch.setenv("INLAVB_DATA", str(tmp_path / "my [data]"))
    path.write_bytes(made_up)
    pd.testing.assert_frame_equal(datasets.load("tokyo"), MADE_UP)
    path.write_bytes(made_up[:-1])
    with pytest.raises(InlavbError, match="Tokyo.rda fails its SHA-256 checksum"):
        datasets.load("tokyo")
    assert not server.requests


def test_a_data_folder_without_the_file_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("INLAVB_DATA", str(tmp_path))
    with pytest.raises(InlavbError, match="INLAVB_DATA names, which has no Leuk.rda"):
        datasets.load("leuk")
    monkeypatch.setenv("INLAVB_DATA", str(tmp_path / "absent"))
    with pytest.raises(InlavbError, match="not a folder"):
        datasets.load("leuk")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["tokyo", "leuk", "scotland"])
def test_the_real_files_equal_their_tables(shared, server, monkeypatch, name):
    folder = shared / "data" / "upstream"
    # Scotland's district names come from another source than the R file.
    expected = pd.read_csv(folder / name / f"{name}.csv").drop(columns="name", errors="ignore")
    server.body = (folder / name / f"{name.title()}.rda").read_bytes()
    with monkeypatch.context() as patch:
        patch.setenv("INLAVB_DATA", str(folder))
        pd.testing.assert_frame_equal(datasets.load(name), expected, rtol=1e-13, atol=1e-15)
    assert not server.requests
    pd.testing.assert_frame_equal(datasets.load(name), expected, rtol=1e-13, atol=1e-15)
