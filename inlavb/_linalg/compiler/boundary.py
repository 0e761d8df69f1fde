"""The function that Python calls: it checks and unpacks the arguments, lets go of the GIL, and packs the result.

It takes the arguments as one tuple, and returns NotImplemented if they are not of the kinds that it was made for.
"""

import ctypes
import sys
from typing import Any

import numpy as np

from inlavb._linalg.compiler.code import Code, Module
from inlavb._linalg.compiler.functions import FAILED, translate
from inlavb._linalg.compiler.kinds import (
    BOOL,
    FLOAT,
    INT,
    NONE,
    UNSIGNED,
    ArrayKind,
    Kind,
    TupleKind,
    Unsupported,
    Value,
    tuple_of,
)
from inlavb._linalg.compiler.source import Source

METHOD = "method"  # The symbol of the module's PyMethodDef.
_ONE_ARGUMENT = 8  # METH_O.

# Bytes past an object's header, which ends with its type. These are NumPy 2's binary interface, in ndarraytypes.h.
_HEADER = object.__basicsize__
_TYPE = -8
_ARRAY = {"data": 0, "ndim": 8, "shape": 16, "strides": 24, "dtype": 40, "flags": 48}
_DTYPE = {"kind": 8, "byteorder": 10, "itemsize": 24}
_C_CONTIGUOUS = 1
_FOREIGN_ORDER = ord(">" if sys.byteorder == "little" else "<")


def module_for(source: Source, kinds: TupleKind) -> Module:
    module = Module()
    function = translate(module, source, kinds.items)
    entry = _Entry(module)
    entry.block.lines += [f"{FAILED} = alloca i1", f"store i1 false, ptr {FAILED}"]
    arguments = entry.unpack("%arguments", kinds)
    entry.leave_unless(entry.emit(f"icmp eq ptr {entry.python('ptr', 'PyErr_Occurred')}, null"), "null")
    thread = entry.python("ptr", "PyEval_SaveThread")
    result = function.call(entry, arguments.items)
    entry.python("void", "PyEval_RestoreThread", f"ptr {thread}")
    failed, entry.block = entry.fork(entry.value(BOOL, f"load i1, ptr {FAILED}"))
    entry.block.end = f"ret ptr {entry.pack(result)}"
    entry.block = failed
    entry.block.end = f"ret ptr {entry.python('ptr', 'PyErr_NoMemory')}"
    # Optimising this would take longer than it could ever save.
    entry.define("@entry", "internal ptr @entry(ptr %self, ptr %arguments) nounwind noinline optnone")
    name = module.data(source.function.__name__.encode() + b"\0")
    fields = f"ptr {name}, ptr @entry, i32 {_ONE_ARGUMENT}, ptr null"
    module.definitions[METHOD] = f"@{METHOD} = global {{ptr, ptr, i32, ptr}} {{{fields}}}"
    return module


class _Entry(Code):
    def __init__(self, module: Module) -> None:
        super().__init__(module)
        start = self.block
        self.block = self._refusal = self.new_block()
        self.block.end = f"ret ptr {self._new_reference(NotImplemented)}"
        self.block = start

    def python(self, result: str, name: str, *arguments: str) -> str:
        address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
        return self.call(result, self.module.outside(name, address or 0), arguments)

    def _object(self, known: Any) -> str:
        symbol = self.module.outside(
            f"{known.__module__}.{known.__qualname__}" if callable(known) else str(known), id(known)
        )
        self.module.definitions[symbol] = f"{symbol} = external global i8"
        return symbol

    def _new_reference(self, known: Any) -> str:
        self.python("void", "Py_IncRef", f"ptr {self._object(known)}")
        return self._object(known)

    def leave_unless(self, condition: str, result: str) -> None:
        self.block, leaving = self.fork(Value(BOOL, (condition,)))
        leaving.end = f"ret ptr {result}"

    def _require(self, *tests: str) -> None:
        holds = self.emit(tests[0])
        for test in tests[1:]:
            holds = self.emit(f"and i1 {holds}, {self.emit(test)}")
        onward = self.new_block()
        self.block.end = f"br i1 {holds}, label {onward.label}, label {self._refusal.label}"
        self.block = onward

    def _load(self, llvm: str, address: str, offset: int) -> str:
        return self.emit(f"load {llvm}, ptr {self.emit(f'getelementptr i8, ptr {address}, i64 {offset}')}")

    def _field(self, llvm: str, instance: str, offset: int) -> str:
        return self._load(llvm, instance, _HEADER + offset)

    def _require_instance(self, own: str, *classes: type) -> None:
        found = "0"
        for known in classes:
            inherits = self.python("i32", "PyType_IsSubtype", f"ptr {own}", f"ptr {self._object(known)}")
            found = self.emit(f"or i32 {found}, {inherits}")
        self._require(f"icmp ne i32 {found}, 0")

    def unpack(self, instance: str, kind: Kind) -> Value:
        """It accepts just what `kind_of` gives this kind, so that a result never depends on earlier calls."""
        own = self._field("ptr", instance, _TYPE)
        given = f"ptr {instance}"
        if isinstance(kind, ArrayKind):
            self._require_instance(own, np.ndarray)
            return self._unpack_array(instance, kind)
        if isinstance(kind, TupleKind):
            self._require(f"icmp eq ptr {own}, {self._object(kind.origin)}")
            self._require(f"icmp eq i64 {self.python('i64', 'PyTuple_Size', given)}, {len(kind.items)}")
            items = [self.python("ptr", "PyTuple_GetItem", given, f"i64 {place}") for place in range(len(kind.items))]
            return tuple_of(list(map(self.unpack, items, kind.items)), kind.origin)
        if kind is FLOAT:
            self._require_instance(own, float, np.floating)
            return Value(FLOAT, (self.python("double", "PyFloat_AsDouble", given),))
        if kind is BOOL:
            self._require_instance(own, bool, np.bool_)
            return self.value(BOOL, f"icmp ne i32 {self.python('i32', 'PyObject_IsTrue', given)}, 0")
        if kind is INT:
            self._require_instance(own, int, np.integer)
            self._require(*(f"icmp ne ptr {own}, {self._object(other)}" for other in (bool, np.uint64)))
            return Value(INT, (self.python("i64", "PyLong_AsLongLong", given),))
        if kind is UNSIGNED:
            self._require_instance(own, np.uint64)
            return Value(UNSIGNED, (self.python("i64", "PyLong_AsUnsignedLongLongMask", given),))
        self._require(f"icmp eq {given}, {self._object(None)}")
        return Value(NONE)

    def _unpack_array(self, array: str, kind: ArrayKind) -> Value:
        dtype = self._field("ptr", array, _ARRAY["dtype"])
        layout = self.emit(f"and i32 {self._field('i32', array, _ARRAY['flags'])}, {_C_CONTIGUOUS}")
        self._require(
            f"icmp eq i32 {self._field('i32', array, _ARRAY['ndim'])}, {kind.ndim}",
            f"icmp eq i32 {layout}, {_C_CONTIGUOUS * kind.contiguous}",
            f"icmp eq i8 {self._field('i8', dtype, _DTYPE['kind'])}, {ord(kind.element.letter)}",
            f"icmp eq i64 {self._field('i64', dtype, _DTYPE['itemsize'])}, {kind.element.size}",
            f"icmp ne i8 {self._field('i8', dtype, _DTYPE['byteorder'])}, {_FOREIGN_ORDER}",
        )
        operands = [self._field("ptr", array, _ARRAY["data"])]
        for name in ["shape"] if kind.contiguous else ["shape", "strides"]:
            numbers = self._field("ptr", array, _ARRAY[name])
            operands += [self._load("i64", numbers, 8 * axis) for axis in range(kind.ndim)]
        return Value(kind, tuple(operands))

    def pack(self, value: Value) -> str:
        """A new reference, or null with an exception set."""
        if value.kind is NONE:
            return self._new_reference(None)
        if value.kind is BOOL:
            return self.python("ptr", "PyBool_FromLong", *self.convert(value, INT).typed)
        makers = {FLOAT: "PyFloat_FromDouble", INT: "PyLong_FromLongLong", UNSIGNED: "PyLong_FromUnsignedLongLong"}
        if value.kind in makers:
            return self.python("ptr", makers[value.kind], *value.typed)
        if not isinstance(value.kind, TupleKind) or value.kind.origin is not tuple:
            raise Unsupported("returning anything but numbers to Python")
        packed = self.python("ptr", "PyTuple_New", f"i64 {len(value.items)}")
        self.leave_unless(self.emit(f"icmp ne ptr {packed}, null"), "null")
        for place, item in enumerate(map(self.pack, value.items)):
            self.leave_unless(self.emit(f"icmp ne ptr {item}, null"), "null")
            self.python("i32", "PyTuple_SetItem", f"ptr {packed}", f"i64 {place}", f"ptr {item}")
        return packed
