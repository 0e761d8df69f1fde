"""Translate a kernel's statements. A variable is no place in memory, but the value that it has at each point."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.arithmetic import binary, compare, divide
from inlavb._linalg.compiler.code import Block, Code
from inlavb._linalg.compiler.expressions import Expressions
from inlavb._linalg.compiler.kinds import (
    NONE,
    UNSET,
    Pointer,
    TupleKind,
    Unsupported,
    Value,
    boolean,
    common,
    integer,
    tuple_of,
)
from inlavb._linalg.compiler.source import Source

RESULT = "return"  # The variable that holds it, which no source can name.


class Path(NamedTuple):
    """A block whose end is still open, and the variables there."""

    block: Block
    variables: dict[str, Value]


class _Sequence(NamedTuple):
    length: Value
    item: Callable[[Value], Value]


@dataclass
class _Loop:
    leaving: list[Path] = field(default_factory=list)
    repeating: list[Path] = field(default_factory=list)


class Statements(Expressions):
    """Methods that translate statements return whether control can pass beyond them."""

    def __init__(self, source: Source, code: Code) -> None:
        super().__init__(source, code)
        self.loops: list[_Loop] = []
        self.returning: list[Path] = []

    def here(self) -> Path:
        return Path(self.code.block, dict(self.variables))

    def join(self, paths: list[Path]) -> bool:
        """Go on from where all these paths meet."""
        self.code.gather([path.block for path in paths])
        self.variables = {}
        for name in paths[0].variables if paths else ():
            if all(name in path.variables for path in paths):
                arriving = [(path.block, path.variables[name]) for path in paths]
                self.variables[name] = self.code.merge(self.code.block, arriving)
        return bool(paths)

    def run(self, statements: list[ast.stmt]) -> bool:
        for statement in statements:
            try:
                if not self._run_one(statement):
                    return False
            except Unsupported as error:
                if not hasattr(error, "__notes__"):
                    error.add_note(f"In {self.source.function.__code__.co_filename}, line {statement.lineno}")
                raise
        return True

    def _run_one(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Expr(expression):
                self.evaluate(expression)
            case ast.Assign(targets, expression):
                value = self.evaluate(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AnnAssign(target, _, ast.expr() as expression):
                self._assign(target, self.evaluate(expression))
            case ast.AugAssign(ast.Name() as target, operation, expression):
                self._assign(target, self.evaluate(ast.BinOp(target, operation, expression)))
            case ast.AugAssign(ast.Subscript(owner, index), operation, expression):
                place = arrays.locate(self.code, self.evaluate(owner), self.indices(index))
                old = arrays.read(self.code, place)
                self.fill(place, binary(self.code, type(operation), old, self.evaluate(expression)))
            case ast.If(test, body, orelse):
                return self._branch(self.evaluate(test), body, orelse)
            case ast.While(test, body, []):
                return self._loop(_assigned(statement), lambda _: self.evaluate(test), lambda _: self.run(body))
            case ast.For(_, _, _, []):
                return self._for(statement)
            case ast.Break():
                self.loops[-1].leaving.append(self.here())
                return False
            case ast.Continue():
                self.loops[-1].repeating.append(self.here())
                return False
            case ast.Return(expression):
                result = Value(NONE) if expression is None else self.evaluate(expression)
                self.returning.append(Path(self.code.block, {RESULT: result}))
                return False
            case _:
                raise Unsupported(f"`{ast.unparse(statement).splitlines()[0]}`")
        return True

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.variables[name] = value
            case ast.Tuple(targets) if len(targets) == len(value.items):
                for part, item in zip(targets, value.items):
                    self._assign(part, item)
            case ast.Subscript(owner, index):
                self.fill(arrays.locate(self.code, self.evaluate(owner), self.indices(index)), value)
            case _:
                raise Unsupported(f"this assignment to `{ast.unparse(target)}`")

    def fill(self, place: Value, number: Value) -> bool:
        """Write a number at a pointer, or all over a view."""
        if isinstance(place.kind, Pointer):
            arrays.write(self.code, place, number)
            return True
        within = partial(compare, self.code, ast.Gt, arrays.shape(place)[0])
        return self._loop([], within, lambda turn: self.fill(arrays.locate(self.code, place, [turn]), number))

    def _branch(self, condition: Value, body: list[ast.stmt], orelse: list[ast.stmt]) -> bool:
        if condition in (boolean(True), boolean(False)):
            return self.run(body if condition == boolean(True) else orelse)
        before = self.variables
        paths = []
        for block, statements in zip(self.code.fork(condition), (body, orelse)):
            self.code.block = block
            self.variables = dict(before)
            if self.run(statements):
                paths.append(self.here())
        return self.join(paths)

    def _for(self, statement: ast.For) -> bool:
        sequence = self._sequence(statement.iter)

        def body(turn: Value) -> bool:
            self._assign(statement.target, sequence.item(turn))
            return self.run(statement.body)

        return self._loop(_assigned(statement), partial(compare, self.code, ast.Gt, sequence.length), body)

    def _sequence(self, node: ast.expr) -> _Sequence:
        if isinstance(node, ast.Call) and not node.keywords:
            if self.outer(node.func) is range:
                return self._range(*(arrays.whole(self.code, bound) for bound in self.evaluate_all(node.args)))
            if self.outer(node.func) is enumerate and len(node.args) == 1:
                inner = self._sequence(node.args[0])
                return _Sequence(inner.length, lambda turn: tuple_of([turn, inner.item(turn)]))
        owner = self.evaluate(node)
        length = integer(len(owner.items)) if isinstance(owner.kind, TupleKind) else arrays.shape(owner)[0]
        return _Sequence(length, lambda turn: self.subscript(owner, [turn]))

    def _range(self, *bounds: Value) -> _Sequence:
        code = self.code
        if len(bounds) == 1:
            return _Sequence(bounds[0], lambda turn: turn)
        start, stop, step = bounds if len(bounds) == 3 else (*bounds, integer(1))
        if step.literal == 1:
            return _Sequence(binary(code, ast.Sub, stop, start), partial(binary, code, ast.Add, start))
        if step.literal == -1:
            return _Sequence(binary(code, ast.Sub, start, stop), partial(binary, code, ast.Sub, start))
        length = binary(code, ast.Sub, integer(0), divide(code, binary(code, ast.Sub, start, stop), step)[0])
        return _Sequence(length, lambda turn: binary(code, ast.Add, start, binary(code, ast.Mult, turn, step)))

    def _loop(self, assigned: list[str], test: Callable[[Value], Value], body: Callable[[Value], bool]) -> bool:
        """`test` and `body` are given the number of turns so far."""
        code = self.code
        before = self.here()
        blocks = len(code.blocks)
        returns = len(self.returning)
        kinds = {name: before.variables[name].kind for name in assigned if name in before.variables}
        while True:
            code.gather([before.block])
            head = code.block
            carried = {name: code.unknown(kind) for name, kind in kinds.items()}
            self.variables = before.variables | carried
            turn = integer(code.name())
            code.not_negative.add(turn.operand)
            leaving = self._one_turn(test(turn), partial(body, turn))
            ending = {name: self.variables.get(name, Value(UNSET)) for name in kinds}
            if (needed := {name: common(kinds[name], ending[name].kind) for name in kinds}) == kinds:
                break
            # A sum that starts as 0 has turned out to be a float, say, so translate the loop again.
            kinds = needed
            del code.blocks[blocks:]
            del self.returning[returns:]

        last = code.block
        last.end = f"br label {head.label}, {code.module.loop_hints()}"
        code.merge(head, [(before.block, integer(0)), (last, binary(code, ast.Add, turn, integer(1)))], turn)
        for name, value in carried.items():
            code.merge(head, [(before.block, before.variables[name]), (last, ending[name])], value)
        return self.join(leaving)

    def _one_turn(self, condition: Value, body: Callable[[], bool]) -> list[Path]:
        """Go on where the turn ends, and return the paths that leave the loop."""
        loop = _Loop()
        if condition != boolean(True):
            self.code.block, beyond = self.code.fork(condition)
            loop.leaving.append(Path(beyond, dict(self.variables)))
        self.loops.append(loop)
        if body():
            loop.repeating.append(self.here())
        self.loops.pop()
        self.join(loop.repeating)
        return loop.leaving


def _assigned(statement: ast.stmt) -> list[str]:
    """It looks into no expression but a target, since every process translates its kernels to find their code."""
    names: dict[str, None] = {}
    nodes: list[ast.AST] = [statement]
    for node in nodes:
        if isinstance(node, ast.Name):
            names[node.id] = None
        for part in "targets", "elts", "body", "orelse":
            nodes += getattr(node, part, [])
        if hasattr(node, "target"):
            nodes.append(node.target)
    return list(names)
