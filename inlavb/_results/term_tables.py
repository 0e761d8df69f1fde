"""The tables of the latent terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._distributions.base import Marginals
from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError, listing, printable, suggestion
from inlavb._inference.posteriors.base import Posterior
from inlavb._machine import memory_errors
from inlavb._model.extension import Targets
from inlavb._results.core import UnknownKey, table
from inlavb._spatial.graphs.labels import as_index
from inlavb._types import Array
from inlavb.latent._base import Projection, Rows


@dataclass
class Entries:
    """A table's rows: the `nodes`, then the `projected` values that have no node, both taken in `order`."""

    labels: pd.Index
    nodes: Array
    projected: Targets | None
    order: Array

    def place(self, term: str, label: Any) -> int:
        """Where a label stands among the nodes and then the projected values."""
        try:
            row = self.labels.get_loc(label)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            row = None
        if not isinstance(row, int | np.integer):
            raise InlavbError(f"The term {term!r} has no node {label!r}. Its labels are {listing(self.labels)}.")
        return int(self.order[row])


class TermTables(Mapping[str, pd.DataFrame]):
    """The tables by term, each computed when first asked for, and the nodes behind their rows.

    sources: for each table, its term's name and its suffix among that term's tables.
    computed: the tables so far, which a loaded fit starts with.
    """

    def __init__(self, assembly: Assembly, posterior: Posterior) -> None:
        self._assembly, self._posterior = assembly, posterior
        self.sources = {
            name + suffix: (name, suffix) for name, effect in assembly.effects.items() for suffix in effect.tables
        }
        self.computed: dict[str, pd.DataFrame] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)

    def __contains__(self, key: object) -> bool:
        return key in self.sources

    def __getitem__(self, key: str) -> pd.DataFrame:
        if key not in self.computed:
            with memory_errors():
                entries = self.entries(key)
                summaries = np.concatenate([part.summary() for part in self.marginals(entries)])
            self.computed[key] = table(summaries[entries.order], entries.labels)
        return self.computed[key].copy()

    def marginals(self, entries: Entries) -> list[Marginals]:
        found = [self._posterior.nodes(entries.nodes)] if len(entries.nodes) else []
        return found + ([self._posterior.targets(entries.projected)] if entries.projected else [])

    def marginal(self, key: str, label: Any) -> Marginal:
        entries = self.entries(key)
        place = entries.place(key, label)
        if place < len(entries.nodes) or entries.projected is None:
            return self._posterior.nodes(entries.nodes[place : place + 1]).marginal(0)
        return self._posterior.targets(entries.projected).marginal(place - len(entries.nodes))

    def entries(self, key: str) -> Entries:
        if key not in self.sources:
            raise UnknownKey(f"The fit has no latent term {key!r}. {suggestion(key, self.sources)}")
        name, suffix = self.sources[key]
        effect, layout = self._assembly.effects[name], self._assembly.layout
        own = effect.tables[suffix]
        labels, projection = own.labels, own.projection
        nodes = layout.components[name].first + (own.nodes if projection is None else own.nodes[:0])
        order = np.arange(len(labels))
        if not suffix and (added := self._from_rows(name)) is not None:
            values, more = added
            if not effect.labelled_by_nodes:
                labels, nodes, projection = values[:0], nodes[:0], None
            labels = labels.append(values).set_names(labels.names)
            projection = more if projection is None else projection.above(more)
            order = _sorting(labels)
        targets = None if projection is None else layout.targets({name: projection}, np.zeros(len(projection.weights)))
        return Entries(labels[order], nodes, targets, order)

    def _from_rows(self, name: str) -> tuple[pd.Index, Projection] | None:
        """The values in a term's columns that its main table must add, and their projection."""
        effect = self._assembly.effects[name]
        owners = [(one, term) for one in self._assembly.all_predictors for term in one.terms if term.name == name]
        if not effect.labelled_by_rows or len(owners) != 1:
            return None
        predictor, term = owners[0]
        if effect.labelled_by_nodes and not len(predictor.unseen):
            return None
        own, everything = effect.tables[""], predictor.observations.everything
        rows = term.rows(everything.take(predictor.unseen) if effect.labelled_by_nodes else everything)
        columns = [column for column in (*rows.columns, rows.group, rows.replicate) if column is not None]
        levels = [_like(own.labels.get_level_values(level), column) for level, column in enumerate(columns)]
        values = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        known = values.isin(own.labels) if effect.labelled_by_nodes else False
        new = np.flatnonzero(~(values.duplicated() | known))
        if not len(new):
            return None
        copies = [None if column is None else column.iloc[new] for column in (rows.group, rows.replicate)]
        projection = effect.project(Rows([column.iloc[new] for column in rows.columns], *copies))
        width = 1 if own.projection is None else own.projection.weights.shape[1]
        if effect.labelled_by_nodes and projection.extended is None and projection.weights.shape[1] == width:
            return None  # These are known nodes under another spelling.
        return values[new], projection


def _sorting(labels: pd.Index) -> Array:
    """The order of the labels with the first level fastest, or their own if they cannot be compared."""
    try:
        return np.lexsort([labels.get_level_values(level).factorize(sort=True)[0] for level in range(labels.nlevels)])
    except TypeError:
        return np.arange(len(labels))


def _like(labels: pd.Index, column: pd.Series) -> pd.Index:
    """A column as labels. Ordered classes stay so, since their order is not the alphabet's."""
    return as_index(column).astype(labels.dtype) if isinstance(labels, pd.CategoricalIndex) else as_index(column)


class RandomTables(Mapping[str, pd.DataFrame]):
    """A dict of tables by term, each computed when first asked for."""

    def __init__(self, tables: TermTables) -> None:
        self._tables = tables

    def __getitem__(self, key: str) -> pd.DataFrame:
        return self._tables[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __contains__(self, key: object) -> bool:
        return key in self._tables

    def __repr__(self) -> str:
        return printable(f"<tables of the terms {listing(list(self), 20)}>") if self else "<no latent terms>"
