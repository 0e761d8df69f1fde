"""Limits on memory and on BLAS's threads."""

import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import inlavb
from inlavb import InlavbError, _machine
from inlavb._machine import one_blas_thread
from inlavb._tasks import run_task, side_by_side

ROWS = {"y": [1.0, 2, 4, 3], "x": [0.0, 1, 2, 4]}


def run(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert not done.returncode, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="the files' paths hold no drive letters on Linux")
@pytest.mark.parametrize(
    ("groups", "root", "kind", "files", "wanted"),
    [
        ("0::/job/step", "/", "cgroup2", {"job/memory.max": 5000, "job/step/memory.max": "max"}, [5000]),
        ("0::/", "/", "cgroup2", {"memory.max": 7000, "other/memory.max": 1}, [7000]),
        ("3:cpu:/b\n4:memory:/a", "/", "cgroup", {"a/memory.limit_in_bytes": 9, "b/memory.limit_in_bytes": 1}, [9]),
        (
            "4:cpu,memory:/box/1/a",
            "/box/1",
            "cgroup",
            {"a/memory.limit_in_bytes": 3, "memory.limit_in_bytes": 8},
            [3, 8],
        ),
        ("4:memory:/elsewhere", "/box/1", "cgroup", {"memory.limit_in_bytes": 8}, [8]),
        ("nonsense", "/", "cgroup", {"memory.limit_in_bytes": 8}, []),
    ],
)
def test_control_groups_are_read_from_the_process_up(groups, root, kind, files, wanted, tmp_path):
    (tmp_path / "cgroup").write_text(groups + "\n", encoding="ascii")
    mounts = f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:3 {root} {tmp_path}/top rw shared:4 - {kind} {kind} rw\n"
    (tmp_path / "mountinfo").write_bytes(os.fsencode(mounts))
    for name, content in files.items():
        (tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "top" / name).write_text(f"{content}\n", encoding="ascii")
    assert _machine._group_limits(tmp_path) == wanted


def test_windows_is_asked_for_its_memory(monkeypatch):
    class Status(ctypes.Structure):
        _fields_ = [("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("physical", ctypes.c_uint64)]

    def answer(words):
        status = Status.from_buffer(words)
        if status.length == ctypes.sizeof(words) == 64:
            status.physical = 123_456_789

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=answer))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert _machine._installed_memory.__wrapped__() == 123_456_789


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "column"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_a_ulimit_counts_less_what_is_in_use(kind, column):
    code = f"""
import resource
from inlavb._machine import memory_limit
held = bytearray(200_000_000)
used = int(open("/proc/self/statm").read().split()[{column}]) * resource.getpagesize()
resource.setrlimit(resource.{kind}, (used + 300_000_000, resource.getrlimit(resource.{kind})[1]))
print(memory_limit())"""
    assert float(run(code, INLAVB_MEMORY_GB="")[0]) == pytest.approx(3e8, rel=0.02)


@pytest.mark.parametrize("failure", [MemoryError("Unable to allocate 9 GiB"), RuntimeError("can't start new thread")])
def test_a_failed_allocation_is_explained(failure):
    def greedy(x):
        raise failure

    class Greedy(inlavb.families.Gaussian):
        validate = staticmethod(greedy)

    with pytest.raises(InlavbError, match="not enough memory.*smaller model") as caught:
        inlavb.fit("y ~ x", ROWS, Greedy())
    assert isinstance(caught.value, MemoryError)


def test_so_is_one_in_a_table_that_is_computed_later(monkeypatch):
    fit = inlavb.fit("time ~ (1 | celltype)", inlavb.datasets.load("veteran"), "exponential")
    monkeypatch.setattr(fit._state.terms, "computed", {})
    monkeypatch.setattr(fit._state.posterior, "nodes", lambda _: bytearray(2**62))
    with pytest.raises(InlavbError, match="not enough memory"):
        fit.random["celltype"]


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def threads_inside():
    with one_blas_thread():
        return blas_threads()


def test_the_limit_holds_in_any_thread_whichever_set_blas_before():
    threads_inside()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_inside).result() == {1}
        assert blas_threads() == {2}
        assert threads_inside() == {1}


def test_another_thread_than_the_first_may_be_the_last_to_leave():
    first, second = one_blas_thread(), one_blas_thread()
    threads_inside()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert pool.submit(blas_threads).result() == {1}
        pool.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {2}


def test_the_users_own_threads_can_still_limit_blas_after_a_fit():
    def own_limit():
        with threadpool_limits(3, "blas"):
            return blas_threads()

    threads_inside()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(own_limit).result() == {3}


def test_the_limit_covers_a_blas_that_is_imported_inside_it():
    code = """
from threadpoolctl import threadpool_info
from inlavb._machine import one_blas_thread
with one_blas_thread():
    import numpy, scipy.linalg
    print(*(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"))"""
    assert set(run(code, OPENBLAS_NUM_THREADS="2")) <= {"1"}


def test_a_blas_with_a_setting_for_each_thread_is_limited_in_the_workers(monkeypatch):
    class Mkl(threading.local):
        internal_api = "mkl"
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library, seen = Mkl(), []
    monkeypatch.setattr(_machine, "_blas", lambda with_cholmod: [library])
    monkeypatch.setenv("INLAVB_THREADS", "2")

    def look():
        seen.append(library.num_threads)

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            look()
            side_by_side([look, look])
            pool.submit(run_task, "job", look).result()
        look()
        pool.submit(look).result()
    assert seen == [1, 1, 1, 1, 4, 4]
