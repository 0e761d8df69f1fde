"""Where a supernode's entries are, and the sums on four columns at a time that the kernels share."""

from typing import Any, NamedTuple

from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel, pointer


class Panel(NamedTuple):
    """Where a supernode's columns are, and where those are that its rows stand for."""

    start: Any
    height: int
    targets: Any
    relative: Any
    places: Any


@kernel
def panel_of(nodes: Supernodes, node: int, factor: Any) -> Panel:
    top = nodes.row_start[node]
    return Panel(
        pointer(factor, nodes.panel_start[node]),
        nodes.row_start[node + 1] - top,
        pointer(nodes.target_start, top),
        pointer(nodes.relative_start, top),
        pointer(nodes.relative, 0),
    )


@kernel
def column_of(panel: Panel, column: int) -> Any:
    return pointer(panel.start, column * panel.height)


@kernel
def target_of(panel: Panel, whole: Any, column: int) -> Any:
    """The column of the whole matrix that a row of the panel stands for, and the places of the later rows in it."""
    return pointer(whole, panel.targets[column]), pointer(panel.places, panel.relative[column])


@kernel
def entry_of(target: Any, row: int) -> Any:
    return pointer(target[0], target[1][row])


@kernel
def four_from(first: int, end: int) -> Any:
    """Where there are fewer, the last is repeated. A repeat reads what the original does, so writes the same."""
    return first, min(first + 1, end - 1), min(first + 2, end - 1), end - 1


@kernel
def columns_of(panel: Panel, four: Any) -> Any:
    return column_of(panel, four[0]), column_of(panel, four[1]), column_of(panel, four[2]), column_of(panel, four[3])


@kernel
def read(columns: Any, row: int) -> Any:
    return columns[0][row], columns[1][row], columns[2][row], columns[3][row]


@kernel
def write(columns: Any, row: int, four: Any) -> None:
    columns[0][row], columns[1][row], columns[2][row], columns[3][row] = four


@kernel
def less(sums: Any, scale: Any, four: Any) -> Any:
    return sums[0] - scale * four[0], sums[1] - scale * four[1], sums[2] - scale * four[2], sums[3] - scale * four[3]
