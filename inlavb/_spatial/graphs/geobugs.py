"""Reading GeoBUGS adjacency: `list(num = c(...), adj = c(...), weights = c(...))`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._spatial.graphs.links import Links, link_matrix
from inlavb._spatial.graphs.words import line_error, natural_numbers, quote
from inlavb._types import Array

_FIELD = re.compile(r"(?<![\w.])(num|adj|weights|sumNumNeigh)\s*(?:=|<-)\s*(c\s*\()?")
_REMEDY = "Correct the file, or export it again."


def is_geobugs(text: str) -> bool:
    """Whether the text assigns any field of this format."""
    return ("=" in text or "<-" in text) and _FIELD.search(text) is not None


class _Field:
    """One vector of the list, which can name the line of any of its entries."""

    def __init__(self, path: Path, text: str, opening: re.Match[str]) -> None:
        self.path, self.text, self.name, self.start = path, text, opening[1], opening.end()
        closing = re.compile(r"[()=]" if opening[2] else r"[,)\s]|$").search(text, self.start)
        end = closing.start() if closing else len(text.rstrip())
        self.entries = list(re.compile(r"[^\s,]+").finditer(text, self.start, end))
        if opening[2] and (closing is None or closing[0] != ")"):
            raise self.error(len(self), f"{self.name} = c(...) is not closed, so the file may be cut short.")
        # R's dput marks integers with an L.
        self.words = [entry[0].removesuffix("L") or "L" for entry in self.entries]

    def __len__(self) -> int:
        return len(self.entries)

    def error(self, position: int, problem: str) -> InlavbError:
        offset = self.entries[min(position, len(self) - 1)].start() if len(self) else self.start
        return line_error(self.path, self.text.count("\n", 0, offset) + 1, f"{problem} {_REMEDY}")

    def require(self, valid: Array, expected: str) -> None:
        if not valid.all():
            position = int(valid.argmin())
            raise self.error(position, f"{self.name} holds {quote(self.words[position])}, which is not {expected}.")

    def require_length(self, links: int) -> None:
        if len(self) != links:
            raise self.error(links, f"{self.name} has {len(self):,} entries, but num adds up to {links:,}.")


def read_geobugs(path: Path, text: str) -> Links:
    """The graph, with nodes 1..n and the file's weights if it has any. Other fields are passed over."""
    fields = _fields(path, text)
    sizes, targets = natural_numbers(fields["num"].words), natural_numbers(fields["adj"].words) - 1
    count = len(sizes)
    fields["num"].require((sizes >= 0) & (sizes < count), f"a number of neighbours among {count:,} nodes")
    fields["adj"].require((targets >= 0) & (targets < count), f"a node from 1 to {count:,}")
    fields["adj"].require_length(int(sizes.sum()))
    if "sumNumNeigh" in fields:
        total = fields["sumNumNeigh"]
        total.require(natural_numbers(total.words) == len(targets), f"the {len(targets):,} that num adds up to")
    origins = np.repeat(np.arange(count), sizes)
    fields["adj"].require(targets != origins, "allowed there, as it makes that node a neighbour of itself")
    values = None
    if "weights" in fields:
        fields["weights"].require_length(len(targets))
        fields["adj"].require(~pd.Index(origins * count + targets).duplicated(), "allowed twice for one node")
        values = np.array([_number(word) for word in fields["weights"].words])
        fields["weights"].require(np.isfinite(values) & (values >= 0), "a finite weight of 0 or more")
    return Links(link_matrix(count, origins, targets, values), pd.RangeIndex(1, count + 1))


def _fields(path: Path, text: str) -> dict[str, _Field]:
    fields: dict[str, _Field] = {}
    for opening in _FIELD.finditer(text):
        field = _Field(path, text, opening)
        if fields.setdefault(field.name, field) is not field:
            raise field.error(0, f"{field.name} is given a second time.")
    last_line = text.rstrip().count("\n") + 1
    if text.count("(") > text.count(")"):
        raise line_error(path, last_line, f"list(...) is not closed, so the file may be cut short. {_REMEDY}")
    if "adj" not in fields or not fields.get("num"):
        raise line_error(path, last_line, f"a GeoBUGS graph needs both num = c(...) and adj = c(...). {_REMEDY}")
    return fields


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
