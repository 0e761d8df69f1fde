"""Groups with a free covariance between them, such as the maps of several diseases (Gelfand and Vounatsou 2003).

Q = Σ⁻¹ ⊗ Q_term,  where the term's own sd is 1, so that Σ holds every group's.
"""

from dataclasses import replace

import numpy as np

from inlavb._errors import listing, name_rows
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._correlated import MOST_EFFECTS, SubjectBlocks
from inlavb.latent._iid import Levels
from inlavb.priors._covariance import CovarianceParameter, HuangWand


class Unstructured(Effect):
    """A group model only. It takes the sd away from `inner`, the term whose copies it ties together."""

    def __init__(self, setting: Setting, inner: Effect) -> None:
        super().__init__(setting, "unstructured")
        self._levels = Levels(setting.observed.columns[0])
        labels = self._levels.labels
        if len(labels) > MOST_EFFECTS:
            raise self.error(
                f"each pair of groups has a correlation of its own, so the limit is {MOST_EFFECTS} groups, and "
                f'{labels.name!r} has {len(labels):,}. Use group_model="exchangeable", or "ar1" for periods.'
            )
        start = next((one.initial for one in inner.parameters if one.name == "sd"), None)
        if start is None and inner.parameters:
            self.notes.append(
                f"{self.name}: the model has no parameter named 'sd', so the groups' sds multiply its own scale. If "
                "one of its parameters sets that scale, hold it with Fixed."
            )
        self._make_relative(inner, setting)
        scale = setting.defaults.scale
        sds = (start or scale / 2,) * len(labels)
        self.parameters = [CovarianceParameter("cov", HuangWand(2, 3 * scale), labels=_spelt(labels.tolist()), sds=sds)]
        self.structure = SubjectBlocks(1, len(labels))
        self.tables = {"": Table(labels)}

    def _make_relative(self, inner: Effect, setting: Setting) -> None:
        """BYM's second sd becomes a multiple of the first, and so has no units."""
        kept = [one for one in inner.parameters if one.name != "sd"]
        ratio = replace(setting.defaults, scale=1.0).weak_sd("iid_sd")
        inner.parameters = [ratio if one.name == ratio.name else one for one in kept]
        if any(one.name == ratio.name for one in kept):
            self.notes.append(f"{self.name}: iid_sd is a multiple of each group's sd.")

    def project(self, rows: Rows) -> Projection:
        column = rows.columns[0]
        nodes, new = self._levels.locate(column)
        if len(new):
            unseen = name_rows(column.index[nodes >= self.structure.size])
            raise self.error(
                f"the group {listing(new)} of {unseen} has no response in the fit, so it has no sd or correlations. "
                'Drop those rows, or use group_model="exchangeable", which can predict a new group.'
            )
        return Projection.onto(nodes)


def _spelt(labels: list) -> tuple[str, ...]:
    """A code reads the same whether or not a gap in its column has made it a float."""
    return tuple(str(int(one) if isinstance(one, float | np.floating) and one.is_integer() else one) for one in labels)
