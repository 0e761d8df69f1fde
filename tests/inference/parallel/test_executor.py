"""Threads and process pools: the same numbers, few copies of the model, and nothing left behind."""

import io
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from executor_tasks import (
    Counted,
    Dying,
    assert_same,
    blas_threads,
    counts_fit,
    describe,
    fail,
    model_of,
    sent,
    spin,
)
from executor_tasks import small_batches_and_ctrl_c as small_batches_and_ctrl_c
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from inlavb import InlavbError, InlavbWarning, families
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.parallel import remote, runner
from inlavb._inference.parallel.runner import Runner
from inlavb._machine import one_blas_thread
from inlavb.methods._mcmc import MCMC

USUAL_BATCH = runner._BATCH_WORK

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def serial():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("INLAVB_THREADS", "1")
        return counts_fit()


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("INLAVB_THREADS", "2")


def test_threads_give_the_serial_numbers(serial):
    assert_same(counts_fit(), serial)
    with ThreadPoolExecutor(3) as executor:
        assert_same(counts_fit(executor=executor), serial)


def test_a_process_pool_gives_the_serial_numbers(serial, pool, caplog, tmp_path):
    with caplog.at_level(logging.DEBUG, "inlavb"):
        assert_same(counts_fit(Counted(tmp_path), executor=pool), serial)
    assert sent(caplog) >= 1
    loads = Counted.loads(tmp_path)
    assert loads and len(loads) == len(set(loads))


def test_many_tasks_share_few_copies_of_the_model(pool, caplog, serial):
    model = model_of(serial)
    with caplog.at_level(logging.DEBUG, "inlavb"), Runner(pool) as run:
        for _ in range(3):
            found = run.map(describe, [(model.blocks[0], model, 0.02)] * 20)
    assert 1 <= sent(caplog) <= 5
    for returned, whole, threads, _ in found:
        assert returned is model and whole and threads == {1}


def test_chains_and_folds_give_the_serial_numbers(serial, pool, caplog, monkeypatch):
    def run(executor):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InlavbWarning)  # The chains are too short to trust.
            return counts_fit(method=MCMC(draws=20, warmup=20, chains=32), executor=executor)

    with caplog.at_level(logging.DEBUG, "inlavb"):
        assert_same(run(pool), run(None))
        assert sent(caplog)  # So many chains run in several groups.
    # A fold cuts its own batches, in a worker that does not see this module's small ones.
    monkeypatch.setattr(runner, "_BATCH_WORK", USUAL_BATCH)
    assert serial.cross_validate(3, executor=pool).equals(serial.cross_validate(3))


def test_a_worker_drops_the_models_of_finished_fits(serial):
    class InProcess:
        submit = staticmethod(ThreadPoolExecutor(1).submit)

    model = model_of(serial)
    for _ in range(3):
        with Runner(InProcess()) as run:
            run.map(describe, [(model.blocks[0], model, 0)] * 2)
        assert len(remote._SHELF.jobs) == 1


def test_a_broken_pool_falls_back(serial, tmp_path):
    with ProcessPoolExecutor(1, SPAWN) as executor, pytest.warns(InlavbWarning, match="BrokenProcessPool") as caught:
        assert_same(counts_fit(Dying(tmp_path), executor=executor), serial)
    assert len(caught) == 1


def test_a_class_that_does_not_pickle_falls_back(serial, pool):
    class Local(families.Poisson):
        pass

    with pytest.warns(InlavbWarning, match="cannot be pickled.*Local.*top level"):
        assert_same(counts_fit(Local(), executor=pool), serial)


def test_a_class_that_workers_cannot_import_falls_back(serial, pool, monkeypatch):
    late = type("Late", (families.Poisson,), {"__module__": "executor_tasks"})
    monkeypatch.setattr("executor_tasks.Late", late, raising=False)
    with pytest.warns(InlavbWarning, match="could not unpickle.*Late"):
        assert_same(counts_fit(late(), executor=pool), serial)


def test_workers_with_another_version_are_not_used(pool, monkeypatch):
    monkeypatch.setattr("inlavb.__version__", "0.0.0")
    with Runner(pool) as run, pytest.warns(InlavbWarning, match="not 0.0.0"):
        assert run.map(os.getpid, [(), ()]) == [os.getpid()] * 2


def test_executors_that_were_shut_down():
    processes, threads = ProcessPoolExecutor(1, SPAWN), ThreadPoolExecutor(1)
    processes.shutdown()
    threads.shutdown()
    with Runner(processes) as run, pytest.warns(InlavbWarning, match="Check that it is running"):
        assert run.map(abs, [(-1,), (-2,)]) == [1, 2]
    with Runner(threads) as run, pytest.raises(InlavbError, match="takes no work"):
        run.map(abs, [(-1,), (-2,)])


def test_a_task_s_own_error_is_raised(pool):
    for executor in (None, pool):
        with Runner(executor) as run, pytest.raises(InlavbError, match="as asked"):
            run.map(fail, [(), ()])


@given(st.lists(st.integers(), max_size=9), st.sampled_from([0, 1e30]))
def test_results_keep_their_order_and_tasks_may_nest(numbers, memory):
    with Runner() as run:
        found = run.map(lambda number: run.map(abs, [(number,), (1,)]), [(number,) for number in numbers], memory)
    assert found == [[abs(number), 1] for number in numbers]


def test_memory_limits_how_many_run_at_once(monkeypatch):
    monkeypatch.setenv("INLAVB_THREADS", "6")
    monkeypatch.setenv("INLAVB_MEMORY_GB", "1")
    running, seen = set(), []

    def task(number):
        running.add(number)
        threading.Event().wait(0.02)
        seen.append(len(running))
        running.remove(number)

    with Runner() as run:
        run.map(abs, [(1,)] * 6)
        run.map(task, [(number,) for number in range(8)], 1e8)
    assert max(seen) <= 2


def test_points_that_take_much_memory_run_singly_to_the_same_result(monkeypatch):
    sizes, plain = [], Laplace.__call__
    monkeypatch.setattr(
        Laplace, "__call__", lambda self, theta, start: sizes.append(len(theta)) or plain(self, theta, start)
    )
    monkeypatch.setattr(runner, "_BATCH_WORK", 1)
    batched = counts_fit(method="laplace").tidy()
    assert max(sizes) > 1
    sizes.clear()
    monkeypatch.setattr(runner, "_MOST_BATCHED", 1e5)
    pd.testing.assert_frame_equal(counts_fit(method="laplace").tidy(), batched, atol=1e-3)
    assert set(sizes) == {1}


def assert_ended(threads):
    """A pool cannot join a thread that it was starting when the signal came."""
    for thread in threads:
        thread.join(10)
        assert not thread.is_alive()


@pytest.mark.parametrize("own", [True, False])
def test_ctrl_c_stops_running_tasks(own, tmp_path):
    def task(number):
        if number == 1:
            signal.raise_signal(signal.SIGINT)
        spin(tmp_path, number)

    before = set(threading.enumerate())
    with ThreadPoolExecutor(2) as executor:
        with pytest.raises(KeyboardInterrupt), Runner(None if own else executor) as run:
            run.map(task, [(number,) for number in range(6)])
        started, stopped = (len(list(tmp_path.glob(f"{word}-*"))) for word in ("started", "stopped"))
        assert 1 <= started == stopped <= 2
        assert executor.submit(abs, -1).result() == 1
    assert_ended(set(threading.enumerate()) - before)


def test_ctrl_c_in_a_fit_restores_blas():
    class Interrupting(families.Poisson):
        def _derivatives(self, *arguments):
            if threading.current_thread() is not threading.main_thread() and once.acquire(blocking=False):
                signal.raise_signal(signal.SIGINT)
            return super()._derivatives(*arguments)

    once = threading.Lock()
    with threadpool_limits(2, "blas"):
        with pytest.raises(KeyboardInterrupt):
            counts_fit(Interrupting())
        assert blas_threads() == {2}
    assert_ended([thread for thread in threading.enumerate() if thread.name.startswith("inlavb")])


def test_overlapping_fits_restore_blas():
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_fits_from_several_threads(serial, pool):
    with ThreadPoolExecutor(3) as users:
        for future in [users.submit(counts_fit, executor=executor) for executor in (None, pool, pool)]:
            assert_same(future.result(), serial)


@pytest.mark.parametrize(
    ("progress", "terminal", "long", "shown"),
    [(None, True, True, True), (None, True, False, False), (None, False, True, False)]
    + [(False, True, True, False), (True, False, False, True)],
)
def test_the_progress_bar(progress, terminal, long, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(runner, "_PATIENCE", 0 if long else np.inf)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with Runner(progress=progress) as run:
        run.advance(7)
        run.advance(3, "steps")
    assert "7 points" in stream.getvalue() and "steps" in stream.getvalue() if shown else not stream.getvalue()


def test_a_fit_is_silent_and_imports_no_dask():
    script = "import sys, executor_tasks; executor_tasks.counts_fit(); assert 'dask' not in sys.modules"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
