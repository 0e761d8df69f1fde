"""The right picture for each kind of latent term."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.term_areas import data_shapes, graph_shapes, innermost, resolved_graph
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing
from inlavb._formula.lags import is_lags
from inlavb._hazards.predictors import baseline_of
from inlavb._hazards.varying import VaryingTerm
from inlavb._inference.posteriors.base import Posterior
from inlavb._plots.canvas import MOST_PANELS, one_or_all, panels, plain, split, text
from inlavb._plots.curves import mark_zero, plot_curves
from inlavb._plots.grids import GridPainter
from inlavb._plots.intervals import plot_ranked
from inlavb._plots.maps import ShapePainter, plot_maps
from inlavb._results.field_plots import field_map
from inlavb._results.map_view import View
from inlavb._spatial.graphs.graph import shapes_of_nodes
from inlavb._spatial.graphs.labels import as_index
from inlavb.latent._base import Rows
from inlavb.latent._thin_plate import ThinPlate

_ALONG_A_LINE = ("rw1", "rw2", "seasonal", "ar1", "ar", "ou")


@dataclass
class TermPlot:
    """`key` names `table` in `fit.random`, and `name` is its term's. `above` gives its rows' exceedance of a level."""

    assembly: Assembly
    posterior: Posterior
    key: str
    name: str
    table: pd.DataFrame
    above: Callable[[float], Any]

    def __post_init__(self) -> None:
        predictors, self.quantity = self.assembly.all_predictors, f"effect of {self.key}"
        owners: list[Any] = [(one, term) for one in predictors for term in one.terms if term.name == self.name]
        owner: Any = owners[0] if owners else (None, None)  # A Cox baseline is no term of a formula.
        self.predictor, self.term = owner
        baselines = {one.name: one for one in map(baseline_of, predictors) if one}
        self.baseline = baselines.get(self.name)
        self.effect: Any = innermost(self.term) if owners else None

    @property
    def is_curve(self) -> bool:
        if self.baseline is not None or is_lags(self.term.text) or isinstance(self.term, VaryingTerm):
            return True
        return isinstance(self.term.given_model, str) and self.term.given_model in _ALONG_A_LINE

    def curves(self) -> tuple[dict[Any, pd.DataFrame], str | None, str, dict[str, Any]]:
        """The tables along a line, what tells them apart, what they measure, and how to join their points."""
        tables, title = split(self.table)
        if self.baseline is None and not isinstance(self.term, VaryingTerm):
            return tables, title, self.quantity, {}
        edges = pd.Index((self.baseline or self.term).edges, name="time")
        steps = np.minimum(np.arange(len(edges)), len(edges) - 2)
        tables = {key: table.iloc[steps].set_axis(edges) for key, table in tables.items()}
        quantity = f"log {self.key} hazard" if self.baseline else f"log hazard ratio of {self.key}"
        return tables, title, quantity, {"drawstyle": "steps-post"}

    def first_group(self) -> Any:
        """The label of the first of several panels, or None."""
        two_labels = isinstance(self.effect, ThinPlate) or list(self.table.index.names[:2]) == ["x", "y"]
        levels = self.table.index.nlevels - 1 - two_labels
        first = self.table.index[0]
        return None if not levels else first[-1] if levels == 1 else first[-levels:]

    def draw(self, ax: Any, view: View, group: Any, geometry: Any, **style: Any) -> Any:
        if self.is_curve:
            if geometry is not None:
                raise InlavbError(f"{self.key!r} runs along a line, and has no areas. Drop geometry=.")
            self._refuse_view(view)
            tables, title, quantity, own = self.curves()
            return mark_zero(plot_curves(self._chosen(tables, group), ax, quantity, title, **own | style))
        centre = style.pop("centre", view.centre)
        mapped: Any = partial(plot_maps, ax=ax, quantity=view.label(self.key), centre=centre, **style)
        if isinstance(self.effect, ThinPlate):
            if geometry is not None:
                raise InlavbError(f"{self.key!r} lies on a grid, and has no areas. Drop geometry=.")
            return self._on_grid(view, group, mapped)
        if getattr(self.effect, "places", None) is not None:
            if geometry is not None:
                raise InlavbError(f"{self.key!r} is a field. For other places, map fit.predict(data, terms=...).")
            on_mesh = self.table.index.names[0] == "vertex"
            return self._on_mesh(view, group, mapped) if on_mesh else self._at_places(view, group, mapped)
        table, quantity = self._at_nodes(view), self.quantity
        if self.effect.spatial:  # A basis on labels, whose nodes are functions.
            table = self._at_rows(self._rows.columns[0], view)
        tables = self._panels(*split(table), group)
        shapes = self._shapes(table.index.get_level_values(0).unique(), geometry)
        if shapes is not None:
            values = {title: view.values(rows).reindex(shapes.index).to_numpy() for title, rows in tables.items()}
            return mapped(ShapePainter(shapes, None, len(values)), shapes.total_bounds, values)
        self._refuse_view(view)
        given = panels(ax, len(tables), 1.2) if ax is not None or len(tables) > 1 else [None]
        drawn = np.array([plot_ranked(rows, one, quantity, **style) for one, rows in zip(given, tables.values())])
        for one, title in zip(drawn, tables):
            if title is not None:
                one.set_title(plain(title), fontsize="medium")
        return one_or_all(drawn)

    def _refuse_view(self, view: View) -> None:
        if view != View():
            raise InlavbError(
                f"{view.option} is for maps, and {self.key!r} has none. Drop it, or give its areas as geometry=."
            )

    def _chosen(self, tables: dict[Any, Any], group: Any) -> dict[Any, Any]:
        if group is None:
            return tables
        if None in tables:
            raise InlavbError(f"The term {self.key!r} has no groups. Drop group=.")
        keys, labels = list(tables), pd.Index(list(tables))
        chosen: dict[Any, Any] = {}
        for label in group if isinstance(group, list) else [group]:
            try:
                places = np.atleast_1d(np.arange(len(keys))[labels.get_loc(label)])
            except (KeyError, TypeError, pd.errors.InvalidIndexError):
                places = np.zeros(0, int)
            if not len(places):
                raise InlavbError(f"The term {self.key!r} has no group {label!r}. It has {listing(keys, 10)}.")
            chosen |= {keys[place]: tables[keys[place]] for place in places}
        if not chosen:
            raise InlavbError("group= is an empty list. Name at least one group, or drop it.")
        return chosen

    def _panels(self, tables: dict[Any, Any], title: str | None, group: Any) -> dict[Any, Any]:
        """The chosen groups under their titles."""
        tables = self._chosen(tables, group)
        if len(tables) > MOST_PANELS:
            raise InlavbError(
                f"The term {self.key!r} has {len(tables):,} groups, and a figure holds {MOST_PANELS}. Choose some "
                f"with group=[{listing(list(tables)[:2])}]."
            )
        return {key if key is None else (f"{title} = {text(key)}"): one for key, one in tables.items()}

    def _shapes(self, labels: pd.Index, geometry: Any) -> Any:
        if geometry is not None:
            return shapes_of_nodes(labels, geometry, None, labels.name)
        if resolved_graph(self.term) is None:
            return None
        if (shapes := graph_shapes(self.term)) is not None:
            return shapes
        rows = self.term.rows(self.predictor.observations.everything)
        return data_shapes(rows.columns[0], rows.geometry, labels)

    @cached_property
    def _rows(self) -> Rows:
        return self.term.rows(self.predictor.observations.observed)

    def _names(self) -> Any:
        return tuple(str(column.name) for column in self._rows.columns) if len(self._rows.columns) == 2 else None

    def _on_mesh(self, view: View, group: Any, mapped: Any) -> Any:
        tables = self._panels(*split(self._at_nodes(view)), group)
        values = {title: view.values(rows).to_numpy() for title, rows in tables.items()}
        paint, bounds, near = field_map(self.effect, self.effect.places.coordinates(self._rows), self._names())
        return mapped(paint, bounds, values, counted=near)

    def _on_grid(self, view: View, group: Any, mapped: Any) -> Any:
        table = self._at_nodes(view)
        levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        codes, cells = pd.MultiIndex.from_arrays(levels[:2]).factorize()
        index = pd.MultiIndex.from_arrays([pd.Index(codes), *levels[2:]]) if levels[2:] else pd.Index(codes)
        tables = self._panels(*split(table.set_axis(index)), group)
        values = {title: view.values(rows).reindex(range(len(cells))).to_numpy() for title, rows in tables.items()}
        painter = GridPainter(cells.set_names(table.index.names[:2]))
        return mapped(painter, painter.bounds, values)

    def _at_places(self, view: View, group: Any, mapped: Any) -> Any:
        """A field with no mesh of nodes is shown where it has data."""
        import geopandas

        points = self.effect.places.coordinates(self._rows)
        _, first, codes = np.unique(points[:, 0] + 1j * points[:, 1], return_index=True, return_inverse=True)
        if len(self._rows.columns) == 2:
            shapes = geopandas.GeoSeries.from_xy(*points[first].T)
        else:
            shapes = geopandas.GeoSeries(self._rows.columns[0].array[first])
        tables = self._panels(*split(self._at_rows(pd.Series(codes), view)), group)
        values = {title: view.values(rows).reindex(shapes.index).to_numpy() for title, rows in tables.items()}
        return mapped(ShapePainter(shapes, self._names(), len(values)), shapes.total_bounds, values)

    def _at_nodes(self, view: View) -> pd.DataFrame:
        return self.table if view.level is None else self.table.assign(above=self.above(view.level).to_numpy())

    def _at_rows(self, labels: pd.Series, view: View) -> pd.DataFrame:
        """The effect on the rows with a response, once for each of their `labels` in each group."""
        rows = self._rows
        levels = [as_index(one).rename(one.name) for one in (labels, rows.group, rows.replicate) if one is not None]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        first = np.flatnonzero(~index.duplicated())
        copies = [None if one is None else one.iloc[first] for one in (rows.group, rows.replicate)]
        projection = self.term.effect.project(Rows([one.iloc[first] for one in rows.columns], *copies))
        targets = self.assembly.layout.targets({self.name: projection}, np.zeros(len(first)))
        marginals = self.posterior.targets(targets)
        table = pd.DataFrame(marginals.summary(), index[first], COLUMNS)
        if view.level is not None:
            table["above"] = 1 - marginals.cdf(np.full(len(first), view.level))
        return table.sort_index(level=list(range(1, len(levels)))) if len(levels) > 1 else table
