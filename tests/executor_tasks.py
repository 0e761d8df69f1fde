"""What the executor tests send to worker processes, which must be able to import it."""

import os
import signal
import time
import uuid
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import inlavb
from inlavb import families


def counts_fit(family="poisson", **options):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": generator.integers(60, size=2000), "t": generator.integers(40, size=2000)})
    data["y"] = generator.poisson(np.exp(0.5 * generator.normal(size=60)[data.g] + np.sin(data.t / 6)))
    return inlavb.fit('y ~ (1 | g) + f(t, model="rw1")', data, family, **options)


def model_of(fit):
    return fit._assembly.model


def assert_same(fit, other):
    pd.testing.assert_frame_equal(fit.tidy(), other.tidy(), check_exact=True)


def sent(caplog, kind="model"):
    """How often a model, or a shared value, left this process."""
    return sum(record.getMessage().startswith(f"Sending {kind}") for record in caplog.records)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


class Counted(families.Poisson):
    """Leaves a file each time that it is unpickled."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.home = folder, os.getpid()

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / f"load-{os.getpid()}-{uuid.uuid4().hex}").touch()

    @staticmethod
    def loads(folder):
        return [path.name.split("-")[1] for path in folder.glob("load-*")]


class Dying(Counted):
    """Ends the first worker process that has got some way into its work."""

    calls = 0

    def _derivatives(self, *arguments):
        self.calls += os.getpid() != self.home
        if self.calls > 2:
            with suppress(FileExistsError):
                (self.folder / "died").touch(exist_ok=False)
                os._exit(1)
        return super()._derivatives(*arguments)


def describe(block, model, pause):
    time.sleep(pause)
    return model, block is model.blocks[0], blas_threads(), os.getpid()


def fail():
    raise inlavb.InlavbError("It failed as asked.")


def spin(folder, number):
    """Runs for a minute, unless it is stopped."""
    end = time.monotonic() + 60
    try:
        (folder / f"started-{number}").touch()
        while time.monotonic() < end:
            time.sleep(0.005)
    except BaseException:
        (folder / f"started-{number}").touch()
        (folder / f"stopped-{number}").touch()
        raise


@pytest.fixture(scope="module", autouse=True)
def small_batches_and_ctrl_c():
    """A quick fit must still make several tasks. And a background job starts with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inlavb._inference.parallel.runner._BATCH_WORK", 1e6)
        yield
    signal.signal(signal.SIGINT, previous)
