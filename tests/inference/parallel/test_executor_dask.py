"""A real Dask cluster of two worker processes on this machine."""

import logging
import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from executor_tasks import Counted, Dying, assert_same, counts_fit, describe, model_of, sent, spin
from executor_tasks import small_batches_and_ctrl_c as small_batches_and_ctrl_c

import inlavb
from inlavb import families
from inlavb._inference.parallel import remote
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def serial():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("INLAVB_THREADS", "1")
        return counts_fit()


def eventually(condition):
    end = time.monotonic() + 30
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return condition()


def test_the_model_is_sent_once_and_then_freed(client, serial, caplog, tmp_path):
    with caplog.at_level(logging.DEBUG, "inlavb"):
        assert_same(counts_fit(Counted(tmp_path), executor=client), serial)
    loads = Counted.loads(tmp_path)
    assert sent(caplog) == 1 and len(loads) == len(set(loads)) == 2
    assert not any(client.run(lambda: len(remote._SHELF.jobs)).values())
    assert eventually(lambda: not any(client.has_what().values()))


def test_a_model_among_the_arguments_goes_in_pieces_to_every_worker(client, serial, caplog, monkeypatch):
    monkeypatch.setattr(remote, "_PIECE", 50_000)
    model = model_of(serial)
    with caplog.at_level(logging.DEBUG, "inlavb"), Runner(client) as run:
        found = run.map(describe, [(model.blocks[0], model, 0.05)] * 4)
    assert sent(caplog) == 1 and len({process for *_, process in found} - {os.getpid()}) == 2
    assert all(returned is model and whole and threads == {1} for returned, whole, threads, _ in found)


def test_a_large_shared_argument_is_sent_again_only_when_it_changes(client, caplog):
    numbers, tasks = np.arange(10_000), range(4)
    with caplog.at_level(logging.DEBUG, "inlavb"), Runner(client) as run:
        for change, count in ((0, 1), (0, 1), (5, 2)):
            numbers += change
            assert run.map(np.take, [(numbers, place) for place in tasks]) == [place + change for place in tasks]
            assert sent(caplog, "value") == count


def test_a_notebook_s_class_travels_whole(client, serial, caplog):
    class Local(families.Poisson):
        pass

    with caplog.at_level(logging.DEBUG, "inlavb"):
        assert_same(counts_fit(Local(), executor=client), serial)
    assert sent(caplog) == 1


def test_ctrl_c_stops_the_workers_tasks(client, tmp_path):
    def count(word):
        return len(list(tmp_path.glob(f"{word}-*")))

    threading.Thread(target=lambda: eventually(lambda: count("started") == 2) and signal.raise_signal(2)).start()
    with pytest.raises(KeyboardInterrupt), Runner(client) as run:
        run.map(spin, [(tmp_path, number) for number in range(6)])
    assert eventually(lambda: count("stopped") == count("started") and not any(client.processing().values()))
    with Runner(client) as run:
        assert run.map(abs, [(-1,), (-2,)]) == [1, 2]


def test_a_worker_dies_midway(client, serial, caplog, tmp_path):
    with caplog.at_level(logging.DEBUG, "inlavb"):
        assert_same(counts_fit(Dying(tmp_path), executor=client), serial)
    assert (tmp_path / "died").exists() and sent(caplog) == 1


def test_the_model_outlives_every_worker_that_held_it(client, serial, caplog):
    model = model_of(serial)
    client.wait_for_workers(2)
    with caplog.at_level(logging.DEBUG, "inlavb"), Runner(client) as run:
        run.map(describe, [(model.blocks[0], model, 0)] * 4)
        killed = set(client.run(os.getpid).values())
        for process in killed:
            os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))
        found = run.map(describe, [(model.blocks[0], model, 0)] * 4)
    assert sent(caplog) == 1 and not {process for *_, process in found} & {os.getpid(), *killed}


def test_the_few_points_of_an_interaction_are_spread(client, caplog, monkeypatch):
    monkeypatch.setattr("inlavb._inference.hyper.search.DEFAULT", replace(DEFAULT, dear_point=0))
    monkeypatch.setattr("inlavb._inference.parallel.runner._MOST_BATCHED", 0)  # As for a large model.
    monkeypatch.setattr("inlavb._inference.parallel.runner._BATCH_WORK", 1)
    data = pd.MultiIndex.from_product([range(60), range(8)], names=["area", "year"]).to_frame(index=False)
    data["y"] = np.random.default_rng(0).poisson(30 * np.exp(0.4 * np.sin(data.area * (1 + data.year / 9))))
    formula = 'y ~ f(area, name="map") + f(area, group=year, group_model="rw1", name="both")'
    with caplog.at_level(logging.DEBUG, "inlavb"):
        spread = inlavb.fit(formula, data, "poisson", executor=client)
    assert sent(caplog) == 1 and "kriged" in str(spread.summary())
    assert spread.random["both"].equals(inlavb.fit(formula, data, "poisson").random["both"])
