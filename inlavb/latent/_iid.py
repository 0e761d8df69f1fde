"""Independent effects, one for each label."""

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, warn
from inlavb._labels import find_twin, spelt_apart, warn_of_near_labels, warn_of_rounded_ids
from inlavb._linalg.entries import from_rows
from inlavb._spatial.graphs.labels import distinct_labels, match, sorted_order
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._structure import Scaled


class Levels:
    """The distinct labels of a column, sorted, so that they do not depend on the order of the rows."""

    def __init__(self, column: pd.Series) -> None:
        _, distinct = distinct_labels(column)
        self._rounded = warn_of_rounded_ids(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            self.labels = distinct[np.argsort(column.cat.categories.get_indexer(distinct))].rename(column.name)
        else:
            self.labels = distinct[sorted_order(distinct)].rename(column.name)

    def locate(self, column: pd.Series) -> tuple[np.ndarray, pd.Index]:
        """Each row's position, and the labels not seen before, whose positions follow those of the known ones."""
        codes, distinct = distinct_labels(column)
        if not self._rounded:
            warn_of_rounded_ids(column)
        known, kinds = self.labels, {self.labels.dtype.kind, distinct.dtype.kind}
        if "b" in kinds and kinds & set("iuf"):
            known, distinct = known.astype(float), distinct.astype(float)
        if _has_zone(known) != _has_zone(distinct) and len(distinct):
            raise InlavbError(
                f"The column {column.name!r} has a time zone in only one of the fit and these data. Make them agree."
            )
        positions = match(known, distinct)
        new = np.flatnonzero(positions < 0)
        if not len(new):
            return positions[codes], distinct[:0]
        new = new[sorted_order(distinct[new])]
        positions[new] = len(self.labels) + np.arange(len(new))
        if not known.dtype.kind == distinct.dtype.kind == "i":
            self._warn_of_twins(distinct[new])
        return positions[codes], distinct[new]

    def _warn_of_twins(self, new: pd.Index) -> None:
        warn_of_near_labels(pd.Series(new, name=self.labels.name))
        if twins := find_twin(new.tolist(), self.labels.tolist()):
            label, fitted = spelt_apart(*twins)
            warn(
                f"In the column {self.labels.name!r}, {label} differs from the fitted label {fitted} only by type, "
                "rounding, unseen characters, case or spaces, and counts as a new one. If they are the same, spell "
                "them alike."
            )


def _has_zone(labels: pd.Index) -> bool:
    return len(labels) > 0 and getattr(labels[0], "tzinfo", None) is not None


class Independent(Effect):
    ordered_by_labels = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, "iid")
        self._levels = Levels(setting.observed.columns[0])
        self.parameters = [setting.defaults.sd()]
        self.structure = _independent(len(self._levels.labels))
        self.tables = {"": Table(self._levels.labels)}

    def project(self, rows: Rows) -> Projection:
        nodes, new = self._levels.locate(rows.columns[0])
        return Projection.onto(nodes, _independent(self.structure.size + len(new)) if len(new) else None)


def _independent(size: int) -> Scaled:
    return Scaled(from_rows(np.ones(size), np.arange(size), np.ones(size, np.int64), size), 0.0)
