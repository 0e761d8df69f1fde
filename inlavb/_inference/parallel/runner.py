"""Running an approximation at many θ: in batches, on threads or an executor, each from a predicted start."""

import logging
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing
from contextvars import copy_context
from itertools import islice
from operator import is_
from typing import Any

import numpy as np

from inlavb._errors import InlavbError, warn
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.parallel.trail import Trail
from inlavb._machine import memory_limit, released_memory, thread_count
from inlavb._tasks import Flight, inside_task, is_running, run_task, stop
from inlavb._types import Array

_LOGGER = logging.getLogger("inlavb")
_BATCH_WORK = 7e7  # Nanoseconds. Enough to hide Python's overhead, and little enough to stay in the cache.
_WORTH_HALVING = 0.5  # Of that. Below it, threads spend what they gain in waiting for Python's lock.
_WORTH_RELEASING = 8  # Batches, beside which taking freed memory from the system again costs little.
_MOST_BATCHED = 4e7  # Bytes for one θ. Beyond, they are mostly rows, whose time a batch would not cut.
_PATIENCE = 2.0  # Seconds before a progress bar appears.
_MEMORY_MARGIN = 4  # Tasks that run together may take the memory limit over this.
_TRAILS = 2  # Laplace's, and that of its refinement.
_POLL = 0.01  # Seconds between looks at whether stopped tasks have ended.


class Runner:
    """Where work runs, and its progress bar. Results never depend on either.

    A task may hold the runner. On another process it gets a silent one with the same seed.
    """

    def __init__(self, executor: Any = None, progress: bool | None = False, seed: int = 0) -> None:
        self.executor = executor
        self.seed = seed
        self._progress = sys.stderr is not None and (_interactive() if progress is None else progress)
        self._shown_from = time.monotonic() + (0 if progress else _PATIENCE)
        self._unit = ""
        self._count = 0
        self._lock = threading.Lock()
        self._bar: Any = None
        self._pool: Any = None
        self._remote: Any = None
        self._resources = ExitStack()
        self._trails: list[Trail] | None = []  # None within tasks, whose order must not change a result.

    def __reduce__(self) -> tuple:
        return Runner, (None, False, self.seed), {"_trails": None}

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()
        self._bar = self._pool = self._remote = None

    def advance(self, count: int, unit: str = "points") -> None:
        """Count finished work, from any thread. A new unit starts a new count."""
        if not self._progress:
            return
        with self._lock:
            fresh = unit != self._unit
            self._unit = unit
            self._count = count if fresh else self._count + count
            if self._bar is not None:
                if fresh:
                    self._bar.unit = f" {unit}"
                    self._bar.reset()
                self._bar.update(count)
            elif time.monotonic() >= self._shown_from:
                self._bar = self._resources.enter_context(_new_bar(self._count, unit))

    def map(self, function: Callable[..., Any], tasks: Sequence[tuple], memory: float = 0, unit: str = "") -> list[Any]:
        """`function(*task)` for each task, which takes about `memory` bytes. With a `unit` the bar counts tasks."""
        trails = self._trails
        self._trails = None
        try:
            return self._map(function, tasks, memory, lambda _: self.advance(1, unit) if unit else None)
        finally:
            self._trails = trails

    def _map(
        self, function: Callable[..., Any], tasks: Sequence[tuple], memory: float, report: Callable[[Any], None]
    ) -> list[Any]:
        results: dict[int, Any] = {}

        def collect(finished: Generator[tuple[int, Any], None, None]) -> None:
            with closing(finished):
                for place, result in finished:
                    results[place] = result
                    report(result)

        # A task's own tasks run in turn: the cores are taken, and waiting for a pool from inside it can deadlock.
        alone = len(tasks) < 2 or inside_task()
        if not alone and self.executor is not None and not isinstance(self.executor, ThreadPoolExecutor):
            from inlavb._inference.parallel.remote import Unusable, connect

            if self._remote is None:
                self._remote = self._resources.enter_context(closing(connect(self.executor)))
                _LOGGER.info("Running on a %s", type(self.executor).__name__)
            try:
                collect(self._remote.run(function, tasks))
            except Unusable as reason:
                self.executor = None
                warn(f"The work goes on without the executor, to the same result, because {reason}")
        left = {place: task for place, task in enumerate(tasks) if place not in results}
        affordable = int(memory_limit() / (_MEMORY_MARGIN * memory + 1))
        threads = min(len(left) if self.executor else thread_count(), affordable)
        if alone or threads < 2:
            collect((place, function(*task)) for place, task in left.items())
        elif left:
            collect(self._on_threads(function, left, threads))
        return [results[place] for place in range(len(tasks))]

    def _on_threads(
        self, function: Callable[..., Any], tasks: dict[int, tuple], threads: int
    ) -> Generator[tuple[int, Any], None, None]:
        if self.executor is None and self._pool is None:
            self._pool = self._resources.enter_context(ThreadPoolExecutor(thread_count(), "inlavb"))
        pool = self.executor or self._pool
        job = uuid.uuid4().hex
        waiting = iter(tasks.items())
        flight = Flight()

        def start(count: int) -> None:
            for place, task in islice(waiting, count):
                try:
                    # The context carries NumPy's error state.
                    flight.add(pool.submit(copy_context().run, run_task, job, function, *task), place)
                except RuntimeError as error:
                    raise InlavbError(f"The executor takes no work ({error}). Give one that is running.") from error

        try:
            with flight:
                # Only memory is a reason to keep tasks out of the pool's queue.
                start(threads if self.executor or threads < thread_count() else len(tasks))
                for finished in flight:
                    start(1)
                    yield finished
        except BaseException as error:
            stop(job)
            while is_running(job):
                time.sleep(_POLL)
            if isinstance(error, CancelledError):
                raise InlavbError("The executor cancelled the work. Keep it running until the fit returns.") from error
            raise

    def evaluate(
        self, approximation: Approximation, theta: Array, starts: Sequence[Conditional | None]
    ) -> list[Conditional]:
        """The approximation at each row of `theta`."""
        self.advance(0)  # A point can take many seconds, and the bar should not wait for the first.
        lineage = None if self._trails is None else getattr(approximation, "lineage", None)
        known = [start for start in starts if start is not None]
        trail = lineage and next((one for one in self._trails or () if all(map(is_, one.lineage, lineage))), None)
        states: Sequence[Array | None] = [None if start is None else start.state for start in starts]
        if trail and len(known) == len(theta) and len({len(start.state) for start in known}) == 1:
            plain = np.array(states)
            predicted = trail.starts(theta, np.array([start.theta for start in known]), plain)
            if predicted is not plain and hasattr(approximation, "restrain"):
                approximation.restrain(plain, predicted)
            found = self._in_batches(approximation, theta, list(predicted))
            again = [place for place, point in enumerate(found) if point.problem]
            if again := [place for place in again if not np.array_equal(predicted[place], known[place].state)]:
                retried = self._in_batches(approximation, theta[again], [states[place] for place in again])
                for place, point in zip(again, retried):
                    found[place] = point
        else:
            found = self._in_batches(approximation, theta, states)

        if lineage and self._trails is not None and (usable := [point for point in found if not point.problem]):
            trail = trail or Trail(lineage, usable[0])
            trail.add(usable)
            self._trails = [trail, *(one for one in self._trails if one is not trail)][:_TRAILS]
        return found

    def _in_batches(
        self, approximation: Approximation, theta: Array, states: Sequence[Array | None]
    ) -> list[Conditional]:
        full_batches = len(theta) * approximation.work / _BATCH_WORK
        lanes = approximation.model.analysis.lanes if approximation.memory < _MOST_BATCHED else 1
        batches = _split(len(theta), lanes, full_batches)
        tasks = [(theta[members], _stacked(states, members)) for members in batches]
        memory = lanes * approximation.memory
        with released_memory(full_batches > _WORTH_RELEASING):
            found = self._map(approximation, tasks, memory, lambda batch: self.advance(len(batch)))
        return [point for batch in found for point in batch]


def _split(points: int, lanes: int, full_batches: float) -> list[Array]:
    """The members of each batch. They depend on the work alone, so that threads never change a result."""
    sets = -(-points // lanes)  # The kernel takes as long for part of a set as for all of it.
    fewest = 2 if full_batches > _WORTH_HALVING else 1
    count = min(sets, max(round(full_batches), fewest))
    if 1 < count < sets:
        count += count % 2  # An even number keeps two threads equally busy.
    if count < 2:
        return [np.arange(points)]
    return np.split(np.arange(points), np.arange(1, count) * sets // count * lanes)


def _stacked(states: Sequence[Array | None], members: Array) -> Array | None:
    """Where a batch starts, if that is known for all of its members."""
    known = [state for member in members.tolist() if (state := states[member]) is not None]
    return np.array(known) if len(known) == len(members) else None


def _interactive() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def _new_bar(count: int, unit: str) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # Its monitor is a thread that would outlive the fit.

    return Bar(desc="inlavb", initial=count, unit=f" {unit}", leave=False, miniters=1)
