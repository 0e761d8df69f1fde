"""Reading and writing memory. A negative index of an array counts from the end. No bounds are checked."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from inlavb._linalg.compiler.arithmetic import binary, compare, extreme
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import (
    BOOL,
    FLOAT,
    INT,
    NONE,
    UNSIGNED,
    ArrayKind,
    Element,
    Pointer,
    TupleKind,
    Unsupported,
    Value,
    boolean,
    element_of,
    integer,
    kind_of,
    real,
    tuple_of,
)

Index = Value | slice


def constant(code: Code, given: Any) -> Value:
    """A literal or a global, as it stands when the kernel is compiled."""
    kind = kind_of(given)
    if isinstance(kind, TupleKind):
        return tuple_of([constant(code, item) for item in given], kind.origin)
    if isinstance(kind, ArrayKind):
        operands = code.module.data(given.tobytes()), *map(str, given.shape)
        return Value(ArrayKind(kind.element, kind.ndim, True), operands)
    if kind is NONE:
        return Value(NONE)
    if kind is INT and given > np.iinfo(np.int64).max:
        kind = UNSIGNED
    return (
        real(given)
        if kind is FLOAT
        else boolean(given)
        if kind is BOOL
        else Value(kind, (str(np.uint64(given) if kind is UNSIGNED else np.int64(given)),))
    )


def array_kind(array: Value) -> ArrayKind:
    if not isinstance(array.kind, ArrayKind):
        raise Unsupported("this use of anything but an array")
    return array.kind


def shape(array: Value) -> list[Value]:
    return [integer(length) for length in array.operands[1 : 1 + array_kind(array).ndim]]


def product(code: Code, lengths: Sequence[Value]) -> Value:
    return lengths[0] if len(lengths) == 1 else binary(code, ast.Mult, product(code, lengths[:-1]), lengths[-1])


def whole(code: Code, index: Index) -> Value:
    if isinstance(index, slice) or index.kind not in (INT, UNSIGNED):
        raise Unsupported("an index or a length that is not an integer")
    return code.convert(index, INT)


def pointer(code: Code, memory: Value, offset: Index, element: Element | None = None) -> Value:
    if not isinstance(memory.kind, Pointer) and not array_kind(memory).contiguous:
        raise Unsupported("a pointer into an array that is not contiguous")
    element = element or memory.kind.element  # type: ignore[attr-defined]
    step = whole(code, offset).operand
    return code.value(Pointer(element), f"getelementptr {element.llvm}, ptr {memory.operand}, i64 {step}")


def locate(code: Code, memory: Value, indices: Sequence[Index]) -> Value:
    """The pointer to an element, or the view of a part."""
    if isinstance(memory.kind, Pointer) and len(indices) == 1:
        return pointer(code, memory, indices[0])
    kind = array_kind(memory)
    if len(indices) > kind.ndim:
        raise Unsupported("more indices than axes")
    indices = [*indices, *[slice(None)] * (kind.ndim - len(indices))]
    kept = [axis for axis, index in enumerate(indices) if isinstance(index, slice)]
    contiguous = kind.contiguous and (not kept or all(index == slice(None) for index in indices[kept[0] + 1 :]))
    if not contiguous:
        memory = code.convert(memory, ArrayKind(kind.element, kind.ndim, False))
    strides = code.strides(memory, 1) if contiguous else memory.operands[1 + kind.ndim :]

    address = memory.operand
    lengths = []
    for index, length, stride in zip(indices, shape(memory), strides):
        if isinstance(index, slice):
            start, length = _span(code, index, length)
            lengths.append(length.operand)
        else:
            start = _wrapped(code, index, length)
        if start.literal != 0:
            step = start.operand if stride == "1" else code.emit(f"mul nsw i64 {start.operand}, {stride}")
            address = code.emit(f"getelementptr {kind.element.llvm if contiguous else 'i8'}, ptr {address}, i64 {step}")
    if not kept:
        return Value(Pointer(kind.element), (address,))
    steps = [] if contiguous else [strides[axis] for axis in kept]
    return Value(ArrayKind(kind.element, len(kept), contiguous), (address, *lengths, *steps))


def _wrapped(code: Code, index: Value, length: Value) -> Value:
    place = whole(code, index)
    if index.kind is UNSIGNED or code.is_not_negative(place.operand):
        return place
    return code.select(compare(code, ast.Lt, place, integer(0)), binary(code, ast.Add, place, length), place)


def _span(code: Code, span: slice, length: Value) -> tuple[Value, Value]:
    """Where a slice starts, and its length."""
    if span == slice(None):
        return integer(0), length

    def clipped(bound: Value, least: Value) -> Value:
        return extreme(code, ast.Lt, extreme(code, ast.Gt, _wrapped(code, bound, length), least), length)

    start = integer(0) if span.start is None else clipped(span.start, integer(0))
    stop = length if span.stop is None else clipped(span.stop, start)
    return start, binary(code, ast.Sub, stop, start)


def read(code: Code, place: Value) -> Value:
    """The number at a pointer. A view stands for itself."""
    if not isinstance(place.kind, Pointer):
        return place
    element = place.kind.element
    stored = code.emit(f"load {element.llvm}, ptr {place.operand}, align {min(element.size, 8)}")
    return widened(code, stored, element)


def write(code: Code, place: Value, value: Value) -> None:
    assert isinstance(place.kind, Pointer)
    element = place.kind.element
    stored = narrowed(code, value, element)
    code.block.lines.append(f"store {element.llvm} {stored}, ptr {place.operand}, align {min(element.size, 8)}")


def widened(code: Code, stored: str, element: Element) -> Value:
    if element.scalar is BOOL:
        return code.value(BOOL, f"icmp ne i8 {stored}, 0")
    if element.llvm == element.scalar.llvm:
        return Value(element.scalar, (stored,))
    cast = {"f": "fpext", "i": "sext", "u": "zext"}[element.letter]
    return code.value(element.scalar, f"{cast} {element.llvm} {stored} to {element.scalar.llvm}")


def narrowed(code: Code, value: Value, element: Element) -> str:
    if value.kind is FLOAT and element == element_of(np.int32):  # This has a vector instruction, unlike 64 bits.
        return code.emit(f"fptosi double {value.operand} to i32")
    value = code.convert(value, element.scalar)
    if element.llvm == element.scalar.llvm:
        return value.operand
    cast = {"b": "zext", "f": "fptrunc"}.get(element.letter, "trunc")
    return code.emit(f"{cast} {value.typed[0]} to {element.llvm}")


def item(code: Code, items: list[Value], index: Index) -> Value:
    """An item or a slice of a tuple."""
    if isinstance(index, slice):
        bounds = [None if bound is None else bound.literal for bound in (index.start, index.stop)]
        if bounds.count(None) != [index.start, index.stop].count(None):
            raise Unsupported("a slice of a tuple whose bounds vary")
        return tuple_of(items[slice(*bounds)])
    if index.literal is not None:
        return items[index.literal]
    index = _wrapped(code, index, integer(len(items)))
    chosen = items[0]
    for place in range(1, len(items)):
        chosen = code.select(compare(code, ast.Eq, index, integer(place)), items[place], chosen)
    return chosen
