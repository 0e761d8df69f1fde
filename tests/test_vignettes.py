"""Each vignette runs as a plain script, with the data that it says it needs."""

import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pooch
import pytest
from conftest import SHARED

import inlavb

VIGNETTES = sorted((Path(__file__).resolve().parents[1] / "vignettes").glob("*.py"))
DOWNLOADED = {"tokyo": "Tokyo.rda", "leuk": "Leuk.rda", "scotland": "Scotland.rda"}


def data_sets(path):
    return set(re.findall(r'datasets\.load\("(\w+)"\)', path.read_text(encoding="utf-8")))


def folder_of(file):
    """A folder that already holds the file, so that no test downloads."""
    folders = [os.environ.get("INLAVB_DATA"), SHARED / "data" / "upstream", pooch.os_cache("inlavb")]
    for folder in map(Path, filter(None, folders)):
        for found in [*folder.glob(file), *folder.glob(f"*/{file}")]:
            return found.parent
    pytest.skip(f"needs {file} in the folder that INLAVB_DATA names")


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_runs_and_shows_results(path, monkeypatch, tmp_path, capsys):
    for name in data_sets(path) & DOWNLOADED.keys():
        (tmp_path / DOWNLOADED[name]).write_bytes((folder_of(DOWNLOADED[name]) / DOWNLOADED[name]).read_bytes())
    monkeypatch.setenv("INLAVB_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    shown = []

    def show():
        plt.gcf().canvas.draw()
        shown.append(any(ax.has_data() for ax in plt.gcf().axes))
        plt.close("all")

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    runpy.run_path(str(path), run_name="__main__")

    printed = capsys.readouterr().out
    assert shown and all(shown)
    assert printed and not re.search(r"\bnan\b|NOT converged", printed, re.IGNORECASE)


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_names_its_data_and_keeps_to_the_public_interface(path):
    text = path.read_text(encoding="utf-8")
    statement = re.search(r"\*\*Data:\*\*(.*?)\n#\n", text, re.DOTALL).group(1)
    assert set(re.findall(r"`(\w+)`", statement)) - {"INLAVB_DATA"} == data_sets(path)
    assert not re.search(r"\._[a-z]", text)
    assert set(re.findall(r"\binlavb\.(\w+)", text)) <= set(inlavb.__all__)
