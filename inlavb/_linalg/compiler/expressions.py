"""Translate a kernel's expressions."""

import ast
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.arithmetic import binary, compare, unary
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import (
    CONFLICT,
    FLOAT,
    INT,
    NONE,
    UNSET,
    UNSIGNED,
    TupleKind,
    Unsupported,
    Value,
    boolean,
    element_of,
    integer,
    tuple_of,
)
from inlavb._linalg.compiler.library import FUNCTIONS, Intrinsic
from inlavb._linalg.compiler.source import Source

_LOCAL = object()  # What `Expressions.outer` gives for anything that is computed as the kernel runs.


class Unassigned(Exception):
    """A name is read where some path, though perhaps none that is ever taken, has not assigned it."""


class Expressions:
    def __init__(self, source: Source, code: Code) -> None:
        self.source = source
        self.code = code
        self.variables: dict[str, Value] = {}

    def call_kernel(self, source: Source, arguments: list[Value]) -> Value:
        raise NotImplementedError

    def allocate(self, function: Any, node: ast.Call) -> Value:
        raise NotImplementedError

    def outer(self, node: ast.expr) -> Any:
        """The Python object that a global, or an attribute of one, names."""
        if isinstance(node, ast.Name) and node.id not in self.source.locals:
            return self.source.surroundings[node.id]
        if isinstance(node, ast.Attribute) and (owner := self.outer(node.value)) is not _LOCAL:
            return getattr(owner, node.attr)
        return _LOCAL

    def evaluate(self, node: ast.expr) -> Value:
        code = self.code
        if (known := self.outer(node)) is not _LOCAL:
            return arrays.constant(code, known)
        match node:
            case ast.Name(name):
                if name not in self.variables:
                    raise Unassigned(name)
                if self.variables[name].kind in (UNSET, CONFLICT):
                    raise Unsupported(f"{name}, which has no value of one type here")
                return self.variables[name]
            case ast.Constant(literal):
                return arrays.constant(code, literal)
            case ast.Tuple(items):
                return tuple_of(self.evaluate_all(items))
            case ast.BinOp(left, operation, right):
                return binary(code, type(operation), self.evaluate(left), self.evaluate(right))
            case ast.UnaryOp(operation, operand):
                return unary(code, type(operation), self.evaluate(operand))
            case ast.BoolOp(operation, operands):
                return self._connect(isinstance(operation, ast.And), operands)
            case ast.Compare(left, [ast.Is() | ast.IsNot() as relation], [ast.Constant(None)]):
                return boolean((self.evaluate(left).kind is NONE) == isinstance(relation, ast.Is))
            case ast.Compare(left, relations, others):
                return self._compare(self.evaluate(left), relations, others)
            case ast.IfExp(test, body, orelse):
                return self._choose(self.evaluate(test), partial(self.evaluate, body), partial(self.evaluate, orelse))
            case ast.Attribute(owner, name):
                return self._attribute(self.evaluate(owner), name)
            case ast.Subscript(owner, index):
                return self.subscript(self.evaluate(owner), self.indices(index))
            case ast.Call():
                return self._call(node)
        raise Unsupported(f"`{ast.unparse(node)}`")

    def evaluate_all(self, nodes: Sequence[ast.expr]) -> list[Value]:
        values = []
        for node in nodes:
            values += self.evaluate(node.value).items if isinstance(node, ast.Starred) else [self.evaluate(node)]
        return values

    def indices(self, node: ast.expr) -> list[arrays.Index]:
        if isinstance(node, ast.Tuple):
            return [index for part in node.elts for index in self.indices(part)]
        if isinstance(node, ast.Slice) and node.step is None:
            return [slice(node.lower and self.evaluate(node.lower), node.upper and self.evaluate(node.upper))]
        return [self.evaluate(node)]

    def subscript(self, owner: Value, indices: Sequence[arrays.Index]) -> Value:
        if isinstance(owner.kind, TupleKind):
            return arrays.item(self.code, owner.items, *indices)
        return arrays.read(self.code, arrays.locate(self.code, owner, indices))

    def _choose(self, condition: Value, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
        """Evaluate only the side that is taken, since the other may read outside an array."""
        code = self.code
        if condition in (boolean(True), boolean(False)):
            return if_true() if condition == boolean(True) else if_false()
        arriving = []
        for block, side in zip(code.fork(condition), (if_true, if_false)):
            code.block = block
            value = side()
            arriving.append((code.block, value))
        code.gather([block for block, _ in arriving])
        return code.merge(code.block, arriving)

    def _connect(self, needs_all: bool, operands: list[ast.expr]) -> Value:
        first = self.evaluate(operands[0])
        if len(operands) == 1:
            return first
        rest = partial(self._connect, needs_all, operands[1:])
        return self._choose(first, rest, lambda: first) if needs_all else self._choose(first, lambda: first, rest)

    def _compare(self, left: Value, relations: list[ast.cmpop], others: list[ast.expr]) -> Value:
        right = self.evaluate(others[0])
        holds = compare(self.code, type(relations[0]), left, right)
        if len(relations) == 1:
            return holds
        return self._choose(holds, partial(self._compare, right, relations[1:], others[1:]), lambda: holds)

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner.kind, TupleKind) and name in (fields := getattr(owner.kind.origin, "_fields", ())):
            return owner.items[fields.index(name)]
        if name == "shape":
            return tuple_of(arrays.shape(owner))
        if name == "size":
            return arrays.product(self.code, arrays.shape(owner))
        if name == "ndim":
            return integer(arrays.array_kind(owner).ndim)
        raise Unsupported(f"the attribute {name}")

    def _call(self, node: ast.Call) -> Value:
        function = self.outer(node.func)
        if function in (np.empty, np.zeros, np.ones):
            return self.allocate(function, node)
        if node.keywords:
            raise Unsupported("arguments by keyword")
        if function is _LOCAL and isinstance(node.func, ast.Attribute) and node.func.attr == "view":
            return self._reinterpret(self.evaluate(node.func.value), self.outer(*node.args))
        if isinstance(function, Source):
            return self.call_kernel(function, self.evaluate_all(node.args))
        if isinstance(function, type) and issubclass(function, tuple) and hasattr(function, "_fields"):
            return tuple_of(list(function(*self.evaluate_all(node.args))), function)
        generate = function.generate if isinstance(function, Intrinsic) else FUNCTIONS.get(function)
        if generate is None:
            raise Unsupported(f"a call of {ast.unparse(node.func)}")
        return generate(self.code, *self.evaluate_all(node.args))

    def _reinterpret(self, number: Value, dtype: Any) -> Value:
        element = element_of(dtype)
        if number.kind not in (INT, UNSIGNED, FLOAT) or element.size != 8:
            raise Unsupported("a view of anything but one number of 64 bits")
        return self.code.value(element.scalar, f"bitcast {number.typed[0]} to {element.llvm}")
