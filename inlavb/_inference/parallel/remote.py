"""Tasks on other processes and machines, with each model sent once.

A task is pickled with a reference in place of each model. The models travel apart, as parcels that a worker unpacks
once and keeps for the rest of the fit. So does any large function or argument that tasks share, for as long as they do.
"""

import hashlib
import io
import logging
import os
import pickle
import platform
import sys
import threading
import traceback
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from inlavb._machine import one_blas_thread
from inlavb._model.model import Model
from inlavb._tasks import Flight, run_task, stop

_LOGGER = logging.getLogger("inlavb")
_LARGE = 20_000  # Bytes, from which something that tasks share is a parcel too.
_PIECE = 8_000_000  # Bytes. Dask warns of larger tasks.
_OPEN: set[str] = set()  # This process's fits that are using an executor.


class Unusable(Exception):
    """The executor cannot do the work, through no fault of the tasks. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Message:
    """One task as a worker receives it.

    needs: the keys of its parcels, in sorted order, which puts the models before the values that refer to them.
    call: the function and its arguments, pickled. Each is a parcel's key, or else itself.
    keep: the fits whose parcels are still wanted, or None if the worker will be told when each ends.
    """

    job: str
    version: str
    by_value: bool
    needs: tuple[str, ...]
    call: bytes
    keep: frozenset[str] | None = None


def _version() -> str:
    return sys.modules["inlavb"].__version__


def _parts(model: Model) -> list[Any]:
    """What a task may hold of a model, besides the whole."""
    return [model, model.pattern, model.analysis, model.hypers, *model.components, *model.blocks]


def _references(key: str, model: Model) -> dict[int, tuple[str, int]]:
    return {id(part): (key, place) for place, part in enumerate(_parts(model))}


def _dump(value: Any, by_value: bool, refer: Callable[[Any], Any] = lambda _: None) -> bytes:
    """With `by_value`, classes that a worker could not import, such as a notebook's, are pickled whole."""
    base: Any = pickle.Pickler
    if by_value:
        from cloudpickle import Pickler as base  # type: ignore[no-redef]

    class Pickler(base):
        persistent_id = staticmethod(refer)

    stream = io.BytesIO()
    Pickler(stream, 5).dump(value)
    return stream.getvalue()


def _load(data: bytes, unpacked: dict[str, Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: tuple[str, int]) -> Any:
            return _parts(unpacked[reference[0]])[reference[1]]

    return Unpickler(io.BytesIO(data)).load()


class _Shelf:
    """A worker's unpacked parcels, by fit."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.jobs: dict[str, dict[str, Any]] = {}

    def unpack(self, message: Message, parcels: dict[str, list[bytes]]) -> dict[str, Any]:
        """The fit's parcels, which include all that the task needs unless one is neither here nor enclosed."""
        with self.lock:
            if message.keep is not None:
                self.jobs = {job: kept for job, kept in self.jobs.items() if job in message.keep}
            held = self.jobs.get(message.job, {}).items()
            unpacked = {key: value for key, value in held if key in message.needs or isinstance(value, Model)}
            self.jobs[message.job] = unpacked
            for key in message.needs:
                if key not in unpacked:
                    if key not in parcels:
                        break
                    unpacked[key] = _load(b"".join(parcels[key]), unpacked)
            return dict(unpacked)


_SHELF = _Shelf()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SHELF.reset)


def work(message: Message, parcels: dict[str, list[bytes]]) -> tuple[str, Any]:
    """On a worker: what became of the task, and the details."""
    return run_task(message.job, _work, message, parcels) or ("refused", "a task was stopped.")


def _work(message: Message, parcels: dict[str, list[bytes]]) -> tuple[str, Any]:
    if message.version != _version():
        return "refused", f"a worker has inlavb {_version()}, not {message.version}. Install one version everywhere."
    try:
        unpacked = _SHELF.unpack(message, parcels)
        if lacking := tuple(key for key in message.needs if key not in unpacked):
            return "missed", ((platform.node(), os.getpid()), lacking)
        function, *arguments = (unpacked[key] if key else item for key, item in _load(message.call, unpacked))
    except Exception as error:
        return "refused", (
            f"a worker could not unpickle the model ({_named(error)}). Define your own classes in a module that the "
            "workers can import."
        )
    try:
        with one_blas_thread():
            state, value = "returned", function(*arguments)
    except Exception as error:
        error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        state, value = "raised", error
    known: dict[int, tuple[str, int]] = {}
    for key in message.needs:
        known |= _references(key, unpacked[key]) if isinstance(unpacked[key], Model) else {}
    return state, _dump(value, message.by_value, lambda part: known.get(id(part)))


def forget(job: str) -> None:
    """On a worker: stop a fit's tasks and free its parcels."""
    stop(job)
    _SHELF.jobs.pop(job, None)


def _named(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).rstrip('.')}" if str(error) else type(error).__name__


class Remote:
    """One fit's use of a `concurrent.futures` executor, whose workers cannot be addressed one by one.

    A task goes without its parcels, and again with them if its worker turns out not to have them.
    """

    by_value = False

    def __init__(self, executor: Any) -> None:
        self.executor, self.job = executor, uuid.uuid4().hex
        self._models: dict[str, Model] = {}
        self._known: dict[int, tuple[str, int]] = {}
        self._parcels: dict[str, bytes] = {}
        _OPEN.add(self.job)

    def close(self) -> None:
        _OPEN.discard(self.job)

    def run(self, function: Callable[..., Any], tasks: Sequence[tuple]) -> Generator[tuple[int, Any], None, None]:
        """Each task's place and result, as they finish."""
        try:
            messages = self._messages(function, tasks)
        except Exception as error:
            raise Unusable(
                f"the model cannot be pickled ({_named(error)}). Define your own classes at the top level of a module, "
                "and store no lambda, lock or open file on them."
            ) from error
        replies = self._replies(messages)
        try:
            while True:
                try:
                    place, state, details = next(replies)
                    value = Unusable(details) if state == "refused" else _load(details, self._models)
                except StopIteration:
                    return
                except (Exception, CancelledError) as error:
                    raise Unusable(
                        f"it failed ({_named(error)}). Check that it is running, and that its workers have inlavb and "
                        "enough memory."
                    ) from error
                if state != "returned":
                    raise value
                yield place, value
        finally:
            replies.close()

    def _messages(self, function: Callable[..., Any], tasks: Sequence[tuple]) -> list[Message]:
        calls, before = [(function, *task) for task in tasks], len(self._models)
        uses, shared, needs = Counter(id(item) for call in calls for item in call), {}, set()
        for item in {id(item): item for call in calls for item in call if uses[id(item)] > 1}.values():
            data, models = self._pack(item)
            if len(data) > _LARGE:
                key = shared[id(item)] = f"value-{hashlib.blake2b(data, digest_size=16).hexdigest()}"
                self._parcels[key] = data
                needs |= models | {key}
        self._parcels = {key: data for key, data in self._parcels.items() if key in self._models or key in needs}
        messages = []
        for call in calls:
            data, models = self._pack([(shared[id(item)], None) if id(item) in shared else ("", item) for item in call])
            messages.append(Message(self.job, _version(), self.by_value, tuple(sorted(needs | models)), data))
        # A new model's parts may have been met before the model itself.
        return messages if len(self._models) == before else self._messages(function, tasks)

    def _pack(self, value: Any) -> tuple[bytes, set[str]]:
        """A pickle without its models, and their keys."""
        needs = set()

        def refer(part: Any) -> tuple[str, int] | None:
            if isinstance(part, Model) and id(part) not in self._known:
                key = f"model-{len(self._models)}"
                self._parcels[key], self._models[key] = _dump(part, self.by_value), part
                self._known = _references(key, part) | self._known
            reference = self._known.get(id(part))
            if reference is not None:
                needs.add(reference[0])
            return reference

        return _dump(value, self.by_value, refer), needs

    def _parcel(self, key: str) -> bytes:
        _LOGGER.debug("Sending %s, of %d bytes", key, len(self._parcels[key]))
        return self._parcels[key]

    def _replies(self, messages: list[Message]) -> Generator[tuple[int, str, Any], None, None]:
        turns = count()
        supplied: dict[tuple, int] = {}  # The turn at which what a worker lacked was last sent.

        def send(place: int, keys: tuple[str, ...] = ()) -> int:
            message, turn = replace(messages[place], keep=frozenset(_OPEN)), next(turns)
            flight.add(self.executor.submit(work, message, {key: [self._parcel(key)] for key in keys}), (place, turn))
            return turn

        with Flight() as flight:
            for place in range(len(messages)):
                send(place)
            for (place, turn), (state, details) in flight:
                if state != "missed":
                    yield place, state, details
                elif turn < supplied.get(details, 0):
                    send(place)  # The parcels are already in the queue, and an idle worker will reach them first.
                else:
                    supplied[details] = send(place, details[1])


class Cluster(Remote):
    """One fit's use of a Dask client.

    Parcels are results of tasks. Scattered data would die with their worker, but these the scheduler makes again.
    """

    by_value = True

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        self._pieces: dict[str, list[Any]] = {}
        self._used = False

    def close(self) -> None:
        super().close()
        self._pieces.clear()
        if self._used:
            with suppress(Exception):  # A cluster that is gone holds nothing.
                self.executor.run(forget, self.job, on_error="ignore")

    def _replies(self, messages: list[Message]) -> Generator[tuple[int, str, Any], None, None]:
        client, self._used = self.executor, True
        self._pieces = {key: pieces for key, pieces in self._pieces.items() if key in self._parcels}
        for key in {key for message in messages for key in message.needs} - set(self._pieces):
            data = self._parcel(key)
            self._pieces[key] = [
                client.submit(bytes, data[start : start + _PIECE], key=f"inlavb-{key}-{self.job}-{start}")
                for start in range(0, len(data), _PIECE)
            ]
        # Left to itself the scheduler would queue every task on the one worker that holds the parcels.
        threads = sorted((slot, worker) for worker, slots in client.nthreads().items() for slot in range(slots))
        with Flight() as flight:
            for place, message in enumerate(messages):
                near = {"workers": [threads[place % len(threads)][1]], "allow_other_workers": True} if threads else {}
                parcels = {key: self._pieces[key] for key in message.needs}
                flight.add(client.submit(work, message, parcels, key=f"inlavb-task-{uuid.uuid4().hex}", **near), place)
            for place, (state, details) in flight:
                yield place, state, details


def connect(executor: Any) -> Remote:
    # Whoever has a client has imported Dask already.
    distributed = sys.modules.get("distributed")
    is_client = distributed is not None and isinstance(executor, distributed.Client)
    return Cluster(executor) if is_client else Remote(executor)
