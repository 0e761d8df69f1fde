"""Compiled code on disk must not outlive a change to anything that went into it, and a wait must be explained."""

import importlib
import multiprocessing
import sys

import pytest

import inlavb
from inlavb._linalg.compiler import native, notice

HEAD = "from inlavb._linalg.compiled import kernel\n"
SOURCES = {
    "toy_constants": "SHIFT = 100\nUNUSED = 1\n",
    "toy_innermost": HEAD + "@kernel\ndef innermost(x):\n    return x + 1\n",
    "toy_inner": HEAD + "from toy_innermost import innermost\n@kernel\ndef inner(x):\n    return 10 * innermost(x)\n",
    "toy_outer": HEAD
    + "from toy_constants import SHIFT\nfrom toy_inner import inner\n"
    + "@kernel\ndef outer(x):\n    return inner(x) + SHIFT\n",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the toy modules as a new process would, and gives the result and whether it came from the disk."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source, encoding="ascii")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(notice, "_WAIT", notice._Wait())
    compiled, compile_text = [], native._compile
    monkeypatch.setattr(native, "_compile", lambda text: compiled.append(text) or compile_text(text))

    def forget():
        compiled.clear()
        for name in SOURCES:
            sys.modules.pop(name, None)

    def start():
        forget()
        return importlib.import_module("toy_outer").outer(1), not compiled

    yield start
    forget()


def edit(path, old, new):
    path.write_text(path.read_text(encoding="ascii").replace(old, new), encoding="ascii")


def test_only_a_change_to_what_a_kernel_uses_compiles_it_again(start, tmp_path):
    assert start() == (120, False)
    assert start() == (120, True)
    edit(tmp_path / "toy_constants.py", "UNUSED = 1", "UNUSED = 2")
    assert start() == (120, True)
    edit(tmp_path / "toy_innermost.py", "x + 1", "x + 2.0")
    assert start() == (130, False)
    edit(tmp_path / "toy_constants.py", "100", "200")
    assert start() == (230, False)
    assert start() == (230, True)


def test_an_upgrade_does_not_reach_a_running_process(start, tmp_path):
    outer = importlib.import_module("toy_outer").outer
    edit(tmp_path / "toy_innermost.py", "x + 1", "x + 20")
    assert outer(1) == 120


def test_a_damaged_file_is_replaced(start, tmp_path):
    start()
    (path,) = tmp_path.rglob("*.bin")
    path.write_bytes(path.read_bytes()[:400])
    assert [start(), start()] == [(120, False), (120, True)]


def test_kernels_run_where_no_folder_is_writable(start, tmp_path):
    (tmp_path / "cache").write_text("A file in the folder's place.", encoding="ascii")
    assert [start(), start()] == [(120, False), (120, False)]


def test_one_line_explains_a_wait_and_nothing_else(start, tmp_path, monkeypatch, capsys):
    start()
    assert not capsys.readouterr().err
    monkeypatch.setattr(notice, "_PATIENCE", 0)
    start()
    assert not capsys.readouterr().err
    for old, new in ("100", "200"), ("200", "3000"):
        edit(tmp_path / "toy_constants.py", old, new)
        start()
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and "compiling" in printed.err


@pytest.mark.parametrize("reason", ["worker", "no progress", "no stream"])
def test_the_line_is_withheld(start, monkeypatch, capsys, reason):
    monkeypatch.setattr(notice, "_PATIENCE", 0)
    if reason == "worker":
        monkeypatch.setattr(multiprocessing, "parent_process", object)
    elif reason == "no stream":
        monkeypatch.setattr(sys, "stderr", None)
    else:
        with pytest.raises(inlavb.InlavbError, match="absent"):  # A whole fit would compile its kernels anew.
            inlavb.fit("absent ~ 1", inlavb.datasets.load("veteran"), progress=False)
    assert start() == (120, False)
    assert capsys.readouterr() == ("", "")
