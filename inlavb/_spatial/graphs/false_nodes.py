"""Neighbours in an edge list that are probably no areas: a list of several, or a 0 that stands for none."""

import re

import pandas as pd

from inlavb._errors import listing, warn
from inlavb._spatial.graphs.labels import as_index, match

# A space parts only numbers, since "North East" may well lie beside "North" and "East".
_BETWEEN_NEIGHBOURS = re.compile(r"\s*[,;|]\s*|(?<=\d)\s+(?=\d)")


def warn_of_lists(nodes: pd.Index, origins: pd.Index) -> None:
    """Of nodes that are only ever a neighbour, and are spelt as a list of other nodes."""
    if nodes.dtype.kind != "O":
        return
    texts = [label for label in nodes[match(origins.unique(), nodes) < 0] if isinstance(label, str)]
    parts = pd.Series({text: _parts(text) for text in texts if _BETWEEN_NEIGHBOURS.search(text)}, dtype=object)
    parts = parts.explode()
    known = pd.Series(match(nodes, as_index(parts.tolist())) >= 0, parts.index).groupby(level=0).all()
    if known.any():
        warn(
            f"The edge list has the neighbour {listing(known.index[known])}, which looks like a list of areas but "
            "counts as one more area. Give each link a row of its own, or pass lists of neighbours as a dict."
        )


def _parts(text: str) -> list[str]:
    return [part.strip("'\"") for part in _BETWEEN_NEIGHBOURS.split(text.strip("[](){} ,;|"))]


def warn_of_zero_for_none(origins: pd.Index, starts: pd.Index, stops: pd.Index) -> None:
    """Of a 0 that is only ever the neighbour of areas with no other link. `origins` has the islands too."""
    distinct = stops.unique()
    zero = stops.isin(distinct[match(pd.Index([0]), distinct) == 0])
    if not zero.any() or zero.all() or (match(pd.Index([0]), origins.unique()) == 0).any():
        return
    alone = starts[zero].unique()
    if all((match(alone, ends[~zero].unique()) < 0).all() for ends in (starts, stops)):
        warn(
            f"The edge list has 0 only as the sole neighbour of {listing(alone)}. In spdep that means no neighbour, "
            "but here 0 counts as an area. For an island, leave the neighbour blank. If 0 is an area, list it in "
            "labels=."
        )
