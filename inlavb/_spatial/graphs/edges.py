"""Edge lists: tables with a row for each link, which holds its two ends and perhaps its weight."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, warn
from inlavb._labels import warn_of_near_labels, warn_of_rounded_ids
from inlavb._spatial.graphs.false_nodes import warn_of_lists, warn_of_zero_for_none
from inlavb._spatial.graphs.labels import as_index, check_labels, given_labels, match, sorted_order
from inlavb._spatial.graphs.links import Links, link_matrix, mirror_if_listed_once
from inlavb._types import Array

# As spdep, networkx, libpysal, igraph and people name the columns.
_END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("origin", "destination"),
    ("node1", "node2"),
    ("i", "j"),
)
_WEIGHT_NAMES = ("weight", "weights", "w")
# What pandas and R call the column of row numbers that they write and read back.
_ROW_NUMBERS = re.compile(r"|unnamed: 0|index|\.\.\.1")


def _plain(names: Sequence[Any]) -> list[str]:
    return [str(name).strip().casefold() for name in names]


def named_ends(names: Any) -> list[int] | None:
    """The positions of the columns of origins and neighbours, if their names give them away."""
    plain = _plain(names)
    return next(([plain.index(name) for name in pair] for pair in _END_NAMES if set(pair) <= set(plain)), None)


def edge_columns(names: Any) -> list[int] | None:
    """The positions of the origins, the neighbours and any weights. None if an edge list has no such columns."""
    plain = _plain(names)
    places = list(range(len(plain)))
    if len(plain) > 2 and _ROW_NUMBERS.fullmatch(plain[0]):
        places = places[1:]
    weights = [place for place in places if plain[place] in _WEIGHT_NAMES][:1]
    ends = named_ends(names)
    if ends is None:
        ends = [place for place in places if place not in weights][:2]
        if len(ends) < 2 or len(places) > 3:
            return None
    others = [place for place in places if place > max(ends)]
    if not weights and len(others) > 1:
        return None
    return ends + (weights or others)


def edge_links(table: pd.DataFrame, labels: Any = None, unit: str = "row") -> Links:
    """The links of a table of origins, neighbours and perhaps weights. `unit` is what its index counts.

    A row without a neighbour lists an island.
    """
    table = table[table.notna().any(axis=1).to_numpy()]
    if not len(table):
        raise InlavbError("The edge list has no links. Give a row for each pair of neighbours.")
    origins, targets = table.iloc[:, 0], table.iloc[:, 1]
    _refuse(origins.isna().to_numpy(), table, unit, "has no area in its first column", "Fill it in on every row.")
    linked = targets.notna().to_numpy()
    origins, targets = _ends(origins), _ends(targets[linked])
    ends = nodes = _nodes(origins, targets)
    _warn_of_a_link_as_header(table.columns[:2], ends)
    if labels is not None:
        nodes = given_labels(labels)
        check_labels(nodes)
    if labels is None or len(nodes) < len(ends):
        warn_of_lists(ends, origins)
        warn_of_zero_for_none(origins, origins[linked], targets)
    positions = _positions(nodes, ends)
    starts = positions[match(ends, origins)][linked]
    stops = positions[match(ends, targets)]
    values = None
    if table.shape[1] > 2:
        weighed = np.abs([_number(str(weight)) for weight in table.iloc[~linked, 2]]) > 0
        _refuse(weighed, table[~linked], unit, "has a weight but no neighbour", "Add the neighbour, or remove it.")
        values = _weights(table[linked], unit)
        links = pd.DataFrame({"start": starts, "stop": stops, "value": values})
        repeated = links.duplicated().to_numpy()
        clashing = links.duplicated(["start", "stop"]).to_numpy() & ~repeated
        _refuse(clashing, table[linked], unit, "repeats a link with another weight", "Give each link one weight.")
        values = np.where(repeated, 0.0, values)
    return mirror_if_listed_once(Links(link_matrix(len(nodes), starts, stops, values), nodes, from_edges=True))


def _refuse(wrong: Array, table: pd.DataFrame, unit: str, problem: str, remedy: str) -> None:
    if wrong.any():
        places = f"{unit}{'s' * bool(wrong.sum() > 1)} {listing(table.index[wrong])}"
        raise InlavbError(f"The edge list {problem} in {places}. {remedy}")


def _ends(column: pd.Series) -> pd.Index:
    """A column's labels. Whole numbers are integers, though a blank or a column of weights made them floats."""
    subject = f"The edge list's column {column.name!r}"
    values = column.to_numpy()
    kinds = set(map(type, values)) if values.dtype.kind == "O" else {values.dtype.type}
    if any(kind is bool or not issubclass(kind, str | Real | tuple) for kind in kinds):
        raise InlavbError(f"{subject} holds {listing(values, 3)}. Give a number or a name for each area.")
    ends = as_index(column).rename(None)
    rounded = warn_of_rounded_ids(column, subject)
    return ends.astype(np.int64) if ends.dtype.kind == "f" and not (rounded or _has_fractions(ends)) else ends


def _has_fractions(ends: pd.Index) -> bool:
    if ends.inferred_type == "string":
        return bool(ends.str.fullmatch(r"-?[0-9]+[.,]0*[1-9][0-9]*").any())
    return ends.dtype.kind == "f" and bool((ends != np.round(ends)).any())


def _nodes(origins: pd.Index, targets: pd.Index) -> pd.Index:
    nodes = origins.unique()
    others = targets.unique()
    # One column may hold as text the numbers that the other holds as such.
    others = others[match(nodes, others) < 0] if others.dtype != nodes.dtype else others[~others.isin(nodes)]
    # Census tracts have labels such as 101.02, but those recur in the other column.
    if len(others) == targets.nunique() and _has_fractions(others):
        raise InlavbError(
            "The table holds fractions that look like coordinates, where an edge list has two areas in each row. "
            "For points, build the graph with inlavb.Graph.nearest(points, k)."
        )
    if len(others):
        nodes = as_index([*nodes.tolist(), *others.tolist()])
    warn_of_near_labels(pd.Series(nodes), "The edge list")
    return nodes[sorted_order(nodes)]


def _warn_of_a_link_as_header(names: pd.Index, nodes: pd.Index) -> None:
    if names.inferred_type == "string" and names.tolist() != ["0", "1"] and (match(nodes, names) >= 0).all():
        warn(
            f"The edge list's columns are named {listing(names)}, like two of its areas, so its first link may have "
            "been taken for a header. Read it with header=None, or pass the file's path as the graph."
        )


def _positions(nodes: pd.Index, ends: pd.Index) -> Array:
    """Where each end is among the nodes: by label, or else by number if the ends count them from 0 or from 1."""
    positions = match(nodes, ends)
    if (positions >= 0).all():
        return positions
    numbers = match(pd.RangeIndex(len(nodes) + 1), ends)
    from_one = numbers.max() == len(nodes)
    if numbers.min() == int(from_one) or (from_one and numbers.min() > 0):
        return numbers - from_one
    raise InlavbError(
        f"The edge list has areas that labels= lacks: {listing(ends[positions < 0])}. Add them, or drop labels=."
    )


def _weights(table: pd.DataFrame, unit: str) -> Array:
    column = table.iloc[:, 2]
    codes, distinct = pd.factorize(column.astype(str))
    values = np.array([*map(_number, distinct), np.nan])[codes]
    _refuse(
        ~(np.isfinite(values) & (values >= 0)),
        table,
        unit,
        f"has no finite weight of 0 or more in its column {column.name!r}",
        "Give each link one, or keep only the two columns of areas.",
    )
    return values


def _number(word: str) -> float:
    try:
        return float({"True": 1, "False": 0}.get(word, word))
    except ValueError:
        return np.nan
