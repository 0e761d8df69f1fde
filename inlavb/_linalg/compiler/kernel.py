"""A function that is compiled when it is first called with arguments of each kind."""

import functools
import inspect
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from inlavb._linalg.compiler import native
from inlavb._linalg.compiler.boundary import module_for
from inlavb._linalg.compiler.kinds import TupleKind, kind_of
from inlavb._linalg.compiler.source import Source

_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not start with LLVM halfway through a kernel.
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)


class Kernel(Source):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        functools.update_wrapper(self, function)
        self._versions: dict[TupleKind, Callable[[tuple], Any]] = {}
        self._entries: tuple[Callable[[tuple], Any], ...] = ()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = inspect.signature(self.function).bind(*arguments, **named).args
        for entry in self._entries:
            if (result := entry(arguments)) is not NotImplemented:
                return result
        return self._first_call(arguments)

    def _first_call(self, arguments: tuple) -> Any:
        # NumPy sometimes gives an array of no dimensions for a number.
        arguments = tuple(one[()] if isinstance(one, np.ndarray) and not one.ndim else one for one in arguments)
        kinds = TupleKind(tuple(map(kind_of, arguments)))
        with _LOCK:
            if kinds not in self._versions:
                self._versions[kinds] = native.load(self.function.__name__, module_for(self, kinds))
            self._entries = tuple(self._versions.values())
        if (result := self._versions[kinds](arguments)) is NotImplemented:
            raise RuntimeError(f"{self.function.__name__} cannot read the arrays of this version of NumPy")
        return result

    def __reduce__(self) -> str:
        return self.function.__qualname__
