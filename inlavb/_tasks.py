"""Tasks that can be waited for as they finish, and stopped midway."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from inlavb._machine import one_blas_thread_here, thread_count

_POLL = 0.1  # Seconds. On Windows Ctrl-C cannot interrupt a wait.


class Stopped(BaseException):
    """Raised inside a task whose caller no longer wants it. No `except Exception` can swallow it."""


class _Registry:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.running: dict[int, str] = {}  # The job of each thread that is in a task.
        self.signalled: set[int] = set()
        self.stopped: deque[str] = deque(maxlen=1000)  # Jobs whose tasks may still be in some queue.


_REGISTRY = _Registry()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_REGISTRY.reset)


def inside_task() -> bool:
    return threading.get_ident() in _REGISTRY.running


def side_by_side(calls: Sequence[Callable[[], object]]) -> None:
    """Make a few compiled calls on threads, unless tasks have taken the cores."""
    threads = 1 if inside_task() else min(thread_count(), len(calls))
    if threads < 2:
        for call in calls:
            call()
        return
    with ThreadPoolExecutor(threads, "inlavb") as pool:
        for future in [pool.submit(one_blas_thread_here()(call)) for call in calls]:
            future.result()


def run_task(job: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, or None if `stop(job)` ends it."""
    thread = threading.get_ident()
    try:
        with suppress(Stopped):
            try:
                with _REGISTRY.lock:
                    if job in _REGISTRY.stopped:
                        return None
                    _REGISTRY.running[thread] = job
                with one_blas_thread_here():
                    return function(*arguments)
            finally:
                _leave(thread)
    finally:
        _leave(thread)  # Again, since the one signal that a task can get may have cut the first short.
    return None


def _leave(thread: int) -> None:
    with _REGISTRY.lock:
        _REGISTRY.running.pop(thread, None)
        if thread in _REGISTRY.signalled:
            _signal(thread, None)  # One that has yet to arrive must not reach the executor's own code.
            _REGISTRY.signalled.discard(thread)


def is_running(job: str) -> bool:
    with _REGISTRY.lock:
        return job in _REGISTRY.running.values()


def stop(job: str) -> None:
    """Do to a job's tasks what Ctrl-C does to the main thread: each ends when its present compiled call returns."""
    with _REGISTRY.lock:
        _REGISTRY.stopped.append(job)
        for thread, owner in _REGISTRY.running.items():
            if owner == job and thread not in _REGISTRY.signalled:
                _REGISTRY.signalled.add(thread)
                _signal(thread, ctypes.py_object(Stopped))


def _signal(thread: int, exception: Any) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception)


class Flight:
    """Futures, of `concurrent.futures` or Dask, as they finish. Those left at the end are cancelled."""

    def __init__(self) -> None:
        self.pending: dict[int, tuple[Any, Any]] = {}
        self._finished: SimpleQueue = SimpleQueue()

    def __enter__(self) -> "Flight":
        return self

    def __exit__(self, *_: object) -> None:
        for future, _label in self.pending.values():
            with suppress(Exception):  # The executor may be gone.
                future.cancel()

    def add(self, future: Any, label: Any) -> None:
        self.pending[id(future)] = future, label
        future.add_done_callback(self._finished.put)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        """Each one's label and result. More may be added meanwhile."""
        while self.pending:
            try:
                future = self._finished.get(timeout=_POLL)
            except Empty:
                continue
            result = future.result()
            yield self.pending.pop(id(future))[1], result
