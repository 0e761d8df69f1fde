"""The line that says why a first fit waits."""

import multiprocessing
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

_LINE = "inlavb is compiling its numerical loops for this machine. That takes a few seconds, once for each loop."
_PATIENCE = 0.5  # Seconds of compiling. A kernel or two for a new kind of model are no wait worth a line.


@dataclass
class _Wait:
    seconds: float = 0.0
    settled: bool = False


_WAIT = _Wait()


def withhold() -> None:
    """For the rest of the process, since a fit computes its tables only when they are read."""
    _WAIT.settled = True


@contextmanager
def compiling() -> Iterator[None]:
    if _WAIT.seconds >= _PATIENCE and not _WAIT.settled:
        _WAIT.settled = True
        if sys.stderr is not None and multiprocessing.parent_process() is None:  # Workers would each repeat it.
            with suppress(OSError, ValueError):  # The stream is closed.
                print(_LINE, file=sys.stderr, flush=True)
    start = time.thread_time()
    yield
    _WAIT.seconds += time.thread_time() - start
