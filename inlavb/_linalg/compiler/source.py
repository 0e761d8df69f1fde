"""A kernel's syntax tree, and the names that it takes from outside."""

import ast
import builtins
import linecache
from collections import ChainMap
from functools import cached_property, lru_cache
from typing import Any

from inlavb._linalg.compiler.kinds import Unsupported


class Source:
    def __init__(self, function: Any) -> None:
        self.function = function
        # Read on import, since an upgrade may replace the file while this process runs.
        linecache.checkcache(function.__code__.co_filename)
        self.lines = linecache.getlines(function.__code__.co_filename, function.__globals__)

    @cached_property
    def tree(self) -> ast.FunctionDef:
        tree = _definitions("".join(self.lines)).get(self.function.__code__.co_firstlineno)
        if tree is None or tree.name != self.function.__code__.co_name:
            raise Unsupported(f"{self.function.__qualname__}, whose source is not at hand")
        return tree

    @property
    def locals(self) -> tuple[str, ...]:
        return self.function.__code__.co_varnames

    @property
    def surroundings(self) -> ChainMap[str, Any]:
        cells = zip(self.function.__code__.co_freevars, self.function.__closure__ or ())
        return ChainMap({name: cell.cell_contents for name, cell in cells}, self.function.__globals__, vars(builtins))


@lru_cache(maxsize=4)
def _definitions(text: str) -> dict[int, ast.FunctionDef]:
    """A file's functions, by the line on which each starts."""
    found = {}
    statements = ast.parse(text).body
    for node in statements:
        if isinstance(node, ast.FunctionDef):
            found[(node.decorator_list[0] if node.decorator_list else node).lineno] = node
        statements += getattr(node, "body", [])
    return found
