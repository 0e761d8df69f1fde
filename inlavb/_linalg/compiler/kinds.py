"""The types of a kernel's values. A value is a flat run of LLVM operands, so tuples and views cost nothing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

LANES = 4  # A register of AVX2, or two of NEON.


class Unsupported(TypeError):
    """A kernel's source or argument is outside what the compiler translates."""

    def __str__(self) -> str:
        return f"A kernel cannot have {self.args[0]}. See docs/kernels.md."


class Kind:
    @property
    def types(self) -> tuple[str, ...]:
        """The LLVM type of each operand."""
        return ()


@dataclass(frozen=True)
class Scalar(Kind):
    name: str
    llvm: str

    @property
    def types(self) -> tuple[str, ...]:
        return (self.llvm,)


BOOL = Scalar("bool", "i1")
INT = Scalar("int", "i64")
UNSIGNED = Scalar("uint64", "i64")
FLOAT = Scalar("float", "double")
VECTOR = Scalar("lanes", f"<{LANES} x double>")
NONE = Kind()
UNSET = Kind()  # Of a name before its first assignment. It converts to a zero of any kind.
CONFLICT = Kind()  # Of a name that two paths leave with kinds that do not mix. Only reading it is an error.


class Element(NamedTuple):
    """How numbers lie in memory, and what they become when read."""

    letter: str  # NumPy's `dtype.kind`.
    size: int
    llvm: str
    scalar: Scalar


_ELEMENTS = {
    np.dtype(f"{element.letter}{element.size}"): element
    for element in [
        Element("b", 1, "i8", BOOL),
        Element("f", 4, "float", FLOAT),
        Element("f", 8, "double", FLOAT),
        Element("u", 8, "i64", UNSIGNED),
        *(Element("u", size, f"i{8 * size}", INT) for size in (1, 2, 4)),
        *(Element("i", size, f"i{8 * size}", INT) for size in (1, 2, 4, 8)),
    ]
}


def element_of(dtype: Any) -> Element:
    if np.dtype(dtype) not in _ELEMENTS:
        raise Unsupported(f"arrays of {np.dtype(dtype)}")
    return _ELEMENTS[np.dtype(dtype)]


@dataclass(frozen=True)
class Pointer(Kind):
    element: Element

    @property
    def types(self) -> tuple[str, ...]:
        return ("ptr",)


@dataclass(frozen=True)
class ArrayKind(Kind):
    """The operands are the address, the shape and, unless it is contiguous in C's order, the strides in bytes."""

    element: Element
    ndim: int
    contiguous: bool

    @property
    def types(self) -> tuple[str, ...]:
        return ("ptr",) + ("i64",) * (self.ndim if self.contiguous else 2 * self.ndim)


@dataclass(frozen=True)
class TupleKind(Kind):
    items: tuple[Kind, ...]
    origin: type = tuple  # Or the class of a named tuple.

    @property
    def types(self) -> tuple[str, ...]:
        return tuple(llvm for item in self.items for llvm in item.types)


class Value(NamedTuple):
    kind: Kind
    operands: tuple[str, ...] = ()

    @property
    def operand(self) -> str:
        return self.operands[0]

    @property
    def typed(self) -> list[str]:
        """The operands as a call lists them."""
        return [f"{llvm} {operand}" for llvm, operand in zip(self.kind.types, self.operands)]

    @property
    def literal(self) -> int | None:
        """The number, if this is an integer that is known before the kernel runs."""
        return int(self.operand) if self.kind is INT and not self.operand.startswith("%") else None

    @property
    def items(self) -> list["Value"]:
        if not isinstance(self.kind, TupleKind):
            raise Unsupported("unpacking anything but a tuple")
        operands = iter(self.operands)
        return [Value(kind, tuple(next(operands) for _ in kind.types)) for kind in self.kind.items]


def integer(operand: int | str) -> Value:
    return Value(INT, (str(operand),))


def real(number: float) -> Value:
    return Value(FLOAT, (f"0x{np.float64(number).view(np.uint64):016X}",))


def boolean(truth: bool) -> Value:
    return Value(BOOL, ("true" if truth else "false",))


def tuple_of(items: list[Value], origin: type = tuple) -> Value:
    kind = TupleKind(tuple(item.kind for item in items), origin)
    return Value(kind, tuple(operand for item in items for operand in item.operands))


def kind_of(given: Any) -> Kind:
    if isinstance(given, np.ndarray) and given.ndim:
        return ArrayKind(element_of(given.dtype), given.ndim, given.flags.c_contiguous)
    if isinstance(given, tuple):
        return TupleKind(tuple(map(kind_of, given)), type(given))
    if isinstance(given, bool | np.bool_):
        return BOOL
    if isinstance(given, np.uint64):
        return UNSIGNED
    if isinstance(given, int | np.integer):
        return INT
    if isinstance(given, float | np.floating):
        return FLOAT
    if given is None:
        return NONE
    raise Unsupported(f"a value of type {type(given).__name__}")


def common(one: Kind, other: Kind) -> Kind:
    """The kind that holds both."""
    if one == other:
        return one
    for narrow, wide in (one, other), (other, one):
        if narrow is UNSET:
            return wide
        if (narrow is BOOL and wide in (INT, UNSIGNED, FLOAT)) or (narrow in (INT, UNSIGNED) and wide is FLOAT):
            return wide
    if isinstance(one, ArrayKind) and isinstance(other, ArrayKind):
        alike = one.element == other.element and one.ndim == other.ndim
        return ArrayKind(one.element, one.ndim, False) if alike else CONFLICT
    if isinstance(one, TupleKind) and isinstance(other, TupleKind):
        items = tuple(map(common, one.items, other.items))
        if one.origin is other.origin and len(one.items) == len(other.items) and CONFLICT not in items:
            return TupleKind(items, one.origin)
    return CONFLICT
