"""Compiled code on disk must not outlive a change to anything that went into it."""

import importlib
import sys

import pytest
from numba.core.caching import CacheImpl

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
    from inlavb._linalg.kernel_cache import _source

    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source, encoding="ascii")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        _source.cache_clear()
        for name in SOURCES:
            sys.modules.pop(name, None)

    def start():
        forget()
        outer = importlib.import_module("toy_outer").outer
        return outer(1), bool(outer.stats.cache_hits)

    yield start
    forget()


def edit(path, old, new):
    path.write_text(path.read_text(encoding="ascii").replace(old, new), encoding="ascii")


def test_only_a_change_to_what_a_kernel_uses_compiles_it_again(start, tmp_path):
    assert start() == (120, False)
    assert start() == (120, True)
    edit(tmp_path / "toy_constants.py", "UNUSED = 1", "UNUSED = 2")
    assert start() == (120, True)
    edit(tmp_path / "toy_innermost.py", "x + 1", "x + 2")
    assert start() == (130, False)
    edit(tmp_path / "toy_constants.py", "100", "200")
    assert start() == (230, False)
    assert start() == (230, True)


def test_the_files_of_intrinsics_and_the_fields_of_named_tuples_count():
    from inlavb._linalg.cholesky import interleaved, lanes
    from inlavb._linalg.kernel_cache import _compiled_in, _source

    used = [part for value in vars(interleaved).values() for part in _compiled_in(value, interleaved.__name__)]
    assert _source(lanes.__name__) in used and interleaved.Supernodes._fields in used


def test_a_damaged_cache_is_replaced(start, tmp_path):
    start()
    damaged = list(tmp_path.rglob("*.nbi"))
    if not damaged:
        pytest.skip("numba is set to keep its cache elsewhere")
    for path in damaged:
        path.write_bytes(path.read_bytes()[:40])
    assert [start(), start()] == [(120, False), (120, True)]


def test_kernels_run_where_no_folder_is_writable(start, monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert [start(), start()] == [(120, False), (120, False)]
