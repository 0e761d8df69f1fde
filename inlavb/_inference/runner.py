"""Running an approximation at many θ: in batches, on threads or an executor, each from its nearest neighbour."""

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from inlavb._inference.conditionals import Approximation, Conditional
from inlavb._machine import memory_limit, thread_count
from inlavb._types import Array

_BATCH_WORK = 6e6  # Nanoseconds. Enough to hide Python's overhead, and little enough to stay in the cache.
_PATIENCE = 2.0  # Seconds before a progress bar appears.


class Runner:
    """Where work runs, and its progress bar. Results never depend on either."""

    def __init__(self, executor: Any = None, progress: bool | None = False, seed: int = 0) -> None:
        self.executor, self.seed = executor, seed
        self._progress = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
        self._shown_from = time.monotonic() + (0 if progress else _PATIENCE)
        self._bar: Any = None
        self._pool: Any = None

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int, unit: str = "points") -> None:
        if self._bar is None and self._progress and time.monotonic() >= self._shown_from:
            from tqdm import tqdm

            self._bar = tqdm(desc="inlavb", leave=False)
        if self._bar is not None:
            self._bar.unit = f" {unit}"
            self._bar.update(count)

    def map(self, function: Callable[..., Any], tasks: Sequence[tuple], memory: float = 0) -> list[Any]:
        """`function(*task)` for each task, which takes about `memory` bytes."""
        threads = min(thread_count(), int(memory_limit() / (4 * memory + 1)))
        if len(tasks) < 2 or (self.executor is None and threads < 2):
            return [function(*task) for task in tasks]
        if self.executor is None:
            self._pool = self._pool or ThreadPoolExecutor(threads)
        futures = [(self.executor or self._pool).submit(function, *task) for task in tasks]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def evaluate(
        self, approximation: Approximation, theta: Array, starts: Sequence[Conditional | None]
    ) -> list[Conditional]:
        """The approximation at each row of `theta`."""
        count = max(1, min(len(theta), round(len(theta) * approximation.work / _BATCH_WORK)))
        tasks = []
        for members in np.array_split(np.arange(len(theta)), count + count % 2 * (1 < count < len(theta))):
            known = [start.state for member in members if (start := starts[member]) is not None]
            tasks.append((theta[members], np.array(known) if len(known) == len(members) else None))
        found = self.map(approximation, tasks, 24 * approximation.model.analysis.entries)
        self.advance(len(theta))
        return [point for batch in found for point in batch]
